"""What a user would run instead. Each is written to be as fast as its library allows."""

import time

import numba
import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist


def greedy_on_matrix(adjacent):
    """The positions that the greedy MIS picks in a Boolean matrix."""
    removed, picks = np.zeros(len(adjacent), bool), []
    for v in range(len(adjacent)):
        if not removed[v]:
            picks.append(v)
            removed |= adjacent[v]
    return picks


def cdist_greedy(X, radius, order):
    return order[greedy_on_matrix(cdist(X[order], X[order]) <= radius)]


def blas_greedy(X, radius, order, block=2048, tile=4096):
    """Greedy at a cosine radius, by float32 matrix products. Returns the picks and the pairs."""
    members, picks, count, pairs = np.empty(X.shape, np.float32), [], 0, 0
    products = np.empty(block * tile, np.float32)
    for at in range(0, len(order), block):
        ids = order[at : at + block]
        rows = X[ids].astype(np.float32)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
        for start in range(0, count, tile):
            some = members[start : min(start + tile, count)]
            out = products[: len(rows) * len(some)].reshape(len(rows), len(some))
            pairs += out.size
            keep = np.matmul(rows, some.T, out=out).max(axis=1, initial=-1) < 1 - radius
            ids, rows = (ids, rows) if keep.all() else (ids[keep], rows[keep])
        chosen = greedy_on_matrix(rows @ rows.T >= 1 - radius)
        pairs += len(rows) ** 2
        members[count : count + len(chosen)] = rows[chosen]
        count += len(chosen)
        picks.append(ids[chosen])
    return np.concatenate(picks), pairs


def blas_rate(dims):
    """Pairs a second of a bare float32 product, on all cores."""
    a, b = np.random.default_rng(0).random((2, 4096, dims), np.float32)
    out, times = np.empty((4096, 4096), np.float32), []
    for _ in range(12):
        start = time.perf_counter()
        np.matmul(a, b.T, out=out)
        times.append(time.perf_counter() - start)
    return out.size / min(times)


@numba.njit(cache=True)
def _greedy_on_pairs(pairs, n):
    """`pairs` are (earlier, later) ranks, in any order."""
    first, following = np.full(n, -1), np.empty(len(pairs), np.int64)
    for k in range(len(pairs)):
        following[k], first[pairs[k, 0]] = first[pairs[k, 0]], k
    member = np.ones(n, np.bool_)
    for v in range(n):
        k = first[v] if member[v] else -1
        while k >= 0:
            member[pairs[k, 1]], k = False, following[k]
    return member


def kdtree_greedy(X, radius, order, dense):
    """By all close pairs, or where the graph is `dense`, by one ball for each member."""
    points = X[order]
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    if not dense:
        return order[_greedy_on_pairs(tree.query_pairs(radius, output_type="ndarray"), len(X))]
    removed, picks = np.zeros(len(X), bool), []
    for at in range(0, len(X), 1024):
        for v in at + np.flatnonzero(~removed[at : at + 1024]):
            if not removed[v]:
                picks.append(v)
                removed[tree.query_ball_point(points[v], radius, return_sorted=False)] = True
    return order[picks]


def kdtree_greedy_on_earth(places, km, order, dense):
    lat, lon = np.radians(places).T
    xyz = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return kdtree_greedy(xyz, 2 * np.sin(km / 6371.0088 / 2), order, dense)


def rdkit_fingerprints(packed):
    from rdkit import DataStructs

    return [DataStructs.CreateFromBinaryText(row.tobytes()) for row in packed]


def leader_picks(fingerprints, radius):
    from rdkit.SimDivFilters.rdSimDivPickers import LeaderPicker

    picks = LeaderPicker().LazyBitVectorPick(fingerprints, len(fingerprints), radius, numThreads=2)
    return np.array(picks)


def spanning_tree_cost(X):
    import quitefastmst

    quitefastmst.omp_set_num_threads(2)
    return float(quitefastmst.mst_euclid(X)[0].sum())


def _unit(X):
    return X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1e-30)


def kmeans_recipe(X, radius, clusters=1024):
    """SemDeDup's recipe: faiss's k-means, and then the greedy on all pairs of each cluster."""
    import faiss

    X = _unit(X)
    kmeans = faiss.Kmeans(X.shape[1], clusters, niter=10, spherical=True, seed=0)
    kmeans.train(X)
    labels, kept = kmeans.index.search(X, 1)[1].ravel(), []
    for ids in np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1]):
        rows = X[ids]
        pairs = np.argwhere(np.triu(rows @ rows.T >= 1 - radius, 1))
        kept.append(ids[_greedy_on_pairs(pairs, len(ids))])
    return np.sort(np.concatenate(kept))


def _greedy_on_index(index, X, threshold):
    """The greedy on the pairs that a faiss index finds."""
    index.add(X)
    limits, _, found = index.range_search(X, threshold)
    pairs = np.column_stack([found, np.arange(len(X)).repeat(np.diff(limits).astype(int))])
    return np.flatnonzero(_greedy_on_pairs(pairs[pairs[:, 0] < pairs[:, 1]], len(X)))


def ivf_greedy(X, radius, lists=1024, query_codes=4):
    import faiss

    X = _unit(X)
    index = faiss.index_factory(X.shape[1], f"IVF{lists},Flat", faiss.METRIC_INNER_PRODUCT)
    index.train(X)
    index.nprobe = query_codes
    return _greedy_on_index(index, X, 1 - radius)


def multi_hash_greedy(hashes, radius, tables, bits, flips):
    """Exact if `tables * (flips + 1)` exceeds the radius."""
    import faiss

    index = faiss.IndexBinaryMultiHash(8 * hashes.shape[1], tables, bits)
    index.nflip = flips
    return _greedy_on_index(index, hashes, radius + 1)


def semhash_kept(X, radius):
    from semhash import SemHash

    class Lookup:
        def encode(self, names, **options):
            return X[list(map(int, names))]

    index = SemHash.from_embeddings(X, list(map(str, range(len(X)))), model=Lookup())
    return np.sort(list(map(int, index.self_deduplicate(threshold=1 - radius).selected)))
