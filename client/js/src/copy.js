// An offline copy of a bucket, as the app sees it.
import { Conflicts } from "./copy-conflicts.js";
import { Local } from "./copy-local.js";
import { checkOwner, handOver } from "./copy-owner.js";
import { edited, isSendable, same, shown } from "./copy-rows.js";
import { Syncer } from "./copy-syncer.js";
import { EyrieError } from "./error.js";
import { isOutage } from "./sender.js";
import { sleep } from "./waiting.js";
import { checkName, copyData } from "./writes.js";

/** @import { Remote } from "./remote.js" */
/** @import { CopyOptions, CopyStatus, Data } from "./types.js" */

/** How long opening waits to hear who is signed in. */
const OWNER_CHECK = 1000;

/**
 * A bucket on this device. Reads and writes need no network, and sync in the background.
 * @template {object} [T=Data]
 */
export class OfflineCopy {
  #local;
  #remote;
  #syncer;
  #conflicts;
  #options;
  #closed = new EyrieError("invalid-request", "the offline copy is closed");
  #reported = "";
  /** @type {Promise<OfflineCopy<T>> | undefined} */
  #kept;

  /**
   * @internal
   * @template {object} T
   * @param {Remote} remote
   * @param {string} user
   * @param {CopyOptions<T>} options
   */
  static async open(remote, user, options) {
    const { visit } = remote;
    const local = await Local.open(`eyrie ${JSON.stringify([remote.account.server, user, remote.name])}`);
    visit.onEnd((reason) => local.close(reason), local.signal);
    // If the server can say that `user` is wrong, it does so before anything is shown.
    const checked = new AbortController();
    checkOwner(local, remote)
      .catch(() => {})
      .finally(() => checked.abort());
    if ((await local.read([])).progress.uid !== undefined) await sleep(OWNER_CHECK, checked.signal);
    return new OfflineCopy(local, remote, options);
  }

  /**
   * @internal
   * @param {Local} local
   * @param {Remote} remote
   * @param {CopyOptions<T>} options
   */
  constructor(local, remote, options) {
    this.#local = local;
    this.#remote = remote;
    this.#options = options;
    this.#conflicts = new Conflicts(local, options.onConflict, () => this.#syncer.wake());
    this.#syncer = new Syncer(local, remote, () => {
      if (!local.signal.aborted) this.#conflicts.ask();
      this.#report();
    });
    local.onUpdate = (changed) => {
      // Another tab's writes too, since it may close before it has sent them.
      if (changed.length > 0 && [...local.unsent.values()].some(isSendable)) this.#syncer.wake();
      if (changed.length > 0) queueMicrotask(() => options.onChange?.(changed));
      this.#report();
    };
    local.signal.addEventListener("abort", () => this.#report());
    this.#syncer.run();
  }

  /** @returns {CopyStatus} */
  get status() {
    const { unsent, persistent, signal } = this.#local;
    const refused = [...unsent.values()].flatMap(({ id, edit }) =>
      edit?.refusal ? [{ id, error: new EyrieError("refused", edit.refusal.message, edit.refusal) }] : [],
    );
    const [{ outcome }, { failure }] = [this.#syncer, this.#conflicts];
    const rest = { unsent: unsent.size, refused, persistent, error: outcome?.error ?? failure?.error };
    if (signal.aborted) {
      return { ...rest, state: "closed", refused: [], error: signal.reason === this.#closed ? undefined : signal.reason };
    }
    if (isOutage(outcome?.error)) return { ...rest, state: "offline" };
    if (outcome?.error || failure || refused.length > 0) return { ...rest, state: "stuck" };
    return { ...rest, state: outcome && unsent.size === 0 ? "synced" : "syncing" };
  }

  /**
   * A record's data, if it exists.
   * @param {string} id
   * @returns {Promise<T | null>}
   */
  async get(id) {
    const [row] = (await this.#local.read([checkName(id)])).rows;
    return /** @type {T | null} */ (structuredClone(shown(row)));
  }

  /**
   * All records, in the order of their ids.
   * @returns {Promise<{id: string, data: T}[]>}
   */
  async list() {
    const rows = (await this.#local.read("all")).rows.filter(shown).sort((one, other) => (one.id < other.id ? -1 : 1));
    return rows.map((row) => ({ id: row.id, data: /** @type {T} */ (structuredClone(shown(row))) }));
  }

  /**
   * Creates or replaces a record. It resolves once the write is stored on this device.
   * @param {string} id
   * @param {T} data
   */
  async put(id, data) {
    const stored = /** @type {T} */ (copyData(data));
    await this.update(id, () => stored);
  }

  /** @param {string} id */
  async delete(id) {
    await this.update(id, () => null);
  }

  /**
   * Reads and writes a record in one step, so that no other tab's write falls between.
   * @param {string} id
   * @param {(data: T | null) => T | null} change It cannot be async. Null means absent, both ways.
   */
  async update(id, change) {
    await this.#local.update([checkName(id)], ([row]) => {
      const answer = change(/** @type {T | null} */ (structuredClone(shown(row))));
      if (answer instanceof Promise) throw new EyrieError("invalid-request", "`update` cannot take an async function");
      const data = answer === null ? null : copyData(answer);
      return same(data, shown(row)) ? {} : { rows: [edited(row, data)] };
    });
  }

  /**
   * Gives up a refused write, so that the record is as the server has it. Any other record stays as it is.
   * @param {string} id
   */
  async discard(id) {
    await this.#local.update([checkName(id)], ([{ edit, ...row }]) => (edit?.refusal ? { rows: [row] } : {}));
  }

  /**
   * Syncs now, and waits for `onConflict` too. Refused writes and failed conflicts get another try.
   * It rejects if the server cannot be reached.
   * @returns {Promise<CopyStatus>}
   */
  async sync() {
    this.#conflicts.forgetFailures();
    await this.#local.update("unsent", (rows) => ({
      rows: rows.flatMap(({ edit, ...row }) => (edit?.refusal ? [{ ...row, edit: { ...edit, refusal: undefined } }] : [])),
    }));
    for (;;) {
      await this.#syncer.round();
      const questions = this.#conflicts.ask();
      if (questions.length === 0 && ![...this.#local.unsent.values()].some(isSendable)) return this.status;
      await Promise.all(questions);
    }
  }

  /** Stops syncing. A persistent copy keeps its unsent writes for the next time that it is opened. */
  close() {
    this.#local.close(this.#closed);
  }

  /**
   * After the copy has closed with `other-user`, makes its records unsent writes of the account that was signed in
   * then. It gives an open copy with the same options, to use in place of this one.
   * @returns {Promise<OfflineCopy<T>>}
   */
  keep() {
    const { visit } = this.#remote;
    this.#kept ??= handOver(this.#local).then(
      (local) => {
        visit.onEnd((reason) => local.close(reason), local.signal);
        return new OfflineCopy(local, this.#remote, this.#options);
      },
      (error) => {
        this.#kept = undefined;
        throw error;
      },
    );
    return this.#kept;
  }

  /** Closes the copy in every tab, and removes it from this device with its unsent writes. */
  async destroy() {
    this.close();
    await this.#local.destroy();
  }

  /** The app's functions run in a microtask, so that their errors are the app's and stop no sync. */
  #report() {
    const { status } = this;
    const summary = JSON.stringify([status, String(status.error)]);
    if (summary !== this.#reported) queueMicrotask(() => this.#options.onStatus?.(status));
    this.#reported = summary;
  }
}
