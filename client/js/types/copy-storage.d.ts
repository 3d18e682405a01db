/** @import { Progress, Row } from "./copy-rows.js" */
/** @typedef {string[] | "unsent" | "all"} Selection Ids, or a kind of row. */
/** @typedef {{rows?: Row[], progress?: Progress}} Update A row with nothing in it is removed. */
/**
 * @typedef {object} Storage
 * @property {boolean} persistent
 * @property {(which: Selection) => Promise<{rows: Row[], progress: Progress}>} read
 * @property {(which: Selection, change: (rows: Row[], progress: Progress) => Update) => Promise<void>} update
 *   Reads and writes in one transaction.
 * @property {() => void} close
 * @property {() => Promise<void>} destroy
 */
/**
 * @param {string} name
 * @param {(error: EyrieError) => void} onLost Hears that another tab or the browser has removed the database.
 * @returns {Promise<Storage>}
 */
export function openStorage(name: string, onLost: (error: EyrieError) => void): Promise<Storage>;
export function blank(id: string): Row;
/**
 * Ids, or a kind of row.
 */
export type Selection = string[] | "unsent" | "all";
/**
 * A row with nothing in it is removed.
 */
export type Update = {
    rows?: Row[];
    progress?: Progress;
};
export type Storage = {
    persistent: boolean;
    read: (which: Selection) => Promise<{
        rows: Row[];
        progress: Progress;
    }>;
    /**
     *   Reads and writes in one transaction.
     */
    update: (which: Selection, change: (rows: Row[], progress: Progress) => Update) => Promise<void>;
    close: () => void;
    destroy: () => Promise<void>;
};
import { EyrieError } from "./error.js";
import type { Row } from "./copy-rows.js";
import type { Progress } from "./copy-rows.js";
