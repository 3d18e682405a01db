// Draws the jobs, the moves and the calls that wait for a node.
import { stopJob } from "./jobs.js";
import { forgetCalls } from "./nodes.js";
import { explain, fill, find, reveal, showRows } from "./ui.js";
import { cancelMove } from "./user-moves.js";
import { bytes, duration, host, number, plural } from "./wording.js";

/**
 * @import { Job, Move, Overview } from "./api.js"
 *
 * @typedef {object} Activity
 * @property {string | number} key
 * @property {string} what
 * @property {string} [badge]
 * @property {string} [tone]
 * @property {string} [copied]
 * @property {string} [left]
 * @property {string} [detail]
 * @property {string} [when]
 * @property {string | null} [problem]
 * @property {{value: number, max: number}} [progress]
 * @property {() => void} [forget]
 * @property {() => void} [cancel]
 * @property {() => void} [stop]
 */

const SHOWN_JOBS = 5;
const SHOWN_MOVES = 4;
/** Every move leaves calls waiting for a moment; only older ones are worth a colour. */
export const OVERDUE_MS = 5000;
const JOB_BADGES = {
  running: { badge: "Running", tone: "busy" },
  done: { badge: "Done", tone: "good" },
  failed: { badge: "Failed", tone: "bad" },
  stopped: { badge: "Stopped", tone: "warn" },
};

/** @param {Overview} overview */
export function showActivity(overview) {
  showList("#jobs", overview.jobs.slice(0, SHOWN_JOBS).map((job) => describeJob(job, overview.now)));
  showList("#moves", describeMoves(overview));
  showList("#backlog", describeBacklog(overview));
}

/** @param {number | null} seconds */
const timeLeft = (seconds) => (seconds === null ? "" : `about ${duration(Math.max(seconds, 1) * 1000)} left`);

/** @type {(job: Job, now: number) => Activity} */
function describeJob(job, now) {
  const { id, service, url, state, error, moved, total, bytes_copied, bytes_total, seconds_left } = job;
  const running = state === "running";
  // No bytes are known before the first user is measured, nor when data is abandoned.
  const [value, max] = bytes_total > 0 ? [bytes_copied, bytes_total] : [moved, Math.max(total, 1)];
  return {
    key: id,
    what: url ? `Drain ${host(url)}` : `Rebalance ${service}`,
    ...JOB_BADGES[state],
    copied: bytes_total > 0 ? `${bytes(bytes_copied)}${running ? ` of about ${bytes(bytes_total)}` : ""} copied` : "",
    left: timeLeft(seconds_left),
    detail: `${number(moved)} of ${plural(total, "user")} moved`,
    when: `${running ? "started" : "ended"} ${duration(now - (job.ended_at ?? job.started_at))} ago`,
    problem: error,
    progress: running ? { max, value } : undefined,
    stop: running ? () => stopJob(job) : undefined,
  };
}

/** @type {(move: Move, now: number) => Activity} */
function describeMove(move, now) {
  const { uid, from, to, from_backup, bytes_copied, bytes_total, seconds_left, started_at } = move;
  const common = {
    key: uid,
    what: `uid ${uid}: ${from_backup ? "a backup" : host(from)} → ${host(to)}`,
    badge: duration(now - started_at),
    detail: !from_backup ? "" : from === to ? "Being restored on their own node" : `Leaving ${host(from)}`,
  };
  if (bytes_total === null) return { ...common, tone: now - started_at > OVERDUE_MS ? "warn" : "" };
  // A copy in pages may well take long, since the user keeps working meanwhile.
  return {
    ...common,
    tone: "busy",
    copied: `${bytes(bytes_copied ?? 0)} of ${bytes(bytes_total)} copied`,
    left: timeLeft(seconds_left),
    progress: { max: Math.max(bytes_total, 1), value: bytes_copied ?? 0 },
    // Calling off a restore would leave the user with a lost node, or with neither their old data nor the backup's.
    cancel: from_backup ? undefined : () => cancelMove(move),
  };
}

/** @type {(overview: Overview) => Activity[]} */
function describeMoves({ now, moves }) {
  // Every long copy is listed, so that each can be cancelled.
  const shown = moves
    .filter((move, index) => index < SHOWN_MOVES || move.bytes_total !== null)
    .map((move) => describeMove(move, now));
  const others = moves.length - shown.length;
  return others > 0 ? [...shown, { key: "others", what: "", detail: `and ${number(others)} more` }] : shown;
}

/** @type {(overview: Overview) => Activity[]} */
function describeBacklog({ now, nodes, backlog }) {
  return backlog.map(({ url, calls, since }) => {
    const wait = now - (since ?? now);
    const removed = !nodes.some((node) => node.url === url);
    return {
      key: url,
      what: host(url),
      badge: plural(calls, "call"),
      tone: wait > OVERDUE_MS ? "warn" : "",
      detail: removed ? "Removed; retried in case it returns" : "Retried until the node answers",
      when: `waiting ${duration(wait)}`,
      forget: removed ? () => forgetCalls(url) : undefined,
    };
  });
}

/** @type {(list: string, activities: Activity[]) => void} */
function showList(list, activities) {
  showRows(list, "#activity-row", activities, (activity) => activity.key, (row, activity) => {
    const { what, badge = "", tone = "", detail = "", when = "", problem } = activity;
    const { copied = "", left = "", progress, forget, cancel, stop } = activity;
    fill(row, { ".what": what, ".badge": badge, ".detail": detail, ".when": when });
    fill(row, { ".copied": copied, ".left": left });
    explain(row, { ".problem": problem ?? "" });
    reveal(row, { progress: Boolean(progress) });
    find(".badge", row).className = `badge ${tone}`;
    for (const [button, action] of Object.entries({ ".forget": forget, ".call-off": cancel, ".stop": stop })) {
      Object.assign(find(button, row), { hidden: !action, onclick: action ?? null });
    }
    Object.assign(find("progress", row), progress);
  });
}
