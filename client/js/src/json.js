// Refusing values that JSON would change without a word.
import { checked } from "./error.js";

/**
 * Gives `value`, unless JSON would lose some of it.
 * @template T
 * @param {T} value
 */
export function checkJson(value) {
  toJson(value);
  return value;
}

/**
 * As `JSON.stringify`, but it throws where that would lose something.
 * @param {unknown} value
 * @returns {string | undefined}
 */
export function toJson(value) {
  return checked(() =>
    JSON.stringify(value, function (key, member) {
      // `member` is what `toJSON` gave, which for an invalid date is null.
      if (survives(member) && !(member === null && tagOf(this[key]) === "Date")) return member;
      const what = typeof member === "number" ? member : (this[key].constructor?.name ?? tagOf(this[key]));
      throw new Error(`JSON cannot hold the ${what}${key && ` in \`${key}\``}`);
    }),
  );
}

/** @param {unknown} value Its members are checked in their turn. */
function survives(value) {
  if (typeof value === "number") return Number.isFinite(value);
  if (typeof value === "function" || typeof value === "symbol") return false;
  if (typeof value !== "object" || value === null) return true;
  if (Array.isArray(value)) return Object.keys(value).length <= value.length;
  const prototype = Object.getPrototypeOf(value);
  // Not compared with `Object.prototype`, since each frame has its own.
  const isPlain = prototype === null || Object.getPrototypeOf(prototype) === null;
  // An instance that shows no field keeps its contents in private ones.
  return tagOf(value) === "Object" && (isPlain || Object.keys(value).length > 0);
}

/** @param {unknown} value */
const tagOf = (value) => Object.prototype.toString.call(value).slice(8, -1);
