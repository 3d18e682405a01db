// How streams and offline copies share a waiting request, in Node.js, Chromium and Firefox.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { Client } from "../../client/js/src/index.js";
import { devices } from "./devices.js";
import { inFirefox } from "./firefox.js";
import { serveClient, watch } from "./pages.js";
import { browser, dev, eventually } from "./support.js";

/* global heard, failures */

const NAMES = [..."abcdefgh"];

test("one wait serves many buckets", async (t) => {
  const cluster = await dev(t, { nodes: 1 });

  await t.test("and only those that have changed are listed", async (t) => {
    const [device, user] = [devices(t, cluster), randomUUID()];
    const [phone, { client }] = [device(user), device(user)];
    await client.writeRecords(["notes", ...NAMES].map((bucket) => ({ bucket, id: "only", data: {} })));
    const [stop, paths, heard] = [new AbortController(), [], []];
    t.after(() => stop.abort());
    let [waits, most] = [0, 0];
    phone.meddle = (request, send) => {
      const { pathname, searchParams } = new URL(request.url);
      if (!searchParams.has("wait")) return paths.push(pathname.split("/").at(-1)), send();
      most = Math.max(most, ++waits);
      return send().finally(() => waits--);
    };
    const copy = await phone.open();
    for (const name of NAMES) {
      const stream = phone.client.bucket(name).watch({ signal: stop.signal });
      (async () => {
        for await (const { records } of stream) heard.push(...records.map(({ id, deleted }) => `${name} ${deleted ? "-" : ""}${id}`));
      })();
    }
    await eventually(() => heard.length === NAMES.length);
    const write = (id) => client.bucket("a").put(id, {}).then(() => eventually(() => heard.includes(`a ${id}`)));
    // Each bucket is listed until the wait has shown it at its own `since`.
    await eventually(async () => {
      paths.length = 0;
      await write(randomUUID());
      return paths.join() === "a";
    });

    await client.bucket("b").put("second", {});
    await eventually(() => heard.includes("b second"));
    await client.writeRecords([{ bucket: "b", id: "only", deleted: true }, { bucket: "c", id: "only", deleted: true }]);
    await eventually(() => heard.includes("b -only") && heard.includes("c -only"));
    await client.bucket("notes").put("new", {});
    await eventually(() => copy.get("new"));
    // The second is one that is being replaced.
    assert.ok(most <= 2, `${most} waits at once`);
    copy.close();
    stop.abort();
    await eventually(() => waits === 0);
  });

  for (const [where, tabs] of [["in one page", [NAMES]], ["in a tab each", NAMES.map((name) => [name])]]) {
    await t.test(`so eight copies and streams ${where} leave the browser its connections`, async (t) => {
      const [context, port, devUser] = [await watch(t, await (await browser(t)).newContext()), await serveClient(t), randomUUID()];
      const pages = [];
      for (const names of tabs) {
        const page = pages[pages.push(await context.newPage()) - 1];
        await page.goto(`http://127.0.0.1:${port}`);
        await page.evaluate(async ({ server, devUser, names }) => {
          const { Client } = await import("/index.js");
          Object.assign(window, { heard: 0, failures: [] });
          const client = new Client(server, { devUser, patience: 0 });
          for (const bucket of names.map((name) => client.bucket(name))) {
            await (await bucket.openCopy({ onConflict: () => null, onChange: () => window.heard++ })).sync();
            const stream = bucket.watch({ onRetry: ({ message }) => failures.push(message) });
            await stream.next();
            stream.next().then(() => window.heard++);
          }
          // With no connection free, this would time out before any wait ends.
          await client.game();
        }, { server: cluster.tokenServer, devUser, names });
      }
      await new Client(cluster.tokenServer, { devUser }).writeRecords(NAMES.map((bucket) => ({ bucket, id: "x", data: {} })));
      for (const page of pages) {
        await eventually(async () => (await page.evaluate(() => heard)) === 2 * tabs[0].length);
        assert.deepEqual(await page.evaluate(() => failures), []);
      }
    });
  }
});

test("in Firefox, no wait is held back behind another", async (t) => {
  const cluster = await dev(t, { nodes: 1, env: { EYRIE_LIMITS__WAITS: "2" } });
  const seen = await inFirefox(t, cluster.tokenServer, async ({ Client }, server) => {
    const [client, failures] = [new Client(server, { devUser: "alice" }), []];
    const streams = [1, 2, 3].map(() => client.bucket("b").watch({ onRetry: ({ message }) => failures.push(message) }));
    for (const stream of streams) await stream.next();
    const news = Promise.all(streams.map((stream) => stream.next()));
    await client.bucket("b").put("id", {});
    const ids = (await news).map(({ value }) => value.records[0].id);

    // The node refuses the third of these, but only if it gets all three at once.
    const other = new Client(server, { devUser: "bob", patience: 0 });
    const waits = [1, 2, 3].map(() => other.send("GET", "/records?since=0&wait=20"));
    return { ids, failures, code: await Promise.race(waits).then(({ status }) => status, ({ code, kind }) => code ?? kind) };
  });
  assert.deepEqual(seen, { ids: ["id", "id", "id"], failures: [], code: 429 });
});
