"""Slow, plain twins of the forest kernels. An edge is `(u, v, weight)`; a label of -1 is none."""

import itertools
from fractions import Fraction

import numpy as np

import naive


def parts(n, links):
    """A component number for each node."""
    part = list(range(n))
    for u, v, *_ in links:
        old, new = part[u], part[v]
        part = [new if p == old else p for p in part]
    return part


def connects(labels, links):
    part = parts(len(labels), links)
    homes = {(label, part[v]) for v, label in enumerate(labels) if label >= 0}
    return len(homes) == len({label for label, _ in homes})


def is_acyclic(n, links):
    return len(set(parts(n, links))) == n - len(links)


def lightest(edges):
    """The weight of each pair of distinct nodes that has an edge."""
    best = {}
    for u, v, weight in edges:
        if u != v:
            key = min(u, v), max(u, v)
            best[key] = min(weight, best.get(key, np.inf))
    return best


def prune(labels, forest):
    """The edges of a forest that cannot be spared."""
    return [e for e in forest if not connects(labels, [f for f in forest if f != e])]


def moats(labels, edges):
    """Moat growing in exact arithmetic, one merge at a time: the dual and the pruned forest."""
    n, dual, forest = len(labels), Fraction(0), []
    load = [Fraction(0)] * n
    while True:
        part = parts(n, forest)
        terminals = [v for v in range(n) if labels[v] >= 0]
        active = {
            part[u]
            for u, v in itertools.product(terminals, terminals)
            if labels[u] == labels[v] and part[u] != part[v]
        }
        if not active:
            return float(dual), prune(labels, forest)
        step, edge = min(
            ((Fraction(w) - load[u] - load[v]) / rate, (u, v, w))
            for u, v, w in edges
            if part[u] != part[v] and (rate := (part[u] in active) + (part[v] in active))
        )
        load = [load[v] + step * (part[v] in active) for v in range(n)]
        dual += step * len(active)
        forest.append(edge)


def loads(n, children, widths, links):
    """For each link, the total width of the clusters that hold exactly one of its ends."""
    clusters = [{v} for v in range(n)]
    for a, b in children:
        clusters.append(clusters[a] | clusters[b])
    moats = list(zip(clusters, widths, strict=True))
    return [sum(y for inside, y in moats if (u in inside) != (v in inside)) for u, v, *_ in links]


def closure(distances):
    """All shortest paths."""
    table = np.array(distances, float)
    np.fill_diagonal(table, 0)
    for via in range(len(table)):
        table = np.minimum(table, table[:, via, None] + table[via])
    return table


def path_heuristic(distances, root, terminals):
    """The cost of joining the nearest terminal to the tree, again and again, if nothing ties."""
    table, tree, cost = closure(distances), {root}, 0.0
    while missing := set(terminals) - tree:
        length, u, v = min((table[u, v], u, v) for u in tree for v in missing)
        tree |= set(np.flatnonzero(table[u] + table[v] <= length * (1 + 1e-12)).tolist())
        cost += length
    return cost


def best_exchange(distances, labels, tree):
    """The most that a tree gains by giving up one key path for a shortest path."""
    table, gains = closure(distances), [0.0]
    for edge in tree:
        rest = [e for e in tree if e != edge]
        while spare := [e for e in rest if any(_is_dead_end(v, labels, rest) for v in e[:2])]:
            rest.remove(spare[0])
        part = parts(len(labels), rest)
        nodes = {v for e in rest for v in e[:2]} | {v for v, x in enumerate(labels) if x >= 0}
        bridge = min(table[u, v] for u in nodes for v in nodes if part[u] != part[v])
        gains.append(sum(e[2] for e in tree if e not in rest) - bridge)
    return max(gains)


def _is_dead_end(node, labels, links):
    return labels[node] < 0 and sum(node in e[:2] for e in links) == 1


def optimum(distances, pairs):
    """The cost of the cheapest forest, for a square table with inf for no edge.

    Dreyfus and Wagner's recurrence gives the best tree on each set of terminals, and the forest
    is the best partition that splits no pair. It takes 3 ** terminals steps: ten are the limit.
    """
    table = closure(distances)
    pairs = [(int(s), int(t)) for s, t in pairs if s != t]
    terminals = sorted({v for pair in pairs for v in pair})
    masks = [1 << terminals.index(s) | 1 << terminals.index(t) for s, t in pairs]
    tree, forest = {}, {0: 0.0}
    for subset in range(1, 1 << len(terminals)):
        splits = list(_proper_subsets(subset))
        if splits:
            fork = np.min([tree[part] + tree[subset ^ part] for part in splits], axis=0)
            tree[subset] = (table + fork).min(axis=1)
        else:
            tree[subset] = table[terminals[subset.bit_length() - 1]]
        if all(subset & mask in (0, mask) for mask in masks):
            apart = [forest[part] + forest[subset ^ part] for part in splits if part in forest]
            forest[subset] = min([tree[subset].min(), *apart])
    return float(forest[(1 << len(terminals)) - 1])


def _proper_subsets(subset):
    part = subset
    while part := (part - 1) & subset:
        yield part


def terminal_optimum(distances, pairs):
    """The cheapest forest whose edges join terminals only."""
    pairs = np.array([pair for pair in pairs if pair[0] != pair[1]], int).reshape(-1, 2)
    terminals, places = np.unique(pairs, return_inverse=True)
    return optimum(distances[np.ix_(terminals, terminals)], places.reshape(-1, 2))


def reached(steps, start):
    """The nodes that a square table of allowed steps leads to."""
    inside = np.arange(len(steps)) == start
    while (more := inside | steps[inside].any(axis=0)).sum() > inside.sum():
        inside = more
    return np.flatnonzero(inside)


def links(distances, labels):
    """The integral over the widths of the clusters, less their components under equal labels."""
    widths, total, everyone = np.unique(distances), 0.0, range(len(labels))
    for width, beyond in itertools.pairwise(widths):
        for sign, gaps in (1, distances), (-1, distances * (labels[:, None] != labels)):
            firsts = {min(naive.cluster(gaps, v, width, everyone)) for v in everyone}
            total += sign * len(firsts) * (beyond - width)
    return total


def kruskal(n, edges):
    """The numbers of the edges that close no cycle with those before them."""
    bought = []
    for at, edge in enumerate(edges):
        if is_acyclic(n, [*(edges[k] for k in bought), edge]):
            bought.append(at)
    return bought


def ascent(distances, root, terminals):
    """Raise one cut at a time, for each terminal in turn: the bound, and what is left of arcs."""
    left, bound = np.array(distances, float), 0.0
    for terminal in terminals:
        while root not in (inside := reached(left.T == 0, terminal)):
            cut = np.ix_(np.setdiff1d(range(len(left)), inside), inside)
            bound += left[cut].min()
            left[cut] -= left[cut].min()
    return bound, left


def open_moats(distances, labels):
    """Half the integral over the widths of the clusters that split a label."""
    part, total, width = np.arange(len(labels)), 0.0, 0.0
    while (apart := part[:, None] != part).any():
        u, v = np.unravel_index(np.where(apart, distances, np.inf).argmin(), apart.shape)
        splitting = (apart & (labels[:, None] == labels)).any(axis=1)
        total += len(set(part[splitting])) * (distances[u, v] - width) / 2
        width, part[part == part[u]] = distances[u, v], part[v]
    return total
