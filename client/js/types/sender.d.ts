/**
 * Whether work that goes on for good should try again later. A missing assertion and a strange reply
 * count, since that is how an outage of the provider and a hotel's sign-in page look.
 * @param {unknown} error
 * @returns {error is EyrieError}
 */
export function isOutage(error: unknown): error is EyrieError;
export class Sender {
    /**
     * @param {Session} session
     * @param {{patience: number, timeout: number, clock: () => number}} options
     */
    constructor(session: Session, options: {
        patience: number;
        timeout: number;
        clock: () => number;
    });
    /**
     * Gives a reply that the node signed, whatever its code.
     * @param {Outgoing} request
     * @param {Terms} [terms]
     */
    send(request: Outgoing, terms?: Terms): Promise<Reply>;
    #private;
}
export type Tries = {
    renewals: number;
    corrections: number;
    pauses: number;
    firstToken?: Token;
};
export type Terms = {
    signal?: AbortSignal | undefined;
    /**
     * Lowers the client's.
     */
    patience?: number | undefined;
    /**
     * The only account for which the request may go out.
     */
    owner?: Partial<Owner> | undefined;
};
import { EyrieError } from "./error.js";
import type { Outgoing } from "./message.js";
import type { Reply } from "./http.js";
import type { Session } from "./session.js";
import type { Token } from "./types.js";
import type { Owner } from "./session.js";
