// Inviting a machine to join as a node.
import { call, token } from "./api.js";
import { ask, field, present, serviceOption } from "./dialogs.js";
import { capacityInput, urlInput } from "./nodes.js";
import { fill, find, fromTemplate } from "./ui.js";
import { date, host } from "./wording.js";

/** @import { Invitation, Overview } from "./api.js" */

/** @param {Overview} overview */
export function invite({ nodes, services, tokenserver_url }) {
  const url = urlInput("https://node2.example.com");
  const capacity = capacityInput("");
  const { service, serviceField } = serviceOption(services, nodes.at(-1)?.service);
  const tokenServer = tokenserver_url === null ? urlInput("https://eyrie.example.com") : null;
  ask({
    title: "Invite a machine",
    content: [
      "You get a command to run on the new machine, which makes it a node.",
      field("URL of the new node", url),
      field("Capacity, in users", capacity),
      serviceField,
      ...(tokenServer ? [field("URL of the token server", tokenServer)] : []),
    ],
    verb: "Invite",
    async action() {
      const invitation = await call("POST", "nodes/invite", {
        url: url.value,
        capacity: capacity.valueAsNumber,
        service: service.value,
        tokenserver_url: tokenServer?.value,
      });
      return () => showInvitation(invitation);
    },
  });
}

/** @param {Invitation} invitation */
function showInvitation({ command, url, expires_at }) {
  // The operator may have signed out meanwhile.
  if (!token.get()) return;
  const steps = fromTemplate("#invitation");
  fill(steps, { ".join": command, ".expiry": date(expires_at) });
  find(".copy", steps).onclick = async () => {
    const copied = await copyText(find(".join", steps));
    fill(steps, { ".copied": copied ? "Copied." : "The browser would not copy it. It is selected for you to copy." });
  };
  present(`Invitation for ${host(url)}`, [steps]);
}

/** @param {HTMLElement} source */
async function copyText(source) {
  getSelection()?.selectAllChildren(source);
  try {
    await navigator.clipboard.writeText(source.textContent ?? "");
    return true;
  } catch {
    // A page on plain HTTP has no `navigator.clipboard`, unless it is on loopback.
    return document.execCommand("copy");
  }
}
