"""Refuses data that can be read literally, but look like a mistake. `check=False` skips these.

The guesses are from the names of columns, from the values of rows, and from distances. Each reads
an evenly spaced sample, so its cost does not grow with the number of rows.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.guessing import guess, suspicion
from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.distance.metrics import NEGATIVE_TOLERANCE

from .metrics import Metric

_SAMPLE_SIZE = 2**13  # in values
_MIN_ROWS = 16

_ID_NAME = re.compile(
    r"(?i:|unnamed: ?\d+|\.*\d*_*index(_level_\d+)?_*|level_\d+|row_?(nr|no|num|number|index)"
    r"|(.*[\W_])?(id|idx|pk|key|(u|uu|gu|o|f|row|object|doc|user|item)id)|id[\W_].*)|.*[a-z]I[dD]"
)
_MAX_CODE = 16  # a column of repeated numbers below this holds categories, as `class_id` does
_EDGE_ENDS = [("source", "target"), ("src", "dst"), ("from", "to"), ("node1", "node2")]
# These also name the components of a vector and the cells of a grid, so they need a weight too.
_SHORT_EDGE_ENDS = [("u", "v"), ("i", "j"), ("row", "col")]
_EDGE_WEIGHTS = {"weight", "length", "distance", "dist", "cost"}
_MIN_VECTOR_COLUMNS = 8

Sample = Callable[[], tuple[NDArray[np.int64], NDArray[Any]]]  # gives row numbers and those rows

_MIN_DIGITS = 30  # so many random hex digits hold no letter with a probability below 1e-6
_NUMBER = r"[-+.\de]+"
# Without brackets or commas, groups of digits are more often a telephone number or a time.
_PRINTED_VECTOR = re.compile(
    rf"[\[({{] *{_NUMBER}([, ]+{_NUMBER})+ *[\])}}]|{_NUMBER}( *[,;] *{_NUMBER})+"
    r"|-?\d(\.\d*)?(\s+-?\d(\.\d*)?)+"
)

_MIN_ITEMS = 4  # in a smaller matrix, no pattern is telling
_MIN_CONDENSED_ITEMS = 6  # with fewer, either order may fit the triangle inequality by chance
_N_CLOSEST_PAIRS = 32
_N_SEARCHED_PAIRS = 2**20  # for the closest ones
_N_THIRD_ITEMS = 256  # that make triangles with those pairs


def sample_step(n_rows: int, width: int) -> int:
    """The stride that selects about `_SAMPLE_SIZE` values of these rows, but at least 16 rows."""
    return max(1, n_rows // max(_MIN_ROWS, _SAMPLE_SIZE // max(width, 1)))


def sample_rows(values: NDArray[Any]) -> NDArray[Any]:
    """A view of evenly spaced rows, which hold about `_SAMPLE_SIZE` values."""
    return values[:: sample_step(len(values), values[:1].size)]


def _are_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "iu" or (values.dtype.kind == "f" and not (values % 1).any())


@guess
def refuse_misread_columns(
    parts: list[NDArray[Any]], names: list[Any], metric: str, name: str
) -> None:
    """`parts` has a two-dimensional array for each of two or more columns with these `names`."""
    samples = [sample_rows(part) for part in parts]
    vectors = [label for label, part in zip(names, parts, strict=True) if part.shape[1] > 1]
    scalars = [label for label, part in zip(names, parts, strict=True) if part.shape[1] == 1]
    if vectors and scalars:
        raise suspicion(
            f"{name} has {scalars!r:.200} beside the vectors in {vectors[0]!r}, and all would "
            f"count as coordinates: to compare the vectors alone, give {name}[{vectors[0]!r}]"
        )
    if vectors or len(parts[0]) < 2:
        return
    for label, sample in zip(names, samples, strict=True):
        if isinstance(label, str) and _ID_NAME.fullmatch(label) and _holds_ids(sample, metric):
            raise suspicion(
                f"column {label!r} of {name} looks like an id or an index, but would count as a "
                "coordinate: select the other columns"
            )
    is_numbered = np.array([str(label)[-1:].isdigit() for label in names])
    if metric in ("cosine", "angular") and _MIN_VECTOR_COLUMNS <= is_numbered.sum() < len(names):
        sizes = np.array([np.abs(sample.astype(np.float64)).max() for sample in samples])
        if (dominates := sizes / 10 > sizes[is_numbered].max()).any():
            raise suspicion(
                f"column {names[dominates.argmax()]!r} of {name} stands beside the numbered "
                "columns of a vector, and would decide every angle: select the numbered columns"
            )


def _holds_ids(sample: NDArray[Any], metric: str) -> bool:
    """Whether these are whole numbers, and no codes of categories, which "hamming" compares."""
    if not _are_whole(sample):
        return False
    are_codes = metric == "hamming" or sample.max() < _MAX_CODE
    return not are_codes or 2 * len(np.unique(sample)) > len(sample)


@guess
def refuse_edge_list(parts: list[NDArray[Any]], names: list[Any], name: str) -> None:
    """Whether two columns of whole numbers are named as the ends of edges are."""
    keys = [re.sub(r"^_|[\W_]?(?<!^)(node|id)s?$|[\W_]", "", str(label).lower()) for label in names]
    has_weights = not _EDGE_WEIGHTS.isdisjoint(keys)
    for ends in _EDGE_ENDS + _SHORT_EDGE_ENDS * has_weights:
        columns = [keys.index(end) for end in ends if end in keys]
        if len(columns) == 2 and all(_are_whole(sample_rows(parts[k])) for k in columns):
            raise suspicion(
                f"{name} looks like a list of edges, but each row would be read as a point: make "
                "a graph of it with networkx.from_pandas_edgelist, or name a metric"
            )


@guess
def refuse_misread_rows(
    sample: Sample, shape: tuple[int, int], dtype: np.dtype[Any], metric: Metric, name: str
) -> None:
    """Dense rows that suit another metric. The sample is read only if it can tell something."""
    n_rows, width = shape
    if not n_rows:
        return
    if metric.name in ("cosine", "angular") and width == 1 and n_rows > 1:
        raise suspicion(
            f"{name} has one number a row, so all rows are parallel: give one vector a row"
        )
    if metric.is_default and n_rows == width and _are_pairwise(*sample()):
        raise suspicion(
            f"{name} looks like a matrix of distances, similarities or edges, but each row would "
            "be read as a point: name the metric, which for distances is 'precomputed'"
        )
    if metric.name == "haversine" and _are_degrees(sample()[1]):
        raise suspicion(
            f"{name} looks like degrees, but 'haversine' takes radians: use 'great_circle', with "
            "a radius in kilometres"
        )
    if metric.name == "great_circle" and _are_radians(sample()[1]):
        raise suspicion(
            f"{name} looks like radians, but 'great_circle' takes degrees: give "
            f"numpy.degrees({name}), or use 'haversine'"
        )
    if metric.row_kind == "sets" and dtype.kind != "b" and _are_no_sets(sample()[1]):
        raise suspicion(
            f"{name} does not look like sets, but this metric only asks which columns "
            "are not zero: give token ids as a set for each row, or use 'hamming' for MinHash "
            "signatures, 'bit_jaccard' for packed bytes, or 'weighted_jaccard' for counts"
        )
    if metric.row_kind == "packed" and dtype.kind == "i":
        _refuse_misread_signs(sample()[1], name)


def _are_pairwise(ids: NDArray[np.int64], rows: NDArray[Any]) -> bool:
    """Whether the rows are from a matrix with a diagonal of 0, or a full one with 1."""
    square = rows[:, ids].astype(np.float64)
    if len(ids) < 3:
        return False
    tolerance = 1e-3 * np.abs(square).max()
    is_symmetric = np.allclose(square, square.T, rtol=1e-4, atol=1e-2 * tolerance)
    if np.abs(square.diagonal()).max() < tolerance:  # times of travel need not be symmetric
        is_full = np.count_nonzero(square > 0) >= square.size - len(square)
        return bool(is_symmetric or (is_full and len(square) > 3))
    has_unit_diagonal = np.abs(square.diagonal() - 1).max() < min(tolerance, 1e-3)
    return bool(is_symmetric and has_unit_diagonal and 2 * np.count_nonzero(square) > square.size)


def _are_degrees(places: NDArray[Any]) -> bool:
    """Whether longitudes lie beyond 2 pi, by more than a few that have wrapped around would."""
    turns = np.abs(places[:, 1].astype(np.float64)) / np.float32(2 * math.pi)
    return bool(np.count_nonzero(turns > 1) > len(turns) / 10 or turns.max(initial=0) > 4)


def _are_radians(places: NDArray[Any]) -> bool:
    """Whether all coordinates are valid radians, with more digits than a person types.

    As degrees, all would lie in the Gulf of Guinea. Made-up places around (0, 0) are let through.
    """
    angles = places.astype(np.float64)
    if len(angles) < 2 or (np.abs(angles) > (math.pi / 2, 2 * math.pi)).any():
        return False
    margin = np.ptp(angles, axis=0)
    is_around_origin = np.abs(angles).max() <= 1 and (np.abs(angles).min(axis=0) <= margin).all()
    has_many_digits = (angles.round(3).astype(places.dtype) != places).mean() > 0.5
    return bool(has_many_digits and not is_around_origin)


def _are_no_sets(rows: NDArray[Any]) -> bool:
    """Whether several different values fill most columns, or look like token ids or packed bits."""
    is_member = rows != 0
    values = rows[is_member]
    if not len(values) or values.min() == values.max():
        return False
    if 2 * len(values) > rows.size:
        return True
    is_padded = len(rows) > 1 and (is_member[:, :-1] >= is_member[:, 1:]).all()
    is_packed = values.max() < 256 and np.isin(values, (16, 32, 64, 128)).mean() > 0.25
    return bool(rows.dtype.kind in "iu" and values.max() >= 64 and (is_padded or is_packed))


def _refuse_misread_signs(rows: NDArray[Any], name: str) -> None:
    """A negative number sets all the high bits of its dtype, so it must fill that dtype."""
    if rows.min(initial=0) == 0:
        return
    has_columns = rows.shape[1] > 1
    if has_columns and (np.abs(rows) == 1).all():
        raise suspicion(
            f"{name} holds only -1 and 1, which would be read as packed bits: give {name} > 0"
        )
    n_bits = max(8, 1 + max(~int(rows.min()), int(rows.max())).bit_length())
    if n_bits < 8 * rows.itemsize and (n_bits in (16, 32) or (n_bits == 8 and has_columns)):
        raise suspicion(
            f"{name} looks like int{n_bits} values held in a wider dtype, where each sign would "
            f"count as many bits: convert it to int{n_bits}"
        )


@guess
def refuse_misread_strings(strings: list[str], is_packed: bool, name: str) -> None:
    """`strings` is a sample. They are read as hex if `is_packed`, and otherwise as characters."""
    if is_packed:
        digits = "".join(string.strip().lstrip("0") for string in strings)
        if digits.isdigit() and len(digits) >= _MIN_DIGITS and len(set(digits)) > 4:
            raise suspicion(
                f"{name} looks like decimal numbers, but text is read as hex: give "
                f"[int(text) for text in {name}], or start each with '0x'"
            )
        return
    text = "".join(strings).lower()
    are_hex = all(re.fullmatch(r"(?i)(0x)?[0-9a-f]{8,}", string) for string in strings)
    if are_hex and re.search("[2-9]", text) and re.search("[a-f]", text):
        raise suspicion(
            f"{name} looks like hashes in hex, but 'hamming' compares characters: use "
            "'bit_hamming' to count bits"
        )
    if all(map(_PRINTED_VECTOR.fullmatch, strings)):
        raise suspicion(
            f"{name} looks like vectors written as text, but 'hamming' compares characters: parse "
            "them first, as json.loads does"
        )


def _are_self_similarities(own: Floats, typical: float) -> bool:
    """Whether the values of items with themselves are 1 or 100, or vary as dot products do.

    Any other constant is taken to have been set high, so that no item is its own neighbour.
    """
    is_top = any(np.allclose(np.median(own), top, rtol=0.02) for top in (1, 100))
    return is_top or bool(np.ptp(own) > 0.02 * own.min() > 0.02 * typical > 0)


@guess
def refuse_similarities(diagonal: NDArray[Any], values: NDArray[Any]) -> None:
    """`values` is a dense square matrix, or the entries of a sparse one."""
    if not values.size:
        return
    own = sample_rows(diagonal).astype(np.float64)
    typical = float(np.quantile(sample_rows(values).astype(np.float64), 0.25))
    if _are_self_similarities(own, typical):
        raise suspicion(
            f"X looks like a matrix of similarities, since its diagonal holds {own[0]:g} and not "
            "0: 'precomputed' takes distances, such as 1 - X"
        )


def refuse_similarity_function(self_distances: Iterator[Any], typical: Callable[[], Any]) -> None:
    """Whether a function's values for items and themselves are similarities. A 0 ends the test."""
    own = []
    try:
        for value in self_distances:
            own.append(float(value))
            if not NEGATIVE_TOLERANCE < own[-1] < np.inf:
                return
        if not _are_self_similarities(np.array(own), typical()):
            return
    except Exception:  # a function need not be defined on an item and itself
        return
    raise suspicion(
        f"metric looks like a similarity, since it puts an item at {own[0]:g} from itself and not "
        "at 0: it must return a distance, such as 1 minus the similarity"
    )


def _entries(values: NDArray[Any], n: int, i: Indices, j: Indices, lower: bool = False) -> Floats:
    """Entries of a square matrix, or of its upper or `lower` triangle, stored row by row."""
    if values.ndim == 2:
        return values[i, j].astype(np.float64)
    low = np.minimum(i, j)
    high = np.maximum(i, j)
    positions = high * (high - 1) // 2 + low if lower else low * (2 * n - low - 3) // 2 + high - 1
    return np.where(i == j, 0.0, values[np.where(i == j, 0, positions)])


@guess
def refuse_zeros_for_far_pairs(values: NDArray[Any], n: int) -> None:
    """Whether a square or condensed matrix is mostly zeros that equal items cannot explain.

    Items at distance 0 have equal rows, so two of them have their zeros in the same columns.
    """
    if n < _MIN_ITEMS:
        return
    columns = np.arange(n)
    is_zero = _entries(values, n, columns[:: sample_step(n, n), None], columns) == 0
    if is_zero.mean() <= 0.5:
        return
    for twins in is_zero.argmax(axis=1), n - 1 - is_zero[:, ::-1].argmax(axis=1):
        differs = (_entries(values, n, twins[:, None], columns) == 0) != is_zero
        if differs[is_zero.any(axis=1)].any():
            raise suspicion(
                "X looks like an adjacency or connectivity matrix, but each 0 would be read as a "
                "distance: give the distances of neighbours as a sparse matrix, or the edges to "
                "greedy_mis"
            )


@guess
def refuse_lower_triangle(values: NDArray[Any], n: int) -> None:
    """Whether the closest pairs of a condensed matrix break fewer triangles in RDKit's order."""
    if n < _MIN_CONDENSED_ITEMS:
        return
    step = len(values) // _N_SEARCHED_PAIRS + 1
    n_closest = min(n, _N_CLOSEST_PAIRS)
    closest = step * np.argpartition(values[::step], n_closest)[:n_closest, None]
    rows = np.arange(n)
    thirds = rows[:: n // _N_THIRD_ITEMS + 1]

    def excess(lower: bool) -> float:
        starts = rows * (rows - 1) // 2 if lower else rows * (2 * n - rows - 1) // 2
        i = np.searchsorted(starts, closest, "right") - 1
        j = closest - starts[i] + (0 if lower else i + 1)
        gaps = _entries(values, n, i, thirds, lower) - _entries(values, n, j, thirds, lower)
        return float(np.maximum(np.abs(gaps) - values[closest], 0).mean())

    typical = float(np.median(sample_rows(values)))
    if excess(lower=False) > 8 * excess(lower=True) + 1e-5 * typical:
        raise suspicion(
            "X looks like the lower triangle of a matrix, as RDKit lists it, but would be read as "
            "the upper one, as SciPy does: give "
            f"numpy.asarray(X)[numpy.lexsort(numpy.tril_indices({n}, -1))]"
        )


@guess
def refuse_connectivity(values: NDArray[Any], radius: float, name: str) -> None:
    """Whether all distances are 1 (or 0.5 or 2, once made symmetric), and the radius joins none."""
    sample = sample_rows(values)
    if not (len(sample) and 0 < radius < sample.min()):
        return
    if (sample == 1).all() or (len(sample) >= 8 and np.isin(sample, (0.5, 1, 2)).all()):
        raise suspicion(
            f"{name} holds no distances, but only marks such as 1, like a connectivity matrix: "
            "build it with mode='distance', or give a radius of 1"
        )


@guess
def refuse_neighbour_graph(csr: Any, name: str) -> None:
    """Whether a square sparse matrix is symmetric, or has the pattern of a graph without loops."""
    from scipy.sparse import tril

    if csr.shape[0] != csr.shape[1] or csr.shape[0] < _MIN_ITEMS:
        return
    pattern = csr.astype(bool)
    n_loops = np.count_nonzero(pattern.diagonal())
    n_edges = pattern.nnz - n_loops
    if n_loops:
        is_graph = not (csr != csr.T).nnz
    else:
        is_triangular = tril(pattern).nnz in (0, n_edges) and n_edges >= 2 * _MIN_ITEMS
        is_graph = is_triangular or 4 * pattern.multiply(pattern.T).nnz > n_edges
    if n_edges and is_graph:
        raise suspicion(
            f"{name} looks like a graph of neighbours, but each row would be read as a point: "
            "name the metric, such as 'precomputed' or 'shortest_path'"
        )


@guess
def refuse_non_metric(distances: Floats, rows: Indices, typical: Floats) -> None:
    """The worst asymmetry, or else broken triangle, beyond the rounding of `typical` distances."""
    if not distances.size:
        return
    tolerance = 2e-3 * distances + 1e-3 * typical.mean()
    fix = "so no lower bound would hold: give a metric, such as the lengths of shortest paths"
    asymmetry = distances - distances.T - tolerance
    if asymmetry.max() > 0:
        i, j = np.unravel_index(asymmetry.argmax(), distances.shape)
        a, b = rows[[i, j]]
        raise suspicion(
            f"the distances are not symmetric, as d({a}, {b}) = {distances[i, j]:g} but "
            f"d({b}, {a}) = {distances[j, i]:g}, {fix}"
        )
    tolerance += _last_digit(typical)
    # excess[i, j, k] = d(i, k) - d(i, j) - d(j, k), less the tolerance.
    excess = (distances - tolerance)[:, None, :] - distances[:, :, None] - distances[None, :, :]
    if excess.max() <= 0:
        return
    i, j, k = np.unravel_index(excess.argmax(), excess.shape)
    a, b, c = rows[[i, j, k]]
    raise suspicion(
        f"the triple ({a}, {b}, {c}) breaks the triangle inequality, as d({a}, {c}) = "
        f"{distances[i, k]:g} exceeds d({a}, {b}) + d({b}, {c}) = {distances[i, j]:g} + "
        f"{distances[j, k]:g}, {fix}"
    )


def _last_digit(distances: Floats) -> float:
    """The unit that the distances were rounded to, if any, and it is at most a tenth of them."""
    for unit in 1.0, 0.1, 0.01, 0.001:
        is_multiple = np.abs((distances + unit / 2) % unit - unit / 2) < 1e-3 * unit
        if is_multiple.all():
            return unit if 10 * unit <= distances.max() else 0.0
    return 0.0
