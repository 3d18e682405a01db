"""Starts the real binary on loopback ports."""

import os
import random
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit
from uuid import uuid4

import requests

EYRIE = Path(os.environ.get("EYRIE_BIN", Path(__file__).parents[2] / "target/debug/eyrie")).resolve()
MYSQL_SERVER = os.environ.get("EYRIE_TEST_MYSQL_URL")
POSTGRES_SERVER = os.environ.get("EYRIE_TEST_POSTGRES_URL")

# The developer's own settings and proxy must not reach the tests.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("EYRIE_", "SYNC_")) and not name.lower().endswith("_proxy")
}


def send(request):
    with requests.Session() as session:
        session.trust_env = False
        return session.send(request, timeout=15)


def http(method, url, **options):
    return send(requests.Request(method, url, **options).prepare())


def free_ports():
    """The first of 20 free ports in a row."""
    while True:
        # Browsers refuse to connect to some ports. The highest of those is 10080.
        first = random.randrange(10_100, 19_000, 20)
        try:
            with ExitStack() as sockets:
                for port in range(first, first + 20):
                    sockets.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return first


@contextmanager
def running(arguments, folder, environment, is_ready):
    """Runs a server in `folder`, from when `is_ready(its output)` to the end of the block."""
    log = folder / "output.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            [EYRIE, *arguments], cwd=folder, env=ENVIRONMENT | environment, stdout=output, stderr=output
        )
    try:
        deadline = time.monotonic() + 60
        while not is_ready(log.read_text()):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"eyrie {arguments[0]} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield
    finally:
        process.kill()
        process.wait()


@dataclass
class Cluster:
    token_server: str
    node: str
    config: Path

    def token(self, subject):
        reply = http("POST", f"{self.token_server}/dev/assertion", json={"subject": subject})
        bearer = {"Authorization": f"Bearer {reply.json()['assertion']}"}
        reply = http("GET", f"{self.token_server}/1.0/app/1.0", headers=bearer)
        reply.raise_for_status()
        return reply.json()

    def run(self, *command):
        """Runs an operator's command, and gives what it printed."""
        return subprocess.check_output([EYRIE, *command, "--config", self.config], env=ENVIRONMENT, text=True)


@contextmanager
def dev(folder):
    """`eyrie dev` with one node."""
    port = free_ports()
    arguments = ["dev", "--port", str(port), "--nodes", "1", "--data-dir", folder]
    with running(arguments, folder, {}, lambda output: "Eyrie is running" in output):
        yield Cluster(f"http://127.0.0.1:{port}", f"http://127.0.0.1:{port + 10}", folder / "eyrie.toml")


def serve(folder, url, environment):
    """`eyrie serve` in `folder`, once it answers at `url`."""

    def answers(_output):
        try:
            return http("GET", f"{url}/__lbheartbeat__").ok
        except (requests.ConnectionError, requests.Timeout):
            return False

    return running(["serve"], folder, environment, answers)


def mariadb(statement):
    server = urlsplit(MYSQL_SERVER)
    address = ["--protocol=tcp", f"--host={server.hostname}", f"--port={server.port or 3306}"]
    subprocess.run(
        ["mariadb", "--no-defaults", *address, f"--user={unquote(server.username)}", "--execute", statement],
        env=ENVIRONMENT | {"MYSQL_PWD": unquote(server.password or "")},
        check=True,
    )


def psql(statement):
    server = f"{POSTGRES_SERVER}/postgres"
    subprocess.run(["psql", "--no-psqlrc", "--quiet", server, "--command", statement], check=True)


@contextmanager
def database():
    """The URL of an empty database: on the server under test, or else SQLite."""
    server = POSTGRES_SERVER or MYSQL_SERVER
    if not server:
        yield "sqlite://storage.db"
        return
    name, run = f"eyrie_test_{uuid4().hex[:16]}", psql if POSTGRES_SERVER else mariadb
    run(f"CREATE DATABASE {name}")
    try:
        yield f"{server.rstrip('/')}/{name}"
    finally:
        run(f"DROP DATABASE {name}")


@contextmanager
def sync_storage(folder, secret, **settings):
    """Sync storage alone, under Mozilla's variables. `limits__x=1` sets SYNC_SYNCSTORAGE__LIMITS__X."""
    port = free_ports()
    url = f"http://127.0.0.1:{port}"
    with database() as database_url:
        settings = {"enabled": "true", "database_url": database_url} | settings
        environment = {f"SYNC_SYNCSTORAGE__{key.upper()}": str(value) for key, value in settings.items()}
        with serve(folder, url, environment | {"SYNC_PORT": str(port), "SYNC_MASTER_SECRET": secret}):
            yield url
