// Handing an offline copy's conflicts to the app. It may take its time, while other records sync.
import { dataOf, decided, inConflict } from "./copy-rows.js";
import { unlessAborted } from "./waiting.js";
import { copyData } from "./writes.js";

/** @import { Local } from "./copy-local.js" */
/** @import { Row } from "./copy-rows.js" */
/** @import { CopyOptions } from "./types.js" */

export class Conflicts {
  #local;
  #decide;
  #onEnd;
  /** @type {Map<string, Promise<void>>} */
  #open = new Map();
  /** @type {Map<string, {about: string, error: unknown}>} */
  #failed = new Map();

  /**
   * @param {Local} local
   * @param {CopyOptions<any>["onConflict"]} decide
   * @param {() => void} onEnd
   */
  constructor(local, decide, onEnd) {
    this.#local = local;
    this.#decide = decide;
    this.#onEnd = onEnd;
  }

  /** A failure of the app's function on a conflict that still stands. */
  get failure() {
    return [...this.#failed].find(([id, { about }]) => about === describe(this.#local.unsent.get(id)))?.[1];
  }

  /** Asks about each new conflict, and gives the questions that are open. */
  ask() {
    for (const [id, row] of this.#local.unsent) {
      if (!inConflict(row) || this.#open.has(id) || this.#failed.get(id)?.about === describe(row)) continue;
      const question = this.#local
        .alone(`conflict ${id}`, () => this.#settle(id))
        .catch((error) => void this.#failed.set(id, { about: describe(row), error }))
        .finally(() => {
          this.#open.delete(id);
          this.#onEnd();
        });
      this.#open.set(id, question);
    }
    return [...this.#open.values()];
  }

  forgetFailures() {
    this.#failed.clear();
  }

  /** @param {string} id */
  async #settle(id) {
    // Another tab may have decided while this one waited for its turn.
    const [asked] = (await this.#local.read([id])).rows;
    if (!asked.edit || !inConflict(asked)) return;
    const { data: local, base, rival } = asked.edit;
    const conflict = { id, local, ...(rival ?? { remote: dataOf(asked.server), base: dataOf(base) }) };
    const answer = await unlessAborted(Promise.resolve(this.#decide(structuredClone(conflict))), this.#local.signal);
    const data = answer === null ? null : copyData(answer);
    // If either side has changed again, the answer is to an old question, and the app is asked anew.
    await this.#local.update([id], ([row]) => (describe(row) === describe(asked) ? { rows: [decided(row, data)] } : {}));
  }
}

/**
 * Names the two sides of a conflict.
 * @param {Row} [row]
 */
const describe = (row) => `${row?.edit?.stamp} ${row?.server?.version}`;
