"""Users store shingles, so each version is pinned, and different options are never compared."""

import hashlib
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from naive_text import rows_of
from scipy import sparse

import sublinear as sl

# `version-1-3e456d8.npz` has the rows that commit gave these texts, under each of the options.
TEXTS = [
    "The quick brown fox, it's said, jumps 3.5 m - or 12 + 4 = 16!",
    "Übermäßig große Stra\xadßen: cafe\u0301 ᾼ\u0342 ﬁn \uff21\uff22",
    "今天天气很好。ภาษาไทย हिन्दी भाषा می\u200cخواهم 👍🏽",  # noqa: RUF001
    "two\r\n\t lines ",
    "?!",
    "",
]
OPTIONS = [
    {"size": size, "unit": unit, "lowercase": lowercase}
    for size, unit, lowercase in product([3, 1], ["word", "char"], [True, False])
]


def stored_by_version_1():
    return sparse.load_npz(Path(__file__).with_name("version-1-3e456d8.npz"))


def test_version_1_gives_the_stored_rows():
    stored = stored_by_version_1()
    made = sparse.vstack([sl.shingles(TEXTS, **options, version=1) for options in OPTIONS])
    assert made.shape == stored.shape
    assert rows_of(made) == rows_of(stored)


@pytest.mark.parametrize("metric", [None, "jaccard", "contained_in", "contains"])
def test_stored_rows_of_version_1_stay_usable(metric):
    stored = stored_by_version_1()[:4]
    assert sl.deduplicate(stored[[0, 1, 0]], 0.1, metric).kept.tolist() == [0, 1]
    new = sl.shingles(TEXTS[3:0:-1], version=1)
    assert sl.deduplicate(new, 0.1, metric, against=stored).match.tolist() == [3, 2, 1]
    with pytest.raises(ValueError, match="version=1 to match older rows"):
        sl.deduplicate(sl.shingles(TEXTS), 0.1, metric, against=stored)


def digest(matrices):
    numbers = [(sets.shape, rows_of(sets)) for sets in matrices]
    return hashlib.sha256(repr(numbers).encode()).hexdigest()[:16]


def test_version_2_is_pinned():
    """These numbers must never change."""
    sets = sl.shingles(["The quick brown fox", "C++", ""])
    assert sets.shape[1] == 2**63 - 1048592
    assert rows_of(sets) == [
        [1557812172322640300, 3366465727515059310],
        [2121170262221649669],
        [1305961721744163945],
    ]
    assert digest(sl.shingles(TEXTS, **options) for options in OPTIONS) == "f5c9a48a1b8d9643"


@pytest.mark.parametrize(
    ("version", "expected"), [(1, "721e4ea2fda8ada4"), (2, "79ac1e04437f710a")]
)
def test_the_rules_for_each_character_are_pinned(version, expected):
    """It takes the characters of Unicode 3.2, of which every Python has a table."""
    from unicodedata import ucd_3_2_0

    known = [c for c in map(chr, range(0x20000)) if ucd_3_2_0.category(c) not in ("Cn", "Cs")]
    texts = [f"a{c}b 1{c}2 {c}" for c in known]
    assert digest([sl.shingles(texts, 99, version=version)]) == expected


def test_the_width_records_the_options(tmp_path):
    others = [{"size": 65_536}, {"size": 10**30}, {"version": 1}]
    made = [sl.shingles(TEXTS, **options) for options in OPTIONS + others]
    assert len({sets.shape[1] for sets in made}) == len(made)
    sparse.save_npz(tmp_path / "sets.npz", made[0])
    for copy in sparse.load_npz(tmp_path / "sets.npz"), pickle.loads(pickle.dumps(made[0]))[:]:
        assert np.array_equal(sl.deduplicate(made[0], 0, against=copy).match, range(len(TEXTS)))
    for other in made[1:]:
        with pytest.raises(ValueError, match="X of size=3, unit='word', lowercase=True: give"):
            sl.deduplicate(made[0], 0.3, against=other)
        with pytest.raises(ValueError, match="dimensions"):
            sparse.vstack([made[0], other])
