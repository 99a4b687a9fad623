"""Pictures of results. Only these need matplotlib."""

from typing import Any

import numpy as np

from .formatting import amount


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: install it, or the 'plot' extra") from error
    return pyplot.subplots(layout="constrained")[1]


def _spans_decades(values: Any) -> bool:
    return len(values) > 0 and 0 < 20 * values.min() < values.max()


def curve(result: Any, ax: Any) -> Any:
    """Sizes against radii, with their band."""
    ax, rising = _axes(ax), np.argsort(result.radii)
    radii = result.radii[rising]
    (line,) = ax.plot(radii, result.estimate[rising], marker="o", markersize=3, label="estimate")
    band = result.lower[rising], result.upper[rising]
    ax.fill_between(radii, *band, color=line.get_color(), alpha=0.3, linewidth=0, label="interval")
    ax.set(xlabel="radius", ylabel="items that remain")
    ax.set_xscale("log" if _spans_decades(radii) else "linear")
    ax.set_yscale("log" if _spans_decades(result.estimate) else "linear")
    ax.legend()
    return ax


def levels(result: Any, ax: Any) -> Any:
    """Bars whose areas are the levels' shares, since the levels are unevenly spaced."""
    ax = _axes(ax)
    radii = np.array([level.radius for level in result.levels])
    if len(radii):
        ends = np.append(radii[1:], 2 * radii[-1])
        heights = result.shares / np.log2(ends / radii)
        ax.bar(radii, heights, ends - radii, align="edge", edgecolor="white", linewidth=0.5)
        ax.set_xscale("log")
    ax.set(xlabel="radius of the level", ylabel="share of the cost, per doubling")
    bounds = f"optimum {amount(result.lower)} to {amount(result.upper)}"
    ax.set_title(f"cost about {amount(result.estimate)}\n{bounds}")
    return ax


def forest(result: Any, ax: Any) -> Any:
    """The edges, and their ends."""
    if result.segments is None:
        raise ValueError("only a forest of points with two coordinates can be plotted")
    ax = _axes(ax)
    from matplotlib.collections import LineCollection

    thin = len(result.segments) > 2000
    ax.add_collection(LineCollection(result.segments, linewidths=0.4 if thin else 1.0))
    ax.scatter(*result.segments.reshape(-1, 2).T, s=0.2 if thin else 6, c="black", linewidths=0)
    bound = f"optimum at least {amount(result.lower)}"
    ax.set(aspect="equal", title=f"cost {amount(result.cost)}\n{bound}")
    return ax


def removals(result: Any, ax: Any) -> Any:
    """A histogram. If it is high at the radius, the radius cuts through a crowd of pairs."""
    ax, matched = _axes(ax), result.match >= 0
    kinds = {"to a kept row": ~result.mask & ~matched, "to a match": matched}
    shown = {name: result.distance[rows] for name, rows in kinds.items() if rows.any()}
    if shown:
        span = 0, result.radius or 1.0
        ax.hist(list(shown.values()), bins=40, range=span, stacked=True, label=list(shown))
    ax.axvline(result.radius, color="black", linestyle=":", label="radius")
    ax.set(xlabel="distance", ylabel="removed rows")
    ax.set_title(f"{len(result.mask) - len(result.kept):,} of {len(result.mask):,} rows removed")
    ax.legend()
    return ax
