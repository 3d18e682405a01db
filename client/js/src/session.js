// Fetching a token, and keeping it for as long as it serves.
import { randomHex } from "./bytes.js";
import { describe, EyrieError } from "./error.js";
import { exchange } from "./http.js";

/** @import { Options, Token } from "./types.js" */

export class Session {
  #server;
  #options;
  #device;
  /** @type {Token | undefined} */
  #token;
  /** @type {Promise<Token> | undefined} The fetch under way, which concurrent requests share. */
  #pending;

  /**
   * @param {string | URL} server
   * @param {Options & {timeout: number}} options
   */
  constructor(server, options) {
    if ((options.assertion === undefined) === (options.devUser === undefined)) {
      throw new EyrieError("invalid-request", "give one of `assertion` and `devUser`");
    }
    if (!/^https?:\/\/[^/?#@][^?#@]*$/i.test(String(server)) || !URL.canParse(server)) {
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
    return this.#token ?? this.#renew();
  }

  /**
   * Replaces `spent`, unless another request has already. On failure it stays.
   * @param {Token} spent
   */
  replace(spent) {
    return spent === this.#token ? this.#renew(true) : this.token();
  }

  /** A token that is asked for after this call, not one that was already on its way. */
  async signIn() {
    await this.#settled();
    return this.#renew();
  }

  /** Whoever started the fetch hears of its failure. */
  #settled() {
    return this.#pending?.catch(() => {});
  }

  /** @param {boolean} [renewal] A renewal takes the sign-in from no other device. */
  #renew(renewal = false) {
    this.#pending ??= this.#fetch(renewal)
      .then((token) => (this.#token = token))
      .finally(() => (this.#pending = undefined));
    return this.#pending;
  }

  /**
   * @param {boolean} renewal
   * @returns {Promise<Token>}
   */
  async #fetch(renewal) {
    const { provider, tokenDuration, timeout } = this.#options;
    const url = new URL(`${this.#server}/1.0/app/1.0`);
    if (tokenDuration !== undefined) url.searchParams.set("duration", String(Math.ceil(tokenDuration / 1000)));
    if (provider !== undefined) url.searchParams.set("provider", provider);
    if (renewal) url.searchParams.set("renew", "true");
    const headers = { authorization: `Bearer ${await this.#assertion()}`, "x-device-id": this.#device };
    const reply = await exchange(url, { headers }, timeout);
    if (reply.code === 401 && reply.refusal().status === "signed-in-elsewhere") {
      throw new EyrieError("signed-in-elsewhere", "this user has signed in on another device");
    }
    const { id, key, uid, api_endpoint: apiEndpoint } = reply.accepted().json();
    if (![id, key, apiEndpoint].every((text) => typeof text === "string" && text) || !URL.canParse(apiEndpoint)) {
      throw new EyrieError("unexpected-reply", `the reply of ${url.origin} is not a token`);
    }
    return Object.freeze({ id, key, uid, apiEndpoint });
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
