// Looking a user up, and their card.
import { APP, call } from "./api.js";
import { complain, element, fill, find, messageOf, reveal, showRows } from "./ui.js";
import { giveUpData, move, restore } from "./user-moves.js";
import { block, erase, revoke, unblock } from "./users.js";
import { bytes, date, number } from "./wording.js";

/** @import { NodeInfo, UserInfo } from "./api.js" */

const LOOK_UP_HINT = "Give a uid, or a whole account as in the list below. That is seldom an email address.";
/** @type {Record<string, string>} */
const FACT_HINTS = {
  Generation: "Their provider may raise it when the password changes.",
  Epoch: "Raising it ends their tokens, as revoking does.",
};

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

export const lookUpAgain = () => lookUp(query);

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
