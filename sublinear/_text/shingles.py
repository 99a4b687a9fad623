"""The public call that turns texts into sets of hashed shingles."""

from collections import deque
from collections.abc import Iterable, Iterator
from operator import length_hint
from typing import TYPE_CHECKING, Literal

import numpy as np

from sublinear._input.argument_types import Texts
from sublinear._input.texts import encoded_batches
from sublinear._support.arrays import Indices
from sublinear._support.checks import boolean, integer
from sublinear._support.public import public
from sublinear._support.run import Run
from sublinear._support.warning import warn
from sublinear_kernels.hashing.shingles import (
    MAX_SIZE,
    MAX_UNSORTED,
    N_COLUMNS,
    hash_shingles,
    sort_rows,
)

from .unicode import as_utf8, unspaced_fraction, word_classes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SAMPLED_TEXTS = 32  # of each batch, whose script is checked
_SAMPLED_CHARACTERS = 200  # of each of those
_MAX_UNSPACED_FRACTION = 0.05


@public
def shingles(
    texts: Texts,
    size: int = 3,
    *,
    unit: Literal["word", "char"] = "word",
    lowercase: bool = True,
    workers: int | None = None,
) -> "csr_array":
    r"""Turn each text into the set of its shingles: its runs of `size` words or characters.

    Pass the result to any call with ``metric="jaccard"``. A shingle's column is a hash that never
    changes, so rows from different calls, machines and releases can be compared, if they were made
    with the same options. Two different shingles have the same column with probability 2**-63.

    Parameters
    ----------
    texts : iterable of str, column or FileRows
        A list or any other iterable, a column of pandas, polars, Arrow or a Hugging Face dataset,
        or a text column from `open_rows`. It is read in batches. Composed and decomposed accents
        count as the same. A missing text is an error.
    size : int, default=3
        The number of units in a shingle, at most 65,536 unless no text is longer. A text with
        fewer units is one shingle, and a text with none gives an empty row, with a warning.
    unit : {"word", "char"}, default="word"
        A word is a run of letters, digits and underscores, as ``re.findall(r"\w+", text)`` finds
        them, with any combining marks. A character is any code point, white space included. Use
        "char" for short texts, and for scripts without spaces, such as Chinese or Thai.
    lowercase : bool, default=True
        Whether to ignore letter case, as `str.casefold` does.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.

    Returns
    -------
    sets : scipy.sparse.csr_array of shape (n, 2**63 - 1)
        A Boolean row for each text. Select rows as usual, but do not transpose it or make it dense.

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
    from scipy.sparse import csr_array

    if not isinstance(unit, str) or unit not in ("word", "char"):
        raise ValueError(f"unit must be 'word' or 'char', not {unit!r}")
    size = min(integer(size, "size", minimum=1), 2**62)
    lowercase = boolean(lowercase, "lowercase")
    sample: list[str] = []

    def encode(batch: list[str]) -> tuple[bytearray, int]:
        utf8 = as_utf8(batch, lowercase)
        step = len(batch) // _SAMPLED_TEXTS + 1
        sample.extend(text[:_SAMPLED_CHARACTERS] for text in batch[::step])
        return utf8, len(batch)

    def shingle(encoded: tuple[bytearray, int]) -> tuple[Indices, Indices]:
        return _shingle_batch(*encoded, size, by_word=unit == "word", lowercase=lowercase, run=run)

    with Run(workers) as run:
        shingle(encode([]))  # compiles the kernels on this thread, which Ctrl-C can reach
        batches = run.imap(shingle, encoded_batches(texts, encode))
        indptr, hashes = _stack(batches, n_expected=length_hint(texts), run=run)
    if len(empty_rows := np.flatnonzero(np.diff(indptr) == 0)):
        warn(
            f"texts has no {unit} in {len(empty_rows):,} of its rows, first in row "
            f"{empty_rows[0]}. They give empty sets, which duplicate nothing, not even each other"
        )
    if unit == "word" and (unspaced := unspaced_fraction(sample)) > _MAX_UNSPACED_FRACTION:
        warn(
            f"about {unspaced:.0%} of the texts are in a script without spaces, such as Chinese or "
            "Thai, where a whole phrase counts as one word: use unit='char'"
        )
    sets = csr_array((np.ones(len(hashes), bool), hashes, indptr), (len(indptr) - 1, N_COLUMNS))
    sets.has_canonical_format = True
    return sets


def _shingle_batch(
    utf8: bytearray, n_texts: int, size: int, by_word: bool, lowercase: bool, run: Run
) -> tuple[Indices, Indices]:
    """How many different shingles each text has, and their ascending hashes."""
    counts = np.empty(n_texts, np.int64)
    hashes = np.empty(len(utf8), np.uint64)
    scratch = np.empty(5 * MAX_UNSORTED, np.uint64)
    classes = word_classes(only_ascii=not by_word or utf8.isascii())
    max_count = hash_shingles(
        utf8=np.frombuffer(utf8, np.uint8),
        size=size,
        lowercase=lowercase,
        classes=classes if by_word else classes[:0],
        scratch=scratch,
        hashes=hashes,
        counts=counts,
        stop=run.stop,
    )
    if max_count < 0:
        raise ValueError(f"size must be at most {MAX_SIZE:,} if any text is longer, not {size:,}")
    if max_count > MAX_UNSORTED:
        is_long = counts > MAX_UNSORTED
        for end, count in zip(counts.cumsum()[is_long], counts[is_long], strict=True):
            hashes[end - count : end].sort()
    return counts, hashes[: sort_rows(hashes, counts, scratch)].view(np.int64)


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
                indices = np.empty(int(min(expected, 32 * end, 2 * end + 2**26)), np.int64)
            yield indices[start:end], hashes

    deque(run.imap(lambda pair: np.copyto(*pair), copies()), maxlen=0)
    start = 0
    while outgrown:
        array, array_end = outgrown.pop(0)  # so that each is freed in turn
        indices[start:array_end] = array[start:array_end]
        start = array_end
    indices.resize(end, refcheck=False)
    return np.concatenate(all_counts).cumsum(), indices
