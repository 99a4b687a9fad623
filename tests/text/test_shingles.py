"""`shingles` against a plain Python version, for every container, script and mistake."""

import re
import sys
import tracemalloc
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import sublinear as sl
from sublinear._input import texts as reading
from sublinear._support.run import Run
from sublinear._text.shingles import _shingle_batch
from sublinear._text.unicode import as_utf8

TEXTS = [f"Text number {k} has wörds, and {'more ' * (k % 7)}of them" for k in range(50)]


def fold(numbers):
    state = 0x243F6A8885A308D3
    for number in numbers:
        state ^= number
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        state ^= state >> 31
    return state


def naive_words(text):
    words = [""]
    for character in text:
        is_mark = unicodedata.category(character)[0] == "M" or character in "\u200c\u200d"
        if words[-1] if is_mark else re.match(r"\w", character):
            words[-1] += character
        else:
            words.append("")
    return [word for word in words if word]


def naive_shingles(text, size, unit, lowercase):
    text = unicodedata.normalize("NFD", text)
    text = unicodedata.normalize("NFC", text.casefold() if lowercase else text)
    units = list(map(ord, text))
    if unit == "word":
        words = [word.encode() for word in naive_words(text)]
        units = [
            fold(int.from_bytes(word[k : k + 8], "little") for k in range(0, len(word), 8))
            for word in words
        ]
    starts = range(max(len(units) - size + 1, 1)) if units else []
    return sorted({fold(units[start : start + size]) >> 1 for start in starts})


def rows_of(sets):
    return [row.tolist() for row in np.split(sets.indices, sets.indptr[1:])[:-1]]


def are_equal(a, b, **options):
    first, second = rows_of(sl.shingles([a, b], **options))
    return first == second


ANY_TEXT = st.text(st.sampled_from("aB _-\n\0é\u0301ßΣ語😀\u200d") | st.characters(), max_size=40)


@pytest.mark.filterwarnings("ignore::sublinear.InputWarning")
@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(ANY_TEXT), st.integers(1, 6), st.sampled_from(["word", "char"]), st.booleans())
def test_any_text_gives_the_naive_shingles(texts, size, unit, lowercase):
    sets = sl.shingles(texts, size, unit=unit, lowercase=lowercase)
    assert rows_of(sets) == [naive_shingles(text, size, unit, lowercase) for text in texts]


@pytest.mark.parametrize("unit", ["word", "char"])
def test_long_texts_with_repeats(unit):
    rng = np.random.default_rng(0)
    words = np.array(["a", "bb", "Straße", "x" * 8, "y" * 17, "0"])
    lengths = [1, 500, 2049, 2050, 2051, 3, 9000, 2]
    texts = [" ".join(rng.choice(words, length)) for length in lengths] + ["ab" * 1000]
    expected = [naive_shingles(text, 3, unit, lowercase=True) for text in texts]
    assert rows_of(sl.shingles(texts, unit=unit)) == expected


def test_the_hash_is_pinned():
    """Users store these numbers. They must never change."""
    assert rows_of(sl.shingles(["The quick brown fox", "Übermäßig"])) == [
        [1557812172322640300, 3366465727515059310],
        [1905783622034120703],
    ]
    assert rows_of(sl.shingles(["añ語😀"], 3, unit="char")) == [
        [2818678650152617400, 8738462344926388463]
    ]


def test_the_result_is_a_canonical_sparse_array():
    sets = sl.shingles(TEXTS)
    assert isinstance(sets, sparse.csr_array)
    assert (sets.shape, sets.dtype) == ((50, 2**63 - 1), bool)
    assert sparse.csr_array((sets.data, sets.indices, sets.indptr), sets.shape).has_canonical_format
    assert rows_of(sparse.vstack([sets[[3, 1]], sets[:1]])) == rows_of(sets[[3, 1, 0]])
    assert sl.shingles([]).shape == (0, 2**63 - 1)


def test_the_words_of_ascii_text_are_those_of_re():
    codes = np.random.default_rng(0).integers(128, size=(300, 60), dtype=np.uint8)
    texts = [row.tobytes().decode() for row in codes]
    spaced = [" ".join(re.findall(r"\w+", text.lower())) for text in texts]
    assert rows_of(sl.shingles(texts)) == rows_of(sl.shingles(spaced))
    n_words = [len(set(text.split())) for text in spaced]
    assert sl.shingles(texts, 1).sum(axis=1).tolist() == n_words


def test_similar_shingles_do_not_collide():
    identifiers = [f"user_{k:07}_{k % 7}" for k in range(300_000)]
    for options in {"size": 1}, {"size": 14, "unit": "char"}:
        columns = sl.shingles(identifiers, **options).indices
        assert len(np.unique(columns)) == len(identifiers)
        assert np.abs((columns[:, None] >> np.arange(63) & 1).mean(axis=0) - 0.5).max() < 0.005
    assert not are_equal("ab c", "a bc")
    assert not are_equal("a b", "b a")


@pytest.mark.parametrize("unit", ["word", "char"])
@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("STRASSE", "straße"),
        ("ΟΔΟΣ ΟΔΟΣ", "οδος οδοσ"),
        ("ПРИВЕТ Мир", "привет мир"),
        ("ᾼ\u0342", "ᾷ"),
        ("CAFE\u0301", "café"),
        ("𐐀𐐁", "𐐨𐐩"),
    ],
)
def test_letter_case_folds_in_every_script(a, b, unit):
    assert are_equal(a, b, unit=unit)
    assert not are_equal(a, b, unit=unit, lowercase=False)


@pytest.mark.parametrize("lowercase", [True, False])
def test_every_composed_character_equals_its_decomposition(lowercase):
    characters = map(chr, range(sys.maxunicode + 1))
    composed = [f"a{c}\u0323b" for c in characters if unicodedata.normalize("NFD", c) != c]
    decomposed = [unicodedata.normalize("NFD", text) for text in composed]
    first, second = (sl.shingles(texts, lowercase=lowercase) for texts in (composed, decomposed))
    assert rows_of(first) == rows_of(second)
    assert not are_equal("café", "cafe", lowercase=lowercase)


def test_marks_and_joiners_stay_within_words():
    texts = ["हिन्दी भाषा", "مُحَمَّد رَسُول", "می\u200cخواهم بروم", "love ❤\ufe0f you"]  # noqa: RUF001
    assert sl.shingles(texts, 1).sum(axis=1).tolist() == [2, 2, 2, 2]


@pytest.mark.parametrize(
    "text", ["今天天气很好。我们去公园散步吧。", "これは日本語の文章です。", "ภาษาไทยไม่มีช่องว่าง"]
)
def test_a_script_without_spaces_warns(text):
    with pytest.warns(sl.InputWarning, match="unit='char'"):
        sl.shingles(["An English text", text, "and another"])
    assert sl.shingles([text], unit="char").nnz > 5


def test_spaced_texts_do_not_warn():
    texts = ["今天 天气 很 好", "한국어는 띄어쓰기를 합니다", "The capital is 北京市中心, they say"]
    assert sl.shingles(texts, 1).sum(axis=1).tolist() == [4, 3, 6]


def test_texts_without_words_give_empty_rows():
    with pytest.warns(sl.InputWarning, match="no word in 2 of its rows, first in row 1") as caught:
        assert sl.shingles(["a", "?!", "b c", ""]).sum(axis=1).tolist() == [1, 0, 1, 0]
    assert caught[0].filename == __file__
    with pytest.warns(sl.InputWarning, match="no char in 1 of its rows, first in row 3"):
        sl.shingles(["a", "?!", "b c", ""], unit="char")


def in_files(values, folder):
    for k, part in enumerate([values[:20], [], values[20:]]):
        column = pa.array(part, pa.large_string() if k else pa.string())
        table = pa.table({"id": range(len(part)), "text": column})
        pq.write_table(table, folder / f"part-{k}.parquet", row_group_size=9)
    return sl.open_rows(folder, column="text")


def shuffled_dataset(values):
    from datasets import Dataset

    return Dataset.from_dict({"text": values[::-1]}).select(range(len(values))[::-1])


CONTAINERS = {
    "tuple": tuple,
    "generator": lambda values: (value for value in values),
    "objects": lambda values: np.array(values, object),
    "column vector": lambda values: np.array(values, object)[:, None],
    "NumPy strings": lambda values: np.array(values, np.dtypes.StringDType(na_object=None)),
    "pandas": lambda values: pd.Series(values, index=np.arange(len(values))[::-1]),
    "pandas with NA": lambda values: pd.Series(values, dtype="string"),
    "pandas categories": lambda values: pd.Series(values, dtype="category"),
    "pandas index": pd.Index,
    "pandas frame": lambda values: pd.DataFrame({"text": values}),
    "polars": pl.Series,
    "polars frame": lambda values: pl.DataFrame({"text": values}),
    "Arrow slice": lambda values: pa.array(["first", *values])[1:],
    "Arrow chunks": lambda values: pa.chunked_array([values[:9], [], values[9:]], pa.string()),
    "Arrow views": lambda values: pa.array(values, pa.string_view()),
    "Arrow dictionary": lambda values: pa.array(values).dictionary_encode(),
    "Arrow table": lambda values: pa.table({"text": values}),
    "Hugging Face column": lambda values: shuffled_dataset(values)["text"],
    "Hugging Face dataset": shuffled_dataset,
}


@pytest.mark.parametrize("name", [*CONTAINERS, "files"])
def test_each_container_is_read_in_batches(name, monkeypatch, tmp_path):
    contain = CONTAINERS.get(name, lambda values: in_files(values, tmp_path))
    expected = rows_of(sl.shingles(TEXTS, workers=1))
    monkeypatch.setattr(reading, "_READ_ROWS", 8)
    monkeypatch.setattr(reading, "_BATCH_CHARACTERS", 100)
    assert rows_of(sl.shingles(contain(TEXTS), workers=3)) == expected
    where = "row 33, which is row 13 of .*part-2" if name == "files" else "row 33"
    with pytest.raises(ValueError, match=f"missing value in {where}"):
        sl.shingles(contain([*TEXTS[:33], None, *TEXTS[34:]]))


def test_files_are_not_loaded_whole(tmp_path):
    texts = [f"{k} " + "word " * 100 for k in range(60_000)]
    pq.write_table(pa.table({"text": texts}), tmp_path / "texts.parquet")
    files = sl.open_rows(tmp_path)
    sl.shingles(texts[:1])  # compiles
    tracemalloc.start()
    sets = sl.shingles(files, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sets.nnz == 2 * len(texts)
    assert peak < 0.8 * sum(map(len, texts))


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ("one text", r"give \[text\]"),
        ({"a", "b"}, "list or a column"),
        ({"text": ["a"]}, "list or a column"),
        (3, "list or a column"),
        (pl.LazyFrame({"text": ["a"]}), "collect"),
        (pd.DataFrame({"id": [1], "text": ["a"]}), "one column.*'id', 'text'"),
        (pl.DataFrame({"id": [1], "text": ["a"]}), "one column.*'id', 'text'"),
        (["a", b"b"], "row 1.*decode"),
        ([["a", "b"]], "row 0.*join"),
        ([{"text": "a"}], "row 0.*field"),
        (pd.Series([1, 2]), "row 0, which is no string"),
    ],
)
def test_what_is_no_column_of_texts_is_refused(texts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sl.shingles(texts)


def test_files_without_one_text_column_are_refused(tmp_path):
    in_files(TEXTS, tmp_path)
    for column in "id", ["id", "text"]:
        with pytest.raises(TypeError, match="not one column of text"):
            sl.shingles(sl.open_rows(tmp_path, column=column))


@pytest.mark.parametrize(
    "options", [{"size": 0}, {"size": 2.5}, {"unit": "words"}, {"lowercase": "no"}, {"workers": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sl.shingles(TEXTS, **options)


def test_raw_text_under_jaccard_points_to_shingles():
    with pytest.raises(TypeError, match="shingles"):
        sl.deduplicate(TEXTS, 0.2, "jaccard")


def test_a_huge_size_needs_shorter_texts():
    assert sl.shingles(["ab" * 50_000], 10**30, unit="char").nnz == 1
    with pytest.raises(ValueError, match="size must be at most 65,536"):
        sl.shingles(["ab" * 50_000], 70_000, unit="char")


def test_the_kernel_stops_when_asked():
    run = Run()
    run.stop[0] = 1
    counts, _ = _shingle_batch(as_utf8(["abc"], False), 1, 2, False, False, run)
    assert counts.tolist() == [0]
