"""The root that dockerfile.py has made, started as `docker run` and as compose.yaml would start it."""

import json
import os
import subprocess

import pytest

from roots import REPOSITORY, Root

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


class Container:
    def __init__(self, image, folder):
        self.image, self.root = image, Root(image["root"]).copy(folder)
        (self.root / "etc/hosts").write_text("127.0.0.1 localhost\n")
        self.options = {key: image[key] for key in ("user", "cwd", "env")}

    def run(self, *command):
        return self.root.run(*self.image["entrypoint"], *command, **self.options)

    def is_healthy(self):
        status, output = self.root.attempt(*self.image["health"], **self.options)
        assert status in (0, 1), output
        return status == 0

    def serving(self, command, env):
        return self.root.serving(command, self.is_healthy, **self.options | {"env": self.image["env"] | env})


@pytest.fixture
def container(scratch, tmp_path):
    return Container(json.loads((scratch / "image/image.json").read_text()), tmp_path / "container")


@pytest.fixture
def compose(scratch):
    def config(**variables):
        program = scratch / "compose/bin/docker-compose"
        files = ["--file", REPOSITORY / "deploy/compose.yaml", "--env-file", os.devnull]
        command = [program, *files, "config", "--format", "json"]
        # What it prints is a compose file again, with each $ doubled.
        return json.loads(subprocess.check_output(command, env=variables, text=True).replace("$$", "$"))

    return config


def test_the_health_check_passes_only_while_sync_is_served(container, device):
    container.run("init", "--sync", "--public-url", device.url, "--listen", "0.0.0.0:8000")
    assert not container.is_healthy()
    with container.serving(container.image["entrypoint"] + container.image["cmd"], device.server_env):
        device.store()
    assert not container.is_healthy()
    assert (container.root / container.image["volume"][0] / "sync.db").exists()


def test_compose_needs_a_domain(compose):
    with pytest.raises(subprocess.CalledProcessError):
        compose()


def test_compose_hosts_sync_behind_caddy(compose, container, debian, device):
    def eyrie():
        service = compose(DOMAIN="localhost")["services"]["eyrie"]
        assert [volume["target"] for volume in service["volumes"]] == container.image["volume"]
        assert "ports" not in service
        command = service["entrypoint"] + service["command"]
        return container.serving(command, service["environment"] | device.server_env)

    caddy = compose(DOMAIN="localhost")["services"]["caddy"]
    (mount,) = (volume for volume in caddy["volumes"] if volume["type"] == "bind")
    subprocess.run(["cp", mount["source"], debian / mount["target"]], check=True)
    (debian / "tmp/Caddyfile").write_text(CADDYFILE)
    (debian / "etc/nsswitch.conf").write_text("hosts: files\n")
    certificate = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost"
    debian.run("openssl", *certificate.split(), "-out", "/tmp/cert.pem", "-keyout", "/tmp/key.pem")
    device.url, device.verify = "https://localhost", str(debian / "tmp/cert.pem")

    def proxy():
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
