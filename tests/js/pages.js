// What the tests of the site's pages share.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { basename, join } from "node:path";
import { eventually } from "./support.js";

const LOOPBACK = ["127.0.0.1", "localhost"];

/** Fails the test `t` at any script error, CSP violation or request to another host in `context`. */
export async function watch(t, context) {
  const faults = [];
  context.setDefaultTimeout(15000);
  context.on("weberror", (error) => faults.push(error.error().message));
  context.on("request", (request) => LOOPBACK.includes(new URL(request.url()).hostname) || faults.push(request.url()));
  await context.exposeFunction("reportViolation", (violation) => faults.push(`CSP: ${violation}`));
  await context.addInitScript(() => {
    document.addEventListener("securitypolicyviolation", (event) =>
      window.reportViolation(`${event.violatedDirective} ${event.blockedURI} ${event.sourceFile}`),
    );
  });
  t.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  return context;
}

/** Opens `url` in a browser profile of its own. */
export async function visit(t, chromium, url) {
  const page = await (await watch(t, await chromium.newContext())).newPage();
  await page.goto(url);
  return page;
}

export const button = (page, name) => page.getByRole("button", { name, exact: true });
export const link = (page, name) => page.getByRole("link", { name, exact: true });
export const shows = (page, text) => page.getByText(text).filter({ visible: true }).first().waitFor();
export const reads = (page, selector, value) =>
  eventually(async () => (assert.equal(await page.locator(selector).textContent(), `${value}`), true));

/** Fills in the sign-in form of `eyrie dev`, by keyboard. */
export async function typeName(page, name) {
  await page.getByLabel("Type any name").fill(name);
  await page.keyboard.press("Enter");
  await page.waitForURL((url) => !url.pathname.startsWith("/login"));
}

export async function signIn(page, name) {
  await link(page, "Sign in").click();
  await typeName(page, name);
}

/** Waits until the game has nothing left to save, and shows `number`. */
export async function settlesAt(page, number) {
  await page.locator('#play[data-unsaved="0"]').waitFor();
  await reads(page, "#number", number);
}

/** Trades an assertion for a token. */
export async function token(cluster, assertion) {
  const reply = await fetch(`${cluster.tokenServer}/1.0/app/1.0`, { headers: { Authorization: `Bearer ${assertion}` } });
  assert.equal(reply.status, 200);
  return reply.json();
}

/** Serves `handler` on loopback until the test `t` ends, and gives its port. */
export async function serve(t, handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  return server.address().port;
}

/** Serves the JavaScript client's source as `serve` does, and `page` at any other path. */
export function serveClient(t, page = (request, response) => html(response, "")) {
  return serve(t, async (request, response) => {
    if (!request.url.endsWith(".js")) return page(request, response);
    response.setHeader("content-type", "text/javascript").end(await readFile(join("client/js/src", basename(request.url))));
  });
}

export const html = (response, body) =>
  response.setHeader("Content-Type", "text/html").end(`<!doctype html><link rel="icon" href="data:,">${body}`);
