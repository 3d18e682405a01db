/** @import { Known, Progress } from "./copy-rows.js" */
/** @import { Remote } from "./remote.js" */
/** @import { Terms } from "./sender.js" */
/** @typedef {{after: number, upTo: number}} Loss The versions that the server gave out and no longer has. */
/**
 * @typedef {object} News
 * @property {Map<string, Known>} records
 * @property {Map<string, number>} deletions The version of each.
 * @property {boolean} reset If true, `records` is the whole bucket.
 * @property {number} version
 * @property {Loss} [loss]
 * @property {number} forgotten What the copy saw up to this version may have been erased or deleted, though
 *   `deletions` lacks it. It is 0 if the server knows all changes.
 */
/** @typedef {{version: number, lostAfter?: number}} Gone A version from which the server cannot list. */
/**
 * @param {Remote} remote
 * @param {Progress} progress
 * @param {boolean} puttingBack Whether records are waiting to be put back.
 * @param {Terms} terms
 * @returns {Promise<News>}
 */
export function fetchNews(remote: Remote, { since, unchecked, lastLost, accountLost }: Progress, puttingBack: boolean, terms: Terms): Promise<News>;
/**
 * The versions that the server gave out and no longer has.
 */
export type Loss = {
    after: number;
    upTo: number;
};
export type News = {
    records: Map<string, Known>;
    /**
     * The version of each.
     */
    deletions: Map<string, number>;
    /**
     * If true, `records` is the whole bucket.
     */
    reset: boolean;
    version: number;
    loss?: Loss | undefined;
    /**
     * What the copy saw up to this version may have been erased or deleted, though
     * `deletions` lacks it. It is 0 if the server knows all changes.
     */
    forgotten: number;
};
/**
 * A version from which the server cannot list.
 */
export type Gone = {
    version: number;
    lostAfter?: number;
};
import type { Remote } from "./remote.js";
import type { Progress } from "./copy-rows.js";
import type { Terms } from "./sender.js";
import type { Known } from "./copy-rows.js";
