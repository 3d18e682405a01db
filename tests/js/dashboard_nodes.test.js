// Inviting a machine, and what a node's card shows, on the dashboard in headless Chromium.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { assignmentServer, button, confirm, fitsPhone, nodeRow, open, shows } from "./dashboard.js";
import { dev, eyrie, freePorts, scratch, start } from "./support.js";

async function fillInvitation({ page, dialog }, url) {
  await button(page, "Invite").click();
  await dialog.getByLabel("URL of the new node").fill(url);
  await dialog.getByLabel("Capacity").fill("20");
}

test("the command that Invite copies makes a machine a node", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const [address, config] = [`127.0.0.1:${await freePorts()}`, join(await scratch(t), "eyrie.toml")];
  const url = `http://${address}`;
  const { page, dialog, faults } = await open(t, cluster);
  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);

  await fillInvitation({ page, dialog }, cluster.nodes[0]);
  assert.equal(await dialog.getByLabel("token server").count(), 0);
  await button(dialog, "Invite").click();
  await shows(dialog.getByRole("alert"), "already");
  await dialog.getByLabel("URL of the new node").fill(url);
  await button(dialog, "Invite").click();
  await button(dialog, "Copy").click();
  await shows(dialog, "Copied");
  await fitsPhone(page);
  const [program, ...words] = (await page.evaluate(() => navigator.clipboard.readText())).split(" ");
  assert.equal(program, "eyrie");
  await confirm(dialog, "Close");
  assert.equal(await page.locator("#invite:focus").count(), 1);

  await eyrie(...words, "--listen", address, "--config", config);
  await start(t, ["serve", "--config", config], [url]);
  await shows(nodeRow(page, url), "0 of 20 users");
  await shows(nodeRow(page, url), "Healthy");
  assert.deepEqual(faults, []);
});

test("a server without a token server asks for its URL, and Copy works on plain HTTP", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { page, dialog, faults } = await open(t, await assignmentServer(t, cluster));
  await page.context().grantPermissions(["clipboard-read"]);
  // As on a private address, where a page without TLS is not given the clipboard.
  const clipboard = await page.evaluateHandle(() => navigator.clipboard);
  await page.evaluate(() => delete Navigator.prototype.clipboard);

  await fillInvitation({ page, dialog }, `http://127.0.0.1:${await freePorts()}`);
  await dialog.getByLabel("token server").fill(cluster.tokenServer);
  await button(dialog, "Invite").click();
  await button(dialog, "Copy").click();
  await shows(dialog, "Copied");
  assert.ok((await clipboard.evaluate((it) => it.readText())).startsWith(`eyrie join ${cluster.tokenServer} `));
  assert.deepEqual(faults, []);
});

test("a node shows its size and free disk, and is as full as the fuller of users and disk", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { page, faults } = await open(t, cluster);
  const row = nodeRow(page, cluster.nodes[0]);
  await shows(row, /^[\d.]+ [KM]iB stored$/);
  await shows(row, /^[\d.]+ [MGT]iB free on disk$/);

  // A test cannot fill the disk.
  await page.route("**/api/overview", async (route) => {
    const overview = await (await route.fetch()).json();
    Object.assign(overview.nodes[0], { stored_bytes: 3 << 20, free_bytes: 1 << 20 });
    await route.fulfill({ json: overview });
  });
  await shows(row, "75% by disk");
  assert.equal(await row.getByRole("meter").evaluate((meter) => meter.value), 0.75);
  await page.unrouteAll({ behavior: "ignoreErrors" });
  assert.deepEqual(faults, []);
});
