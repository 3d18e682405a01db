// The Sync requests that were refused lately, and letting in an account that was turned away.
import { call } from "./api.js";
import { ask } from "./dialogs.js";
import { feed, reportIn } from "./feed.js";
import { element, explain, fill, find, notify, reveal, showRows } from "./ui.js";
import { date, plural } from "./wording.js";

/** @import { Refusal } from "./api.js" */

const list = feed({ path: () => "refusals", show: showRefusals, report: reportIn("#refusals-failure") });

export const refusals = {
  ...list,
  stop() {
    list.stop();
    reveal(document, { "#no-refusals": false });
  },
};

/** @param {Refusal[]} newestFirst */
function showRefusals(newestFirst) {
  // Strangers' requests must not bury the accounts that wait.
  const all = [...newestFirst].sort((a, b) => Number(b.account !== null) - Number(a.account !== null));
  /** @param {Refusal} refusal */
  const keyOf = (refusal) => (refusal.account ? `${refusal.client} ${refusal.account}` : all.indexOf(refusal));
  showRows("#refusals", "#refusal-row", all, keyOf, showRefusal);
  reveal(document, { "#no-refusals": all.length === 0 });
}

/** @type {(row: HTMLElement, refusal: Refusal) => void} */
function showRefusal(row, refusal) {
  const { at, count, code, cause, request, client, account } = refusal;
  fill(row, {
    ".client": client,
    ".code": `${code}`,
    ".account": account ?? "",
    ".request": request,
    ".when": count > 1 ? `${plural(count, "time")}, last ${date(at)}` : date(at),
  });
  explain(row, { ".cause": cause });
  reveal(row, { ".waiting": account !== null });
  find(".waiting", row).ariaLabel = account;
  find(".admit", row).onclick = account ? () => admit(account, refusal) : null;
}

/** @type {(account: string, refusal: Refusal) => void} */
function admit(account, { client, at }) {
  ask({
    title: "Admit this account?",
    content: [
      element("strong", {}, account),
      `It last tried on ${date(at)} (${client}).`,
      "Anyone with an account can appear in this list. Admit it only if that is when a device that you know synced.",
    ],
    verb: "Admit",
    async action() {
      await call("POST", "users/allocate", { email: account });
      notify(`Admitted ${account}. It gets in at its next sync.`);
    },
  });
}
