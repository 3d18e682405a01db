// Draws the overview that the page polls for.
import { OVERDUE_MS, showActivity } from "./activity.js";
import { SYNC } from "./api.js";
import { invite } from "./invite.js";
import { rebalance } from "./jobs.js";
import { jumpTo } from "./look-up.js";
import { showNodes } from "./node-cards.js";
import { addNode } from "./nodes.js";
import { fill, find, reveal, showRows } from "./ui.js";
import { duration, number, percent, plural } from "./wording.js";

/** @import { MissingData, Overview } from "./api.js" */

/** @param {Overview} overview */
export function showOverview(overview) {
  const failing = overview.nodes.filter((node) => !node.healthy).length;
  document.title = failing > 0 ? `${plural(failing, "node")} failing · Eyrie` : "Eyrie";
  showTotals(overview, failing);
  const own = overview.nodes.filter((node) => node.kind === "eyrie");
  const movable = overview.services.filter((service) => own.some((node) => node.service === service));
  reveal(document, { "#rebalance": movable.length > 0, "#moving": movable.length > 0 || overview.jobs.length > 0 });
  find("#rebalance").onclick = () => rebalance(movable);
  find("#refused").classList.toggle("expected", overview.nodes.some((node) => node.service === SYNC));
  find("#invite").onclick = () => invite(overview);
  find("#add-node").onclick = () => addNode(overview.nodes);
  showNodes(overview);
  showMissingData(overview.missing_data);
  showActivity(overview);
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
