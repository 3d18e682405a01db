// Whose account an offline copy belongs to, and what follows when the client signs in to another.
import { handedOver } from "./copy-rows.js";
import { EyrieError, otherUser } from "./error.js";
import { areTwoPeople, mayOwn } from "./session.js";

/** @import { Local } from "./copy-local.js" */
/** @import { Remote } from "./remote.js" */
/** @import { Owner } from "./session.js" */

/** @typedef {Owner & {lostUid?: number}} Claim An account that may sync the copy, and the lost one that it succeeds. */

/** @type {WeakMap<Local, Owner>} Who was signed in when a copy closed with `other-user`. */
const strangers = new WeakMap();

/**
 * Gives the claim of whoever is signed in. If they have none, it closes the copy and throws.
 * @param {Local} local
 * @param {Remote} remote
 * @returns {Promise<Claim>}
 */
export async function checkOwner(local, remote) {
  let token = await remote.token(local.signal);
  let previousAccount;
  const { progress } = await local.read([]);
  const isSamePerson = () => progress.identity !== undefined && progress.identity === token.identity;
  if (progress.uid !== undefined && progress.uid !== token.uid && isSamePerson()) {
    // This also replaces a token of the lost account, if another tab has moved the copy on already.
    ({ token, previousAccount } = await remote.tokenAfter(progress.uid, local.signal));
  }
  const owner = { uid: token.uid, identity: token.identity };
  if (mayOwn(owner, progress)) return owner;
  if (isSamePerson() && previousAccount === "lost") return { ...owner, lostUid: progress.uid };

  const isDeleted = isSamePerson() && previousAccount === "deleted";
  const error = otherUser(areTwoPeople(owner, progress) ? "other-person" : isDeleted ? "deleted" : "unknown");
  if (!local.signal.aborted) strangers.set(local, owner);
  local.close(error);
  throw error;
}

/**
 * Ties the copy to the account of `claim`. No other round may be running.
 * @param {Local} local
 * @param {Claim} claim
 */
export async function tie(local, { lostUid, ...owner }) {
  await local.update([], (_, progress) => {
    if (lostUid !== undefined && progress.uid === lostUid) {
      const { since = 0, unchecked = [], lastLost = 0, deletions } = progress;
      const last = Math.max(since, lastLost, ...unchecked);
      return { progress: { ...owner, unchecked: [], lastLost: last, accountLost: true, deletions } };
    }
    // Another tab has changed the owner since the check.
    if (!mayOwn(owner, progress)) throw otherUser();
    const identity = progress.identity ?? owner.identity;
    const isTied = progress.uid === owner.uid && progress.identity === identity;
    return isTied ? {} : { progress: { ...progress, uid: owner.uid, identity } };
  });
}

/**
 * Opens again a copy that closed with `other-user`, with its records as unsent writes of the account that was
 * signed in then.
 * @param {Local} closed
 */
export async function handOver(closed) {
  const owner = strangers.get(closed);
  if (!owner) throw new EyrieError("invalid-request", "`keep` is for a copy that has closed with `other-user`");
  const local = await closed.reopen();
  const change = () =>
    local.update("all", (rows, progress) => {
      // Another tab may have done it.
      if (mayOwn(owner, progress)) return {};
      return { rows: rows.map(handedOver), progress: owner };
    });
  try {
    await local.alone("round", change);
  } catch (error) {
    local.close(/** @type {EyrieError} */ (error));
    throw error;
  }
  return local;
}
