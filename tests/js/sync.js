// A Sync server as `eyrie init --sync` sets it up, with a key in place of Mozilla's account servers.
import assert from "node:assert/strict";
import { generateKeyPairSync, sign } from "node:crypto";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import Hawk from "hawk";
import { eyrie, freePorts, scratch, start } from "./support.js";

const SCOPE = "https://identity.mozilla.com/apps/oldsync";
const { publicKey, privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

function accessToken(sub) {
  const iat = Math.floor(Date.now() / 1000);
  const parts = [
    { alg: "RS256", typ: "at+jwt", kid: "test" },
    { sub, scope: SCOPE, "fxa-generation": 1, iat, exp: iat + 3600 },
  ];
  const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return `${signed}.${sign("sha256", Buffer.from(signed), privateKey).toString("base64url")}`;
}

/** Starts the server, with its dashboard. `run` runs an operator's command on it. */
export async function syncServer(t, { allowNewUsers = true } = {}) {
  const [port, folder] = [await freePorts(), await scratch(t)];
  const [url, dashboard, vacant] = [0, 1, 2].map((offset) => `http://127.0.0.1:${port + offset}`);
  const [config, adminToken] = [join(folder, "eyrie.toml"), "a token that is long enough for an operator"];
  const run = (...command) => eyrie(...command, "--config", config);
  await run("init", "--sync", "--public-url", url);
  const key = { ...publicKey.export({ format: "jwk" }), alg: "RS256", kid: "test" };
  await writeFile(join(folder, "keys.json"), JSON.stringify(key));
  const settings = (await readFile(config, "utf8"))
    .replace('kind = "mozilla"', `$&\njwks_file = "keys.json"\noauth_server_url = "${vacant}"`)
    .replace('allow_new_users = "first"', `allow_new_users = ${allowNewUsers}`);
  const assignment = `[assignment]\nlisten = "${new URL(dashboard).host}"\nadmin_token = "${adminToken}"\n`;
  await writeFile(config, `${settings}\n${assignment}`);
  const server = await start(t, ["serve", "--config", config], [url, dashboard]);

  const requestToken = (subject, agent = "Firefox/140.0") =>
    fetch(`${url}/1.0/sync/1.5`, {
      headers: {
        Authorization: `Bearer ${accessToken(subject)}`,
        "X-KeyID": `1-${Buffer.alloc(16, 1).toString("base64url")}`,
        "User-Agent": agent,
      },
    });

  /** Gives the user's uid, and `store`, which writes a record and gives the reply's status. */
  async function signIn(subject) {
    const reply = await requestToken(subject);
    assert.equal(reply.status, 200);
    const { id, key, uid, api_endpoint } = await reply.json();
    async function store(payload, name = "a") {
      const record = `${api_endpoint}/storage/tabs/${name}`;
      const { header } = Hawk.client.header(record, "PUT", { credentials: { id, key, algorithm: "sha256" } });
      const headers = { Authorization: header, "Content-Type": "application/json" };
      return (await fetch(record, { method: "PUT", headers, body: JSON.stringify({ payload }) })).status;
    }
    return { uid, store };
  }

  /** Starts a further storage node, registers it, and gives its URL. */
  async function addNode() {
    const address = `127.0.0.1:${await freePorts()}`;
    const [nodeUrl, nodeConfig] = [`http://${address}`, join(await scratch(t), "eyrie.toml")];
    const secrets = (await run("nodes", "secret", nodeUrl, "--service", "sync-1.5")).trim().split("\n");
    const nodeSettings = `
      [node]
      service = "sync-1.5"
      listen = "${address}"
      public_url = "${nodeUrl}"
      secrets = ${JSON.stringify(secrets)}
      database_url = "sqlite://sync.db"`;
    await writeFile(nodeConfig, nodeSettings);
    await start(t, ["serve", "--config", nodeConfig], [nodeUrl]);
    await run("nodes", "add", nodeUrl, "--service", "sync-1.5", "--kind", "eyrie", "--capacity", "1000");
    return nodeUrl;
  }

  return { ...server, url, dashboard, vacant, adminToken, run, requestToken, signIn, addNode };
}
