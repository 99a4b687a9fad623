"""Formats numbers and intervals for the `repr` and the plots of results."""


def format_cost(value: float) -> str:
    """Format a cost: as an integer from 1e4 up to 1e15, and otherwise to 5 significant digits."""
    return f"{value:,.0f}" if 1e4 <= value < 1e15 else f"{value:,.5g}"


def interval(lower: int, upper: int, *, exact: bool, converged: bool) -> str:
    """Describe the bounds on a count in words."""
    bounds = "exact" if exact else f"between {lower:,} and {upper:,}"
    return bounds if converged else f"{bounds}, not converged"
