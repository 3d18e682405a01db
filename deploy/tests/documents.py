"""What both packages must hold in share/doc/eyrie."""

import re
from pathlib import Path

from roots import REPOSITORY

NOTICES = "third-party-notices.txt"


def check_notices(folder: Path) -> None:
    assert NOTICES in (folder / "copyright").read_text()
    notices = (folder / NOTICES).read_text(encoding="utf-8")
    head, *rest = re.split(r"^={79}\n(\w.*\n(?:  .*\n)*)={79}\n\n", notices, flags=re.MULTILINE)

    def texts(name: str) -> str:
        sections = zip(rest[::2], rest[1::2], strict=True)
        return "".join(text for title, text in sections if re.search(rf"^ *{name} \d", title, re.MULTILINE))

    for name, words in [
        ("tokio", "Tokio Contributors"),
        ("The Rust standard library", "The Rust Project Developers"),
        ("The GNU C Library", "GNU LESSER GENERAL PUBLIC LICENSE"),
        # One for each clarification in about.toml.
        ("aws-lc-rs", "Amazon.com"),
        ("aws-lc-sys", "OpenSSL"),
        ("chrono", "Kang Seonghoon"),
        ("libmimalloc-sys", "Microsoft"),
        ("parking", "The Rust Project Developers"),
        ("redis", "Markus Westerlind"),
        ("ring", "Copyright 2015-2020 the fiat-crypto authors"),
        ("tracing-core", "Mathijs van de Nes"),
    ]:
        assert words in texts(name), name
    for words in ["SQLite", "SmartBear", "GCC-exception"]:
        assert words in head
    # This crate ships no licence file.
    assert re.search(r"^  governor .*, https://.*, by \w", notices, re.MULTILINE)
    assert not re.search(r"&#?\w+;|</\w+>", notices), "HTML is left"

    # For tests, for build scripts, and an optional feature.
    for name in ["proptest", "cc", "pq-sys"]:
        assert not texts(name), name
    for local in [f"{REPOSITORY}/", f"{Path.home()}/", ".cargo/registry", ".rustup"]:
        assert local not in notices, local
