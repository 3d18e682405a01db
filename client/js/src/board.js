// The routes of one leaderboard, as methods.
import { checkJson } from "./json.js";
import { outgoing, query, segment } from "./message.js";

/** @import { Sender } from "./sender.js" */
/** @import { Entry, Standings, StandingsOptions } from "./types.js" */

/** A ranking of all users' scores. It is at most 2 s old. */
export class Board {
  #path;
  #sender;

  /**
   * @internal
   * @param {string} name
   * @param {Sender} sender
   */
  constructor(name, sender) {
    this.#path = `/leaderboards/${segment(name)}`;
    this.#sender = sender;
  }

  /**
   * Submits a score, exactly once however often the request must be sent, and gives the score now kept.
   * @param {number} score A whole number.
   * @param {{name?: string | null, metadata?: object | null}} [details] Everybody sees them. What is left
   *   out stays, and null removes it.
   * @returns {Promise<number>}
   */
  async submit(score, { name, metadata } = {}) {
    const json = { score, name, metadata: checkJson(metadata) };
    return (await this.#call("POST", this.#path, { json })).member("score");
  }

  /**
   * One page of the ranking.
   * @param {StandingsOptions} [options]
   * @returns {Promise<Standings>}
   */
  async page({ pageSize, cursor, around, period } = {}) {
    const reply = await this.#call("GET", this.#path + query({ limit: pageSize, cursor, around, period }));
    const seconds = reply.member("resets_at");
    return { entries: reply.member("entries"), next: reply.member("next"), resetsAt: seconds && seconds * 1000 };
  }

  /**
   * The entries of that page, and of all that follow.
   * @param {StandingsOptions} [options]
   * @returns {AsyncGenerator<Entry, void, void>}
   */
  async *entries(options = {}) {
    let { cursor } = options;
    do {
      const page = await this.page({ ...options, cursor });
      yield* page.entries;
      cursor = page.next;
    } while (cursor !== null);
  }

  /** Withdraws the user's score of this period. */
  async withdraw() {
    await this.#call("DELETE", this.#path);
  }

  /** @param {Parameters<typeof outgoing>} request */
  async #call(...request) {
    return (await this.#sender.send(outgoing(...request))).accepted();
  }
}
