// Clients whose network a test can cut or meddle with, one by one.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { Client } from "../../client/js/src/index.js";
import { cleanUp, eventually } from "./support.js";

/**
 * Gives a function that makes a device of a user. Until the test `t` ends, a device's requests to a
 * node pass through its `meddle(request, send)`.
 */
export function devices(t, cluster) {
  const [real, known] = [globalThis.fetch, new Map()];
  cleanUp(t, () => (globalThis.fetch = real));
  globalThis.fetch = async (request, init) => {
    const tokenId = request.headers?.get("authorization")?.match(/^Hawk id="(.*?)"/)?.[1];
    const device = known.get(tokenId ?? request.headers?.get("x-device-id"));
    if (!device) return real(request, init);
    const send = (changed = request) => {
      const cut = new AbortController();
      for (const signal of [init.signal, device.line.signal]) {
        if (signal.aborted) cut.abort();
        signal.addEventListener("abort", () => cut.abort(), { signal: cut.signal });
      }
      return real(changed, { signal: cut.signal }).then(async (response) => {
        const body = await response.arrayBuffer();
        cut.abort();
        return new Response(body.byteLength > 0 ? body : null, response);
      });
    };
    if (tokenId) return device.meddle(request, send);
    const response = await send();
    if (response.ok) known.set((await response.clone().json()).id, device);
    return response;
  };

  return (user, options) => {
    const name = randomUUID();
    const device = {
      user,
      line: new AbortController(),
      meddle: (request, send) => send(),
      client: new Client(cluster.tokenServer, { assertion: () => cluster.assertion(device.user), device: name, ...options }),
      goOffline: () => device.line.abort(),
      goOnline: () => device.line.signal.aborted && (device.line = new AbortController()),
      /** Loses the replies to the next `count` POSTs, after the node has carried them out. */
      loseReplies(count) {
        device.meddle = async (request, send) => {
          const response = await send();
          if (request.method === "POST" && count-- > 0) throw new TypeError("the reply was lost");
          return response;
        };
      },
      /** A copy of the bucket `notes`, whose conflicts and changes are recorded on the device. */
      async open(onConflict = ({ local }) => local) {
        Object.assign(device, { conflicts: [], changed: [], states: [] });
        const copy = await device.client.bucket("notes").openCopy({
          user,
          onConflict: (conflict) => (device.conflicts.push(conflict), onConflict(conflict)),
          onChange: (ids) => device.changed.push(...ids),
          onStatus: ({ state }) => device.states.push(state),
        });
        cleanUp(t, () => copy.close());
        return copy;
      },
    };
    known.set(name, device);
    return device;
  };
}

export async function collect(iterator) {
  const items = [];
  for await (const item of iterator) items.push(item);
  return items;
}

/** The data in a bucket or a copy, by id. */
export async function contents(source) {
  return Object.fromEntries((await collect(await source.list())).map(({ id, data }) => [id, data]));
}

/** Brings a device online, and checks that its copy and the server come to hold `expected`. */
export async function agree(device, copy, expected) {
  device.meddle = (request, send) => send();
  device.goOnline();
  assert.equal((await eventually(() => copy.sync())).state, "synced");
  assert.deepEqual([await contents(copy), await contents(device.client.bucket("notes"))], [expected, expected]);
}

export const reaches = (copy, state) => eventually(() => copy.status.state === state, 30);

/** Moves the client's user to the node that they are not on. */
export async function move(cluster, client) {
  const { uid, apiEndpoint } = await client.signIn();
  await cluster.run("users", "move", `${uid}`, "--to", cluster.nodes.find((node) => !apiEndpoint.startsWith(node)));
}
