"""What a search tells the estimator's planner. No guarantee depends on it."""

from typing import NamedTuple

_REQUEST_PAIRS = 16  # the fixed cost of a request to a flat index
_PASS_PAIRS_PER_ROW = 100.0  # the cost of all the passes of an estimate, if they probe hash tables
_PAIRS_PER_NEIGHBOUR = 2**14  # the cost of then searching the rows that the tables select


class Traits(NamedTuple):
    """How a search works."""

    streamed: bool = False  # whether the rows are stored, so that even the prefix costs passes
    in_passes: bool = False  # whether each round of the oracle's scans is a pass over all rows
    constant_time: bool = False  # whether a request costs about the same however large the index is
    interpreted: bool = False  # whether a pair calls Python, so that none should be evaluated twice


class Outlook(NamedTuple):
    """The greedy at one radius, as it is or as a longer prefix would leave it."""

    n: int
    prefix: int
    n_reference: int
    within: bool  # whether members of the order remove their neighbours
    is_indexed: bool  # whether the oracle's index of all vertices exists
    n_members: int  # in the prefix
    uncovered_fraction: float  # of the later vertices, those with no neighbour among the members
    n_later_members: float  # that are expected beyond the prefix


class Costs(NamedTuple):
    """Modelled costs. The unit is one evaluated pair, or under `constant_time` one vertex."""

    vertex: float  # of extending the prefix by one vertex, on average over the remaining vertices
    sample: float  # of asking the oracle about one vertex
    setup: float  # the fixed cost of using the oracle at all
    growth: float = 2.0  # of the prefix between two plans, on the way to an exact answer


def constant_time_costs(outlook: Outlook) -> Costs:
    """The costs of a cell index, or of an inverted index of rare columns."""
    if not outlook.within:
        return Costs(vertex=1.0, sample=1.5, setup=0.0)
    # Each vertex of a member's cluster takes a round of scans, and a walk over the others.
    n_all_members = outlook.n_members + outlook.n_later_members
    cluster_size = (outlook.n - outlook.prefix) / (n_all_members + 1)
    indexing = 0.0 if outlook.is_indexed else 0.25 * outlook.n
    return Costs(
        vertex=1.0,
        sample=1 + outlook.uncovered_fraction * (20 + cluster_size**2),
        setup=indexing + 3000 * (10 + cluster_size),
    )


def flat_costs(outlook: Outlook, probed_fraction: float = 1.0) -> Costs:
    """The costs of a flat index. The coefficients are heuristic.

    An uncovered vertex is compared with all members, and a covered one only up to its first
    neighbour. If the oracle probes hash tables, its scans cost a `probed_fraction` of flat ones.
    """
    n, prefix, n_reference, within, _, n_members, uncovered, n_later_members = outlook
    if not within:  # there is no recursion, only a search of the reference rows
        n_pairs = _REQUEST_PAIRS + n_reference * (0.5 + uncovered / 2)
        return Costs(vertex=n_pairs, sample=1.5 * n_pairs, setup=0.0)
    against_prefix = _REQUEST_PAIRS + (n_members + n_reference) * (0.35 + 0.65 * uncovered)
    against_later_members = (0.35 + 0.15 * uncovered**4) * uncovered * n_later_members
    n_searched: float = n - prefix
    setup = 0.0
    if probed_fraction < 1:
        degree = max(1 / uncovered - 1, 0) * n / max(prefix, 1)
        n_searched = min(n_searched * probed_fraction + _PAIRS_PER_NEIGHBOUR * degree, n_searched)
        setup = _PASS_PAIRS_PER_ROW * n
    return Costs(
        vertex=against_prefix + against_later_members,
        sample=against_prefix + 0.55 * uncovered * n_searched,
        setup=setup,
    )
