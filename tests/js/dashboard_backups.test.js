// Backups and the restoring of a user, from the operator's dashboard in headless Chromium.
import assert from "node:assert/strict";
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { button, confirm, fitsPhone, lookUp, open, shows, signUp } from "./dashboard.js";
import { contents } from "./devices.js";
import { dev, scratch } from "./support.js";

const region = (page) => page.getByRole("region", { name: "Backups" });

/** A cluster with `[backup]`, whose folder is on the stores' disk and has a name that looks like HTML. */
async function withBackups(t) {
  const to = join(await scratch(t), "<b>backups");
  const cluster = await dev(t, { nodes: 1, env: { EYRIE_BACKUP__TO: to } });
  return { cluster, to };
}

async function backUp(page, outcome = "Made a whole backup") {
  await button(region(page), "Back up now").click();
  await shows(page.locator("#notice"), outcome);
}

async function openRestore(page, uid) {
  await lookUp(page, uid);
  await button(page.getByRole("group", { name: `uid ${uid}` }), "Restore").click();
  await page.getByRole("dialog").waitFor();
}

test("without [backup], the dashboard warns, and says why it cannot restore", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const { uid } = await signUp(cluster, "alice");
  const { page, faults } = await open(t, cluster);

  await shows(region(page), /^There is no backup/);
  assert.equal(await region(page).getByRole("button").count(), 0);
  await lookUp(page, uid);
  await button(page, "Restore").click();
  await shows(page.locator("#notice"), "[backup]");

  // One that was made by command counts all the same.
  await cluster.run("backup", join(await scratch(t), "backup"));
  await shows(region(page), /Last backup \d+ s ago/);
  assert.equal(await page.locator("#backup-warnings > li").count(), 0);
  assert.deepEqual(faults, []);
});

test("an operator backs up, and sees the backups only on demand", async (t) => {
  const { cluster, to } = await withBackups(t);
  await signUp(cluster, "alice");
  const { page, faults } = await open(t, cluster);
  const [backups, rows] = [region(page), page.locator("#backup-list > li")];
  let listings = 0;
  page.on("request", (request) => request.method() === "GET" && request.url().endsWith("/api/backups") && listings++);

  await shows(backups, "There is no whole backup yet");
  await shows(backups, `${to} is on the same disk`);
  await backUp(page);
  await shows(backups, /Last backup \d+ s ago/);
  assert.equal(await page.locator("#backup-state").textContent(), "Whole");
  assert.equal(await backups.getByText("no whole backup").count(), 0);
  assert.equal(listings, 0);

  await mkdir(join(to, "<img src=x>"));
  await writeFile(join(to, "<img src=x>", "directory.db"), "not a database");
  await button(backups, "Show all").click();
  await shows(rows.first(), /1 user · [\d.]+ [KM]iB/);
  await shows(rows.filter({ hasText: "<img src=x>" }), "Damaged");
  assert.equal(await page.locator("img, b").count(), 0);
  await backUp(page);
  await rows.nth(2).waitFor();
  await page.waitForResponse("**/api/backups/status");
  assert.equal(listings, 2);
  await fitsPhone(page);

  await button(page, "Sign out").click();
  assert.doesNotMatch(await page.content(), /b&gt;backups|Last backup|Damaged/);
  assert.deepEqual(faults, []);
});

test("a backup that fails says why", async (t) => {
  const { cluster, to } = await withBackups(t);
  await writeFile(to, "a file, where the folder should be");
  const { page, faults } = await open(t, cluster);

  await backUp(page, "The backup failed");
  assert.equal(await page.locator("#backup-state").textContent(), "Failed");
  await shows(region(page), /^The last backup failed: /);
  assert.deepEqual(faults, []);
});

test("an operator restores a user after a question, and undoes it", async (t) => {
  const { cluster } = await withBackups(t);
  const [alice, bob] = [await signUp(cluster, "<b>alice"), await signUp(cluster, "bob")];
  await alice.notes.put("old", {});
  const { page, dialog, faults } = await open(t, cluster);
  const [notice, choices] = [page.locator("#notice"), dialog.getByRole("option")];

  await lookUp(page, alice.uid);
  await button(page, "Restore").click();
  await shows(notice, "There is no backup to restore from");
  await backUp(page);
  await button(region(page), "Show all").click();
  await Promise.all([alice.notes.delete("old"), alice.notes.put("new", {}), bob.notes.put("new", {})]);

  await openRestore(page, alice.uid);
  await shows(dialog, "<b>alice@dev");
  await shows(dialog, "All of their data is replaced");
  await confirm(dialog, "Cancel");
  assert.deepEqual(await contents(alice.notes), { new: {} });

  await openRestore(page, alice.uid);
  await confirm(dialog, "Replace their data");
  await shows(notice, `Restored uid ${alice.uid} as of`);
  assert.deepEqual([await contents(alice.notes), await contents(bob.notes)], [{ old: {} }, { new: {} }]);
  await shows(page.locator("#backup-list"), `-replaced-${alice.uid}`);
  await button(notice, "Dismiss").click();

  await openRestore(page, bob.uid);
  assert.equal(await choices.filter({ hasText: "before a restore" }).count(), 0);
  await confirm(dialog, "Cancel");

  await openRestore(page, alice.uid);
  const kept = await choices.filter({ hasText: "before a restore" }).getAttribute("value");
  await dialog.getByLabel("From").selectOption(kept);
  await confirm(dialog, "Replace their data");
  await shows(notice, `Restored uid ${alice.uid} as of`);
  assert.deepEqual(await contents(alice.notes), { new: {} });

  const carol = await signUp(cluster, "carol");
  await openRestore(page, carol.uid);
  await button(dialog, "Replace their data").click();
  await shows(page, "they came after it");
  await fitsPhone(page);
  assert.deepEqual(faults, []);
});

test("a move from a backup names the backup as its source, and cannot be cancelled", async (t) => {
  const cluster = await dev(t);
  const [first, second] = cluster.nodes;
  const { page, faults } = await open(t, cluster);
  // A real one ends too soon to be seen.
  await page.route("**/api/overview", async (route) => {
    const overview = await (await route.fetch()).json();
    const progress = { started_at: overview.now, bytes_copied: 1, bytes_total: 2, seconds_left: 1 };
    const move = { number: 2, from_backup: true, ...progress };
    const moves = [first, second].map((from, index) => ({ ...move, uid: index + 1, from, to: first }));
    await route.fulfill({ json: { ...overview, moves } });
  });
  const rows = page.locator("#moves > li");

  await shows(rows.first(), `uid 1: a backup → ${new URL(first).host}`);
  await shows(rows.first(), "Being restored on their own node");
  await shows(rows.last(), `Leaving ${new URL(second).host}`);
  assert.equal(await button(rows, "Cancel").count(), 0);
  await page.unrouteAll({ behavior: "ignoreErrors" });
  assert.deepEqual(faults, []);
});
