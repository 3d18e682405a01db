/** @typedef {{headers: Headers, body: Uint8Array}} Message */
/** The signature of one request, and the checks on its reply. */
export class Signature {
    /**
     * @param {{id: string, key: string}} token
     * @param {string} method In upper case.
     * @param {URL} url Parsed, since `fetch` sends that spelling and not the caller's.
     * @param {number} millis The node's time.
     */
    constructor({ id, key }: {
        id: string;
        key: string;
    }, method: string, url: URL, millis: number);
    /**
     * The `Authorization` header. An empty body is hashed too, so that none can be added on the way.
     * @param {Message} request
     */
    authorization(request: Message): Promise<string>;
    /**
     * Whether the node signed this reply, with this body, for this request.
     * @param {Message} reply
     */
    verifies(reply: Message): Promise<boolean>;
    /**
     * The node's time in milliseconds, if the reply's challenge proves that it comes from the node.
     * @param {Message} reply
     */
    challengeTime(reply: Message): Promise<number | undefined>;
    #private;
}
export type Message = {
    headers: Headers;
    body: Uint8Array;
};
