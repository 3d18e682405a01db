// The charts on a node's card: its requests, errors and latency over the last hour.
import { feed } from "./feed.js";
import { serverTime } from "./server.js";
import { explain, fill, find, messageOf, reveal } from "./ui.js";
import { canonical, number } from "./wording.js";

/** @import { Minute, Traffic } from "./api.js" */

/** Each poll calls every node. */
const POLL_MS = 15000;
const MINUTE_MS = 60000;
/** The charts' `viewBox`, with one unit across for each minute. */
const [MINUTES, HEIGHT] = [60, 20];

/** @type {Map<string, Minute[] | null>} By the node's URL. */
let known = new Map();

const polls = feed({
  path: () => "nodes/traffic",
  show: showAll,
  report: (error) =>
    explain(document, { "#traffic-failure": error ? `The charts are not updating. ${messageOf(error)}` : "" }),
  pause: () => POLL_MS,
  followsChanges: false,
});

export const traffic = {
  start: polls.start,
  stop() {
    polls.stop();
    known.clear();
  },
};

/** @param {Traffic[]} all */
function showAll(all) {
  known = new Map(all.map(({ url, minutes }) => [canonical(url), minutes]));
  for (const row of find("#nodes").querySelectorAll("li")) showTraffic(row);
}

/** @param {HTMLElement} row The card of a node, with `data-traffic` if that is one of Eyrie's own. */
export function showTraffic(row) {
  const all = known.get(row.dataset.traffic ?? "");
  reveal(row, { ".charts": Boolean(all), ".no-traffic": all === null });
  if (!all) return;
  // The node's clock may be ahead.
  const start = Math.floor(Math.max(serverTime(), all.at(-1)?.at ?? 0) / MINUTE_MS) - MINUTES + 1;
  const minutes = all.filter(({ at }) => at >= start * MINUTE_MS);
  /** @param {(minute: Minute) => number} measure */
  const sum = (measure) => minutes.reduce((total, minute) => total + measure(minute), 0);
  /** @param {keyof Minute} name */
  const peak = (name) => Math.max(0, ...minutes.map((minute) => minute[name]));
  /** @type {(chart: string, name: keyof Minute, figure: string, description: string) => void} */
  const draw = (chart, name, figure, description) => {
    const bars = minutes.map((minute) => bar(Math.floor(minute.at / MINUTE_MS) - start, minute[name], peak(name)));
    fill(row, { [`${chart} .figure`]: figure });
    row.querySelector(`${chart} path`)?.setAttribute("d", bars.join(""));
    Object.assign(find(`${chart} .plot`, row), { ariaLabel: description, title: description });
  };

  for (const name of /** @type {const} */ (["requests", "errors"])) {
    const total = number(sum((minute) => minute[name]));
    draw(`.${name}`, name, total, `${total} in the last hour, and at most ${number(peak(name))} in a minute`);
  }
  const requests = sum((minute) => minute.requests);
  if (requests === 0) return draw(".latency", "mean_ms", "–", "No requests in the last hour");
  const mean = latency(sum((minute) => minute.mean_ms * minute.requests) / requests);
  const worst = `${latency(peak("mean_ms"))} in the worst minute, and ${latency(peak("max_ms"))} at the longest`;
  draw(".latency", "mean_ms", mean, `${mean} on average in the last hour, ${worst}`);
}

/**
 * A part of an SVG path. Even the least value is high enough to be seen.
 * @type {(place: number, value: number, peak: number) => string}
 */
const bar = (place, value, peak) =>
  value > 0 ? `M${place} ${HEIGHT}v-${Math.max(1, (HEIGHT * value) / peak).toFixed(1)}h.8V${HEIGHT}z` : "";

/** @param {number} milliseconds */
const latency = (milliseconds) =>
  `${milliseconds < 10 ? milliseconds.toFixed(1) : number(Math.round(milliseconds))} ms`;
