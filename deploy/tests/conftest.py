"""`.ci/packages` runs these, as root and in namespaces of their own, after it has filled PACKAGES_SCRATCH."""

import os
import secrets
import shlex
import socket
from pathlib import Path

import pytest
import requests
from mohawk import Sender

import accounts
from roots import Root


class Device:
    """Does what Firefox does: trades an access token for a Sync token, and signs with that."""

    def __init__(self, provider):
        self.provider, self.url, self.verify = provider, "http://127.0.0.1:8000", True
        # A host name, so that the binary has to resolve one.
        oauth = f"http://localhost:{provider.server_port}"
        self.server_env = {"EYRIE_IDENTITY__0__OAUTH_SERVER_URL": oauth}
        self.payload = secrets.token_hex(1000)

    def send(self, method, url, **options):
        with requests.Session() as session:
            session.trust_env = False
            return session.request(method, url, timeout=30, verify=self.verify, **options)

    def finds_server(self):
        try:
            return self.send("GET", f"{self.url}/__heartbeat__").ok
        except requests.ConnectionError:
            return False

    def ask_for_token(self):
        bearer = self.provider.access_token("firefox", accounts.SYNC_SCOPE)
        headers = {"Authorization": f"Bearer {bearer}", "X-KeyID": self.provider.sync_key["kid"]}
        return self.send("GET", f"{self.url}/1.0/sync/1.5", headers=headers)

    def call(self, method, path, body=None):
        reply = self.ask_for_token()
        assert reply.ok, reply.text
        token = reply.json()
        url = f"{token['api_endpoint']}/storage/{path}"
        assert url.startswith(f"{self.url}/")
        credentials = {"id": token["id"], "key": token["key"], "algorithm": "sha256"}
        hawk = Sender(credentials, url, method, always_hash_content=False).request_header
        reply = self.send(method, url, headers={"Authorization": hawk}, json=body)
        assert reply.ok, reply.text
        return reply.json()

    def store(self):
        self.call("PUT", "bookmarks/first", {"payload": self.payload})
        self.read_back()

    def read_back(self):
        # The signature covers the escape, so a proxy must leave it alone.
        found = self.call("GET", "bookmarks?full=1&ids=first%2Csecond")
        assert [bso["payload"] for bso in found] == [self.payload]


@pytest.fixture(scope="session")
def scratch():
    if [name for _, name in socket.if_nameindex() if name != "lo"] or os.getppid() > 1:
        pytest.exit("These tests need namespaces of their own. Use .ci/packages.")
    return Path(os.environ["PACKAGES_SCRATCH"])


@pytest.fixture
def device(scratch):
    with accounts.running() as provider:
        yield Device(provider)


@pytest.fixture
def debian(scratch, tmp_path):
    """A Debian with systemd's tools, Caddy, curl and the package's dependencies."""
    root = Root(scratch / "machine").copy(tmp_path / "debian")
    (root / "etc/hosts").write_text("127.0.0.1 localhost eyrie\n")
    # A static glibc crashes if it loads this module.
    (root / "etc/nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: myhostname files dns\n")
    return root


@pytest.fixture
def service(debian, device):
    """Starts the installed unit's command line, as its user, in its folder and with its umask."""

    def start(path):
        lines = (debian / path).read_text().splitlines()
        unit = dict(line.split("=", 1) for line in lines if "=" in line and not line.startswith("#"))
        return debian.serving(
            shlex.split(unit["ExecStart"]),
            device.finds_server,
            user=debian.account(unit["User"]),
            cwd=unit["WorkingDirectory"],
            umask=int(unit["UMask"], 8),
            env=device.server_env,
        )

    return start
