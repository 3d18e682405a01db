// One HTTP exchange, and its reply.
import { checked, describe, EyrieError } from "./error.js";

/** A server's reply, read whole. */
export class Reply {
  /**
   * @param {Response} response
   * @param {Uint8Array<ArrayBuffer>} body
   */
  constructor({ status, statusText, headers }, body) {
    this.code = status;
    this.reason = statusText;
    this.headers = headers;
    this.body = body;
  }

  /** @returns {any} The body, which must be a JSON object. */
  json() {
    const value = this.#parsed();
    if (typeof value === "object" && value !== null) return value;
    throw new EyrieError("unexpected-reply", `a reply with code ${this.code} is not a JSON object`);
  }

  /**
   * One member of the body's object.
   * @param {string} name
   */
  member(name) {
    const value = this.json()[name];
    if (value === undefined) throw new EyrieError("unexpected-reply", `the reply lacks \`${name}\``);
    return value;
  }

  /** This reply, unless it is a 4xx or a 5xx. */
  accepted() {
    if (this.code >= 400) throw this.refusal();
    return this;
  }

  refusal() {
    const body = this.#parsed();
    const ours = typeof body?.status === "string" && Array.isArray(body.errors);
    const status = ours ? body.status : "";
    const why = ours ? body.errors.map((/** @type {any} */ error) => error?.description).join("; ") : this.reason;
    const field = (ours && body.errors[0]?.name) || undefined;
    const seconds = this.headers.get("retry-after") ?? "";
    const retryAfter = /^\d+$/.test(seconds) ? Number(seconds) * 1000 : undefined;
    const lostAfter = ours && Number.isSafeInteger(body.lost_after) && body.lost_after >= 0 ? body.lost_after : undefined;
    const message = `${this.code}${status && ` ${status}`}${why && `: ${why}`}`;
    return new EyrieError("refused", message, { code: this.code, status, field, retryAfter, lostAfter });
  }

  toResponse() {
    // A `Response` refuses even an empty body with a 204 or a 304.
    const body = this.body.length > 0 ? this.body : null;
    return new Response(body, { status: this.code, statusText: this.reason, headers: this.headers });
  }

  #parsed() {
    try {
      return JSON.parse(new TextDecoder().decode(this.body));
    } catch {
      return undefined;
    }
  }
}

/**
 * @param {URL} url
 * @param {RequestInit} init
 * @param {number} timeout Milliseconds, for the reply's body too.
 * @param {AbortSignal} [signal]
 */
export async function exchange(url, init, timeout, signal) {
  signal?.throwIfAborted();
  // No redirects: a signature holds for one URL, and an assertion is meant for one server.
  const request = checked(() => new Request(url, { ...init, credentials: "omit", redirect: "manual" }));
  const abort = new AbortController();
  // A timer fires at once if its delay needs more than 31 bits.
  const timer = setTimeout(() => abort.abort(new Error("timed out")), Math.min(timeout, 2 ** 31 - 1));
  const stop = () => abort.abort();
  signal?.addEventListener("abort", stop);
  try {
    const response = await fetch(request, { signal: abort.signal });
    return new Reply(response, new Uint8Array(await response.arrayBuffer()));
  } catch (cause) {
    signal?.throwIfAborted();
    throw new EyrieError("unreachable", `cannot reach ${url.origin}: ${describe(cause)}`, { cause });
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", stop);
  }
}
