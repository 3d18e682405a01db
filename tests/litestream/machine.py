"""A machine with Eyrie as `eyriectl init` sets it up and Litestream as the sample does, and its users."""

import base64
import json
import os
import re
import shutil
import sqlite3
import subprocess
import textwrap
import threading
import time
import warnings
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import requests
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from mohawk import Sender

import servers
from manual import blocks, wait_until
from servers import ENVIRONMENT, EYRIE, http

LITESTREAM = shutil.which(os.environ.get("LITESTREAM_BIN", "litestream"))
ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs/operations/litestream.md"
CHECKPOINTS_SAFELY = (0, 5, 17)
ISSUER = "https://id.example.com"
WRITES_A_SECOND = 25


def base64url(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class Machine(ExitStack):
    def __init__(self, folder):
        super().__init__()
        assert LITESTREAM, "this needs litestream on the PATH, or its path in LITESTREAM_BIN"
        self.folder, self.data, self.replicas = folder, folder / "data", folder / "replicas"
        self.data.mkdir()
        self.config = folder / "litestream.yml"
        self.config.write_text(self.litestream_settings())

        port, self.key = servers.free_ports(), Ed25519PrivateKey.generate()
        self.url = f"http://127.0.0.1:{port}"
        self.run(EYRIE, "init")
        settings = (folder / "eyrie.toml").read_text().replace('"sqlite://', f'"sqlite://{self.data}/')
        settings = re.sub(r"(?<=127\.0\.0\.1:)80(\d\d)", lambda found: str(port + int(found[1])), settings)
        public_key = base64url(self.key.public_key().public_bytes_raw())
        (folder / "eyrie.toml").write_text(f"""{settings}
            [[identity]]
            name = "acme"
            kind = "oidc"
            issuer = "{ISSUER}"
            audiences = ["app"]
            keys = [{{ kty = "OKP", crv = "Ed25519", x = "{public_key}" }}]
        """)

    def litestream_settings(self):
        """The sample with our paths, and for an old Litestream with what the manual says to add."""
        text = (ROOT / "deploy/litestream.yml").read_text()
        text = text.replace("/var/lib/eyrie", str(self.data)).replace("/mnt/backup/eyrie", str(self.replicas))
        version = re.search(r"(\d+)\.(\d+)\.(\d+)", self.run(LITESTREAM, "version"))
        if version and tuple(map(int, version.groups())) < CHECKPOINTS_SAFELY:
            warnings.warn(f"Litestream {version[0]} is tested with its checkpoints off", stacklevel=1)
            [keys] = (block for language, block in blocks(PAGE) if language == "yaml")
            text = text.replace("    replica:\n", textwrap.indent(keys, "    ") + "    replica:\n")
        return text

    def run(self, *command):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(command, cwd=self.folder, env=ENVIRONMENT, timeout=20, **streams)
        assert done.returncode == 0, f"{command}\n{done.stdout}"
        return done.stdout

    def serve(self):
        """Eyrie, which gets SIGKILL at the end of the block."""
        return servers.serve(self.folder, self.url, {})

    def replicate(self):
        """Starts Litestream as the manual says. Its output goes to the test's."""
        for store in self.data.glob("*.db"):
            with closing(sqlite3.connect(store, timeout=5)) as connection:
                assert connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone() == (0, 0, 0)
        command = [LITESTREAM, "replicate", "-config", self.config]
        process = self.enter_context(subprocess.Popen(command, env=ENVIRONMENT))
        self.callback(process.kill)
        return process

    def restore(self, store, *options):
        checked = ["-config", self.config, "-integrity-check", "full"]
        self.run(LITESTREAM, "restore", *checked, *options, self.data / store)

    def token(self, subject):
        claims = {"iss": ISSUER, "aud": "app", "sub": subject, "exp": int(time.time()) + 600}
        signed = ".".join(base64url(json.dumps(part).encode()) for part in ({"alg": "EdDSA"}, claims))
        bearer = f"Bearer {signed}.{base64url(self.key.sign(signed.encode()))}"
        reply = patiently(lambda: http("GET", f"{self.url}/1.0/app/1.0", headers={"Authorization": bearer}))
        assert reply.ok, reply.text
        return reply.json()


def patiently(send):
    """Repeats a request that gets 503, as clients do while the stores are brought into step."""
    reply = None

    def is_answered():
        nonlocal reply
        reply = send()
        return reply.status_code != 503

    wait_until(is_answered)
    return reply


@dataclass
class Write:
    record: dict
    confirmed_at: float


class User:
    def __init__(self, machine, name):
        self.name, self.token, self.writes = name, machine.token(name), []

    def call(self, method, path, data=None):
        url, body = self.token["api_endpoint"] + path, json.dumps(data) if data else ""
        credentials = {"id": self.token["id"], "key": self.token["key"], "algorithm": "sha256"}
        kind = "application/json" if body else ""
        signature = Sender(credentials, url, method, content=body, content_type=kind).request_header
        return http(method, url, headers={"Authorization": signature, "Content-Type": kind}, data=body)

    def write(self, size=2000):
        reply = self.call("PUT", f"/records/notes/{len(self.writes)}", {"text": os.urandom(size // 2).hex()})
        assert reply.ok, reply.text
        self.writes.append(Write(reply.json(), time.monotonic()))

    def keep_writing(self, server_is_doomed: threading.Event):
        """Writes until the server is gone."""
        try:
            while True:
                self.write()
                time.sleep(1 / WRITES_A_SECOND)
        except requests.RequestException:
            if not server_is_doomed.is_set():
                raise

    def records(self):
        """All of them, the oldest first."""
        records, cursor = [], ""
        while cursor is not None:
            reply = patiently(lambda at=cursor: self.call("GET", f"/records/notes?limit=1000&cursor={at}"))
            assert reply.ok, reply.text
            records += reply.json()["records"]
            cursor = reply.json()["next"]
        return records
