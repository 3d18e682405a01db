// A bucket's changes as a stream that outlasts outages.
import { EyrieError } from "./error.js";
import { WAIT } from "./lookout.js";
import { isOutage } from "./sender.js";
import { backOff, sleep } from "./waiting.js";
import { isVersion } from "./writes.js";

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
export async function* watch(remote, visit, { since, signal, onRetry }) {
  if (since !== undefined && !isVersion(since)) throw new EyrieError("invalid-request", "`since` must be a version");
  let [failures, isCaughtUp] = [0, false];
  /** @type {Owner | undefined} */
  let owner;
  /** @param {AbortSignal} signal */
  const next = async (signal) => {
    owner ??= await remote.token(signal);
    if (isCaughtUp) {
      await remote.wait(since ?? 0, owner, signal);
      failures = 0;
    }
    return remote.changes(since, { owner, signal, patience: 0 });
  };
  while (!signal?.aborted) {
    const started = performance.now();
    let changes;
    try {
      changes = await visit.during(signal, next);
    } catch (error) {
      if (signal?.aborted) return;
      if (!isOutage(error)) throw error;
      onRetry?.(error);
      // A wait that was cut after a long time is no sign of a long outage.
      if (performance.now() - started > WAIT / 5) failures = 0;
      // If only waits fail, this turns the stream into polling.
      isCaughtUp = false;
      // Whatever cuts the pause short also ends the next turn.
      await visit.during(signal, (either) => sleep(backOff(failures++, error), either)).catch(() => {});
      continue;
    }
    [isCaughtUp, since] = [true, changes.version];
    if (changes.reset || changes.records.length > 0) yield changes;
  }
}
