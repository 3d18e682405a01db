// A bucket's changes as a stream that outlasts outages.
import { EyrieError } from "./error.js";
import { WAIT } from "./remote.js";
import { isOutage } from "./sender.js";
import { backOff, sleep } from "./waiting.js";
import { isVersion } from "./writes.js";

/** @import { Remote } from "./remote.js" */
/** @import { Changes, WatchOptions } from "./types.js" */

/**
 * @param {Remote} remote
 * @param {WatchOptions} options
 * @returns {AsyncGenerator<Changes<any>, void, void>}
 */
export async function* watch(remote, { since, signal, onRetry }) {
  if (since !== undefined && !isVersion(since)) throw new EyrieError("invalid-request", "`since` must be a version");
  let failures = 0;
  let owner;
  while (!signal?.aborted) {
    const started = performance.now();
    let changes;
    try {
      owner ??= await remote.token(signal);
      changes = await remote.changes(since, { owner, signal, wait: WAIT, patience: 0 });
    } catch (error) {
      if (signal?.aborted) return;
      if (!isOutage(error)) throw error;
      onRetry?.(error);
      // A wait that was cut after a long time is no sign of a long outage.
      if (performance.now() - started > WAIT / 5) failures = 0;
      await sleep(backOff(failures++, error), signal);
      continue;
    }
    [failures, since] = [0, changes.version];
    if (changes.reset || changes.records.length > 0) yield changes;
    // A node that is stopping answers each wait at once.
    else await sleep(started + 1000 - performance.now(), signal);
  }
}
