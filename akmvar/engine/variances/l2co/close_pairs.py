"""Exact blocks for the clusters that are strongly coupled with a sampled one.

A sketched M_hh is too noisy for the inverse of a pair that is nearly singular. Such clusters
are few, so they are held back from the sum over h until their blocks have been solved for.
"""

from typing import NamedTuple

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.operators import Operators, Products
from akmvar.engine.problem import Problem
from akmvar.engine.variances.l2co.pairs import ORDINARY, SKIPPED, PairSums, Side

CLOSE = 0.2  # M_gh² / (M_gg M_hh)
_CLOSE_PER_COLUMN = 16  # in a chain of firms every pair is close, and the ridge steadies them


class Close(NamedTuple):
    rows: slice  # a chunk
    products: Products
    places: np.ndarray  # among its clusters
    column: np.ndarray  # to which each is closest
    singular: np.ndarray  # whether a pair might be so even when ridged, and so needs no room


class ClosePairs:
    def __init__(self, operators: Operators, blocks: Blocks, own: Blocks, ridge: float) -> None:
        self.operators, self.blocks, self.ridge = operators, blocks, ridge
        self.own = own
        self.scales = 1 / np.repeat(own.least_eigenvalues, own.layout.sizes)
        self.room = np.full(own.layout.rows, _CLOSE_PER_COLUMN)
        self.held: list[tuple[np.ndarray, ...]] = []

    def find(self, rows: slice, products: Products) -> Close | None:
        """Those of a chunk, on any thread."""
        if self.blocks.exact:
            return None
        layout, squares = self.operators.layout, np.square(products.m)
        span, coupling = layout.clusters_in(rows), squares @ self.scales.astype(squares.dtype)
        starts = layout.offsets[span] - rows.start
        if not layout.scalar:
            coupling = np.add.reduceat(coupling, starts)
        least = self.blocks.least_eigenvalues[span]
        close = np.flatnonzero(coupling > CLOSE * least)
        if not close.size:
            return None
        column = np.argmax(squares[starts[close]] * self.scales, axis=1)
        return Close(rows, products, close, column, coupling[close] > least[close] + self.ridge / 2)

    def hold_back(self, close: Close, roles: np.ndarray) -> np.ndarray:
        """Keep the rows of as many as there is room for. Returns the roles that leave the rest."""
        layout, column = self.operators.layout, close.column
        turn = np.cumsum(column[:, None] == np.arange(len(self.room)), axis=0)
        held = close.places[
            (turn[np.arange(len(column)), column] <= self.room[column]) | close.singular
        ]
        self.room -= turn[-1]
        if held.size:
            clusters = held + layout.clusters_in(close.rows).start
            local = layout.rows_of(clusters) - close.rows.start
            self.held.append((clusters, roles[held], *(p[..., local, :] for p in close.products)))
        rest = np.full(len(roles), SKIPPED)
        rest[close.places], rest[held] = roles[close.places], SKIPPED
        return rest

    def finish(self, sums: PairSums, problem: Problem, dtype: type) -> None:
        if not self.held:
            return
        clusters, roles, *parts = zip(*self.held, strict=True)
        held, role = np.concatenate(clusters), np.concatenate(roles)
        rows = self.operators.layout.rows_of(held)
        products = Products(*(np.ascontiguousarray(np.concatenate(p, axis=-2)) for p in parts))
        sums.add(Side.of(self._solve(held, role, dtype), problem, rows), 0, role, products)

    def _solve(self, clusters: np.ndarray, roles: np.ndarray, dtype: type) -> Blocks:
        layout, own = self.operators.layout.select(clusters), self.own
        m, a = np.empty(layout.cells[-1]), np.empty((len(own.a), layout.cells[-1]))
        known = np.flatnonzero(roles != ORDINARY)
        cells, own_cells = layout.cells_of(known), own.layout.cells_of(roles[known])
        m[cells], a[:, cells] = own.m[own_cells], own.a[:, own_cells]
        for batch in layout.batches(np.flatnonzero(roles == ORDINARY), self.operators.block_batch):
            cells = layout.cells_of(batch)
            m[cells], all_forms = self.operators.diagonal_blocks(clusters[batch], dtype)
            a[:, cells] = all_forms[: len(a)]
        return Blocks.from_exact(layout, m, a)
