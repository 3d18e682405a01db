"""What both packages must hold in share/doc/eyrie."""

import re
from pathlib import Path

from roots import REPOSITORY

NOTICES = "third-party-notices.txt"


def check_notices(folder):
    assert NOTICES in (folder / "copyright").read_text()
    notices = (folder / NOTICES).read_text(encoding="utf-8")
    index, *rest = re.split(r"=+\nText \[(\d+)\]\n=+\n", notices)
    texts = {number: " ".join(text.split()) for number, text in zip(rest[::2], rest[1::2], strict=True)}
    assert set(re.findall(r"^  \[(\d+)\] ", index, re.MULTILINE)) == set(texts), "a text or its entry is lost"
    assert len(set(texts.values())) == len(texts), "a text is printed twice"

    def entries(name):
        return re.findall(rf"^{name} \d.*(?:\n  .*)+", index, re.MULTILINE)

    for name, file, words in [
        ("tokio", "LICENSE", "Tokio Contributors"),
        ("aws-lc-sys", "aws-lc/LICENSE", "OpenSSL"),
        ("libmimalloc-sys", "c_src/mimalloc/v3/LICENSE", "Microsoft"),
        ("Swagger UI", "NOTICE", "SmartBear"),
        ("The Rust standard library", "MIT", "Permission is hereby granted"),
        ("The GNU C Library", "LGPL-2.1", "GNU LESSER GENERAL PUBLIC LICENSE"),
    ]:
        number = re.search(rf"\[(\d+)\] {re.escape(file)}$", entries(name)[0], re.MULTILINE)[1]
        assert words in texts[number], name
    assert "public domain" in entries("libsqlite3-sys")[0]
    # This crate ships no licence file.
    assert re.search(r"Licence: MIT\n  Repository: https://.*\n  Authors: ", entries("governor")[0])

    # For tests, for build scripts, a macro, an optional feature, and Eyrie's own.
    for name in ["proptest", "cc", "serde_derive", "pq-sys", "eyrie-node"]:
        assert not entries(name), name
    for local in [f"{REPOSITORY}/", f"{Path.home()}/", ".cargo/registry", ".rustup", "crates.io"]:
        assert local not in notices, local
