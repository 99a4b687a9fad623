"""One small object of each kind that users may have pickled, and what it answers.

With a release on the path, this writes that release's file:

    python tests/pickles/objects.py tests/pickles/version-1.pickle.xz
"""

import dataclasses
import lzma
import math
import operator
import pickle
import sys
import tempfile

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import sublinear as sl

PROTOCOLS = 0, 4, 5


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


def results(X, folder):
    graph, pairs = sl.radius_graph(X, 0.2), np.arange(len(X)).reshape(-1, 2)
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
    ]:
        yield type(result).__name__, result


def objects(folder):
    X = np.random.default_rng(0).random((24, 2))
    return dict([*graphs(X, folder), *results(X, folder)])


def answers(thing):
    """What an object says, in plain Python values."""
    if type(thing).__name__ == "Graph":
        return {"members": sl.greedy_mis(thing, rng=0).tolist()}
    if isinstance(thing, sl.MISOracle):
        return {"order": thing.order.tolist(), "members": thing.contains(thing.order).tolist()}
    values = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    dense = {k: v.toarray() if sparse.issparse(v) else v for k, v in values.items()}
    return {name: np.asarray(value).tolist() for name, value in dense.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, lzma.open(sys.argv[1], "wb") as out:
        made = objects(scratch).items()
        pickle.dump(
            {name: ([pickle.dumps(it, k) for k in PROTOCOLS], answers(it)) for name, it in made},
            out,
        )
