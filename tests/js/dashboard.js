// What the tests of the operator's dashboard share.
import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Client } from "../../client/js/src/index.js";
import { browser, freePorts, start } from "./support.js";

/** Opens a cluster's dashboard. `faults` gathers script errors, CSP violations and requests to other hosts. */
export async function open(t, cluster, fragment = `#token=${cluster.adminToken}`) {
  const page = await (await browser(t)).newPage();
  const faults = [];
  page.setDefaultTimeout(15000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => request.url().startsWith(cluster.dashboard) || faults.push(request.url()));
  await page.exposeFunction("reportViolation", (directive) => faults.push(`CSP: ${directive}`));
  await page.addInitScript(() => {
    document.addEventListener("securitypolicyviolation", (event) => window.reportViolation(event.violatedDirective));
  });
  const response = await page.goto(`${cluster.dashboard}/${fragment}`);
  assert.match(response.headers()["content-security-policy"], /default-src 'none'/);
  return { page, faults, dialog: page.getByRole("dialog") };
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const shows = (scope, text) => scope.getByText(text).first().waitFor();
export const nodeRow = (page, url) => page.locator("#nodes > li", { hasText: url });

export async function lookUp(page, text) {
  await page.getByRole("searchbox").fill(`${text}`);
  await page.keyboard.press("Enter");
}

/** Confirms the open dialog, and waits until it has closed. */
export async function confirm(dialog, verb) {
  await button(dialog, verb).click();
  await dialog.waitFor({ state: "detached" });
}

/** For `dev`, to switch Firefox Sync on beside apps. */
export const WITH_SYNC = { EYRIE_DIRECTORY__SYNC_SECRET: "a secret that the storage servers hold too" };

/** Calls the operator's API, and gives the reply's JSON. */
export async function api(cluster, method, path, body) {
  const headers = { Authorization: `Bearer ${cluster.adminToken}` };
  const reply = await fetch(`${cluster.dashboard}/api/${path}`, { method, headers, body: JSON.stringify(body) });
  const text = await reply.text();
  assert.ok(reply.ok, text);
  return text && JSON.parse(text);
}

/** How many users each node has. */
export const loads = async (cluster) =>
  JSON.parse(await cluster.run("nodes", "list", "--json")).map((node) => node.users);

/** Makes a user of a `dev` cluster. */
export async function signUp(cluster, devUser) {
  const client = new Client(cluster.tokenServer, { devUser });
  return { uid: (await client.token()).uid, notes: client.bucket("notes") };
}

/** A user of the first node with 3 MiB, which is copied in several pages. */
export async function largeUser(cluster, name) {
  const user = await signUp(cluster, name);
  await cluster.run("users", "move", `${user.uid}`, "--to", cluster.nodes[0]);
  for (let index = 0; index < 24; index++) await user.notes.put(`r${index}`, { text: "x".repeat(128 << 10) });
  return user;
}

export async function fitsPhone(page) {
  await page.setViewportSize({ width: 320, height: 640 });
  for (const box of await page.locator("html, dialog").all()) {
    assert.ok(await box.evaluate((element) => element.scrollWidth <= element.clientWidth));
  }
}

/** A second assignment server for the cluster's directory, with `more` in its settings. */
export async function assignmentServer(t, cluster, more = "") {
  const [address, config] = [`127.0.0.1:${await freePorts()}`, join(cluster.folder, "assignment.toml")];
  const [directory] = (await readFile(cluster.config, "utf8")).match(/^\[directory\]\n(.+\n)+/m);
  const assignment = `[assignment]\nlisten = "${address}"\nadmin_token = "${cluster.adminToken}"`;
  await writeFile(config, `${directory}\n${assignment}\n${more}`);
  await start(t, ["serve", "--config", config], [`http://${address}`]);
  return { dashboard: `http://${address}`, adminToken: cluster.adminToken };
}
