"""Each cluster on an orthonormal basis of what it shares with the other clusters.

Two parts of a cluster's rows go. One is orthogonal to its columns of W, and no estimator sees it.
The other is *nested*: W fits it exactly whatever the outcome, so M_gg is singular on it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from akmvar.engine.block_algebra import least_eigenvalues
from akmvar.engine.layout import Layout
from akmvar.models.sparse.cluster_basis import basis_factors
from akmvar.models.sparse.least_squares import NO_RESIDUAL
from akmvar.models.sparse.products import sparse_product
from akmvar.models.sparse.span import Span, identity_minus
from akmvar.sample.regressors import in_one_cluster
from akmvar_solvers.normal import disjoint_columns
from akmvar_solvers.semidefinite import row_squares

_MANY = 0.1  # of the clusters


class Rotation:
    """U, with orthonormal columns that each lie in one cluster. `codes=None` is a cluster a row.

    Rotated cluster g holds rows `offsets[g]:offsets[g + 1]`, and is `codes[g]` of the original.
    Of nested effects that overlap, it takes the most, or with `leading` the first.
    """

    def __init__(self, span: Span, codes: np.ndarray | None, leading: bool = False) -> None:
        rows = span.effects.shape[0]
        self.row_codes = np.arange(rows) if codes is None else codes
        self._factors: list[sparse.csr_array] = []
        # The nested directions: effects, and combinations of the rows of a first rotation.
        self._effects: sparse.csr_array | None = None
        self._combinations: sparse.csr_array | None = None
        ranks, nested = np.ones(rows, np.int64), None
        if codes is not None:
            nested = _nested_effects(span.effects, codes, leading)
            self._factors, ranks = basis_factors(span, codes, nested)
            if nested.any():
                self._effects = span.effects[:, np.flatnonzero(nested)]
        self._set_ranks(np.arange(len(ranks)), ranks)
        self.span = _rotated(span, self._factors, nested)
        # The exact blocks of M in the rotated rows, if the equations are direct.
        self.residual_blocks = np.empty(0)
        if len(self.codes):
            self._remove_singular_directions()

    def forward(self, values: Any) -> Any:
        """U' `values`, for a dense or a sparse matrix."""
        return _apply(self._factors, values)

    def back(self, values: Any) -> Any:
        """U `values`."""
        return _apply([factor.T for factor in reversed(self._factors)], values)

    def of(self, span: Span) -> Span:
        """Another regression in the rotated rows. The first must span its columns."""
        if self._effects is None and self._combinations is None:
            return _rotated(span, self._factors)
        return _rotated(span, self._factors, _in_one_cluster(span.effects, self.row_codes))

    @property
    def nested_rank(self) -> int:
        parts = (self._effects, self._combinations)
        return sum(part.shape[1] for part in parts if part is not None)

    def nested_in(self, probes: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The nested directions that are not orthogonal to these columns, and their clusters."""
        floor, nested = 1e-6 * np.abs(probes).max(axis=0), self._nested()
        directions = nested[:, np.flatnonzero((np.abs(nested.T @ probes) > floor).any(axis=1))]
        return directions, np.unique(self.row_codes[np.diff(directions.indptr) > 0])

    def leverage_one(self) -> np.ndarray:
        """Mark the rows that are themselves nested directions."""
        return 1 - row_squares(self._nested()) < NO_RESIDUAL

    def _nested(self) -> sparse.csr_array:
        """An orthonormal basis of them, in the regression's own rows."""
        found = [sparse.csr_array((len(self.row_codes), 0))]
        if self._effects is not None:
            found.append(self._effects)
        if self._combinations is not None:
            first = [factor.T for factor in reversed(self._factors[:-1])]
            found.append(sparse.csr_array(_apply(first, self._combinations)))
        return _pruned(sparse.hstack(found, format="csr"))

    def _set_ranks(self, codes: np.ndarray, ranks: np.ndarray) -> None:
        self.codes = codes[ranks > 0]
        self.offsets = np.append(0, np.cumsum(ranks[ranks > 0]))

    def _remove_singular_directions(self) -> None:
        direct = self.span.equations.direct
        blocks = self.span.for_projection().screening_blocks(self.offsets)
        split = _split_singular(blocks, self.offsets)
        if split is not None:
            keep, self._combinations, ranks = split
            self._factors.append(keep)
            self._set_ranks(self.codes, ranks)
            self.span = _rotated(self.span, [keep])
        if direct:
            blocks = blocks if split is None else self.span.blocks(self.offsets)
            self.residual_blocks = identity_minus(blocks, self.offsets, reuse=True)


def _in_one_cluster(effects: sparse.csr_array, codes: np.ndarray) -> np.ndarray:
    clusters = np.repeat(codes, np.diff(effects.indptr))
    return in_one_cluster(effects.indices, clusters, effects.shape[1])


def _nested_effects(effects: sparse.csr_array, codes: np.ndarray, leading: bool) -> np.ndarray:
    """Mark effects that lie each in one cluster, and share no row."""
    nested = _in_one_cluster(effects, codes)
    if nested.any():
        nested[nested] = disjoint_columns(effects[:, np.flatnonzero(nested)], leading)
    return nested


def _split_singular(
    blocks: np.ndarray, offsets: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray] | None:
    """Bases of the range (as rows) and the null space (as columns) of each M_gg, and its rank."""
    ranks = np.diff(offsets)
    null, regular = np.zeros(offsets[-1], bool), np.ones(offsets[-1], bool)
    entries = []
    for clusters, singular, vectors in _singular_blocks(blocks, offsets):
        rows = offsets[clusters, None] + np.arange(singular.shape[1])
        null[rows], regular[rows] = singular, False
        ranks[clusters] -= singular.sum(axis=1)
        cells = np.broadcast_arrays(vectors, rows[:, None, :], rows[:, :, None])
        entries.append([part.ravel() for part in cells])
    if not entries:
        return None
    unchanged = np.flatnonzero(regular)
    entries.append([np.ones(len(unchanged)), unchanged, unchanged])
    values, new, old = map(np.concatenate, zip(*entries, strict=True))
    turn = sparse.csr_array((values, (new, old)), shape=(len(null), len(null)))
    return turn[np.flatnonzero(~null)], turn[np.flatnonzero(null)].T.tocsr(), ranks


def _singular_blocks(blocks: np.ndarray, offsets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Clusters of one size with a singular M_gg, which eigenvalues vanish, and the vectors."""
    sizes = np.diff(offsets)
    cells = np.append(0, np.cumsum(sizes**2))
    suspect = np.add.reduceat(blocks**2, cells[:-1]) > 1 - 4 * NO_RESIDUAL
    layout = Layout(offsets)
    if not layout.scalar and suspect.mean() > _MANY:  # as where the blocks are only estimated
        suspect &= least_eigenvalues(layout, -blocks) < 4 * NO_RESIDUAL - 1
    for size in np.unique(sizes[suspect]):
        alike = np.flatnonzero(suspect & (sizes == size))
        for clusters in np.array_split(alike, min(len(alike), 1 + len(alike) * size**2 // 2**22)):
            stack = blocks[cells[clusters, None] + np.arange(size**2)].reshape(-1, size, size)
            values, vectors = np.linalg.eigh(stack)
            singular = values > 1 - NO_RESIDUAL
            hit = singular.any(axis=1)
            if hit.any():
                yield clusters[hit], singular[hit], vectors[hit]


def _rotated(span: Span, factors: list[sparse.csr_array], nested: np.ndarray | None = None) -> Span:
    """The factors take any `nested` effects to zero, so those are spared the products."""
    if not factors:
        return span
    effects = span.effects
    if nested is not None and nested.any():
        effects = effects.copy()
        effects.data[nested[effects.indices]] = 0
        effects.eliminate_zeros()
    for factor in factors:
        effects = sparse_product(factor, effects)
    basis = np.ascontiguousarray(_apply(factors, span.basis))
    return Span(_pruned(effects), basis, span.equations)


def _apply(factors: list[sparse.csr_array], values: Any) -> Any:
    for factor in factors:
        values = factor @ values
    return values


def _pruned(columns: sparse.csr_array) -> sparse.csr_array:
    """Columns of unit length or less, without the entries that are only rounding."""
    columns = sparse.csr_array(columns)
    columns.data[np.abs(columns.data) < 1e-14] = 0
    columns.eliminate_zeros()
    return columns
