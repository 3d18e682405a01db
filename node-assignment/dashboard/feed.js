// Keeps a part of the page up to date. Each part is polled by itself, so that a slow node or database holds up
// nothing else.
import { call, events } from "./api.js";
import { fill, messageOf } from "./ui.js";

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
 */
export function feed({ path, show, report, pause = () => POLL_MS, hiddenPause, timeout = TIMEOUT_MS }) {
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

  events.addEventListener("changed", poll);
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
  fill(document, { [selector]: error ? `This list is not updating. ${messageOf(error)}` : "" });
