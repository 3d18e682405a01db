/** @import { Local } from "./copy-local.js" */
/** @import { Remote } from "./remote.js" */
export class Syncer {
    /**
     * @param {Local} local
     * @param {Remote} remote
     * @param {() => void} onRound
     */
    constructor(local: Local, remote: Remote, onRound: () => void);
    /** @type {{error?: unknown} | undefined} How the last round ended. */
    outcome: {
        error?: unknown;
    } | undefined;
    /** Asks for a round. Calls that come during one share the next. */
    wake: () => void;
    /**
     * Waits for a round that starts after this call.
     * @returns {Promise<void>}
     */
    round(): Promise<void>;
    /** Syncs until the copy closes. */
    run(): Promise<void>;
    #private;
}
import type { Local } from "./copy-local.js";
import type { Remote } from "./remote.js";
