"""The named metrics with their fast paths, and the widths of `shingles`, which imply "jaccard"."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

from sublinear._support.checks import shown
from sublinear_kernels.distance import metrics as formula
from sublinear_kernels.hashing.shingles import MAX_SIZE
from sublinear_kernels.scan import prefilter

_MAX_WIDTH = 2**63 - 1  # that SciPy allows; version 1 has it whatever the options
_VERSION_SHIFT = 19  # below it are the size, and a bit each for the unit and the case


@dataclass(frozen=True)
class Metric:
    """A metric needs a name and a formula. The other fields speed it up, or validate its input.

    `row_kind` says how a row is read: as coordinates ("numbers"), as the set of its non-zero
    columns ("sets"), as non-negative weights ("counts"), as the bits of its integers ("packed"), or
    as a latitude and a longitude ("sphere").
    """

    name: str  # as pickles store it
    formula: int  # a constant of `sublinear_kernels.distance.metrics`
    row_kind: Literal["numbers", "sets", "counts", "packed", "sphere"] = "numbers"
    prefilters: tuple[int, ...] = ()  # those without false negatives here; the 8-bit one first
    # Whether the cell index, a grid on the embedding, finds all neighbours.
    supports_cells: bool = False
    packs_booleans: bool = False  # whether Boolean rows can be measured as packed bits
    # Whether it depends only on differences of coordinates. Kernels then subtract 64-bit integers
    # exactly, so those must not be converted to float64.
    uses_differences: bool = False
    max_distance: float = math.inf
    unit_hint: str = ""  # ends the error about a radius that makes every pair adjacent
    is_default: bool = False  # whether the caller named none, so that the input may not be points


_L2_PREFILTERS = (prefilter.DOT8, prefilter.SQUARE32)
_JACCARD_HINT = "it is a fraction of the union, and 1 minus the similarity"

# The fields that a family of metrics shares.
_minkowski = partial(Metric, supports_cells=True, uses_differences=True)
_on_angles = partial(Metric, prefilters=_L2_PREFILTERS)
_jaccard = partial(Metric, packs_booleans=True, max_distance=1, unit_hint=_JACCARD_HINT)
_on_bits = partial(Metric, row_kind="packed", prefilters=(prefilter.XOR,))
_on_sphere = partial(
    Metric, row_kind="sphere", prefilters=(prefilter.SQUARE32,), supports_cells=True
)

_NAMED = [
    _minkowski("euclidean", formula.EUCLIDEAN, prefilters=_L2_PREFILTERS),
    _minkowski("manhattan", formula.MANHATTAN, prefilters=(prefilter.SUM8, prefilter.SUM32)),
    _minkowski("chebyshev", formula.CHEBYSHEV, prefilters=(prefilter.MAX8, prefilter.MAX32)),
    _on_angles("cosine", formula.COSINE, max_distance=2, unit_hint="it is 1 minus the cosine"),
    _on_angles("angular", formula.ANGULAR, max_distance=math.pi, unit_hint="it is in radians"),
    Metric(
        "hamming",
        formula.HAMMING,
        prefilters=(prefilter.DIFFER8,),
        packs_booleans=True,
        uses_differences=True,
        max_distance=1,
        unit_hint=(
            "it is a fraction, so divide by the number of columns, or count bits with 'bit_hamming'"
        ),
    ),
    _jaccard("jaccard", formula.JACCARD, "sets", prefilters=(prefilter.XOR,)),
    _jaccard(
        "weighted_jaccard", formula.WEIGHTED_JACCARD, "counts", prefilters=(prefilter.COUNT8,)
    ),
    _on_bits(
        "bit_jaccard",
        formula.JACCARD,
        max_distance=1,
        unit_hint=f"{_JACCARD_HINT}; 'bit_hamming' counts",
    ),
    _on_bits("bit_hamming", formula.BIT_HAMMING, unit_hint="it counts bits"),
    _on_sphere(
        "haversine",
        formula.HAVERSINE,
        max_distance=math.pi,
        unit_hint="it is in radians, and 'great_circle' takes degrees and gives kilometres",
    ),
    _on_sphere(
        "great_circle",
        formula.GREAT_CIRCLE,
        max_distance=math.pi * formula.EARTH_RADIUS,
        unit_hint="it is in kilometres, not metres",
    ),
]
METRICS = {metric.name: metric for metric in _NAMED}
METRICS |= {"cityblock": METRICS["manhattan"], "tanimoto": METRICS["jaccard"]}

# These are not symmetric, and have a search of their own. They read rows as "jaccard" does, and its
# formula finds their copies and their empty rows.
CONTAINMENT = {
    name: replace(METRICS["jaccard"], name=name, unit_hint="it is the fraction that may be missing")
    for name in ("contained_in", "contains")
}

USER_METRIC = Metric("given", formula.USER_METRIC)
ADJACENCY = Metric("adjacency", formula.ADJACENCY)


def metric_named(name: object) -> Metric:
    """Look up a metric on rows. Callers handle "precomputed" and "shortest_path" beforehand."""
    if name is None:
        return replace(METRICS["euclidean"], is_default=True)
    if isinstance(name, str) and (metric := METRICS.get(name) or CONTAINMENT.get(name)):
        return metric
    known = ", ".join(sorted([*METRICS, *CONTAINMENT, "precomputed", "shortest_path"]))
    error_type = ValueError if isinstance(name, str) else TypeError
    raise error_type(f"metric {shown(name)} is unknown: give a function, or one of {known}")


def is_precomputed(metric: object) -> bool:
    return isinstance(metric, str) and metric == "precomputed"


class ShingleOptions(NamedTuple):
    """The options that the matrix's width records. Users store it, so its layout must not change.

    The width survives slicing, pickles and `save_npz`, and SciPy refuses to stack different widths.
    So rows that were made with different options are never compared.
    """

    version: int
    size: int
    by_word: bool
    lowercase: bool

    @property
    def width(self) -> int:
        size = min(self.size, MAX_SIZE + 1)  # all larger sizes give the same rows
        code = self.version << _VERSION_SHIFT | size << 2 | self.by_word << 1 | self.lowercase
        return _MAX_WIDTH if self.version == 1 else _MAX_WIDTH - code


def shingle_arguments(width: int) -> str | None:
    """The arguments with which `shingles` gives this width, or None if it never does."""
    if width == _MAX_WIDTH:
        return "version=1"
    version, code = divmod(_MAX_WIDTH - width, 1 << _VERSION_SHIFT)
    if version != 2:
        return None
    return f"size={code >> 2}, unit={'word' if code & 2 else 'char'!r}, lowercase={bool(code & 1)}"
