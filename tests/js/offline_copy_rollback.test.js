// Offline copies and streams whose server has lost writes or accounts, against the real binary.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { agree, contents, devices, reaches } from "./devices.js";
import { backup, skipUid, snapshot } from "./rollback.js";
import { dev, eventually } from "./support.js";

const fail = () => Promise.reject(new TypeError("the request was lost"));
const onlyReads = (request, send) => (request.method === "POST" ? fail() : send());
const sum = ({ local, remote }) => ({ n: local.n + remote.n });

/** Lets the phone find the loss, and send nothing. */
async function findLoss(phone, copy) {
  phone.meddle = onlyReads;
  phone.goOnline();
  await eventually(() => copy.sync().then(() => false, () => copy.status.unsent > 0));
  phone.goOffline();
}

/** Syncs the record `a` from a copy that is open until the test `t` ends, and leaves the phone offline. */
async function holding(t, phone) {
  const copy = await phone.open();
  t.after(() => copy.close());
  await copy.put("a", {});
  await copy.sync();
  phone.goOffline();
  return copy;
}

/** Waits until `copy` has closed with `other-user`, for `reason`. */
async function closes(copy, reason) {
  await eventually(() => copy.sync().catch(() => {}).then(() => copy.status.state === "closed"));
  await assert.rejects(copy.list(), { kind: "other-user", reason });
}

const uidOf = async ({ client }) => (await client.signIn()).uid;

test("after the server has gone back", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const device = devices(t, cluster);

  /** A phone whose copy holds `a` and `b`, as the snapshot does. `goBack` leaves the phone offline. */
  async function saved(t, { onConflict, save = snapshot } = {}) {
    const user = randomUUID();
    const [phone, { client }] = [device(user), device(user)];
    const server = client.bucket("notes");
    await server.put("a", { n: 0 });
    const { version } = await server.put("b", { n: 0 });
    const restore = await save(t, cluster);
    const copy = await phone.open(onConflict);
    t.after(() => copy.close());
    await copy.sync();
    const goBack = () => (phone.goOffline(), restore());
    return { user, phone, copy, client, server, version, restore, goBack, both: (expected) => agree(phone, copy, expected) };
  }

  await t.test("a stream says up to which version the server's history is the device's", async (t) => {
    const { server, version, goBack } = await saved(t);
    const lost = await server.put("c", {});
    await goBack();
    await server.put("d", {});
    const { reset, lostAfter, records } = (await server.watch({ since: lost.version }).next()).value;
    assert.deepEqual([reset, records.map(({ id }) => id)], [true, ["a", "b", "d"]]);
    assert.ok(version <= lostAfter && lostAfter < lost.version, `${lostAfter}`);
  });

  for (const save of [backup, snapshot]) {
    await t.test(`a copy puts back writes and deletions, its own and those of others: ${save.name}`, async (t) => {
      const { phone, copy, server, goBack, both } = await saved(t, { save });
      await Promise.all([copy.put("a", { n: 1 }), copy.put("own", {}), server.put("theirs", {}), server.delete("b")]);
      await copy.sync();
      await goBack();
      await server.put("later", {});
      await both({ a: { n: 1 }, own: {}, theirs: {}, later: {} });
      // What it has put back can be lost again.
      await copy.delete("a");
      await copy.sync();
      await goBack();
      await both({ own: {}, theirs: {}, later: {} });
      assert.deepEqual(phone.conflicts, []);
    });
  }

  await t.test("a copy that stays online needs no prompting", async (t) => {
    const { copy, server, restore } = await saved(t);
    await copy.put("c", {});
    await copy.sync();
    await restore();
    await eventually(() => server.get("c"), 60);
  });

  await t.test("a later write is a conflict, and a later deletion stands", async (t) => {
    const { phone, copy, server, goBack, both } = await saved(t, { onConflict: sum });
    await Promise.all([copy.put("a", { n: 1 }), copy.put("b", { n: 1 })]);
    await copy.sync();
    await goBack();
    await Promise.all([server.put("a", { n: 10 }), server.delete("b")]);
    await both({ a: { n: 11 } });
    assert.deepEqual(phone.conflicts, [{ id: "a", local: { n: 1 }, remote: { n: 10 }, base: null }]);
  });

  await t.test("unsent edits of lost writes are sent, with no conflict with a copy that was first", async (t) => {
    const { user, phone, copy, goBack, both } = await saved(t);
    await Promise.all([copy.put("a", { n: 1 }), copy.put("c", { n: 1 }), copy.put("d", {})]);
    await copy.sync();
    const tablet = device(user);
    const other = await tablet.open();
    await other.sync();
    tablet.goOffline();
    await copy.put("b", { n: 1 });
    await copy.sync();
    await goBack();
    await Promise.all([copy.put("a", { n: 2 }), copy.put("b", { n: 2 }), copy.delete("c")]);
    await agree(tablet, other, { a: { n: 1 }, b: { n: 0 }, c: { n: 1 }, d: {} });
    other.close();
    await both({ a: { n: 2 }, b: { n: 2 }, d: {} });
    assert.deepEqual([phone.conflicts, tablet.conflicts], [[], []]);
  });

  await t.test("two copies that have both found the loss put a record back once", async (t) => {
    const { user, phone, copy, goBack, both } = await saved(t);
    await Promise.all([copy.put("a", { n: 1 }), copy.put("b", { n: 1 }), copy.put("c", {})]);
    await copy.sync();
    const tablet = device(user);
    const other = await tablet.open();
    await other.sync();
    tablet.goOffline();
    await goBack();
    await findLoss(phone, copy);
    await copy.put("b", { n: 2 });
    await agree(tablet, other, { a: { n: 1 }, b: { n: 1 }, c: {} });
    other.close();
    await both({ a: { n: 1 }, b: { n: 2 }, c: {} });
    assert.deepEqual([phone.conflicts, tablet.conflicts], [[], []]);
  });

  await t.test("an undecided conflict keeps the side that the server has lost", async (t) => {
    let decide = () => undefined;
    const { phone, copy, server, goBack, both } = await saved(t, { onConflict: (conflict) => decide(conflict) });
    phone.goOffline();
    await Promise.all([copy.put("a", { n: 1 }), server.put("a", { n: 10 })]);
    phone.goOnline();
    assert.equal((await eventually(() => copy.sync())).state, "stuck");
    await goBack();
    await server.put("a", { n: 100 });
    phone.goOnline();
    assert.equal((await eventually(() => copy.sync())).state, "stuck");
    decide = sum;
    await both({ a: { n: 111 }, b: { n: 0 } });
  });

  await t.test("a write that lands after the rollback hides no lost write that was never listed", async (t) => {
    const { phone, copy, server, restore, both } = await saved(t);
    let pushes = 0;
    phone.meddle = async (request, send) => {
      if (request.method !== "POST") return send();
      // The second write is made during the first push, so that no pull falls between the two.
      if (++pushes === 1) await copy.put("second", {});
      else if (pushes === 2) await restore();
      return send();
    };
    await copy.put("first", {});
    await eventually(() => pushes > 1 && server.get("second"), 60);
    await both({ a: { n: 0 }, b: { n: 0 }, first: {}, second: {} });
    assert.deepEqual(phone.conflicts, []);
  });

  await t.test("a push that is finished after the rollback hides no loss", async (t) => {
    const { phone, copy, server, goBack, both } = await saved(t);
    await server.put("lost", {});
    await copy.sync();
    phone.meddle = onlyReads;
    await copy.put("late", {});
    await reaches(copy, "offline");
    await goBack();
    await both({ a: { n: 0 }, b: { n: 0 }, lost: {}, late: {} });
  });

  for (const found of [false, true]) {
    await t.test(`an erasure stands, ${found ? "after" : "before"} the copy has found the loss`, async (t) => {
      const { phone, copy, client, goBack, both } = await saved(t);
      await Promise.all([copy.put("a", { n: 1 }), copy.put("c", {})]);
      await copy.sync();
      await goBack();
      if (found) await findLoss(phone, copy);
      await client.erase();
      await copy.put("unsent", {});
      await both({ unsent: {} });
      assert.deepEqual(phone.conflicts, []);
    });
  }

  await t.test("a deletion stands that comes after the copy has found the loss", async (t) => {
    const { phone, copy, server, goBack, both } = await saved(t);
    await Promise.all([copy.put("a", { n: 1 }), copy.put("c", {}), copy.put("d", {})]);
    await copy.sync();
    await goBack();
    await findLoss(phone, copy);
    await server.put("c", {});
    await Promise.all([server.delete("a"), server.delete("c")]);
    await both({ b: { n: 0 }, d: {} });
  });

  await t.test("a copy remembers its last 1,000 deletions", async (t) => {
    const user = randomUUID();
    const [phone, { client }] = [device(user), device(user)];
    const all = (write) => Array.from({ length: 1000 }, (_, n) => ({ bucket: "notes", id: `${n}`, ...write }));
    await client.writeRecords(all({ data: {} }));
    await client.bucket("notes").put("first", {});
    const goBack = await snapshot(t, cluster);
    const copy = await phone.open();
    t.after(() => copy.close());
    await copy.sync();
    await client.bucket("notes").delete("first");
    await client.writeRecords(all({ deleted: true }));
    await copy.sync();
    phone.goOffline();
    await goBack();
    await agree(phone, copy, { first: {} });
  });

  await t.test("copies of a lost account fill the same person's new one", async (t) => {
    const goBack = await snapshot(t, cluster);
    await skipUid(cluster);
    const user = randomUUID();
    const [phone, tablet] = [device(user), device(user)];
    const [copy, other] = [await phone.open(), await tablet.open()];
    await Promise.all([copy.put("a", {}), copy.put("b", {})]);
    await copy.sync();
    await other.sync();
    const { uid } = await phone.client.token();
    for (const one of [phone, tablet]) one.goOffline();
    await goBack();
    await other.put("unsent", {});
    await agree(phone, copy, { a: {}, b: {} });
    assert.notEqual((await phone.client.token()).uid, uid);
    await copy.delete("b");
    await copy.sync();
    await agree(tablet, other, { a: {}, unsent: {} });
    assert.deepEqual([phone.conflicts, tablet.conflicts], [[], []]);
    for (const one of [copy, other]) one.close();
  });

  await t.test("a copy of a lost account does not undo an erasure of the new one", async (t) => {
    const goBack = await snapshot(t, cluster);
    await skipUid(cluster);
    const phone = device(randomUUID());
    const copy = await holding(t, phone);
    await goBack();
    await device(phone.user).client.erase();
    await copy.put("unsent", {});
    await agree(phone, copy, { unsent: {} });
  });

  await t.test("a restore repeats a deletion of the account, and its copy puts nothing back", async (t) => {
    const { phone, copy, goBack } = await saved(t, { save: backup });
    await copy.put("c", {});
    await copy.sync();
    const uid = await uidOf(phone);
    phone.goOffline();
    await cluster.run("users", "delete", `${uid}`);
    await goBack();
    phone.goOnline();
    await closes(copy, "deleted");
    assert.deepEqual(await contents(phone.client.bucket("notes")), {});
  });
});

test("when `eyrie dev` issues a uid again", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const device = devices(t, cluster);
  const restore = await snapshot(t, cluster);

  /** A phone that has signed up since the snapshot. The next user to sign up gets its uid. */
  async function lost(t) {
    const phone = device(randomUUID());
    const copy = await holding(t, phone);
    const { uid } = await phone.client.token();
    await restore();
    t.after(restore);
    return { phone, copy, uid };
  }

  await t.test("to the same person, their copy fills the new account", async (t) => {
    const { phone, copy, uid } = await lost(t);
    const tablet = device(phone.user);
    assert.equal(await uidOf(tablet), uid);
    await tablet.client.bucket("notes").put("later", {});
    await agree(phone, copy, { a: {}, later: {} });
  });

  await t.test("to another person, the copy stays out of their account, and the app can keep it", async (t) => {
    const { phone, copy, uid } = await lost(t);
    const stranger = device(randomUUID());
    assert.equal(await uidOf(stranger), uid);
    await stranger.client.bucket("notes").put("theirs", {});
    phone.goOnline();
    await closes(copy, "unknown");
    const kept = await copy.keep();
    // Before the files go back, or it would sign up again and take the next test's uid.
    await agree(phone, kept, { a: {} }).finally(() => kept.close());
    assert.deepEqual(await contents(stranger.client.bucket("notes")), { theirs: {} });
  });

  await t.test("to another person whom a renewal signs in, the copy sends them nothing", async (t) => {
    const { phone, copy, uid } = await lost(t);
    phone.user = randomUUID();
    phone.goOnline();
    await closes(copy, "other-person");
    assert.deepEqual([await uidOf(phone), await contents(phone.client.bucket("notes"))], [uid, {}]);
  });
});

test("after a node's data was abandoned", async (t) => {
  const cluster = await dev(t);
  const device = devices(t, cluster);

  async function abandon(user) {
    const { uid, apiEndpoint } = await device(user).client.token();
    const other = cluster.nodes.find((node) => !apiEndpoint.startsWith(node));
    await cluster.run("users", "move", `${uid}`, "--to", other, "--abandon-data", "--force");
  }

  async function abandoned(t) {
    const phone = device(randomUUID());
    const copy = await holding(t, phone);
    await abandon(phone.user);
    const { client } = device(phone.user);
    assert.deepEqual(await contents(client.bucket("notes")), {});
    return { phone, copy, client };
  }

  await t.test("a copy puts all back, beside what was written since, and again on the first node", async (t) => {
    const { phone, copy, client } = await abandoned(t);
    await client.bucket("notes").put("later", {});
    await agree(phone, copy, { a: {}, later: {} });
    phone.goOffline();
    await abandon(phone.user);
    await agree(phone, copy, { a: {}, later: {} });
    assert.deepEqual(phone.conflicts, []);
  });

  for (const found of [false, true]) {
    await t.test(`an erasure stands, ${found ? "after" : "before"} the copy has found the loss`, async (t) => {
      const { phone, copy, client } = await abandoned(t);
      if (found) await findLoss(phone, copy);
      await client.erase();
      await agree(phone, copy, {});
    });
  }
});

test("a copy that finds another account signed in", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const device = devices(t, cluster);

  /** A copy with a synced and an unsent record, which closes after `change`. */
  async function closedBy(change) {
    const phone = device(randomUUID());
    const copy = await phone.open();
    await copy.put("synced", { n: 1 });
    await copy.sync();
    phone.goOffline();
    await copy.put("unsent", {});
    await change(phone);
    phone.goOnline();
    await phone.client.signIn();
    await reaches(copy, "closed");
    const server = phone.client.bucket("notes");
    assert.deepEqual(await contents(server), {});
    return { phone, copy, server };
  }
  const deletion = async ({ client }) => cluster.run("users", "delete", `${(await client.token()).uid}`);
  const otherPerson = (phone) => (phone.user = randomUUID());

  for (const [reason, change] of [["deleted", deletion], ["other-person", otherPerson]]) {
    await t.test(`sends nothing until the app keeps its records: ${reason}`, async (t) => {
      const { phone, copy, server } = await closedBy(change);
      await assert.rejects(copy.list(), { kind: "other-user", reason });
      await server.put("synced", { n: 2 });
      const kept = await copy.keep();
      t.after(() => kept.close());
      assert.equal(await copy.keep(), kept);
      await agree(phone, kept, { synced: { n: 1 }, unsent: {} });
      assert.deepEqual(phone.conflicts, [{ id: "synced", local: { n: 1 }, remote: { n: 2 }, base: null }]);
    });
  }

  await t.test("sees no conflict in a record that another copy has kept first", async (t) => {
    const { phone, copy, server } = await closedBy(deletion);
    await server.put("synced", { n: 1 });
    const kept = await copy.keep();
    t.after(() => kept.close());
    await agree(phone, kept, { synced: { n: 1 }, unsent: {} });
    assert.deepEqual(phone.conflicts, []);
  });

  await t.test("keeps its records only for the account that the app was asked about", async () => {
    const { phone, copy } = await closedBy(otherPerson);
    otherPerson(phone);
    await phone.client.signIn();
    await reaches(await copy.keep(), "closed");
    assert.deepEqual(await contents(phone.client.bucket("notes")), {});
  });

  await t.test("is the only kind that can be kept", async () => {
    const copy = await device(randomUUID()).open();
    await assert.rejects(copy.keep(), { kind: "invalid-request" });
  });
});
