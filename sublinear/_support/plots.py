"""The `plot()` methods of the results. No other module needs matplotlib.

Each function draws on the axes `ax`, or on a new figure if that is None, and returns the axes.
"""

from typing import Any

import numpy as np

from .checks import format_cost

_LOG_SCALE_RATIO = 20  # an axis is logarithmic if its values span more than this factor
_MANY_EDGES = 2000  # a forest with more edges is drawn with thinner lines


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: install it, or the 'plot' extra") from error
    return pyplot.subplots(layout="constrained")[1]


def _axis_scale(values: Any) -> str:
    wide_range = len(values) > 0 and 0 < _LOG_SCALE_RATIO * values.min() < values.max()
    return "log" if wide_range else "linear"


def curve(result: Any, ax: Any) -> Any:
    """Plot the sizes of a `MISCurve` against its radii, with the confidence band."""
    ax = _axes(ax)
    by_radius = np.argsort(result.radii)
    radii = result.radii[by_radius]
    (line,) = ax.plot(radii, result.estimate[by_radius], marker="o", markersize=3, label="estimate")
    ax.fill_between(
        radii,
        result.lower[by_radius],
        result.upper[by_radius],
        color=line.get_color(),
        alpha=0.3,
        linewidth=0,
        label="interval",
    )
    ax.set(xlabel="radius", ylabel="items that remain")
    ax.set_xscale(_axis_scale(radii))
    ax.set_yscale(_axis_scale(result.estimate))
    ax.legend()
    return ax


def levels(result: Any, ax: Any) -> Any:
    """Plot a bar for each level of a `ForestEstimate`.

    The levels are unevenly spaced, so a bar's area, and not its height, is the level's part of the
    estimated cost.
    """
    ax = _axes(ax)
    radii = np.array([level.radius for level in result.levels])
    if len(radii):
        next_radii = np.append(radii[1:], 2 * radii[-1])
        heights = result.shares / np.log2(next_radii / radii)
        ax.bar(radii, heights, next_radii - radii, align="edge", edgecolor="white", linewidth=0.5)
        ax.set_xscale("log")
    ax.set(xlabel="radius of the level", ylabel="share of the cost, per doubling")
    bounds = f"optimum {format_cost(result.lower)} to {format_cost(result.upper)}"
    ax.set_title(f"cost about {format_cost(result.estimate)}\n{bounds}")
    return ax


def forest(result: Any, ax: Any) -> Any:
    """Plot the edges of a `SteinerForest` in the plane, and their endpoints."""
    if result.segments is None:
        raise ValueError("only a forest of points with two coordinates can be plotted")
    ax = _axes(ax)
    from matplotlib.collections import LineCollection

    thin = len(result.segments) > _MANY_EDGES
    ax.add_collection(LineCollection(result.segments, linewidths=0.4 if thin else 1.0))
    x, y = result.segments.reshape(-1, 2).T
    ax.scatter(x, y, s=0.2 if thin else 6, c="black", linewidths=0)
    bound = f"optimum at least {format_cost(result.lower)}"
    ax.set(aspect="equal", title=f"cost {format_cost(result.cost)}\n{bound}")
    return ax


def removals(result: Any, ax: Any) -> Any:
    """Plot a histogram of the distances from a `Deduplication`'s removed rows to their witnesses.

    High bars next to the radius mean that the result is sensitive to the choice of radius.
    """
    ax = _axes(ax)
    matched = result.match >= 0
    masks = {"to a kept row": ~result.mask & ~matched, "to a match": matched}
    distances = {label: result.distance[mask] for label, mask in masks.items() if mask.any()}
    if distances:
        span = (0, result.radius or 1.0)
        ax.hist(list(distances.values()), bins=40, range=span, stacked=True, label=list(distances))
    ax.axvline(result.radius, color="black", linestyle=":", label="radius")
    ax.set(xlabel="distance", ylabel="removed rows")
    ax.set_title(f"{len(result.mask) - len(result.kept):,} of {len(result.mask):,} rows removed")
    ax.legend()
    return ax
