/** @param {Reason} [reason] */
export function otherUser(reason?: Reason): EyrieError;
/**
 * Runs `build` on the caller's input, so that its failure is not taken for the network's.
 * @template T
 * @param {() => T} build
 */
export function checked<T>(build: () => T): T;
/**
 * Node's `fetch` says only "fetch failed", and keeps the reason in `cause`.
 * @param {unknown} error
 * @returns {string}
 */
export function describe(error: unknown): string;
/**
 * @typedef {"refused" | "signed-in-elsewhere" | "unreachable" | "unsigned-reply" | "unexpected-reply"
 *   | "invalid-request" | "assertion" | "other-user" | "signed-out" | "storage"} Kind
 */
/**
 * Why an offline copy is not the signed-in account's: it is another person's, or this person's account was
 * deleted, or the server cannot tell.
 * @typedef {"other-person" | "deleted" | "unknown"} Reason
 */
/** Why a request did not succeed. */
export class EyrieError extends Error {
    /**
     * @param {Kind} kind
     * @param {string} message
     * @param {{code?: number, status?: string, field?: string, retryAfter?: number, lostAfter?: number,
     *   reason?: Reason, cause?: unknown}} [details]
     */
    constructor(kind: Kind, message: string, { code, status, field, retryAfter, lostAfter, reason, ...options }?: {
        code?: number;
        status?: string;
        field?: string;
        retryAfter?: number;
        lostAfter?: number;
        reason?: Reason;
        cause?: unknown;
    });
    kind: Kind;
    /** A refusal's HTTP status code. */
    code: number | undefined;
    /** The server's name for a refusal, such as `invalid-generation`. Empty if a proxy answered. */
    status: string | undefined;
    /** The part of the request that a refusal names, such as `writes[2]`. */
    field: string | undefined;
    /** How many milliseconds the server asks you to wait. */
    retryAfter: number | undefined;
    /** With `history-gone`, if the server has lost writes: the last version that it kept, or 0 for none. */
    lostAfter: number | undefined;
    /** Why an offline copy closed with `other-user`. */
    reason: Reason | undefined;
}
export type Kind = "refused" | "signed-in-elsewhere" | "unreachable" | "unsigned-reply" | "unexpected-reply" | "invalid-request" | "assertion" | "other-user" | "signed-out" | "storage";
/**
 * Why an offline copy is not the signed-in account's: it is another person's, or this person's account was
 * deleted, or the server cannot tell.
 */
export type Reason = "other-person" | "deleted" | "unknown";
