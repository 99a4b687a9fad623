"""The public call that turns texts into sets of hashed shingles."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from operator import length_hint
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from sublinear._data.items.metrics import ShingleOptions
from sublinear._input.data import Texts
from sublinear._input.texts import TextBatch, text_batches
from sublinear._support import public
from sublinear._support.arrays import Indices
from sublinear._support.checks import boolean, integer
from sublinear._support.run import Run
from sublinear_kernels.hashing import shingles as kernels

from .unicode import as_utf8, character_classes, transitions

_LONG_BYTES = 2**16  # of a batch of texts; less is not worth starting threads for


@public
def shingles(
    texts: Texts,
    size: int = 3,
    *,
    unit: Literal["word", "char"] = "word",
    lowercase: bool = True,
    version: Literal[1, 2] = 2,
    workers: int | None = None,
) -> csr_array:
    """Turn each text into the set of its shingles: its runs of `size` words or characters.

    Any call compares the rows by "jaccard". `deduplicate` and `estimate_duplicates` also take
    "contained_in" and "contains", which find quotations.

    A shingle's column is a 63-bit hash that never changes, so rows from different calls, machines
    and releases can be compared. Only a character that is new in one Python's version of Unicode
    may give other shingles there than in an older Python. The matrix's width records the options,
    and rows of different options are refused.

    Parameters
    ----------
    texts : iterable of str or bytes, column or FileRows
        A list or any other iterable, a column of pandas, polars, Arrow or a Hugging Face dataset,
        or a column from `open_rows`. It is read in batches, and bytes are read as UTF-8. Texts are
        normalised to NFKC, without invisible characters. A missing text gives an empty row, which
        duplicates nothing.
    size : int, default=3
        The number of units in a shingle, at most 65,536 unless no text is longer. A text with
        fewer units, or with none, is one shingle.
    unit : {"word", "char"}, default="word"
        A word is a run of letters, digits and underscores; or one character of a script without
        spaces, such as Chinese; or one symbol, such as an operator, a bracket or an emoji. Sentence
        punctuation and quotation marks are ignored. With "char", each code point is a unit, and a
        run of white space is one space.
    lowercase : bool, default=True
        Whether to ignore letter case, as `str.casefold` does.
    version : {1, 2}, default=2
        Version 1 gives rows that match those stored by sublinear 0.1. It ignores all symbols, and
        its width does not record the options.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.

    Returns
    -------
    sets : scipy.sparse.csr_array
        A Boolean row for each text, of nearly 2**63 columns. Select and stack rows as usual, but do
        not transpose it or make it dense.

    See Also
    --------
    deduplicate : Remove the texts whose sets are within a radius of an earlier one's.

    Examples
    --------
    >>> import sublinear as sl
    >>> texts = [
    ...     "The quick brown fox jumps over the lazy dog.",
    ...     "A different sentence altogether",
    ...     "the quick brown fox jumps over the lazy dog, twice",
    ... ]
    >>> sets = sl.shingles(texts)
    >>> sets.sum(axis=1)
    array([7, 2, 8])
    >>> sl.deduplicate(sets, radius=0.2, metric="jaccard").kept
    array([0, 1])
    """
    if not isinstance(unit, str) or unit not in ("word", "char"):
        raise ValueError(f"unit must be 'word' or 'char', not {unit!r}")
    if integer(version, "version", minimum=1) > 2:
        raise ValueError(f"version must be 1 or 2, not {version}")
    options = ShingleOptions(
        version=int(version),
        size=min(integer(size, "size", minimum=1), 2**62),
        by_word=unit == "word",
        lowercase=boolean(lowercase, "lowercase"),
    )
    with Run(workers) as run:
        shingle = partial(_EncodedBatch.shingle, run=run)
        shingle(_EncodedBatch(TextBatch([]), options))  # compiles where Ctrl-C can reach it
        encoded = (_EncodedBatch(batch, options) for batch in text_batches(texts))
        batches = run.imap(shingle, encoded, is_long=lambda batch: len(batch.utf8) > _LONG_BYTES)
        indptr, hashes = _stack(batches, n_expected=length_hint(texts), run=run)
    sets = csr_array((np.ones(len(hashes), bool), hashes, indptr), (len(indptr) - 1, options.width))
    sets.has_canonical_format = True
    return sets


class _EncodedBatch:
    """A `TextBatch` as the kernels read it.

    The strings stay with the calling thread, since counting their references on two cores is slow.
    """

    def __init__(self, batch: TextBatch, options: ShingleOptions) -> None:
        self.utf8, is_ascii = as_utf8(batch.texts, options.version, options.lowercase)
        if len(self.utf8) > kernels.MAX_BYTES:
            raise ValueError(
                "texts has over 4 GiB in one row, or in a few: split the longest texts"
            )
        self.n_texts = len(batch.texts)
        self.missing = batch.missing
        self.rules = kernels.Rules(
            size=options.size,
            by_word=options.by_word,
            lowercase=options.lowercase,
            never_empty=options.version > 1,
            width=options.width,
            classes=character_classes(options.version, is_ascii),
            transitions=transitions(),
        )

    def shingle(self, run: Run) -> tuple[Indices, Indices]:
        """How many different shingles each row has, and their ascending hashes."""
        utf8 = np.frombuffer(self.utf8, np.uint8)
        counts = np.empty(self.n_texts, np.int64)
        hashes = np.empty(len(utf8), np.uint64)
        scratch = np.empty(5 * kernels.MAX_UNSORTED, np.uint64)
        max_count = kernels.hash_shingles(
            utf8, self.rules, scratch, hashes, hashes.view(np.uint32), counts, run.stop
        )
        if max_count < 0:
            limit = f"at most {kernels.MAX_SIZE:,} if any text is longer"
            raise ValueError(f"size must be {limit}, not {self.rules.size:,}")
        if max_count > kernels.MAX_UNSORTED:
            is_long = counts > kernels.MAX_UNSORTED
            for end, count in zip(counts.cumsum()[is_long], counts[is_long], strict=True):
                hashes[end - count : end].sort()
        n_hashes = kernels.sort_rows(hashes, counts, scratch)
        counts = np.insert(counts, self.missing, 0) if self.missing else counts
        return counts, hashes[:n_hashes].view(np.int64)


def _stack(
    batches: Iterable[tuple[Indices, Indices]], n_expected: int, run: Run
) -> tuple[Indices, Indices]:
    """The `indptr` and `indices` of all batches, which have about `n_expected` rows, or 0.

    Batches are not kept, so that the peak memory stays near that of the result. Threads copy them,
    since writing to new memory can take as long as hashing.
    """
    all_counts = [np.zeros(1, np.int64)]
    outgrown: list[tuple[Indices, int]] = []  # earlier arrays, and where the next one took over
    indices = np.empty(0, np.int64)
    end = 0

    def copies() -> Iterator[tuple[Indices, Indices]]:
        nonlocal indices, end
        n_rows = 0
        for counts, hashes in batches:
            all_counts.append(counts)
            n_rows += len(counts)
            start = end
            end += len(hashes)
            if end > len(indices):
                outgrown.append((indices, start))
                expected = 1.25 * end * max(n_expected / n_rows, 1) if n_expected else 2 * end
                # The texts so far may be far longer than the others.
                indices = np.empty(int(min(expected, 256 * end, 2 * end + 2**26)), np.int64)
            yield indices[start:end], hashes

    deque(run.imap(lambda pair: np.copyto(*pair), copies(), is_long=lambda _: False), maxlen=0)
    start = 0
    while outgrown:
        array, array_end = outgrown.pop(0)  # so that each is freed in turn
        indices[start:array_end] = array[start:array_end]
        start = array_end
    indices.resize(end, refcheck=False)
    return np.concatenate(all_counts).cumsum(), indices
