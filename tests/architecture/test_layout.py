"""What docs/architecture.md says of the code is true."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "dae2sco"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def lines_in(name):
    path = PACKAGE / name
    files = path.rglob("*.py") if path.is_dir() else [path]
    return sum(len(file.read_text(encoding="utf-8").splitlines()) for file in files)


def test_the_trusted_lines_are_as_counted():
    *rows, (_, total) = re.findall(r"(?m)^\| (.*?) \|.*\| ([\d,]+) \|$", PAGE)
    counts = [sum(map(lines_in, re.findall("`(.*?)`", names))) for names, _ in rows]
    stated = [int(text.replace(",", "")) for text in (*(lines for _, lines in rows), total)]
    assert stated == pytest.approx([*counts, sum(counts)], rel=0.05, abs=20)


def test_every_file_that_the_page_names_is_there():
    for name in set(re.findall(r"`([\w/]+(?:\.py|/))`", PAGE)):
        assert any((folder / name).exists() for folder in (ROOT, PACKAGE, *PACKAGE.glob("*/"), *PACKAGE.glob("*/*/")))
