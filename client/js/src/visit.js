// One person's use of a client, which ends when the app signs them out.
import { EyrieError } from "./error.js";
import { unlessAborted } from "./waiting.js";

/** No `AbortSignal`, since Node.js warns of one with more than ten listeners. */
export class Visit {
  /** @type {EyrieError | undefined} */
  #ended;
  /** @type {Set<(reason: EyrieError) => void>} */
  #listeners = new Set();

  end() {
    this.#ended = new EyrieError("signed-out", "the user was signed out");
    for (const listener of this.#listeners) listener(this.#ended);
    this.#listeners.clear();
  }

  throwIfEnded() {
    if (this.#ended) throw this.#ended;
  }

  /**
   * Calls `listener` at the end, or now if that is past, unless `until` has aborted.
   * @param {(reason: EyrieError) => void} listener
   * @param {AbortSignal} until
   */
  onEnd(listener, until) {
    if (until.aborted) return;
    if (this.#ended) return listener(this.#ended);
    this.#listeners.add(listener);
    until.addEventListener("abort", () => this.#listeners.delete(listener));
  }

  /**
   * Runs `work` with a signal that aborts when the visit ends or `signal` aborts, and rejects at once then.
   * @template T
   * @param {AbortSignal | undefined} signal
   * @param {(signal: AbortSignal) => Promise<T>} work
   */
  async during(signal, work) {
    signal?.throwIfAborted();
    this.throwIfEnded();
    const [either, done] = [new AbortController(), new AbortController()];
    const stop = () => either.abort(signal?.reason);
    signal?.addEventListener("abort", stop);
    this.onEnd((reason) => either.abort(reason), done.signal);
    try {
      return await unlessAborted(work(either.signal), either.signal);
    } finally {
      signal?.removeEventListener("abort", stop);
      done.abort();
    }
  }
}
