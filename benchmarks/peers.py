"""The peers: what a user would run instead of this package, each as fast as its library allows."""

import re
import time

import numba
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist, pdist, squareform

import real_data

_EARTH_RADIUS_KM = 6371.0088
_WORD = re.compile(r"\w+")


def greedy_on_matrix(adjacent):
    """The members of the greedy MIS of a Boolean adjacency matrix, in the order of its rows."""
    removed = np.zeros(len(adjacent), bool)
    members = []
    for v in range(len(adjacent)):
        if not removed[v]:
            members.append(v)
            removed |= adjacent[v]
    return members


def cdist_greedy(X, radius, order):
    """The greedy MIS from the full matrix of Euclidean distances."""
    return order[greedy_on_matrix(cdist(X[order], X[order]) <= radius)]


def block_greedy(items, radius, distances, block=2048):
    """The greedy MIS of a list, from a function that gives the matrix of two lists' distances."""
    members = []
    for start in range(0, len(items), block):
        ids = np.arange(start, min(start + block, len(items)))
        if members:
            to_members = distances(items[start : start + block], [items[i] for i in members])
            ids = ids[to_members.min(axis=1) > radius]
        uncovered = [items[i] for i in ids]
        members += ids[greedy_on_matrix(distances(uncovered, uncovered) <= radius)].tolist()
    return members


def dijkstra_greedy(graph, radius):
    """The greedy MIS under shortest paths, with one bounded search from each member."""
    graph = (graph + graph.T).tocsr()
    removed = np.zeros(graph.shape[0], bool)
    members = []
    for v in range(len(removed)):
        if not removed[v]:
            members.append(v)
            removed |= dijkstra(graph, indices=v, limit=radius) <= radius
    return members


def blas_greedy(X, radius, order, block=2048, tile=4096):
    """The greedy MIS at a cosine radius by float32 matrix products, and the pairs evaluated.

    Each `block` of rows is compared with the members so far, one `tile` of them at a time. The rows
    that remain are then compared with each other.
    """
    member_rows = np.empty(X.shape, np.float32)
    member_ids = []
    n_members = 0
    n_evals = 0
    products = np.empty(block * tile, np.float32)
    for block_start in range(0, len(order), block):
        ids = order[block_start : block_start + block]
        rows = X[ids].astype(np.float32)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
        for tile_start in range(0, n_members, tile):
            tile_rows = member_rows[tile_start : min(tile_start + tile, n_members)]
            out = products[: len(rows) * len(tile_rows)].reshape(len(rows), len(tile_rows))
            n_evals += out.size
            keep = np.matmul(rows, tile_rows.T, out=out).max(axis=1, initial=-1) < 1 - radius
            if not keep.all():
                ids = ids[keep]
                rows = rows[keep]
        chosen = greedy_on_matrix(rows @ rows.T >= 1 - radius)
        n_evals += len(rows) ** 2
        member_rows[n_members : n_members + len(chosen)] = rows[chosen]
        n_members += len(chosen)
        member_ids.append(ids[chosen])
    return np.concatenate(member_ids), n_evals


def blas_rate(dims):
    """Pairs of rows a second in a bare float32 matrix product, on all cores."""
    a, b = np.random.default_rng(0).random((2, 4096, dims), np.float32)
    out = np.empty((4096, 4096), np.float32)
    times = []
    for _ in range(12):
        start = time.perf_counter()
        np.matmul(a, b.T, out=out)
        times.append(time.perf_counter() - start)
    return out.size / min(times)


@numba.njit(cache=True)
def _greedy_on_pairs(pairs, n):
    """The mask of the greedy MIS, given the edges as (earlier, later) ranks in any order."""
    first_edge = np.full(n, -1)  # a linked list for each vertex, of its edges to later vertices
    next_edge = np.empty(len(pairs), np.int64)
    for edge in range(len(pairs)):
        next_edge[edge] = first_edge[pairs[edge, 0]]
        first_edge[pairs[edge, 0]] = edge
    is_member = np.ones(n, np.bool_)
    for v in range(n):
        edge = first_edge[v] if is_member[v] else -1
        while edge >= 0:
            is_member[pairs[edge, 1]] = False
            edge = next_edge[edge]
    return is_member


def kdtree_greedy(X, radius, order, dense):
    """The greedy MIS by a k-d tree: from all close pairs, or if `dense`, by a ball per member."""
    points = X[order]
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    if not dense:
        return order[_greedy_on_pairs(tree.query_pairs(radius, output_type="ndarray"), len(X))]
    removed = np.zeros(len(X), bool)
    members = []
    for start in range(0, len(X), 1024):  # in blocks, so that NumPy skips most removed points
        for v in start + np.flatnonzero(~removed[start : start + 1024]):
            if not removed[v]:
                members.append(v)
                removed[tree.query_ball_point(points[v], radius, return_sorted=False)] = True
    return order[members]


def kdtree_greedy_on_earth(places, km, order, dense):
    """`kdtree_greedy` at a great-circle radius, which is a chord length between unit vectors."""
    chord = 2 * np.sin(km / _EARTH_RADIUS_KM / 2)
    return kdtree_greedy(real_data.unit_vectors(places), chord, order, dense)


def kdtree_components_on_earth(places, km):
    """The component of each place, from all the pairs that a k-d tree finds."""
    chord = 2 * np.sin(km / _EARTH_RADIUS_KM / 2)
    pairs = cKDTree(real_data.unit_vectors(places)).query_pairs(chord, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), (len(places), len(places)))
    return connected_components(graph, directed=False)[1]


def loop_over_keys(X, radius, keys):
    """The mask of the kept rows, from one matrix of distances for each key."""
    by_key = np.argsort(keys, kind="stable")
    mask = np.ones(len(X), bool)
    for rows in np.split(by_key, np.flatnonzero(np.diff(keys[by_key])) + 1):
        near = pdist(X[rows], "sqeuclidean") <= radius**2
        if near.any():
            adjacent = np.triu(squareform(near))
            for i in np.flatnonzero(adjacent.any(axis=1)):
                if mask[rows[i]]:
                    mask[rows[adjacent[i]]] = False
    return mask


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


def normalised(X):
    return X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1e-30)


def kmeans_recipe(X, radius, n_clusters=2048):
    """SemDeDup's recipe on SuperKMeans: cluster, then take the greedy MIS within each cluster."""
    from superkmeans import SuperKMeans

    X = normalised(X)
    kmeans = SuperKMeans(n_clusters, X.shape[1], quantizer="sq8", angular=True)
    centroids = kmeans.train(X, overwrite_input=True)  # rotates our copy, which keeps its products
    labels = kmeans.assign_training_points(X, centroids)
    kept = []
    for ids in np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1]):
        rows = X[ids]
        pairs = np.column_stack(np.divmod(np.flatnonzero(rows @ rows.T >= 1 - radius), len(ids)))
        kept.append(ids[_greedy_on_pairs(pairs[pairs[:, 0] < pairs[:, 1]], len(ids))])
    return np.sort(np.concatenate(kept))


def _greedy_on_index(index, X, threshold):
    """The greedy MIS on the pairs that a faiss index's range search finds."""
    index.add(X)
    limits, _, db_ids = index.range_search(X, threshold)
    query_ids = np.arange(len(X)).repeat(np.diff(limits).astype(int))
    pairs = np.column_stack([db_ids, query_ids])
    return np.flatnonzero(_greedy_on_pairs(pairs[pairs[:, 0] < pairs[:, 1]], len(X)))


def ivf_greedy(X, radius, nlist=1024, nprobe=4):
    """The greedy MIS at a cosine radius, on the pairs that an inverted-file index finds."""
    import faiss

    X = normalised(X)
    index = faiss.index_factory(X.shape[1], f"IVF{nlist},Flat", faiss.METRIC_INNER_PRODUCT)
    index.train(X)
    index.nprobe = nprobe
    return _greedy_on_index(index, X, 1 - radius)


def multi_hash_greedy(hashes, radius, n_tables, key_bits, n_flips):
    """The greedy MIS by multi-index hashing. It is exact if `n_tables * (n_flips + 1) > radius`."""
    import faiss

    index = faiss.IndexBinaryMultiHash(8 * hashes.shape[1], n_tables, key_bits)
    index.nflip = n_flips
    return _greedy_on_index(index, hashes, radius + 1)  # faiss finds distances below its radius


def semhash_kept(X, radius):
    """The rows that semhash keeps. It wants texts, so it gets the row numbers as strings."""
    from semhash import SemHash

    class LookupModel:
        def encode(self, names, **options):
            return X[list(map(int, names))]

    index = SemHash.from_embeddings(X, list(map(str, range(len(X)))), model=LookupModel())
    return np.sort(list(map(int, index.self_deduplicate(threshold=1 - radius).selected)))


def python_shingles(text, size, unit):
    """A text's shingles as strings. They may repeat, since rensa takes lists faster than sets."""
    text = text.lower()
    if unit == "char":
        return [text[k : k + size] for k in range(max(len(text) - size + 1, 1))]
    words = _WORD.findall(text)
    shifted = (words[k:] for k in range(size))
    return list(map(" ".join, zip(*shifted, strict=False))) or [" ".join(words)]


def rensa_mask(texts, size, unit, radius, n_bands):
    """Which texts rensa's deduplicator keeps. It checks candidates against their sketches."""
    from rensa import RMinHashDeduplicator

    index = RMinHashDeduplicator(1 - radius, num_perm=128, use_lsh=True, num_bands=n_bands)
    pairs = ((str(k), python_shingles(text, size, unit)) for k, text in enumerate(texts))
    return np.array(index.add_pairs(pairs))


def rensa_flags(token_lists, radius, n_bands):
    """Which texts rensa's batch pipeline flags as having a duplicate, whether earlier or later."""
    from rensa import RMinHash, RMinHashLSH

    sketches = RMinHash.digest_matrix_from_token_sets_rho(token_lists, 128, 42)
    index = RMinHashLSH(1 - radius, 128, n_bands)
    return np.array(index.query_duplicate_flags_matrix_one_shot(sketches))
