// The client's records, streams and leaderboards, against the real binary.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { collect, contents, devices, move } from "./devices.js";
import { cleanUp, dev, eventually } from "./support.js";

test("records", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const device = devices(t, cluster);

  await t.test("are written, read, patched and deleted under any name", async () => {
    const [{ client }, name] = [device(randomUUID()), "a/b?c#d %2e 'é' 🦅"];
    const bucket = client.bucket(name);
    assert.equal(await bucket.get(name), null);
    const first = await bucket.put(name, { a: 1, b: 2 }, { ifVersion: 0 });
    assert.deepEqual(await bucket.get(name), first);
    const second = await bucket.patch(name, { a: null, c: 3 }, { ifVersion: first.version });
    assert.deepEqual(second.data, { b: 2, c: 3 });
    for (const stale of [{ ifVersion: first.version }, { ifVersion: 0 }]) {
      await assert.rejects(bucket.put(name, {}, stale), { code: 412 });
      await assert.rejects(bucket.patch(name, {}, stale), { code: 412 });
      await assert.rejects(bucket.delete(name, stale), { code: 412 });
    }
    const { version } = second;
    assert.deepEqual(await client.buckets(), { version, buckets: [{ name, version, count: 1, bytes: 13 }] });
    await bucket.delete(name, { ifVersion: version });
    await assert.rejects(bucket.patch(name, {}), { code: 404 });
  });

  await t.test("a condition or a value that cannot be meant is never sent", async () => {
    const { client } = device(randomUUID());
    const [bucket, invalid] = [client.bucket("b"), { kind: "invalid-request" }];
    for (const options of [17, null, { ifVersion: NaN }, { ifVersion: null }, { if_version: 1 }, { ttl: 0 }]) {
      for (const method of ["put", "patch"]) await assert.rejects(bucket[method]("id", {}, options), invalid);
      await assert.rejects(bucket.delete("id", options), invalid);
    }
    for (const data of [[], null, undefined, "text", { big: 1n }]) await assert.rejects(bucket.put("id", data), invalid);
    for (const id of ["", "..", 7, "é".repeat(65), "\ud800"]) await assert.rejects(bucket.put(id, {}), invalid);
    await assert.rejects(client.writeRecords([{ bucket: "b", id: "id", data: {}, ifMatch: 1 }]), invalid);
    await assert.rejects(bucket.openCopy({ onConflict: () => null }), invalid);
    await assert.rejects(bucket.openCopy({ user: "alice" }), invalid);
    assert.equal((await client.buckets()).version, 0);
  });

  await t.test("a value that JSON would lose is refused wherever it can be written", async () => {
    class Hidden {
      #n = 1;
      get n() {
        return this.#n;
      }
    }
    class Point {
      x = 1;
    }
    const phone = device(randomUUID());
    const [{ client }, bucket, copy] = [phone, phone.client.bucket("b"), await phone.open()];
    const writers = [
      (data) => bucket.put("id", data),
      (data) => bucket.patch("id", data),
      (data) => client.writeRecords([{ bucket: "b", id: "id", data }]),
      (data) => copy.put("id", data),
      (data) => copy.update("id", () => data),
      (data) => client.putPreferences("a", data),
      (data) => client.patchPreferences("a", data),
      (metadata) => client.board("a").submit(1, { metadata }),
      (json) => client.send("PUT", "/records/b/id", { json }),
    ];
    const binary = [new Blob(["a"]), new ArrayBuffer(1), new Uint8Array(1), new DataView(new ArrayBuffer(1))];
    const others = [new Map([[1, 2]]), new Set([1]), /a/, new Error("a"), new Hidden(), () => {}, NaN, new Date(NaN)];
    for (const value of [...binary, ...others, Object.assign([], { a: 1 })]) {
      for (const data of [value, { deep: [{ value }] }]) {
        for (const write of writers) await assert.rejects(write(data), { kind: "invalid-request" }, `${write}`);
      }
    }
    await assert.rejects(bucket.put("id", { photo: binary[0] }), /the Blob in `photo`/);
    const { data } = await bucket.put("id", { at: new Date(0), point: new Point(), none: undefined, bare: Object.create(null) });
    assert.deepEqual(data, { at: "1970-01-01T00:00:00.000Z", point: { x: 1 }, bare: {} });
    copy.close();
  });

  await t.test("a batch is all or nothing, is listed across pages, and is cleared", async () => {
    const { client } = device(randomUUID());
    const writes = ["a", "b", "c", "d", "e"].map((id) => ({ bucket: "one", id, data: { id } }));
    const version = await client.writeRecords(writes);
    const late = [{ bucket: "one", id: "a", deleted: true }, { bucket: "two", id: "x", data: {}, ifVersion: version }];
    await assert.rejects(client.writeRecords(late), { code: 412, field: "writes[1]" });
    const listed = await collect(client.bucket("one").list({ pageSize: 2 }));
    assert.deepEqual(listed, writes.map(({ id, data }) => ({ id, version, data })));
    await client.bucket("one").clear();
    assert.deepEqual(await contents(client.bucket("one")), {});
  });

  await t.test("a write whose reply is lost does not fail its own condition", async () => {
    const phone = device(randomUUID());
    phone.loseReplies(2);
    const record = await phone.client.bucket("b").put("id", { a: 1 }, { ifVersion: 0 });
    assert.deepEqual(await phone.client.bucket("b").get("id"), record);
  });
});

test("a stream of changes", async (t) => {
  const cluster = await dev(t);
  const device = devices(t, cluster);

  async function watching(t, clientOptions) {
    const [user, stop, retries] = [randomUUID(), new AbortController(), []];
    const [reader, { client }] = [device(user, clientOptions), device(user)];
    cleanUp(t, () => stop.abort());
    const stream = reader.client.bucket("b").watch({ signal: stop.signal, onRetry: (error) => retries.push(error) });
    const next = async () => {
      const { reset, records } = (await stream.next()).value;
      return [reset, ...records.map(({ id, deleted }) => (deleted ? `-${id}` : id))];
    };
    assert.deepEqual(await next(), [true]);
    return { reader, client, bucket: client.bucket("b"), stream, next, stop, retries };
  }

  await t.test("outlasts the timeout of an exchange, and shows an expiry as a deletion", async (t) => {
    const { bucket, next, retries } = await watching(t, { timeout: 900 });
    await bucket.put("brief", {}, { ttl: 1500 });
    assert.deepEqual(await next(), [false, "brief"]);
    const waiting = next();
    await eventually(async () => (await bucket.get("brief")) === null);
    await collect(bucket.watch({ since: 0, signal: AbortSignal.timeout(300) }));
    assert.deepEqual([await waiting, retries], [[false, "-brief"], []]);
  });

  await t.test("gathers many pages into one item, and goes on from its version", async (t) => {
    const { client, bucket, stream } = await watching(t);
    for (const half of "ab") {
      await client.writeRecords(Array.from({ length: 700 }, (_, n) => ({ bucket: "b", id: half + n, data: {} })));
    }
    const { records, version } = (await stream.next()).value;
    assert.equal(records.length, 1400);
    const last = await bucket.put("last", {});
    assert.deepEqual((await bucket.watch({ since: version }).next()).value.records, [last]);
  });

  await t.test("survives a revocation, a move, an outage and a restart", async (t) => {
    const { reader, client, bucket, next, retries } = await watching(t, { patience: 0 });
    const failures = (count) => eventually(() => retries.length >= count);
    const troubles = {
      revoked: async () => cluster.run("users", "revoke", `${(await client.token()).uid}`),
      moved: () => move(cluster, client),
      offline: () => (reader.goOffline(), failures(retries.length + 2).then(reader.goOnline)),
      restarted: () => cluster.kill().then(() => failures(retries.length + 1)).then(cluster.launch),
    };
    for (const [id, trouble] of Object.entries(troubles)) {
      const waiting = next();
      await trouble();
      await bucket.put(id, {});
      assert.deepEqual(await waiting, [false, id]);
    }
  });

  await t.test("resets when the history is gone", async (t) => {
    const { client, bucket, next } = await watching(t);
    await bucket.put("old", {});
    await next();
    await client.erase();
    await bucket.put("new", {});
    assert.deepEqual(await next(), [true, "new"]);
  });

  await t.test("ends at an abort, and lets go of its request", async (t) => {
    const { reader, stream, stop } = await watching(t);
    let sent;
    reader.meddle = (request, send) => (sent = send());
    const waiting = stream.next();
    await eventually(() => sent !== undefined);
    stop.abort();
    assert.equal((await waiting).done, true);
    await assert.rejects(sent, { name: "AbortError" });
  });

  await t.test("throws for a blocked user, and for another user", async (t) => {
    const [blocked, switched] = [await watching(t), await watching(t)];
    await cluster.run("users", "block", `${(await blocked.client.token()).uid}`);
    await assert.rejects(blocked.next(), { kind: "refused" });
    switched.reader.user = randomUUID();
    await switched.reader.client.signIn();
    await assert.rejects(switched.next(), { kind: "other-user" });
  });
});

test("leaderboards", async (t) => {
  const cluster = await dev(t);
  const device = devices(t, cluster);
  await cluster.run("leaderboards", "add", "weekly", "--keep", "sum", "--reset", "0 0 * * 1");
  await cluster.run("leaderboards", "add", "judged", "--server-only");
  const players = ["a", "b", "c", "d", "e"].map((name) => device(name));
  const boards = players.map(({ client }) => client.board("weekly"));
  const ranking = async (options) => (await collect(boards[2].entries(options))).map(({ rank, name }) => rank + name).join();
  const ranks = (expected) => eventually(async () => (assert.equal(await ranking(), expected), true));

  await t.test("a score counts once when its reply is lost", async () => {
    players[0].loseReplies(1);
    assert.equal(await boards[0].submit(50, { name: "a" }), 50);
  });

  await t.test("every way of asking gives the same ranks, and adding 0 keeps a tie's order", async () => {
    for (const [at, score] of [[1, 30], [2, 30], [3, 20], [4, 10]]) {
      await boards[at].submit(score, { name: players[at].user, metadata: { at } });
    }
    assert.equal(await boards[1].submit(0), 30);
    await ranks("1a,2b,3c,4d,5e");
    await cluster.kill();
    await cluster.launch();
    assert.equal(await ranking({ pageSize: 2 }), "1a,2b,3c,4d,5e");
    assert.equal(await ranking({ pageSize: 3, around: "me" }), "2b,3c,4d,5e");
    const { entries, resetsAt } = await boards[2].page({ around: "me", pageSize: 1 });
    assert.deepEqual(entries, [{ rank: 3, name: "c", score: 30, metadata: { at: 2 }, you: true }]);
    assert.match(new Date(resetsAt).toUTCString(), /^Mon, .* 00:00:00/);
    assert.ok(resetsAt > Date.now());
    assert.equal(await ranking({ period: "previous" }), "");
  });

  await t.test("a withdrawn score leaves the ranking", async () => {
    await boards[2].withdraw();
    await ranks("1a,2b,3d,4e");
    assert.equal(await ranking({ around: "me" }), "");
  });

  await t.test("refusals say why", async () => {
    const { client } = players[0];
    await assert.rejects(client.board("judged").submit(1), { code: 403, status: "server-only" });
    await assert.rejects(client.board("unknown").page(), { code: 404 });
    await assert.rejects(boards[0].submit(NaN), { code: 400 });
    assert.equal((await client.board("judged").page()).resetsAt, null);
  });
});
