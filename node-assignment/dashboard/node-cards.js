// Draws a card for each node.
import { drain, stopJob } from "./jobs.js";
import { changeCapacity, fullness, removeNode, togglePlacing } from "./nodes.js";
import { showTraffic } from "./traffic.js";
import { explain, fill, find, reveal, showRows } from "./ui.js";
import { bytes, canonical, number, percent, plural } from "./wording.js";

/** @import { Job, NodeInfo, Overview, Shard } from "./api.js" */

const KINDS = { eyrie: "Eyrie", mozilla: "Mozilla’s server" };

/** @param {Overview} overview */
export function showNodes(overview) {
  showRows("#nodes", "#node-row", overview.nodes, (node) => node.id, (row, node) => {
    showNode(row, node);
    showLoad(row, node);
    showActions(row, node, overview.jobs);
    showStanding(row, node, overview.shards);
    row.dataset.traffic = node.kind === "eyrie" ? canonical(node.url) : "";
    showTraffic(row);
  });
}

/** @type {(row: HTMLElement, node: NodeInfo) => void} */
function showNode(row, node) {
  const { url, service, kind, downed, backoff, draining, healthy } = node;
  const [health, tone] = !healthy ? ["Failing", "bad"] : kind === "eyrie" ? ["Healthy", "good"] : ["Not probed", ""];
  fill(row, { ".url": url, ".health": health, ".service": `${service} · ${KINDS[kind]}` });
  explain(row, { ".problem": node.problem ?? "" });
  reveal(row, { ".draining": draining, ".downed": downed, ".backoff": backoff && !draining });
  find(".health", row).className = `health state ${tone}`;
}

/** @type {(row: HTMLElement, node: NodeInfo) => void} */
function showLoad(row, node) {
  const { users, capacity, stored_bytes, free_bytes } = node;
  const { part, whole, byDisk } = fullness(node);
  fill(row, {
    ".count": `${number(users)} of ${plural(capacity, "user")}`,
    ".share": `${percent(part, whole)}${byDisk ? " by disk" : ""}`,
    ".stored": stored_bytes === null ? "" : `${bytes(stored_bytes)} stored`,
    ".free": free_bytes === null ? "" : `${bytes(free_bytes)} free`,
  });
  reveal(row, { ".full": part >= whole });
  find("meter", row, HTMLMeterElement).value = whole > 0 ? part / whole : Math.sign(part);
}

/** @type {(row: HTMLElement, node: NodeInfo, jobs: Job[]) => void} */
function showActions(row, node, jobs) {
  const { url, kind, downed, backoff, draining } = node;
  const job = draining && jobs.find(({ kind, state }) => kind === "drain" && state === "running");
  fill(row, { ".placing": job ? "Stop draining" : downed || backoff ? "Resume placing" : "Stop placing" });
  reveal(row, { ".drain": kind === "eyrie" && !draining });
  find(".actions", row).ariaLabel = url;
  find(".capacity", row).onclick = () => changeCapacity(node);
  find(".placing", row).onclick = () => (job ? stopJob(job) : togglePlacing(node));
  find(".drain", row).onclick = () => drain(node);
  find(".remove", row).onclick = () => removeNode(node);
}

/** @type {(row: HTMLElement, node: NodeInfo, shards: Shard[]) => void} */
function showStanding(row, { url, kind }, shards) {
  const problem = kind === "eyrie" && shards.find((shard) => shard.url === canonical(url))?.problem;
  explain(row, { ".standing": problem ? `This node ${problem}.` : "" });
  reveal(row, { ".out-of-step": Boolean(problem) });
}
