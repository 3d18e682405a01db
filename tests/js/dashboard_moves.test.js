// Moves of Sync users, large ones included, from the operator's dashboard in headless Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { WITH_SYNC, button, confirm, loads, lookUp, nodeRow, open, shows } from "./dashboard.js";
import { dev, eventually } from "./support.js";
import { syncServer } from "./sync.js";

const share = (row) => row.getByRole("progressbar").evaluate((bar) => bar.position);

/** A user with 3 MiB, which is copied in several pages. */
async function largeUser(server, subject) {
  const user = await server.signIn(subject);
  for (let index = 0; index < 24; index++) assert.equal(await user.store("x".repeat(128 << 10), `r${index}`), 200);
  return user;
}

async function openMove({ page, dialog }, uid, limit) {
  await lookUp(page, uid);
  await button(page.getByRole("group", { name: `uid ${uid}` }), "Move").click();
  await dialog.getByLabel("Speed limit").fill(limit);
}

test("a long move shows its progress, and leaves the page usable", async (t) => {
  const server = await syncServer(t);
  const { uid } = await largeUser(server, "alice");
  const second = await server.addNode();
  await server.run("nodes", "add", server.vacant, "--service", "sync-1.5", "--kind", "mozilla", "--capacity", "10");
  const { page, dialog, faults } = await open(t, server);
  const [move, user] = [page.locator("#moves > li"), page.locator("#users > li")];

  await openMove({ page, dialog }, uid, "0");
  assert.deepEqual(await dialog.getByRole("option").evaluateAll((all) => all.map(({ value }) => value)), [second]);
  await button(dialog, "Move").click();
  assert.equal(await dialog.locator("input:invalid").count(), 1);
  await dialog.getByLabel("Speed limit").fill("0.3");
  await confirm(dialog, "Move");
  await shows(move, /iB of 3\.\d MiB copied/);
  await shows(move, /about \d+ s left/);
  const part = await share(move);
  assert.ok(part > 0 && part < 1, `${part}`);
  await shows(user, "Moving to");

  await page.setViewportSize({ width: 320, height: 640 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth));
  await button(move, "Cancel").click();
  await shows(page, `Moved uid ${uid}`);
  await button(dialog, "Cancel the move").click();
  await shows(dialog, "has ended already");
  await confirm(dialog, "Keep moving");
  await shows(user.locator("dt:text-is('Node') + dd"), second);
  await shows(page, "Nobody is moving");
  assert.deepEqual(faults, []);
});

test("a cancelled move leaves the user where they were", async (t) => {
  const server = await syncServer(t);
  const alice = await largeUser(server, "alice");
  await server.addNode();
  const { page, dialog, faults } = await open(t, server);
  const move = page.locator("#moves > li");

  const moveRequest = page.waitForRequest(`**/users/${alice.uid}/move`);
  await openMove({ page, dialog }, alice.uid, "0.3");
  await confirm(dialog, "Move");
  await button(move, "Cancel").click();
  await confirm(dialog, "Cancel the move");
  await shows(page, "Cancelled the move");
  await move.waitFor({ state: "detached" });

  // The page has given up the request that began the move, whose reply would be shown as a failure.
  assert.equal(await (await moveRequest).response(), null);
  assert.equal(await move.count(), 0);
  assert.equal(await page.locator("#notice .bad").count(), 0);
  assert.deepEqual(await loads(server), [1, 0]);
  assert.equal(await alice.store("still here"), 200);
  assert.deepEqual(faults, []);
});

test("long moves never take all of the page's connections", async (t) => {
  const server = await syncServer(t);
  const users = [];
  for (const subject of ["a", "b", "c"]) users.push(await largeUser(server, subject));
  const { uid: last } = await server.signIn("d");
  await server.addNode();
  const { page, dialog, faults } = await open(t, server);

  for (const { uid } of users) {
    await openMove({ page, dialog }, uid, "0.01");
    await confirm(dialog, "Move");
  }
  await openMove({ page, dialog }, last, "");
  await button(dialog, "Move").click();
  await shows(dialog, "waiting for 3 moves already");
  await shows(page.locator("#totals"), "3 moving");
  assert.equal(await page.locator("#totals .value").first().textContent(), "4");
  assert.deepEqual(faults, []);
});

test("an operator rebalances and drains Sync nodes, and sees bytes and time left", async (t) => {
  const server = await syncServer(t);
  for (const subject of ["alice", "bob"]) await largeUser(server, subject);
  const second = await server.addNode();
  const { page, dialog, faults } = await open(t, server);
  const follow = async (what, verb) => {
    const job = page.locator("#jobs > li", { hasText: what });
    await shows(dialog, "1 user will move");
    await dialog.getByLabel("Speed limit").fill("0.5");
    await confirm(dialog, verb);
    await shows(job, /iB of about 3\.\d MiB copied/);
    await shows(job, /about \d+ s left/);
    await eventually(async () => (await share(job)) > 0);
    await shows(job, "Done");
    assert.match(await job.innerText(), /^3\.\d MiB copied$/m);
    assert.doesNotMatch(await job.innerText(), /left/);
  };

  await button(page, "Rebalance").click();
  assert.ok(await dialog.getByLabel("Service").isHidden());
  await follow("Rebalance sync-1.5", "Start rebalance");
  assert.deepEqual(await loads(server), [1, 1]);

  await button(nodeRow(page, second), "Drain").click();
  await follow("Drain", "Start drain");
  assert.deepEqual(await loads(server), [2, 0]);
  assert.deepEqual(faults, []);
});

test("a rebalance asks for the service when Eyrie has nodes for both", async (t) => {
  const cluster = await dev(t, { env: WITH_SYNC });
  const url = `${cluster.site}/storage`;
  await cluster.run("nodes", "add", url, "--service", "sync-1.5", "--kind", "eyrie", "--capacity", "10");
  const { page, dialog, faults } = await open(t, cluster);

  await button(page, "Rebalance").click();
  assert.equal(await dialog.getByLabel("Service").inputValue(), "app-1.0");
  await shows(dialog, "in balance already");
  const asked = page.waitForRequest("**/api/nodes/rebalance");
  await dialog.getByLabel("Service").selectOption("sync-1.5");
  assert.deepEqual((await asked).postDataJSON(), { service: "sync-1.5", dry_run: true });
  assert.deepEqual(faults, []);
});
