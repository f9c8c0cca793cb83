"""The leave-out connected set: firms that stay linked whichever one worker is left out."""

from dataclasses import dataclass

import numpy as np

from akmvar_solvers.jit import kernel

_MERGING_ROUNDS = 4
_REMOVED = np.int32(np.iinfo(np.int32).max)  # as a time of visit, it lowers no low point


@dataclass(frozen=True)
class Pruning:
    """Each firm's connected set is named by its lowest firm."""

    connected: np.ndarray  # (firms,) the sets before pruning
    pruned: np.ndarray  # (firms,) the sets after it
    cut: np.ndarray  # (movers,) bool: the articulation points that were removed


def prune(offsets: np.ndarray, firm: np.ndarray, firms: int) -> Pruning:
    """Remove all movers who are articulation points, again and again until none is left.

    Mover i links the distinct firms `firm[offsets[i]:offsets[i + 1]]`. Every connected set is
    pruned, since the largest at the start need not leave the most firms.
    """
    core, linking = np.arange(firms, dtype=np.int32), np.arange(len(offsets) - 1, dtype=np.int32)
    for _ in range(_MERGING_ROUNDS):
        forest = np.arange(firms, dtype=np.int32)
        linking = linking[: _merge_cycles(offsets, firm, linking, core, forest)]
    chosen, length = np.zeros(len(offsets) - 1, bool), np.diff(offsets)
    chosen[linking] = True
    rest = _prune(
        np.append(0, np.cumsum(length[linking])), core[firm[np.repeat(chosen, length)]], firms
    )
    chosen[linking] = rest.cut
    return Pruning(rest.connected[core], rest.pruned[core], chosen)


def trim(offsets: np.ndarray, firm: np.ndarray, firms: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark the firms linked to the busiest one, and those that no one mover's absence cuts off.

    No mover is removed, so nothing more comes loose. The arguments are those of `prune`.
    """
    ends, neighbours, stack = _graph(offsets, firm, firms)
    visited, cut = np.zeros(len(ends) - 1, np.int32), np.zeros(len(ends) - 1, bool)
    busiest, loose = (
        np.argmax(np.diff(ends[: firms + 1]), keepdims=True),
        np.zeros(len(ends) + 1, np.int32),
    )
    _mark_articulation_points(
        ends, neighbours, busiest, visited, stack, visited[:firms].copy(), cut, loose
    )
    connected = visited[:firms] > 0
    return connected, connected & (np.cumsum(loose)[visited[:firms]] == 0)


def _graph(offsets: np.ndarray, firm: np.ndarray, firms: int) -> tuple[np.ndarray, ...]:
    """Whose nodes are the firms and then the movers; and a stack on which to search it."""
    starts = np.zeros(firms + 1, np.int64)
    np.cumsum(np.bincount(firm, minlength=firms), out=starts[1:])
    neighbours = np.empty(2 * len(firm), np.int32)
    _transpose(offsets, firm, starts[:-1].copy(), neighbours)
    neighbours[: len(firm)] += np.int32(firms)
    neighbours[len(firm) :] = firm
    ends = np.concatenate([starts, offsets[1:] + len(firm)])
    return ends, neighbours, np.empty((2 * firms + 1, 3), np.int64)


def _prune(offsets: np.ndarray, firm: np.ndarray, firms: int) -> Pruning:
    ends, neighbours, stack = _graph(offsets, firm, firms)
    cut, loose = np.zeros(len(ends) - 1, bool), np.zeros(len(ends) + 1, np.int32)
    connected = None
    while True:
        visited = np.where(cut, _REMOVED, np.int32(0))
        component = np.empty(firms, np.int32)
        found = _mark_articulation_points(
            ends, neighbours, np.arange(firms), visited, stack, component, cut, loose
        )
        connected = component if connected is None else connected
        if not found:
            return Pruning(connected, component, cut[firms:])


@kernel
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _merge_cycles(
    offsets: np.ndarray, firm: np.ndarray, movers: np.ndarray, core: np.ndarray, forest: np.ndarray
) -> int:
    """Merge firms that no pruning can part, and keep in `movers` those who may still matter.

    A mover who links just two merged sets is an edge, and an edge on a cycle of edges is never
    removed. So an edge that closes a cycle merges its ends. This leaves the searches, which wait
    on memory at every step, only the fringe of the network. Returns how many movers are kept.
    """
    kept = 0
    for mover in movers:
        first = second = _root(core, np.int64(firm[offsets[mover]]))
        is_edge = True
        for match in range(offsets[mover] + 1, offsets[mover + 1]):
            other = _root(core, np.int64(firm[match]))
            if other != first and other != second:
                is_edge, second = first == second and is_edge, other
        if first == second:
            continue
        if is_edge:
            left, right = _root(forest, first), _root(forest, second)
            if left == right:
                core[max(first, second)] = min(first, second)
                continue
            forest[max(left, right)] = min(left, right)
        movers[kept] = mover
        kept += 1
    for node in range(len(core)):
        core[node] = core[core[node]]  # a parent is lower than its child, so it is already a root
    return kept


@kernel
def _transpose(
    offsets: np.ndarray, firm: np.ndarray, cursor: np.ndarray, staff: np.ndarray
) -> None:
    for mover in range(len(offsets) - 1):
        for match in range(offsets[mover], offsets[mover + 1]):
            staff[cursor[firm[match]]] = mover
            cursor[firm[match]] += 1


@kernel
def _mark_articulation_points(
    ends: np.ndarray,
    neighbours: np.ndarray,
    roots: np.ndarray,
    visited: np.ndarray,
    stack: np.ndarray,
    component: np.ndarray,
    cut: np.ndarray,
    loose: np.ndarray,
) -> int:
    """Hopcroft and Tarjan's search, on a stack of (node, next edge, low point).

    Roots are firms, so a mover is an articulation point just when some firm below it in the
    search tree reaches nothing above it. By time of visit, `loose` steps up where such a subtree
    starts, and down after it.
    """
    firms, clock, found = len(component), 0, 0
    for root in roots:
        if visited[root]:
            continue
        clock += 1
        visited[root] = clock
        depth, node, edge, low = 0, root, ends[root], clock
        while True:
            if edge < ends[node + 1]:
                other = neighbours[edge]
                edge += 1
                if visited[other]:
                    low = min(low, visited[other])
                    continue
                stack[depth, 0], stack[depth, 1], stack[depth, 2] = node, edge, low
                clock += 1
                visited[other] = clock
                depth, node, edge, low = depth + 1, other, ends[other], clock
                continue
            if node < firms:
                component[node] = root
            if not depth:
                break
            depth, below = depth - 1, node
            node, edge = stack[depth, 0], stack[depth, 1]
            if node >= firms and low >= visited[node]:
                cut[node] = True
                found += 1
                loose[visited[below]] += 1
                loose[clock + 1] -= 1
            low = min(low, stack[depth, 2])
    return found
