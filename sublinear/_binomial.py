"""Exact (Clopper-Pearson) bounds on a share, from independent draws."""

from typing import Any


def share_at_least(hits: Any, draws: float, risk: float) -> float:
    """A bound that lies above the true share with probability at most `risk`."""
    from scipy.special import betaincinv

    return float(betaincinv(hits, draws - hits + 1, risk)) if hits > 0 else 0.0


def share_at_most(hits: Any, draws: float, risk: float) -> float:
    """A bound that lies below the true share with probability at most `risk`."""
    from scipy.special import betainccinv

    return float(betainccinv(hits + 1, draws - hits, risk)) if hits < draws else 1.0
