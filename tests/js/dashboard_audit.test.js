// The audit log, and the token that only reads, on the dashboard in headless Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { api, button, fitsPhone, largeUser, lookUp, nodeRow, open, shows, signUp } from "./dashboard.js";
import { dev, eventually, scratch } from "./support.js";

const actions = (page) => page.locator("#audit .action").allTextContents();
const lists = (page, expected) => eventually(async () => (assert.deepEqual(await actions(page), expected), true));

test("the audit log tells who did what, in pages and by target", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { uid } = await signUp(cluster, "alice");
  await cluster.run("users", "block", `${uid}`);
  for (let capacity = 1; capacity <= 9; capacity++) {
    await api(cluster, "PATCH", "nodes", { url: cluster.nodes[0], capacity });
  }
  await assert.rejects(cluster.run("nodes", "remove", cluster.nodes[0]));
  const { page, faults } = await open(t, cluster);
  const [log, newest] = [page.getByRole("region", { name: "Audit log" }), page.locator("#audit > li").first()];

  await lists(page, ["nodes remove", ...Array(9).fill("nodes set")]);
  for (const text of ["Failed", "by command", cluster.nodes[0]]) await shows(newest, text);
  await button(nodeRow(page, cluster.nodes[0]), "Stop placing").click();
  await shows(newest, "by API");

  await button(log, "Older").click();
  await lists(page, ["nodes set", "users block"]);
  await button(log, `Show only ${uid}`).click();
  await lists(page, ["users block"]);
  await log.getByRole("textbox").fill("nobody");
  await button(log, "Filter").click();
  await shows(log, "Nothing is logged for “nobody”");
  await button(log, "Clear").click();
  await shows(log, "Page 1");

  await button(page, "Sign out").click();
  assert.doesNotMatch(await page.content(), /nodes set/);
  assert.deepEqual(faults, []);
});

test("hostile text in the audit log stays text, and fits a phone", async (t) => {
  const hostile = `<img src=x onerror=alert(1)><b>${"W".repeat(60)}`;
  const cluster = await dev(t, { nodes: 1 });
  await cluster.run("leaderboards", "add", hostile);
  const { page, faults } = await open(t, cluster);
  await shows(page.locator("#audit"), hostile);
  assert.equal(await page.locator("img, b").count(), 0);
  await fitsPhone(page);
  assert.deepEqual(faults, []);
});

test("a viewer sees everything, and is offered nothing that changes it", async (t) => {
  const viewerToken = "a-token-that-only-reads-and-is-long-enough";
  const env = { EYRIE_ASSIGNMENT__VIEWER_TOKEN: viewerToken, EYRIE_BACKUP__TO: await scratch(t) };
  const cluster = await dev(t, { env });
  const [alice, bob] = [await largeUser(cluster, "alice"), await signUp(cluster, "bob")];
  await cluster.run("users", "block", `${bob.uid}`);
  await cluster.run("leaderboards", "add", "arcade");
  await cluster.run("call", "--dev-user", "alice", "POST", "/leaderboards/arcade", '{"score": 1}');
  await api(cluster, "POST", "nodes/drain", { url: cluster.nodes[0], rate: 10240 });
  const { page, faults } = await open(t, cluster, `#token=${viewerToken}`);
  page.on("response", (response) => response.status() === 403 && faults.push(response.url()));

  await lookUp(page, bob.uid);
  await shows(page, "Read only");
  const parts = { "#users": "bob@dev", "#entries": `uid ${alice.uid}`, "#moves": "copied", "#audit": "users block" };
  for (const [part, text] of Object.entries(parts)) await shows(page.locator(part), text);
  await button(page, "Show all").waitFor();
  const offered = await page.locator("button:visible:not(.name, .uid, .target)").allTextContents();
  assert.deepEqual(offered, ["Sign out", "Show all", "Look up", "Filter"]);
  await fitsPhone(page);

  await button(page, "Sign out").click();
  await page.getByLabel("Token", { exact: true }).fill(cluster.adminToken);
  await page.keyboard.press("Enter");
  await button(page, "Invite").waitFor();
  assert.ok(await page.getByText("Read only").isHidden());
  assert.deepEqual(faults, []);
});
