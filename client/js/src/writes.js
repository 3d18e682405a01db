// Checking the app's writes, and putting them in the server's terms.
import { utf8 } from "./bytes.js";
import { checked } from "./error.js";
import { toJson } from "./json.js";
import { segment } from "./message.js";

/** @import { Data, Write, WriteOptions } from "./types.js" */

/**
 * The body of `POST /records`.
 * @param {Write[]} writes
 */
export function encodeWrites(writes) {
  return checked(() => ({
    writes: writes.map(({ bucket, id, data, deleted, ...options }) => ({
      bucket: checkName(bucket),
      id: checkName(id),
      data: data === undefined ? undefined : copyData(data),
      deleted,
      ...encodeOptions(options),
    })),
  }));
}

/**
 * Strict, since a condition that is misspelled, bare or NaN must not turn into none.
 * @param {WriteOptions} [options]
 */
export function encodeOptions(options = {}) {
  return checked(() => {
    if (typeof options !== "object") throw new Error("give a condition as `{ ifVersion: version }`");
    const { ifVersion, ttl, ...others } = options;
    const [unknown] = Object.keys(others);
    if (unknown !== undefined) throw new Error(`a write has no option \`${unknown}\``);
    if (ifVersion !== undefined && !isVersion(ifVersion)) throw new Error("`ifVersion` must be a version, or 0");
    if (ttl !== undefined && !(Number.isFinite(ttl) && ttl > 0)) throw new Error("`ttl` must be milliseconds above 0");
    return { if_version: ifVersion, ttl: ttl && Math.min(Math.ceil(ttl / 1000), 2 ** 32 - 1) };
  });
}

/** @param {number} value */
export const isVersion = (value) => Number.isSafeInteger(value) && value >= 0;

/**
 * A bucket's name or a record's id. It must also fit in a path, where a read puts it.
 * @param {string} name
 */
export function checkName(name) {
  return checked(() => {
    if (typeof name !== "string" || utf8(name).length > 128) throw new Error("a name must be text of up to 128 bytes");
    segment(name);
    return name;
  });
}

/**
 * `data` as other devices will get it.
 * @param {unknown} data
 * @returns {Data}
 */
export function copyData(data) {
  return checked(() => {
    const text = toJson(data);
    if (!text?.startsWith("{")) throw new Error("a record's data must be a JSON object");
    return JSON.parse(text);
  });
}
