/**
 * @typedef {"refused" | "signed-in-elsewhere" | "unreachable" | "unsigned-reply" | "unexpected-reply"
 *   | "invalid-request" | "assertion" | "other-user" | "storage"} Kind
 */

/** Why a request did not succeed. */
export class EyrieError extends Error {
  name = "EyrieError";

  /**
   * @param {Kind} kind
   * @param {string} message
   * @param {{code?: number, status?: string, field?: string, retryAfter?: number, cause?: unknown}} [details]
   */
  constructor(kind, message, { code, status, field, retryAfter, ...options } = {}) {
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
  }
}

export function otherUser() {
  return new EyrieError("other-user", "the client is now signed in as another user than these records belong to");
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
