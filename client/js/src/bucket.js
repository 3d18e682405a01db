// The routes of one bucket, as methods.
import { OfflineCopy } from "./copy.js";
import { EyrieError } from "./error.js";
import { query, segment } from "./message.js";
import { watch } from "./watch.js";
import { checkName, copyData, encodeOptions, encodeWrites } from "./writes.js";

/** @import { Remote } from "./remote.js" */
/** @import { Changes, CopyOptions, Data, StoredRecord, WatchOptions, WriteOptions } from "./types.js" */

/**
 * A named set of one user's records.
 * @template {object} [T=Data]
 */
export class Bucket {
  #remote;

  /**
   * @internal
   * @param {Remote} remote
   */
  constructor(remote) {
    this.#remote = remote;
  }

  /**
   * One record, if it exists.
   * @param {string} id
   * @returns {Promise<StoredRecord<T> | null>}
   */
  async get(id) {
    const reply = await this.#remote.send("GET", this.#path(id));
    return reply.code === 404 ? null : reply.accepted().json();
  }

  /**
   * Creates or replaces a record.
   * @param {string} id
   * @param {T} data
   * @param {WriteOptions} [options]
   * @returns {Promise<StoredRecord<T>>}
   */
  async put(id, data, options) {
    const stored = /** @type {T} */ (copyData(data));
    return { id, version: await this.#write({ id, data: stored }, options), data: stored };
  }

  /**
   * Applies a JSON merge patch to a record that exists, and gives the result.
   * @param {string} id
   * @param {Data} patch
   * @param {WriteOptions} [options]
   * @returns {Promise<StoredRecord<T>>}
   */
  async patch(id, patch, options) {
    const { if_version: version, ttl } = encodeOptions(options);
    const headers = new Headers({ "content-type": "application/merge-patch+json" });
    if (version !== undefined) headers.set("if-match", `"${version}"`);
    const reply = await this.#remote.send("PATCH", this.#path(id) + query({ ttl }), { json: copyData(patch), headers });
    return reply.accepted().json();
  }

  /**
   * Deletes a record, if it exists.
   * @param {string} id
   * @param {{ifVersion?: number}} [options]
   */
  async delete(id, options) {
    await this.#write({ id, deleted: true }, options);
  }

  /** Deletes all of the bucket's records. */
  async clear() {
    (await this.#remote.send("DELETE", this.#remote.path)).accepted();
  }

  /**
   * The records, by the time of their last write. One that is written meanwhile may come again.
   * @param {{pageSize?: number}} [options]
   * @returns {AsyncGenerator<StoredRecord<T>, void, void>}
   */
  async *list({ pageSize } = {}) {
    const { visit } = this.#remote;
    let page, owner;
    do {
      page = await this.#remote.page({ limit: pageSize, cursor: page?.next }, { owner });
      // All pages must be one person's.
      owner ??= { identity: (await visit.during(undefined, (signal) => this.#remote.token(signal))).identity };
      for (const record of page.records) {
        yield /** @type {StoredRecord<T>} */ (record);
        visit.throwIfEnded();
      }
    } while (page.next !== null);
  }

  /**
   * The bucket's changes as they happen. It waits out any outage.
   * @param {WatchOptions} [options]
   * @returns {AsyncGenerator<Changes<T>, void, void>}
   */
  watch(options = {}) {
    return watch(this.#remote, this.#remote.visit, options);
  }

  /**
   * Opens this device's copy of the bucket, which needs no network and syncs until it is closed.
   * @param {CopyOptions<T>} options
   * @returns {Promise<OfflineCopy<T>>}
   */
  async openCopy(options) {
    const user = options?.user ?? this.#remote.account.devUser;
    if (typeof user !== "string" || user === "" || typeof options?.onConflict !== "function") {
      throw new EyrieError("invalid-request", "an offline copy needs `user` as text, and `onConflict`");
    }
    this.#remote.expect(user);
    return OfflineCopy.open(this.#remote, user, options);
  }

  /** @param {string} id */
  #path(id) {
    return `${this.#remote.path}/${segment(checkName(id))}`;
  }

  /**
   * A batch of one has an `Idempotency-Key`. A `PUT` whose reply was lost would fail its own condition.
   * @param {{id: string, data: object} | {id: string, deleted: true}} write
   * @param {WriteOptions} [options]
   * @returns {Promise<number>}
   */
  async #write(write, options) {
    encodeOptions(options);
    const json = encodeWrites([{ ...options, ...write, bucket: this.#remote.name }]);
    return (await this.#remote.send("POST", "/records", { json })).accepted().member("version");
  }
}
