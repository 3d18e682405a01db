// Asking the server what has changed for an offline copy, and whether it still has all that the copy saw.
import { isHistoryGone } from "./remote.js";

/** @import { Known, Progress } from "./copy-rows.js" */
/** @import { Remote } from "./remote.js" */
/** @import { Terms } from "./sender.js" */

/** @typedef {{after: number, upTo: number}} Loss The versions that the server gave out and no longer has. */

/**
 * @typedef {object} News
 * @property {Map<string, Known>} records
 * @property {Map<string, number>} deletions The version of each.
 * @property {boolean} reset If true, `records` is the whole bucket.
 * @property {number} version
 * @property {Loss} [loss]
 * @property {number} forgotten What the copy saw up to this version may have been erased or deleted, though
 *   `deletions` lacks it. It is 0 if the server knows all changes.
 */

/** @typedef {{version: number, lostAfter?: number}} Gone A version from which the server cannot list. */

/**
 * @param {Remote} remote
 * @param {Progress} progress
 * @param {boolean} puttingBack Whether records are waiting to be put back.
 * @param {Terms} terms
 * @returns {Promise<News>}
 */
export async function fetchNews(remote, { since, unchecked = [], lastLost, accountLost }, puttingBack, terms) {
  // Asked from 0, the server cannot tell that what we have pushed since was erased.
  let changes = await remote.changes(since || undefined, terms);
  /** @type {Gone[]} */
  const gone = since && changes.reset ? [{ version: since, lostAfter: changes.lostAfter }] : [];
  if (accountLost) gone.push({ version: Infinity, lostAfter: 0 });

  // Our own writes lie beyond `since`, and each is asked about: one that survived may have come after a loss.
  const listed = new Set(changes.records.map(({ version }) => version));
  for (const version of unchecked) if (!listed.has(version)) gone.push(...(await probe(remote, version, terms)));
  // Where all was lost, only a version from before can show an erasure.
  const refilling = !since && (accountLost || puttingBack);
  if (refilling && lastLost) gone.push(...(await probe(remote, lastLost, terms)).filter(isForgotten));
  if (gone.length > 0 && !changes.reset) changes = await remote.changes(undefined, terms);

  const loss = lossOf(gone);
  const forgotten = Math.max(0, ...gone.filter(isForgotten).map(({ version }) => version));
  // A whole listing shows no deletions, and a record must not be put back over one.
  const from = refilling ? 0 : loss?.after;
  const deleted = (from === undefined ? changes : await remote.changes(from, terms)).records.filter(({ data }) => !data);
  const records = new Map(changes.records.flatMap(({ id, version, data }) => (data ? [[id, { version, data }]] : [])));
  const deletions = new Map(deleted.filter(({ id }) => !records.has(id)).map(({ id, version }) => [id, version]));
  return { records, deletions, reset: changes.reset, version: changes.version, loss, forgotten };
}

/**
 * Gives nothing if the server can list from `version`.
 * @param {Remote} remote
 * @param {number} version
 * @param {Terms} terms
 * @returns {Promise<Gone[]>}
 */
async function probe(remote, version, terms) {
  try {
    await remote.page({ since: version, limit: 1 }, terms);
    return [];
  } catch (error) {
    if (!isHistoryGone(error)) throw error;
    return [{ version, lostAfter: error.lostAfter }];
  }
}

/** @param {Gone} gone */
const isForgotten = ({ lostAfter }) => lostAfter === undefined;

/**
 * @param {Gone[]} gone
 * @returns {Loss | undefined}
 */
function lossOf(gone) {
  const lost = /** @type {Required<Gone>[]} */ (gone.filter((one) => !isForgotten(one)));
  if (lost.length === 0) return undefined;
  return { after: Math.min(...lost.map(({ lostAfter }) => lostAfter)), upTo: Math.max(...lost.map(({ version }) => version)) };
}
