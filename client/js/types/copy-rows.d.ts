/**
 * After a write of the app's. Even one that restores the server's data is kept, since a push may be in flight.
 * @param {Row} row
 * @param {Data | null} data
 * @returns {Row}
 */
export function edited(row: Row, data: Data | null): Row;
/**
 * After the server has taken the write with `stamp`. A later write stays, and builds on it.
 * @param {Row} row
 * @param {string} stamp
 * @param {Known} server
 * @returns {Row}
 */
export function acknowledged({ id, edit }: Row, stamp: string, server: Known): Row;
/**
 * After news from the server. What only looks like a conflict is settled here. No push may be in flight.
 * Equal data from another device is a conflict, since each side may have added to the base.
 * @param {Row} row
 * @param {Known} server
 * @returns {Row}
 */
export function pulled({ id, edit }: Row, server: Known): Row;
/**
 * After news that the server has lost the write or the deletion that the row holds, which is unsent again.
 * @param {Row} row
 * @param {Known} server
 * @param {number} lostAfter
 * @returns {Row}
 */
export function rescued(row: Row, server: Known, lostAfter: number): Row;
/**
 * The row as an unsent write of another account, to which another copy may bring the same record.
 * @param {Row} row
 * @returns {Row}
 */
export function handedOver(row: Row): Row;
/**
 * After the app has decided a conflict.
 * @param {Row} row
 * @param {Data | null} data
 * @returns {Row}
 */
export function decided({ edit, ...row }: Row, data: Data | null): Row;
/**
 * Whether two JSON values are equal, in any order of keys.
 * @param {any} one
 * @param {any} other
 * @returns {boolean}
 */
export function same(one: any, other: any): boolean;
export function shown({ server, edit }: Row): Data | null;
export function dataOf(known: Known): Data | null;
export function heldVersion({ server, deletedAt }: Row): number;
export function inConflict({ server, edit }: Row): boolean;
export function isSendable(row: Row): boolean;
/**
 * A record as the server had it, or null for none.
 */
export type Known = {
    version: number;
    data: Data;
} | null;
/**
 * A write that the server is not known to have.
 */
export type Edit = {
    /**
     * Null deletes the record.
     */
    data: Data | null;
    /**
     * Tells this write from a later one.
     */
    stamp: string;
    /**
     * What it was made on.
     */
    base: Known;
    /**
     * What was last sent on that base, and may have arrived.
     */
    sent?: Data | null | undefined;
    /**
     * The write that it repeats or builds on, which the server has lost. Another copy may
     * put that back first.
     */
    lost?: Data | null | undefined;
    /**
     * The app did not make it: it repeats a write that the server has lost.
     */
    putBack?: boolean | undefined;
    /**
     * The rest of a conflict with a write that the server
     * has lost since. It is decided first.
     */
    rival?: {
        remote: Data | null;
        base: Data | null;
    } | undefined;
    refusal?: {
        message: string;
        code?: number;
        status?: string;
    } | undefined;
};
/**
 * `deletedAt` is a version.
 */
export type Row = {
    id: string;
    server: Known;
    deletedAt?: number;
    edit?: Edit;
};
/**
 * A push. One of the app's writes is stored before it is sent, and goes again unchanged until its outcome is known.
 */
export type Batch = {
    key: string;
    writes: {
        id: string;
        data: Data | null;
        ifVersion: number;
        stamp: string;
    }[];
};
export type Progress = {
    uid?: number | undefined;
    identity?: string | undefined;
    since?: number | undefined;
    /**
     * Versions that the copy has seen, and whose loss `since` would not show.
     */
    unchecked?: number[] | undefined;
    /**
     * The last version that the server is known to have lost.
     */
    lastLost?: number | undefined;
    /**
     * The rows are still those of a lost account.
     */
    accountLost?: boolean | undefined;
    /**
     * How many were listed since the old ones were last forgotten.
     */
    deletions?: number | undefined;
    batch?: Batch | undefined;
    /**
     * That of the last batch that the server took.
     */
    lastKey?: string | undefined;
};
import type { Data } from "./types.js";
