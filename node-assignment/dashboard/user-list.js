// The list of all users, a page at a time.
import { withQuery } from "./api.js";
import { pagedFeed, reportIn } from "./feed.js";
import { jumpTo } from "./look-up.js";
import { fill, find, reveal, showRows } from "./ui.js";
import { nameOf } from "./user-card.js";
import { bytes, host } from "./wording.js";

/** @import { NodeInfo, UserInfo } from "./api.js" */

const PAGE_SIZE = 10;

const byNode = find("#filter-node", document, HTMLSelectElement);
const byBlock = find("#filter-blocked", document, HTMLSelectElement);

const pages = pagedFeed({
  // One user more tells whether there is a next page.
  path: (after) => withQuery("users/list", { limit: PAGE_SIZE + 1, after, node: byNode.value, blocked: byBlock.value }),
  measure: (users) => ({ count: users.length, next: users.length > PAGE_SIZE ? `${users[PAGE_SIZE - 1].uid}` : null }),
  show: showPage,
  report: reportIn("#user-list-failure"),
  pager: "#pager",
});

export const userList = {
  ...pages,
  stop() {
    pages.stop();
    byNode.replaceChildren();
    byBlock.value = "";
    reveal(document, { "#no-users": false });
  },
};

/** @param {NodeInfo[]} nodes */
export function offerNodeFilter(nodes) {
  const chosen = byNode.value;
  // One URL may serve both services.
  const urls = ["", ...new Set(nodes.map((node) => node.url))];
  showRows(byNode, "#option-row", urls, (url) => url, (option, url) => {
    const label = url ? host(url) : "On any node";
    if (option.textContent !== label) Object.assign(option, { value: url, textContent: label });
  });
  if (byNode.value === chosen) return;
  byNode.value = "";
  pages.rewind();
}

/** @param {UserInfo[]} users */
function showPage(users) {
  showRows("#user-list", "#listed-user-row", users.slice(0, PAGE_SIZE), (user) => user.uid, showUser);
  fill(document, { "#no-users": byNode.value || byBlock.value ? "No user fits." : "Nobody has signed in yet." });
  reveal(document, { "#no-users": users.length === 0 });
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

byNode.onchange = byBlock.onchange = pages.rewind;
