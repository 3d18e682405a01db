// What an offline copy keeps, and the rules for one record. A row is never changed, only replaced.
import { randomHex } from "./bytes.js";

/** @import { Data } from "./types.js" */

/** @typedef {{version: number, data: Data} | null} Known A record as the server had it, or null for none. */

/**
 * A write that the server is not known to have.
 * @typedef {object} Edit
 * @property {Data | null} data Null deletes the record.
 * @property {string} stamp Tells this write from a later one.
 * @property {Known} base What it was made on.
 * @property {Data | null} [sent] What was last sent on that base, and may have arrived.
 * @property {{message: string, code?: number, status?: string}} [refusal]
 */

/** @typedef {{id: string, server: Known, edit?: Edit}} Row */

/**
 * A push. It is stored before it is sent, so that it goes again unchanged until its outcome is known.
 * @typedef {{key: string, writes: {id: string, data: Data | null, ifVersion: number, stamp: string}[]}} Batch
 */

/** @typedef {{uid?: number, since?: number, batch?: Batch}} Progress */

/**
 * The data that the app sees.
 * @param {Row} row
 */
export const shown = ({ server, edit }) => (edit ? edit.data : dataOf(server));

/** @param {Known} known */
export const dataOf = (known) => known?.data ?? null;

/** @param {Row} row */
export const inConflict = ({ server, edit }) => edit !== undefined && edit.base?.version !== server?.version;

/** @param {Row} row */
export const isSendable = (row) => row.edit !== undefined && !row.edit.refusal && !inConflict(row);

/**
 * After a write of the app's. Even one that restores the server's data is kept, since a push may be in flight.
 * @param {Row} row
 * @param {Data | null} data
 * @returns {Row}
 */
export function edited(row, data) {
  return { ...row, edit: { base: row.server, ...row.edit, data, stamp: randomHex(8), refusal: undefined } };
}

/**
 * After the server has taken the write with `stamp`. A later write stays, and builds on it.
 * @param {Row} row
 * @param {string} stamp
 * @param {Known} server
 * @returns {Row}
 */
export function acknowledged({ id, edit }, stamp, server) {
  if (!edit || edit.stamp === stamp) return { id, server };
  return { id, server, edit: { data: edit.data, stamp: edit.stamp, base: server } };
}

/**
 * After news from the server. What only looks like a conflict is settled here. No push may be in flight.
 * @param {Row} row
 * @param {Known} server
 * @returns {Row}
 */
export function pulled({ id, edit }, server) {
  const remote = dataOf(server);
  if (!edit || same(remote, edit.data)) return { id, server };
  // The second is our own write, whose key the server had forgotten when we asked again.
  if (same(remote, dataOf(edit.base)) || same(remote, edit.sent)) {
    return { id, server, edit: { ...edit, base: server, sent: undefined } };
  }
  const isUndone = edit.sent === undefined && same(edit.data, dataOf(edit.base));
  return isUndone ? { id, server } : { id, server, edit };
}

/**
 * After the app has decided a conflict.
 * @param {Row} row
 * @param {Data | null} data
 * @returns {Row}
 */
export function decided({ id, server }, data) {
  return same(data, dataOf(server)) ? { id, server } : edited({ id, server }, data);
}

/**
 * Whether two JSON values are equal, in any order of keys.
 * @param {any} one
 * @param {any} other
 * @returns {boolean}
 */
export function same(one, other) {
  if (!one || !other || typeof one !== "object" || typeof other !== "object") return one === other;
  const keys = Object.keys(one);
  if (Array.isArray(one) !== Array.isArray(other) || keys.length !== Object.keys(other).length) return false;
  return keys.every((key) => Object.hasOwn(other, key) && same(one[key], other[key]));
}
