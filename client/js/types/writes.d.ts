/** @import { Data, Write, WriteOptions } from "./types.js" */
/**
 * The body of `POST /records`.
 * @param {Write[]} writes
 */
export function encodeWrites(writes: Write[]): {
    writes: {
        if_version: number | undefined;
        ttl: number | undefined;
        bucket: string;
        id: string;
        data: Data | undefined;
        deleted: true | undefined;
    }[];
};
/**
 * Strict, since a condition that is misspelled, bare or NaN must not turn into none.
 * @param {WriteOptions} [options]
 */
export function encodeOptions(options?: WriteOptions): {
    if_version: number | undefined;
    ttl: number | undefined;
};
/**
 * A bucket's name or a record's id. It must also fit in a path, where a read puts it.
 * @param {string} name
 */
export function checkName(name: string): string;
/**
 * `data` as other devices will get it.
 * @param {unknown} data
 * @returns {Data}
 */
export function copyData(data: unknown): Data;
export function isVersion(value: number): boolean;
import type { Write } from "./types.js";
import type { Data } from "./types.js";
import type { WriteOptions } from "./types.js";
