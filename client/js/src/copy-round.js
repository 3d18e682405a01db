// One round of syncing an offline copy: finish an earlier push, pull, then push.
import { randomHex, utf8 } from "./bytes.js";
import { checkOwner, tie } from "./copy-owner.js";
import { findUnchecked, pull } from "./copy-pull.js";
import { acknowledged, isSendable } from "./copy-rows.js";
import { EyrieError } from "./error.js";
import { encodeWrites } from "./writes.js";

/** @import { Local } from "./copy-local.js" */
/** @import { Claim } from "./copy-owner.js" */
/** @import { Batch, Edit, Progress, Row } from "./copy-rows.js" */
/** @import { Remote } from "./remote.js" */
/** @import { Terms } from "./sender.js" */

/** The server's default limits. Under lower ones, a batch is halved until it passes. */
const MAX_WRITES = 1000;
const MAX_BYTES = 256 * 1024;
/** Short, so that the app soon hears that it is offline. */
const PATIENCE = 500;

/**
 * @param {Local} local
 * @param {Remote} remote
 */
export async function syncOnce(local, remote) {
  for (;;) {
    const claim = await checkOwner(local, remote);
    try {
      return await local.alone("round", () => round(local, remote, claim));
    } catch (error) {
      // A renewal has brought another account, which may succeed a lost one.
      if (!(error instanceof EyrieError && error.kind === "other-user")) throw error;
    }
  }
}

/**
 * Rounds take turns across tabs, and none pulls while a push of the app's writes has no known outcome. So no news
 * is ever applied over newer news, and a device never takes its own write for another's.
 * @param {Local} local
 * @param {Remote} remote
 * @param {Claim} claim
 */
async function round(local, remote, claim) {
  const terms = { owner: claim, signal: local.signal, patience: PATIENCE };
  await tie(local, claim);
  await findUnchecked(local);
  const { batch: earlier } = (await local.read([])).progress;
  if (earlier) await push(local, remote, earlier, terms, true);
  await pull(local, remote, terms);
  let size = MAX_WRITES;
  for (let batch; (batch = await nextBatch(local, remote.name, size)); ) {
    const refusal = await push(local, remote, batch, terms);
    if (!refusal) size = Math.min(size * 2, MAX_WRITES);
    else if (refusal.code !== 412) size = Math.ceil(batch.writes.length / 2);
    else if (!(await pull(local, remote, terms))) {
      // No change explains the conflict, so the copy is wrong. The next round lists afresh.
      await local.update([], (_, { since, ...progress }) => ({ progress: { ...progress, unchecked: since ? [since] : [] } }));
      throw refusal;
    }
  }
}

/**
 * Stores and gives the next batch, if there is something to send.
 * @param {Local} local
 * @param {string} bucket
 * @param {number} size
 */
async function nextBatch(local, bucket, size) {
  /** @type {Batch} */
  const batch = { key: randomHex(16), writes: [] };
  await local.update("unsent", (unsent, progress) => {
    const sendable = /** @type {(Row & {edit: Edit})[]} */ (unsent.filter(isSendable));
    // Deletions first, since they make room under a quota.
    sendable.sort((one, other) => Number(one.edit.data !== null) - Number(other.edit.data !== null));
    const putBack = sendable[0]?.edit.putBack;
    const rows = [];
    let bytes = 0;
    for (const { edit, ...row } of sendable.filter(({ edit }) => edit.putBack === putBack).slice(0, size)) {
      const write = { id: row.id, data: edit.data, ifVersion: row.server?.version ?? 0, stamp: edit.stamp };
      bytes += utf8(bodyOf(bucket, [write])).length;
      if (bytes > MAX_BYTES && rows.length > 0) break;
      batch.writes.push(write);
      rows.push({ ...row, edit: { ...edit, sent: edit.data } });
    }
    // What is put back never goes again without a pull, since it may have been deleted or erased meanwhile.
    return rows.length > 0 && !putBack ? { rows, progress: { ...progress, batch } } : { rows };
  });
  return batch.writes.length > 0 ? batch : undefined;
}

/**
 * Sends a batch and records the outcome. Gives the refusal, if there is one.
 * @param {Local} local
 * @param {Remote} remote
 * @param {Batch} batch
 * @param {Terms} terms
 * @param {boolean} [isRepeat] Whether an earlier round may have sent it.
 */
async function push(local, remote, { key, writes }, terms, isRepeat = false) {
  const outcome = await send(remote, key, bodyOf(remote.name, writes), terms);
  const mayHaveArrived = isRepeat && typeof outcome !== "number" && !(await remembersKeys(local, remote, terms));
  const ids = writes.map((write) => write.id);
  await local.update(ids, (rows, before) => {
    const progress = { ...before, batch: undefined };
    if (typeof outcome === "number") {
      const done = writes.map(({ data, stamp, ifVersion }, at) => ({
        ...acknowledged(rows[at], stamp, data && { version: outcome, data }),
        deletedAt: data ? undefined : ifVersion > 0 ? outcome : rows[at].deletedAt,
      }));
      return { rows: done, progress: { ...progress, lastKey: key, unchecked: uncheckedAfter(progress, writes, outcome) } };
    }
    const unsent = mayHaveArrived ? rows : rows.map((row) => ({ ...row, edit: row.edit && { ...row.edit, sent: undefined } }));
    // Only a write that went alone is known to be at fault.
    const [{ edit, ...row }] = unsent;
    if (outcome.code === 412 || writes.length > 1 || edit?.stamp !== writes[0].stamp) return { rows: unsent, progress };
    const { message, code, status } = outcome;
    return { rows: [{ ...row, edit: { ...edit, refusal: { message, code, status } } }], progress };
  });
  return typeof outcome === "number" ? undefined : outcome;
}

/**
 * Whether the server still knows the key of the batch before. It forgets the oldest first, so it would then have
 * answered a later batch that had arrived, and not refused it.
 * @param {Local} local
 * @param {Remote} remote
 * @param {Terms} terms
 */
async function remembersKeys(local, remote, terms) {
  const { lastKey } = (await local.read([])).progress;
  const outcome = lastKey && (await send(remote, lastKey, bodyOf(remote.name, []), terms));
  return outcome instanceof EyrieError && outcome.status === "key-reused";
}

/**
 * @param {Progress} progress
 * @param {Batch["writes"]} writes
 * @param {number} version The one that they got.
 */
function uncheckedAfter({ unchecked = [] }, writes, version) {
  // To delete what is absent changes nothing.
  if (writes.every(({ data, ifVersion }) => !data && ifVersion === 0)) return unchecked;
  // A version that a write built on cannot be lost without that write.
  return [...unchecked.filter((earlier) => !writes.some(({ ifVersion }) => ifVersion === earlier)), version];
}

/**
 * Gives the new version, or a refusal that sending again will not change.
 * @param {Remote} remote
 * @param {string} key
 * @param {string} body
 * @param {Terms} terms
 * @returns {Promise<number | EyrieError>}
 */
async function send(remote, key, body, terms) {
  const headers = { "content-type": "application/json", "idempotency-key": key };
  try {
    return (await remote.send("POST", "/records", { body, headers }, terms)).accepted().member("version");
  } catch (error) {
    if (!(error instanceof EyrieError)) throw error;
    if ([400, 412, 413, 422].includes(error.code ?? 0)) return error;
    if (error.kind !== "unreachable" || utf8(body).length <= MAX_BYTES) throw error;
    // A server may hang up on a body that is too large. That is so if a small request gets through.
    await remote.page({ limit: 1 }, terms);
    return new EyrieError("refused", "the server hung up on a write of more than 256 KiB", { code: 413, status: "" });
  }
}

/**
 * @param {string} bucket
 * @param {Batch["writes"]} writes
 */
function bodyOf(bucket, writes) {
  /** @type {import("./types.js").Write[]} */
  const all = writes.map(({ id, data, ifVersion }) => ({ bucket, id, ifVersion, ...(data ? { data } : { deleted: true }) }));
  return JSON.stringify(encodeWrites(all));
}
