"""Numbers as people read them."""


def amount(value: float) -> str:
    """A cost: in full with thousands separators if it is large, and else to five digits."""
    return f"{value:,.0f}" if 1e4 <= value < 1e15 else f"{value:,.5g}"


def interval(lower: int, upper: int, *, exact: bool, converged: bool) -> str:
    """The bounds on a count, in words."""
    bounds = "exact" if exact else f"between {lower:,} and {upper:,}"
    return bounds if converged else f"{bounds}, not converged"
