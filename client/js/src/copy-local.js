// An offline copy's rows as one tab sees them, and what it shares with other tabs: news and locks.
import { same, shown } from "./copy-rows.js";
import { openStorage } from "./copy-storage.js";

/** @import { Progress, Row } from "./copy-rows.js" */
/** @import { Selection, Storage, Update } from "./copy-storage.js" */
/** @import { EyrieError } from "./error.js" */

export class Local {
  #name;
  #storage;
  #channel;
  #closing = new AbortController();
  /** @type {Map<string, Row>} The rows with an edit, so that the status needs no read. */
  unsent = new Map();
  /** @type {(changed: string[]) => void} Gets the ids whose data is now another, which may be none. */
  onUpdate = () => {};

  /**
   * @param {string} name
   * @param {Storage} [memory] The rows of a copy that is not persistent.
   */
  static async open(name, memory) {
    /** @type {Local} */
    const local = new Local(name, memory ?? (await openStorage(name, (error) => local.close(error))));
    try {
      local.#track((await local.read("unsent")).rows);
    } catch (error) {
      local.close(/** @type {EyrieError} */ (error));
      throw error;
    }
    return local;
  }

  /**
   * @param {string} name
   * @param {Storage} storage
   */
  constructor(name, storage) {
    this.#name = name;
    this.#storage = storage;
    this.persistent = storage.persistent;
    /** Aborts when the copy closes, with the reason. */
    this.signal = this.#closing.signal;
    if (!storage.persistent) return;
    this.#channel = new BroadcastChannel(name);
    this.#channel.onmessage = ({ data: { ids, changed } }) =>
      this.read(ids).then(
        ({ rows }) => this.#track(rows, changed),
        (error) => this.close(error),
      );
  }

  /** @param {Selection} which */
  async read(which) {
    this.signal.throwIfAborted();
    return this.#storage.read(which);
  }

  /**
   * @param {Selection} which
   * @param {(rows: Row[], progress: Progress) => Update} change
   */
  async update(which, change) {
    this.signal.throwIfAborted();
    let [found, saved, changed] = /** @type {[Row[], Row[], string[]]} */ ([[], [], []]);
    await this.#storage.update(which, (rows, progress) => {
      const [before, update] = [new Map(rows.map((row) => [row.id, shown(row)])), change(rows, progress)];
      [found, saved] = [rows, update.rows ?? []];
      changed = saved.filter((row) => !same(before.get(row.id) ?? null, shown(row))).map((row) => row.id);
      return update;
    });
    // A tab may have ended between its write and its message.
    if (which === "unsent") this.unsent = new Map(found.map((row) => [row.id, row]));
    if (saved.length === 0) return;
    this.#tell({ ids: saved.map((row) => row.id), changed });
    this.#track(saved, changed);
  }

  /**
   * Runs `work` while no other tab does the same `job`. The browser frees the lock of a tab that is gone.
   * @template T
   * @param {string} job
   * @param {() => Promise<T>} work
   * @returns {Promise<T>}
   */
  async alone(job, work, signal = this.signal) {
    return this.persistent ? navigator.locks.request(`${this.#name} ${job}`, { signal }, work) : work();
  }

  /** @param {EyrieError} reason */
  close(reason) {
    this.#closing.abort(reason);
    this.#channel?.close();
    this.#storage.close();
  }

  /** The same rows, once this view of them has closed. */
  reopen() {
    return Local.open(this.#name, this.persistent ? undefined : this.#storage);
  }

  destroy() {
    return this.#storage.destroy();
  }

  /** @param {{ids: string[], changed: string[]}} news */
  #tell(news) {
    if (!this.#channel) return;
    if (!this.signal.aborted) return this.#channel.postMessage(news);
    // A write that was under way when the copy closed.
    const channel = new BroadcastChannel(this.#name);
    channel.postMessage(news);
    channel.close();
  }

  /**
   * @param {Row[]} rows
   * @param {string[]} changed
   */
  #track(rows, changed = []) {
    for (const row of rows) row.edit ? this.unsent.set(row.id, row) : this.unsent.delete(row.id);
    if (!this.signal.aborted) this.onUpdate(changed);
  }
}
