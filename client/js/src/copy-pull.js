// Bringing the server's news into an offline copy's rows.
import { fetchNews } from "./copy-news.js";
import { heldVersion, pulled, rescued } from "./copy-rows.js";
import { blank } from "./copy-storage.js";

/** @import { Local } from "./copy-local.js" */
/** @import { News } from "./copy-news.js" */
/** @import { Row } from "./copy-rows.js" */
/** @import { Remote } from "./remote.js" */
/** @import { Terms } from "./sender.js" */

/** How many deletions are remembered at least, to repeat them if the server loses them. */
const KEPT_DELETIONS = 1000;

/**
 * Tells whether there was any news. Rows and `since` change in one transaction, so what the server has lost is
 * either stored as unsent, or found again by the next pull.
 * @param {Local} local
 * @param {Remote} remote
 * @param {Terms} terms
 */
export async function pull(local, remote, terms) {
  const { rows: unsent, progress: before } = await local.read("unsent");
  const news = await fetchNews(remote, before, unsent.some(({ edit }) => edit?.putBack), terms);
  const ids = [...news.records.keys(), ...news.deletions.keys()];
  const deletions = (before.deletions ?? 0) + news.deletions.size;
  const lastLost = news.loss && !before.accountLost ? news.loss.upTo : before.lastLost;
  await local.update(news.reset ? "all" : ids, (rows, progress) => {
    const held = new Set(rows.map((row) => row.id));
    const all = [...rows, ...ids.filter((id) => !held.has(id)).map(blank)];
    return {
      rows: all.filter((row) => isStale(row, news)).map((row) => informed(row, news)),
      progress: { ...progress, since: news.version, unchecked: [], lastLost, accountLost: undefined, deletions },
    };
  });
  if (deletions >= KEPT_DELETIONS) await forgetOldDeletions(local);
  return news.reset || ids.length > 0;
}

/**
 * A copy that was stored without `unchecked` shows in its rows what it has pushed since it last listed.
 * @param {Local} local
 */
export async function findUnchecked(local) {
  const { since = 0, unchecked } = (await local.read([])).progress;
  if (unchecked) return;
  await local.update("all", (rows, progress) => ({
    progress: { ...progress, unchecked: [...new Set(rows.map(heldVersion))].filter((version) => version > since) },
  }));
}

/**
 * @param {Row} row
 * @param {News} news
 */
function isStale(row, { reset, records, deletions }) {
  return reset || heldVersion(row) !== (records.get(row.id)?.version ?? deletions.get(row.id));
}

/**
 * @param {Row} row
 * @param {News} news
 * @returns {Row}
 */
function informed(row, { records, deletions, loss, forgotten }) {
  const [server, deletedAt] = [records.get(row.id) ?? null, deletions.get(row.id)];
  const isLost = loss !== undefined && heldVersion(row) > Math.max(loss.after, forgotten) && heldVersion(row) <= loss.upTo;
  if (isLost && deletedAt === undefined) return rescued(row, server, loss.after);
  if (server) return pulled(row, server);
  // Only a write of the app's can stand against a deletion or an erasure.
  const isDeleted = deletedAt !== undefined || forgotten > 0 || row.server !== null;
  const after = pulled(isDeleted && row.edit?.putBack ? blank(row.id) : row, null);
  return { ...after, deletedAt: deletedAt ?? (forgotten > 0 ? undefined : row.deletedAt) };
}

/** @param {Local} local */
function forgetOldDeletions(local) {
  return local.update("all", (rows, progress) => {
    const deleted = rows.filter((row) => row.deletedAt).sort((one, other) => heldVersion(other) - heldVersion(one));
    const old = deleted.slice(KEPT_DELETIONS).map((row) => ({ ...row, deletedAt: undefined }));
    return { rows: old, progress: { ...progress, deletions: 0 } };
  });
}
