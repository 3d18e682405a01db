// The requests that read a bucket's pages and changes, which listings, streams and offline copies share.
import { EyrieError } from "./error.js";
import { Lookout } from "./lookout.js";
import { outgoing, query, segment } from "./message.js";
import { unlessAborted } from "./waiting.js";

/** @import { Sender, Terms } from "./sender.js" */
/** @import { Owner, Session } from "./session.js" */
/** @import { Changes, Content } from "./types.js" */

const LARGEST_PAGE = 1000;

/** A bucket on the server. */
export class Remote {
  #session;
  #sender;
  #lookouts;

  /**
   * @param {string} name
   * @param {Session} session
   * @param {Sender} sender
   * @param {Map<string, Lookout>} lookouts The client's, by account.
   */
  constructor(name, session, sender, lookouts) {
    this.name = name;
    this.path = `/records/${segment(name)}`;
    this.account = session.account;
    this.#session = session;
    this.#sender = sender;
    this.#lookouts = lookouts;
  }

  get visit() {
    return this.#session.visit;
  }

  /** @param {string} user */
  expect(user) {
    this.#session.expect(user);
  }

  /** @param {AbortSignal} [signal] */
  async token(signal) {
    signal?.throwIfAborted();
    return unlessAborted(this.#session.token(), signal);
  }

  /**
   * @param {number} previousUid
   * @param {AbortSignal} [signal]
   */
  async tokenAfter(previousUid, signal) {
    signal?.throwIfAborted();
    return unlessAborted(this.#session.tokenAfter(previousUid), signal);
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {Content} [content]
   * @param {Terms} [terms]
   */
  send(method, path, content, terms) {
    return this.#sender.send(outgoing(method, path, content), terms);
  }

  /**
   * @param {{since?: number, limit?: number, cursor?: string | null}} parameters
   * @param {Terms} [terms]
   * @returns {Promise<{records: Changes["records"], version: number, next: string | null}>}
   */
  async page(parameters, terms) {
    const reply = (await this.send("GET", this.path + query(parameters), {}, terms)).accepted();
    return { records: reply.member("records"), version: reply.member("version"), next: reply.member("next") };
  }

  /**
   * All that changed after `since`, or else the whole bucket. It reads to the last page, since only that
   * one's version can be gone on from.
   * @param {number | undefined} since
   * @param {Terms} terms
   * @returns {Promise<Changes>}
   */
  async changes(since, terms) {
    const reset = since === undefined;
    const records = new Map();
    let page;
    try {
      do {
        page = await this.page({ since, limit: LARGEST_PAGE, cursor: page?.next }, terms);
        // A record that changes meanwhile comes again on a later page.
        for (const record of page.records) records.set(record.id, record);
      } while (page.next !== null);
    } catch (error) {
      if (reset || !isHistoryGone(error)) throw error;
      const [all, { lostAfter }] = [await this.changes(undefined, terms), error];
      return lostAfter === undefined ? all : { ...all, lostAfter };
    }
    return { records: [...records.values()], reset, version: page.version };
  }

  /**
   * Resolves when there may be changes after `since`.
   * @param {number} since
   * @param {Partial<Owner>} owner
   * @param {AbortSignal} signal
   */
  wait(since, { uid, identity }, signal) {
    const account = `${uid} ${identity}`;
    const lookout = this.#lookouts.get(account) ?? new Lookout(this.#sender, { uid, identity });
    this.#lookouts.set(account, lookout);
    return lookout.wait(this.name, since, signal);
  }
}

/**
 * @param {unknown} error
 * @returns {error is EyrieError}
 */
export const isHistoryGone = (error) => error instanceof EyrieError && error.status === "history-gone";
