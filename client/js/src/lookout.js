// One waiting request for all of an account's buckets, since a browser opens only six HTTP/1.1 connections to a host.
import { outgoing, query } from "./message.js";
import { sleep, unlessAborted } from "./waiting.js";

/** @import { Sender } from "./sender.js" */
/** @import { Owner } from "./session.js" */
/** @import { BucketSummary } from "./types.js" */

/** @typedef {{version: number, buckets: BucketSummary[]}} Listing */

/**
 * @typedef {object} Waiter
 * @property {string} bucket
 * @property {number} since The user's version up to which the bucket is known to have no news.
 * @property {string} [summary] The bucket at that version, if it is known and has a record.
 * @property {() => void} wake
 * @property {(error: unknown) => void} fail
 */

/** Below the 30 s after which many proxies cut a silent request. */
export const WAIT = 25_000;
/** Only a bucket's own listing keeps its `since` fresh, and tells of a loss that left its summary as it was. */
const LONGEST_QUIET = 55_000;

export class Lookout {
  #sender;
  #owner;
  /** @type {Set<Waiter>} */
  #waiters = new Set();
  /** @type {{since: number, stop: AbortController} | undefined} The request under way. */
  #request;
  /** @type {Listing | undefined} */
  #last;

  /**
   * @param {Sender} sender
   * @param {Partial<Owner>} owner
   */
  constructor(sender, owner) {
    this.#sender = sender;
    this.#owner = owner;
  }

  /**
   * Resolves when it is time to list the bucket's changes, though there may be none.
   * @param {string} bucket
   * @param {number} since
   * @param {AbortSignal} signal
   */
  async wait(bucket, since, signal) {
    signal.throwIfAborted();
    const summary = this.#last?.version === since ? summaryOf(this.#last, bucket) : undefined;
    /** @type {Waiter} */
    const waiter = { bucket, since, summary, wake() {}, fail() {} };
    const news = new Promise((wake, fail) => Object.assign(waiter, { wake, fail }));
    const timer = setTimeout(waiter.wake, LONGEST_QUIET);
    this.#waiters.add(waiter);
    if (!this.#request || since < this.#request.since) this.#restart();
    try {
      await unlessAborted(news, signal);
    } finally {
      clearTimeout(timer);
      this.#waiters.delete(waiter);
      if (this.#waiters.size === 0) this.#restart();
    }
  }

  /** Ends the request under way, and makes another if anyone is waiting. */
  #restart() {
    this.#request?.stop.abort();
    const since = Math.min(...Array.from(this.#waiters, (waiter) => waiter.since));
    this.#request = this.#waiters.size > 0 ? { since, stop: new AbortController() } : undefined;
    if (this.#request) this.#ask(since, this.#request.stop.signal);
  }

  /**
   * @param {number} since
   * @param {AbortSignal} signal
   */
  async #ask(since, signal) {
    const started = performance.now();
    try {
      const listing = await inTurn(`eyrie wait ${JSON.stringify([this.#owner, since])}`, signal, () => this.#list(since, signal));
      signal.throwIfAborted();
      this.#tell(listing);
      // A node that is stopping answers each wait at once.
      if (listing.version === since) await sleep(started + 1000 - performance.now(), signal);
    } catch (error) {
      if (signal.aborted) return;
      for (const waiter of this.#waiters) waiter.fail(error);
      this.#waiters.clear();
    }
    if (!signal.aborted) this.#restart();
  }

  /**
   * @param {number} since
   * @param {AbortSignal} signal
   * @returns {Promise<Listing>}
   */
  async #list(since, signal) {
    const request = outgoing("GET", `/records${query({ since, wait: WAIT / 1000 })}`);
    const reply = (await this.#sender.send(request, { owner: this.#owner, signal, patience: 0 })).accepted();
    return { version: reply.member("version"), buckets: reply.member("buckets") };
  }

  /** @param {Listing} listing */
  #tell(listing) {
    this.#last = listing;
    for (const waiter of this.#waiters) {
      const [{ version }, summary] = [listing, summaryOf(listing, waiter.bucket)];
      // A bucket that is missing may have had a record in between.
      const isUntouched = version > waiter.since && summary !== undefined && summary === waiter.summary;
      if (version === waiter.since || isUntouched) {
        Object.assign(waiter, { since: version, summary });
      } else {
        this.#waiters.delete(waiter);
        waiter.wake();
      }
    }
  }
}

/**
 * @param {Listing} listing
 * @param {string} bucket
 * @returns {string | undefined}
 */
const summaryOf = ({ buckets }, bucket) => JSON.stringify(buckets.find(({ name }) => name === bucket));

/**
 * Tabs that would make the same wait take turns. Once one has news, each of the others is answered at once.
 * @param {string} name
 * @param {AbortSignal} signal
 * @param {() => Promise<Listing>} work
 * @returns {Promise<Listing>}
 */
async function inTurn(name, signal, work) {
  try {
    if (globalThis.navigator?.locks) return await navigator.locks.request(name, { signal }, work);
  } catch (error) {
    // A page that may not store anything has no locks either.
    if (!(error instanceof DOMException && error.name === "SecurityError")) throw error;
  }
  return work();
}
