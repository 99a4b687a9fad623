"""The code in the README, the docs and the examples runs, and prints what they say."""

import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import sublinear as sl

matplotlib.use("agg")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_in(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def assert_same_line(printed, shown):
    """A line with "..." varies with the CPU. That matches any text, and numbers are approximate."""
    if "..." not in shown:
        assert printed == shown
        return
    number = r"(\d[\d,]*(?:\.\d+)?)"
    parts = re.split(number, shown)
    match = re.fullmatch(
        number.join(re.escape(text).replace(r"\.\.\.", ".*") for text in parts[::2]), printed
    )
    assert match, printed
    found, expected = (
        [float(text.replace(",", "")) for text in each] for each in (match.groups(), parts[1::2])
    )
    assert found == pytest.approx(expected, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_in(page)], ids=lambda p: p.name)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    """A block of text straight after one of code is its output."""
    monkeypatch.chdir(tmp_path)
    names = {}
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for code, expected in re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M):
        exec(code, names)
        printed = capsys.readouterr().out.splitlines()
        for lines in zip(printed, expected.splitlines(), strict=True):
            assert_same_line(*lines)


@pytest.mark.slow
def test_the_readme_leaves_the_size_asked_for_on_sorted_rows():
    (block,) = [block for block in code_in(ROOT / "README.md") if "radius_for_size" in block]
    angles = np.sort(np.random.default_rng(0).random(30_000)) * np.pi
    names = {"sl": sl, "X": np.column_stack([np.cos(angles), np.sin(angles)])}
    exec(block.replace("70_000", "2_000"), names)
    assert len(names["result"].kept) == pytest.approx(2000, rel=0.1)


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors_in(target)), (path, anchor)


def test_the_docs_name_all_that_is_public():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in sl.__all__ if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("embeddings", "keeping"),
        ("molecules", "stands for"),
        ("network_cost", "built"),
        ("texts", "quoted in the training set"),
    ],
)
def test_examples(name, words, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert words in capsys.readouterr().out
