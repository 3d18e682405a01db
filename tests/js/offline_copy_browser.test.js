// Offline copies in Chromium: IndexedDB, reloads and tabs.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import { Client } from "../../client/js/src/index.js";
import { contents } from "./devices.js";
import { serveClient, visit, watch } from "./pages.js";
import { skipUid, snapshot } from "./rollback.js";
import { browser, dev, eventually } from "./support.js";

/* global copy, conflicts, changed */

/** A dump of IndexedDB as a released client left it, with no `identity`. Browsers still hold such copies. */
const STORED = JSON.parse(await readFile("tests/js/fixtures/stored_copy.json", "utf8"));
const SHOWN = { edited: { n: 1 }, "in flight": { n: 1 }, kept: { n: 0 }, "never listed": { n: 1 }, new: { n: 1 } };

test("an offline copy in a browser", async (t) => {
  const [cluster, chromium] = await Promise.all([dev(t, { nodes: 1 }), browser(t)]);
  const port = await serveClient(t);
  const stored = (devUser) => new Client(cluster.tokenServer, { devUser }).bucket("notes");
  const reaches = (page, state) => eventually(() => page.evaluate((state) => copy.status.state === state, state));
  const ids = (page) => page.evaluate(async () => (await copy.list()).map(({ id }) => id).join());

  /** A browser profile. While `link.offline`, its tabs load but cannot reach Eyrie. */
  async function profile(t) {
    const [context, link, user] = [await watch(t, await chromium.newContext()), {}, randomUUID()];
    await context.route((url) => url.port !== `${port}`, async (route) => {
      if (link.offline) return route.abort();
      if (link.blocksWrites && route.request().url().endsWith("/records")) return route.abort();
      if (!link.losesReplies || !route.request().url().endsWith("/records")) return route.continue();
      await route.fetch();
      await route.abort();
    });
    async function blankTab() {
      const page = await context.newPage();
      await page.goto(`http://127.0.0.1:${port}`);
      return page;
    }
    async function open(options) {
      const page = await blankTab();
      await page.evaluate(async ({ server, devUser, user }) => {
        const { Client } = await import("/index.js");
        Object.assign(window, { conflicts: [], changed: [] });
        window.copy = await new Client(server, { devUser }).bucket("notes").openCopy({
          user,
          onConflict: (conflict) => (conflicts.push(conflict), conflict.local),
          onChange: (ids) => changed.push(...ids),
        });
      }, { server: cluster.tokenServer, devUser: user, ...options });
      return page;
    }
    /**
     * Gives the profile the stored copy, and the server the records that this copy has seen. `afterListed` runs
     * before the one that it pushed and never listed.
     */
    async function plant(afterListed) {
      const [[[, { since }]], rows] = [STORED.stores.progress.entries, STORED.stores.rows.entries.map(([, row]) => row)];
      const seen = rows.filter(({ server }) => server).sort((one, other) => one.server.version - other.server.version);
      const versions = new Map();
      for (const { id, server } of seen) {
        versions.set(server.version, (await stored(user).put(id, server.data)).version);
        if (server.version === since) await afterListed?.();
      }
      const { uid } = await new Client(cluster.tokenServer, { devUser: user }).token();
      const database = JSON.parse(JSON.stringify(STORED), (key, value) => {
        if (key === "name") return value.replace("http://127.0.0.1:8000", cluster.tokenServer).replace("alice", user);
        return key === "uid" ? uid : (versions.get(value) ?? value);
      });
      const page = await blankTab();
      await page.evaluate(({ name, version, stores }) => new Promise((resolve, reject) => {
        const opening = indexedDB.open(name, version);
        opening.onupgradeneeded = () => {
          for (const [name, { keyPath, indexes, entries }] of Object.entries(stores)) {
            const store = opening.result.createObjectStore(name, { keyPath });
            for (const index of Object.entries(indexes)) store.createIndex(...index);
            for (const [key, value] of entries) store.put(value, keyPath ? undefined : key);
          }
        };
        opening.onsuccess = () => resolve(opening.result.close());
        opening.onerror = () => reject(opening.error);
      }), database);
      await page.close();
    }
    return { link, user, open, plant };
  }

  await t.test("a push whose reply was lost is finished by the next tab", async (t) => {
    const { link, user, open } = await profile(t);
    link.losesReplies = true;
    const first = await open();
    await first.evaluate(() => copy.put("a", { n: 1 }));
    await eventually(() => stored(user).get("a"));
    await first.close();
    await stored(user).put("a", { n: 2 });
    link.losesReplies = false;
    const second = await open();
    await reaches(second, "synced");
    assert.deepEqual(await second.evaluate(async () => [await copy.get("a"), conflicts]), [{ n: 2 }, []]);
  });

  await t.test("two tabs lose none of each other's writes, offline or on", async (t) => {
    const { link, user, open } = await profile(t);
    link.offline = true;
    const tabs = [await open(), await open()];
    const write = (tab, name) =>
      tab.evaluate(async (name) => {
        for (let turn = 0; turn < 20; turn++) await copy.update("count", (data) => ({ n: (data?.n ?? 0) + 1 }));
        await copy.put(name, {});
      }, name);
    await Promise.all([write(tabs[0], "a"), write(tabs[1], "b")]);
    await eventually(() => tabs[0].evaluate(() => changed.includes("b") && copy.status.unsent === 3));
    link.offline = false;
    await Promise.all([write(tabs[0], "c"), write(tabs[1], "d")]);
    assert.deepEqual(await Promise.all(tabs.map((tab) => tab.evaluate(() => conflicts))), [[], []]);
    await tabs[0].close();
    await reaches(tabs[1], "synced");
    assert.deepEqual(await contents(stored(user)), { a: {}, b: {}, c: {}, d: {}, count: { n: 80 } });
  });

  await t.test("more tabs than a browser has connections all stay live", async (t) => {
    const { user, open } = await profile(t);
    const tabs = [];
    while (tabs.length < 8) await reaches(tabs[tabs.push(await open()) - 1], "synced");
    await tabs.shift().close();
    await stored(user).put("a", {});
    for (const tab of tabs) await eventually(() => tab.evaluate(() => changed.join() === "a"), 5);
  });

  await t.test("a refused write is still reported after a reload", async (t) => {
    const { link, open } = await profile(t);
    const first = await open();
    await first.evaluate(() => Promise.all([copy.put("big", { text: "x".repeat(4e6) }), copy.put("small", {})]));
    await eventually(() => first.evaluate(() => copy.status.state === "stuck" && copy.status.unsent === 1));
    await first.close();
    link.offline = true;
    const refused = await (await open()).evaluate(() => copy.status.refused.map(({ id, error }) => [id, error.code]));
    assert.deepEqual(refused, [["big", 413]]);
  });

  await t.test("one user's copy is neither shown to another nor sent for them", async (t) => {
    const { link, user, open } = await profile(t);
    const [own, other] = [await open(), randomUUID()];
    await reaches(own, "synced");
    link.offline = true;
    await own.evaluate(() => copy.put("secret", {}));
    await own.close();
    assert.equal(await ids(await open({ devUser: other })), "");
    link.offline = false;
    const mistaken = await open({ devUser: other, user });
    assert.equal(await mistaken.evaluate(() => copy.list().catch((error) => error.kind)), "other-user");
    await reaches(await open(), "synced");
    assert.deepEqual([await contents(stored(user)), await contents(stored(other))], [{ secret: {} }, {}]);
  });

  await t.test("closed before it has put back what was lost, it goes on in the next tab", async (t) => {
    const { link, user, open } = await profile(t);
    await stored(user).put("old", {});
    const goBack = await snapshot(t, cluster);
    const first = await open();
    await first.evaluate(() => copy.sync().then(() => Promise.all([copy.put("new", {}), copy.delete("old")])));
    await first.evaluate(() => copy.sync());
    link.blocksWrites = true;
    await goBack();
    await eventually(() => first.evaluate(() => copy.sync().catch(() => copy.status.unsent === 2)));
    await first.close();
    link.blocksWrites = false;
    await reaches(await open(), "synced");
    assert.deepEqual(await contents(stored(user)), { new: {} });
  });

  await t.test("the stored copy opens with its unsent writes, and learns whose it is", async (t) => {
    const { link, user, open, plant } = await profile(t);
    const goBack = await snapshot(t, cluster);
    await skipUid(cluster);
    await plant();
    link.offline = true;
    const page = await open();
    assert.deepEqual([await ids(page), await page.evaluate(() => copy.status.unsent)], [Object.keys(SHOWN).join(), 4]);
    link.offline = false;
    await page.evaluate(() => copy.sync());
    assert.deepEqual([await contents(stored(user)), await page.evaluate(() => conflicts)], [SHOWN, []]);

    // Only a copy that knows its owner's identity follows them into a new account.
    await page.close();
    await goBack();
    await reaches(await open(), "synced");
    assert.deepEqual(await contents(stored(user)), SHOWN);
  });

  await t.test("the stored copy puts back a lost write that it never listed", async (t) => {
    const { user, open, plant } = await profile(t);
    let goBack;
    await plant(async () => (goBack = await snapshot(t, cluster)));
    await goBack();
    await reaches(await open(), "synced");
    assert.deepEqual(await contents(stored(user)), SHOWN);
  });

  await t.test("the stored copy leaves the choice to the app if it finds its account lost", async (t) => {
    const { user, open, plant } = await profile(t);
    const goBack = await snapshot(t, cluster);
    await skipUid(cluster);
    await plant();
    await goBack();
    const tabs = [await open(), await open()];
    for (const tab of tabs) await reaches(tab, "closed");
    assert.deepEqual([await tabs[0].evaluate(() => copy.status.error.reason), await contents(stored(user))], ["unknown", {}]);
    await tabs[0].evaluate(() => copy.keep().then((kept) => kept.sync()));
    await stored(user).put("kept", { n: 2 });
    await tabs[1].evaluate(() => copy.keep().then((kept) => kept.sync()));
    assert.deepEqual(await contents(stored(user)), { ...SHOWN, kept: { n: 2 } });
  });

  await t.test("it needs nothing that the oldest supported browsers lack", async (t) => {
    const page = await visit(t, chromium, `http://127.0.0.1:${port}`);
    const seen = await page.evaluate(async (server) => {
      // The compiler keeps the language to ES2022, but not the browser's interfaces.
      const newer = [[URL, "canParse", "parse"], [AbortSignal, "any", "timeout"], [Response, "json"],
        [Response.prototype, "bytes"], [URLSearchParams.prototype, "size"], [Headers.prototype, "getSetCookie"]];
      for (const [object, ...names] of newer) for (const name of names) delete object[name];
      const { Client } = await import("/index.js");
      const bucket = new Client(server, { devUser: "safari" }).bucket("notes");
      const [stream, copy] = [bucket.watch(), await bucket.openCopy({ onConflict: () => null })];
      await stream.next();
      await copy.put("a", { n: 1 });
      return (await stream.next()).value.records[0].data;
    }, cluster.tokenServer);
    assert.deepEqual(seen, { n: 1 });
  });

  await t.test("destroying it closes it in every tab, and leaves nothing", async (t) => {
    const { link, open } = await profile(t);
    link.offline = true;
    const [first, second] = [await open(), await open()];
    await first.evaluate(() => copy.put("a", {}).then(() => copy.destroy()));
    await reaches(second, "closed");
    assert.equal(await second.evaluate(() => copy.put("b", {}).catch((error) => error.kind)), "storage");
    assert.equal(await ids(await open()), "");
  });
});
