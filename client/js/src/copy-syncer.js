// When an offline copy syncs: after a write, when the server has news, and again after a failure.
import { syncOnce } from "./copy-round.js";
import { backOff, sleep } from "./waiting.js";

/** @import { Local } from "./copy-local.js" */
/** @import { Remote } from "./remote.js" */

export class Syncer {
  #local;
  #remote;
  #onRound;
  #alarm = new AbortController();
  /** @type {AbortController | undefined} Ends the wait for news. */
  #listening;
  /** @type {{resolve: (value: void) => void, reject: (error: unknown) => void}[]} */
  #callers = [];
  /** @type {{error?: unknown} | undefined} How the last round ended. */
  outcome;

  /**
   * @param {Local} local
   * @param {Remote} remote
   * @param {() => void} onRound
   */
  constructor(local, remote, onRound) {
    this.#local = local;
    this.#remote = remote;
    this.#onRound = onRound;
  }

  /** Asks for a round. Calls that come during one share the next. */
  wake = () => this.#alarm.abort();

  /**
   * Waits for a round that starts after this call.
   * @returns {Promise<void>}
   */
  round() {
    return new Promise((resolve, reject) => {
      this.#local.signal.throwIfAborted();
      this.#callers.push({ resolve, reject });
      this.wake();
    });
  }

  /** Syncs until the copy closes. */
  async run() {
    const { signal } = this.#local;
    signal.addEventListener("abort", this.wake);
    globalThis.addEventListener?.("online", this.wake, { signal });
    globalThis.addEventListener?.("offline", this.wake, { signal });
    for (let failures = 0; !signal.aborted; ) {
      this.#alarm = new AbortController();
      const callers = this.#callers.splice(0);
      let pause = Infinity;
      try {
        await syncOnce(this.#local, this.#remote);
        [this.outcome, failures] = [{}, 0];
        if (!this.#listening) this.#listen();
        for (const { resolve } of callers) resolve();
      } catch (error) {
        [this.outcome, pause] = [{ error }, backOff(failures++, error)];
        // Its connection may be dead, and would take long to say so.
        this.#listening?.abort();
        for (const { reject } of callers) reject(error);
      }
      this.#onRound();
      await sleep(pause, this.#alarm.signal);
    }
    this.#listening?.abort();
    for (const { reject } of this.#callers.splice(0)) reject(signal.reason);
  }

  /** Waits for news, and leaves it to a round to fetch them. */
  async #listen() {
    const { signal } = (this.#listening = new AbortController());
    const wait = async () => {
      const { progress } = await this.#local.read([]);
      await this.#remote.wait(progress.since ?? 0, progress, signal);
    };
    try {
      // One tab waits for all, since they share what it fetches.
      await this.#local.alone("wait", wait, signal);
    } catch (error) {
      if (!signal.aborted) {
        // A round finds out whether we are offline. If only waits fail, the pause turns this into polling.
        this.wake();
        await sleep(backOff(3, error), signal);
      }
    }
    this.#listening = undefined;
    if (!signal.aborted || !this.outcome?.error) this.wake();
  }
}
