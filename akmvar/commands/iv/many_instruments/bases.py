"""Two nested least-squares fits as explicit orthonormal bases, for sums over all pairs of rows.

With P = UU', a sum such as Σ_ij P_ij² a_i b_j is the inner product of U' diag(a) U and
U' diag(b) U. U is a sparse design times a small matrix, so the cost grows with the rows only
through sparse products. Ranks and orthonormal terms are the fits' own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from akmvar.errors import InputError
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.operators import probes
from akmvar.runtime import refuse_unless_forced, require_memory
from akmvar.sample.regressors import Regressors
from akmvar_solvers.inverse import compressed
from akmvar_solvers.jit import kernel
from akmvar_solvers.rank import pivoted_cholesky, upper_inverse

_MOST_COLUMNS = 10_000  # a product of two such matrices takes about a minute
_MATRICES_HELD = 6


@dataclass(frozen=True)
class Basis:
    """The orthonormal columns U = design[row] @ coefficients, which are never formed."""

    design: sparse.csr_array  # (distinct rows, columns)
    row: np.ndarray  # (rows,) the distinct row of each row
    coefficients: np.ndarray  # (columns, rank)

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1]

    @cached_property
    def middle(self) -> np.ndarray:
        """Λ, for which P = E Λ E' with E the design."""
        return self.coefficients @ self.coefficients.T

    @cached_property
    def distinct_leverages(self) -> np.ndarray:
        return np.maximum(paired_rows(self.middle, self.design, self.design), 0.0)

    @cached_property
    def leverages(self) -> np.ndarray:
        return self.distinct_leverages[self.row]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sums over equal rows of the design."""
        return np.apply_along_axis(lambda column: np.bincount(self.row, column), 0, values)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """U' values."""
        return self.from_totals(self.totals(values))

    def from_totals(self, totals: np.ndarray) -> np.ndarray:
        return self.coefficients.T @ (self.design.T @ totals)

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """U coordinates."""
        return (self.design @ (self.coefficients @ coordinates))[self.row]

    def project(self, values: np.ndarray) -> np.ndarray:
        return self.combine(self.coordinates(values))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """U' diag(weights) U."""
        inner = weighted_gram(self.design, self.totals(weights))
        return self.coefficients.T @ (inner @ self.coefficients)


@dataclass(frozen=True)
class Spans:
    """V for the controls and U for the instruments net of them. U's design begins with V's."""

    controls: Basis
    instruments: Basis

    @classmethod
    def of(cls, full: LeastSquares, restricted: LeastSquares, added: Regressors) -> "Spans":
        """`full` has the regressors of `restricted`, and then the `added` ones."""
        row, example = _distinct_rows(full.regressors)
        # Terms enter in their orthonormal form, so their location and scale cost no accuracy.
        earlier = full.kept[: len(restricted.kept)].sum()
        parts = [
            restricted.span.effects[example],
            restricted.basis[example],
            *(_dummies(codes[example]) for codes in added.needed_sets()),
            *([] if added.columns is None else [added.columns[example]]),
            full.basis[example, earlier:],
        ]
        design = sparse.csr_array(sparse.hstack(list(map(sparse.csr_array, parts)), format="csr"))
        _check_size(design.shape[1])
        width = restricted.span.width
        gram = dense(weighted_gram(design, np.bincount(row).astype(float)))
        scale = np.where(np.diag(gram) > 0, np.diag(gram), 1.0) ** -0.5
        gram *= np.outer(scale, scale)
        controls, first = _inverse_root(gram[:width, :width], restricted.rank)
        cross = first.T @ gram[controls, width:]
        instruments, second = _inverse_root(
            gram[width:, width:] - cross.T @ cross, full.rank - restricted.rank
        )
        second = np.vstack([-first @ (cross[:, instruments] @ second), second])
        columns = np.concatenate([controls, width + instruments])
        return cls(
            Basis(design[:, controls], row, scale[controls, None] * first),
            Basis(design[:, columns], row, scale[columns, None] * second),
        )

    @property
    def leverages(self) -> np.ndarray:
        return self.controls.leverages + self.instruments.leverages

    def joined(self, weight: float) -> Basis:
        """The columns of weight × V, and then those of U."""
        padded = np.pad(weight * self.controls.coefficients, ((0, self.instruments.rank), (0, 0)))
        both = np.hstack([padded, self.instruments.coefficients])
        return Basis(self.instruments.design, self.instruments.row, both)


def _check_size(columns: int) -> None:
    if columns > _MOST_COLUMNS:
        refuse_unless_forced(
            f"There are {columns:,} instruments and controls. LIML, HLIM, HFUL, the "
            "Anderson-Rubin tests and the combination test hold dense matrices of that size, and "
            f"stop at {_MOST_COLUMNS:,}.",
            "Use UJIVE and the LM test.",
        )
    require_memory(
        8.0 * _MATRICES_HELD * columns**2,
        f"Holding {columns:,} instruments and controls as dense matrices",
        "UJIVE and the LM test keep them sparse.",
    )


def _distinct_rows(regressors: Regressors) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct ones, and a row that has each number."""
    row = np.zeros(regressors.rows, np.int64)
    keys = [*regressors.sets.values(), *regressors.terms.T]
    if regressors.columns is not None:  # rows that differ there differ in a random combination
        keys += list((regressors.columns @ probes(regressors.columns.shape[1])).T)
    for column in keys:
        codes, levels = pd.factorize(column)
        row, distinct = pd.factorize(row * len(levels) + codes)
        if len(distinct) == regressors.rows:
            break
    example = np.empty(row.max() + 1, np.int64)
    example[row] = np.arange(len(row))
    return row, example


def _dummies(codes: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def weighted_gram(design: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array | np.ndarray:
    """E' diag(weights) E: by dense products where E is mostly full."""
    if 4 * design.nnz < design.shape[0] * design.shape[1]:
        return (design.T @ design.multiply(weights[:, None]).tocsr()).tocsr()
    full = design.toarray()
    return full.T @ (weights[:, None] * full)


def dense(matrix: sparse.csr_array | np.ndarray) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _inverse_root(gram: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The `rank` most independent columns, and the matrix that makes them orthonormal."""
    root, kept = pivoted_cholesky(gram)
    if len(kept) < rank:
        raise InputError(
            "The instruments and the controls are too close to collinear for LIML, HLIM, HFUL, "
            "the Anderson-Rubin tests and the combination test."
        )
    return kept[:rank], upper_inverse(np.triu(root[:rank, :rank]))


def paired_rows(
    middle: np.ndarray,
    left: sparse.csr_array,
    right: sparse.csr_array,
    partner: np.ndarray | None = None,
) -> np.ndarray:
    """left[i] @ middle @ right[partner[i]] for each i. By default a row's partner is itself."""
    rows = (np.arange(left.shape[0]) if partner is None else partner).astype(np.int64)
    return _paired_rows(np.ascontiguousarray(middle), compressed(left), compressed(right), rows)


@kernel
def _paired_rows(middle: np.ndarray, left: tuple, right: tuple, partner: np.ndarray) -> np.ndarray:
    left_starts, left_columns, left_values = left
    right_starts, right_columns, right_values = right
    products = np.zeros(len(partner))
    for row in range(len(partner)):
        for a in range(left_starts[row], left_starts[row + 1]):
            line, total = middle[left_columns[a]], 0.0
            for b in range(right_starts[partner[row]], right_starts[partner[row] + 1]):
                total += line[right_columns[b]] * right_values[b]
            products[row] += left_values[a] * total
    return products
