"""Nearly exact t_g for hundreds of clusters, from one line or two of solves.

A far cluster h hardly changes g's residual, so the gradient already holds the sum over those.
What is left are the entries of M and A for the few near ones. Sampled clusters are far apart, so
many share a pair of columns, each at an angle of its own. A large entry's angle tells whose it is.
"""

from typing import NamedTuple

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import MadeColumns
from akmvar.engine.layout import Layout
from akmvar.engine.operators import Operators, Products
from akmvar.engine.problem import Problem
from akmvar.engine.variances import Evidence
from akmvar.engine.variances.l2co.close_pairs import CLOSE
from akmvar.engine.variances.l2co.pairs import ORDINARY, PairSums, Recipe, Side
from akmvar.runtime import each

FEWEST_ROWS = 2**17  # of a design, among which sampled clusters are seldom near each other
ROWS_TO_A_LINE, PAIRS_TO_A_LINE, LARGEST = 512, 8, 32  # the last is the rows of a cluster
_ROWS_FOR_EACH = 1000  # of the design, for each of a crowd
_NEAR = 1e-3  # M_gh² / M_hh
_ROWS_AT_ONCE = 64


def crowds(layout: Layout, clusters: np.ndarray) -> list[np.ndarray]:
    """Sorted clusters, dealt out to as many crowds as keep each thin."""
    room = min(ROWS_TO_A_LINE * _lines(layout.sizes[clusters]), layout.rows // _ROWS_FOR_EACH)
    count = min(-(-layout.sizes[clusters].sum() // max(room, 1)), len(clusters))
    return [clusters[first::count] for first in range(count)]


def _lines(sizes: np.ndarray) -> int:
    return int(-(-sizes.max(initial=1) // PAIRS_TO_A_LINE))


class _Crowd:
    """Rows are dealt out in the clusters' order, so that neighbours in it get different pairs."""

    def __init__(self, operators: Operators, clusters: np.ndarray, dtype: type) -> None:
        self.layout, self.clusters = operators.layout, clusters
        self.own, self.rows = self.layout.select(clusters), self.layout.rows_of(clusters)
        self.pairs = _lines(self.own.sizes) * PAIRS_TO_A_LINE
        turn, self.pair = np.divmod(np.arange(self.own.rows), self.pairs)
        self.step = np.pi / (turn[-1] + 1)
        self.axes: np.ndarray = np.array(
            [np.cos(self.step * turn), np.sin(self.step * turn)], dtype
        )
        self.read = operators.multiply(MadeColumns(self._columns, 2 * self.pairs, dtype))

    def _columns(self, rows: slice) -> np.ndarray:
        values = np.zeros((rows.stop - rows.start, 2, self.pairs), self.axes.dtype)
        inside = np.flatnonzero((self.rows >= rows.start) & (self.rows < rows.stop))
        values[self.rows[inside] - rows.start, :, self.pair[inside]] = self.axes[:, inside].T
        return values.reshape(len(values), -1)

    def entries(self, products: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The columns that these of the crowd's rows would have alone, where they are large."""
        (cosine, sine), pair = self.axes[:, members], self.pair[members]
        return np.ascontiguousarray(
            cosine * products[..., pair] + sine * products[..., self.pairs + pair]
        )

    def owners(self, rows: slice, m: np.ndarray, least: np.ndarray) -> np.ndarray:
        """The near pairs in a chunk, as a cluster and a place in the crowd: (2, pairs)."""
        span = self.layout.clusters_in(rows)
        floor = np.repeat(_NEAR * least[span], self.layout.sizes[span]).astype(m.dtype)
        rough = np.flatnonzero(np.einsum("ij,ij->i", m, m) > floor)
        across, up = m[rough, : self.pairs], m[rough, self.pairs :]
        row, pair = large = np.nonzero(across**2 + up**2 > floor[rough, None])
        turn = np.rint(np.arctan2(up[large], across[large]) / self.step) % round(np.pi / self.step)
        member = turn.astype(np.int64) * self.pairs + pair
        found = [self.layout.cluster_of(rows.start + rough[row]), self.own.cluster_of(member)]
        return np.array(found)[:, member < self.own.rows]

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Packed M_gg and A_gg."""

        def own_rows(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            inside = np.flatnonzero((self.rows >= rows.start) & (self.rows < rows.stop))
            (m, a, _), local = self.read(rows), self.rows[inside] - rows.start
            return inside, np.concatenate([m[None, local], a[:, local]])

        parts = each(own_rows, self.layout.chunks_holding(self.rows))
        order = np.argsort(np.concatenate([inside for inside, _ in parts]))
        held = np.concatenate([values for _, values in parts], axis=1)[:, order]
        return self.own_blocks(held)

    def own_blocks(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the crowd's own rows of M V and of each A V."""
        packed = np.empty((len(held), self.own.cells[-1]))
        for _, rows, cells in self.own.by_size():
            row, (cosine, sine) = rows[:, :, None], self.axes[:, rows[:, None]]
            pair = self.pair[rows[:, None]]
            packed[:, cells] = cosine * held[:, row, pair] + sine * held[:, row, self.pairs + pair]
            packed[0, cells] = (packed[0, cells] + packed[0, cells].swapaxes(1, 2)) / 2
        return packed[0], packed[1:]


class _Near(NamedTuple):
    """The clusters near any of a crowd, its own among them, with their rows of its products."""

    clusters: np.ndarray
    layout: Layout
    products: Products
    pairs: np.ndarray  # (2, pairs): a place among these clusters, and one in the crowd


def _near(crowd: _Crowd, blocks: Blocks) -> _Near:
    layout, least = crowd.layout, blocks.least_eigenvalues

    def held(rows: slice) -> tuple[np.ndarray, ...]:
        products, span = crowd.read(rows), layout.clusters_in(rows)
        own = np.arange(*np.searchsorted(crowd.clusters, [span.start, span.stop]))
        pairs = np.hstack([crowd.owners(rows, products.m, least), [crowd.clusters[own], own]])
        local = layout.rows_of(np.unique(pairs[0])) - rows.start
        return pairs, *(part[..., local, :] for part in products)

    pairs, *parts = zip(*layout.each_chunk(held), strict=True)
    cluster, member = np.hstack(pairs)
    clusters, place = np.unique(cluster, return_inverse=True)
    products = Products(*(np.concatenate(part, axis=-2) for part in parts))
    pairs = np.unique([member, place], axis=1)[::-1]
    return _Near(clusters, layout.select(clusters), products, pairs)


def near_terms(
    operators: Operators, problem: Problem, blocks: Blocks, recipe: Recipe, clusters: np.ndarray
) -> dict[str, np.ndarray]:
    """For sorted clusters: their blocks, their near pairs' scores, and those pairs' part of
    A'X, MX and BY, shape (3, targets, rows)."""
    crowd = _Crowd(operators, clusters, recipe.dtype)
    near = _near(crowd, blocks)
    places = np.searchsorted(near.clusters, clusters)
    rows = near.layout.rows_of(places)
    m, a = crowd.own_blocks(np.concatenate([near.products.m[None, rows], near.products.a[:, rows]]))
    del crowd.read  # its solves are no longer needed
    sketched, solved = blocks.select(near.clusters), blocks.select(near.clusters)
    _adopt(solved, places, m, a)
    if (close := _close(crowd, near, solved, places)).size:
        _adopt(solved, close, *_Crowd(operators, near.clusters[close], recipe.dtype).blocks())
    parts = [
        _batch(problem, recipe, crowd, near, (sketched, solved), places, batch)
        for batch in crowd.own.batches(np.arange(len(clusters)), _ROWS_AT_ONCE)
    ]
    scores, sums = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    own = solved.select(places)
    return {"scores": scores, "sums": sums, "m": own.m, "d": own.d}


def _adopt(blocks: Blocks, places: np.ndarray, m: np.ndarray, a: np.ndarray) -> None:
    """In place of the sketched blocks, unless the crowd has spoilt one."""
    layout = blocks.layout.select(places)
    sound = Blocks(layout, m, a, a).least_eigenvalues > 1e-6
    own, cells = layout.cells_of(np.flatnonzero(sound)), blocks.layout.cells_of(places[sound])
    if sound.any():
        found = Blocks.from_exact(blocks.layout.select(places[sound]), m[own], a[:, own])
        blocks.m[cells], blocks.d[: len(a), cells] = found.m, found.d


def _close(crowd: _Crowd, near: _Near, blocks: Blocks, places: np.ndarray) -> np.ndarray:
    """Those for which a sketched block is too noisy, with each member's together."""
    place, member = near.pairs
    least, m = blocks.least_eigenvalues, near.products.m
    squares = near.layout.cluster_sums((m[:, : crowd.pairs] ** 2 + m[:, crowd.pairs :] ** 2).T)
    near_one = np.repeat(place, crowd.own.sizes[member])
    starts = np.cumsum(crowd.own.sizes[member]) - crowd.own.sizes[member]
    coupling = np.add.reduceat(squares[crowd.pair[crowd.own.rows_of(member)], near_one], starts)
    close = place[coupling > CLOSE * least[place] * least[places[member]]]
    close = close[~np.isin(close, places) & (near.layout.sizes[close] <= crowd.pairs)]
    return close[np.sort(np.unique(close, return_index=True)[1])]


def _batch(
    problem: Problem,
    recipe: Recipe,
    crowd: _Crowd,
    near: _Near,
    blocks: tuple[Blocks, Blocks],
    places: np.ndarray,
    batch: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    place, member = near.pairs[:, slice(*np.searchsorted(near.pairs[1], [batch[0], batch[-1] + 1]))]
    others, place = np.unique(place, return_inverse=True)
    (sketched, solved), own = (
        (own.select(others) for own in blocks),
        blocks[1].select(places[batch]),
    )
    is_near = np.zeros((len(others), len(batch)), bool)
    is_near[place, member - batch[0]] = True
    mask = is_near.repeat(solved.layout.sizes, axis=0).repeat(own.layout.sizes, axis=1)
    local, columns = near.layout.rows_of(others), crowd.own.rows_of(batch)
    m, a, a_transposed = (mask * crowd.entries(x[..., local, :], columns) for x in near.products)
    rows, roles = crowd.layout.rows_of(near.clusters[others]), np.full(len(others), ORDINARY)
    roles[np.searchsorted(others, places[batch])] = np.arange(len(batch))
    pairs = PairSums(Side.of(own, problem, crowd.rows[columns]), problem.target_table, recipe)
    pairs.add(Side.of(solved, problem, rows), 0, roles, Products(m, a, a_transposed))
    values, sums = problem.outcomes[rows].T, []
    for form, x, y, _ in problem.targets:
        scaled = sketched.layout.times(sketched.d[form], values[y])
        sums.append(
            [values[x] @ a[form], values[x] @ m, values[y] @ a_transposed[form] - scaled @ m]
        )
    return pairs.scores, np.swapaxes(sums, 0, 1)


def whole_scores(
    evidence: Evidence, clusters: np.ndarray, near: dict[str, np.ndarray]
) -> np.ndarray:
    """`near_terms`, plus the far clusters'. NaN where the crowd has made a pair singular."""
    problem, layout = evidence.problem, evidence.operators.layout
    own, rows = layout.select(clusters), layout.rows_of(clusters)
    weak = Blocks(own, near["m"], near["d"], near["d"]).least_eigenvalues < evidence.ridge
    lifted = near["m"].copy()
    lifted[own.diagonal(np.arange(len(lifted)))] += evidence.ridge * np.repeat(weak, own.sizes)
    residuals = problem.residuals[rows]
    left_out = Blocks(own, lifted, near["d"], near["d"]).solve(residuals)
    whole, scores = evidence.gradients, near["scores"].copy()
    sketched = evidence.blocks.select(clusters).d
    for index, (form, x, y, _) in enumerate(problem.targets):
        of_a, of_m, of_b = near["sums"][:, index]
        on_y = whole.on_y[index, rows] - of_a
        on_y += own.times(sketched[form], residuals[:, x], transposed=True)
        on_y -= own.times(near["d"][form], residuals[:, x] - of_m, transposed=True)
        on_x = whole.on_x[index, rows] - of_b
        scores[index] += own.cluster_sums(on_y * left_out[:, y] + on_x * left_out[:, x])
    return scores
