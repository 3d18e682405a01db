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
 * @property {Data | null} [lost] The write that it repeats or builds on, which the server has lost. Another copy may
 *   put that back first.
 * @property {boolean} [putBack] The app did not make it: it repeats a write that the server has lost.
 * @property {{remote: Data | null, base: Data | null}} [rival] The rest of a conflict with a write that the server
 *   has lost since. It is decided first.
 * @property {{message: string, code?: number, status?: string}} [refusal]
 */

/** @typedef {{id: string, server: Known, deletedAt?: number, edit?: Edit}} Row `deletedAt` is a version. */

/**
 * A push. One of the app's writes is stored before it is sent, and goes again unchanged until its outcome is known.
 * @typedef {{key: string, writes: {id: string, data: Data | null, ifVersion: number, stamp: string}[]}} Batch
 */

/**
 * @typedef {object} Progress
 * @property {number} [uid]
 * @property {string} [identity]
 * @property {number} [since]
 * @property {number[]} [unchecked] Versions that the copy has seen, and whose loss `since` would not show.
 * @property {number} [lastLost] The last version that the server is known to have lost.
 * @property {boolean} [accountLost] The rows are still those of a lost account.
 * @property {number} [deletions] How many were listed since the old ones were last forgotten.
 * @property {Batch} [batch]
 * @property {string} [lastKey] That of the last batch that the server took.
 */

/**
 * The data that the app sees.
 * @param {Row} row
 */
export const shown = ({ server, edit }) => (edit ? edit.data : dataOf(server));

/** @param {Known} known */
export const dataOf = (known) => known?.data ?? null;

/**
 * The version of the last write or deletion that the server is known to have taken, or 0.
 * @param {Row} row
 */
export const heldVersion = ({ server, deletedAt }) => server?.version ?? deletedAt ?? 0;

/** @param {Row} row */
export const inConflict = ({ server, edit }) =>
  edit !== undefined && (edit.rival !== undefined || edit.base?.version !== server?.version);

/** @param {Row} row */
export const isSendable = (row) => row.edit !== undefined && !row.edit.refusal && !inConflict(row);

/**
 * After a write of the app's. Even one that restores the server's data is kept, since a push may be in flight.
 * @param {Row} row
 * @param {Data | null} data
 * @returns {Row}
 */
export function edited(row, data) {
  return { ...row, edit: { base: row.server, ...row.edit, data, stamp: randomHex(8), refusal: undefined, putBack: undefined } };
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
 * Equal data from another device is a conflict, since each side may have added to the base.
 * @param {Row} row
 * @param {Known} server
 * @returns {Row}
 */
export function pulled({ id, edit }, server) {
  const remote = dataOf(server);
  if (edit?.rival) return { id, server, edit };
  if (!edit || (!remote && !edit.data)) return { id, server };
  const isPutBack = same(remote, edit.putBack ? edit.data : edit.lost);
  // The last is our own write, whose key the server had forgotten when we asked again.
  if (isPutBack || same(remote, dataOf(edit.base)) || same(remote, edit.sent)) {
    if (same(remote, edit.data)) return { id, server };
    return { id, server, edit: { ...edit, base: server, sent: undefined, lost: isPutBack ? undefined : edit.lost } };
  }
  const isUndone = edit.sent === undefined && edit.lost === undefined && same(edit.data, dataOf(edit.base));
  return isUndone ? { id, server } : { id, server, edit };
}

/**
 * After news that the server has lost the write or the deletion that the row holds, which is unsent again.
 * @param {Row} row
 * @param {Known} server
 * @param {number} lostAfter
 * @returns {Row}
 */
export function rescued(row, server, lostAfter) {
  const lost = dataOf(row.server);
  const edit = row.edit ?? { data: lost, stamp: randomHex(8), base: row.server, putBack: true };
  const rival = edit.rival ?? (inConflict(row) ? { remote: lost, base: dataOf(edit.base) } : undefined);
  // A later write is a conflict, and what both sides started from is no longer known.
  const base = server && server.version <= lostAfter ? server : null;
  return pulled({ ...row, edit: { ...edit, base, lost, rival } }, server);
}

/**
 * The row as an unsent write of another account, to which another copy may bring the same record.
 * @param {Row} row
 * @returns {Row}
 */
export function handedOver(row) {
  const [{ id, server, edit }, data] = [row, shown(row)];
  if (!data) return { id, server: null };
  const lost = edit?.lost ?? server?.data;
  return { id, server: null, edit: { data, stamp: randomHex(8), base: null, lost } };
}

/**
 * After the app has decided a conflict.
 * @param {Row} row
 * @param {Data | null} data
 * @returns {Row}
 */
export function decided({ edit, ...row }, data) {
  if (edit?.rival) return pulled(edited({ ...row, edit: { ...edit, rival: undefined } }, data), row.server);
  return same(data, dataOf(row.server)) ? row : edited(row, data);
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
