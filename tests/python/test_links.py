"""Each relative link in the Markdown files leads to a file, and to a heading if it names one."""

import os
import re
from collections import Counter
from pathlib import Path

import pytest

from manual import FENCED, ROOT

LINK = re.compile(r"\]\((?![a-z]+:)([^)#\s]*)#?([^)\s]*)\)")


def pages():
    for folder, folders, files in os.walk(ROOT):
        folders[:] = [name for name in folders if name not in ("node_modules", "target") and name[0] != "."]
        yield from (str(Path(folder, name).relative_to(ROOT)) for name in files if name.endswith(".md"))


def prose(file):
    return FENCED.sub("", file.read_text())


def anchors(file):
    """As GitHub makes them from the headings."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.*)", prose(file), re.MULTILINE):
        anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


@pytest.mark.parametrize("page", sorted(pages()))
def test_the_links_resolve(page):
    file, broken = ROOT / page, []
    for path, anchor in LINK.findall(prose(file)):
        target = file.parent / path if path else file
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}".rstrip("#"))
    assert not broken
