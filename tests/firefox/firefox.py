"""Drives one headless Firefox over Marionette, with the privileges of the browser's own code."""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from marionette_driver.marionette import Marionette

START_SECONDS = 120
SCRIPT_SECONDS = 180

TOKEN_SERVER = "identity.sync.tokenserver.uri"

PREFERENCES = {
    # Firefox picks a free port, and writes it into the profile.
    "marionette.port": 0,
    # With loopback alone, Firefox would call itself offline and refuse to sync.
    "network.manage-offline-status": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.forceResolve": "127.0.0.1",
    "network.proxy.type": 0,
    "dom.push.connection.enabled": False,
    "identity.fxaccounts.allowHttp": True,
    # Signing in starts no sync.
    "services.sync.testing.tps": True,
    "services.sync.log.appender.dump": "Debug",
}

# Wraps the body of an async function of `input`, so that a rejection comes back with its stack.
SCRIPT = """
const [input, done] = arguments;
const { Weave } = ChromeUtils.importESModule("resource://services-sync/main.sys.mjs");
const { PlacesUtils } = ChromeUtils.importESModule("resource://gre/modules/PlacesUtils.sys.mjs");
const findLogin = async origin => (await Services.logins.searchLoginsAsync({ origin }))[0];
(async () => { BODY })().then(
  value => done({ value: value ?? null }),
  error => done({ error: `${error}\\n${error?.stack}` }),
);
"""


@dataclass
class Request:
    method: str
    origin: str
    url: str
    status: int


@dataclass
class Sync:
    """Firefox's account of one sync, and what it asked of Eyrie."""

    login: str
    outcome: str
    failed_engines: dict
    requests: list

    @property
    def succeeded(self):
        # Firefox passes over some refusals, such as a 412, and still reports success.
        refused = any(request.status >= 400 and request.status != 404 for request in self.requests)
        reported = (self.login, self.outcome, self.failed_engines) == ("success.login", "success.sync", {})
        return reported and bool(self.requests) and not refused

    def statuses(self, method, collection):
        return [
            request.status
            for request in self.requests
            if request.method == method and request.url.partition("?")[0].endswith(f"/storage/{collection}")
        ]


class Firefox:
    def __init__(self, process, marionette, accounts_url):
        self.process = process
        self.marionette = marionette
        self.accounts_url = accounts_url

    def run(self, body, argument=None):
        result = self.marionette.execute_async_script(SCRIPT.replace("BODY", body), [argument])
        if "error" in result:
            raise RuntimeError(f"Firefox threw {result['error']}")
        return result["value"]

    def sign_in(self, session):
        self.run(
            """
            const { getFxAccountsSingleton } =
              ChromeUtils.importESModule("resource://gre/modules/FxAccounts.sys.mjs");
            await Weave.Service.promiseInitialized;
            // Only the test starts a sync.
            Weave.Service.scheduler.syncIfMPUnlocked = () => {};
            await getFxAccountsSingleton()._internal.setSignedInUser(input);
            await Weave.Service.configure();
            """,
            session,
        )

    def sign_out(self):
        """Does what Sign Out in the settings does, and keeps the data."""
        self.run(
            """
            const { SyncDisconnect } =
              ChromeUtils.importESModule("resource://services-sync/SyncDisconnect.sys.mjs");
            // Firefox resets its addresses last, in the background.
            const topic = "testhelper-fxa-signout-complete";
            const finished = new Promise(resolve => Services.obs.addObserver(resolve, topic));
            await SyncDisconnect.disconnect(false);
            await finished;
            // The stand-in's addresses have gone with the rest.
            for (const [name, value] of Object.entries(input)) {
              Services.prefs.setStringPref(name, value);
            }
            Services.prefs.setBoolPref("identity.fxaccounts.allowHttp", true);
            Services.prefs.setBoolPref("services.sync.testing.tps", true);
            const { getFxAccountsSingleton } =
              ChromeUtils.importESModule("resource://gre/modules/FxAccounts.sys.mjs");
            getFxAccountsSingleton().resetFxAccountsClient();
            """,
            account_preferences(self.accounts_url),
        )

    def token_server(self):
        return self.run("return Services.prefs.getStringPref(input);", TOKEN_SERVER)

    def quit(self):
        """Shuts down in good order, so that the profile can be used again."""
        self.run("setTimeout(() => Services.startup.quit(Ci.nsIAppStartup.eForceQuit));")
        self.process.wait(START_SECONDS)

    def try_sync(self):
        report = self.run(
            """
            const requests = [];
            const observer = subject => {
              const channel = subject.QueryInterface(Ci.nsIHttpChannel);
              const { host, prePath, pathQueryRef } = channel.URI;
              if (host == "127.0.0.1" && prePath != input) {
                requests.push([channel.requestMethod, prePath, pathQueryRef, channel.responseStatus]);
              }
            };
            Services.obs.addObserver(observer, "http-on-examine-response");
            try {
              await Weave.Service.sync();
            } finally {
              Services.obs.removeObserver(observer, "http-on-examine-response");
            }
            const { login, sync, engines } = Weave.Status;
            return { login, sync, engines: Object.entries(engines), requests };
            """,
            self.accounts_url,
        )
        failed = {name: status for name, status in report["engines"] if status != "success.engine"}
        requests = [Request(*request) for request in report["requests"]]
        return Sync(report["login"], report["sync"], failed, requests)

    def sync(self, attempts=1):
        """Syncs until it succeeds, and gives the account of that sync."""
        failures = []
        for _ in range(attempts):
            sync = self.try_sync()
            if sync.succeeded:
                return sync
            failures.append(sync)
        raise AssertionError("\n".join(["Firefox did not sync:", *map(repr, failures)]))

    def bookmarks(self):
        """The (URL, title) of everything in Other Bookmarks, in order."""
        rows = self.run(
            """
            const folder = await PlacesUtils.promiseBookmarksTree(PlacesUtils.bookmarks.unfiledGuid);
            return (folder.children ?? []).map(child => [child.uri, child.title]);
            """
        )
        return [tuple(row) for row in rows]

    def add_bookmarks(self, bookmarks):
        self.run(
            """
            const children = input.map(([url, title]) => ({ url, title }));
            await PlacesUtils.bookmarks.insertTree({ guid: PlacesUtils.bookmarks.unfiledGuid, children });
            """,
            bookmarks,
        )

    def rename_bookmark(self, url, title):
        self.run(
            """
            const { guid } = await PlacesUtils.bookmarks.fetch({ url: input.url });
            await PlacesUtils.bookmarks.update({ guid, title: input.title });
            """,
            {"url": url, "title": title},
        )

    def remove_bookmark(self, url):
        self.run(
            """
            const { guid } = await PlacesUtils.bookmarks.fetch({ url: input });
            await PlacesUtils.bookmarks.remove(guid);
            """,
            url,
        )

    def passwords(self):
        """The (origin, user name, password) of every saved login, sorted."""
        rows = self.run(
            """
            const logins = await Services.logins.getAllLogins();
            // Firefox keeps the account's own keys among them, under a chrome: origin.
            return logins
              .filter(login => !login.origin.startsWith("chrome:"))
              .map(login => [login.origin, login.username, login.password]);
            """
        )
        return sorted(tuple(row) for row in rows)

    def add_passwords(self, passwords):
        self.run(
            """
            for (const [origin, username, password] of input) {
              const login = Cc["@mozilla.org/login-manager/loginInfo;1"].createInstance(Ci.nsILoginInfo);
              login.init(origin, origin, null, username, password, "", "");
              await Services.logins.addLoginAsync(login);
            }
            """,
            passwords,
        )

    def change_password(self, origin, password):
        self.run(
            """
            const login = await findLogin(input.origin);
            const changed = login.clone();
            changed.password = input.password;
            await Services.logins.modifyLoginAsync(login, changed);
            """,
            {"origin": origin, "password": password},
        )

    def remove_password(self, origin):
        self.run("await Services.logins.removeLoginAsync(await findLogin(input));", origin)


def account_preferences(accounts_url):
    return {
        "identity.fxaccounts.remote.root": accounts_url,
        "identity.fxaccounts.auth.uri": f"{accounts_url}/v1",
        "identity.fxaccounts.remote.oauth.uri": f"{accounts_url}/v1",
        "identity.fxaccounts.remote.profile.uri": f"{accounts_url}/v1",
    }


def write_profile(profile, server_url, accounts_url):
    preferences = PREFERENCES | account_preferences(accounts_url)
    if server_url:
        preferences[TOKEN_SERVER] = f"{server_url}/1.0/sync/1.5"
    profile.mkdir(parents=True, exist_ok=True)
    (profile / "MarionetteActivePort").unlink(missing_ok=True)
    lines = (f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in preferences.items())
    (profile / "user.js").write_text("".join(lines))


def install(folder):
    """An installation to which a test may add files, made of links to the system's. Gives its program."""
    program = Path(shutil.which("firefox-esr")).resolve()
    shutil.copytree(program.parent, folder, copy_function=os.symlink, ignore_dangling_symlinks=True)
    # Firefox finds its folder from the real path of its program.
    (folder / program.name).unlink()
    return shutil.copy(program, folder)


def marionette_port(process, profile, log):
    announcement = profile / "MarionetteActivePort"
    deadline = time.monotonic() + START_SECONDS
    while not (announcement.exists() and announcement.read_text()):
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"Firefox did not start:\n{log.read_text()}")
        time.sleep(0.1)
    return int(announcement.read_text())


@contextmanager
def running(folder, server_url, accounts_url, program="firefox-esr"):
    """A Firefox whose home is `folder`, which has its profile, and its log of each sync in output.log.

    The profile's user.js names `server_url`, if there is one.
    """
    profile, log = folder / "profile", folder / "output.log"
    write_profile(profile, server_url, accounts_url)
    options = ["--headless", "--no-remote", "--marionette", "--remote-allow-system-access"]
    with log.open("a") as output:
        process = subprocess.Popen(
            [program, *options, "--profile", profile],
            env={"PATH": os.environ["PATH"], "HOME": folder, "MOZ_CRASHREPORTER_DISABLE": "1"},
            stdout=output,
            stderr=output,
            process_group=0,
        )
    try:
        marionette = Marionette("127.0.0.1", port=marionette_port(process, profile, log))
        marionette.start_session()
        try:
            marionette.set_context(marionette.CONTEXT_CHROME)
            marionette.timeout.script = SCRIPT_SECONDS
            yield Firefox(process, marionette, accounts_url)
        finally:
            marionette.delete_session(send_request=False)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
