"""Slow and obvious reference implementations, in float64, that tests compare the package with."""

import math

import numpy as np
from scipy.spatial.distance import cdist

EARTH_RADIUS_KM = 6371.0088


def distances(X, metric):
    """All distances between rows, straight from the definitions."""
    X = np.asarray(X)
    if metric.startswith("bit_"):
        bits = np.unpackbits(np.ascontiguousarray(X).view(np.uint8), axis=1)
        return distances(bits, "jaccard" if metric == "bit_jaccard" else "manhattan")
    X = X.astype(np.float64)
    if metric in ("jaccard", "tanimoto"):
        sets = (X != 0).astype(np.float64)
        common = sets @ sets.T
        union = sets.sum(axis=1)[:, None] + sets.sum(axis=1) - common
        return np.where(union > 0, (union - common) / np.maximum(union, 1), 1 - np.eye(len(X)))
    if metric in ("cosine", "angular"):
        dots = sum(np.outer(column, column) for column in X.T)
        norms = np.sqrt(np.outer(np.diag(dots), np.diag(dots)))
        norms[norms == 0] = 1
        cosines = np.clip(dots / norms, -1, 1)
        dist = (norms - dots) / norms if metric == "cosine" else np.arccos(cosines)
        # Near parallel or opposite rows, the cosine loses the digits that matter.
        first, second = np.nonzero(np.abs(cosines) > 1 - 1e-6)
        angles = angles_between(X[first], X[second])
        dist[first, second] = 2 * np.sin(angles / 2) ** 2 if metric == "cosine" else angles
        return dist
    if metric == "weighted_jaccard":
        union = sum(np.maximum.outer(column, column) for column in X.T)
        dist = cdist(X, X, "cityblock") / np.where(union > 0, union, 1)
        return np.where(union > 0, dist, 1 - np.eye(len(X)))
    if metric in ("haversine", "great_circle"):
        lat, lon = (np.radians(X) if metric == "great_circle" else X).T
        of_lat, of_lon = (np.sin((angle[:, None] - angle) / 2) ** 2 for angle in (lat, lon))
        haversine = np.clip(of_lat + np.outer(np.cos(lat), np.cos(lat)) * of_lon, 0, 1)
        sphere_radius = EARTH_RADIUS_KM if metric == "great_circle" else 1
        return 2 * np.arcsin(np.sqrt(haversine)) * sphere_radius
    return cdist(X, X, {"manhattan": "cityblock"}.get(metric, metric))


def angles_between(A, B):
    """Kahan's formula, accurate at every angle. Within rounding of 0 or pi, it gives just that."""
    A, B = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (A, B))
    angles = 2 * np.arctan2(np.linalg.norm(A - B, axis=1), np.linalg.norm(A + B, axis=1))
    angles[angles < 2.0**-50] = 0
    angles[angles > np.pi - 2.0**-50] = np.pi
    return angles


def exact_distances(X, metric):
    """All distances between rows of integers, from their exact differences."""
    X = np.array(X, object)
    differences = np.abs(X[:, None] - X).astype(np.float64)
    if metric == "hamming":
        return (differences != 0).mean(axis=2)
    p = {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf}[metric]
    return np.linalg.norm(differences, ord=p, axis=2)


def greedy(adjacent, order):
    """The members of the greedy MIS, in the order in which they join."""
    members = []
    for v in order:
        if not adjacent[v, members].any():
            members.append(v)
    return np.array(members, np.int64)


def greedy_queries(adjacent, order):
    """The pairs that the greedy evaluates, if each vertex stops at its first adjacent member."""
    members = []
    queries = 0
    for v in order:
        row = adjacent[v, members]
        queries += row.argmax() + 1 if row.any() else len(members)
        if not row.any():
            members.append(v)
    return queries


def oracle(adjacent, order, rank):
    """The paper's Algorithm 2, as printed. Returns the answer, the calls and the queries."""
    calls = 1
    queries = 0
    for earlier in range(rank):
        queries += 1
        if adjacent[order[earlier], order[rank]]:
            member, more_calls, more_queries = oracle(adjacent, order, earlier)
            calls += more_calls
            queries += more_queries
            if member:
                return False, calls, queries
    return True, calls, queries


def cluster(distances, v, width, among):
    """The single-linkage cluster of `v` in `among`, at the threshold `width`."""
    found = {v}
    frontier = [v]
    while frontier:
        u = frontier.pop()
        new = [w for w in among if w not in found and distances[u, w] <= width]
        found.update(new)
        frontier += new
    return found


def edit_distance(a, b):
    """The Levenshtein distance."""
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        above = row
        row = [i]
        for j, y in enumerate(b, 1):
            row.append(min(above[j] + 1, row[-1] + 1, above[j - 1] + (x != y)))
    return row[-1]


def max_misses(runs, delta):
    """A count of misses that a correct estimator exceeds with probability below 1e-4."""
    tail = 1.0
    count = -1
    while tail >= 1e-4:
        count += 1
        tail -= math.comb(runs, count) * delta**count * (1 - delta) ** (runs - count)
    return count


def connects(edges, pairs, n):
    """Whether these edges have no cycle, and join each pair."""
    parent = list(range(n))

    def find(v):
        while parent[v] != v:
            parent[v] = parent[parent[v]]
            v = parent[v]
        return v

    for u, v in np.asarray(edges).tolist():
        if find(u) == find(v):
            return False
        parent[find(u)] = find(v)
    return all(find(s) == find(t) for s, t in np.asarray(pairs).tolist())
