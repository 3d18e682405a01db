// Numbers, sizes and times as the page words them.

/** @param {number} value */
export const number = (value) => value.toLocaleString("en");

/** @type {(count: number, noun: string) => string} */
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/**
 * Rounds down, so that only a full node reads 100%.
 * @type {(part: number, whole: number) => string}
 */
export function percent(part, whole) {
  if (whole <= 0) return "–";
  const share = Math.floor((100 * part) / whole);
  return share === 0 && part > 0 ? "<1%" : `${number(share)}%`;
}

/** @param {number} milliseconds */
export function duration(milliseconds) {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000));
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  return seconds < 2 * 86400 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

/** @param {number} count */
export function bytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let power = 0;
  while (count >= 1024 ** (power + 1) && power < units.length - 1) power++;
  return `${(count / 1024 ** power).toFixed(power > 0 ? 1 : 0)} ${units[power]}`;
}

/** @param {number} time Unix milliseconds. */
export const date = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {number} time Unix milliseconds. */
export const preciseDate = (time) =>
  new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

/**
 * The server's messages say the cure in words, and give its command in parentheses, which the page has no use for.
 * @param {string} message
 */
export const withoutCommands = (message) => message.replace(/ ?\((?=`eyrie |`--)(?:`[^`]*`|[^`)])*\)/g, "");

/**
 * A row from plain SQL may spell a node's URL in another way.
 * @param {string} url
 */
export const canonical = (url) => url.replace(/\/+$/, "");

/** @param {string} url */
export const host = (url) => url.replace(/^https?:\/\//, "");
