// Draws a user's card.
import { APP } from "./api.js";
import { removeHiddenScore } from "./hidden-scores.js";
import { viewRecords } from "./records.js";
import { server } from "./server.js";
import { complain, fill, find, reveal, showRows } from "./ui.js";
import { giveUpData, move, restore } from "./user-moves.js";
import { block, erase, revoke, unblock } from "./users.js";
import { bytes, canonical, date, number } from "./wording.js";

/** @import { UserInfo } from "./api.js" */

/** @type {Record<string, string>} */
const FACT_HINTS = {
  Generation: "Their provider may raise it when the password changes.",
  Epoch: "Raising it ends their tokens, as revoking does.",
};

/**
 * Mozilla's storage servers cannot be told that a token has ended, and cannot hand data over.
 * @param {UserInfo} user
 */
const isOnOwnNode = (user) =>
  user.service === APP ||
  server.nodes.some(({ url, service, kind }) => url === user.node && service === user.service && kind === "eyrie");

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

/** @type {(row: HTMLElement, user: UserInfo) => void} */
export function showCard(row, user) {
  const revocable = isOnOwnNode(user);
  const movable = user.service === APP || (revocable && user.replaced_at === null);
  showFacts(find(".facts", row), user);
  fill(row, { ".name": nameOf(user), ".block": user.blocked ? "Unblock" : "Block" });
  reveal(row, { ".blocked": user.blocked, ".move": movable, ".revoke": revocable, ".missing": user.data_missing });
  reveal(row, { ".restore": movable, ".inspect": revocable, ".scores": user.blocked && user.service === APP });
  find(".actions", row).ariaLabel = `uid ${user.uid}`;
  find(".view-records", row).onclick = () => viewRecords(user.uid);
  find(".remove-score", row).onclick = () => removeHiddenScore(user).catch(complain);
  find(".move", row).onclick = () => move(user).catch(complain);
  find(".restore", row).onclick = find(".restore-missing", row).onclick = () => restore(user).catch(complain);
  find(".give-up", row).onclick = () => giveUpData(user);
  find(".revoke", row).onclick = () => revoke(user);
  find(".block", row).onclick = () => (user.blocked ? unblock(user) : block(user, revocable));
  find(".delete", row).onclick = () => erase(user);
}

/** @type {(list: HTMLElement, user: UserInfo) => void} */
function showFacts(list, user) {
  const facts = Object.entries({
    uid: `${user.uid}`,
    "Stored as": nameOf(user) === user.email ? null : user.email,
    Service: user.service,
    Node: user.node ? describeNode(user.node) : "none",
    Stores: user.stored_bytes === null ? null : bytes(user.stored_bytes),
    [user.moving_to === user.node ? "Restoring on" : "Moving to"]: user.moving_to,
    Created: date(user.created_at),
    Replaced: user.replaced_at === null ? null : date(user.replaced_at),
    // A retired account has the largest 64-bit number, which JSON.parse rounds.
    Generation: Number.isSafeInteger(user.generation) ? `${user.generation}` : "retired",
    Epoch: `${user.epoch}`,
    Device: user.device,
    "Data left on": user.data_left_on.map(describeNode).join(", "),
    "Calls waiting": user.pending_calls > 0 ? number(user.pending_calls) : null,
  }).filter(([, value]) => value);
  showRows(list, "#fact-row", facts, ([name]) => name, (row, [name, value]) => {
    fill(row, { dt: name, dd: value ?? "", ".hint": FACT_HINTS[name] ?? "" });
  });
}

/** @param {string} url */
const describeNode = (url) =>
  server.nodes.some((node) => canonical(node.url) === canonical(url)) ? url : `${url} (removed)`;
