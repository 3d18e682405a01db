// Drains and rebalances: their plans, and starting and stopping one.
import { call } from "./api.js";
import { abandonOption, ask, rateOption, serviceOption } from "./dialogs.js";
import { element, messageOf, notify } from "./ui.js";
import { host, number, plural } from "./wording.js";

/** @import { Job, NodeInfo, Plan, Transfer } from "./api.js" */

/** @param {NodeInfo} node */
export function drain({ url, service }) {
  const { details, box } = abandonOption();
  const { limit, rate } = rateOption();
  const plan = element("div");
  const order = () => ({ url, service, abandon_data: box.checked });
  const dialog = ask({
    title: `Drain ${host(url)}`,
    content: ["The node stops taking new users, and those that it has move to the others.", plan, limit, details],
    verb: "Start drain",
    async action() {
      await call("POST", "nodes/drain", { ...order(), rate: rate() });
      notify(`Started to drain ${host(url)}.`);
    },
  });
  const preview = previewer(dialog, plan, "Nobody lives on this node.", true);
  box.onchange = () => {
    dialog.offer(box.checked ? "Drain without data" : "Start drain", box.checked);
    preview("nodes/drain", order());
  };
  preview("nodes/drain", order());
}

/** @param {string[]} services Those whose users can move. */
export function rebalance(services) {
  const { service, serviceField } = serviceOption(services);
  const { limit, rate } = rateOption();
  const plan = element("div");
  const order = () => ({ service: service.value });
  const dialog = ask({
    title: "Rebalance",
    content: [
      "Users move, with their data, until each of Eyrie’s own nodes that takes new users is equally full.",
      serviceField,
      plan,
      limit,
    ],
    verb: "Start rebalance",
    async action() {
      await call("POST", "nodes/rebalance", { ...order(), rate: rate() });
      notify("Started to rebalance.");
    },
  });
  const preview = previewer(dialog, plan, "The nodes that take new users are in balance already.", false);
  service.onchange = () => preview("nodes/rebalance", order());
  preview("nodes/rebalance", order());
}

/** @param {Job} job */
export function stopJob({ id, url }) {
  const name = url ? `the drain of ${host(url)}` : "the rebalance";
  ask({
    title: `Stop ${name}?`,
    content: [
      "Those who have moved stay on their new nodes. The moves under way are undone, and nobody loses data.",
      ...(url ? ["The node takes no new users until you resume placing."] : []),
    ],
    verb: "Stop",
    dismissal: "Keep going",
    async action() {
      await call("POST", `jobs/${id}/stop`);
      notify(`Stopped ${name}.`);
    },
  });
}

/**
 * Gives a function that shows an order's dry run, and allows the order only once its plan is in view.
 * @param {ReturnType<typeof ask>} dialog
 * @param {HTMLElement} place
 * @param {string} idle What to say of a plan that moves nobody.
 * @param {boolean} usefulWhenIdle
 * @returns {(path: string, order: object) => Promise<void>}
 */
function previewer(dialog, place, idle, usefulWhenIdle) {
  let latest = 0;
  /** @param {string} text */
  const say = (text) => place.replaceChildren(element("p", { className: "callout" }, text));
  Object.assign(place, { className: "plan", ariaLive: "polite" });
  return async (path, order) => {
    const turn = ++latest;
    dialog.allow(false);
    dialog.fail("");
    say("Working out a plan…");
    try {
      /** @type {Plan} */
      const { transfers, without_room, left_out = [] } = await call("POST", path, { ...order, dry_run: true });
      if (turn !== latest) return;
      if (transfers.length > 0) place.replaceChildren(planTable(transfers));
      else say(without_room > 0 ? "Nobody can move." : idle);
      if (left_out.length > 0) place.append(leftOut(left_out));
      if (without_room > 0) {
        const users = plural(without_room, "user");
        dialog.fail(`The other nodes lack room for ${users}. Invite a machine, or raise a capacity.`);
      }
      dialog.allow(without_room === 0 && (transfers.length > 0 || usefulWhenIdle));
    } catch (error) {
      if (turn !== latest) return;
      place.replaceChildren();
      dialog.fail(messageOf(error));
    }
  };
}

/** @param {Transfer[]} transfers */
function planTable(transfers) {
  /** @type {(tag: "th" | "td", ...cells: string[]) => HTMLElement} */
  const row = (tag, ...cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const total = transfers.reduce((sum, transfer) => sum + transfer.users, 0);
  return element(
    "table",
    {},
    element("caption", {}, `${plural(total, "user")} will move`),
    element("thead", {}, row("th", "From", "To", "Users")),
    element("tbody", {}, ...transfers.map(({ from, to, users }) => row("td", host(from), host(to), number(users)))),
  );
}

/** @param {string[]} urls */
function leftOut(urls) {
  const text = `Left out, since failing or closed to new users: ${urls.map(host).join(", ")}`;
  return element("p", { className: "callout warn" }, text);
}
