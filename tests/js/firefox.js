// Runs a function in a real Firefox, which Playwright cannot drive unless it is patched.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { html, serve, serveClient } from "./pages.js";
import { cleanUp, scratch } from "./support.js";

/** Gives what `work(client, argument)` gives, where `client` is the client's module. FIREFOX names the program. */
export async function inFirefox(t, argument, work) {
  let report;
  const reported = new Promise((resolve) => (report = resolve));
  const script = `<script type="module">
    const outcome = await import("/index.js")
      .then((client) => (${work})(client, ${JSON.stringify(argument)}))
      .then((value) => ({ value }), (error) => ({ error: String(error) }));
    fetch("/", { method: "POST", body: JSON.stringify(outcome) });
  </script>`;
  const port = await serveClient(t, async (request, response) => {
    if (request.method === "POST") report(await json(request));
    html(response, script);
  });

  // Firefox's own requests, for updates and the like, end at a proxy that refuses them. Loopback bypasses it.
  const proxy = await serve(t, (request, response) => response.writeHead(403).end());
  const preferences = {
    "network.proxy.type": 1,
    "network.proxy.http": "127.0.0.1",
    "network.proxy.http_port": proxy,
    "network.proxy.ssl": "127.0.0.1",
    "network.proxy.ssl_port": proxy,
    "network.proxy.failover_direct": false,
    "network.proxy.allow_bypass": false,
    "network.captive-portal-service.enabled": false,
    "network.connectivity-service.enabled": false,
    "network.trr.mode": 5,
  };
  const profile = await scratch(t);
  const lines = Object.entries(preferences).map((preference) => `user_pref(${JSON.stringify(preference).slice(1, -1)});\n`);
  await writeFile(join(profile, "user.js"), lines.join(""));

  const args = ["--headless", "--no-remote", "--profile", profile, `http://127.0.0.1:${port}`];
  const firefox = spawn(process.env.FIREFOX ?? "firefox-esr", args, { env: { ...process.env, HOME: profile }, stdio: "ignore" });
  const ended = once(firefox, "exit");
  cleanUp(t, () => (firefox.kill("SIGKILL"), ended.catch(() => {})));
  const { value, error } = await Promise.race([reported, ended.then(() => ({ error: "Firefox ended" }))]);
  if (error) throw new Error(error);
  return value;
}
