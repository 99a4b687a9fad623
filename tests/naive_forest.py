"""Slow, plain reference implementations of the forest kernels.

An edge is `(u, v, weight)`, and `links` are edges whose weight may be left out. `groups[v]` is the
group of terminal `v`, or -1 if `v` is not a terminal. `distances` is a square matrix.
"""

import itertools
from fractions import Fraction

import numpy as np

import naive


def parts(n, links):
    """The number of each node's connected component."""
    component = list(range(n))
    for u, v, *_ in links:
        component = [component[v] if c == component[u] else c for c in component]
    return component


def connects(groups, links):
    """Whether each group lies in one component."""
    component = parts(len(groups), links)
    occurrences = {(group, component[v]) for v, group in enumerate(groups) if group >= 0}
    return len(occurrences) == len({group for group, _ in occurrences})


def is_acyclic(n, links):
    return len(set(parts(n, links))) == n - len(links)


def lightest(edges):
    """The least weight between each pair of distinct nodes that has an edge."""
    weights = {}
    for u, v, weight in edges:
        if u != v:
            key = min(u, v), max(u, v)
            weights[key] = min(weight, weights.get(key, np.inf))
    return weights


def prune(groups, forest):
    """The edges of a forest without which some group is disconnected."""
    return [e for e in forest if not connects(groups, [f for f in forest if f != e])]


def moats(groups, edges):
    """Goemans-Williamson in exact arithmetic, a merge at a time: the dual and the pruned forest."""
    n = len(groups)
    terminals = [v for v in range(n) if groups[v] >= 0]
    dual = Fraction(0)
    dual_sums = [Fraction(0)] * n  # over the components that contain each node
    forest = []
    while True:
        component = parts(n, forest)
        active = {
            component[u]
            for u, v in itertools.product(terminals, terminals)
            if groups[u] == groups[v] and component[u] != component[v]
        }
        if not active:
            return float(dual), prune(groups, forest)
        rate = [int(component[v] in active) for v in range(n)]
        step, tight_edge = min(
            ((Fraction(w) - dual_sums[u] - dual_sums[v]) / (rate[u] + rate[v]), (u, v, w))
            for u, v, w in edges
            if component[u] != component[v] and rate[u] + rate[v] > 0
        )
        dual_sums = [dual_sums[v] + step * rate[v] for v in range(n)]
        dual += step * len(active)
        forest.append(tight_edge)


def loads(n, children, widths, links):
    """For each link, the total width of the clusters that hold exactly one of its ends."""
    clusters = [{v} for v in range(n)]
    for left, right in children:
        clusters.append(clusters[left] | clusters[right])
    moats = list(zip(clusters, widths, strict=True))
    return [
        sum(width for cluster, width in moats if (u in cluster) != (v in cluster))
        for u, v, *_ in links
    ]


def closure(distances):
    """The lengths of all shortest paths, by Floyd and Warshall's algorithm."""
    dist = np.array(distances, float)
    np.fill_diagonal(dist, 0)
    for via in range(len(dist)):
        dist = np.minimum(dist, dist[:, via, None] + dist[via])
    return dist


def path_heuristic(distances, root, terminals):
    """The cost of the shortest-path heuristic from this root, provided that no two paths tie."""
    dist = closure(distances)
    tree = {root}
    cost = 0.0
    while missing := set(terminals) - tree:
        length, u, v = min((dist[u, v], u, v) for u in tree for v in missing)
        on_path = dist[u] + dist[v] <= length * (1 + 1e-12)
        tree |= set(np.flatnonzero(on_path).tolist())
        cost += length
    return cost


def best_exchange(distances, groups, tree):
    """The largest gain of any key path exchange in a tree, or 0."""
    dist = closure(distances)
    terminals = {v for v, group in enumerate(groups) if group >= 0}
    gains = [0.0]
    for edge in tree:
        kept = [e for e in tree if e != edge]
        while dangling := [e for e in kept if any(_is_dead_end(v, groups, kept) for v in e[:2])]:
            kept.remove(dangling[0])
        component = parts(len(groups), kept)
        nodes = {v for e in kept for v in e[:2]} | terminals
        new_path = min(dist[u, v] for u in nodes for v in nodes if component[u] != component[v])
        key_path = sum(e[2] for e in tree if e not in kept)
        gains.append(key_path - new_path)
    return max(gains)


def _is_dead_end(node, groups, links):
    return groups[node] < 0 and sum(node in e[:2] for e in links) == 1


def optimum(distances, pairs):
    """The cost of the cheapest forest. A distance of inf means that there is no edge.

    Dreyfus and Wagner's recurrence gives the best tree on each set of terminals, and the forest
    is the best partition that splits no pair. It takes 3 ** terminals steps: ten are the limit.
    """
    dist = closure(distances)
    pairs = [(int(s), int(t)) for s, t in pairs if s != t]
    terminals = sorted({v for pair in pairs for v in pair})
    pair_masks = [1 << terminals.index(s) | 1 << terminals.index(t) for s, t in pairs]
    tree = {}  # tree[subset][v] is the cost of connecting the subset and node v
    forest = {0: 0.0}  # only for subsets that split no pair
    for subset in range(1, 1 << len(terminals)):
        splits = list(_proper_subsets(subset))
        if splits:
            branching = np.min([tree[part] + tree[subset ^ part] for part in splits], axis=0)
            tree[subset] = (dist + branching).min(axis=1)
        else:
            tree[subset] = dist[terminals[subset.bit_length() - 1]]
        if all(subset & mask in (0, mask) for mask in pair_masks):
            separate = [forest[part] + forest[subset ^ part] for part in splits if part in forest]
            forest[subset] = min([tree[subset].min(), *separate])
    return float(forest[(1 << len(terminals)) - 1])


def _proper_subsets(subset):
    part = subset
    while part := (part - 1) & subset:
        yield part


def terminal_optimum(distances, pairs):
    """The cost of the cheapest forest whose edges join terminals only."""
    pairs = np.array([pair for pair in pairs if pair[0] != pair[1]], int).reshape(-1, 2)
    terminals, positions = np.unique(pairs, return_inverse=True)
    return optimum(distances[np.ix_(terminals, terminals)], positions.reshape(-1, 2))


def reached(steps, start):
    """The nodes that can be reached from `start`, given a Boolean matrix of the allowed steps."""
    visited = np.arange(len(steps)) == start
    while True:
        extended = visited | steps[visited].any(axis=0)
        if np.array_equal(extended, visited):
            return np.flatnonzero(visited)
        visited = extended


def links(distances, groups):
    """The integral over all widths of how many single-linkage clusters the groups merge away."""
    nodes = range(len(groups))
    contracted = distances * (groups[:, None] != groups)  # zero within a group

    def count_clusters(dist, width):
        return len({min(naive.cluster(dist, v, width, nodes)) for v in nodes})

    total = 0.0
    for width, next_width in itertools.pairwise(np.unique(distances)):
        n_links = count_clusters(distances, width) - count_clusters(contracted, width)
        total += n_links * (next_width - width)
    return total


def kruskal(n, edges):
    """The numbers of the edges that close no cycle with those before them."""
    bought = []
    for i, edge in enumerate(edges):
        if is_acyclic(n, [*(edges[k] for k in bought), edge]):
            bought.append(i)
    return bought


def ascent(distances, root, terminals):
    """Wong's dual ascent, a cut at a time and a terminal at a time: the bound and reduced costs."""
    reduced_costs = np.array(distances, float)
    bound = 0.0
    for terminal in terminals:
        while True:
            root_component = reached(reduced_costs.T == 0, terminal)
            if root in root_component:
                break
            outside = np.setdiff1d(range(len(reduced_costs)), root_component)
            cut = np.ix_(outside, root_component)
            bound += reduced_costs[cut].min()
            reduced_costs[cut] -= reduced_costs[cut].min()
    return bound, reduced_costs


def active_moats(distances, groups):
    """Half the integral over all widths of the number of clusters that split a group."""
    cluster = np.arange(len(groups))
    total = 0.0
    width = 0.0
    while (separated := cluster[:, None] != cluster).any():
        closest = np.where(separated, distances, np.inf).argmin()
        u, v = np.unravel_index(closest, separated.shape)
        is_active = (separated & (groups[:, None] == groups)).any(axis=1)
        total += len(set(cluster[is_active])) * (distances[u, v] - width) / 2
        width = distances[u, v]
        cluster[cluster == cluster[u]] = cluster[v]
    return total


def priced_bound(distances, pairs, ratio=1.0):
    """The best bound from root prices, by counting the clusters at each width."""
    pairs = np.array([pair for pair in pairs if pair[0] != pair[1]], int).reshape(-1, 2)
    terminals = np.unique(pairs)
    group = np.array(parts(len(distances), pairs))
    longest = np.array(
        [distances[*pairs[group[pairs[:, 0]] == group[v]].T].max() for v in terminals]
    )
    between = distances[np.ix_(terminals, terminals)]
    factors = 0.5 ** np.arange(0, 30, 0.5)
    areas = np.zeros(len(factors))
    cluster = np.arange(len(terminals))
    width = 0.0
    while len(terminals) and width < np.inf:
        across = np.where(cluster[:, None] != cluster, between, np.inf)
        prices = np.outer([longest[cluster == each].max() for each in set(cluster)], factors)
        areas += (np.clip(prices, width, across.min()) - width).sum(axis=0)
        u, v = np.unravel_index(across.argmin(), across.shape)
        cluster[cluster == cluster[u]] = cluster[v]
        width = across.min()
    return (areas / (1 / ratio + factors)).max()
