/** @import { Sender, Terms } from "./sender.js" */
/** @import { Session } from "./session.js" */
/** @import { Changes, Content } from "./types.js" */
/** Below the 30 s after which many proxies cut a silent request. */
export const WAIT: 25000;
/** A bucket on the server. */
export class Remote {
    /**
     * @param {string} name
     * @param {Session} session
     * @param {Sender} sender
     */
    constructor(name: string, session: Session, sender: Sender);
    name: string;
    path: string;
    account: {
        server: string;
        devUser: string | undefined;
    };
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
    #private;
}
export function isHistoryGone(error: unknown): error is EyrieError;
import type { Content } from "./types.js";
import type { Terms } from "./sender.js";
import type { Changes } from "./types.js";
import type { Session } from "./session.js";
import type { Sender } from "./sender.js";
import { EyrieError } from "./error.js";
