/**
 * Rounds take turns across tabs, and none pulls while a push has no known outcome. So no news is ever
 * applied over newer news, and a device never takes its own write for another's.
 * @param {Local} local
 * @param {Remote} remote
 */
export function syncOnce(local: Local, remote: Remote): Promise<void>;
/**
 * Ties the copy to the first user for whom it syncs, and gives their uid.
 * @param {Local} local
 * @param {Remote} remote
 */
export function claim(local: Local, remote: Remote): Promise<number>;
import type { Local } from "./copy-local.js";
import type { Remote } from "./remote.js";
