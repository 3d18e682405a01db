// Drains and rebalances that are stopped, interrupted or thwarted, on the dashboard in headless Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { api, button, confirm, fitsPhone, largeUser, loads, nodeRow, open, shows, signUp } from "./dashboard.js";
import { dev, eventually, extraNode } from "./support.js";

/** In MiB a second. No large user's move ends during a test at this speed. */
const CRAWL = "0.01";

const jobRow = (page, kind) => page.locator("#jobs > li", { hasText: kind }).first();

/** Starts a job from its open dialog, and waits until it copies a user. */
async function begin({ page, dialog }, verb, limit) {
  await dialog.getByLabel("Speed limit").fill(limit);
  await confirm(dialog, verb);
  await shows(page.locator("#moves"), "copied");
}

async function drainSlowly(t, limit = CRAWL) {
  const cluster = await dev(t);
  const alice = await largeUser(cluster, "alice");
  const opened = await open(t, cluster);
  const row = nodeRow(opened.page, cluster.nodes[0]);
  await button(row, "Drain").click();
  await begin(opened, "Start drain", limit);
  return { ...opened, cluster, alice, row, job: jobRow(opened.page, "Drain") };
}

test("a draining node has a badge, and offers to stop the drain", async (t) => {
  const { page, dialog, faults, cluster, alice, row, job } = await drainSlowly(t);
  await shows(row, /^Draining$/);
  for (const name of ["Resume placing", "Drain"]) assert.equal(await button(row, name).count(), 0);
  await fitsPhone(page);

  await button(row, "Stop draining").click();
  await confirm(dialog, "Keep going");
  assert.equal((await api(cluster, "GET", "jobs"))[0].state, "running");
  await button(row, "Stop draining").click();
  await confirm(dialog, "Stop");
  await shows(job, "Stopped");
  await shows(job, "0 of 1 user moved");
  await shows(page, "Nobody is moving");
  await shows(row, "No new users");
  assert.ok(await row.getByText(/^Draining$/).isHidden());
  assert.deepEqual(await loads(cluster), [1, 0]);
  await alice.notes.put("still here", {});

  await button(row, "Resume placing").click();
  await button(row, "Stop placing").waitFor();
  assert.deepEqual(faults, []);
});

test("a job outlives a restart, and can be stopped after it", async (t) => {
  const { page, dialog, faults, cluster, row, job } = await drainSlowly(t);
  await cluster.kill();
  await shows(page, "cannot be reached");
  await cluster.launch();
  await page.reload();
  await shows(job, "Running");
  await shows(row, /^Draining$/);

  await button(job, "Stop").click();
  await confirm(dialog, "Stop");
  await shows(job, "Stopped");
  await shows(page, "Nobody is moving");
  assert.deepEqual(await loads(cluster), [1, 0]);
  assert.deepEqual(faults, []);
});

test("a job that a restart interrupted goes on to its end", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const target = await extraNode(t, cluster);
  await largeUser(cluster, "alice");
  for (const name of ["bob", "carol"]) await signUp(cluster, name);
  await cluster.run("nodes", "add", target.url, "--capacity", "10");
  const { page, faults } = await open(t, cluster);

  await api(cluster, "POST", "nodes/drain", { url: cluster.nodes[0], rate: 512 << 10, concurrency: 1 });
  await cluster.kill();
  await cluster.launch();
  await eventually(() => jobRow(page, "Drain").getByText("Done").isVisible(), 60);
  await shows(jobRow(page, "Drain"), "3 of 3 users moved");
  assert.deepEqual(await loads(cluster), [0, 3]);
  assert.deepEqual(faults, []);
});

test("a drain leaves a user whose move was cancelled, and says so", async (t) => {
  // The job may wait out the page that it has copied before it learns of the cancellation.
  const { page, dialog, faults, cluster, alice, job } = await drainSlowly(t, "0.1");
  await button(job, "Stop").waitFor();
  await button(page.locator("#moves"), "Cancel").click();
  await confirm(dialog, "Cancel the move");
  await shows(job, "Failed");
  await shows(job.locator(".problem"), `uid ${alice.uid}`);
  assert.doesNotMatch(await job.innerText(), /eyrie /);
  assert.equal(await button(job, "Stop").count(), 0);
  await shows(page, "Nobody is moving");
  assert.deepEqual(await loads(cluster), [1, 0]);
  assert.deepEqual(faults, []);
});

test("a rebalance whose target dies fails, and the next plan leaves that node out", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  for (const name of ["alice", "bob"]) await largeUser(cluster, name);
  await cluster.run("nodes", "set", cluster.nodes[0], "--capacity", "10");
  const target = await extraNode(t, cluster);
  await cluster.run("nodes", "add", target.url, "--capacity", "10");
  const { page, dialog, faults } = await open(t, cluster);
  const job = jobRow(page, "Rebalance");

  await button(page, "Rebalance").click();
  await shows(dialog, "1 user will move");
  await begin({ page, dialog }, "Start rebalance", "0.2");
  await target.kill();
  await eventually(() => job.getByText("Failed").isVisible(), 60);
  await shows(job.locator(".problem"), target.url);
  await shows(job, "0 of 1 user moved");

  await shows(nodeRow(page, target.url), "Failing");
  await button(page, "Rebalance").click();
  await shows(dialog, new RegExp(`^Left out.*${new URL(target.url).host}`));
  assert.deepEqual(faults, []);
});

test("a job that a command began shows, and Stop ends the command", async (t) => {
  const cluster = await dev(t);
  for (const name of ["alice", "bob"]) await largeUser(cluster, name);
  const { page, dialog, faults } = await open(t, cluster);
  const job = jobRow(page, "Rebalance");

  const command = Promise.allSettled([cluster.run("nodes", "rebalance", "--rate", "10240")]);
  await shows(page.locator("#moves"), "copied");
  await button(job, "Stop").click();
  await confirm(dialog, "Stop");
  await shows(job, "Stopped");
  await command;
  await shows(page, "Nobody is moving");
  assert.deepEqual(await loads(cluster), [2, 0]);
  assert.deepEqual(faults, []);
});

test("stopping a job that has ended meanwhile says so", async (t) => {
  const { dialog, faults, cluster, job } = await drainSlowly(t);
  await button(job, "Stop").click();
  const [{ id }] = await api(cluster, "GET", "jobs");
  await api(cluster, "POST", `jobs/${id}/stop`);
  await shows(job, "Stopped");
  await button(dialog, "Stop").click();
  await shows(dialog.getByRole("alert"), "ended");
  assert.deepEqual(faults, []);
});
