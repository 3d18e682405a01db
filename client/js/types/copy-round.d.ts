/**
 * @param {Local} local
 * @param {Remote} remote
 */
export function syncOnce(local: Local, remote: Remote): Promise<void>;
import type { Local } from "./copy-local.js";
import type { Remote } from "./remote.js";
