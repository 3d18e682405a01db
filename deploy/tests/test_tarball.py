import os
import re
import shutil
import stat
import subprocess

import pytest

from documents import check_notices
from roots import REPOSITORY, Root

UNIT = "/usr/local/lib/systemd/system/eyrie.service"


@pytest.fixture
def tarball(scratch):
    return next(scratch.glob("packages/*.tar.gz"))


def documented(start):
    """The command in docs/install.md that starts so, without its `sudo`."""
    page = (REPOSITORY / "docs/install.md").read_text()
    return re.search(rf"^(?:sudo )?({re.escape(start)}.*)", page, re.MULTILINE)[1].replace("sudo ", "")


def test_it_carries_the_third_party_notices(tarball, tmp_path):
    subprocess.run(["tar", "-xzf", tarball, "-C", tmp_path, "--strip-components=1"], check=True)
    check_notices(tmp_path / "share/doc/eyrie")


def test_it_hosts_sync_in_an_otherwise_empty_root(tarball, tmp_path, device):
    subprocess.run(["tar", "-xzf", tarball, "-C", tmp_path, "--strip-components=1"], check=True)
    root = Root(tmp_path)
    if os.environ["PACKAGES_READY_MADE"]:
        # Only a binary from elsewhere may need libraries.
        needs = subprocess.run(["ldd", root / "bin/eyrie"], stdout=subprocess.PIPE, text=True).stdout
        for library in re.findall(r"/\S+", needs):
            subprocess.run(["cp", "--parents", "--dereference", library, tmp_path], check=True)
    (root / "etc").mkdir()
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n")
    # The static binary takes its random numbers from these devices.
    (root / "dev").mkdir()
    for name, minor in [("random", 8), ("urandom", 9)]:
        os.mknod(root / "dev" / name, stat.S_IFCHR | 0o444, os.makedev(1, minor))
    root.run("/bin/eyrie", "init", "--sync")
    with root.serving(["/bin/eyrie", "serve"], device.finds_server, env=device.server_env):
        device.store()


def test_a_record_outlasts_upgrade_and_removal(tarball, debian, device, service):
    def follow(start):
        debian.run("sh", "-ec", documented(start), cwd="/tmp")

    shutil.copy(tarball, debian / "tmp")
    follow("tar -xzf")
    assert "useradd" in debian.attempt("eyriectl", "init", "--sync")[1]
    follow("useradd")
    debian.run("eyriectl", "init", "--sync")
    assert debian.run("systemd-analyze", "verify", "--man=no", UNIT) == ""
    debian.run("systemctl", "enable", "eyrie")
    with service(UNIT):
        device.store()
        follow("tar -xzf")
    with service(UNIT):
        device.read_back()

    follow("tar -tzf")
    assert [path for path in (debian / "usr/local").rglob("*") if path.is_file()] == []
    follow("tar -xzf")
    with service(UNIT):
        device.read_back()
