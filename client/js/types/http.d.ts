/**
 * @param {URL} url
 * @param {RequestInit} init
 * @param {number} timeout Milliseconds, for the reply's body too.
 * @param {AbortSignal} [signal]
 */
export function exchange(url: URL, init: RequestInit, timeout: number, signal?: AbortSignal): Promise<Reply>;
/** A server's reply, read whole. */
export class Reply {
    /**
     * @param {Response} response
     * @param {Uint8Array<ArrayBuffer>} body
     */
    constructor({ status, statusText, headers }: Response, body: Uint8Array<ArrayBuffer>);
    code: number;
    reason: string;
    headers: Headers;
    body: Uint8Array<ArrayBuffer>;
    /** @returns {any} The body, which must be a JSON object. */
    json(): any;
    /**
     * One member of the body's object.
     * @param {string} name
     */
    member(name: string): any;
    /** This reply, unless it is a 4xx or a 5xx. */
    accepted(): this;
    refusal(): EyrieError;
    toResponse(): Response;
    #private;
}
import { EyrieError } from "./error.js";
