export { Client } from "./client.js";
export { EyrieError } from "./error.js";

// Types only.
/** @typedef {import("./types.js").Options} Options */
/** @typedef {import("./types.js").Token} Token */
/** @typedef {import("./types.js").Content} Content */
/** @typedef {import("./types.js").Game} Game */
/** @typedef {import("./types.js").Place} Place */
/** @typedef {import("./types.js").Preferences} Preferences */
/** @typedef {import("./types.js").Condition} Condition */
/** @typedef {import("./types.js").Device} Device */
/** @typedef {import("./types.js").NewCollection} NewCollection */
/** @typedef {import("./types.js").Collection} Collection */
/** @typedef {import("./types.js").SavedCollection} SavedCollection */
/** @typedef {import("./types.js").Page} Page */
/** @typedef {import("./types.js").Data} Data */
/** @typedef {import("./types.js").DeletedRecord} DeletedRecord */
/** @typedef {import("./types.js").BucketSummary} BucketSummary */
/** @typedef {import("./types.js").Write} Write */
/** @typedef {import("./types.js").WriteOptions} WriteOptions */
/** @typedef {import("./types.js").WatchOptions} WatchOptions */
/** @typedef {import("./types.js").CopyStatus} CopyStatus */
/** @typedef {import("./types.js").Entry} Entry */
/** @typedef {import("./types.js").Standings} Standings */
/** @typedef {import("./types.js").StandingsOptions} StandingsOptions */
/** @typedef {import("./board.js").Board} Board */
/** @template [T=Data] @typedef {import("./types.js").StoredRecord<T>} StoredRecord */
/** @template [T=Data] @typedef {import("./types.js").Changes<T>} Changes */
/** @template [T=Data] @typedef {import("./types.js").Conflict<T>} Conflict */
/** @template [T=Data] @typedef {import("./types.js").CopyOptions<T>} CopyOptions */
/** @template {object} [T=Data] @typedef {import("./bucket.js").Bucket<T>} Bucket */
/** @template {object} [T=Data] @typedef {import("./copy.js").OfflineCopy<T>} OfflineCopy */
