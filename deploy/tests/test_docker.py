"""compose.yaml and the Dockerfile's health check, with the tarball's binary in a chroot for the image."""

import json
import os
import re
import subprocess
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import pytest

from conftest import Device
from roots import REPOSITORY, Root

DOCKERFILE = (REPOSITORY / "deploy/Dockerfile").read_text()

# The real Caddyfile, with a certificate of ours in place of one from ACME.
CADDYFILE = """{
	admin off
	auto_https off
}
import /etc/caddy/Caddyfile
certificate.invalid {
	tls /tmp/cert.pem /tmp/key.pem
}
"""


def from_dockerfile(start: str) -> str:
    """The rest of the one line that starts so."""
    (rest,) = re.findall(rf"^{start} (.*)", DOCKERFILE, re.MULTILINE)
    return rest


class Container:
    """Runs commands as the image's user, in its volume and with its variable."""

    def __init__(self, root: Root) -> None:
        self.root, self.cwd = root, from_dockerfile("VOLUME")
        self.user = [int(number) for number in from_dockerfile("USER").split(":")]
        self.env = dict([from_dockerfile("ENV").split("=", 1)])
        (root / self.cwd).mkdir()
        os.chown(root / self.cwd, *self.user)

    def run(self, *command: str) -> str:
        return self.root.run("eyrie", *command, user=self.user, cwd=self.cwd)

    def is_healthy(self) -> bool:
        status, output = self.root.attempt("sh", "-c", from_dockerfile(" +CMD"), user=self.user, env=self.env)
        assert status in (0, 1), output
        return status == 0

    def serving(self, command: list[str], env: dict[str, str]) -> AbstractContextManager[None]:
        return self.root.serving(command, self.is_healthy, user=self.user, cwd=self.cwd, env=self.env | env)


@pytest.fixture
def container(scratch: Path, debian: Root) -> Container:
    tarball = next(scratch.glob("packages/*.tar.gz"))
    subprocess.run(["tar", "-xzf", tarball, "-C", debian / "usr/local", "--strip-components=1"], check=True)
    return Container(debian)


def compose(scratch: Path, **variables: str) -> dict[str, Any]:
    files = ["--file", REPOSITORY / "deploy/compose.yaml", "--env-file", os.devnull]
    command = [scratch / "compose/bin/docker-compose", *files, "config", "--format", "json"]
    # What it prints is a compose file again, with each $ doubled.
    return json.loads(subprocess.check_output(command, env=variables, text=True).replace("$$", "$"))


def test_the_health_check_passes_only_while_sync_is_served(container: Container, device: Device) -> None:
    container.run("init", "--sync", "--public-url", device.url, "--listen", "0.0.0.0:8000")
    assert not container.is_healthy()
    command = json.loads(from_dockerfile("ENTRYPOINT")) + json.loads(from_dockerfile("CMD"))
    with container.serving(command, device.server_env):
        device.store()
    assert not container.is_healthy()
    assert (container.root / container.cwd / "sync.db").exists()


def test_compose_needs_a_domain(scratch: Path) -> None:
    with pytest.raises(subprocess.CalledProcessError):
        compose(scratch)


def test_compose_hosts_sync_behind_caddy(
    scratch: Path, container: Container, debian: Root, device: Device
) -> None:
    services = compose(scratch, DOMAIN="localhost")["services"]
    service, caddy = services["eyrie"], services["caddy"]
    assert [volume["target"] for volume in service["volumes"]] == [container.cwd]
    assert "ports" not in service

    def eyrie() -> AbstractContextManager[None]:
        command = service["entrypoint"] + service["command"]
        return container.serving(command, service["environment"] | device.server_env)

    (mount,) = (volume for volume in caddy["volumes"] if volume["type"] == "bind")
    subprocess.run(["cp", mount["source"], debian / mount["target"]], check=True)
    (debian / "tmp/Caddyfile").write_text(CADDYFILE)
    (debian / "etc/nsswitch.conf").write_text("hosts: files\n")
    certificate = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost"
    debian.run("openssl", *certificate.split(), "-out", "/tmp/cert.pem", "-keyout", "/tmp/key.pem")
    device.url, device.verify = "https://localhost", str(debian / "tmp/cert.pem")

    def proxy() -> AbstractContextManager[None]:
        command = ["caddy", "run", "--config", "/tmp/Caddyfile"]
        return debian.serving(command, device.finds_server, env=caddy["environment"] | {"HOME": "/root"})

    with eyrie(), proxy():
        device.store()
        # About the largest record that Firefox sends.
        device.call("PUT", "history/large", {"payload": "x" * 2_000_000})
        assert device.provider.uid in container.run("users", "list")

    with eyrie(), proxy():
        device.read_back()
        device.provider.uid = "0" * 32
        assert device.ask_for_token().status_code == 403
