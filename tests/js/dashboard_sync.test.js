// The operator's dashboard on a server for Firefox Sync, in headless Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { WITH_SYNC, button, confirm, lookUp, nodeRow, open, shows } from "./dashboard.js";
import { browser, dev, eventually } from "./support.js";
import { syncServer } from "./sync.js";

const listed = (page, text) => page.locator("#user-list > li", { hasText: text });
const refused = (page, text) => page.locator("#refusals > li", { hasText: text });

async function addNode({ page, dialog }, url, choices) {
  await button(page, "Add node").click();
  await dialog.getByLabel("URL").fill(url);
  await dialog.getByLabel("Capacity").fill("10");
  for (const [label, value] of Object.entries(choices)) await dialog.getByLabel(label).selectOption(value);
  await confirm(dialog, "Add node");
}

test("Sync nodes show their kind, and offer only what applies to them", async (t) => {
  const server = await syncServer(t);
  const { page, dialog, faults } = await open(t, server);
  const [own, added] = [nodeRow(page, server.url), nodeRow(page, server.vacant)];
  await shows(own, "sync-1.5 · Eyrie");
  await shows(own, "Healthy");
  await shows(page, "Nobody has signed in yet");
  await shows(page, "No Sync request was refused");
  for (const name of ["Drain", "Rebalance"]) assert.equal(await button(page, name).count(), 1);

  await addNode({ page, dialog }, server.vacant, { Kind: "mozilla" });
  await shows(added, "sync-1.5 · Mozilla’s server");
  await shows(added, "Not probed");
  assert.equal(await button(added, "Drain").count(), 0);
  await button(added, "Remove").click();
  await confirm(dialog, "Remove");
  await added.waitFor({ state: "detached" });

  await addNode({ page, dialog }, server.vacant, {});
  await shows(added, "sync-1.5 · Eyrie");
  await eventually(() => added.getByText("Failing").isVisible(), 60);
  assert.deepEqual(faults, []);
});

test("only the services that are on are offered", async (t) => {
  const { page, dialog, faults } = await open(t, await syncServer(t));
  await button(page, "Add node").click();
  assert.ok(await dialog.getByLabel("Service").isHidden());
  assert.deepEqual(await dialog.getByLabel("Service").locator("option").allTextContents(), ["sync-1.5"]);
  assert.deepEqual(faults, []);
});

test("a cluster for apps shows Sync once it has a node for it, and counts that room apart", async (t) => {
  const cluster = await dev(t, { nodes: 1, env: WITH_SYNC });
  const { page, dialog, faults } = await open(t, cluster);
  await shows(nodeRow(page, cluster.nodes[0]), "app-1.0 · Eyrie");
  assert.ok(await page.getByText("Refused lately").isHidden());
  await button(page, "Add node").click();
  assert.ok(await dialog.getByLabel("Kind").isHidden());
  await confirm(dialog, "Cancel");

  const url = `${cluster.site}/storage`;
  await addNode({ page, dialog }, url, { Service: "sync-1.5", Kind: "mozilla" });
  await shows(page, "Refused lately");
  await button(nodeRow(page, url), "Stop placing").click();
  await shows(page.locator("#totals"), "on 1 node, none for sync-1.5");
  assert.deepEqual(faults, []);
});

test("an operator pages through the users, and sees what each stores", async (t) => {
  const server = await syncServer(t);
  const users = [];
  for (let index = 0; index < 21; index++) users.push(await server.signIn(`user${index}`));
  const { page, dialog, faults } = await open(t, server);
  const showsPage = async (number, count) => {
    await shows(page, `Page ${number}`);
    const names = await page.locator("#user-list .name").allTextContents();
    const expected = Array.from({ length: count }, (_, index) => `user${10 * (number - 1) + index}`);
    assert.deepEqual(names.map((name) => name.split("@")[0]), expected);
  };
  await showsPage(1, 10);
  assert.ok(await button(page, "Previous").isDisabled());
  await shows(listed(page, "user0@"), "0 B");
  assert.equal(await users[0].store("x".repeat(1536)), 200);
  await shows(listed(page, "user0@"), "1.5 KiB");

  await button(page, "Next").click();
  await showsPage(2, 10);
  await page.keyboard.press("Enter");
  await showsPage(3, 1);
  assert.ok(await button(page, "Next").isDisabled());

  await listed(page, "user20@").getByRole("button").click();
  await button(page, "Delete").click();
  await dialog.getByLabel("to confirm").fill(`${users[20].uid}`);
  await confirm(dialog, "Delete");
  await showsPage(2, 10);
  assert.ok(await button(page, "Next").isDisabled());
  await button(page, "Previous").click();
  await showsPage(1, 10);

  await button(page, "Sign out").click();
  assert.ok(!(await page.content()).includes("user0@"));
  assert.deepEqual(faults, []);
});

test("a Sync user's tokens can be ended on Eyrie's nodes only", async (t) => {
  const server = await syncServer(t);
  const alice = await server.signIn("alice");
  assert.equal(await alice.store("123"), 200);
  await server.run("nodes", "add", server.vacant, "--service", "sync-1.5", "--kind", "mozilla", "--capacity", "10");
  await server.run("users", "allocate", "bob@example.com", server.vacant);
  const { page, dialog, faults } = await open(t, server);
  const user = page.locator("#users > li");

  await lookUp(page, alice.uid);
  await shows(user, "3 B");
  await button(user, "Move").click();
  await shows(page, "no other node to move to");
  await button(user, "Revoke tokens").click();
  await confirm(dialog, "Revoke");
  assert.equal(await alice.store("123"), 401);
  await button(user, "Block").click();
  await shows(dialog, "end now");
  await confirm(dialog, "Block");
  await shows(listed(page, "alice@"), "Blocked");
  await server.requestToken("alice");
  await shows(refused(page, "blocked"), "403");
  assert.equal(await button(page, "Admit").count(), 0);

  await shows(listed(page, "bob@"), "size unknown");
  await button(page, "bob@example.com").click();
  await shows(user, server.vacant);
  for (const name of ["Move", "Revoke tokens"]) assert.equal(await button(user, name).count(), 0);
  await button(user, "Block").click();
  await shows(dialog, "last until they expire");
  assert.deepEqual(faults, []);
});

test("an operator admits one of the accounts that were turned away", async (t) => {
  const server = await syncServer(t, { allowNewUsers: false });
  const { page, dialog, faults } = await open(t, server);
  for (const subject of ["alice", "alice", "stranger"]) {
    assert.equal((await server.requestToken(subject, "Firefox-iOS-Sync/133.0")).status, 403);
  }
  assert.equal((await fetch(`${server.url}/1.0/sync/1.5`)).status, 401);
  const [alice, anonymous] = [refused(page, "alice@"), refused(page, "another client")];
  await shows(anonymous, "GET /1.0/sync/1.5");
  await shows(alice, "Firefox for iOS");
  await shows(alice, "2 times");
  assert.equal(await button(anonymous, "Admit").count(), 0);
  assert.match(await page.locator("#refusals > li").last().textContent(), /another client/);

  await button(nodeRow(page, server.url), "Stop placing").click();
  await shows(nodeRow(page, server.url), "No new users");
  await button(alice, "Admit").click();
  await shows(dialog, "alice@");
  await button(dialog, "Admit").click();
  await shows(dialog.getByRole("alert"), /node/);
  await server.run("nodes", "set", server.url, "--service", "sync-1.5", "--backoff", "false");
  await confirm(dialog, "Admit");
  await button(alice, "Admit").waitFor({ state: "detached" });
  await listed(page, "alice@").waitFor();
  await server.signIn("alice");
  assert.equal((await server.requestToken("stranger")).status, 403);

  await server.kill();
  await shows(page.locator("#refused"), "not updating");
  assert.ok(await anonymous.isVisible());
  await button(page, "Sign out").click();
  assert.ok(!(await page.content()).includes("stranger@"));
  assert.deepEqual(faults, []);
});

test("hostile text in a refusal or an account stays text", async (t) => {
  const hostile = `<img src=x onerror=alert(1)><b>&amp;"${"w".repeat(60)}`;
  const server = await syncServer(t, { allowNewUsers: false });
  assert.equal((await server.requestToken(hostile, hostile)).status, 403);
  const { page, dialog, faults } = await open(t, server);
  await page.setViewportSize({ width: 320, height: 640 });
  const staysText = async (scope) => {
    await shows(scope, hostile);
    assert.equal(await page.locator("img, b").count(), 0);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth));
  };

  await shows(page.locator("#refusals .cause"), "admit this account");
  await staysText(page.locator("#refusals .account"));
  await button(page, "Admit").click();
  await staysText(dialog);
  await confirm(dialog, "Admit");
  await staysText(page.locator("#notice"));
  await staysText(page.locator("#user-list"));
  await server.signIn(hostile);
  assert.deepEqual(faults, []);
});

test("the server's messages show settings as code, and leave out commands", async (t) => {
  const server = await syncServer(t, { allowNewUsers: false });
  await server.requestToken("alice");
  const { page, faults } = await open(t, server);
  const cause = refused(page, "alice@").locator(".cause");
  assert.doesNotMatch(await cause.textContent(), /`/);
  assert.deepEqual(await cause.locator("code").allTextContents(), ["allow_new_users"]);
  assert.deepEqual(faults, []);
});

test("a look-up by email address says what to give instead", async (t) => {
  const { page } = await open(t, await syncServer(t));
  await lookUp(page, "alice@example.com");
  await shows(page.locator("#look-up-result"), "Give a uid, or a part of an account");
});

test("a dialog brings up a phone's keyboard only for a field that must be filled in", async (t) => {
  const { page, dialog } = await open(t, await syncServer(t));
  for (const [name, fields] of Object.entries({ Drain: 0, Rebalance: 0, Capacity: 1, "Add node": 1 })) {
    await button(page, name).click();
    assert.equal(await dialog.locator(":focus").count(), 1, name);
    assert.equal(await dialog.locator("input:focus").count(), fields, name);
    await confirm(dialog, "Cancel");
  }
});

test("on a touch screen, a listed user is large enough for a finger", async (t) => {
  const server = await syncServer(t);
  await server.signIn("alice");
  const page = await (await browser(t)).newPage({ viewport: { width: 360, height: 740 }, hasTouch: true });
  await page.goto(`${server.dashboard}/#token=${server.adminToken}`);
  const name = listed(page, "alice@").getByRole("button");
  const { height } = await name.boundingBox();
  assert.ok(height >= 36, `${height} px`);
  await name.tap({ position: { x: 10, y: height - 2 } });
  await shows(page.locator("#users"), "alice@");
});
