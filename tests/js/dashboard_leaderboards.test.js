// The leaderboards on the operator's dashboard, in headless Chromium.
import assert from "node:assert/strict";
import { mkdir, rmdir } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { assignmentServer, button, confirm, lookUp, nodeRow, open, shows } from "./dashboard.js";
import { dev, eventually } from "./support.js";
import { syncServer } from "./sync.js";

const boardRow = (page, name) => page.locator("#boards > li", { has: button(page, name) });
const entryRow = (page, text) => page.locator("#entries > li", { hasText: text });
const standings = async (cluster, ...args) => JSON.parse(await cluster.run("leaderboards", "show", "--json", ...args));

const submit = (cluster, user, board, body) =>
  cluster.run("call", "--dev-user", user, "POST", `/leaderboards/${encodeURIComponent(board)}`, JSON.stringify(body));

/** Waits until the entries that are shown have these texts in one column. */
const lists = (page, column, texts) =>
  eventually(async () => (assert.deepEqual(await page.locator(`#entries ${column}`).allTextContents(), texts), true));

test("boards show their rules, and come and go with the command", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { page, faults } = await open(t, cluster);
  await shows(page, "eyrie leaderboards add NAME");

  await cluster.run("leaderboards", "add", "laps", "--order", "asc", "--keep", "latest");
  const options = ["--keep", "sum", "--reset", "0 12 1 7 *", "--server-only", "--json"];
  const { resets_at } = JSON.parse(await cluster.run("leaderboards", "add", "yearly", ...options));
  await submit(cluster, "alice", "laps", { score: 61234 });
  const [laps, yearly] = [boardRow(page, "laps"), boardRow(page, "yearly")];
  for (const text of ["Lowest first · keeps the latest", "Never resets", "1 entry"]) await shows(laps, text);
  for (const text of ["Highest first · keeps the sum", "0 12 1 7 *", "Server only", "0 entries"]) {
    await shows(yearly, text);
  }
  await shows(yearly, new RegExp(`Next reset .*${new Date(resets_at * 1000).getUTCFullYear()}`));
  assert.ok(await laps.getByText("Server only").isHidden());
  assert.ok(await page.getByText("eyrie leaderboards add NAME").isHidden());
  await shows(entryRow(page, "No name"), "61,234");
  assert.equal(await button(page, "Previous period").count(), 0);

  await button(page, "yearly").click();
  await shows(page.getByRole("region", { name: "yearly" }), "No entries");
  assert.equal(await button(page, "yearly").getAttribute("aria-current"), "true");
  await cluster.run("leaderboards", "remove", "yearly");
  await shows(page.getByRole("region", { name: "laps" }), "61,234");

  await button(page, "Sign out").click();
  assert.doesNotMatch(await page.content(), /laps|61,234/);
  await page.getByLabel("Token", { exact: true }).fill(cluster.adminToken);
  await page.keyboard.press("Enter");
  await lists(page, ".score", ["61,234"]);
  assert.deepEqual(faults, []);
});

test("an operator pages through a board, finds an entry's user, and removes the entry", async (t) => {
  const cluster = await dev(t);
  await cluster.run("leaderboards", "add", "arcade");
  for (let n = 1; n <= 11; n++) await submit(cluster, `user${n}`, "arcade", { score: 100 - n, name: `Player ${n}` });
  const { uid } = await eventually(async () => (await standings(cluster, "arcade"))[10]);
  const { page, dialog, faults } = await open(t, cluster);
  const pager = page.getByRole("navigation", { name: "Pages of entries" });
  const firstTen = Array.from({ length: 10 }, (_, index) => `${index + 1}`);

  await lists(page, ".rank", firstTen);
  await button(pager, "Next").click();
  await lists(page, ".rank", ["11"]);
  assert.ok(await button(pager, "Next").isDisabled());
  await button(pager, "Previous").click();
  await lists(page, ".rank", firstTen);
  await button(pager, "Next").click();
  await shows(pager, "Page 2");

  await button(page, `uid ${uid}`).click();
  await shows(page.locator("#users:focus"), "user11@dev");

  await button(page, `Remove uid ${uid}`).click();
  await shows(dialog, "Player 11");
  await shows(dialog, "score of 89 from arcade");
  await confirm(dialog, "Cancel");
  assert.equal((await standings(cluster, "arcade")).length, 11);
  await button(page, `Remove uid ${uid}`).click();
  await confirm(dialog, "Remove");
  await lists(page, ".rank", firstTen);
  await shows(boardRow(page, "arcade"), "10 entries");
  assert.ok(await pager.isHidden());
  assert.equal(await page.locator("#ranking:focus").count(), 1);
  assert.ok((await standings(cluster, "arcade")).every((entry) => entry.uid !== uid));

  const [first] = await standings(cluster, "arcade");
  await button(page, `Remove uid ${first.uid}`).click();
  await cluster.run("leaderboards", "remove-entry", "arcade", `${first.uid}`);
  await button(dialog, "Remove").click();
  await shows(dialog.getByRole("alert"), "has no entry");
  assert.deepEqual(faults, []);
});

test("the previous period has entries of its own, and a Remove from before the reset stays with it", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  // The next full minute that leaves time for two scores and a dialog.
  const minute = new Date(Date.now() + 80_000).getUTCMinutes();
  await cluster.run("leaderboards", "add", "hourly", "--reset", `${minute} * * * *`);
  await submit(cluster, "alice", "hourly", { score: 7 });
  await submit(cluster, "bob", "hourly", { score: 9 });
  const { page, dialog, faults } = await open(t, cluster);
  await entryRow(page, "No name").filter({ has: page.getByText("9", { exact: true }) }).getByText("Remove").click();
  const { uid } = await eventually(async () => (await standings(cluster, "hourly", "--previous"))[1], 100);
  await submit(cluster, "bob", "hourly", { score: 3 });
  await lists(page, ".score", ["3"]);
  await confirm(dialog, "Remove");

  await button(page, "Previous period").click();
  await lists(page, ".score", ["7"]);
  assert.equal(await page.getByRole("button", { pressed: true }).textContent(), "Previous period");
  await button(page, `Remove uid ${uid}`).click();
  await shows(dialog, "the previous period of hourly");
  await confirm(dialog, "Remove");
  await shows(page, "No entries");
  await button(page, "This period").click();
  await lists(page, ".score", ["3"]);
  assert.deepEqual(faults, []);
});

test("a blocked user's score is removed from their card, and does not return with the unblock", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  await cluster.run("leaderboards", "add", "arcade");
  await cluster.run("leaderboards", "add", "leap", "--reset", "0 0 29 2 *");
  await cluster.run("leaderboards", "add", "spared");
  for (const board of ["arcade", "leap", "spared"]) await submit(cluster, "cheat", board, { score: 999 });
  const { uid } = await eventually(async () => (await standings(cluster, "spared"))[0]);
  const { page, dialog, faults } = await open(t, cluster);
  const card = page.locator("#users > li");

  await lookUp(page, uid);
  await button(card, "Block").click();
  assert.equal(await button(card, "Remove a score").count(), 0);
  await confirm(dialog, "Block");
  await eventually(async () => (await standings(cluster, "spared")).length === 0);
  for (const board of ["arcade", "leap"]) {
    await button(card, "Remove a score").click();
    await dialog.getByLabel("Leaderboard").selectOption(board);
    await confirm(dialog, "Remove");
  }

  await button(card, "Unblock").click();
  await eventually(async () => (await standings(cluster, "spared")).length === 1);
  assert.deepEqual([await standings(cluster, "arcade"), await standings(cluster, "leap")], [[], []]);
  assert.deepEqual(faults, []);
});

test("hostile names and metadata stay text, and fit a phone", async (t) => {
  const hostile = `<img src=x onerror=alert(1)><b>&amp;${"W".repeat(28)}`;
  const board = `a/b?c#d%20${hostile}`;
  const cluster = await dev(t, { nodes: 1 });
  await cluster.run("leaderboards", "add", board, "--reset", "0 0 29 2 *");
  const metadata = { [hostile]: "W".repeat(1900) };
  await submit(cluster, "alice", board, { score: -Number.MAX_SAFE_INTEGER, name: hostile, metadata });
  const { page, dialog, faults } = await open(t, cluster);
  await page.setViewportSize({ width: 320, height: 640 });
  const staysText = async (scope) => {
    await shows(scope, hostile);
    assert.equal(await page.locator("img, b").count(), 0);
    for (const box of ["html", "#rankings"]) {
      assert.ok(await page.locator(box).evaluate((element) => element.scrollWidth <= element.clientWidth), box);
    }
  };

  for (const part of ["#boards", "#entries .name", "#entries .metadata"]) await staysText(page.locator(part));
  await lists(page, ".score", ["-9,007,199,254,740,991"]);
  await entryRow(page, hostile).getByRole("button", { name: "Remove" }).click();
  await staysText(dialog);
  await confirm(dialog, "Remove");
  await staysText(page.locator("#notice"));
  assert.deepEqual(await standings(cluster, board), []);
  assert.deepEqual(faults, []);
});

test("settings without a commons are pointed out", async (t) => {
  const { page, faults } = await open(t, await assignmentServer(t, await dev(t, { nodes: 1 })));
  const section = page.getByRole("region", { name: "Leaderboards" });
  await shows(section, "under [commons]");
  assert.doesNotMatch(await section.innerText(), /not updating|leaderboards add/);
  assert.deepEqual(faults, []);
});

test("a server for Sync shows nothing about leaderboards", async (t) => {
  const { page, faults } = await open(t, await syncServer(t));
  await shows(page, "Nobody has signed in yet");
  assert.doesNotMatch(await page.locator("body").innerText(), /leaderboard|commons/i);
  assert.deepEqual(faults, []);
});

test("a commons that is down leaves the rest of the dashboard working", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  await cluster.run("call", "--dev-user", "alice", "GET", "/game");
  // SQLite cannot open a folder.
  const obstacle = join(cluster.folder, "down.db");
  await mkdir(obstacle);
  const { page, faults } = await open(t, await assignmentServer(t, cluster, '[commons]\nurl = "sqlite://down.db"'));
  const section = page.getByRole("region", { name: "Leaderboards" });
  await shows(section, "not updating");

  await button(nodeRow(page, cluster.nodes[0]), "Stop placing").click();
  await shows(page, "No new users");
  await lookUp(page, "alice@dev");
  await shows(page.locator("#users"), cluster.nodes[0]);
  assert.equal(await page.locator("#connection").textContent(), "Live");

  await rmdir(obstacle);
  await shows(section, "eyrie leaderboards add NAME");
  assert.doesNotMatch(await section.innerText(), /not updating/);
  assert.deepEqual(faults, []);
});
