// Offline copies in Node.js, against the real binary.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { contents, devices, move, reaches } from "./devices.js";
import { cleanUp, dev, eventually } from "./support.js";

test("an offline copy", async (t) => {
  const cluster = await dev(t, { nodes: 1, env: { EYRIE_LIMITS__RECORDS: "8" } });
  const device = devices(t, cluster);

  /** A phone whose copy holds the record `a`, and the same bucket as another device sees it. */
  async function synced(t, onConflict) {
    const user = randomUUID();
    const [phone, { client }] = [device(user), device(user)];
    const server = client.bucket("notes");
    await server.put("a", { n: 0 });
    const copy = await phone.open(onConflict);
    cleanUp(t, () => copy.close());
    await copy.sync();
    const both = async (expected) => {
      phone.goOnline();
      await copy.sync();
      assert.deepEqual([await contents(copy), await contents(server)], [expected, expected]);
    };
    return { phone, copy, client, server, both };
  }

  await t.test("opens without a network, and syncs by itself once there is one", async () => {
    const phone = device(randomUUID());
    phone.goOffline();
    const copy = await phone.open();
    await copy.put("a", { n: 1 });
    await assert.rejects(copy.sync(), { kind: "unreachable" });
    assert.deepEqual([copy.status.state, copy.status.unsent, await copy.get("a")], ["offline", 1, { n: 1 }]);
    phone.goOnline();
    await reaches(copy, "synced");
    assert.deepEqual(await contents(phone.client.bucket("notes")), { a: { n: 1 } });
    assert.deepEqual([phone.states.includes("offline"), phone.states.at(-1), phone.changed], [true, "synced", ["a"]]);
    copy.close();
    await assert.rejects(copy.put("b", {}), { kind: "invalid-request" });
  });

  await t.test("follows other devices live, and is quiet in between", async (t) => {
    const { phone, copy, server } = await synced(t);
    let requests = 0;
    phone.meddle = (request, send) => (requests++, send());
    await server.put("b", {});
    await eventually(() => copy.get("b"), 5);
    await server.delete("a");
    await eventually(() => phone.changed.join() === "a,b,a", 5);
    assert.deepEqual(await contents(copy), { b: {} });
    assert.ok(requests <= 6, `${requests} requests`);
  });

  for (const [local, remote] of [[{ n: 1 }, { n: 2 }], [{ n: 1 }, null], [null, { n: 2 }]]) {
    for (const answer of [{ n: 3 }, null]) {
      await t.test(`lets the app decide: ${JSON.stringify({ local, remote, answer })}`, async (t) => {
        const { phone, copy, server, both } = await synced(t, async () => answer);
        phone.goOffline();
        await copy.update("a", () => local);
        await (remote ? server.put("a", remote) : server.delete("a"));
        await both(answer ? { a: answer } : {});
        assert.deepEqual(phone.conflicts, [{ id: "a", local, remote, base: { n: 0 } }]);
      });
    }
  }

  await t.test("sees no conflict in two deletions, or in a change that was undone", async (t) => {
    const { phone, copy, server, both } = await synced(t);
    phone.goOffline();
    await Promise.all([copy.delete("a"), copy.put("b", {}), copy.delete("b")]);
    await Promise.all([server.delete("a"), server.put("b", { n: 1 })]);
    await both({ b: { n: 1 } });
    assert.deepEqual(phone.conflicts, []);
  });

  for (const when of ["while it is offline", "between its pull and its push", "after its push was lost on the way"]) {
    await t.test(`sees a conflict in equal data that another device writes ${when}`, async (t) => {
      const { phone, copy, server, both } = await synced(t, ({ local, remote, base }) => ({ n: local.n + remote.n - base.n }));
      await copy.put("a", { n: 10 });
      await copy.sync();
      let written;
      const write = () => (written ??= server.put("a", { n: 15 }));
      if (when.includes("offline")) phone.goOffline();
      phone.meddle = async (request, send) => {
        if (request.method !== "POST") return send();
        if (when.includes("lost") && !written) throw new TypeError("the request was lost");
        return write().then(() => send());
      };
      await copy.update("a", ({ n }) => ({ n: n + 5 }));
      if (!when.includes("between")) await reaches(copy, "offline").then(write);
      await both({ a: { n: 20 } });
      assert.deepEqual(phone.conflicts, [{ id: "a", local: { n: 15 }, remote: { n: 15 }, base: { n: 10 } }]);
    });
  }

  await t.test("syncs other records while the app decides, and asks again after a newer write", async (t) => {
    const answers = [];
    const { phone, copy, server, both } = await synced(t, () => new Promise((answer) => answers.push(answer)));
    phone.goOffline();
    await Promise.all([copy.put("a", { n: 1 }), server.put("a", { n: 2 })]);
    phone.goOnline();
    await eventually(() => answers.length === 1);
    await Promise.all([copy.put("a", { n: 3 }), copy.put("b", {})]);
    await eventually(() => server.get("b"));
    answers[0]({ n: "stale" });
    await eventually(() => answers.length === 2);
    assert.deepEqual(phone.conflicts[1].local, { n: 3 });
    answers[1]({ n: 4 });
    await both({ a: { n: 4 }, b: {} });
  });

  await t.test("keeps the write when the app's function gives no answer", async (t) => {
    let answer;
    const { phone, copy, server, both } = await synced(t, () => answer);
    phone.goOffline();
    await Promise.all([copy.put("a", { n: 1 }), server.put("a", { n: 2 })]);
    phone.goOnline();
    const { state, error } = await copy.sync();
    assert.deepEqual([state, error.kind, await copy.get("a")], ["stuck", "invalid-request", { n: 1 }]);
    answer = { n: 3 };
    await both({ a: answer });
    assert.equal(copy.status.state, "synced");
  });

  await t.test("after a lost reply, neither writes again nor sees a conflict", async (t) => {
    const { phone, copy, server, both } = await synced(t);
    phone.loseReplies(Infinity);
    await Promise.all([copy.put("a", { n: 1 }), copy.put("b", {})]);
    await reaches(copy, "offline");
    await Promise.all([server.put("a", { n: 2 }), server.delete("b")]);
    phone.loseReplies(0);
    await both({ a: { n: 2 } });
    assert.deepEqual(phone.conflicts, []);
  });

  await t.test("knows its own write when the server has forgotten the key", async (t) => {
    const { phone, copy, both } = await synced(t);
    phone.loseReplies(Infinity);
    await copy.put("a", { n: 1 });
    await reaches(copy, "offline");
    await copy.put("a", { n: 2 });
    phone.meddle = (request, send) => (request.headers.set("idempotency-key", randomUUID()), send());
    await both({ a: { n: 2 } });
    assert.deepEqual(phone.conflicts, []);
  });

  await t.test("keeps writes made during a push, even those that undo it", async (t) => {
    const { phone, copy, both } = await synced(t);
    let pushes = 0;
    phone.meddle = async (request, send) => {
      if (request.method === "POST" && pushes++ === 0) await Promise.all([copy.put("a", { n: 0 }), copy.delete("b")]);
      return send();
    };
    await Promise.all([copy.put("a", { n: 1 }), copy.put("b", {})]);
    await both({ a: { n: 0 } });
    assert.deepEqual([pushes, phone.conflicts], [2, []]);
  });

  await t.test("finds a conflict that arises between its pull and its push", async (t) => {
    const { phone, copy, server, both } = await synced(t, ({ local, remote }) => ({ n: local.n + remote.n }));
    let pushes = 0;
    phone.meddle = async (request, send) => {
      if (request.method === "POST" && pushes++ === 0) await server.put("a", { n: 10 });
      return send();
    };
    await Promise.all([copy.put("a", { n: 1 }), copy.put("b", {})]);
    await both({ a: { n: 11 }, b: {} });
  });

  await t.test("reports writes that are too large or too deep, and sends the others", async (t) => {
    const { copy, server, both } = await synced(t);
    const deep = JSON.parse(`${'{"a":'.repeat(80)}1${"}".repeat(80)}`);
    const writes = { a: { text: "x".repeat(300_000) }, deep, huge: { text: "x".repeat(8e6) }, small: {} };
    await Promise.all(Object.entries(writes).map(([id, data]) => copy.put(id, data)));
    const { state, refused } = await copy.sync();
    assert.deepEqual([state, ...refused.map(({ id, error }) => id + error.code).sort()], ["stuck", "a413", "deep400", "huge413"]);
    assert.deepEqual([await contents(server), await copy.get("deep")], [{ a: { n: 0 }, small: {} }, deep]);
    await Promise.all([copy.discard("a"), copy.delete("deep"), copy.put("huge", {})]);
    await both({ a: { n: 0 }, huge: {}, small: {} });
  });

  await t.test("sends what fits the quota, and the rest once there is room", async (t) => {
    const { copy, server } = await synced(t);
    await Promise.all([..."bcdefghij"].map((id) => copy.put(id, {})));
    assert.deepEqual((await copy.sync()).refused.map(({ error }) => error.code), [413, 413]);
    await Promise.all([copy.delete("a"), copy.delete("b")]);
    assert.equal((await copy.sync()).state, "synced");
    assert.equal(Object.keys(await contents(server)).sort().join(""), "cdefghij");
  });

  await t.test("after missed deletions were forgotten, drops those records and keeps unsent writes", async (t) => {
    const { phone, copy, server, both } = await synced(t);
    await Promise.all([copy.put("gone", {}), copy.put("kept", {})]);
    await copy.sync();
    const { version } = await server.get("kept");
    phone.goOffline();
    await Promise.all([copy.put("a", { n: 1 }), copy.put("new", {}), copy.put("kept", { n: 1 })]);
    await Promise.all([server.delete("a"), server.delete("gone")]);
    // The server remembers only as many deletions as a user may have records.
    for (const id of "123456789") await server.put(id, {}).then(() => server.delete(id));
    assert.equal((await server.watch({ since: version }).next()).value.reset, true);
    await both({ a: { n: 1 }, kept: { n: 1 }, new: {} });
    assert.deepEqual(phone.conflicts, [{ id: "a", local: { n: 1 }, remote: null, base: { n: 0 } }]);
  });

  await t.test("empties when the user's data is erased", async (t) => {
    const { copy, client } = await synced(t);
    await client.erase();
    await eventually(async () => (await copy.list()).length === 0);
  });

  await t.test("sends nothing for another user, even when a renewal in a push brings one", async (t) => {
    const { phone, copy, client } = await synced(t);
    const [other, { uid }] = [randomUUID(), await client.token()];
    phone.meddle = async (request, send) => {
      if (request.method === "POST" && phone.user !== other) {
        phone.user = other;
        await cluster.run("users", "revoke", `${uid}`);
      }
      return send();
    };
    await copy.put("secret", {});
    await reaches(copy, "closed");
    await assert.rejects(copy.list(), { kind: "other-user", reason: "other-person" });
    assert.deepEqual(await contents(device(other).client.bucket("notes")), {});
  });
});

test("a copy knows its own write when newer keys have pushed out its own", async (t) => {
  const device = devices(t, await dev(t, { nodes: 1, env: { EYRIE_LIMITS__IDEMPOTENCY_KEYS: "2" } }));
  const [phone, { client }] = [device("alice"), device("alice")];
  const copy = await phone.open();
  await copy.put("a", { n: 1 });
  await copy.sync();
  phone.meddle = (request, send) => send().then((reply) => (request.method === "POST" ? (phone.goOffline(), send()) : reply));
  await copy.put("a", { n: 2 });
  await reaches(copy, "offline");
  for (let n = 0; n < 40; n++) await client.bucket("other").put("b", { n });
  phone.meddle = (request, send) => send();
  phone.goOnline();
  assert.deepEqual([(await eventually(() => copy.sync())).state, phone.conflicts], ["synced", []]);
});

test("a copy sends more than fits in one request", async (t) => {
  const phone = devices(t, await dev(t, { nodes: 1 }))("alice");
  const copy = await phone.open();
  await Promise.all(Array.from({ length: 2500 }, (_, n) => copy.put(`${n}`, { text: "é".repeat(n % 300) })));
  assert.equal((await copy.sync()).state, "synced");
  assert.deepEqual(await contents(phone.client.bucket("notes")), await contents(copy));
});

// The seed fixes what the devices do, though not how their requests interleave.
for (const seed of process.env.SEED ? [Number(process.env.SEED)] : [1, 2]) {
  test(`devices agree after random writes, outages and moves (SEED=${seed})`, async (t) => {
    let state = seed;
    const random = (below) => Math.floor(((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32) * below);
    const cluster = await dev(t);
    const device = devices(t, cluster);
    const [all, { client }] = [[0, 1, 2, 3].map(() => device("alice")), device("alice")];
    const union = ({ local, remote }) => ({ marks: [...new Set([...(local?.marks ?? []), ...(remote?.marks ?? [])])] });
    const copies = await Promise.all(all.map((one) => one.open(union)));
    const marks = [];

    let moving;
    for (let step = 0; step < 400; step++) {
      if (step % 100 === 20) moving = move(cluster, client);
      const [at, action, slot] = [random(4), random(20), random(4)];
      const add = (data) => ({ marks: [...(data?.marks ?? []), step] });
      // Records named `log` are never deleted, so each mark must be there in the end, once.
      if (action < 7) await copies[at].update(`log${slot}`, add).then(() => marks.push(step));
      else if (action < 11) await copies[at].update(`note${slot}`, add);
      else if (action < 14) await copies[at].delete(`note${slot}`);
      else if (action < 15) all[at].goOffline();
      else if (action < 18) all[at].goOnline();
      else all[at].loseReplies(slot);
      // A request's worth of time, in which the copies get on with it.
      await client.buckets();
      if (step % 100 === 99) await moving;
    }

    for (const one of all) one.goOnline(), one.loseReplies(0);
    for (const copy of copies) await eventually(() => copy.sync());
    for (const copy of copies) assert.equal((await copy.sync()).state, "synced");
    const stored = await contents(client.bucket("notes"));
    for (const copy of copies) assert.deepEqual(await contents(copy), stored);
    const logged = Object.entries(stored).flatMap(([id, data]) => (id.startsWith("log") ? data.marks : []));
    assert.deepEqual(logged.sort((one, other) => one - other), marks);
    assert.ok(all.some((one) => one.conflicts.length > 0));
  });
}
