/**
 * Tells whether there was any news. Rows and `since` change in one transaction, so what the server has lost is
 * either stored as unsent, or found again by the next pull.
 * @param {Local} local
 * @param {Remote} remote
 * @param {Terms} terms
 */
export function pull(local: Local, remote: Remote, terms: Terms): Promise<boolean>;
/**
 * A copy that was stored without `unchecked` shows in its rows what it has pushed since it last listed.
 * @param {Local} local
 */
export function findUnchecked(local: Local): Promise<void>;
import type { Local } from "./copy-local.js";
import type { Remote } from "./remote.js";
import type { Terms } from "./sender.js";
