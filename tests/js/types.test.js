// The client's TypeScript declarations.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { cp, readdir, readFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { scratch } from "./support.js";

const TSC = resolve("node_modules/typescript/bin/tsc");

async function run(cwd, command, ...args) {
  const { stdout } = await promisify(execFile)(command, args, { cwd }).catch((error) => assert.fail(error.stdout + error.stderr));
  return stdout;
}

async function files(folder) {
  const read = async (name) => [name, await readFile(join(folder, name), "utf8")];
  return Object.fromEntries(await Promise.all((await readdir(folder)).map(read)));
}

test("the declarations are what `npm run types` makes of the source", async (t) => {
  const fresh = await scratch(t);
  await run(".", process.execPath, TSC, "--project", "client/js", "--outDir", fresh);
  assert.deepEqual(await files("client/js/types"), await files(fresh));
});

test("a TypeScript app compiles against the packed client", async (t) => {
  const app = await scratch(t);
  const npm = (...args) => run(app, "npm", ...args, "--offline", "--no-update-notifier", "--cache", join(app, "cache"));
  const [{ filename }] = JSON.parse(await npm("pack", resolve("client/js"), "--json"));
  await npm("install", join(app, filename), "--prefix", app, "--no-audit");
  await cp("tests/js/types/usage.ts", join(app, "usage.mts"));
  const options = ["--noEmit", "--strict", "--target", "es2022", "--module", "nodenext"];
  assert.equal(await run(app, process.execPath, TSC, ...options, "usage.mts"), "");
});
