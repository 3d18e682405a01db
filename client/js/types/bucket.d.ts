/** @import { Remote } from "./remote.js" */
/** @import { Changes, CopyOptions, Data, StoredRecord, WatchOptions, WriteOptions } from "./types.js" */
/**
 * A named set of one user's records.
 * @template {object} [T=Data]
 */
export class Bucket<T extends object = Data> {
    /**
     * @internal
     * @param {Remote} remote
     */
    constructor(remote: Remote);
    /**
     * One record, if it exists.
     * @param {string} id
     * @returns {Promise<StoredRecord<T> | null>}
     */
    get(id: string): Promise<StoredRecord<T> | null>;
    /**
     * Creates or replaces a record.
     * @param {string} id
     * @param {T} data
     * @param {WriteOptions} [options]
     * @returns {Promise<StoredRecord<T>>}
     */
    put(id: string, data: T, options?: WriteOptions): Promise<StoredRecord<T>>;
    /**
     * Applies a JSON merge patch to a record that exists, and gives the result.
     * @param {string} id
     * @param {Data} patch
     * @param {WriteOptions} [options]
     * @returns {Promise<StoredRecord<T>>}
     */
    patch(id: string, patch: Data, options?: WriteOptions): Promise<StoredRecord<T>>;
    /**
     * Deletes a record, if it exists.
     * @param {string} id
     * @param {{ifVersion?: number}} [options]
     */
    delete(id: string, options?: {
        ifVersion?: number;
    }): Promise<void>;
    /** Deletes all of the bucket's records. */
    clear(): Promise<void>;
    /**
     * The records, by the time of their last write. One that is written meanwhile may come again.
     * @param {{pageSize?: number}} [options]
     * @returns {AsyncGenerator<StoredRecord<T>, void, void>}
     */
    list({ pageSize }?: {
        pageSize?: number;
    }): AsyncGenerator<StoredRecord<T>, void, void>;
    /**
     * The bucket's changes as they happen. It waits out any outage.
     * @param {WatchOptions} [options]
     * @returns {AsyncGenerator<Changes<T>, void, void>}
     */
    watch(options?: WatchOptions): AsyncGenerator<Changes<T>, void, void>;
    /**
     * Opens this device's copy of the bucket, which needs no network and syncs until it is closed.
     * @param {CopyOptions<T>} options
     * @returns {Promise<OfflineCopy<T>>}
     */
    openCopy(options: CopyOptions<T>): Promise<OfflineCopy<T>>;
    #private;
}
import type { Data } from "./types.js";
import type { StoredRecord } from "./types.js";
import type { WriteOptions } from "./types.js";
import type { WatchOptions } from "./types.js";
import type { Changes } from "./types.js";
import type { CopyOptions } from "./types.js";
import { OfflineCopy } from "./copy.js";
import type { Remote } from "./remote.js";
