// The list of all users, a page at a time.
import { pagedFeed, reportIn } from "./feed.js";
import { jumpTo } from "./look-up.js";
import { fill, find, reveal, showRows } from "./ui.js";
import { nameOf } from "./user-card.js";
import { bytes, host } from "./wording.js";

/** @import { UserInfo } from "./api.js" */

const PAGE_SIZE = 10;

const pages = pagedFeed({
  // One user more tells whether there is a next page.
  path: (after) => `users/list?limit=${PAGE_SIZE + 1}${after ? `&after=${after}` : ""}`,
  measure: (users) => ({ count: users.length, next: users.length > PAGE_SIZE ? `${users[PAGE_SIZE - 1].uid}` : null }),
  show: showPage,
  report: reportIn("#user-list-failure"),
  pager: "#pager",
});

export const userList = {
  ...pages,
  stop() {
    pages.stop();
    reveal(document, { "#no-users": false });
  },
};

/** @param {UserInfo[]} users */
function showPage(users) {
  const shown = users.slice(0, PAGE_SIZE);
  showRows("#user-list", "#listed-user-row", shown, (user) => user.uid, showUser);
  reveal(document, { "#no-users": users.length === 0, "#stored-title": shown.length > 0 });
}

/** @type {(row: HTMLElement, user: UserInfo) => void} */
function showUser(row, user) {
  const { uid, service, node, stored_bytes } = user;
  fill(row, {
    ".name": nameOf(user),
    ".stored": stored_bytes === null ? "size unknown" : bytes(stored_bytes),
    ".detail": `uid ${uid} · ${service} · ${node ? host(node) : "no node"}`,
  });
  reveal(row, { ".blocked": user.blocked });
  find(".stored", row).classList.toggle("muted", stored_bytes === null);
  find(".name", row).onclick = () => jumpTo(uid);
}
