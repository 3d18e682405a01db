/** @import { Progress, Row } from "./copy-rows.js" */
/** @import { Selection, Storage, Update } from "./copy-storage.js" */
/** @import { EyrieError } from "./error.js" */
export class Local {
    /**
     * @param {string} name
     * @param {Storage} [memory] The rows of a copy that is not persistent.
     */
    static open(name: string, memory?: Storage): Promise<Local>;
    /**
     * @param {string} name
     * @param {Storage} storage
     */
    constructor(name: string, storage: Storage);
    /** @type {Map<string, Row>} The rows with an edit, so that the status needs no read. */
    unsent: Map<string, Row>;
    /** @type {(changed: string[]) => void} Gets the ids whose data is now another, which may be none. */
    onUpdate: (changed: string[]) => void;
    persistent: boolean;
    /** Aborts when the copy closes, with the reason. */
    signal: AbortSignal;
    /** @param {Selection} which */
    read(which: Selection): Promise<{
        rows: Row[];
        progress: Progress;
    }>;
    /**
     * @param {Selection} which
     * @param {(rows: Row[], progress: Progress) => Update} change
     */
    update(which: Selection, change: (rows: Row[], progress: Progress) => Update): Promise<void>;
    /**
     * Runs `work` while no other tab does the same `job`. The browser frees the lock of a tab that is gone.
     * @template T
     * @param {string} job
     * @param {() => Promise<T>} work
     * @returns {Promise<T>}
     */
    alone<T>(job: string, work: () => Promise<T>, signal?: AbortSignal): Promise<T>;
    /** @param {EyrieError} reason */
    close(reason: EyrieError): void;
    /** The same rows, once this view of them has closed. */
    reopen(): Promise<Local>;
    destroy(): Promise<void>;
    #private;
}
import type { Row } from "./copy-rows.js";
import type { Selection } from "./copy-storage.js";
import type { Progress } from "./copy-rows.js";
import type { Update } from "./copy-storage.js";
import type { EyrieError } from "./error.js";
import type { Storage } from "./copy-storage.js";
