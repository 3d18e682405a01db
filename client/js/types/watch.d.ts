/** @import { Remote } from "./remote.js" */
/** @import { Changes, WatchOptions } from "./types.js" */
/**
 * @param {Remote} remote
 * @param {WatchOptions} options
 * @returns {AsyncGenerator<Changes<any>, void, void>}
 */
export function watch(remote: Remote, { since, signal, onRetry }: WatchOptions): AsyncGenerator<Changes<any>, void, void>;
import type { Remote } from "./remote.js";
import type { WatchOptions } from "./types.js";
import type { Changes } from "./types.js";
