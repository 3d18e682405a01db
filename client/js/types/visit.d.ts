/** No `AbortSignal`, since Node.js warns of one with more than ten listeners. */
export class Visit {
    end(): void;
    throwIfEnded(): void;
    /**
     * Calls `listener` at the end, or now if that is past, unless `until` has aborted.
     * @param {(reason: EyrieError) => void} listener
     * @param {AbortSignal} until
     */
    onEnd(listener: (reason: EyrieError) => void, until: AbortSignal): void;
    /**
     * Runs `work` with a signal that aborts when the visit ends or `signal` aborts, and rejects at once then.
     * @template T
     * @param {AbortSignal | undefined} signal
     * @param {(signal: AbortSignal) => Promise<T>} work
     */
    during<T>(signal: AbortSignal | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T>;
    #private;
}
import { EyrieError } from "./error.js";
