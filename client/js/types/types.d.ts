export type Options = {
    /**
     * The provider's assertion, or a
     * function that is called for one whenever a token is needed.
     */
    assertion?: string | (() => string | Promise<string>) | undefined;
    /**
     * Instead of `assertion`: any name, through the provider of `eyrie dev`.
     */
    devUser?: string | undefined;
    /**
     * The provider's name, which an assertion that is no JWT needs.
     */
    provider?: string | undefined;
    /**
     * Keep it between runs; the default is a random one for this client.
     */
    device?: string | undefined;
    /**
     * Asks for tokens with a shorter life than the server's default.
     */
    tokenDuration?: number | undefined;
    /**
     * How long a request waits out 503s and lost connections: 30 s.
     */
    patience?: number | undefined;
    /**
     * How long one exchange may take: 15 s.
     */
    timeout?: number | undefined;
    /**
     * Replaces `Date.now`.
     */
    clock?: (() => number) | undefined;
};
/**
 * The credentials for one user on one node. `identity` is opaque, and the same for a person whatever their uid.
 */
export type Token = Readonly<{
    id: string;
    key: string;
    uid: number;
    identity?: string;
    apiEndpoint: string;
}>;
export type Content = {
    /**
     * A value to send as JSON.
     */
    json?: unknown;
    /**
     * Any other body.
     */
    body?: string | Uint8Array<ArrayBufferLike> | undefined;
    headers?: HeadersInit | undefined;
};
export type Game = {
    /**
     * The player's own.
     */
    number: number;
    /**
     * The largest on any shard, at most 2 s old.
     */
    highest: number;
};
/**
 * One player on the leaderboard; `you` marks the client's own user.
 */
export type Place = {
    name?: string | null;
    number: number;
    you: boolean;
};
export type Preferences = {
    value: Record<string, any>;
    /**
     * Pass it as `ifMatch`, to change the set only if nobody else has.
     */
    etag: string;
};
export type Condition = {
    ifMatch?: string;
};
/**
 * One of the user's devices. `androidId` is the `device` of the client that registered it.
 */
export type Device = {
    androidId: string;
    deviceToken?: string | null;
};
export type NewCollection = {
    author: string;
    name: string;
    description?: string | undefined;
    category: string;
    icon: string;
    community: boolean;
    packages: string[];
};
export type Collection = {
    publicIdentifier: string;
    /**
     * As in `2016-08-19T09:39:00.359+0000`.
     */
    publishedOn: string;
    author: string;
    name: string;
    description?: string | null | undefined;
    category: string;
    icon: string;
    community: boolean;
    packages: string[];
    /**
     * Whether the client's user published it.
     */
    owned: boolean;
    views: number;
    installations: number;
    /**
     * Only in the user's own list.
     */
    subscriptions?: number | undefined;
};
export type SavedCollection = {
    publicIdentifier: string;
    packagesStats: {
        added: number;
        removed?: number;
    };
};
/**
 * `offset` counts collections, not pages.
 */
export type Page = {
    offset?: number;
    pageSize?: number;
};
/**
 * A record's content: any JSON object.
 */
export type Data = Record<string, any>;
export type StoredRecord<T = Data> = {
    id: string;
    version: number;
    data: T;
    deleted?: undefined;
};
export type DeletedRecord = {
    id: string;
    version: number;
    data?: undefined;
    deleted: true;
};
export type BucketSummary = {
    name: string;
    version: number;
    count: number;
    bytes: number;
};
export type WriteOptions = {
    /**
     * Write only if the record has this version; with 0, only if it is absent.
     */
    ifVersion?: number | undefined;
    /**
     * How long until the record expires. It is rounded up to whole seconds.
     */
    ttl?: number | undefined;
};
export type Write = {
    bucket: string;
    id: string;
} & (({
    data: object;
    deleted?: undefined;
} & WriteOptions) | {
    deleted: true;
    data?: undefined;
    ifVersion?: number;
});
export type Changes<T = Data> = {
    /**
     * The latest state of each that has changed.
     */
    records: (StoredRecord<T> | DeletedRecord)[];
    /**
     * If true, `records` is the whole bucket: drop whatever else you hold.
     */
    reset: boolean;
    /**
     * The `since` from which to go on.
     */
    version: number;
    /**
     * With `reset`, if the server has lost writes: the last version that it kept, or 0.
     * What you hold from after it may be the only copy.
     */
    lostAfter?: number | undefined;
};
export type WatchOptions = {
    /**
     * The `version` of earlier changes. Without it, the stream starts with a reset.
     */
    since?: number | undefined;
    /**
     * Ends the stream, with no error.
     */
    signal?: AbortSignal | undefined;
    /**
     * Hears of each failure that is waited out.
     */
    onRetry?: ((error: import("./error.js").EyrieError) => void) | undefined;
};
/**
 * A record that was changed both here and elsewhere. Null means deleted, or absent.
 */
export type Conflict<T = Data> = {
    id: string;
    local: T | null;
    remote: T | null;
    /**
     * What the local change started from. Null too if the server has lost that change.
     */
    base: T | null;
};
export type CopyOptions<T = Data> = {
    /**
     * Your lasting id of the person who is signed in. It picks their copy when there
     * is no network. Only a `devUser` can leave it out.
     */
    user?: string | undefined;
    /**
     * Gives the data to keep, or
     * null to delete the record.
     */
    onConflict: (conflict: Conflict<T>) => T | null | Promise<T | null>;
    /**
     * Hears of records that this tab, another or a device changed.
     */
    onChange?: ((ids: string[]) => void) | undefined;
    onStatus?: ((status: CopyStatus) => void) | undefined;
};
export type CopyStatus = {
    /**
     * When `stuck`, see `refused` and `error`.
     */
    state: "syncing" | "synced" | "offline" | "stuck" | "closed";
    /**
     * How many records have a write that the server lacks.
     */
    unsent: number;
    /**
     * Those that the server will not take.
     */
    refused: {
        id: string;
        error: import("./error.js").EyrieError;
    }[];
    /**
     * Why syncing or `onConflict` last failed, until it succeeds.
     */
    error: unknown;
    /**
     * False if the copy is only in memory.
     */
    persistent: boolean;
};
/**
 * One place on a leaderboard; `you` marks the client's own user.
 */
export type Entry = {
    rank: number;
    name: string | null;
    score: number;
    metadata: Data | null;
    you: boolean;
};
export type Standings = {
    entries: Entry[];
    /**
     * The `cursor` of the following page.
     */
    next: string | null;
    /**
     * The next reset, on the scale of `Date.now`.
     */
    resetsAt: number | null;
};
export type StandingsOptions = {
    /**
     * 100 by default, and at most 1,000.
     */
    pageSize?: number | undefined;
    /**
     * Starts at the page with the user in its middle. It is empty if they have no score.
     */
    around?: "me" | undefined;
    period?: "current" | "previous" | undefined;
    cursor?: string | null | undefined;
};
