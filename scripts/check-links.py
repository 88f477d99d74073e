#!/usr/bin/env python3
"""Checks that the manual points only at things that exist, and exits with 1 if not.

It checks each Markdown file's links and their anchors, the paths of this tree that those files
name as code, and the pages of the manual that other files name. It does not follow web links.
"""

import os
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

CODE_BLOCK = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
CODE_SPAN = re.compile(r"`[^`]+`")
HEADING = re.compile(r"^#+ +(.+)$", re.MULTILINE)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|^\[[^]]+\]: +(\S+)", re.MULTILINE)
URL = re.compile(r"[a-z]+:")
PATH = re.compile(r"(?<![^\s`(])[\w.-]+/[\w./-]*")
PAGE = re.compile(r"(?<![\w/])docs/[\w-]+\.md(?:#[\w-]+)?")
SOURCE_SUFFIXES = (".rs", ".py", ".md", ".toml")
# Files on a device and a recon route, which only look like paths in the `auditor` crate.
NOT_IN_TREE = {"auditor/agenda.log", "auditor/agenda.mdb", "auditor/TIER"}


def blank(pattern: re.Pattern[str], text: str) -> str:
    """Replaces the matches by spaces, so that the rest keeps its offsets."""
    return pattern.sub(lambda match: re.sub(r".", " ", match[0]), text)


def anchors(page: Path) -> set[str]:
    """The anchors that GitHub gives the page's headings."""
    headings = HEADING.findall(blank(CODE_BLOCK, page.read_text("utf-8")))
    slugs = Counter(re.sub(r"[^\w -]", "", it.strip().lower()).replace(" ", "-") for it in headings)
    return {f"{slug}-{n}" if n else slug for slug, count in slugs.items() for n in range(count)}


def is_sound(link: str, page: Path) -> bool:
    name, _, anchor = unquote(link).partition("#")
    target = page.parent / name if name else page
    if anchor and target.suffix == ".md":
        return target.exists() and anchor in anchors(target)
    return target.exists()


def broken_links(page: Path, text: str) -> Iterator[tuple[int, str]]:
    for match in LINK.finditer(blank(CODE_SPAN, blank(CODE_BLOCK, text))):
        link = match[1] or match[2]
        if not URL.match(link) and not is_sound(link, page):
            yield match.start(), link


def broken_paths(text: str, folders: set[str]) -> Iterator[tuple[int, str]]:
    """A word of code is a path of the tree if it starts in a top folder or names a source file."""
    for code in [*CODE_BLOCK.finditer(text), *CODE_SPAN.finditer(blank(CODE_BLOCK, text))]:
        for match in PATH.finditer(code[0]):
            path = match[0]
            is_ours = path.split("/")[0] in folders or path.endswith(SOURCE_SUFFIXES)
            if is_ours and path not in NOT_IN_TREE and not Path(path).exists():
                yield code.start() + match.start(), path


def broken_references(file: Path, text: str, folders: set[str]) -> list[tuple[int, str]]:
    """The offset and the text of each reference in the file that leads nowhere."""
    if file.suffix == ".md":
        return sorted([*broken_links(file, text), *broken_paths(text, folders)])
    pages = PAGE.finditer(text)
    return [(page.start(), page[0]) for page in pages if not is_sound(page[0], Path("README.md"))]


def main() -> int:
    os.chdir(Path(__file__).resolve().parent.parent)
    command = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    names = subprocess.check_output(command, text=True).split("\0")
    files = [Path(name) for name in names if Path(name).is_file()]
    folders = {file.parts[0] for file in files if len(file.parts) > 1}

    status = 0
    for file in files:
        text = file.read_text("utf-8", errors="replace")
        for offset, reference in broken_references(file, text, folders):
            line = text.count("\n", 0, offset) + 1
            print(f"{file}:{line}: {reference} does not exist", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
