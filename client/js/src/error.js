/**
 * @typedef {"refused" | "signed-in-elsewhere" | "unreachable" | "unsigned-reply" | "unexpected-reply"
 *   | "invalid-request" | "assertion" | "other-user" | "signed-out" | "storage"} Kind
 */

/**
 * Why an offline copy is not the signed-in account's: it is another person's, or this person's account was
 * deleted, or the server cannot tell.
 * @typedef {"other-person" | "deleted" | "unknown"} Reason
 */

/** Why a request did not succeed. */
export class EyrieError extends Error {
  name = "EyrieError";

  /**
   * @param {Kind} kind
   * @param {string} message
   * @param {{code?: number, status?: string, field?: string, retryAfter?: number, lostAfter?: number,
   *   reason?: Reason, cause?: unknown}} [details]
   */
  constructor(kind, message, { code, status, field, retryAfter, lostAfter, reason, ...options } = {}) {
    super(message, options);
    this.kind = kind;
    /** A refusal's HTTP status code. */
    this.code = code;
    /** The server's name for a refusal, such as `invalid-generation`. Empty if a proxy answered. */
    this.status = status;
    /** The part of the request that a refusal names, such as `writes[2]`. */
    this.field = field;
    /** How many milliseconds the server asks you to wait. */
    this.retryAfter = retryAfter;
    /** With `history-gone`, if the server has lost writes: the last version that it kept, or 0 for none. */
    this.lostAfter = lostAfter;
    /** Why an offline copy closed with `other-user`. */
    this.reason = reason;
  }
}

/** @param {Reason} [reason] */
export function otherUser(reason) {
  const message =
    reason === "deleted"
      ? "the account that these records belong to was deleted"
      : "the client is now signed in as another user than these records belong to";
  return new EyrieError("other-user", message, { reason });
}

/**
 * Runs `build` on the caller's input, so that its failure is not taken for the network's.
 * @template T
 * @param {() => T} build
 */
export function checked(build) {
  try {
    return build();
  } catch (cause) {
    throw new EyrieError("invalid-request", describe(cause), { cause });
  }
}

/**
 * Node's `fetch` says only "fetch failed", and keeps the reason in `cause`.
 * @param {unknown} error
 * @returns {string}
 */
export function describe(error) {
  if (!(error instanceof Error)) return String(error);
  return error.cause instanceof Error ? `${error.message}: ${error.cause.message}` : error.message;
}
