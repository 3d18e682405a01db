// One client that serves one person, and then another.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { Client } from "../../client/js/src/index.js";
import { contents, devices, reaches } from "./devices.js";
import { serveClient, visit } from "./pages.js";
import { browser, dev, eventually } from "./support.js";

const SIGNED_OUT = { kind: "signed-out" };

test("when another person takes over a client", async (t) => {
  const cluster = await dev(t, { nodes: 1 });
  const device = devices(t, cluster);

  async function shared() {
    const phone = device(randomUUID());
    const bucket = phone.client.bucket("notes");
    await Promise.all([bucket.put("one", {}), bucket.put("two", {})]);
    const signOut = () => ((phone.user = randomUUID()), phone.client.signOut());
    return { phone, bucket, signOut };
  }

  await t.test("`signOut` ends the first one's copies, streams and listings", async () => {
    const { phone, bucket, signOut } = await shared();
    const [copy, stream, listing] = [await phone.open(), bucket.watch(), bucket.list({ pageSize: 1 })];
    await Promise.all([copy.sync(), stream.next(), listing.next()]);
    const waiting = assert.rejects(stream.next(), SIGNED_OUT);
    await signOut();
    await waiting;
    await assert.rejects(listing.next(), SIGNED_OUT);
    await assert.rejects(copy.list(), SIGNED_OUT);
    assert.deepEqual([phone.states.at(-1), await contents(bucket)], ["closed", {}]);
  });

  await t.test("`signOut` keeps a write that was being retried out of the next account", async () => {
    const { phone, bucket, signOut } = await shared();
    let tries = 0;
    phone.meddle = () => (tries++, Promise.reject(new TypeError("the request was lost")));
    const writing = assert.rejects(bucket.put("secret", {}), SIGNED_OUT);
    await eventually(() => tries > 0);
    phone.meddle = (request, send) => send();
    await signOut();
    await writing;
    assert.deepEqual(await contents(bucket), {});
  });

  await t.test("`signOut` drops a token that was on its way", async () => {
    const answers = [];
    const client = new Client(cluster.tokenServer, { assertion: () => new Promise((answer) => answers.push(answer)) });
    const first = assert.rejects(client.game(), SIGNED_OUT);
    await client.signOut();
    const second = client.token();
    await first;
    answers[0](await cluster.assertion("earlier"));
    answers[1](await cluster.assertion("later"));
    const { uid } = await device("later").client.token();
    assert.deepEqual([(await second).uid, (await client.token()).uid, answers.length], [uid, uid, 2]);
  });

  await t.test("without it, a renewal carries neither a write nor a listing into the next account", async () => {
    const { phone, bucket } = await shared();
    const listing = bucket.list({ pageSize: 1 });
    await listing.next();
    await cluster.run("users", "revoke", `${(await phone.client.token()).uid}`);
    phone.user = randomUUID();
    await assert.rejects(bucket.put("secret", {}), { kind: "other-user" });
    await assert.rejects(listing.next(), { kind: "other-user" });
    assert.deepEqual(await contents(bucket), {});
  });

  await t.test("without it, the next one's copy is not filled with the first one's records", async (t) => {
    const { phone, bucket } = await shared();
    const earlier = await phone.open();
    phone.user = randomUUID();
    const copy = await bucket.openCopy({ user: phone.user, onConflict: () => null });
    t.after(() => copy.close());
    await reaches(copy, "synced");
    assert.deepEqual([await contents(copy), earlier.status.error?.kind], [{}, "signed-out"]);
  });

  await t.test("a browser keeps the first one's unsent writes for their return", async (t) => {
    const page = await visit(t, await browser(t), `http://127.0.0.1:${await serveClient(t)}`);
    const assertions = { al: await cluster.assertion("al"), bo: await cluster.assertion("bo") };
    const seen = await page.evaluate(async ({ server, assertions }) => {
      const { Client } = await import("/index.js");
      let signedIn;
      const client = new Client(server, { assertion: () => assertions[signedIn] });
      const open = (user) => client.bucket("notes").openCopy({ user, onConflict: () => null });
      await (await open("al")).put("unsent", {});
      const seen = [];
      for (const user of ["bo", "al"]) {
        await client.signOut();
        const copy = await open((signedIn = user));
        await copy.sync();
        seen.push(await copy.get("unsent"), (await client.buckets()).buckets.length);
      }
      return seen;
    }, { server: cluster.tokenServer, assertions });
    assert.deepEqual(seen, [null, 0, {}, 1]);
  });
});
