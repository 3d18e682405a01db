// A request before it is signed.
import { randomHex, utf8 } from "./bytes.js";
import { checked } from "./error.js";

/** @import { Content } from "./types.js" */
/** @typedef {{method: string, path: string, headers: Headers, body: Uint8Array<ArrayBuffer>}} Outgoing */

/**
 * Fixes all that must stay the same however often the request is sent.
 * @param {string} method
 * @param {string} path
 * @param {Content} [content]
 * @returns {Outgoing}
 */
export function outgoing(method, path, content = {}) {
  return checked(() => {
    const headers = new Headers(content.headers);
    const [body, type] = encode(content);
    if (type && !headers.has("content-type")) headers.set("content-type", type);
    method = method.toUpperCase();
    if (method === "POST" && !headers.has("idempotency-key")) headers.set("idempotency-key", randomHex(16));
    if (!/^[/?]/.test(path)) path = `/${path}`;
    return { method, path: path === "/" ? "" : path, headers, body };
  });
}

/**
 * `value` as one segment of a path.
 * @param {string | number} value
 */
export function segment(value) {
  return checked(() => {
    // URL parsers take the dots for steps in the path, however they are encoded.
    if (["", ".", ".."].includes(String(value ?? ""))) throw new Error("a name in a path cannot be empty, `.` or `..`");
    return encodeURIComponent(value);
  });
}

/**
 * A query with the parameters that have a value, or no text.
 * @param {Record<string, string | number | null | undefined>} parameters
 */
export function query(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value !== undefined && value !== null);
  return given.length > 0 ? `?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}` : "";
}

/**
 * Always bytes: for any other body, `fetch` picks a content type that the hash would not cover.
 * @param {Content} content
 * @returns {[body: Uint8Array<ArrayBuffer>, type?: string]}
 */
function encode({ json, body }) {
  if (json !== undefined && body !== undefined) throw new Error("give `json` or `body`, not both");
  if (json !== undefined) return [utf8(JSON.stringify(json)), "application/json"];
  if (body === undefined) return [new Uint8Array()];
  if (typeof body === "string") return [utf8(body), "text/plain; charset=utf-8"];
  if (body instanceof Uint8Array) return [new Uint8Array(body), "application/octet-stream"];
  throw new Error("`body` must be a string or a Uint8Array");
}
