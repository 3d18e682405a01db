/**
 * Gives the claim of whoever is signed in. If they have none, it closes the copy and throws.
 * @param {Local} local
 * @param {Remote} remote
 * @returns {Promise<Claim>}
 */
export function checkOwner(local: Local, remote: Remote): Promise<Claim>;
/**
 * Ties the copy to the account of `claim`. No other round may be running.
 * @param {Local} local
 * @param {Claim} claim
 */
export function tie(local: Local, { lostUid, ...owner }: Claim): Promise<void>;
/**
 * Opens again a copy that closed with `other-user`, with its records as unsent writes of the account that was
 * signed in then.
 * @param {Local} closed
 */
export function handOver(closed: Local): Promise<Local>;
/**
 * An account that may sync the copy, and the lost one that it succeeds.
 */
export type Claim = Owner & {
    lostUid?: number;
};
import type { Local } from "./copy-local.js";
import type { Remote } from "./remote.js";
import type { Owner } from "./session.js";
