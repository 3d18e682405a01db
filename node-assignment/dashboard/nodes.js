// How full a node is, and adding, changing and removing one.
import { APP, SYNC, call } from "./api.js";
import { ask, field, serviceOption } from "./dialogs.js";
import { server } from "./server.js";
import { complain, element, notify } from "./ui.js";
import { host, plural } from "./wording.js";

/** @import { NodeInfo } from "./api.js" */

const MAX_CAPACITY = 2 ** 31 - 1;

/**
 * How full a node is, as placement reckons it: by users or by disk, whichever is more.
 * @param {NodeInfo} node
 * @returns {{part: number, whole: number, byDisk: boolean}}
 */
export function fullness({ users, capacity, stored_bytes, free_bytes }) {
  const byUsers = { part: users, whole: capacity, byDisk: false };
  if (stored_bytes === null || free_bytes === null) return byUsers;
  const disk = stored_bytes + free_bytes;
  // A few pages of an empty shard are not worth a figure.
  const byDisk = stored_bytes * capacity > users * disk && stored_bytes >= disk / 100;
  return byDisk ? { part: stored_bytes, whole: disk, byDisk } : byUsers;
}

/** @param {string} value */
export const capacityInput = (value) =>
  element("input", { type: "number", min: "0", max: `${MAX_CAPACITY}`, required: true, value });

/** @param {string} placeholder */
export const urlInput = (placeholder) => element("input", { type: "url", required: true, placeholder });

/** @param {NodeInfo[]} nodes The present ones. The form starts out as for another like the last. */
export function addNode(nodes) {
  const url = urlInput("https://node3.example.com");
  const capacity = capacityInput("");
  const { service, serviceField } = serviceOption(server.services, nodes.at(-1)?.service);
  const kind = element("select", {}, new Option("Eyrie", "eyrie"), new Option("Mozilla’s storage server", "mozilla"));
  const [kindField, advice] = [field("Kind", kind), element("p")];
  const adapt = () => {
    const isApp = service.value === APP;
    kindField.hidden = isApp;
    advice.textContent =
      isApp || kind.value === "eyrie"
        ? "It takes new users at once. To give it some of the present ones, rebalance afterwards."
        : "It takes new users at once. The present ones stay where they are.";
  };
  kind.value = nodes.filter((node) => node.service === SYNC).at(-1)?.kind ?? "eyrie";
  service.onchange = kind.onchange = adapt;
  adapt();
  ask({
    title: "Add a node",
    content: [
      "This is for a node that has its settings already. For a new machine, use Invite.",
      advice,
      field("URL", url),
      field("Capacity, in users", capacity),
      serviceField,
      kindField,
    ],
    verb: "Add node",
    async action() {
      await call("POST", "nodes", {
        url: url.value,
        capacity: capacity.valueAsNumber,
        service: service.value,
        kind: service.value === APP ? "eyrie" : kind.value,
      });
      notify(`Added ${host(url.value)}.`);
    },
  });
}

/** @param {NodeInfo} node */
export function changeCapacity({ url, service, users, capacity }) {
  const input = capacityInput(`${capacity}`);
  ask({
    title: `Capacity of ${host(url)}`,
    content: [`It holds ${plural(users, "user")}. A lower capacity moves nobody.`, field("Capacity, in users", input)],
    verb: "Save",
    async action() {
      await call("PATCH", "nodes", { url, service, capacity: input.valueAsNumber });
      notify(`${host(url)} now admits ${plural(input.valueAsNumber, "user")}.`);
    },
  });
  input.select();
}

/** @param {NodeInfo} node */
export function togglePlacing({ url, service, downed, backoff }) {
  const resume = downed || backoff;
  const flags = resume ? { downed: false, backoff: false } : { backoff: true };
  call("PATCH", "nodes", { url, service, ...flags }).then(
    () => notify(`${resume ? "Resumed" : "Stopped"} placing new users on ${host(url)}.`),
    complain,
  );
}

/** @param {NodeInfo} node */
export function removeNode({ url, service }) {
  ask({
    title: `Remove ${host(url)}?`,
    content: ["Only a node without users can be removed. Its process and its database are left as they are."],
    verb: "Remove",
    danger: true,
    async action() {
      await call("DELETE", `nodes?${new URLSearchParams({ url, service })}`);
      notify(`Removed ${host(url)}.`);
    },
  });
}

/** @param {string} url A node that was removed. */
export function forgetCalls(url) {
  ask({
    title: `Forget the calls for ${host(url)}?`,
    content: [
      "Do this only if the node will never return. It would not learn who has been moved, revoked or deleted.",
    ],
    verb: "Forget",
    danger: true,
    async action() {
      await call("DELETE", `nodes?${new URLSearchParams({ url, forget: "true" })}`);
      notify(`Forgot the calls for ${host(url)}.`);
    },
  });
}
