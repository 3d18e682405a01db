// The shapes that callers give and get. Every length of time is in milliseconds.

/**
 * @typedef {object} Options
 * @property {string | (() => string | Promise<string>)} [assertion] The provider's assertion, or a
 *   function that is called for one whenever a token is needed.
 * @property {string} [devUser] Instead of `assertion`: any name, through the provider of `eyrie dev`.
 * @property {string} [provider] The provider's name, which an assertion that is no JWT needs.
 * @property {string} [device] Keep it between runs; the default is a random one for this client.
 * @property {number} [tokenDuration] Asks for tokens with a shorter life than the server's default.
 * @property {number} [patience] How long a request waits out 503s and lost connections: 30 s.
 * @property {number} [timeout] How long one exchange may take: 15 s.
 * @property {() => number} [clock] Replaces `Date.now`.
 */

/**
 * The credentials for one user on one node. `identity` is opaque, and the same for a person whatever their uid.
 * @typedef {Readonly<{id: string, key: string, uid: number, identity?: string, apiEndpoint: string}>} Token
 */

/**
 * @typedef {object} Content
 * @property {unknown} [json] A value to send as JSON.
 * @property {string | Uint8Array} [body] Any other body.
 * @property {HeadersInit} [headers]
 */

/**
 * @typedef {object} Game
 * @property {number} number The player's own.
 * @property {number} highest The largest on any shard, at most 2 s old.
 */

/**
 * One player on the leaderboard; `you` marks the client's own user.
 * @typedef {{name?: string | null, number: number, you: boolean}} Place
 */

/**
 * @typedef {object} Preferences
 * @property {Record<string, any>} value
 * @property {string} etag Pass it as `ifMatch`, to change the set only if nobody else has.
 */

/** @typedef {{ifMatch?: string}} Condition */

/**
 * One of the user's devices. `androidId` is the `device` of the client that registered it.
 * @typedef {{androidId: string, deviceToken?: string | null}} Device
 */

/**
 * @typedef {object} NewCollection
 * @property {string} author
 * @property {string} name
 * @property {string} [description]
 * @property {string} category
 * @property {string} icon
 * @property {boolean} community
 * @property {string[]} packages
 */

/**
 * @typedef {object} Collection
 * @property {string} publicIdentifier
 * @property {string} publishedOn As in `2016-08-19T09:39:00.359+0000`.
 * @property {string} author
 * @property {string} name
 * @property {string | null} [description]
 * @property {string} category
 * @property {string} icon
 * @property {boolean} community
 * @property {string[]} packages
 * @property {boolean} owned Whether the client's user published it.
 * @property {number} views
 * @property {number} installations
 * @property {number} [subscriptions] Only in the user's own list.
 */

/** @typedef {{publicIdentifier: string, packagesStats: {added: number, removed?: number}}} SavedCollection */

/**
 * `offset` counts collections, not pages.
 * @typedef {{offset?: number, pageSize?: number}} Page
 */

/**
 * A record's content: any JSON object.
 * @typedef {Record<string, any>} Data
 */

/**
 * @template [T=Data]
 * @typedef {{id: string, version: number, data: T, deleted?: undefined}} StoredRecord
 */

/** @typedef {{id: string, version: number, data?: undefined, deleted: true}} DeletedRecord */

/** @typedef {{name: string, version: number, count: number, bytes: number}} BucketSummary */

/**
 * @typedef {object} WriteOptions
 * @property {number} [ifVersion] Write only if the record has this version; with 0, only if it is absent.
 * @property {number} [ttl] How long until the record expires. It is rounded up to whole seconds.
 */

/**
 * @typedef {{bucket: string, id: string}
 *   & (({data: object, deleted?: undefined} & WriteOptions) | {deleted: true, data?: undefined, ifVersion?: number})} Write
 */

/**
 * @template [T=Data]
 * @typedef {object} Changes
 * @property {(StoredRecord<T> | DeletedRecord)[]} records The latest state of each that has changed.
 * @property {boolean} reset If true, `records` is the whole bucket: drop whatever else you hold.
 * @property {number} version The `since` from which to go on.
 * @property {number} [lostAfter] With `reset`, if the server has lost writes: the last version that it kept, or 0.
 *   What you hold from after it may be the only copy.
 */

/**
 * @typedef {object} WatchOptions
 * @property {number} [since] The `version` of earlier changes. Without it, the stream starts with a reset.
 * @property {AbortSignal} [signal] Ends the stream, with no error.
 * @property {(error: import("./error.js").EyrieError) => void} [onRetry] Hears of each failure that is waited out.
 */

/**
 * A record that was changed both here and elsewhere. Null means deleted, or absent.
 * @template [T=Data]
 * @typedef {object} Conflict
 * @property {string} id
 * @property {T | null} local
 * @property {T | null} remote
 * @property {T | null} base What the local change started from. Null too if the server has lost that change.
 */

/**
 * @template [T=Data]
 * @typedef {object} CopyOptions
 * @property {string} [user] Your lasting id of the person who is signed in. It picks their copy when there
 *   is no network. Only a `devUser` can leave it out.
 * @property {(conflict: Conflict<T>) => T | null | Promise<T | null>} onConflict Gives the data to keep, or
 *   null to delete the record.
 * @property {(ids: string[]) => void} [onChange] Hears of records that this tab, another or a device changed.
 * @property {(status: CopyStatus) => void} [onStatus]
 */

/**
 * @typedef {object} CopyStatus
 * @property {"syncing" | "synced" | "offline" | "stuck" | "closed"} state When `stuck`, see `refused` and `error`.
 * @property {number} unsent How many records have a write that the server lacks.
 * @property {{id: string, error: import("./error.js").EyrieError}[]} refused Those that the server will not take.
 * @property {unknown} error Why syncing or `onConflict` last failed, until it succeeds.
 * @property {boolean} persistent False if the copy is only in memory.
 */

/**
 * One place on a leaderboard; `you` marks the client's own user.
 * @typedef {{rank: number, name: string | null, score: number, metadata: Data | null, you: boolean}} Entry
 */

/**
 * @typedef {object} Standings
 * @property {Entry[]} entries
 * @property {string | null} next The `cursor` of the following page.
 * @property {number | null} resetsAt The next reset, on the scale of `Date.now`.
 */

/**
 * @typedef {object} StandingsOptions
 * @property {number} [pageSize] 100 by default, and at most 1,000.
 * @property {"me"} [around] Starts at the page with the user in its middle. It is empty if they have no score.
 * @property {"current" | "previous"} [period]
 * @property {string | null} [cursor]
 */

export {};
