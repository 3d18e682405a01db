// The node's routes, as methods.
import { Board } from "./board.js";
import { Bucket } from "./bucket.js";
import { EyrieError } from "./error.js";
import { checkJson } from "./json.js";
import { outgoing, segment } from "./message.js";
import { Remote } from "./remote.js";
import { Sender } from "./sender.js";
import { Session } from "./session.js";
import { checkName, encodeWrites } from "./writes.js";

/** @import { Reply } from "./http.js" */
/** @import { Lookout } from "./lookout.js" */
/** @import { Condition, Content, Game, Options, Place, Preferences, Token } from "./types.js" */
/** @import { Collection, Device, NewCollection, Page, SavedCollection } from "./types.js" */
/** @import { BucketSummary, Data, Write } from "./types.js" */

/** One user's connection to Eyrie. Its methods reject with an {@link EyrieError}. */
export class Client {
  #session;
  #sender;
  /** @type {Map<string, Lookout>} */
  #lookouts = new Map();

  /**
   * A client for the token server at `server`. It sends nothing yet.
   * @param {string | URL} server
   * @param {Options} options
   */
  constructor(server, { patience = 30_000, timeout = 15_000, clock = () => Date.now(), ...options } = {}) {
    if (!globalThis.crypto?.subtle) {
      throw new EyrieError("invalid-request", "WebCrypto is missing: serve the page over HTTPS or from localhost");
    }
    if (!(patience >= 0 && timeout > 0)) {
      throw new EyrieError("invalid-request", "`patience` and `timeout` must be numbers of milliseconds");
    }
    this.#session = new Session(server, { ...options, timeout });
    this.#sender = new Sender(this.#session, { patience, timeout, clock });
  }

  /**
   * The token in use. The first call fetches it.
   * @returns {Promise<Token>}
   */
  token() {
    return this.#session.token();
  }

  /**
   * Fetches a new token now. After `signed-in-elsewhere`, this takes the sign-in back.
   * @returns {Promise<Token>}
   */
  signIn() {
    return this.#session.signIn();
  }

  /**
   * Forgets who is signed in. Their requests, streams and offline copies end with `signed-out`, and the next
   * request asks for an assertion. It needs no network, and a persistent copy stays on the device.
   */
  async signOut() {
    this.#session.signOut();
    this.#lookouts.clear();
  }

  /**
   * Sends one request to the user's node, and again if that may help. A `POST` is given an
   * `Idempotency-Key`. A reply that the node signed is returned, even a 404.
   * @param {string} method
   * @param {string} path It starts at the user's `api_endpoint`, and may have a query.
   * @param {Content} [content]
   * @returns {Promise<Response>}
   */
  async send(method, path, content) {
    checkJson(content?.json);
    return (await this.#send(method, path, content)).toResponse();
  }

  /**
   * One of the user's buckets of records. It sends nothing yet.
   * @template {object} [T=Data]
   * @param {string} name
   * @returns {Bucket<T>}
   */
  bucket(name) {
    return new Bucket(new Remote(checkName(name), this.#session, this.#sender, this.#lookouts));
  }

  /**
   * The buckets that have a record, and the version of the user's last write.
   * @returns {Promise<{version: number, buckets: BucketSummary[]}>}
   */
  async buckets() {
    return (await this.#call("GET", "/records")).json();
  }

  /**
   * Writes and deletes records in any buckets, all or none, and gives their new version.
   * @param {Write[]} writes
   * @returns {Promise<number>}
   */
  async writeRecords(writes) {
    return (await this.#call("POST", "/records", { json: encodeWrites(writes) })).member("version");
  }

  /**
   * A leaderboard that the operator has added. It sends nothing yet.
   * @param {string} name
   */
  board(name) {
    return new Board(name, this.#sender);
  }

  /**
   * The player's number, and the highest.
   * @returns {Promise<Game>}
   */
  async game() {
    return (await this.#call("GET", "/game")).json();
  }

  /**
   * Adds one to the player's number, exactly once however often the request must be sent.
   * @returns {Promise<Game>}
   */
  async increment() {
    return (await this.#call("POST", "/game/increment")).json();
  }

  /**
   * @param {number} number
   * @param {string} [name] Shows on the leaderboard. None keeps it, and an empty one removes it.
   * @returns {Promise<Game>}
   */
  async saveGame(number, name) {
    return (await this.#call("PUT", "/game", { json: { number, name } })).json();
  }

  /**
   * The top ten across shards.
   * @returns {Promise<Place[]>}
   */
  async leaderboard() {
    return (await this.#call("GET", "/game/leaderboard")).member("leaderboard");
  }

  /**
   * The user's preference sets, without their content.
   * @returns {Promise<{name: string, etag: string}[]>}
   */
  async preferenceSets() {
    return (await this.#call("GET", "/preferences")).member("sets");
  }

  /**
   * One set, if it exists.
   * @param {string} name
   * @returns {Promise<Preferences | null>}
   */
  async preferences(name) {
    const reply = await this.#find("GET", `/preferences/${segment(name)}`);
    return reply && preferencesOf(reply);
  }

  /**
   * Creates or replaces a set, and gives its ETag.
   * @param {string} name
   * @param {object} value
   * @param {Condition} [condition]
   * @returns {Promise<string>}
   */
  async putPreferences(name, value, condition) {
    const content = { json: checkJson(value), headers: headersOf(condition) };
    return preferencesOf(await this.#call("PUT", `/preferences/${segment(name)}`, content)).etag;
  }

  /**
   * Applies a JSON merge patch to a set, and gives the result.
   * @param {string} name
   * @param {object} patch
   * @param {Condition} [condition]
   * @returns {Promise<Preferences>}
   */
  async patchPreferences(name, patch, condition) {
    const headers = { ...headersOf(condition), "content-type": "application/merge-patch+json" };
    const content = { json: checkJson(patch), headers };
    return preferencesOf(await this.#call("PATCH", `/preferences/${segment(name)}`, content));
  }

  /**
   * Deletes a set, and tells whether it was there.
   * @param {string} name
   * @param {Condition} [condition]
   */
  async deletePreferences(name, condition) {
    return (await this.#find("DELETE", `/preferences/${segment(name)}`, { headers: headersOf(condition) })) !== null;
  }

  /**
   * Records this client's `device` as one of the user's.
   * @param {string} [deviceToken] Its address for push messages.
   * @returns {Promise<Device>}
   */
  async registerDevice(deviceToken) {
    return (await this.#call("PUT", "/installations", { json: { deviceToken } })).json();
  }

  /** @returns {Promise<Device[]>} */
  async devices() {
    return (await this.#call("GET", "/installations")).member("installations");
  }

  /** @param {string} device */
  async removeDevice(device) {
    await this.#call("DELETE", `/installations/${segment(device)}`);
  }

  /**
   * Shares a collection with every user.
   * @param {NewCollection} collection
   * @returns {Promise<SavedCollection>}
   */
  async publishCollection(collection) {
    return (await this.#call("POST", "/collections", { json: collection })).json();
  }

  /**
   * The collections that the user published.
   * @returns {Promise<Collection[]>}
   */
  async collections() {
    return (await this.#call("GET", "/collections")).member("collections");
  }

  /**
   * Anyone's collection, if it exists.
   * @param {string} id
   * @returns {Promise<Collection | null>}
   */
  async collection(id) {
    const reply = await this.#find("GET", `/collections/${segment(id)}`);
    return reply && reply.json();
  }

  /**
   * Changes one of the user's collections. What is left out stays; `packages` is the whole new list.
   * @param {string} id
   * @param {{name?: string, description?: string, packages?: string[]}} changes
   * @returns {Promise<SavedCollection>}
   */
  async updateCollection(id, { name, description, packages }) {
    const collectionInfo = name === undefined && description === undefined ? undefined : { title: name, description };
    return (await this.#call("PUT", `/collections/${segment(id)}`, { json: { collectionInfo, packages } })).json();
  }

  /**
   * Deletes one of the user's collections, and tells whether it was there.
   * @param {string} id
   */
  async deleteCollection(id) {
    return (await this.#find("DELETE", `/collections/${segment(id)}`)) !== null;
  }

  /**
   * Adds to a collection's `views`.
   * @param {string} id
   */
  async countView(id) {
    await this.#call("POST", `/collections/${segment(id)}/views`);
  }

  /**
   * Adds to a collection's `installations`.
   * @param {string} id
   */
  async countInstallation(id) {
    await this.#call("POST", `/collections/${segment(id)}/installations`);
  }

  /**
   * A category's collections, the newest first.
   * @param {string} category
   * @param {Page} [page]
   */
  latestCollections(category, page) {
    return this.#ranked("latest", category, page);
  }

  /**
   * A category's collections, the most viewed first.
   * @param {string} category
   * @param {Page} [page]
   */
  topCollections(category, page) {
    return this.#ranked("top", category, page);
  }

  /**
   * The ids of the collections that the user subscribes to.
   * @returns {Promise<string[]>}
   */
  async subscriptions() {
    return (await this.#call("GET", "/collections/subscriptions")).member("subscriptions");
  }

  /** @param {string} id */
  async subscribe(id) {
    await this.#call("PUT", `/collections/subscriptions/${segment(id)}`);
  }

  /** @param {string} id */
  async unsubscribe(id) {
    await this.#call("DELETE", `/collections/subscriptions/${segment(id)}`);
  }

  /**
   * All of the user's data.
   * @returns {Promise<Record<string, any>>}
   */
  async export() {
    return (await this.#call("GET", "/export")).json();
  }

  /** Erases all of the user's data. The account stays. */
  async erase() {
    await this.#call("DELETE", "");
  }

  /**
   * @param {"latest" | "top"} order
   * @param {string} category
   * @param {Page} [page]
   * @returns {Promise<Collection[]>}
   */
  async #ranked(order, category, { offset = 0, pageSize = 20 } = {}) {
    const path = `/collections/${[order, category, offset, pageSize].map(segment).join("/")}`;
    return (await this.#call("GET", path)).member("collections");
  }

  /** @param {Parameters<typeof outgoing>} request */
  #send(...request) {
    return this.#sender.send(outgoing(...request));
  }

  /** @param {Parameters<typeof outgoing>} request */
  async #call(...request) {
    return (await this.#send(...request)).accepted();
  }

  /**
   * Like `#call`, but the node's own 404 is an answer.
   * @param {Parameters<typeof outgoing>} request
   */
  async #find(...request) {
    const reply = await this.#send(...request);
    return reply.code === 404 ? null : reply.accepted();
  }
}

/**
 * @param {Condition} [condition]
 * @returns {Record<string, string>}
 */
function headersOf(condition = {}) {
  // An ETag that is given bare must not turn into a write with no condition.
  if (typeof condition !== "object" || condition === null) {
    throw new EyrieError("invalid-request", "give a condition as `{ ifMatch: etag }`");
  }
  return condition.ifMatch === undefined ? {} : { "if-match": condition.ifMatch };
}

/** @param {Reply} reply */
function preferencesOf(reply) {
  const etag = reply.headers.get("etag");
  if (etag === null) throw new EyrieError("unexpected-reply", "the reply has no ETag");
  return { value: reply.json(), etag };
}
