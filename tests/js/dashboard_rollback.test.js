// What the operator's dashboard shows after a store has gone back, in headless Chromium.
import assert from "node:assert/strict";
import { cp, readdir, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { Client } from "../../client/js/src/index.js";
import { button, confirm, nodeRow, open, shows } from "./dashboard.js";
import { dev, eventually, eyrie, freePorts, scratch, start } from "./support.js";

/** Copies one SQLite store of a stopped `cluster`, and gives a function that puts it back. Both start it again. */
async function saveStore(t, cluster, name) {
  const saved = await scratch(t);
  const files = async (folder) => (await readdir(folder)).filter((file) => file.startsWith(name));
  async function replace(from, to) {
    await cluster.kill();
    for (const file of await files(to)) await rm(join(to, file));
    for (const file of await files(from)) await cp(join(from, file), join(to, file));
    await cluster.launch();
  }
  await replace(cluster.folder, saved);
  return () => replace(saved, cluster.folder);
}

/** A cluster whose second shard has gone back to before a user was moved to it. */
async function withMissingData(t, { backsUp = false } = {}) {
  const to = await scratch(t);
  const cluster = await dev(t, { env: backsUp ? { EYRIE_BACKUP__TO: to } : {} });
  const alice = new Client(cluster.tokenServer, { devUser: "alice" });
  const { uid } = await alice.token();
  const user = async () => JSON.parse(await cluster.run("users", "show", `${uid}`, "--json"));
  await cluster.run("users", "move", `${uid}`, "--to", cluster.nodes[0]);
  const call = ["call", "--server", cluster.tokenServer, "--dev-user", "alice"];
  const increment = () => eyrie(...call, "POST", "/game/increment");
  await increment();
  if (backsUp) await cluster.run("backup", join(to, "earlier"));
  const goBack = await saveStore(t, cluster, "node2.db");
  await cluster.run("users", "move", `${uid}`, "--to", cluster.nodes[1]);
  await goBack();
  await eventually(async () => (await user()).data_missing);
  return { cluster, uid, user, increment };
}

test("a user whose data is missing is named, and their data can be given up", async (t) => {
  const { cluster, uid, user, increment } = await withMissingData(t);
  const { page, dialog, faults } = await open(t, cluster);
  const [missing, card] = [page.getByRole("region", { name: "Missing data" }), page.locator("#users > li")];

  await shows(missing, "1 user");
  await button(missing, `uid ${uid}`).click();
  await shows(card, "Their data is missing");
  await page.setViewportSize({ width: 320, height: 640 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth));

  await button(card, "Give up the data").click();
  await confirm(dialog, "Cancel");
  assert.equal((await user()).data_missing, true);

  await button(card, "Give up the data").click();
  await shows(dialog, "alice@dev");
  await confirm(dialog, "Give up the data");
  await shows(page, `Gave up the data of uid ${uid}`);
  await missing.waitFor({ state: "hidden" });
  await button(card, "Give up the data").waitFor({ state: "hidden" });
  assert.equal((await user()).node, cluster.nodes[1]);
  assert.equal(JSON.parse(await increment()).number, 1);
  assert.deepEqual(faults, []);
});

test("a user whose data is missing can be restored from a backup", async (t) => {
  const { cluster, uid, increment } = await withMissingData(t, { backsUp: true });
  const { page, dialog, faults } = await open(t, cluster);
  const missing = page.getByRole("region", { name: "Missing data" });

  await button(missing, `uid ${uid}`).click();
  await button(page.locator("#users > li"), "Restore from a backup").click();
  await shows(dialog, "Their missing data is replaced");
  await confirm(dialog, "Replace their data");
  await shows(page, `Restored uid ${uid}`);
  assert.doesNotMatch(await page.locator("#notice").textContent(), /undo/);
  await missing.waitFor({ state: "hidden" });
  assert.equal(JSON.parse(await increment()).number, 2);
  assert.deepEqual(faults, []);
});

test("a card that is out of date gives up nothing", async (t) => {
  const { cluster, uid, user, increment } = await withMissingData(t);
  const { page, dialog, faults } = await open(t, cluster);
  await button(page.getByRole("region", { name: "Missing data" }), `uid ${uid}`).click();
  await button(page.locator("#users > li"), "Give up the data").click();

  await cluster.run("users", "move", `${uid}`, "--to", cluster.nodes[0], "--abandon-data");
  await increment();
  await button(dialog, "Give up the data").click();
  await shows(dialog, "no longer missing");
  assert.equal((await user()).node, cluster.nodes[0]);
  assert.equal(JSON.parse(await increment()).number, 2);
  assert.deepEqual(faults, []);
});

test("a node that knows a later directory says so, until a recovery", async (t) => {
  const [cluster, folder, port] = [await dev(t, { nodes: 1 }), await scratch(t), await freePorts()];
  const [url, config] = [`http://127.0.0.1:${port}`, join(folder, "eyrie.toml")];
  const secret = (await cluster.run("nodes", "secret", url)).trim();
  const node = `listen = "127.0.0.1:${port}"\npublic_url = "${url}"\nsecrets = ["${secret}"]`;
  const commons = `url = "sqlite://${join(cluster.folder, "commons.db")}"`;
  await writeFile(config, `[commons]\n${commons}\n[node]\n${node}\ndatabase_url = "sqlite://node.db"\n`);
  await start(t, ["serve", "--config", config], [url]);
  await cluster.run("nodes", "add", url, "--capacity", "10");
  const { uid } = await new Client(cluster.tokenServer, { devUser: "alice" }).token();
  const goBack = await saveStore(t, cluster, "directory.db");
  await cluster.run("users", "move", `${uid}`, "--to", cluster.nodes[0]);
  await cluster.run("users", "move", `${uid}`, "--to", url);
  await goBack();

  const { page, faults } = await open(t, cluster);
  const row = nodeRow(page, url);
  await shows(row, "Out of step");
  await shows(row, /^This node knows a later state of the directory/);
  assert.equal(await page.getByRole("region", { name: "Missing data" }).count(), 0);

  await cluster.run("recover", "--force");
  await row.getByText("Out of step").waitFor({ state: "hidden" });
  assert.equal(await row.locator(".standing").isVisible(), false);
  assert.deepEqual(faults, []);
});
