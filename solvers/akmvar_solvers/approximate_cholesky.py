"""Approximate Gaussian elimination (Kyng and Sachdeva 2016; Gao, Kyng and Spielman 2023).

Eliminating a node joins all its neighbours to each other. In place of that clique this adds a
random tree with the same expectation, so the graph hardly grows. The factor only preconditions:
its randomness is fixed, and changes the number of iterations but not the solution.
"""

import numpy as np

from akmvar_solvers.factor import Factor
from akmvar_solvers.graph import Graph
from akmvar_solvers.indexing import entries
from akmvar_solvers.jit import inlined, kernel
from akmvar_solvers.lanes import aligned_empty, prefetch

_GOLDEN = (5**0.5 - 1) / 2
_EXACT = 4  # neighbours, up to which the whole clique is added
_TO_A_LINE, _ENDS, _NEXT = 5, 10, 15  # edges; and where their ends and the next line start
_CLASSES, _CLASS_SHIFT = 24, 51  # of weights, by the exponent and the first bit after it


def elimination_order(graph: Graph) -> np.ndarray:
    """Few neighbours first, which limits fill and keeps the busiest nodes together in cache."""
    nearby = graph.breadth_first()
    return nearby[np.argsort(np.diff(graph.starts)[nearby], kind="stable")]


def approximate_factor(graph: Graph) -> Factor:
    """The factor of a graph that is already in elimination order."""
    capacity = 2 * graph.edges + graph.nodes
    while True:
        starts, pivots = np.zeros(graph.nodes + 1, np.int64), np.zeros(graph.nodes)
        later, shares = np.empty(capacity, np.uint32), np.empty(capacity, np.float32)
        lines = aligned_empty((graph.edges // _TO_A_LINE + 2 * graph.nodes + 2, 8), np.float64)
        added = lines, lines.view(np.uint32), np.zeros((graph.nodes, 2), np.uint32)
        if _eliminate(*graph.arrays(np.float64), *added, starts, later, shares, pivots):
            return Factor(starts, later[: starts[-1]], shares[: starts[-1]], pivots)
        capacity *= 2


@inlined
def _sort_roughly(
    nodes: np.ndarray, count: int, weight_of: np.ndarray, classes: np.ndarray, out: np.ndarray
) -> None:
    """By rising weight, to within a half. Any order is unbiased, and this one is nearly as good
    as the exact one."""
    bits, strongest, u = weight_of.view(np.int64), 0, np.uint64
    for i in range(count):
        strongest = max(strongest, bits[nodes[i]] >> _CLASS_SHIFT)
    weakest, filled = strongest - len(classes) + 1, 0
    for kind in range(len(classes)):
        classes[kind] = 0
    for i in range(count):
        classes[u(max((bits[nodes[i]] >> _CLASS_SHIFT) - weakest, 0))] += 1
    for kind in range(len(classes)):
        classes[kind], filled = filled, filled + classes[kind]
    for i in range(count):
        own = u(max((bits[nodes[i]] >> _CLASS_SHIFT) - weakest, 0))
        out[u(classes[own])] = nodes[i]
        classes[own] += 1


@kernel
def _eliminate(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    added_weights: np.ndarray,
    added_ends: np.ndarray,
    lists: np.ndarray,
    factor_starts: np.ndarray,
    later: np.ndarray,
    shares: np.ndarray,
    inverse_pivots: np.ndarray,
) -> bool:
    """False if the factor does not fit in `later` and `shares`.

    Added edges wait at their earlier end, in a list of cache lines that each hold some weights,
    their far ends, and the next line. `lists` has each node's first line and its free places.
    Line 0 ends a list.
    """
    nodes, u = len(inverse_pivots), np.uint64
    pending, found, reach = np.zeros(nodes), np.empty(nodes + 1, np.uint32), np.empty(nodes)
    classes, unused, spare, luck = np.empty(_CLASSES, np.int64), u(1), u(0), 0.0
    for node in range(nodes - 1):
        prefetch(added_weights, lists[node + 1, 0])
        count, line, free = u(0), u(lists[node, 0]), u(lists[node, 1])
        for edge in entries(starts, node):  # with no branch, as none could be predicted
            other = found[count] = neighbours[edge]
            count += u((other > node) & (pending[other] == 0))
            pending[other] += weights[edge]
        while line:
            following = u(added_ends[line, _NEXT])
            prefetch(added_weights, following)
            for place in range(free, u(_TO_A_LINE)):
                other = found[count] = added_ends[line, u(_ENDS) + place]
                count += u(pending[other] == 0)
                pending[other] += added_weights[line, place]
            added_ends[line, _NEXT], spare, line, free = spare, line, following, u(0)
        first, pivot = u(factor_starts[node]), 0.0
        if first + count > len(later):
            return False
        others = later[first:]
        _sort_roughly(found, count, pending, classes, others)
        for i in range(count):
            pivot += pending[others[i]]
            reach[i] = pivot
        scale = inverse_pivots[node] = 1 / pivot
        factor_starts[node + 1] = first + count
        for i in range(count):
            strength, pending[others[i]] = pending[others[i]], 0
            shares[first + i], low = strength * scale, i + u(1)
            if low == count:
                break
            # Join neighbour i to one stronger neighbour, drawn in proportion to strength.
            luck += _GOLDEN
            luck -= np.floor(luck)
            mark, span, whole = reach[i] + luck * (pivot - reach[i]), count - low, count <= _EXACT
            while span > 1 and not whole:
                half = span >> u(1)
                low += half * u(reach[low + half - u(1)] < mark)
                span -= half
            for stronger in range(low, low + span):
                near = min(others[i], others[stronger])
                if not lists[near, 1]:
                    if spare:
                        line, spare = spare, u(added_ends[spare, _NEXT])
                    else:
                        line, unused = unused, unused + u(1)
                    added_ends[line, _NEXT], lists[near, 0] = lists[near, 0], line
                    lists[near, 1] = _TO_A_LINE
                lists[near, 1] -= 1
                line, at = u(lists[near, 0]), u(lists[near, 1])
                added_ends[line, u(_ENDS) + at] = max(others[i], others[stronger])
                met = pending[others[stronger]] if whole else pivot - reach[i]
                added_weights[line, at] = strength * met * scale
    factor_starts[nodes] = factor_starts[nodes - 1]
    return True
