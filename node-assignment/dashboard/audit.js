// The audit log, a page at a time.
import { withQuery } from "./api.js";
import { pagedFeed, reportIn } from "./feed.js";
import { fill, find, reveal, showRows } from "./ui.js";
import { preciseDate } from "./wording.js";

/** @import { AuditEntry } from "./api.js" */

const PAGE_SIZE = 10;
const VIAS = { command: "by command", api: "by API" };
const OUTCOMES = {
  done: { label: "", tone: "" },
  failed: { label: "Failed", tone: "bad" },
  open: { label: "Running or cut short", tone: "warn" },
};

const input = find("#audit-target", document, HTMLInputElement);

let target = "";

const pages = pagedFeed({
  // One entry more tells whether there is a next page.
  path: (before) => withQuery("audit", { limit: PAGE_SIZE + 1, before, target }),
  measure: (all) => ({ count: all.length, next: all.length > PAGE_SIZE ? `${all[PAGE_SIZE - 1].id}` : null }),
  show: showPage,
  report: reportIn("#audit-failure"),
  pager: "#audit-pager",
});

export const audit = {
  start: pages.start,
  stop() {
    pages.stop();
    filter("");
    fill(document, { "#no-audit": "" });
  },
};

/** @param {string} wanted */
function filter(wanted) {
  input.value = target = wanted;
  reveal(document, { "#audit-all": wanted !== "" });
  pages.rewind();
}

/** @param {AuditEntry[]} entries */
function showPage(entries) {
  showRows("#audit", "#audit-row", entries.slice(0, PAGE_SIZE), (entry) => entry.id, showEntry);
  fill(document, { "#no-audit": target ? `Nothing is logged for “${target}”.` : "Nothing is logged yet." });
}

/** @type {(row: HTMLElement, entry: AuditEntry) => void} */
function showEntry(row, { at, actor, via, action, target, detail, outcome }) {
  const { label, tone } = OUTCOMES[outcome ?? "open"];
  fill(row, {
    ".when": preciseDate(at),
    ".action": action,
    ".target": target,
    ".badge": label,
    ".detail": detail,
    ".actor": `${actor}, ${VIAS[via]}`,
  });
  find(".badge", row).className = `badge ${tone}`;
  const button = find(".target", row);
  Object.assign(button, { hidden: !target, ariaLabel: `Show only ${target}`, onclick: () => filter(target) });
}

find("#audit-filter").onsubmit = (event) => {
  event.preventDefault();
  filter(input.value.trim());
};
find("#audit-all").onclick = () => {
  filter("");
  find("#audit-log").focus({ preventScroll: true });
};
