// Keeps a part of the page up to date. Each part is polled by itself, so that a slow node or database holds up
// nothing else.
import { call, events } from "./api.js";
import { explain, fill, find, messageOf } from "./ui.js";

const POLL_MS = 5000;
const TIMEOUT_MS = 30000;

/**
 * @template T
 * @param {object} source
 * @param {() => string} source.path
 * @param {(data: T) => void} source.show
 * @param {(error: unknown) => void} source.report Gets null once there is no failure to show.
 * @param {(data: T | null) => number} [source.pause] Milliseconds until the next poll. It gets null after a failure.
 * @param {number} [source.hiddenPause] The same in a hidden tab. Without it, a hidden tab does not poll.
 * @param {number} [source.timeout]
 * @param {boolean} [source.followsChanges] Whether to poll at once after each write.
 */
export function feed(source) {
  const { path, show, report, pause = () => POLL_MS, hiddenPause } = source;
  const { timeout = TIMEOUT_MS, followsChanges = true } = source;
  let latest = new AbortController();
  let timer = 0;
  let running = false;

  async function poll() {
    clearTimeout(timer);
    // A request that is overtaken must not keep one of the browser's few connections.
    latest.abort();
    const request = (latest = new AbortController());
    if (!running || (document.hidden && !hiddenPause)) return;
    timer = setTimeout(() => request.abort(), timeout);
    let data = null;
    try {
      data = await call("GET", path(), undefined, request.signal);
      if (request !== latest) return;
      report(null);
      show(data);
    } catch (error) {
      if (request === latest) report(error);
    }
    // `show` may have started the next poll.
    if (request !== latest) return;
    clearTimeout(timer);
    timer = setTimeout(poll, (document.hidden && hiddenPause) || pause(data));
  }

  if (followsChanges) events.addEventListener("changed", poll);
  document.addEventListener("visibilitychange", poll);
  return {
    poll,
    start() {
      running = true;
      poll();
    },
    stop() {
      running = false;
      poll();
      report(null);
    },
  };
}

/**
 * A `report` for a list.
 * @type {(selector: string) => (error: unknown) => void}
 */
export const reportIn = (selector) => (error) =>
  explain(document, { [selector]: error ? `This list is not updating. ${messageOf(error)}` : "" });

/**
 * A feed of a list that comes a page at a time.
 * @template T
 * @param {object} source
 * @param {(cursor: string | undefined) => string} source.path
 * @param {(data: T) => {count: number, next: string | null}} source.measure
 * @param {(data: T) => void} source.show
 * @param {(error: unknown) => void} source.report
 * @param {string} source.pager A selector.
 */
export function pagedFeed({ path, measure, show, report, pager }) {
  const nav = find(pager);
  /** @type {string[]} The cursor of each page after the first, up to the one that is wanted. */
  let trail = [];
  const pages = feed({ path: () => path(trail.at(-1)), show: showPage, report });

  /** @param {string[]} wanted */
  function turnTo(wanted) {
    trail = wanted;
    pages.poll();
  }

  /** @param {T} data */
  function showPage(data) {
    const { count, next } = measure(data);
    const before = trail.length > 0 ? trail.slice(0, -1) : null;
    // All of the last page has been deleted.
    if (count === 0 && before) return turnTo(before);
    show(data);
    fill(nav, { ".page": `Page ${trail.length + 1}` });
    nav.hidden = next === null && !before;
    offer(".previous", before);
    offer(".next", next === null ? null : [...trail, next]);
  }

  /** @type {(button: string, wanted: string[] | null) => void} */
  function offer(button, wanted) {
    // Disabling the button instead would drop the focus.
    Object.assign(find(button, nav), {
      ariaDisabled: wanted ? null : "true",
      onclick: wanted && (() => turnTo(wanted)),
    });
  }

  return {
    start: pages.start,
    rewind: () => turnTo([]),
    stop() {
      pages.stop();
      trail = [];
      nav.hidden = true;
    },
  };
}
