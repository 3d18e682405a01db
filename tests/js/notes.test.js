// The notes example in headless Chromium, and the tutorial that builds it.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdir, readdir, readFile, symlink } from "node:fs/promises";
import { join, resolve } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { Client } from "../../client/js/src/index.js";
import { mergeText } from "../../examples/notes/text.js";
import { contents } from "./devices.js";
import { button, reads, shows, visit } from "./pages.js";
import { backup, skipUid, snapshot } from "./rollback.js";
import { browser, dev, eventually, EYRIE, scratch } from "./support.js";

const EXAMPLE = resolve("examples/notes");

const notes = (page) => page.getByRole("textbox", { name: "Note", exact: true });
const has = (page, ...texts) =>
  eventually(async () => {
    assert.deepEqual(await notes(page).evaluateAll((fields) => fields.map((field) => field.value)), texts);
    return true;
  }, 30);

async function signIn(t, chromium, cluster, name) {
  const page = await visit(t, chromium, cluster.site);
  await page.getByLabel("Type any name").fill(name);
  await page.keyboard.press("Enter");
  await reads(page, "#status", "Saved");
  return page;
}

async function add(page, text) {
  await page.getByLabel("New note").fill(text);
  await page.keyboard.press("Enter");
}

test("two edits of a text are both made, and nothing comes twice", () => {
  for (const [base, mine, theirs, merged] of [
    ["tea", "tea, jam", "tea, jam", "tea, jam"],
    ["tea", "tea, jam", "tea, ham", "tea, jam, ham"],
    ["a b c d e", "A b c d E", "a b C d e", "A b C d E"],
    ["a b c d e", "1 a b c d e 2", "a 3 b c d 4 e", "1 a 3 b c d 4 e 2"],
    ["buy milk now", "buy silk now", "buy mill now", "buy mill\nsilk now"],
    ["keep this", "keep this too", "", " too"],
    ["😁", "😀😁", "", "😀"],
  ]) {
    assert.equal(mergeText(base, mine, theirs), merged);
    for (const side of [mine, theirs]) assert.deepEqual([mergeText(base, side, base), mergeText(base, base, side)], [side, side]);
  }
});

test("the notes example", async (t) => {
  const env = { EYRIE_EDGE__STATIC_DIR: EXAMPLE };
  const [cluster, chromium] = await Promise.all([dev(t, { env }), browser(t)]);
  await cluster.run("leaderboards", "add", "weekly", "--keep", "latest", "--reset", "0 0 * * 1");
  const client = (devUser) => new Client(cluster.tokenServer, { devUser });
  const stored = async (name) => Object.values(await contents(client(name).bucket("notes"))).map(({ text }) => text);

  await t.test("two windows follow each other as one types", async (t) => {
    const [one, other] = [await signIn(t, chromium, cluster, "al"), await signIn(t, chromium, cluster, "al")];
    await add(one, "Buy");
    await has(other, "Buy");
    await notes(other).press("End");
    await notes(other).pressSequentially(" milk, eggs and a loaf of bread");
    for (const page of [one, other]) await has(page, "Buy milk, eggs and a loaf of bread");
    await button(one, "Delete").click();
    await has(other);
    await reads(other, "#notice", "");
  });

  await t.test("typing during a merge loses nothing, repeats nothing, and keeps its place", async (t) => {
    const [one, other] = [await signIn(t, chromium, cluster, "di"), await signIn(t, chromium, cluster, "di")];
    await add(one, "head tail");
    await has(other, "head tail");
    await other.context().setOffline(true);
    await notes(other).press("End");
    for (const key of Array(" tail".length).fill("ArrowLeft")) await other.keyboard.press(key);
    await other.keyboard.type(" offline");
    await notes(one).fill("first head tail last");
    await eventually(async () => (await stored("di"))[0] === "first head tail last");

    // A key goes in once the merge is stored, and before the page can draw it.
    await other.evaluate(() => {
      const { put } = IDBObjectStore.prototype;
      IDBObjectStore.prototype.put = function (row, ...rest) {
        if (row.edit?.data.text.includes("first")) {
          IDBObjectStore.prototype.put = put;
          this.transaction.addEventListener("complete", () => document.execCommand("insertText", false, "!"));
        }
        return put.call(this, row, ...rest);
      };
    });
    await other.context().setOffline(false);
    await has(other, "first head offline! tail last");
    await other.keyboard.type(" online");
    for (const page of [one, other]) await has(page, "first head offline! online tail last");
  });

  await t.test("users share only the leaderboard, and their text stays text on a narrow screen", async (t) => {
    const markup = `<img src=x onerror=alert(1)>${"w".repeat(30)}`;
    const [one, other] = [await signIn(t, chromium, cluster, markup), await signIn(t, chromium, cluster, "bo")];
    await one.setViewportSize({ width: 320, height: 600 });
    for (const page of [one, one, other]) await add(page, markup);
    await reads(one, "#board li:first-child", `1${markup} (you)2`);
    await reads(other, "#board li:first-child", `1${markup}2`);
    await has(other, markup);
    assert.deepEqual(await one.evaluate(() => [document.images.length, document.documentElement.scrollWidth]), [0, 320]);
  });

  await t.test("it reloads and takes edits while the server is down, and merges them afterwards", async (t) => {
    const [one, other] = [await signIn(t, chromium, cluster, "cy"), await signIn(t, chromium, cluster, "cy")];
    await add(one, "older");
    await has(other, "older");
    await add(one, "newer");
    await has(other, "newer", "older");
    await reads(one, "#status", "Saved");
    await one.evaluate(() => navigator.serviceWorker.ready);
    await cluster.kill();

    await notes(one).first().fill("from one");
    await button(one, "Delete").last().click();
    await notes(other).first().fill("from the other");
    await notes(other).last().fill("rescued");
    for (const page of [one, other]) await reads(page, "#status", "Offline, 2 to send");
    await one.reload();
    await has(one, "from one");
    await reads(one, "#status", "Offline, 2 to send");
    await shows(one, "The ranking needs a connection");

    await other.context().setOffline(true);
    await cluster.launch();
    await reads(one, "#status", "Saved");
    await other.context().setOffline(false);
    for (const page of [one, other]) await has(page, "from one\nfrom the other", "rescued");
    await shows(other, "changed in two places");
  });

  for (const save of [backup, snapshot]) {
    await t.test(`the open page of a user who signed up after the ${save.name} puts their notes back`, async (t) => {
      const [goBack, name] = [await save(t, cluster), `after the ${save.name}`];
      await skipUid(cluster);
      const page = await signIn(t, chromium, cluster, name);
      await add(page, "the last copy");
      await eventually(async () => (await stored(name)).length === 1);
      await goBack();
      await add(page, "written since");
      await eventually(async () => (await stored(name)).sort().join() === "the last copy,written since", 60);
      await page.reload();
      await has(page, "written since", "the last copy");
      await reads(page, "#status", "Saved");
    });
  }

  for (const [choice, left] of [["Keep them", ["mine"]], ["Destroy them", []]]) {
    await t.test(`after the account was deleted, it asks about the notes: ${choice}`, async (t) => {
      const page = await signIn(t, chromium, cluster, choice);
      await add(page, "mine");
      await eventually(async () => (await stored(choice)).length === 1);
      await cluster.run("users", "delete", `${(await client(choice).token()).uid}`);
      await shows(page, "notes from an earlier account");
      await page.reload();
      await shows(page, "notes from an earlier account");
      assert.deepEqual(await stored(choice), []);
      await Promise.all([page.waitForEvent("load"), button(page, choice).click()]);
      await reads(page, "#status", "Saved");
      await has(page, ...left);
      assert.deepEqual(await stored(choice), left);
    });
  }
});

test("the tutorial's commands build the example", async (t) => {
  const blocks = [...(await readFile("docs/tutorial.md", "utf8")).matchAll(/^```(sh|console)\n(.*?)^```/gms)];
  // A console block has output too, which tests/python/test_manual.py compares.
  const commandsOf = ([, language, text]) => (language === "sh" ? text : text.match(/(?<=^\$ ).*\n/gm).join(""));
  const [setUp, start, ...steps] = blocks.map(commandsOf);
  const root = await scratch(t);
  const [repository, site] = [join(root, "eyrie"), join(root, "my-notes")];
  await mkdir(repository);
  for (const folder of ["client", "examples"]) await symlink(resolve(folder), join(repository, folder));
  const shell = (cwd, script, env) => promisify(execFile)("sh", ["-ec", script], { cwd, env: { ...process.env, ...env } });
  await shell(repository, setUp);

  // The cluster runs on free ports, so the commands are pointed at it.
  assert.equal(start, 'EYRIE_EDGE__STATIC_DIR="$PWD" eyrie dev\n');
  const [cluster, chromium] = await Promise.all([dev(t, { env: { EYRIE_EDGE__STATIC_DIR: site } }), browser(t)]);
  await symlink(cluster.folder, join(site, ".eyrie"));
  const script = steps.join("").replaceAll(/^eyrie call/gm, '$& --server "$SERVER"').replaceAll(/^eyrie/gm, '"$BINARY"');
  await shell(site, script, { BINARY: EYRIE, SERVER: cluster.tokenServer });

  for (const name of (await readdir(EXAMPLE)).filter((name) => /\.(js|html|css)$/.test(name))) {
    assert.equal(await readFile(join(site, name), "utf8"), await readFile(join(EXAMPLE, name), "utf8"), name);
  }
  const page = await signIn(t, chromium, cluster, "alice");
  await has(page, "Hello from the terminal");
  await shows(page, "Starts afresh on");
});
