// The operator's dashboard, as the binary serves it, in headless Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { button, confirm, loads, lookUp, nodeRow, open, shows, signUp } from "./dashboard.js";
import { dev, eventually, extraNode } from "./support.js";

const nodes = async (cluster) => JSON.parse(await cluster.run("nodes", "list", "--json"));

async function requestToken(cluster, subject) {
  const Authorization = `Bearer ${await cluster.assertion(subject)}`;
  return fetch(`${cluster.tokenServer}/1.0/app/1.0`, { headers: { Authorization } });
}

async function signIn(cluster, subject) {
  const reply = await requestToken(cluster, subject);
  assert.equal(reply.status, 200);
  return reply.json();
}

test("the dashboard shows nothing without the token", async (t) => {
  const cluster = await dev(t);
  const { page, faults } = await open(t, cluster, "");
  const enter = async (token) => {
    await page.getByLabel("Token", { exact: true }).fill(token);
    await page.keyboard.press("Enter");
  };
  const asksForToken = async () => {
    await page.getByLabel("Token", { exact: true }).waitFor();
    assert.ok(!(await page.content()).includes(cluster.nodes[0]));
  };
  await asksForToken();
  for (const wrong of ["wrong", "ключ"]) {
    await enter(wrong);
    await shows(page, "did not accept");
    await asksForToken();
  }

  await enter(cluster.adminToken);
  await nodeRow(page, cluster.nodes[0]).waitFor();
  await button(page, "Sign out").click();
  await asksForToken();

  await page.goto(`${cluster.dashboard}/#token=${cluster.adminToken}`);
  await nodeRow(page, cluster.nodes[0]).waitFor();
  assert.equal(page.url(), `${cluster.dashboard}/`);
  await page.reload();
  await nodeRow(page, cluster.nodes[0]).waitFor();

  // As if the server had been given another token.
  await page.evaluate(() => sessionStorage.setItem(sessionStorage.key(0), "retired"));
  await asksForToken();
  assert.deepEqual(faults, []);
});

test("the dashboard follows the cluster without disturbing the operator", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  await cluster.run("nodes", "set", cluster.nodes[0], "--capacity", "4");
  const { page, faults } = await open(t, cluster);
  const row = nodeRow(page, cluster.nodes[0]);
  await shows(row, "Healthy");

  await page.getByRole("searchbox").fill("half a na");
  await signIn(cluster, "alice");
  await shows(row, "1 of 4 users");
  assert.equal(await row.getByRole("meter").evaluate((meter) => meter.value), 0.25);
  await page.keyboard.type("me");
  assert.equal(await page.getByRole("searchbox").inputValue(), "half a name");

  await button(row, "Stop placing").focus();
  await signIn(cluster, "bob");
  await shows(row, "2 of 4 users");
  await page.keyboard.press("Enter");
  await shows(row, "No new users");
  assert.equal((await requestToken(cluster, "carol")).status, 503);
  await page.keyboard.press("Enter");
  await button(row, "Stop placing").waitFor();
  await signIn(cluster, "carol");

  await page.setViewportSize({ width: 320, height: 640 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth));

  await cluster.kill();
  await shows(page.getByRole("alert"), "cannot be reached");
  assert.ok(await row.isVisible());
  assert.deepEqual(faults, []);
});

test("an operator adds a node, rebalances, drains it and removes it", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  for (const subject of ["a", "b", "c", "d", "e", "f"]) await signIn(cluster, subject);
  const extra = await extraNode(t, cluster);
  const { page, dialog, faults } = await open(t, cluster);
  const [first, second] = [nodeRow(page, cluster.nodes[0]), nodeRow(page, extra.url)];

  await button(first, "Capacity").click();
  await dialog.getByLabel("Capacity").fill("10");
  await confirm(dialog, "Save");

  await button(first, "Drain").click();
  await shows(dialog, "lack room for 6 users");
  assert.ok(await button(dialog, "Start drain").isDisabled());
  await page.keyboard.press("Escape");

  await button(page, "Add node").click();
  await dialog.getByLabel("URL").fill(cluster.nodes[0]);
  await dialog.getByLabel("Capacity").fill("20");
  await button(dialog, "Add node").click();
  await shows(dialog, "is already a");
  await dialog.getByLabel("URL").fill(extra.url);
  await confirm(dialog, "Add node");
  await shows(second, "0 of 20 users");

  await button(page, "Rebalance").click();
  await shows(dialog, "4 users will move");
  assert.deepEqual(await loads(cluster), [6, 0]);
  await confirm(dialog, "Start rebalance");
  await shows(page.locator("#jobs > li", { hasText: "Rebalance" }), "Done");
  assert.deepEqual(await loads(cluster), [2, 4]);

  await button(second, "Remove").click();
  await button(dialog, "Remove").click();
  await shows(dialog, "still has 4 user");
  assert.match(await dialog.getByRole("alert").textContent(), /drain it first$/);
  await confirm(dialog, "Cancel");

  await button(second, "Drain").click();
  await shows(dialog, "4 users will move");
  assert.deepEqual(await loads(cluster), [2, 4]);
  await confirm(dialog, "Start drain");
  await shows(page.locator("#jobs > li", { hasText: "Drain" }), "Done");
  await shows(second, "No new users");
  assert.deepEqual(await loads(cluster), [6, 0]);

  await button(second, "Remove").click();
  await confirm(dialog, "Remove");
  await second.waitFor({ state: "detached" });
  assert.deepEqual(faults, []);
});

test("a lost node shows its problem, and is drained only past a warning", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const lost = await extraNode(t, cluster);
  await cluster.run("nodes", "add", lost.url, "--capacity", "10");
  await cluster.run("users", "move", `${(await signIn(cluster, "alice")).uid}`, "--to", lost.url);
  await lost.kill();
  const { page, dialog, faults } = await open(t, cluster);
  const row = nodeRow(page, lost.url);
  await shows(row, "Failing");
  // The problem may change from one health check to the next.
  await eventually(async () => row.getByText((await nodes(cluster))[1].problem).first().isVisible());

  await button(row, "Drain").click();
  await shows(dialog.getByRole("alert"), lost.url);
  assert.ok(await button(dialog, "Start drain").isDisabled());
  const fold = dialog.locator("summary");
  await fold.click();
  await shows(dialog, "This loses data");
  await dialog.getByLabel("Abandon the data").check();
  await fold.click();
  await button(dialog, "Start drain").waitFor();
  await fold.click();
  await dialog.getByLabel("Abandon the data").check();
  await shows(dialog, "1 user will move");
  await confirm(dialog, "Drain without data");
  await shows(page.locator("#jobs > li", { hasText: "Drain" }), "Done");
  assert.deepEqual(await loads(cluster), [1, 0]);
  await shows(page.locator("#backlog"), "1 call");

  await button(row, "Remove").click();
  await confirm(dialog, "Remove");
  await button(page, "Forget these calls").click();
  await confirm(dialog, "Forget");
  await shows(page, "Every node is up to date");
  assert.deepEqual(faults, []);
});

test("an operator looks a user up, and moves, revokes, blocks and deletes them", async (t) => {
  const cluster = await dev(t);
  const { uid } = await signIn(cluster, "alice");
  const { page, dialog, faults } = await open(t, cluster);
  const user = page.locator("#users > li");
  const act = async (name, verb = name) => {
    await button(user, name).click();
    await confirm(dialog, verb);
  };

  await lookUp(page, "nobody@dev");
  await shows(page, "No user matches");
  await lookUp(page, "alice@dev");
  await shows(user, cluster.nodes[0]);

  await act("Move");
  await shows(user, cluster.nodes[1]);
  assert.deepEqual(await loads(cluster), [0, 1]);

  const epoch = async () => Number(await user.locator("dt:text-is('Epoch') + dd").textContent());
  const before = await epoch();
  await act("Revoke tokens", "Revoke");
  await eventually(async () => (await epoch()) > before);
  await shows(user.locator("dt:text-is('Epoch') + dd + dd"), "ends their tokens");
  await shows(user.locator("dt:text-is('Generation') + dd + dd"), "password");

  await act("Block");
  assert.equal((await requestToken(cluster, "alice")).status, 403);
  await button(user, "Unblock").click();
  await button(user, "Block").waitFor();
  await signIn(cluster, "alice");

  await button(user, "Delete").click();
  await button(dialog, "Delete").click();
  assert.deepEqual(await loads(cluster), [0, 1]);
  await dialog.getByLabel("to confirm").fill(`${uid}`);
  await confirm(dialog, "Delete");
  await shows(page, "has been deleted");
  assert.deepEqual(await loads(cluster), [0, 0]);
  assert.deepEqual(faults, []);
});

test("hostile text stays text", async (t) => {
  const hostile = "<img src=x onerror=alert(1)><b>&amp;";
  const cluster = await dev(t, { nodes: 1 });
  const { uid } = await signIn(cluster, hostile);
  const { page, dialog, faults } = await open(t, cluster);
  const staysText = async (scope) => {
    await shows(scope, hostile);
    assert.equal(await page.locator("img, b").count(), 0);
  };

  await lookUp(page, hostile);
  await staysText(page.locator("#look-up-result"));
  await lookUp(page, uid);
  await staysText(page.locator("#users"));
  await button(page, "Delete").click();
  await staysText(dialog);
  assert.deepEqual(faults, []);
});

test("an app's user has a size, in the list and on their card", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { uid, notes } = await signUp(cluster, "alice");
  await notes.put("long", { text: "x".repeat(3 << 10) });
  const { page, faults } = await open(t, cluster);
  await shows(page.locator("#user-list"), /^3\.\d KiB$/);
  await lookUp(page, uid);
  await shows(page.locator("#users"), /^3\.\d KiB$/);
  assert.deepEqual(faults, []);
});
