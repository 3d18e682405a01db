/** @import { Remote } from "./remote.js" */
/** @import { Owner } from "./session.js" */
/** @import { Changes, WatchOptions } from "./types.js" */
/** @import { Visit } from "./visit.js" */
/**
 * @param {Remote} remote
 * @param {Visit} visit
 * @param {WatchOptions} options
 * @returns {AsyncGenerator<Changes<any>, void, void>}
 */
export function watch(remote: Remote, visit: Visit, { since, signal, onRetry }: WatchOptions): AsyncGenerator<Changes<any>, void, void>;
import type { Remote } from "./remote.js";
import type { Visit } from "./visit.js";
import type { WatchOptions } from "./types.js";
import type { Changes } from "./types.js";
