// Finding users, and seeing what they store, on the dashboard in headless Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { api, button, confirm, fitsPhone, lookUp, open, shows, signUp } from "./dashboard.js";
import { dev, eventually, extraNode } from "./support.js";
import { syncServer } from "./sync.js";

/** Waits until a list has users of these names. */
const lists = (page, list, names) =>
  eventually(async () => (assert.deepEqual(await page.locator(`${list} .name`).allTextContents(), names), true));

test("a look-up finds users by a part of their name", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  for (const name of ["alice", "malice", "bob", "Zoë Ng"]) await signUp(cluster, name);
  const { page, faults } = await open(t, cluster);

  await lookUp(page, "LIC");
  await lists(page, "#matches", ["alice@dev", "malice@dev"]);
  await button(page.locator("#matches"), "malice@dev").click();
  await lists(page, "#users:focus", ["malice@dev"]);
  await lists(page, "#matches", []);

  await lookUp(page, "alice@dev");
  await lists(page, "#users", ["alice@dev"]);
  await lookUp(page, "zoë");
  await lists(page, "#matches", ["Zoë Ng@dev"]);
  assert.deepEqual(faults, []);
});

test("an open card follows its user, and leaves the focus and a dialog alone", async (t) => {
  const cluster = await dev(t);
  const { uid } = await signUp(cluster, "alice");
  await signUp(cluster, "malice");
  await cluster.run("users", "move", `${uid}`, "--to", cluster.nodes[0]);
  const { page, dialog, faults } = await open(t, cluster);
  const card = page.locator("#users > li");
  await lookUp(page, "alice@dev");

  await button(card, "Delete").focus();
  await cluster.run("users", "move", `${uid}`, "--to", cluster.nodes[1]);
  await shows(card, cluster.nodes[1]);
  await page.keyboard.press("Enter");
  await dialog.getByLabel("to confirm").fill("half");
  await cluster.run("users", "block", `${uid}`);
  await shows(card, /^Blocked$/);
  assert.equal(await dialog.locator("input:focus").inputValue(), "half");
  await confirm(dialog, "Cancel");

  // A blocked account would stay, under a new uid.
  await cluster.run("users", "unblock", `${uid}`);
  await cluster.run("users", "delete", `${uid}`);
  await shows(page, "“alice@dev” has been deleted");
  assert.equal(await page.locator("#users:focus:empty").count(), 1);
  assert.deepEqual(faults, []);
});

test("a card says that a node with the user's old data has been removed", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { uid } = await signUp(cluster, "alice");
  const lost = await extraNode(t, cluster);
  await cluster.run("nodes", "add", lost.url, "--capacity", "10");
  await cluster.run("users", "move", `${uid}`, "--to", lost.url);
  await lost.kill();
  const { page, faults } = await open(t, cluster);
  const card = page.locator("#users > li");
  await lookUp(page, uid);
  await shows(card, lost.url);

  await cluster.run("nodes", "drain", lost.url, "--abandon-data");
  await cluster.run("nodes", "remove", lost.url);
  await shows(card, cluster.nodes[0]);
  await shows(card, `${lost.url} (removed)`);
  assert.deepEqual(faults, []);
});

test("the list is filtered by node and by block, until that node is removed", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const uids = {};
  for (const name of ["alice", "bob", "carol"]) uids[name] = `${(await signUp(cluster, name)).uid}`;
  const extra = await extraNode(t, cluster);
  await cluster.run("nodes", "add", extra.url, "--capacity", "10");
  await cluster.run("users", "move", uids.carol, "--to", extra.url);
  await cluster.run("users", "block", uids.bob);
  const { page, faults } = await open(t, cluster);
  const [byNode, byBlock] = [page.getByLabel("Filter by node"), page.getByLabel("Filter by block")];

  await byBlock.selectOption("Only blocked");
  await lists(page, "#user-list", ["bob@dev"]);
  await byNode.selectOption(extra.url);
  await shows(page, "No user fits");
  await byBlock.selectOption("Not blocked");
  await lists(page, "#user-list", ["carol@dev"]);

  await cluster.run("nodes", "drain", extra.url);
  await cluster.run("nodes", "remove", extra.url);
  await lists(page, "#user-list", ["alice@dev", "carol@dev"]);
  assert.equal(await byNode.inputValue(), "");
  assert.deepEqual(faults, []);
});

test("records are loaded only on demand, as text, and each look is logged", async (t) => {
  const hostile = `<img src=x onerror=alert(1)><b>${"W".repeat(200)}`;
  const cluster = await dev(t, { nodes: 1 });
  const { uid, notes } = await signUp(cluster, "alice");
  await notes.put("first", { hostile });
  const { page, dialog, faults } = await open(t, cluster);
  const looks = async () => (await api(cluster, "GET", `audit?target=${uid}`)).length;

  await lookUp(page, uid);
  await shows(page.locator("#users"), "written to the audit log");
  assert.equal(await looks(), 0);
  await button(page, "Show their records").click();
  await shows(dialog, /^1 record · \d+ B$/);
  await button(dialog, "notes").click();
  await shows(dialog, JSON.stringify({ hostile }));
  assert.equal(await page.locator("img, b").count(), 0);
  await fitsPhone(page);
  await page.waitForResponse(`**/api/users?q=${uid}`);
  assert.equal(await looks(), 2);
  assert.deepEqual(faults, []);
});

test("a Sync user's records come a page at a time", async (t) => {
  const server = await syncServer(t);
  const alice = await server.signIn("alice");
  const ids = Array.from({ length: 101 }, (_, index) => `r${100 + index}`);
  for (const id of ids) assert.equal(await alice.store(`ciphertext of ${id}`, id), 200);
  const { page, dialog, faults } = await open(t, server);

  await lookUp(page, alice.uid);
  await button(page, "Show their records").click();
  await button(dialog, "tabs").click();
  await shows(dialog, "ciphertext of r100");
  assert.ok((await dialog.locator(".id").count()) < ids.length);
  while (await button(dialog, "Show more").isVisible()) {
    await button(dialog, "Show more").click();
    await dialog.locator("li:focus").waitFor();
  }
  assert.deepEqual(await dialog.locator(".id").allTextContents(), ids);
  assert.deepEqual(faults, []);
});
