// Sending a signed request, and what to do about each kind of refusal.
import { checked, EyrieError, otherUser } from "./error.js";
import { Signature } from "./hawk.js";
import { exchange } from "./http.js";
import { areTwoPeople, mayOwn } from "./session.js";
import { sleep } from "./waiting.js";

/** @import { Reply } from "./http.js" */
/** @import { Outgoing } from "./message.js" */
/** @import { Owner, Session } from "./session.js" */
/** @import { Token } from "./types.js" */
/** @typedef {{renewals: number, corrections: number, pauses: number, firstToken?: Token}} Tries */

/**
 * @typedef {object} Terms
 * @property {AbortSignal} [signal]
 * @property {number} [patience] Lowers the client's.
 * @property {Partial<Owner>} [owner] The only account for which the request may go out.
 */

/** New tokens for one request. A user may be moved again while we follow the first move. */
const MAX_RENEWALS = 4;
const NEEDS_NEW_TOKEN = new Set(["expired-token", "revoked-token", "wrong-node", "invalid-credentials"]);
const NEEDS_NEW_SIGNATURE = new Set(["stale-timestamp", "replayed-nonce"]);
const PASSING_CODES = new Set([429, 502, 503, 504]);

export class Sender {
  #session;
  #options;
  /** The node's time less ours, in milliseconds. */
  #offset = 0;

  /**
   * @param {Session} session
   * @param {{patience: number, timeout: number, clock: () => number}} options
   */
  constructor(session, options) {
    this.#session = session;
    this.#options = options;
  }

  /**
   * Gives a reply that the node signed, whatever its code.
   * @param {Outgoing} request
   * @param {Terms} [terms]
   */
  send(request, terms = {}) {
    return this.#session.visit.during(terms.signal, (signal) => this.#persist(request, { ...terms, signal }));
  }

  /**
   * @param {Outgoing} request
   * @param {Terms} terms
   */
  async #persist(request, terms) {
    const deadline = performance.now() + Math.min(this.#options.patience, terms.patience ?? Infinity);
    const tries = { renewals: 0, corrections: 0, pauses: 0 };
    for (;;) {
      try {
        const reply = await this.#attempt(request, terms, tries);
        if (reply) return reply;
      } catch (error) {
        if (!(error instanceof EyrieError) || !mayPass(error, tries)) throw error;
        const pause = error.retryAfter ?? 100 << Math.min(tries.pauses, 4);
        if (performance.now() + pause > deadline) throw error;
        tries.pauses += 1;
        await sleep(pause, terms.signal);
      }
    }
  }

  /**
   * No reply means that something was put right, and the request should go again at once.
   * @param {Outgoing} request
   * @param {Terms} terms
   * @param {Tries} tries
   * @returns {Promise<Reply | void>}
   */
  async #attempt(request, { signal, owner = {} }, tries) {
    signal?.throwIfAborted();
    const token = await this.#session.token();
    // At any renewal, the app's `assertion` function may answer for someone else.
    tries.firstToken ??= token;
    if (!mayOwn(token, owner) || areTwoPeople(token, tries.firstToken)) throw otherUser();
    const url = checked(() => new URL(token.apiEndpoint + request.path));
    const signature = new Signature(token, request.method, url, this.#options.clock() + this.#offset);
    const headers = new Headers(request.headers);
    headers.set("authorization", await signature.authorization(request));
    // How long the node may hold the request.
    const wait = Math.max(0, Number(url.searchParams.get("wait")) || 0) * 1000;
    // Firefox's cache holds a request back while another for the same URL is under way. The servers forbid
    // caching, and to say so here for every request would cost each a preflight.
    const cache = /** @type {RequestCache} */ (wait > 0 ? "no-store" : "default");
    const init = { method: request.method, headers, cache, body: request.body.length > 0 ? request.body : null };

    let reply;
    try {
      reply = await exchange(url, init, this.#options.timeout + wait, signal);
    } catch (error) {
      if (error instanceof EyrieError && error.kind === "unreachable") return this.#nodeLost(token, error);
      throw error;
    }
    if (reply.code === 401) return this.#recover(token, signature, reply, tries, signal);
    if (reply.code === 502 || reply.code === 504) return this.#nodeLost(token, reply.refusal());
    if (PASSING_CODES.has(reply.code)) throw reply.refusal();
    if (await signature.verifies(reply)) return reply;
    // Refused before the signature was checked, or by a proxy.
    if (reply.code >= 400) throw reply.refusal();
    throw new EyrieError("unsigned-reply", "the reply is not signed by the user's node");
  }

  /**
   * @param {Token} token
   * @param {Signature} signature
   * @param {Reply} reply
   * @param {Tries} tries
   * @param {AbortSignal} [signal]
   */
  async #recover(token, signature, reply, tries, signal) {
    const refusal = reply.refusal();
    const { code, status = "" } = refusal;
    if (status === "signed-in-elsewhere") {
      throw new EyrieError(status, "this user has signed in on another device", { code, status });
    }
    // Once, and again after each wait, in which the node may have restarted.
    if (NEEDS_NEW_SIGNATURE.has(status) && tries.corrections <= tries.pauses) {
      tries.corrections += 1;
      const time = await signature.challengeTime(reply);
      if (time !== undefined) this.#offset = time - this.#options.clock();
    } else if (NEEDS_NEW_TOKEN.has(status) && tries.renewals < MAX_RENEWALS) {
      // A second refusal in a row is a node that has yet to hear of a move, or a wrong secret.
      if (tries.renewals > 0) await sleep(150 * tries.renewals);
      signal?.throwIfAborted();
      await this.#session.replace(token);
      tries.renewals += 1;
    } else {
      throw refusal;
    }
  }

  /**
   * The operator may have given the user another node, which only the token server knows.
   * @param {Token} token
   * @param {EyrieError} error
   */
  async #nodeLost(token, error) {
    const next = await this.#session.replace(token).catch((failure) => {
      if (failure.kind === "signed-in-elsewhere") throw failure;
      return token;
    });
    if (next.apiEndpoint === token.apiEndpoint) throw error;
  }
}

/**
 * Whether waiting may help.
 * @param {EyrieError} error
 * @param {Tries} tries
 */
function mayPass({ kind, code = 0 }, { firstToken }) {
  // With no token yet, a server that cannot be reached is most likely a wrong address.
  return kind === "unreachable" ? firstToken !== undefined : PASSING_CODES.has(code);
}

/**
 * Whether work that goes on for good should try again later. A missing assertion and a strange reply
 * count, since that is how an outage of the provider and a hotel's sign-in page look.
 * @param {unknown} error
 * @returns {error is EyrieError}
 */
export function isOutage(error) {
  if (!(error instanceof EyrieError)) return false;
  const { kind, code = 0, status = "" } = error;
  if (kind !== "refused") return ["unreachable", "assertion", "unsigned-reply", "unexpected-reply"].includes(kind);
  if (status === "invalid-credentials") return false;
  return code >= 500 || code === 408 || code === 429 || NEEDS_NEW_TOKEN.has(status) || NEEDS_NEW_SIGNATURE.has(status);
}
