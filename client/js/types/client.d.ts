/** @import { Reply } from "./http.js" */
/** @import { Lookout } from "./lookout.js" */
/** @import { Condition, Content, Game, Options, Place, Preferences, Token } from "./types.js" */
/** @import { Collection, Device, NewCollection, Page, SavedCollection } from "./types.js" */
/** @import { BucketSummary, Data, Write } from "./types.js" */
/** One user's connection to Eyrie. Its methods reject with an {@link EyrieError}. */
export class Client {
    /**
     * A client for the token server at `server`. It sends nothing yet.
     * @param {string | URL} server
     * @param {Options} options
     */
    constructor(server: string | URL, { patience, timeout, clock, ...options }?: Options);
    /**
     * The token in use. The first call fetches it.
     * @returns {Promise<Token>}
     */
    token(): Promise<Token>;
    /**
     * Fetches a new token now. After `signed-in-elsewhere`, this takes the sign-in back.
     * @returns {Promise<Token>}
     */
    signIn(): Promise<Token>;
    /**
     * Forgets who is signed in. Their requests, streams and offline copies end with `signed-out`, and the next
     * request asks for an assertion. It needs no network, and a persistent copy stays on the device.
     */
    signOut(): Promise<void>;
    /**
     * Sends one request to the user's node, and again if that may help. A `POST` is given an
     * `Idempotency-Key`. A reply that the node signed is returned, even a 404.
     * @param {string} method
     * @param {string} path It starts at the user's `api_endpoint`, and may have a query.
     * @param {Content} [content]
     * @returns {Promise<Response>}
     */
    send(method: string, path: string, content?: Content): Promise<Response>;
    /**
     * One of the user's buckets of records. It sends nothing yet.
     * @template {object} [T=Data]
     * @param {string} name
     * @returns {Bucket<T>}
     */
    bucket<T extends object = Data>(name: string): Bucket<T>;
    /**
     * The buckets that have a record, and the version of the user's last write.
     * @returns {Promise<{version: number, buckets: BucketSummary[]}>}
     */
    buckets(): Promise<{
        version: number;
        buckets: BucketSummary[];
    }>;
    /**
     * Writes and deletes records in any buckets, all or none, and gives their new version.
     * @param {Write[]} writes
     * @returns {Promise<number>}
     */
    writeRecords(writes: Write[]): Promise<number>;
    /**
     * A leaderboard that the operator has added. It sends nothing yet.
     * @param {string} name
     */
    board(name: string): Board;
    /**
     * The player's number, and the highest.
     * @returns {Promise<Game>}
     */
    game(): Promise<Game>;
    /**
     * Adds one to the player's number, exactly once however often the request must be sent.
     * @returns {Promise<Game>}
     */
    increment(): Promise<Game>;
    /**
     * @param {number} number
     * @param {string} [name] Shows on the leaderboard. None keeps it, and an empty one removes it.
     * @returns {Promise<Game>}
     */
    saveGame(number: number, name?: string): Promise<Game>;
    /**
     * The top ten across shards.
     * @returns {Promise<Place[]>}
     */
    leaderboard(): Promise<Place[]>;
    /**
     * The user's preference sets, without their content.
     * @returns {Promise<{name: string, etag: string}[]>}
     */
    preferenceSets(): Promise<{
        name: string;
        etag: string;
    }[]>;
    /**
     * One set, if it exists.
     * @param {string} name
     * @returns {Promise<Preferences | null>}
     */
    preferences(name: string): Promise<Preferences | null>;
    /**
     * Creates or replaces a set, and gives its ETag.
     * @param {string} name
     * @param {object} value
     * @param {Condition} [condition]
     * @returns {Promise<string>}
     */
    putPreferences(name: string, value: object, condition?: Condition): Promise<string>;
    /**
     * Applies a JSON merge patch to a set, and gives the result.
     * @param {string} name
     * @param {object} patch
     * @param {Condition} [condition]
     * @returns {Promise<Preferences>}
     */
    patchPreferences(name: string, patch: object, condition?: Condition): Promise<Preferences>;
    /**
     * Deletes a set, and tells whether it was there.
     * @param {string} name
     * @param {Condition} [condition]
     */
    deletePreferences(name: string, condition?: Condition): Promise<boolean>;
    /**
     * Records this client's `device` as one of the user's.
     * @param {string} [deviceToken] Its address for push messages.
     * @returns {Promise<Device>}
     */
    registerDevice(deviceToken?: string): Promise<Device>;
    /** @returns {Promise<Device[]>} */
    devices(): Promise<Device[]>;
    /** @param {string} device */
    removeDevice(device: string): Promise<void>;
    /**
     * Shares a collection with every user.
     * @param {NewCollection} collection
     * @returns {Promise<SavedCollection>}
     */
    publishCollection(collection: NewCollection): Promise<SavedCollection>;
    /**
     * The collections that the user published.
     * @returns {Promise<Collection[]>}
     */
    collections(): Promise<Collection[]>;
    /**
     * Anyone's collection, if it exists.
     * @param {string} id
     * @returns {Promise<Collection | null>}
     */
    collection(id: string): Promise<Collection | null>;
    /**
     * Changes one of the user's collections. What is left out stays; `packages` is the whole new list.
     * @param {string} id
     * @param {{name?: string, description?: string, packages?: string[]}} changes
     * @returns {Promise<SavedCollection>}
     */
    updateCollection(id: string, { name, description, packages }: {
        name?: string;
        description?: string;
        packages?: string[];
    }): Promise<SavedCollection>;
    /**
     * Deletes one of the user's collections, and tells whether it was there.
     * @param {string} id
     */
    deleteCollection(id: string): Promise<boolean>;
    /**
     * Adds to a collection's `views`.
     * @param {string} id
     */
    countView(id: string): Promise<void>;
    /**
     * Adds to a collection's `installations`.
     * @param {string} id
     */
    countInstallation(id: string): Promise<void>;
    /**
     * A category's collections, the newest first.
     * @param {string} category
     * @param {Page} [page]
     */
    latestCollections(category: string, page?: Page): Promise<Collection[]>;
    /**
     * A category's collections, the most viewed first.
     * @param {string} category
     * @param {Page} [page]
     */
    topCollections(category: string, page?: Page): Promise<Collection[]>;
    /**
     * The ids of the collections that the user subscribes to.
     * @returns {Promise<string[]>}
     */
    subscriptions(): Promise<string[]>;
    /** @param {string} id */
    subscribe(id: string): Promise<void>;
    /** @param {string} id */
    unsubscribe(id: string): Promise<void>;
    /**
     * All of the user's data.
     * @returns {Promise<Record<string, any>>}
     */
    export(): Promise<Record<string, any>>;
    /** Erases all of the user's data. The account stays. */
    erase(): Promise<void>;
    #private;
}
import type { Token } from "./types.js";
import type { Content } from "./types.js";
import type { Data } from "./types.js";
import { Bucket } from "./bucket.js";
import type { BucketSummary } from "./types.js";
import type { Write } from "./types.js";
import { Board } from "./board.js";
import type { Game } from "./types.js";
import type { Place } from "./types.js";
import type { Preferences } from "./types.js";
import type { Condition } from "./types.js";
import type { Device } from "./types.js";
import type { NewCollection } from "./types.js";
import type { SavedCollection } from "./types.js";
import type { Collection } from "./types.js";
import type { Page } from "./types.js";
import type { Options } from "./types.js";
