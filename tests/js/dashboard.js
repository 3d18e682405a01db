// What the tests of the operator's dashboard share.
import assert from "node:assert/strict";
import { browser } from "./support.js";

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
