/** A bucket on the server. */
export class Remote {
    /**
     * @param {string} name
     * @param {Session} session
     * @param {Sender} sender
     * @param {Map<string, Lookout>} lookouts The client's, by account.
     */
    constructor(name: string, session: Session, sender: Sender, lookouts: Map<string, Lookout>);
    name: string;
    path: string;
    account: {
        server: string;
        devUser: string | undefined;
    };
    get visit(): import("./visit.js").Visit;
    /** @param {string} user */
    expect(user: string): void;
    /** @param {AbortSignal} [signal] */
    token(signal?: AbortSignal): Promise<Readonly<{
        id: string;
        key: string;
        uid: number;
        identity?: string;
        apiEndpoint: string;
    }>>;
    /**
     * @param {number} previousUid
     * @param {AbortSignal} [signal]
     */
    tokenAfter(previousUid: number, signal?: AbortSignal): Promise<import("./session.js").Grant>;
    /**
     * @param {string} method
     * @param {string} path
     * @param {Content} [content]
     * @param {Terms} [terms]
     */
    send(method: string, path: string, content?: Content, terms?: Terms): Promise<import("./http.js").Reply>;
    /**
     * @param {{since?: number, limit?: number, cursor?: string | null}} parameters
     * @param {Terms} [terms]
     * @returns {Promise<{records: Changes["records"], version: number, next: string | null}>}
     */
    page(parameters: {
        since?: number;
        limit?: number;
        cursor?: string | null;
    }, terms?: Terms): Promise<{
        records: Changes["records"];
        version: number;
        next: string | null;
    }>;
    /**
     * All that changed after `since`, or else the whole bucket. It reads to the last page, since only that
     * one's version can be gone on from.
     * @param {number | undefined} since
     * @param {Terms} terms
     * @returns {Promise<Changes>}
     */
    changes(since: number | undefined, terms: Terms): Promise<Changes>;
    /**
     * Resolves when there may be changes after `since`.
     * @param {number} since
     * @param {Partial<Owner>} owner
     * @param {AbortSignal} signal
     */
    wait(since: number, { uid, identity }: Partial<Owner>, signal: AbortSignal): Promise<void>;
    #private;
}
export function isHistoryGone(error: unknown): error is EyrieError;
import type { Content } from "./types.js";
import type { Terms } from "./sender.js";
import type { Changes } from "./types.js";
import type { Owner } from "./session.js";
import type { Session } from "./session.js";
import type { Sender } from "./sender.js";
import { Lookout } from "./lookout.js";
import { EyrieError } from "./error.js";
