// Starts the real binary, and a real browser, for the tests in this folder.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { promisify } from "node:util";
import { chromium } from "playwright-core";

export const EYRIE = resolve(process.env.EYRIE_BIN ?? "target/debug/eyrie");
export const START_SECONDS = 60;

const cleanUps = new WeakMap();

/** Like `t.after`, but last in, first out, so that a process ends before its folder is removed. */
export function cleanUp(t, step) {
  if (!cleanUps.has(t)) {
    cleanUps.set(t, []);
    t.after(async () => {
      for (const step of cleanUps.get(t)) await step();
    });
  }
  cleanUps.get(t).unshift(step);
}

/** Retries `check` until it returns something truthy, and gives that. */
export async function eventually(check, seconds = 15) {
  const deadline = Date.now() + seconds * 1000;
  for (;;) {
    let failure;
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      failure = error;
    }
    if (Date.now() > deadline) throw failure ?? new Error(`never came true: ${check}`);
    await pause(50);
  }
}

/** The first of 20 free loopback ports in a row. */
export async function freePorts() {
  const isFree = (port) =>
    new Promise((answer) => {
      const server = createServer().once("error", () => answer(false));
      server.listen(port, "127.0.0.1", () => server.close(() => answer(true)));
    });
  for (;;) {
    // Above 10080, which fetch and Chromium refuse to connect to.
    const first = 10100 + 20 * Math.floor(Math.random() * 445);
    const free = await Promise.all(Array.from({ length: 20 }, (_, offset) => isFree(first + offset)));
    if (free.every(Boolean)) return first;
  }
}

/** A folder that is removed when the test `t` ends. */
export async function scratch(t) {
  const folder = await mkdtemp(join(tmpdir(), "eyrie-"));
  cleanUp(t, () => rm(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

/** Runs a command to its end, and gives what it printed. */
export async function eyrie(...args) {
  return (await promisify(execFile)(EYRIE, args)).stdout;
}

/** Starts a server, and waits until each of `urls` answers. It is killed when the test `t` ends. */
export async function start(t, args, urls, env = {}) {
  const child = spawn(EYRIE, args, { env: { ...process.env, ...env }, stdio: ["ignore", "pipe", "pipe"] });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
  const ended = once(child, "exit");
  const kill = async () => {
    child.kill("SIGKILL");
    await ended;
  };
  cleanUp(t, kill);
  await Promise.race([
    Promise.all(urls.map((url) => eventually(async () => (await fetch(`${url}/__lbheartbeat__`)).ok, START_SECONDS))),
    ended.then(() => Promise.reject(new Error(`eyrie ${args.join(" ")} ended:\n${output}`))),
  ]);
  return { kill, output: () => output };
}

/** `eyrie dev` on free ports. `run` runs an operator's command on it, and `launch` starts it again after `kill`. */
export async function dev(t, { nodes = 2, env = {} } = {}) {
  const [port, folder] = [await freePorts(), await scratch(t)];
  const url = (offset) => `http://127.0.0.1:${port + offset}`;
  const args = ["dev", "--port", `${port}`, "--nodes", `${nodes}`, "--data-dir", folder];
  let server;
  async function launch() {
    server = await start(t, args, [url(0)], env);
    await eventually(() => server.output().includes("Eyrie is running"), START_SECONDS);
  }
  await launch();
  const config = join(folder, "eyrie.toml");
  return {
    kill: () => server.kill(),
    output: () => server.output(),
    launch,
    folder,
    config,
    tokenServer: url(0),
    site: url(1),
    dashboard: url(2),
    nodes: Array.from({ length: nodes }, (_, index) => url(10 + index)),
    adminToken: (await readFile(config, "utf8")).match(/admin_token = "(.*)"/)[1],
    run: (...command) => eyrie(...command, "--config", config),
    async assertion(subject, generation) {
      const body = JSON.stringify({ subject, generation });
      return (await (await fetch(`${url(0)}/dev/assertion`, { method: "POST", body })).json()).assertion;
    },
  };
}

/** Starts a node in a process of its own, which the directory does not know yet. */
export async function extraNode(t, cluster) {
  const address = `127.0.0.1:${await freePorts()}`;
  const url = `http://${address}`;
  const secrets = (await cluster.run("nodes", "secret", url)).trim().split("\n");
  const config = join(await scratch(t), "eyrie.toml");
  const settings = `
    [commons]
    url = "sqlite://${join(cluster.folder, "commons.db")}"
    [node]
    listen = "${address}"
    public_url = "${url}"
    secrets = ${JSON.stringify(secrets)}
    database_url = "sqlite://node.db"`;
  await writeFile(config, settings);
  return { url, ...(await start(t, ["serve", "--config", config], [url])) };
}

/** Headless Chromium, from CHROMIUM or the PATH. It is closed when the test `t` ends. */
export async function browser(t) {
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = process.env.CHROMIUM ?? onPath.find(existsSync);
  if (!executablePath) throw new Error("these tests need Chromium: install it, or name it in CHROMIUM");
  const instance = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  t.after(() => instance.close());
  return instance;
}
