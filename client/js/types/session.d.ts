export function mayOwn(account: Owner, owner: Partial<Owner>): boolean;
export function areTwoPeople(one: Partial<Owner>, other: Partial<Owner>): boolean;
export class Session {
    /**
     * @param {string | URL} server
     * @param {Options & {timeout: number}} options
     */
    constructor(server: string | URL, options: Options & {
        timeout: number;
    });
    visit: Visit;
    /** What is known of the user without the network. */
    get account(): {
        server: string;
        devUser: string | undefined;
    };
    /**
     * A token is used until its node refuses it. So no request waits on the token server while its
     * token is still good.
     */
    token(): Promise<Readonly<{
        id: string;
        key: string;
        uid: number;
        identity?: string;
        apiEndpoint: string;
    }>>;
    /**
     * Replaces `spent`, unless another request has already. On failure it stays.
     * @param {Token} spent
     */
    replace(spent: Token): Promise<Readonly<{
        id: string;
        key: string;
        uid: number;
        identity?: string;
        apiEndpoint: string;
    }>>;
    /** A token that is asked for after this call, not one that was already on its way. */
    signIn(): Promise<Readonly<{
        id: string;
        key: string;
        uid: number;
        identity?: string;
        apiEndpoint: string;
    }>>;
    /** Forgets the token, and ends all that was started with it. */
    signOut(): void;
    /**
     * Notes whom the app takes to be signed in. If it has named another before, the token is that person's.
     * @param {string} user
     */
    expect(user: string): void;
    /**
     * A new token, and what became of the account `previousUid` if that is not the token's.
     * @param {number} previousUid
     */
    tokenAfter(previousUid: number): Promise<Grant>;
    #private;
}
export type Grant = {
    token: Token;
    previousAccount?: string;
};
/**
 * An account, and whose it is.
 */
export type Owner = {
    uid: number;
    identity?: string;
};
import { Visit } from "./visit.js";
import type { Token } from "./types.js";
import type { Options } from "./types.js";
