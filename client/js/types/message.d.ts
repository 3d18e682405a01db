/** @import { Content } from "./types.js" */
/** @typedef {{method: string, path: string, headers: Headers, body: Uint8Array<ArrayBuffer>}} Outgoing */
/**
 * Fixes all that must stay the same however often the request is sent.
 * @param {string} method
 * @param {string} path
 * @param {Content} [content]
 * @returns {Outgoing}
 */
export function outgoing(method: string, path: string, content?: Content): Outgoing;
/**
 * `value` as one segment of a path.
 * @param {string | number} value
 */
export function segment(value: string | number): string;
/**
 * A query with the parameters that have a value, or no text.
 * @param {Record<string, string | number | null | undefined>} parameters
 */
export function query(parameters: Record<string, string | number | null | undefined>): string;
export type Outgoing = {
    method: string;
    path: string;
    headers: Headers;
    body: Uint8Array<ArrayBuffer>;
};
import type { Content } from "./types.js";
