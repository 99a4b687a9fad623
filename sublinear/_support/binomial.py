"""Exact (Clopper-Pearson) one-sided confidence bounds on a binomial proportion.

Each takes the number of `hits` among independent `draws`. SciPy returns NaN for an extremely small
`alpha`. NaN fails every comparison, so the last line of each function then returns the trivial
bound, 0 or 1.
"""

from typing import Any


def lower_confidence_bound(hits: Any, draws: float, alpha: float) -> float:
    """A bound that lies above the true proportion with probability at most `alpha`."""
    from scipy.special import betaincinv

    bound = float(betaincinv(hits, draws - hits + 1, alpha)) if hits > 0 else 0.0
    return bound if bound >= 0 else 0.0


def upper_confidence_bound(hits: Any, draws: float, alpha: float) -> float:
    """A bound that lies below the true proportion with probability at most `alpha`."""
    from scipy.special import betainccinv

    bound = float(betainccinv(hits + 1, draws - hits, alpha)) if hits < draws else 1.0
    return bound if bound <= 1 else 1.0
