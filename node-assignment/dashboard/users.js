// Revoking, blocking and deleting a user.
import { call, token } from "./api.js";
import { ask, field } from "./dialogs.js";
import { complain, element, notify } from "./ui.js";
import { nameOf } from "./user-card.js";
import { withoutCommands } from "./wording.js";

/** @import { Delivery, UserInfo } from "./api.js" */

/**
 * Changes a user, and says if some node has yet to hear of it.
 * @param {string} done
 * @param {Parameters<typeof call>} request
 */
export async function change(done, ...request) {
  tellChange(done, await call(...request));
}

/** @type {(done: string, delivery: Delivery) => void} */
export function tellChange(done, { pending }) {
  // The operator may have signed out during a long move.
  if (!token.get()) return;
  if (pending.length === 0) notify(done);
  else notify(`${done} A node has yet to confirm: ${withoutCommands(pending.join("; "))}`, "warn");
}

/** @param {UserInfo} user */
export function revoke({ uid }) {
  ask({
    title: `Revoke the tokens of uid ${uid}?`,
    content: ["Their tokens and sessions end now, on every device. They may sign in again."],
    verb: "Revoke",
    action: () => change(`Revoked the tokens of uid ${uid}.`, "POST", `users/${uid}/revoke`),
  });
}

/** @type {(user: UserInfo, revocable: boolean) => void} */
export function block({ uid }, revocable) {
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
export function unblock({ uid }) {
  change(`Unblocked uid ${uid}.`, "POST", `users/${uid}/unblock`).catch(complain);
}

/** @param {UserInfo} user */
export function erase(user) {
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
