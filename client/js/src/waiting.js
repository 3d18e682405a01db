// Pauses, and promises that can be given up.

/**
 * Ends early, with no error, when `signal` aborts.
 * @param {number} millis
 * @param {AbortSignal} [signal]
 * @returns {Promise<void>}
 */
export function sleep(millis, signal) {
  return new Promise((wake) => {
    if (signal?.aborted) return wake();
    const end = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      wake();
    };
    // A timer fires at once if its delay needs more than 31 bits.
    const timer = setTimeout(end, Math.min(millis, 2 ** 31 - 1));
    signal?.addEventListener("abort", end);
  });
}

/**
 * The pause after some failures in a row. It is random, so that a node's clients do not all return at once.
 * @param {number} failures
 * @param {any} error
 */
export function backOff(failures, error) {
  return Math.max(error?.retryAfter ?? 0, Math.min(250 * 2 ** failures, 15_000) * (0.5 + Math.random() / 2));
}

/**
 * Rejects as soon as `signal` aborts. The work behind `promise` goes on, since others may share it.
 * @template T
 * @param {Promise<T>} promise
 * @param {AbortSignal} [signal]
 * @returns {Promise<T>}
 */
export function unlessAborted(promise, signal) {
  return new Promise((resolve, reject) => {
    const stop = () => reject(signal?.reason);
    if (signal?.aborted) stop();
    signal?.addEventListener("abort", stop);
    promise.then(resolve, reject).finally(() => signal?.removeEventListener("abort", stop));
  });
}
