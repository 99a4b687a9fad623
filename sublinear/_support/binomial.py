"""Exact (Clopper-Pearson) bounds on a share, from independent draws.

SciPy gives NaN for absurdly small risks. The trivial bound then stands in.
"""

from typing import Any


def share_at_least(hits: Any, draws: float, risk: float) -> float:
    """A bound that lies above the true share with probability at most `risk`."""
    from scipy.special import betaincinv

    bound = float(betaincinv(hits, draws - hits + 1, risk)) if hits > 0 else 0.0
    return bound if bound >= 0 else 0.0


def share_at_most(hits: Any, draws: float, risk: float) -> float:
    """A bound that lies below the true share with probability at most `risk`."""
    from scipy.special import betainccinv

    bound = float(betainccinv(hits + 1, draws - hits, risk)) if hits < draws else 1.0
    return bound if bound <= 1 else 1.0
