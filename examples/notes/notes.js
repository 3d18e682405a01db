import { mergeText, showText } from "./text.js";

const [list, status, notice] = ["#notes", "#status", "#notice"].map((id) => document.querySelector(id));
const items = new Map();
// Each field's text before the next keystroke.
const seen = new WeakMap();
let notes;
let saving = 0;

export async function showNotes(client) {
  notes = await client.bucket("notes").openCopy({ onConflict: merge, onChange: draw, onStatus: drawStatus });
  document.querySelector("#add").onsubmit = (event) => {
    event.preventDefault();
    const text = document.querySelector("#text").value;
    save(notes.put(crypto.randomUUID(), { text, created: Date.now() }));
    event.target.reset();
  };
  document.querySelector("#keep").onclick = () => decide(notes.keep());
  document.querySelector("#destroy").onclick = () => decide(notes.destroy());
  drawStatus(notes.status);
  await draw();
  return notes;
}

// No text is lost: an edit beats a deletion, and two edits are both kept.
function merge({ local, remote, base }) {
  notice.textContent = "A note was changed in two places. All of its text was kept.";
  if (!local || !remote) return local ?? remote;
  if (base) return { ...local, text: mergeText(base.text, local.text, remote.text) };
  // After a restore, what both started from may be unknown.
  if (remote.text.includes(local.text)) return remote;
  return local.text.includes(remote.text) ? local : { ...local, text: `${remote.text}\n${local.text}` };
}

function decide(choice) {
  choice.then(() => location.reload(), (error) => (status.textContent = error.message));
}

async function save(write) {
  saving += 1;
  await write.catch((error) => (notice.textContent = `Not saved: ${error.message}`));
  saving -= 1;
  draw();
}

async function draw() {
  if (notes.status.state === "closed") return;
  const records = (await notes.list()).sort((one, other) => other.data.created - one.data.created);
  // What is being typed is newer than what was read.
  if (saving > 0) return;
  for (const [id, item] of items) {
    if (records.some((record) => record.id === id)) continue;
    item.remove();
    items.delete(id);
  }
  records.forEach(({ id, data }, index) => {
    if (!items.has(id)) items.set(id, list.insertBefore(newItem(id, data), list.children[index] ?? null));
    const field = items.get(id).querySelector("textarea");
    showText(field, data.text);
    seen.set(field, field.value);
  });
}

function newItem(id, data) {
  const item = document.querySelector("#note").content.firstElementChild.cloneNode(true);
  item.querySelector("textarea").oninput = ({ target: field }) => {
    const [before, typed] = [seen.get(field), field.value];
    seen.set(field, typed);
    // The copy may have text that the field does not show yet, so only the change is written.
    save(notes.update(id, (now) => ({ ...(now ?? data), text: mergeText(before, typed, now?.text ?? before) })));
  };
  item.querySelector("button").onclick = () => {
    save(notes.delete(id));
    document.querySelector("#text").focus();
  };
  return item;
}

function drawStatus({ state, unsent, refused, error }) {
  // The copy has closed, and waits for the user to say what becomes of its notes.
  const isOtherUser = error?.kind === "other-user";
  document.querySelector("#choice").hidden = !isOtherUser;
  document.querySelector("#own").hidden = isOtherUser;
  status.dataset.state = state;
  status.textContent = {
    synced: "Saved",
    syncing: "Saving…",
    offline: unsent > 0 ? `Offline, ${unsent} to send` : "Offline",
  }[state] ?? `Not saved: ${(refused[0]?.error ?? error)?.message}`;
}
