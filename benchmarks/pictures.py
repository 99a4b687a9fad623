"""Draws the pictures in docs/, and prints the figures behind the scaling plot.

python benchmarks/pictures.py
"""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import families
import real_data
import sublinear as sl
from bench_scale import estimates
from conftest import PairCounter, timed

DOCS = Path(__file__).parent.parent / "docs"
SIZES = np.array([10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6])
LARGE_SIZES = 10 ** np.arange(4, 10)
RADII = np.array([0.003, 0.008, 0.011, 0.014, 0.02, 0.03, 0.05, 0.1])  # at 10^6 points


def worst_case(n):
    """`(queries, seconds)` for each line of the plot, at the estimate's worst radius."""
    cube = np.random.default_rng(0).random((n, 3))
    flat = np.column_stack([cube, np.zeros(n)])  # a fourth coordinate rules out the cell index
    radii = RADII * (10**6 / n) ** (1 / 3)  # the same expected degrees at each size
    radius = max(radii, key=lambda r: sl.estimate_mis(sl.radius_graph(flat, r), rng=0).queries)
    result, seconds = timed(lambda: sl.estimate_mis(sl.radius_graph(flat, radius), rng=0))
    cells, cell_seconds = timed(lambda: sl.estimate_mis(sl.radius_graph(cube, radius), rng=0))
    counter = PairCounter()
    sl.greedy_mis(sl.radius_graph(flat, radius), rng=0, progress=counter)
    exact_seconds = timed(lambda: sl.greedy_mis(sl.radius_graph(flat, radius), rng=0))[1]
    return [
        (counter.n_evals, exact_seconds),
        (result.queries, seconds),
        (cells.queries, cell_seconds),
    ]


def seconds_on_large_input(ax):
    """Plot the time of both estimators and of NumPy's permutation. 10^9 hashes need 15 GB."""
    seconds = {}
    for n in LARGE_SIZES.tolist():
        for name, make in families.LARGE.items():
            if n < 10**9 or name == "hashes":
                for call_name, call in estimates(*make(n)).items():
                    seconds.setdefault(f"{call_name}, {name}", []).append(timed(call, 8)[1])
        if n < 10**9:
            shuffle = partial(np.random.default_rng(0).permutation, n)
            seconds.setdefault("rng.permutation(n)", []).append(timed(shuffle, 8)[1])
    for k, (name, times) in enumerate(seconds.items()):
        print(f"| {name} |", " | ".join(f"{time:.2g}" for time in times), "|")
        style = {"color": "grey", "linestyle": ":"} if k == 4 else {"color": f"C{3 + k}"}
        ax.loglog(LARGE_SIZES[: len(times)], times, marker=".", label=name, **style)
    ax.set(xlabel="items", ylabel="seconds", title="Hashes and points in the plane")


def scaling():
    measured = np.array([worst_case(n) for n in SIZES])  # by size, line, and queries or seconds
    figure, axes = pyplot.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
    names = "exact greedy, general scan", "estimate, general scan", "estimate, cell index"
    for k, name in enumerate(names):
        queries = measured[:, k, 0]
        exponent = np.log10(queries[-1] / queries[0]) / 2  # the sizes span two powers of ten
        print(f"{name}: {queries[-1]:.3g} queries at 10^6, exponent {exponent:.2f}")
        for ax, values in zip(axes[:2], measured[:, k].T, strict=True):
            ax.loglog(SIZES, values, marker="o", label=name)
    axes[0].loglog(SIZES, 10 * SIZES**1.5, ":", color="grey", label="$10 n^{1.5}$")
    axes[0].set(xlabel="points", ylabel="queries", title="The unit cube, at the worst radius")
    axes[1].set(xlabel="points", ylabel="seconds", title="The same")
    seconds_on_large_input(axes[2])
    for ax in axes[0], axes[2]:
        ax.legend(fontsize="small")
    figure.savefig(DOCS / "scaling.png", dpi=100)


def overview():
    places = real_data.places()
    rng = np.random.default_rng(0)
    metric = "great_circle"
    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    sl.mis_curve(places, np.geomspace(0.5, 30, 20), metric=metric, keep="random", rng=0).plot(left)
    left.set(title="World places that remain", xlabel="radius, km")
    tree = sl.estimate_steiner_forest(places, groups=[range(len(places))], metric=metric, rng=0)
    tree.plot(middle)
    middle.set(xlabel="radius of the level, km")
    towns = rng.random((25, 2)) * (130, 100)
    sites = towns.repeat(16, axis=0) + rng.normal(0, 4, (400, 2))
    sl.steiner_forest(sites, groups=np.arange(400).reshape(25, 16)).plot(right)
    figure.savefig(DOCS / "overview.png", dpi=90)


if __name__ == "__main__":
    overview()
    scaling()
