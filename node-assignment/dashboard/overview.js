// Draws what the page polls for: totals, nodes and activity.
import { SYNC } from "./api.js";
import { addNode, changeCapacity, drain, forgetCalls, rebalance, removeNode, togglePlacing } from "./nodes.js";
import { bytes, duration, explain, fill, find, host, number, percent, plural, reveal, showRows } from "./ui.js";
import { cancelMove, jumpTo } from "./users.js";

/**
 * @import { Job, MissingData, Move, NodeInfo, Overview, Shard } from "./api.js"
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
 */

const SHOWN_JOBS = 5;
const SHOWN_MOVES = 4;
/** Every move leaves calls waiting for a moment; only older ones are worth a colour. */
const OVERDUE_MS = 5000;
const KINDS = { eyrie: "Eyrie", mozilla: "Mozilla’s server" };
const JOB_BADGES = {
  running: { badge: "Running", tone: "busy" },
  done: { badge: "Done", tone: "good" },
  failed: { badge: "Failed", tone: "bad" },
};

/** @param {Overview} overview */
export function showOverview(overview) {
  const failing = overview.nodes.filter((node) => !node.healthy).length;
  document.title = failing > 0 ? `${plural(failing, "node")} failing · Eyrie` : "Eyrie";
  showTotals(overview, failing);
  const movable = [...new Set(overview.nodes.filter((node) => node.kind === "eyrie").map((node) => node.service))];
  reveal(document, { "#rebalance": movable.length > 0, "#moving": movable.length > 0 || overview.jobs.length > 0 });
  find("#rebalance").onclick = () => rebalance(movable.sort());
  find("#refused").classList.toggle("expected", overview.nodes.some((node) => node.service === SYNC));
  find("#add-node").onclick = () => addNode(overview.nodes);
  showRows("#nodes", "#node-row", overview.nodes, (node) => node.id, (row, node) => {
    showNode(row, node);
    showStanding(row, node, overview.shards);
  });
  showMissingData(overview.missing_data);
  showActivity("#jobs", overview.jobs.slice(0, SHOWN_JOBS).map((job) => describeJob(job, overview.now)));
  showActivity("#moves", describeMoves(overview));
  showActivity("#backlog", describeBacklog(overview));
}

/** @type {(overview: Overview, failing: number) => void} */
function showTotals({ now, nodes, moves, backlog }, failing) {
  /** @type {<T>(items: T[], count: (item: T) => number) => number} */
  const sum = (items, count) => items.reduce((total, item) => total + count(item), 0);
  const open = nodes.filter((node) => node.healthy && !node.downed && !node.backoff && node.users < node.capacity);
  const [users, capacity] = [sum(nodes, (node) => node.users), sum(nodes, (node) => node.capacity)];
  const room = sum(open, (node) => node.capacity - node.users);
  // Room on one service's nodes is of no use to the other's users.
  const services = [...new Set(nodes.map((node) => node.service))];
  const closed = services.find((service) => !open.some((node) => node.service === service));
  const wait = Math.max(0, ...backlog.map(({ since }) => now - (since ?? now)));
  const totals = [
    {
      label: "Users",
      // A user who is moving takes up a place on both nodes.
      value: Math.max(users - moves.length, 0),
      detail: moves.length > 0 ? `${number(moves.length)} moving` : `${percent(users, capacity)} of capacity`,
    },
    {
      label: "Room for new users",
      value: room,
      detail: `on ${plural(open.length, "node")}${room && closed ? `, none for ${closed}` : ""}`,
      tone: room && !closed ? "" : "bad",
    },
    {
      label: "Nodes",
      value: nodes.length,
      detail: failing > 0 ? `${number(failing)} failing` : "none failing",
      tone: failing > 0 ? "bad" : "",
    },
    {
      label: "Calls waiting",
      value: sum(backlog, ({ calls }) => calls),
      detail: backlog.length > 0 ? `for up to ${duration(wait)}` : "all delivered",
      tone: wait > OVERDUE_MS ? "warn" : "",
    },
  ];
  showRows("#totals", "#total-row", totals, (total) => total.label, (row, { label, value, detail, tone }) => {
    fill(row, { ".label": label, ".value": number(value), ".detail": detail });
    row.className = tone ?? "";
  });
}

/** @type {(row: HTMLElement, node: NodeInfo) => void} */
function showNode(row, node) {
  const { url, service, kind, users, capacity, downed, backoff, healthy } = node;
  const [health, tone] = !healthy ? ["Failing", "bad"] : kind === "eyrie" ? ["Healthy", "good"] : ["Not probed", ""];
  fill(row, {
    ".url": url,
    ".health": health,
    ".service": `${service} · ${KINDS[kind]}`,
    ".count": `${number(users)} of ${plural(capacity, "user")}`,
    ".share": percent(users, capacity),
    ".placing": downed || backoff ? "Resume placing" : "Stop placing",
  });
  explain(row, { ".problem": node.problem ?? "" });
  reveal(row, { ".downed": downed, ".backoff": backoff, ".full": users >= capacity, ".drain": kind === "eyrie" });
  find(".health", row).className = `health state ${tone}`;
  find("meter", row, HTMLMeterElement).value = capacity > 0 ? users / capacity : Math.sign(users);
  find(".actions", row).ariaLabel = url;
  find(".capacity", row).onclick = () => changeCapacity(node);
  find(".placing", row).onclick = () => togglePlacing(node);
  find(".drain", row).onclick = () => drain(node);
  find(".remove", row).onclick = () => removeNode(node);
}

/** @type {(row: HTMLElement, node: NodeInfo, shards: Shard[]) => void} */
function showStanding(row, { url, kind }, shards) {
  // A row from plain SQL may spell the URL in another way.
  const problem = kind === "eyrie" && shards.find((shard) => shard.url === url.replace(/\/+$/, ""))?.problem;
  explain(row, { ".standing": problem ? `This node ${problem}.` : "" });
  reveal(row, { ".out-of-step": Boolean(problem) });
}

/** @param {MissingData} missing */
function showMissingData({ count, uids }) {
  const others = count - uids.length;
  reveal(document, { "#missing-data": count > 0, "#more-missing": others > 0 });
  fill(document, { "#missing-count": plural(count, "user"), "#more-missing": `and ${number(others)} more` });
  showRows("#missing-users", "#missing-user-row", uids, (uid) => uid, (row, uid) => {
    fill(row, { ".uid": `uid ${uid}` });
    find(".uid", row).onclick = () => jumpTo(uid);
  });
}

/** @param {number | null} seconds */
const timeLeft = (seconds) => (seconds === null ? "" : `about ${duration(Math.max(seconds, 1) * 1000)} left`);

/** @type {(job: Job, now: number) => Activity} */
function describeJob(job, now) {
  const { id, service, url, state, error, moved, total, bytes_copied, bytes_total, seconds_left, started_at } = job;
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
    when: `started ${duration(now - started_at)} ago`,
    problem: error,
    progress: running ? { max, value } : undefined,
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
function showActivity(list, activities) {
  showRows(list, "#activity-row", activities, (activity) => activity.key, (row, activity) => {
    const { what, badge = "", tone = "", detail = "", when = "", problem } = activity;
    const { copied = "", left = "", progress, forget, cancel } = activity;
    fill(row, { ".what": what, ".badge": badge, ".detail": detail, ".when": when });
    fill(row, { ".copied": copied, ".left": left });
    explain(row, { ".problem": problem ?? "" });
    reveal(row, { progress: Boolean(progress), ".forget": Boolean(forget), ".call-off": Boolean(cancel) });
    find(".badge", row).className = `badge ${tone}`;
    find(".forget", row).onclick = forget ?? null;
    find(".call-off", row).onclick = cancel ?? null;
    Object.assign(find("progress", row), progress);
  });
}
