// Inviting a machine, and what a node's card shows, on the dashboard in headless Chromium.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { assignmentServer, button, confirm, fitsPhone, nodeRow, open, shows, signUp } from "./dashboard.js";
import { dev, extraNode, eyrie, freePorts, scratch, start } from "./support.js";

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
  await shows(row, /^[\d.]+ [MGT]iB free$/);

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

test("a node's card charts its requests, or says that the node did not answer", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { notes } = await signUp(cluster, "alice");
  for (const id of ["a", "b", "c"]) await notes.put(id, {});
  const lost = await extraNode(t, cluster);
  await cluster.run("nodes", "add", lost.url, "--capacity", "10");
  await lost.kill();
  const { page, faults } = await open(t, cluster);
  const row = nodeRow(page, cluster.nodes[0]);

  await shows(row.locator(".latency"), /^[\d.]+ ms$/);
  assert.ok(Number(await row.locator(".requests .figure").textContent()) >= 3);
  assert.ok(await row.locator(".requests path").isVisible());
  assert.equal(await row.locator(".errors").getByRole("img", { name: /^0 in the last hour/ }).count(), 1);
  await shows(nodeRow(page, lost.url), "No charts");
  await fitsPhone(page);
  assert.deepEqual(faults, []);
});

test("a chart leaves gaps for quiet minutes, and weighs latency by requests", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { page, faults } = await open(t, cluster);
  // The newest minute is ahead of the server's clock, so that the chart's end does not move during the test.
  const end = (Math.floor(Date.now() / 60000) + 5) * 60000;
  const minutes = [
    { at: end - 60 * 60000, requests: 999, errors: 9, mean_ms: 999, max_ms: 999 },
    { at: end - 30 * 60000, requests: 10, errors: 2, mean_ms: 100, max_ms: 400 },
    { at: end, requests: 40, errors: 0, mean_ms: 25, max_ms: 30 },
  ];
  await page.route("**/api/nodes/traffic", (route) => route.fulfill({ json: [{ url: cluster.nodes[0], minutes }] }));
  await page.reload();

  await page.getByRole("img", { name: /^40 ms on average.*100 ms in the worst minute.*400 ms/ }).waitFor();
  assert.deepEqual(await page.locator(".charts .figure").allTextContents(), ["50", "2", "40 ms"]);
  assert.equal(await page.locator(".requests path").getAttribute("d"), "M29 20v-5.0h.8V20zM59 20v-20.0h.8V20z");
  assert.deepEqual(faults, []);
});
