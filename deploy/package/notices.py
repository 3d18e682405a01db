"""Prints the notices and licence texts of all that others wrote in the binary of the default features.

usage: notices.py

Run it in the repository, on Debian, with the Rust toolchain that builds the binary.
"""

import html
import json
import re
import subprocess
import sys
import textwrap
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

TARGET = "x86_64-unknown-linux-gnu"

HEAD = f"""Third-party notices for Eyrie

This file covers the eyrie binary with its default features, for
{TARGET}. Eyrie's own licence is in the file "copyright".

Each entry names its licence files, and a number in brackets leads to the text
at the end. Texts that differ only in white space are printed once. Eyrie
changes none of this code; each crate's source is in its repository."""

GLIBC = """A static binary holds parts of the GNU C Library, copyright the Free Software Foundation and
others. You may change that library and link Eyrie with the result: install it, and run deploy/package/build
in Eyrie's source. Debian's copyright file has the notices of the parts under other licences."""

LIBGCC = "A static binary holds parts of it. The exception lets a compiled program be under any licence."

SQLITE = "It bundles SQLite, which is in the public domain: https://sqlite.org/copyright.html"

# Licence files have no one name: LICENSE-MIT, LICENCE.md, LICENSE.httprouter, MIT-LICENSE, NOTICE.
LICENCE_NAME = re.compile(r"(^|[-_.])((un)?licen[cs]es?|copying|copyright|notices?|patents)($|[-_.])", re.I)
CODE_SUFFIXES = {".c", ".cc", ".go", ".h", ".js", ".json", ".jsx", ".py", ".rs", ".sh", ".toml", ".yml"}

Package = dict[str, Any]


@dataclass
class Entry:
    title: str
    facts: list[str]
    texts: dict[str, str]


def run(*command: str) -> str:
    return subprocess.check_output(command, encoding="utf-8")


def decode(data: bytes) -> str:
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def read(path: Path) -> str:
    return decode(path.read_bytes())


def is_licence(name: str) -> bool:
    path = PurePosixPath(name)
    named = LICENCE_NAME.search(path.name) or path.parent.name.lower() == "licenses"
    return bool(named) and path.suffix not in CODE_SUFFIXES


def linked(packages: list[Package]) -> list[Package]:
    """Asks `cargo tree`, since `cargo metadata` merges the features of the whole workspace and its tests."""
    tree = run(
        *("cargo", "tree", "--locked", "--package", "eyrie", "--target", TARGET, "--color", "never"),
        *("--edges", "normal,no-proc-macro", "--prefix", "none", "--format", "{p}"),
    )
    wanted = {" ".join(line.split()[:2]) for line in tree.splitlines()}
    known = {f"{package['name']} v{package['version']}": package for package in packages}
    return [known[key] for key in sorted(wanted)]


def crate(package: Package) -> Entry:
    title = f"{package['name']} {package['version']}"
    folder = Path(package["manifest_path"]).parent
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    texts = {name: read(folder / name) for name in names if is_licence(name)}
    if name := package["license_file"]:
        texts[name] = read(folder / name)
    if not texts and not package["license"]:
        sys.exit(f"error: {title} has no licence")

    facts = [
        f"Licence: {package['license'] or 'see its files'}",
        f"Repository: {package['repository'] or 'not stated'}",
    ]
    if not texts:
        print(f"warning: {title} ships no licence file, so its notice names its authors", file=sys.stderr)
        facts += [f"Authors: {', '.join(package['authors']) or 'not stated'}", "It ships no licence file."]
    if package["name"] == "libsqlite3-sys":
        facts.append(SQLITE)
    return Entry(title, facts, texts)


def swagger_ui(packages: list[Package]) -> Entry:
    """Its crate is only a build dependency, but a build script puts the archive's files into the binary."""
    (package,) = (package for package in packages if package["name"] == "utoipa-swagger-ui-vendored")
    (path,) = Path(package["manifest_path"]).parent.glob("res/*.zip")
    with zipfile.ZipFile(path) as archive:
        names = (member.filename for member in archive.infolist() if not member.is_dir())
        texts = {name.partition("/")[2]: decode(archive.read(name)) for name in names if is_licence(name)}
    if "LICENSE" not in texts:
        sys.exit(f"error: Swagger UI's {path.name} has no LICENSE")
    facts = [
        "Licence: Apache-2.0",
        "Repository: https://github.com/swagger-api/swagger-ui",
        f"From the crate {package['name']} {package['version']}.",
        "Its scripts bundle npm packages, each under its own licence; its package.json names them.",
    ]
    return Entry(f"Swagger UI {path.stem.removeprefix('v')}", facts, texts)


def plain(markup: str) -> str:
    return html.unescape(re.sub(r"<[^>]*>", "", markup))


def fields(markup: str, *labels: str) -> list[str]:
    found = re.findall(rf"<b>({'|'.join(labels)}):</b>(.*?)</p>", markup, re.S)
    return [f"{label}: {' '.join(plain(value).split())}" for label, value in found]


def standard_library() -> Iterator[Entry]:
    """From the notices that come with rustc, which list the library's dependencies for every platform."""
    folder = Path(run("rustc", "--print", "sysroot").strip(), "share/doc/rust")
    own, *dependencies = read(folder / "COPYRIGHT-library.html").split("<h3>")
    facts = fields(own, "File/Directory", "License", "Copyright")
    if not facts or not dependencies:
        sys.exit("error: rustc's COPYRIGHT-library.html has a layout that this script does not know")
    licences = set(re.findall(r"[\w.-]+", " ".join(fields(own, "License")))) - {
        "License",
        "AND",
        "OR",
        "WITH",
    }
    yield Entry(
        f"The Rust standard library {run('rustc', '--version').split()[1]}",
        ["Repository: https://github.com/rust-lang/rust", *facts],
        {name: read(folder / f"licenses/{name}.txt") for name in licences},
    )
    for markup in dependencies:
        name = plain(markup.partition("</h3>")[0]).split()[-1]
        files = re.findall(r"<summary>(.*?)</summary>\s*<pre>(.*?)</pre>", markup, re.S)
        yield Entry(
            f"{name}, which the standard library uses on some or all platforms",
            fields(markup, "License", "Authors"),
            {plain(file): plain(text) for file, text in files},
        )


def c_runtime() -> Iterator[Entry]:
    version = run("dpkg-query", "--show", "--showformat", "${source:Version}", "libc6-dev:amd64")
    yield Entry(
        f"The GNU C Library {version}",
        ["Licence: LGPL-2.1-or-later", "Repository: https://sourceware.org/git/glibc.git", GLIBC],
        {
            "LGPL-2.1": read(Path("/usr/share/common-licenses/LGPL-2.1")),
            "copyright": read(Path("/usr/share/doc/libc6-dev/copyright")),
        },
    )
    yield Entry("GCC's runtime library", ["Licence: GPL-3.0-or-later WITH GCC-exception-3.1", LIBGCC], {})


def heading(title: str) -> str:
    return f"{'=' * 79}\n{title}\n{'=' * 79}"


def indented(fact: str) -> str:
    return textwrap.fill(
        fact,
        79,
        initial_indent="  ",
        subsequent_indent="    ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def render(sections: dict[str, Iterable[Entry]]) -> str:
    blocks = [HEAD]
    numbers: dict[str, int] = {}
    texts = []
    for title, entries in sections.items():
        blocks.append(heading(title))
        for entry in entries:
            lines = [entry.title, *map(indented, entry.facts)]
            for name, text in sorted(entry.texts.items()):
                words = " ".join(text.split())
                if words not in numbers:
                    numbers[words] = len(numbers) + 1
                    tidy = "\n".join(line.rstrip() for line in text.splitlines()).strip("\n")
                    texts += [heading(f"Text [{numbers[words]}]"), tidy]
                lines.append(f"  [{numbers[words]}] {name}")
            blocks.append("\n".join(lines))
    return "\n\n".join(blocks + texts) + "\n"


def main() -> None:
    metadata = json.loads(
        run("cargo", "metadata", "--locked", "--format-version", "1", "--filter-platform", TARGET)
    )
    packages = metadata["packages"]
    others = [package for package in linked(packages) if package["id"] not in metadata["workspace_members"]]
    sections: dict[str, Iterable[Entry]] = {
        "Rust crates, with the C code that they bundle": map(crate, others),
        "Embedded files": [swagger_ui(packages)],
        "The Rust standard library": standard_library(),
        "The C runtime": c_runtime(),
    }
    sys.stdout.buffer.write(render(sections).encode())


if __name__ == "__main__":
    main()
