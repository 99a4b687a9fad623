"""One small object of each kind that users may have pickled, and what it answers.

With a release on the path, this writes that release's file:

    PYTHONPATH=tests python -m pickles.objects tests/pickles/version-2-COMMIT.pickle.xz

The file maps each name to its pickles and their answers. From version 2 on, the entry "files"
holds the contents of the files that some objects refer to, by relative path.
"""

import contextlib
import dataclasses
import functools
import lzma
import math
import operator
import os
import pickle
import sys
import tempfile
from pathlib import Path

import networkx as nx
import numba
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import sublinear as sl

PROTOCOLS = 0, 4, 5
MODIFIED_NS = 10**18  # a Dask array on files checks the time at which they were written


def first_column_distance(a, b):
    return abs(a[0] - b[0])


def are_consecutive(i, j, step):
    return abs(i - j) == step


def graphs(X, folder):
    labelled = nx.relabel_nodes(nx.random_geometric_graph(24, 0.4, seed=0), lambda v: ("at", v))
    np.save(f"{folder}/X.npy", X)
    for metric in "euclidean", "cityblock", "chebyshev", "cosine", "angular", "haversine":
        yield metric, sl.radius_graph(X, 0.2, metric)
    bits = cdist(X, X) < 0.5
    for metric, radius in ("hamming", 0.2), ("tanimoto", 0.4), ("bit_hamming", 4):
        yield metric, sl.radius_graph(bits, radius, metric)
    yield "bit_jaccard", sl.radius_graph(np.packbits(bits, axis=1), 0.4, "bit_jaccard")
    yield "great_circle", sl.radius_graph(X, 20, "great_circle")
    yield "float16", sl.radius_graph(X.astype(np.float16), 0.2)
    yield "sparse rows", sl.radius_graph(sparse.csr_array(X), 0.2)
    yield "square", sl.radius_graph(cdist(X, X), 0.2, "precomputed")
    yield "condensed", sl.radius_graph(pdist(X), 0.2, "precomputed")
    yield "function", sl.radius_graph(X, 0.2, math.dist)
    yield "implicit", sl.implicit_graph(5, operator.ne, batched=True)
    yield "paths", sl.radius_graph(labelled, 2, "shortest_path")
    yield "memory map", sl.radius_graph(np.load(f"{folder}/X.npy", "r"), 0.2, memory="1 MB")
    yield "oracle on points", sl.MISOracle(sl.radius_graph(X, 0.2), rng=0, workers=1)
    for name, graph in ("matrix", bits), ("lists", sparse.csr_array(bits)), ("labels", labelled):
        yield f"oracle on {name}", sl.MISOracle(graph, rng=0)
    yield "weighted_jaccard", sl.radius_graph(X, 0.2, "weighted_jaccard")
    yield "sparse distances", sl.radius_graph(sparse.csr_array(cdist(X, X)), 0.2, "precomputed")
    names = [f"row {i}" for i in range(len(X))]
    yield "aliases", sl.MISOracle(pd.DataFrame(bits, names, names), order=names[::-1])
    used = sl.radius_graph(X, 0.2, math.dist)
    sl.greedy_mis(used, rng=0)
    yield "used function", used
    yield "compiled metric", sl.radius_graph(X, 0.1, numba.njit(first_column_distance))
    yield "compiled adjacency", sl.implicit_graph(9, numba.njit(are_consecutive), (1,))


def results(X, folder):
    graph = sl.radius_graph(X, 0.2)
    pairs = np.arange(len(X)).reshape(-1, 2)
    with open(f"{folder}/tiny.dat", "w") as file:
        file.write("N 3\nE 0 1 4\nE 1 2 5\nS 0 2\n")
    for result in [
        sl.estimate_mis(graph, rng=0),
        sl.mis_curve(X, [0.1, 0.2], rng=0),
        sl.radius_for_size(X, 1, rng=0),
        sl.steiner_forest(X, pairs),
        sl.estimate_steiner_forest(X, pairs, rng=0),
        sl.read_stp(f"{folder}/tiny.dat"),
        sl.paper.oracle(graph, range(5), rng=0),
        sl.paper.alg_mul(graph, rng=0),
        sl.paper.level_sum(X, pairs, eps=None, rng=0),
        sl.paper.build_forest(X, pairs, rng=0),
        sl.paper.instance_i1(3),
        sl.deduplicate(X[6:], 0.2, against=X[:6]),
        sl.estimate_duplicates(X, 0.2, rng=0),
    ]:
        yield type(result).__name__, result


def clusters_keys_and_links(X):
    keys = np.arange(len(X)) % 3
    streets = nx.MultiGraph(nx.grid_2d_graph(3, 3))
    ends = [((0, 0), (2, 2))]
    links = [((0, 1), (1, 1))]
    texts = ["the ferry leaves at nine", "snow on the passes", "The ferry leaves at nine!"]
    yield "clusters", sl.cluster_duplicates(X, 0.2)
    yield "clusters by key", sl.cluster_duplicates(pd.DataFrame(X), 0.3, by=keys, recall=0.9)
    yield "clusters of nodes", sl.cluster_duplicates(streets, 1, by=keys[:9])
    yield "by key", sl.deduplicate(X[6:], 0.3, against=X[:6], by=keys[6:], against_by=keys[:6])
    yield "estimate by key", sl.estimate_duplicates(X, 0.3, by=keys, rng=0)
    yield "existing", sl.steiner_forest(X, [(0, 1), (2, 3)], existing=[(1, 2), (0, 9)])
    yield "existing streets", sl.steiner_forest(streets, ends, existing=links)
    yield "existing estimate", sl.estimate_steiner_forest(streets, ends, existing=links, rng=0)
    yield "shingles", sl.radius_graph(sl.shingles(texts), 0.3, "jaccard")


def functions():
    """A function pickles as its module and name, as in a saved pipeline."""
    for package in sl, sl.paper:
        for name in package.__all__:
            if isinstance(getattr(package, name), type(functions)):
                yield f"function {name}", functools.partial(getattr(package, name))


def objects(folder):
    X = np.random.default_rng(0).random((24, 2))
    kinds = graphs(X, folder), results(X, folder), clusters_keys_and_links(X), functions()
    return {name: thing for kind in kinds for name, thing in kind}


def small_files():
    """Write a .npy and a Parquet file to the working folder, and return their contents."""
    X = np.random.default_rng(0).random((24, 2))
    np.save("rows.npy", np.asfortranarray(X[:10]))
    pd.DataFrame({"id": range(14), "v": list(X[10:])}).to_parquet("rows.parquet", row_group_size=5)
    return {name: Path(name).read_bytes() for name in ("rows.npy", "rows.parquet")}


def restore_files(files):
    """Put all the files that `file_objects` refers to in the working folder."""
    for name, contents in files.items():
        Path(name).write_bytes(contents)
        os.utime(name, ns=(MODIFIED_NS, MODIFIED_NS))
    np.save("large.npy", np.arange(40.0)[:, None] * np.ones(2**16))  # too large to pickle as rows


def file_objects():
    """Objects that refer to files in the working folder."""
    rows = sl.FileRows(["rows.npy", "rows.parquet"], "v")
    large = np.load("large.npy", "r")
    large.filename = "large.npy"
    return {
        "FileRows": rows,
        "graph on files": sl.radius_graph(rows, 0.2),
        "large memory map": sl.radius_graph(large, 300.0),
        "to_dask": rows.to_dask(),
        "graph on to_dask": sl.radius_graph(rows.to_dask(), 0.2),
        "oracle on to_dask": sl.MISOracle(sl.radius_graph(rows.to_dask(), 0.2), rng=0),
    }


def answers(thing):
    """What an object says, in plain Python values."""
    if type(thing).__name__ == "Graph":
        return {"members": sl.greedy_mis(thing, rng=0).tolist()}
    if isinstance(thing, sl.MISOracle):
        return {"order": thing.order.tolist(), "members": thing.contains(thing.order).tolist()}
    if isinstance(thing, functools.partial):
        return {"name": thing.func.__name__}
    if hasattr(thing, "__array__"):
        return {"rows": np.asarray(thing).tolist()}
    values = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    dense = {k: v.toarray() if sparse.issparse(v) else v for k, v in values.items()}
    return {name: np.asarray(value).tolist() for name, value in dense.items()}


def write_release(path):
    with lzma.open(path, "wb") as out, tempfile.TemporaryDirectory() as folder:
        with contextlib.chdir(folder):
            files = small_files()
            restore_files(files)
            entries = {"files": files}
            for name, thing in (objects(".") | file_objects()).items():
                pickles = [pickle.dumps(thing, protocol) for protocol in PROTOCOLS]
                entries[name] = pickles, answers(thing)
        pickle.dump(entries, out)


if __name__ == "__main__":
    import pickles.objects  # so that the pickles name this module, and not __main__

    pickles.objects.write_release(sys.argv[1])
