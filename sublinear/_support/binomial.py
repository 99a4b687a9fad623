"""Exact (Clopper-Pearson) bounds on a share, from independent draws.

SciPy gives NaN for absurdly small risks. The trivial bound then stands in.
"""

from typing import Any


def lower_confidence_bound(hits: Any, draws: float, alpha: float) -> float:
    """A bound that lies above the true share with probability at most `alpha`."""
    from scipy.special import betaincinv

    bound = float(betaincinv(hits, draws - hits + 1, alpha)) if hits > 0 else 0.0
    return bound if bound >= 0 else 0.0


def upper_confidence_bound(hits: Any, draws: float, alpha: float) -> float:
    """A bound that lies below the true share with probability at most `alpha`."""
    from scipy.special import betainccinv

    bound = float(betainccinv(hits + 1, draws - hits, alpha)) if hits < draws else 1.0
    return bound if bound <= 1 else 1.0
