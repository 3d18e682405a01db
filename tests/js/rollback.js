// Taking a cluster back in time, in the ways that an operator does.
import { randomUUID } from "node:crypto";
import { cp, rm } from "node:fs/promises";
import { join } from "node:path";
import { Client } from "../../client/js/src/index.js";
import { scratch } from "./support.js";

/** Copies the files of `cluster` while it is stopped, and gives a function that puts them back. */
export async function snapshot(t, cluster) {
  const saved = await scratch(t);
  await cluster.kill();
  await cp(cluster.folder, saved, { recursive: true });
  await cluster.launch();
  return async () => {
    await cluster.kill();
    await rm(cluster.folder, { recursive: true });
    await cp(saved, cluster.folder, { recursive: true });
    await cluster.launch();
  };
}

/** Runs `eyrie backup`, and gives a function that restores it. */
export async function backup(t, cluster) {
  const saved = join(await scratch(t), "backup");
  await cluster.run("backup", saved);
  return async () => {
    await cluster.kill();
    await cluster.run("restore", saved, "--force");
    await cluster.launch();
  };
}

/** Uses up a uid. `eyrie dev` counts them, and counts again from where it goes back to. */
export async function skipUid(cluster) {
  await new Client(cluster.tokenServer, { devUser: randomUUID() }).token();
}
