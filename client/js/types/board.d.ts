/** @import { Sender } from "./sender.js" */
/** @import { Entry, Standings, StandingsOptions } from "./types.js" */
/** A ranking of all users' scores. It is at most 2 s old. */
export class Board {
    /**
     * @internal
     * @param {string} name
     * @param {Sender} sender
     */
    constructor(name: string, sender: Sender);
    /**
     * Submits a score, exactly once however often the request must be sent, and gives the score now kept.
     * @param {number} score A whole number.
     * @param {{name?: string | null, metadata?: object | null}} [details] Everybody sees them. What is left
     *   out stays, and null removes it.
     * @returns {Promise<number>}
     */
    submit(score: number, { name, metadata }?: {
        name?: string | null;
        metadata?: object | null;
    }): Promise<number>;
    /**
     * One page of the ranking.
     * @param {StandingsOptions} [options]
     * @returns {Promise<Standings>}
     */
    page({ pageSize, cursor, around, period }?: StandingsOptions): Promise<Standings>;
    /**
     * The entries of that page, and of all that follow.
     * @param {StandingsOptions} [options]
     * @returns {AsyncGenerator<Entry, void, void>}
     */
    entries(options?: StandingsOptions): AsyncGenerator<Entry, void, void>;
    /** Withdraws the user's score of this period. */
    withdraw(): Promise<void>;
    #private;
}
import type { StandingsOptions } from "./types.js";
import type { Standings } from "./types.js";
import type { Entry } from "./types.js";
import type { Sender } from "./sender.js";
