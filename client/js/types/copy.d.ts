/**
 * A bucket on this device. Reads and writes need no network, and sync in the background.
 * @template {object} [T=Data]
 */
export class OfflineCopy<T extends object = Data> {
    /**
     * @internal
     * @template {object} T
     * @param {Remote} remote
     * @param {string} user
     * @param {CopyOptions<T>} options
     */
    static open<T_1 extends object>(remote: Remote, user: string, options: CopyOptions<T_1>): Promise<OfflineCopy<T_1>>;
    /**
     * @internal
     * @param {Local} local
     * @param {Remote} remote
     * @param {CopyOptions<T>} options
     */
    constructor(local: Local, remote: Remote, options: CopyOptions<T>);
    /** @returns {CopyStatus} */
    get status(): CopyStatus;
    /**
     * A record's data, if it exists.
     * @param {string} id
     * @returns {Promise<T | null>}
     */
    get(id: string): Promise<T | null>;
    /**
     * All records, in the order of their ids.
     * @returns {Promise<{id: string, data: T}[]>}
     */
    list(): Promise<{
        id: string;
        data: T;
    }[]>;
    /**
     * Creates or replaces a record. It resolves once the write is stored on this device.
     * @param {string} id
     * @param {T} data
     */
    put(id: string, data: T): Promise<void>;
    /** @param {string} id */
    delete(id: string): Promise<void>;
    /**
     * Reads and writes a record in one step, so that no other tab's write falls between.
     * @param {string} id
     * @param {(data: T | null) => T | null} change It cannot be async. Null means absent, both ways.
     */
    update(id: string, change: (data: T | null) => T | null): Promise<void>;
    /**
     * Gives up a refused write, so that the record is as the server has it. Any other record stays as it is.
     * @param {string} id
     */
    discard(id: string): Promise<void>;
    /**
     * Syncs now, and waits for `onConflict` too. Refused writes and failed conflicts get another try.
     * It rejects if the server cannot be reached.
     * @returns {Promise<CopyStatus>}
     */
    sync(): Promise<CopyStatus>;
    /** Stops syncing. A persistent copy keeps its unsent writes for the next time that it is opened. */
    close(): void;
    /**
     * After the copy has closed with `other-user`, makes its records unsent writes of the account that was signed in
     * then. It gives an open copy with the same options, to use in place of this one.
     * @returns {Promise<OfflineCopy<T>>}
     */
    keep(): Promise<OfflineCopy<T>>;
    /** Closes the copy in every tab, and removes it from this device with its unsent writes. */
    destroy(): Promise<void>;
    #private;
}
import type { Data } from "./types.js";
import type { CopyStatus } from "./types.js";
import type { Remote } from "./remote.js";
import type { CopyOptions } from "./types.js";
import { Local } from "./copy-local.js";
