// Fetching a token, and keeping it for as long as it serves.
import { randomHex } from "./bytes.js";
import { describe, EyrieError } from "./error.js";
import { exchange } from "./http.js";
import { Visit } from "./visit.js";

/** @import { Options, Token } from "./types.js" */

/** @typedef {{token: Token, previousAccount?: string}} Grant */
/** @typedef {{uid: number, identity?: string}} Owner An account, and whose it is. */

/**
 * Whether `account` fits all that is known of `owner`. The uid is not enough, since `eyrie dev` may issue one again.
 * @param {Owner} account
 * @param {Partial<Owner>} owner
 */
export const mayOwn = (account, owner) => (owner.uid ?? account.uid) === account.uid && !areTwoPeople(account, owner);

/**
 * @param {Partial<Owner>} one
 * @param {Partial<Owner>} other
 */
export const areTwoPeople = (one, other) => Boolean(one.identity && other.identity && one.identity !== other.identity);

export class Session {
  #server;
  #options;
  #device;
  /** @type {Token | undefined} */
  #token;
  /** @type {Promise<Grant> | undefined} The fetch under way, which concurrent requests share. */
  #pending;
  /** @type {string | undefined} Whom the app has named as signed in. */
  #user;
  visit = new Visit();

  /**
   * @param {string | URL} server
   * @param {Options & {timeout: number}} options
   */
  constructor(server, options) {
    if ((options.assertion === undefined) === (options.devUser === undefined)) {
      throw new EyrieError("invalid-request", "give one of `assertion` and `devUser`");
    }
    if (!/^https?:\/\/[^/?#@][^?#@]*$/i.test(String(server)) || !isUrl(server)) {
      throw new EyrieError("invalid-request", "the server must be an http or https URL, with no user or query");
    }
    this.#server = String(server).replace(/\/+$/, "");
    this.#options = options;
    this.#device = options.device ?? randomHex(16);
  }

  /** What is known of the user without the network. */
  get account() {
    return { server: this.#server, devUser: this.#options.devUser };
  }

  /**
   * A token is used until its node refuses it. So no request waits on the token server while its
   * token is still good.
   */
  async token() {
    if (this.#token) await this.#settled();
    return this.#token ?? (await this.#renew()).token;
  }

  /**
   * Replaces `spent`, unless another request has already. On failure it stays.
   * @param {Token} spent
   */
  async replace(spent) {
    return spent === this.#token ? (await this.#renew(true)).token : this.token();
  }

  /** A token that is asked for after this call, not one that was already on its way. */
  async signIn() {
    await this.#settled();
    return (await this.#renew()).token;
  }

  /** Forgets the token, and ends all that was started with it. */
  signOut() {
    const { visit } = this;
    this.#token = this.#pending = this.#user = undefined;
    this.visit = new Visit();
    visit.end();
  }

  /**
   * Notes whom the app takes to be signed in. If it has named another before, the token is that person's.
   * @param {string} user
   */
  expect(user) {
    if ((this.#user ?? user) !== user) this.signOut();
    this.#user = user;
  }

  /**
   * A new token, and what became of the account `previousUid` if that is not the token's.
   * @param {number} previousUid
   */
  async tokenAfter(previousUid) {
    // A fetch that is under way does not ask.
    while (this.#pending) await this.#settled();
    return this.#renew(true, previousUid);
  }

  /** Whoever started the fetch hears of its failure. */
  async #settled() {
    const { visit } = this;
    await this.#pending?.catch(() => {});
    visit.throwIfEnded();
  }

  /**
   * @param {boolean} [renewal] A renewal takes the sign-in from no other device.
   * @param {number} [previousUid]
   */
  #renew(renewal = false, previousUid) {
    const { visit } = this;
    this.#pending ??= visit
      .during(undefined, (signal) => this.#fetch(signal, renewal, previousUid))
      .then((grant) => {
        visit.throwIfEnded();
        this.#token = grant.token;
        return grant;
      })
      .finally(() => {
        if (visit === this.visit) this.#pending = undefined;
      });
    return this.#pending;
  }

  /**
   * @param {AbortSignal} signal
   * @param {boolean} renewal
   * @param {number} [previousUid]
   * @returns {Promise<Grant>}
   */
  async #fetch(signal, renewal, previousUid) {
    const { provider, tokenDuration, timeout } = this.#options;
    const url = new URL(`${this.#server}/1.0/app/1.0`);
    if (tokenDuration !== undefined) url.searchParams.set("duration", String(Math.ceil(tokenDuration / 1000)));
    if (provider !== undefined) url.searchParams.set("provider", provider);
    if (renewal) url.searchParams.set("renew", "true");
    if (previousUid !== undefined) url.searchParams.set("previous_uid", String(previousUid));
    const headers = { authorization: `Bearer ${await this.#assertion()}`, "x-device-id": this.#device };
    const reply = await exchange(url, { headers }, timeout, signal);
    if (reply.code === 401 && reply.refusal().status === "signed-in-elsewhere") {
      throw new EyrieError("signed-in-elsewhere", "this user has signed in on another device");
    }
    const { id, key, uid, identity, api_endpoint: apiEndpoint, previous_account: previousAccount } = reply.accepted().json();
    if (![id, key, apiEndpoint].every((text) => typeof text === "string" && text) || !isUrl(apiEndpoint)) {
      throw new EyrieError("unexpected-reply", `the reply of ${url.origin} is not a token`);
    }
    return { token: Object.freeze({ id, key, uid, identity, apiEndpoint }), previousAccount };
  }

  async #assertion() {
    const { assertion: source, devUser } = this.#options;
    if (devUser !== undefined) return this.#devAssertion(devUser);
    let assertion;
    try {
      assertion = typeof source === "function" ? await source() : source;
    } catch (cause) {
      throw new EyrieError("assertion", `cannot get an assertion: ${describe(cause)}`, { cause });
    }
    // Checked here, since the error of `fetch` would quote it.
    if (typeof assertion === "string" && /^[ -~]+$/.test(assertion.trim())) return assertion.trim();
    throw new EyrieError("assertion", "an assertion must be a string of printable ASCII");
  }

  /** @param {string} subject */
  async #devAssertion(subject) {
    const init = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify({ subject }) };
    const reply = await exchange(new URL(`${this.#server}/dev/assertion`), init, this.#options.timeout);
    if (reply.code === 404) {
      const message = `${this.#server} is not \`eyrie dev\`, so it needs a real provider's assertion`;
      throw new EyrieError("invalid-request", message);
    }
    return reply.accepted().member("assertion");
  }
}

/**
 * Safari has `URL.canParse` only from 17.
 * @param {string | URL} text
 */
function isUrl(text) {
  try {
    return Boolean(new URL(text));
  } catch {
    return false;
  }
}
