// Moving one user: to another node, from a backup, or without their data.
import { call, token } from "./api.js";
import { choicesFor, refreshBackups } from "./backups.js";
import { abandonOption, ask, field, rateOption } from "./dialogs.js";
import { fullness } from "./nodes.js";
import { element, messageOf, notify } from "./ui.js";
import { nameOf } from "./user-card.js";
import { change, tellChange } from "./users.js";
import { date, host, percent } from "./wording.js";

/** @import { Backup, Move, NodeInfo, Restored, UserInfo } from "./api.js" */

/** How long the dialog of a move or a restore stays open for the outcome. */
const MOVE_PATIENCE_MS = 1500;
/** Each holds one of the six connections that a browser opens to a server, and the page needs the others. */
const MAX_AWAITED_MOVES = 3;

/** @type {Set<{uid: number, request: AbortController}>} */
const awaitedMoves = new Set();

/** @param {UserInfo} user */
export async function move({ uid }) {
  /** @type {[NodeInfo[], UserInfo]} */
  const [nodes, user] = await Promise.all([call("GET", "nodes"), call("GET", `users/${uid}`)]);
  const options = nodes
    .filter((node) => node.service === user.service && node.kind === "eyrie" && node.url !== user.node)
    .sort((a, b) => Number(b.healthy) - Number(a.healthy))
    .map((node) => {
      const { part, whole } = fullness(node);
      return new Option(`${host(node.url)} (${node.healthy ? `${percent(part, whole)} full` : "failing"})`, node.url);
    });
  if (options.length === 0) throw new Error("There is no other node to move to. Invite a machine first.");
  const target = element("select", {}, ...options);
  const { details, box } = abandonOption();
  const { limit, rate } = rateOption();
  const dialog = ask({
    title: `Move uid ${uid}`,
    content: ["The user keeps their uid, and stays signed in.", field("To", target), limit, details],
    verb: "Move",
    action: () => startMove(uid, { to: target.value, abandon_data: box.checked, rate: rate() }),
  });
  box.onchange = () => dialog.offer(box.checked ? "Move without data" : "Move", box.checked);
}

/**
 * @param {number} uid
 * @param {{to: string, abandon_data: boolean, rate?: number}} order
 */
function startMove(uid, order) {
  return follow(uid, {
    doing: `Moving uid ${uid}`,
    where: `to ${host(order.to)}`,
    request: (signal) => call("POST", `users/${uid}/move`, order, signal),
    tell: (delivery) => tellChange(`Moved uid ${uid} to ${host(order.to)}.`, delivery),
  });
}

/**
 * The server answers only once a move or a restore has ended. If that takes long, this returns first, and a notice
 * follows.
 * @template Reply
 * @param {number} uid
 * @param {object} work
 * @param {string} work.doing
 * @param {string} work.where It reads on from `doing`.
 * @param {(signal: AbortSignal) => Promise<Reply>} work.request
 * @param {(reply: Reply) => void} work.tell
 */
async function follow(uid, { doing, where, request, tell }) {
  if (awaitedMoves.size >= MAX_AWAITED_MOVES) {
    throw new Error(`This page is waiting for ${awaitedMoves.size} moves already. Let one of them end first.`);
  }
  const awaited = { uid, request: new AbortController() };
  const { signal } = awaited.request;
  awaitedMoves.add(awaited);
  const reply = request(signal).finally(() => awaitedMoves.delete(awaited));
  const isSlow = new Promise((resolve) => setTimeout(resolve, MOVE_PATIENCE_MS, true));
  if (!(await Promise.race([reply.then(() => false), isSlow]))) return reply.then(tell);
  notify(`${doing} ${where}. Activity shows how far it has come.`);
  reply.then(tell, (error) => {
    if (signal.aborted || !token.get()) return;
    // A proxy may have cut the request short, which does not end the move.
    notify(`${doing}: ${messageOf(error).replace(/\.?$/, ".")} Activity shows if it goes on.`, "bad");
  });
}

/** @param {Move} move */
export function cancelMove({ uid, number: moveNumber, from }) {
  ask({
    title: `Cancel the move of uid ${uid}?`,
    content: [
      `They stay on ${host(from)} with all of their data, and what has been copied is discarded.`,
      "A drain or a rebalance that began this move leaves them there, so a drain then ends as failed.",
    ],
    verb: "Cancel the move",
    dismissal: "Keep moving",
    async action() {
      // A request that still waits for the move would report it as failed, or begin it anew.
      for (const awaited of awaitedMoves) if (awaited.uid === uid) awaited.request.abort();
      await change(`Cancelled the move of uid ${uid}.`, "DELETE", `users/${uid}/move?number=${moveNumber}`);
    },
  });
}

/** @param {UserInfo} user */
export async function restore({ uid }) {
  /** @type {[Backup[], UserInfo]} */
  const [all, user] = await Promise.all([call("GET", "backups"), call("GET", `users/${uid}`)]);
  if (!token.get()) return;
  const options = choicesFor(uid, all);
  if (options.length === 0) throw new Error("There is no backup to restore from.");
  const source = element("select", {}, ...options);
  const effects = user.data_missing
    ? ["Their missing data is replaced with the backup’s. Their devices may put back what they wrote since."]
    : [
        "All of their data is replaced with the backup’s, so what they have written since goes.",
        "You can undo this until the next whole backup: what they have now is offered here as “before a restore”.",
      ];
  ask({
    title: `Restore uid ${uid}?`,
    content: [element("strong", {}, nameOf(user)), field("From", source), ...effects],
    verb: "Replace their data",
    danger: true,
    action: () => startRestore(uid, source.value),
  });
}

/** @type {(uid: number, from: string) => Promise<void>} */
function startRestore(uid, from) {
  return follow(uid, {
    doing: `Restoring uid ${uid}`,
    where: "from a backup",
    // One that fails may have kept what the user had all the same.
    request: (signal) => call("POST", `users/${uid}/restore`, { from }, signal).finally(() => void refreshBackups()),
    tell: tellRestore,
  });
}

/** @param {Restored} restored */
function tellRestore({ uid, created_at, replaced }) {
  if (!token.get()) return;
  const undo = replaced ? " To undo it, restore what they had before." : "";
  notify(`Restored uid ${uid} as of ${date(created_at)}.${undo}`);
}

/** @param {UserInfo} user */
export function giveUpData(user) {
  const { uid } = user;
  ask({
    title: `Give up the data of uid ${uid}?`,
    content: [
      element("strong", {}, nameOf(user)),
      "They keep their uid, and are served again without the missing data. Their devices may put back what they have.",
      "If a later copy of the shard exists, put that back instead. If a backup has their data, restore that.",
    ],
    verb: "Give up the data",
    danger: true,
    async action() {
      /** @type {UserInfo} */
      const { node, data_missing } = await call("GET", `users/${uid}`);
      // The dialog may be old, and the same request would abandon the data of a user who has moved on since.
      if (!data_missing) throw new Error("Their data is no longer missing, so nothing was changed.");
      await change(`Gave up the data of uid ${uid}.`, "POST", `users/${uid}/move`, { to: node, abandon_data: true });
    },
  });
}
