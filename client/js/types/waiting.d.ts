/**
 * Ends early, with no error, when `signal` aborts.
 * @param {number} millis
 * @param {AbortSignal} [signal]
 * @returns {Promise<void>}
 */
export function sleep(millis: number, signal?: AbortSignal): Promise<void>;
/**
 * The pause after some failures in a row. It is random, so that a node's clients do not all return at once.
 * @param {number} failures
 * @param {any} error
 */
export function backOff(failures: number, error: any): number;
/**
 * Rejects as soon as `signal` aborts. The work behind `promise` goes on, since others may share it.
 * @template T
 * @param {Promise<T>} promise
 * @param {AbortSignal} [signal]
 * @returns {Promise<T>}
 */
export function unlessAborted<T>(promise: Promise<T>, signal?: AbortSignal): Promise<T>;
