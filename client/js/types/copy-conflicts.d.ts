/** @import { Local } from "./copy-local.js" */
/** @import { Row } from "./copy-rows.js" */
/** @import { CopyOptions } from "./types.js" */
export class Conflicts {
    /**
     * @param {Local} local
     * @param {CopyOptions<any>["onConflict"]} decide
     * @param {() => void} onEnd
     */
    constructor(local: Local, decide: CopyOptions<any>["onConflict"], onEnd: () => void);
    /** A failure of the app's function on a conflict that still stands. */
    get failure(): {
        about: string;
        error: unknown;
    } | undefined;
    /** Asks about each new conflict, and gives the questions that are open. */
    ask(): Promise<void>[];
    forgetFailures(): void;
    #private;
}
import type { Local } from "./copy-local.js";
import type { CopyOptions } from "./types.js";
