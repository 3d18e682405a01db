// Offline copies whose user is restored from a backup while the servers run, against the real binary.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { test } from "node:test";
import { agree, contents, devices } from "./devices.js";
import { dev, eventually, extraNode, scratch } from "./support.js";

const SAVED = { deleted: { n: 0 }, edited: { n: 0 }, same: { n: 0 } };
const LATER = { edited: { n: 1 }, same: { n: 0 }, later: {} };

const writeSaved = (copy) => Promise.all(Object.entries(SAVED).map(([id, data]) => copy.put(id, data)));
const writeLater = (copy) => Promise.all([copy.delete("deleted"), copy.put("edited", { n: 1 }), copy.put("later", {})]);

async function backUp(t, cluster) {
  const saved = join(await scratch(t), "backup");
  await cluster.run("backup", saved);
  return saved;
}

/** Gives the list to which the device's writes are added from now on. */
function recordWrites(device) {
  const writes = [];
  device.meddle = async (request, send) => {
    if (request.method !== "GET") writes.push(await request.clone().text());
    return send();
  };
  return writes;
}

test("after `eyrie users restore`", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const device = devices(t, cluster);

  /** A phone whose copy held `SAVED` at the backup, and has synced `LATER` since. */
  async function mistaken(t, onConflict) {
    const phone = device(randomUUID());
    const copy = await phone.open(onConflict);
    t.after(() => copy.close());
    await writeSaved(copy);
    await copy.sync();
    const saved = await backUp(t, cluster);
    await writeLater(copy);
    await agree(phone, copy, LATER);
    const { uid } = await phone.client.token();
    const restore = async (from = saved) =>
      JSON.parse(await cluster.run("users", "restore", `${uid}`, "--from", from, "--json"));
    return { phone, copy, restore };
  }

  await t.test("a copy follows the server and puts nothing back, and follows an undoing too", async (t) => {
    const { phone, copy, restore } = await mistaken(t);
    phone.goOffline();
    const { replaced } = await restore();
    const writes = recordWrites(phone);
    phone.changed.length = 0;
    phone.goOnline();
    await eventually(() => copy.sync());
    assert.deepEqual(writes, []);
    await agree(phone, copy, SAVED);
    for (const id of ["deleted", "edited", "later"]) assert.ok(phone.changed.includes(id), id);

    await restore(replaced);
    await agree(phone, copy, LATER);
    assert.deepEqual(phone.conflicts, []);
  });

  await t.test("a copy that stays online needs no prompting", async (t) => {
    const { phone, copy, restore } = await mistaken(t);
    const writes = recordWrites(phone);
    await restore();
    await eventually(async () => (assert.deepEqual(await contents(copy), SAVED), true), 60);
    assert.deepEqual(writes, []);
  });

  await t.test("unsent writes survive", async (t) => {
    const { phone, copy, restore } = await mistaken(t);
    phone.goOffline();
    await Promise.all([copy.put("unsent", {}), copy.put("same", { n: 2 })]);
    await restore();
    await agree(phone, copy, { ...SAVED, same: { n: 2 }, unsent: {} });
    assert.deepEqual(phone.conflicts, []);
  });

  await t.test("an unsent edit of a record that the restore changed or removed is a conflict", async (t) => {
    const { phone, copy, restore } = await mistaken(t);
    phone.goOffline();
    await Promise.all([copy.put("edited", { n: 2 }), copy.put("later", { n: 2 })]);
    await restore();
    await agree(phone, copy, { ...SAVED, edited: { n: 2 }, later: { n: 2 } });
    assert.deepEqual(Object.fromEntries(phone.conflicts.map(({ id, remote }) => [id, remote])), {
      edited: { n: 0 },
      later: null,
    });
  });
});

test("after a dead node is drained from a backup, its user's copy puts later writes back", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const doomed = await extraNode(t, cluster);
  await cluster.run("nodes", "add", doomed.url, "--capacity", "10");
  const device = devices(t, cluster);
  const [phone, neighbour] = [device(randomUUID()), device(randomUUID())];
  for (const [{ client }, node] of [[phone, doomed.url], [neighbour, cluster.nodes[0]]]) {
    await cluster.run("users", "move", `${(await client.token()).uid}`, "--to", node);
  }
  const copies = [await phone.open(), await neighbour.open()];
  const everywhere = (write) => Promise.all(copies.map((copy) => write(copy).then(() => copy.sync())));
  await everywhere(writeSaved);
  const saved = await backUp(t, cluster);
  await everywhere(writeLater);

  const replies = [];
  neighbour.meddle = async (request, send) => {
    const response = await send();
    replies.push(`${request.method} ${response.ok}`);
    return response;
  };
  neighbour.changed.length = neighbour.states.length = 0;
  phone.goOffline();
  await doomed.kill();
  await copies[0].put("unsent", {});
  await cluster.run("nodes", "drain", doomed.url, "--from-backup", saved);
  const server = device(phone.user).client.bucket("notes");
  assert.deepEqual(await contents(server), SAVED);

  // The phone still has its token for the dead node.
  await agree(phone, copies[0], { ...LATER, unsent: {} });
  assert.deepEqual(phone.conflicts, []);

  await copies[1].sync();
  assert.deepEqual([...new Set(replies)], ["GET true"]);
  assert.deepEqual([neighbour.changed, neighbour.conflicts, neighbour.states.includes("offline")], [[], [], false]);
  await agree(neighbour, copies[1], LATER);
});
