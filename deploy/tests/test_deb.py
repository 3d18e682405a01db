import os
import re
import shutil
import stat

import pytest

from documents import check_notices
from roots import Root

UNIT = "/usr/lib/systemd/system/eyrie.service"
ENABLED = "/etc/systemd/system/multi-user.target.wants/eyrie.service"
SETTINGS = "/etc/eyrie/eyrie.toml"
NOBODY = (65534, 65534)


@pytest.fixture(autouse=True)
def first_install(scratch, debian):
    shutil.copy(next(scratch.glob("packages/*.deb")), debian / "tmp/eyrie.deb")
    return debian.run("apt-get", "install", "--yes", "/tmp/eyrie.deb")


def access(path):
    status = path.stat()
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


def test_a_first_install_has_no_settings_and_enables_nothing(debian, first_install):
    assert "eyriectl init --sync" in first_install
    assert not (debian / SETTINGS).exists()
    assert not os.path.lexists(debian / ENABLED)
    assert debian.run("systemd-analyze", "verify", "--man=no", UNIT) == ""

    debian.run("dpkg", "--purge", "eyrie")
    assert not (debian / "etc/eyrie").exists()
    assert not (debian / "var/lib/eyrie").exists()


def test_the_man_pages_and_the_completions_cover_subcommands(debian: Root) -> None:
    def page(name: str) -> str:
        return debian.run("zcat", f"/usr/share/man/man1/{name}.1.gz")

    assert r"eyrie\-users(1)" in page("eyrie")
    assert r"\-\-abandon\-data" in page("eyrie-users-move")
    assert SETTINGS in page("eyriectl")
    script = """. /usr/share/bash-completion/completions/eyrie
        COMP_WORDS=(eyrie users adm) COMP_CWORD=2; _eyrie eyrie adm users; echo "${COMPREPLY[@]}" """
    assert debian.run("bash", "-c", script) == "admit\n"


def test_it_carries_the_third_party_notices(debian):
    check_notices(debian / "usr/share/doc/eyrie")


def test_it_carries_the_samples_that_the_manual_names(debian):
    samples = {path.name.removesuffix(".gz") for path in (debian / "usr/share/doc/eyrie/deploy").iterdir()}
    assert samples == {"alerts.yml", "litestream.yml", "nginx.conf", "nginx-sync.conf"}


def test_eyriectl_says_what_is_missing(debian):
    def refusal(*words, **options):
        status, output = debian.attempt("eyriectl", *words, **options)
        assert status != 0
        return output

    assert "--public-url" in debian.run("eyriectl", "init", "--help", user=NOBODY)
    assert "needs root" in refusal("init", "--sync", user=NOBODY)
    assert "eyriectl init" in refusal("users", "list")
    assert "--public-url" in refusal("init", "--sync", "--public-url", "nonsense")
    assert "in the clear" in refusal("join", "http://eyrie.example.com", "CODE")
    assert not (debian / SETTINGS).exists()

    debian.run("eyriectl", "init")
    settings = (debian / SETTINGS).read_text()
    assert re.findall(r'"sqlite://(.*)/', settings) == ["/var/lib/eyrie"] * 3
    assert '\nto = "/var/lib/eyrie/backups"\n' in settings
    assert "never overwritten" in refusal("init", "--sync")
    assert (debian / SETTINGS).read_text() == settings


def test_a_record_outlasts_upgrade_removal_and_purge(debian, device, service):
    uid, gid = debian.account("eyrie")
    assert "systemctl enable --now eyrie" in debian.run("eyriectl", "init", "--sync")
    debian.run("systemctl", "enable", "eyrie")
    settings = (debian / SETTINGS).read_text()

    def check_that_all_is_kept():
        assert (debian / SETTINGS).read_text() == settings
        assert access(debian / SETTINGS) == (0, gid, 0o640)
        assert access(debian / "var/lib/eyrie") == (uid, gid, 0o700)
        assert {path.stat().st_uid for path in (debian / "var/lib/eyrie").rglob("*")} == {uid}
        assert os.path.lexists(debian / ENABLED)
        with service(UNIT):
            device.read_back()

    with service(UNIT):
        device.store()
        debian.run("eyriectl", "doctor", env=device.server_env)
        assert device.provider.uid in debian.run("eyriectl", "users", "list")
        assert "/var/lib/eyrie/backups/" in debian.run("eyriectl", "backup")
        debian.run("eyriectl", "backups", "verify", "latest")
        debian.run("eyriectl", "backup", "backups/before-upgrade")

        debian.run("dpkg-deb", "--raw-extract", "/tmp/eyrie.deb", "/tmp/newer")
        debian.run("sed", "-i", "/^Version:/s/$/+1/", "/tmp/newer/DEBIAN/control")
        debian.run("dpkg-deb", "-Znone", "--build", "/tmp/newer")
        debian.run("apt-get", "install", "--yes", "/tmp/newer.deb")
        assert debian.run("dpkg-query", "--show", "eyrie").endswith("+1\n")
        device.read_back()
    check_that_all_is_kept()

    debian.run("apt-get", "remove", "--yes", "eyrie")
    assert not (debian / "usr/bin/eyrie").exists()
    debian.run("apt-get", "install", "--yes", "/tmp/newer.deb")
    check_that_all_is_kept()

    assert "still in /var/lib/eyrie" in debian.run("apt-get", "purge", "--yes", "eyrie")
    assert not (debian / "etc/eyrie").exists()
    assert not os.path.lexists(debian / ENABLED)
    debian.run("apt-get", "install", "--yes", "/tmp/eyrie.deb")
    debian.run("eyriectl", "init", "--sync")
    assert (debian / SETTINGS).read_text() != settings
    with service(UNIT):
        device.read_back()
