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
export const WAIT: 25000;
export class Lookout {
    /**
     * @param {Sender} sender
     * @param {Partial<Owner>} owner
     */
    constructor(sender: Sender, owner: Partial<Owner>);
    /**
     * Resolves when it is time to list the bucket's changes, though there may be none.
     * @param {string} bucket
     * @param {number} since
     * @param {AbortSignal} signal
     */
    wait(bucket: string, since: number, signal: AbortSignal): Promise<void>;
    #private;
}
export type Listing = {
    version: number;
    buckets: BucketSummary[];
};
export type Waiter = {
    bucket: string;
    /**
     * The user's version up to which the bucket is known to have no news.
     */
    since: number;
    /**
     * The bucket at that version, if it is known and has a record.
     */
    summary?: string | undefined;
    wake: () => void;
    fail: (error: unknown) => void;
};
import type { Sender } from "./sender.js";
import type { Owner } from "./session.js";
import type { BucketSummary } from "./types.js";
