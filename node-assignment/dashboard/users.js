// Looking a user up, and what an operator can do to them.
import { APP, call, token } from "./api.js";
import { choicesFor, refreshBackups } from "./backups.js";
import {
  abandonOption,
  ask,
  bytes,
  complain,
  date,
  element,
  field,
  fill,
  find,
  host,
  messageOf,
  notify,
  number,
  percent,
  rateOption,
  reveal,
  showRows,
} from "./ui.js";

/** @import { Backup, Delivery, Move, NodeInfo, Restored, UserInfo } from "./api.js" */

/** How long the dialog of a move or a restore stays open for the outcome. */
const MOVE_PATIENCE_MS = 1500;
/** Each holds one of the six connections that a browser opens to a server, and the page needs the others. */
const MAX_AWAITED_MOVES = 3;
const LOOK_UP_HINT = "Give a uid, or a whole account as in the list below. That is seldom an email address.";
/** @type {Record<string, string>} */
const FACT_HINTS = {
  Generation: "Their provider may raise it when the password changes.",
  Epoch: "Raising it ends their tokens, as revoking does.",
};

/** @type {Set<{uid: number, request: AbortController}>} */
const awaitedMoves = new Set();

let query = "";
let latest = 0;

/** @param {string} text A uid or `subject@provider`. Empty text clears the result. */
export async function lookUp(text) {
  const turn = ++latest;
  query = text;
  /** @type {UserInfo[]} */
  let users = [];
  /** @type {NodeInfo[]} */
  let nodes = [];
  let [result, tone] = ["", "muted"];
  try {
    const search = `users?${new URLSearchParams({ q: text })}`;
    if (text) [users, nodes] = await Promise.all([call("GET", search), call("GET", "nodes")]);
    if (text && users.length === 0) result = `No user matches “${text}”. ${LOOK_UP_HINT}`;
  } catch (error) {
    [result, tone] = [messageOf(error), "callout bad"];
  }
  if (turn !== latest) return;
  Object.assign(find("#look-up-result"), { textContent: result, className: tone });
  showRows("#users", "#user-row", users, (user) => user.uid, (row, user) => showUser(row, user, nodes));
}

/**
 * Looks a user up, and takes the operator there.
 * @param {number} uid
 */
export async function jumpTo(uid) {
  find("#query", document, HTMLInputElement).value = `${uid}`;
  await lookUp(`${uid}`);
  find("#users").focus();
}

/**
 * Mozilla's storage servers cannot be told that a token has ended, and cannot hand data over.
 * @type {(user: UserInfo, nodes: NodeInfo[]) => boolean}
 */
const isOnOwnNode = (user, nodes) =>
  user.service === APP ||
  nodes.some(({ url, service, kind }) => url === user.node && service === user.service && kind === "eyrie");

/**
 * The directory stores an `app-1.0` subject percent-encoded.
 * @param {UserInfo} user
 */
export function nameOf({ service, email }) {
  try {
    return service === APP ? decodeURIComponent(email) : email;
  } catch {
    // Plain SQL may have stored anything.
    return email;
  }
}

/** @type {(name: string, value: string) => HTMLElement[]} */
function fact(name, value) {
  const hint = name in FACT_HINTS ? [element("dd", { className: "hint muted" }, FACT_HINTS[name])] : [];
  return [element("dt", {}, name), element("dd", {}, value), ...hint];
}

/** @type {(row: HTMLElement, user: UserInfo, nodes: NodeInfo[]) => void} */
function showUser(row, user, nodes) {
  const revocable = isOnOwnNode(user, nodes);
  const movable = user.service === APP || (revocable && user.replaced_at === null);
  const facts = Object.entries({
    uid: `${user.uid}`,
    "Stored as": nameOf(user) === user.email ? null : user.email,
    Service: user.service,
    Node: user.node ?? "none",
    Stores: user.stored_bytes === null ? null : bytes(user.stored_bytes),
    [user.moving_to === user.node ? "Restoring on" : "Moving to"]: user.moving_to,
    Created: date(user.created_at),
    Replaced: user.replaced_at === null ? null : date(user.replaced_at),
    // A retired account has the largest 64-bit number, which JSON.parse rounds.
    Generation: Number.isSafeInteger(user.generation) ? `${user.generation}` : "retired",
    Epoch: `${user.epoch}`,
    Device: user.device,
    "Data left on": user.data_left_on.join(", "),
    "Calls waiting": user.pending_calls > 0 ? number(user.pending_calls) : null,
  }).flatMap(([name, value]) => (value ? fact(name, value) : []));
  find(".facts", row).replaceChildren(...facts);
  fill(row, { ".name": nameOf(user), ".block": user.blocked ? "Unblock" : "Block" });
  reveal(row, { ".blocked": user.blocked, ".move": movable, ".revoke": revocable, ".missing": user.data_missing });
  reveal(row, { ".restore": movable });
  find(".actions", row).ariaLabel = `uid ${user.uid}`;
  find(".move", row).onclick = () => move(user).catch(complain);
  find(".restore", row).onclick = find(".restore-missing", row).onclick = () => restore(user).catch(complain);
  find(".give-up", row).onclick = () => giveUpData(user);
  find(".revoke", row).onclick = () => revoke(user);
  find(".block", row).onclick = () => (user.blocked ? unblock(user) : block(user, revocable));
  find(".delete", row).onclick = () => erase(user);
}

/**
 * Changes a user, and says if some node has yet to hear of it.
 * @param {string} done
 * @param {Parameters<typeof call>} request
 */
async function change(done, ...request) {
  await tellChange(done, await call(...request));
}

/** @type {(done: string, delivery: Delivery) => Promise<void>} */
async function tellChange(done, { pending }) {
  // The operator may have signed out during a long move.
  if (!token.get()) return;
  if (pending.length === 0) notify(done);
  else notify(`${done} A node has yet to confirm: ${pending.join("; ")}`, "warn");
  await lookUp(query);
}

/** @param {UserInfo} user */
async function move({ uid }) {
  /** @type {[NodeInfo[], UserInfo]} */
  const [nodes, user] = await Promise.all([call("GET", "nodes"), call("GET", `users/${uid}`)]);
  const options = nodes
    .filter((node) => node.service === user.service && node.kind === "eyrie" && node.url !== user.node)
    .sort((a, b) => Number(b.healthy) - Number(a.healthy))
    .map(({ url, users, capacity, healthy }) => {
      return new Option(`${host(url)} (${healthy ? `${percent(users, capacity)} full` : "failing"})`, url);
    });
  if (options.length === 0) throw new Error("There is no other node to move to. Add one first.");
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
 * @param {(reply: Reply) => Promise<void>} work.tell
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
  lookUp(query);
  reply.then(tell, (error) => {
    if (signal.aborted || !token.get()) return;
    // A proxy may have cut the request short, which does not end the move.
    notify(`${doing}: ${messageOf(error).replace(/\.?$/, ".")} Activity shows if it goes on.`, "bad");
    lookUp(query);
  });
}

/** @param {Move} move */
export function cancelMove({ uid, number: moveNumber, from }) {
  ask({
    title: `Cancel the move of uid ${uid}?`,
    content: [
      `They stay on ${host(from)} with all of their data, and what has been copied is discarded.`,
      "A drain or a rebalance that is running may move them again.",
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
async function restore({ uid }) {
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
async function tellRestore({ uid, created_at, replaced }) {
  if (!token.get()) return;
  const undo = replaced ? " To undo it, restore what they had before." : "";
  notify(`Restored uid ${uid} as of ${date(created_at)}.${undo}`);
  await lookUp(query);
}

/** @param {UserInfo} user */
function giveUpData(user) {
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
      // The card may be old, and the same request would abandon the data of a user who has moved on since.
      if (!data_missing) {
        lookUp(query);
        throw new Error("Their data is no longer missing, so nothing was changed.");
      }
      await change(`Gave up the data of uid ${uid}.`, "POST", `users/${uid}/move`, { to: node, abandon_data: true });
    },
  });
}

/** @param {UserInfo} user */
function revoke({ uid }) {
  ask({
    title: `Revoke the tokens of uid ${uid}?`,
    content: ["Their tokens and sessions end now, on every device. They may sign in again."],
    verb: "Revoke",
    action: () => change(`Revoked the tokens of uid ${uid}.`, "POST", `users/${uid}/revoke`),
  });
}

/** @type {(user: UserInfo, revocable: boolean) => void} */
function block({ uid }, revocable) {
  const present = revocable ? "end now" : "last until they expire";
  ask({
    title: `Block uid ${uid}?`,
    content: [`They get no new tokens until you unblock them, and those that they have ${present}. Their data stays.`],
    verb: "Block",
    danger: true,
    action: () => change(`Blocked uid ${uid}.`, "POST", `users/${uid}/block`),
  });
}

/** @param {UserInfo} user */
function unblock({ uid }) {
  change(`Unblocked uid ${uid}.`, "POST", `users/${uid}/unblock`).catch(complain);
}

/** @param {UserInfo} user */
function erase(user) {
  const { uid } = user;
  const proof = element("input", { required: true, pattern: `${uid}`, inputMode: "numeric", autocomplete: "off" });
  ask({
    title: `Delete uid ${uid}?`,
    content: [
      element("strong", {}, nameOf(user)),
      "This erases the user and all of their data, and cannot be undone. If they sign in again, they are a new user.",
      field(`Type ${uid} to confirm`, proof),
    ],
    verb: "Delete",
    danger: true,
    action: () => change(`Deleted uid ${uid}.`, "DELETE", `users/${uid}`),
  });
}
