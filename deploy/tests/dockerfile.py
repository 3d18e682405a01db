"""Follows deploy/Dockerfile without a container engine, with a copy of a minimal Debian for each stage.

It knows only what that file uses, and fails on the rest. Run it as root, in a mount namespace of its own.

usage: dockerfile.py DEBIAN_ROOT NEW_FOLDER [BINARY IN PLACE OF THE CARGO STEP]
"""

import json
import os
import shutil
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

from roots import PATH, REPOSITORY, Root

SUITE = "trixie"
PROXIES = {name: value for name, value in os.environ.items() if name.lower().endswith("_proxy")}


def instructions():
    lines = (REPOSITORY / "deploy/Dockerfile").read_text().replace("\\\n", "").splitlines()
    return [line.split(maxsplit=1) for line in lines if line and not line.startswith("#")]


def context():
    """The tracked files that .dockerignore lets through."""
    lines = (REPOSITORY / ".dockerignore").read_text().splitlines()
    patterns = [line for line in lines if line and not line.startswith("#")]

    def ignored(path):
        return any(
            fnmatch(part.name, pattern[3:]) if pattern.startswith("**/") else fnmatch(str(part), pattern)
            for part in (path, *path.parents)
            for pattern in patterns
        )

    tracked = subprocess.check_output(["git", "ls-files"], cwd=REPOSITORY, text=True).splitlines()
    return [path for path in map(Path, tracked) if not ignored(path)]


def mount(source, target, *options):
    target.mkdir(parents=True, exist_ok=True)
    subprocess.run(["mount", *options, source, target], check=True)


class Stage:
    def __init__(self, root):
        self.root = root
        self.image = {"root": str(root.folder), "user": [0, 0], "cwd": "/", "env": {}}
        mount("proc", root / "proc", "--types", "proc")

    def shell(self, script):
        user, cwd, env = (self.image[key] for key in ("user", "cwd", "env"))
        env = env | PROXIES | {"DEBIAN_FRONTEND": "noninteractive"}
        if script.startswith("cargo "):
            status = self.root.start(["sh", "-c", script], user, cwd, env).wait()
            assert status == 0, f"`{script}` failed"
        else:
            self.root.run("sh", "-c", script, user=user, cwd=cwd, env=env)

    def add_rust(self):
        """Stands in for the rust image: a C compiler, and this machine's toolchain and crates."""
        self.shell("apt-get update && apt-get install --yes --no-install-recommends gcc g++ libc6-dev make")
        toolchain = subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip()
        mount(toolchain, self.root / "rust", "--bind", "--read-only")
        vendor = ["cargo", "vendor", "--locked", self.root / "vendor"]
        sources = subprocess.run(vendor, cwd=REPOSITORY, check=True, stdout=subprocess.PIPE, text=True).stdout
        (self.root / "cargo").mkdir()
        (self.root / "cargo/config.toml").write_text(sources.replace(str(self.root.folder), ""))
        self.image["env"] |= {"PATH": f"/rust/bin:{PATH}", "CARGO_HOME": "/cargo"}

    def put(self, source, path):
        target = self.root / os.path.join(self.image["cwd"], path)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, target, follow_symlinks=False)


def main(debian, folder, binary=None):
    folder, stages = Path(folder), {}
    folder.mkdir()
    for keyword, text in instructions():
        print(keyword, " ".join(text.split()), flush=True)
        match keyword, text.split():
            case "FROM", [base, *alias]:
                assert base in (f"rust:1-{SUITE}", f"debian:{SUITE}-slim"), f"no stand-in for {base}"
                name = alias[-1] if alias else "final"
                stage = stages[name] = Stage(Root(debian).copy(folder / name))
                if base.startswith("rust:") and not binary:
                    stage.add_rust()
            case "RUN", ["cargo", *_] if binary:
                print(f"  skipped for {binary}")
                stage.shell("pkg-config --exists mysqlclient libpq")
                stage.put(binary, "target/release/eyrie")
            case "RUN", _:
                stage.shell(text)
            case "COPY", [".", "."]:
                for path in context():
                    stage.put(REPOSITORY / path, path)
            case "COPY", [origin, source, target]:
                stage.put(stages[origin.removeprefix("--from=")].root / source, target)
            case "WORKDIR", [path]:
                (stage.root / path).mkdir(exist_ok=True)
                stage.image["cwd"] = path
            case "USER", [ids]:
                stage.image["user"] = [int(id) for id in ids.split(":")]
            case "ENV", pairs:
                stage.image["env"] |= dict(pair.split("=", 1) for pair in pairs)
            case "HEALTHCHECK", _:
                stage.image["health"] = ["sh", "-c", text.split(" CMD ", 1)[1]]
            case "ENTRYPOINT" | "CMD", _:
                stage.image[keyword.lower()] = json.loads(text)
            case "VOLUME" | "EXPOSE", words:
                stage.image[keyword.lower()] = words
            case _:
                sys.exit(f"cannot follow {keyword} {text}")
    (folder / "image.json").write_text(json.dumps(stage.image))


if __name__ == "__main__":
    main(*sys.argv[1:])
