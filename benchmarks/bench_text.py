"""Times the deduplication of raw text, from the strings to the kept rows, against rensa."""

import re
import string
import tracemalloc
from functools import partial

import numpy as np
import pytest

import peers
import real_data
import sublinear as sl
from conftest import timed

BANDS = 8, 16, 32


@pytest.fixture
def texts(sized):
    return real_data.paragraphs()[:: sized(4, 1)]


def deduplicate(texts, size, unit, radius, metric="jaccard", **options):
    sets = sl.shingles(texts, size, unit=unit, workers=2)
    return sl.deduplicate(sets, radius, metric, rng=0, workers=2, **options)


def has_a_duplicate(result):
    """The rows of all groups of two or more. Any other row has no kept row within the radius."""
    is_grouped = ~result.mask
    is_grouped[result.representative[result.removed]] = True
    return is_grouped


@pytest.mark.parametrize(
    ("size", "unit", "radius", "goal"),
    [(3, "word", 0.2, 10), (3, "word", 0.3, 10), (3, "word", 0.5, 10), (5, "char", 0.3, 2)],
)
def test_against_rensa(table, texts, size, unit, radius, goal):
    """The peer gets the fewest bands with at most a quarter more differing rows than any has.

    It splits words as version 1 does, which is less work, so its rows are compared with those.
    """
    exact = sl.deduplicate(sl.shingles(texts, size, unit=unit, version=1), radius, delta=0)
    peer = partial(peers.rensa_mask, texts, size, unit, radius)
    masks, seconds_by_bands = zip(*(timed(partial(peer, bands)) for bands in BANDS), strict=True)
    n_differing = [np.count_nonzero(mask != exact.mask) for mask in masks]
    n_bands = BANDS[np.argmax(n_differing <= 1.25 * np.min(n_differing))]
    ours = partial(deduplicate, texts, size, unit, radius)
    (result, seconds), (_, peer_seconds) = table.time_interleaved(
        ours, partial(peer, n_bands), rounds=3
    )
    assert np.array_equal(result.mask, ours(delta=0).mask)
    work = f"{len(texts):,} paragraphs, {unit} {size}-grams at {radius}"
    table.row(work, seconds, peer=f"rensa, {n_bands} bands", peer_seconds=peer_seconds, goal=goal)
    tried = zip(BANDS, seconds_by_bands, n_differing, strict=True)
    table.note(
        f"{work}: {len(result.removed):,} removed, certain: {result.certain}, "
        f"{timed(ours)[1]:.2f} s in a row of calls; rensa with "
        + ", ".join(f"{bands} bands {time:.2f} s and {n:,} differing" for bands, time, n in tried)
    )

    def token_lists():
        return (peers.python_shingles(text, size, unit) for text in texts)

    flags, whole_seconds = timed(lambda: peers.rensa_flags(token_lists(), radius, n_bands))
    _, batch_seconds = timed(partial(peers.rensa_flags, list(token_lists()), radius, n_bands))
    sets = sl.shingles(texts, size, unit=unit)
    _, join_seconds = timed(partial(sl.deduplicate, sets, radius, "jaccard", rng=0))
    peer = "rensa's batch pipeline"
    table.row(work, seconds, peer=peer, peer_seconds=whole_seconds)
    table.row(f"{work}, from shingles", join_seconds, peer=peer, peer_seconds=batch_seconds)
    table.note(
        f"{work}: the batch pipeline flags {np.count_nonzero(flags & ~has_a_duplicate(exact)):,} "
        f"rows that are in no group, and misses {np.count_nonzero(~flags & ~exact.mask):,} removed"
    )


@pytest.mark.parametrize("radius", [0.2, 0.3, 0.5])
def test_memory(table, texts, radius):
    deduplicate(texts, 3, "word", radius)  # compiles
    tracemalloc.start()
    table.benchmark.pedantic(deduplicate, args=(texts, 3, "word", radius), rounds=1)
    ratio = tracemalloc.get_traced_memory()[1] / sum(map(len, texts))
    tracemalloc.stop()
    table.note(f"word 3-grams at {radius}: the peak is {ratio:.1f} times the text (goal: 5)")


@pytest.mark.parametrize(("size", "unit"), [(3, "word"), (5, "char")])
def test_estimates(table, texts, size, unit):
    sets = sl.shingles(texts, size, unit=unit)
    (count, seconds), (_, mis_seconds), (result, exact_seconds) = table.time_interleaved(
        partial(sl.estimate_duplicates, sets, 0.3, "jaccard", rng=0),
        lambda: sl.estimate_mis(sl.radius_graph(sets, 0.3, "jaccard"), rng=0),
        partial(sl.deduplicate, sets, 0.3, "jaccard", rng=0),
        rounds=3,
    )
    assert count.lower <= len(result.removed) <= count.upper
    work = f"{len(texts):,} paragraphs, {unit} {size}-grams at 0.3"
    row = partial(table.row, peer="deduplicate", peer_seconds=exact_seconds, goal=1)
    row(f"{work}: estimate_duplicates", seconds)
    row(f"{work}: estimate_mis", mis_seconds)


def quotations(texts, n=5000, n_words=20):
    """Runs of words from random texts, and the row of each one's text."""
    rng = np.random.default_rng(0)
    rows = rng.choice([k for k, text in enumerate(texts) if text.count(" ") >= n_words], n)
    words = [texts[row].split() for row in rows]
    starts = rng.integers([len(each) - n_words + 1 for each in words])
    return [" ".join(each[k : k + n_words]) for each, k in zip(words, starts, strict=True)], rows


def test_containment(table, texts):
    sets = sl.shingles(texts)
    quoted, rows = quotations(texts)
    questions = sl.shingles(quoted)
    (_, peer_seconds), *timings = table.time_interleaved(
        partial(sl.deduplicate, sets, 0.2, "jaccard"),
        partial(sl.deduplicate, questions, 0.2, "contained_in", against=sets, within=False),
        partial(sl.deduplicate, sets, 0.2, "contains", against=questions, within=False),
        partial(sl.deduplicate, sets, 0.2, "contained_in"),
        partial(sl.deduplicate, sets, 0.2, "contains"),
        rounds=5,
    )
    (leaks, pages, contained, containing), seconds = zip(*timings, strict=True)
    found = np.mean(~leaks.mask), np.mean(~pages.mask[rows])
    assert min(found) >= 0.99
    works = {
        f"{len(quoted):,} quotations contained_in the paragraphs, {found[0]:.2%} found": 1 / 2,
        f"the paragraphs that contain them, {found[1]:.2%} found": 1 / 2,
        f"contained_in within {len(texts):,} paragraphs, {len(contained.removed):,} removed": 1 / 5,
        f"contains within them, {len(containing.removed):,} removed": None,
    }
    for (work, goal), each in zip(works.items(), seconds, strict=True):
        table.row(work, each, peer="jaccard within", peer_seconds=peer_seconds, goal=goal)


def in_letters(first, punctuation):
    """A function that writes texts in the 26 letters from code point `first` on, of both cases."""
    letters = "".join(map(chr, range(first, first + 26)))
    table = str.maketrans(string.ascii_letters, letters + letters.upper())
    table |= str.maketrans(punctuation)
    return lambda texts: [text.translate(table) for text in texts]


def chinese(texts):
    """The paragraphs that are mostly Chinese, which Linux's translations have, many times over."""
    han = [text for text in texts if 2 * len(re.findall("[\u4e00-\u9fff]", text)) > len(text)]
    return han * (len(texts) // len(han))


SCRIPTS = {
    "Chinese": (chinese, 1 / 5),
    "Cyrillic": (in_letters(0x430, {'"': "«", "#": "№", ";": "…"}), 1 / 5),
    "Thai, with marks": (in_letters(0xE22, {}), None),
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_other_scripts(table, texts, name):
    make, goal = SCRIPTS[name]
    inputs = make(texts), [text for text in texts if text.isascii()]
    (_, seconds), (_, ascii_seconds) = table.time_interleaved(
        *(partial(sl.shingles, each, workers=2) for each in inputs), rounds=5
    )
    n_bytes, n_ascii_bytes = (len("".join(each).encode()) for each in inputs)
    peer_seconds = ascii_seconds * n_bytes / n_ascii_bytes
    work = f"shingles of {n_bytes / 1e6:.0f} MB of {name}"
    table.row(work, seconds, peer="as many bytes of ASCII", peer_seconds=peer_seconds, goal=goal)


FOOTER = (
    "This page is part of a larger collection, and may be copied and shared under the terms that "
    "are given in its licence. It comes without any warranty. If you find a mistake, or would like "
    "to suggest a change, please write to the maintainers and name the page and the line that you "
    "have in mind, too."
)


def one_long_text(texts):
    """Most of the texts, and then most of them backwards."""
    joined = " ".join(text for text in texts if text.isascii())
    return (joined + joined[::-1])[: 340 * len(texts)]


def pages(texts):
    """Pages of five texts, which all end in the same 1,000 characters."""
    footer = " ".join(real_data.paragraphs()[-2000::97])[:1000]
    return [" ".join([*texts[k : k + 5], footer]) for k in range(0, len(texts), 5)]


# For each input, a function that makes it from the paragraphs, in proportion to their number.
AWKWARD = {
    "300 characters of boilerplate in each": lambda texts: [f"{text} {FOOTER}" for text in texts],
    "1,000 characters of boilerplate in each five": pages,
    "10^6 copies of one": lambda texts: texts + texts[9:10] * int(3.4 * len(texts)),
    "one more text of 100 MB": lambda texts: [*texts, one_long_text(texts)],
}


@pytest.mark.parametrize(
    ("size", "unit", "metric"),
    [
        (3, "word", "jaccard"),
        (5, "char", "jaccard"),
        (3, "word", "contained_in"),
        (3, "word", "contains"),
    ],
)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_input(table, texts, name, size, unit, metric):
    """Four times the input should take about four times as long, and not sixteen."""
    whole, quarter = (
        partial(deduplicate, AWKWARD[name](texts[::step]), size, unit, 0.3, metric)
        for step in (1, 4)
    )
    (_, seconds), (_, quarter_seconds) = table.time_interleaved(whole, quarter, rounds=2)
    work = f"{len(texts):,} paragraphs and {name}, {unit} {size}-grams, {metric}"
    table.row(work, seconds, peer="4 × a quarter of it", peer_seconds=4 * quarter_seconds)
