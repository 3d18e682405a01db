// A bucket's changes as a stream that outlasts outages.
import { EyrieError } from "./error.js";
import { WAIT } from "./lookout.js";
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
export async function* watch(remote, { since, signal = new AbortController().signal, onRetry }) {
  if (since !== undefined && !isVersion(since)) throw new EyrieError("invalid-request", "`since` must be a version");
  let [failures, isCaughtUp] = [0, false];
  let owner;
  while (!signal.aborted) {
    const started = performance.now();
    let changes;
    try {
      owner ??= await remote.token(signal);
      if (isCaughtUp) {
        await remote.wait(since ?? 0, owner, signal);
        failures = 0;
      }
      changes = await remote.changes(since, { owner, signal, patience: 0 });
    } catch (error) {
      if (signal.aborted) return;
      if (!isOutage(error)) throw error;
      onRetry?.(error);
      // A wait that was cut after a long time is no sign of a long outage.
      if (performance.now() - started > WAIT / 5) failures = 0;
      // If only waits fail, this turns the stream into polling.
      isCaughtUp = false;
      await sleep(backOff(failures++, error), signal);
      continue;
    }
    [isCaughtUp, since] = [true, changes.version];
    if (changes.reset || changes.records.length > 0) yield changes;
  }
}
