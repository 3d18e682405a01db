// The list of all users, a page at a time.
import { SYNC } from "./api.js";
import { feed, reportIn } from "./feed.js";
import { bytes, fill, find, host, reveal, showRows } from "./ui.js";
import { lookUp, nameOf } from "./users.js";

/** @import { UserInfo } from "./api.js" */

const PAGE_SIZE = 10;

/** @type {number[]} The last uid of each page before the one that is wanted. */
let trail = [];

const pages = feed({
  // One user more tells whether there is a next page.
  path: () => `users/list?limit=${PAGE_SIZE + 1}${trail.length > 0 ? `&after=${trail.at(-1)}` : ""}`,
  show: showPage,
  report: reportIn("#user-list-failure"),
});

export const userList = {
  ...pages,
  stop() {
    pages.stop();
    trail = [];
    reveal(document, { "#pager": false, "#no-users": false });
  },
};

/** @param {number[]} wanted */
function turnTo(wanted) {
  trail = wanted;
  pages.poll();
}

/** @param {UserInfo[]} users */
function showPage(users) {
  const [shown, hasNext] = [trail, users.length > PAGE_SIZE];
  // The users of the last page have been deleted.
  if (users.length === 0 && shown.length > 0) return turnTo(shown.slice(0, -1));
  showRows("#user-list", "#listed-user-row", users.slice(0, PAGE_SIZE), (user) => user.uid, showUser);
  fill(document, { "#page": `Page ${shown.length + 1}` });
  reveal(document, { "#pager": hasNext || shown.length > 0, "#no-users": users.length === 0 });
  offer("#previous-page", shown.length > 0 ? shown.slice(0, -1) : null);
  offer("#next-page", hasNext ? [...shown, users[PAGE_SIZE - 1].uid] : null);
}

/** @type {(button: string, wanted: number[] | null) => void} */
function offer(button, wanted) {
  // Disabling the button instead would drop the focus.
  Object.assign(find(button), { ariaDisabled: wanted ? null : "true", onclick: wanted && (() => turnTo(wanted)) });
}

/** @type {(row: HTMLElement, user: UserInfo) => void} */
function showUser(row, user) {
  const { uid, service, node, stored_bytes } = user;
  fill(row, {
    ".name": nameOf(user),
    ".stored": stored_bytes !== null ? bytes(stored_bytes) : service === SYNC ? "size unknown" : "",
    ".detail": `uid ${uid} · ${service} · ${node ? host(node) : "no node"}`,
  });
  reveal(row, { ".blocked": user.blocked });
  find(".stored", row).classList.toggle("muted", stored_bytes === null);
  find(".name", row).onclick = () => {
    const query = find("#query", document, HTMLInputElement);
    query.value = `${uid}`;
    lookUp(query.value).then(() => find("#users").focus());
  };
}
