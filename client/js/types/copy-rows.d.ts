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
 * @param {Row} row
 * @param {Known} server
 * @returns {Row}
 */
export function pulled({ id, edit }: Row, server: Known): Row;
/**
 * After the app has decided a conflict.
 * @param {Row} row
 * @param {Data | null} data
 * @returns {Row}
 */
export function decided({ id, server }: Row, data: Data | null): Row;
/**
 * Whether two JSON values are equal, in any order of keys.
 * @param {any} one
 * @param {any} other
 * @returns {boolean}
 */
export function same(one: any, other: any): boolean;
export function shown({ server, edit }: Row): Data | null;
export function dataOf(known: Known): Data | null;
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
    refusal?: {
        message: string;
        code?: number;
        status?: string;
    } | undefined;
};
export type Row = {
    id: string;
    server: Known;
    edit?: Edit;
};
/**
 * A push. It is stored before it is sent, so that it goes again unchanged until its outcome is known.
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
    uid?: number;
    since?: number;
    batch?: Batch;
};
import type { Data } from "./types.js";
