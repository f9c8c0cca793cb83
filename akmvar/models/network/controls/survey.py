"""A first look at the controls: rows that they fit exactly, and a well-conditioned basis."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from akmvar.formula.terms import Factors
from akmvar.io import Batch
from akmvar.models.network.controls.covariates import Covariates
from akmvar.sample.panel import Panel
from akmvar_solvers.rank import orthogonalise, rounding_of, triangle_of

_SAMPLE_ROWS = 50_000


@dataclass(frozen=True)
class TermMixing:
    """The terms are used as `(terms - centre) @ mixing`, with `mixing` unit upper triangular.

    Each then adds to those before it, and is nearly orthogonal to them, so that normal equations
    keep their precision even for a raw polynomial in the year.
    """

    centre: np.ndarray  # (terms,)
    mixing: np.ndarray  # (terms, terms)
    rounding: np.ndarray  # (terms,) the size of the rounding error in a row of each unmixed term
    errors: np.ndarray  # a root of the same for storage in less than double precision

    def apply(self, terms: np.ndarray) -> np.ndarray:
        """(terms, rows) from (rows, terms)."""
        return self.mixing.T @ (terms - self.centre).T


def survey(panel: Panel, terms: Covariates, factors: Factors) -> tuple[np.ndarray, TermMixing]:
    """The positions of the rows that have a dummy to themselves, and a basis for the terms."""

    def look(batch: Batch) -> tuple[np.ndarray, ...]:
        start, kept = batch.start, panel.kept(batch)
        matrix, rows = terms.matrix(batch), np.flatnonzero(kept)
        tallies = [
            *(_tally_rows(on & kept) for on in _indicators(matrix, terms.term_of)),
            *map(_tally_levels, factors.codes(batch), factors.sizes, [rows] * len(factors.sizes)),
        ]
        count, row = np.hstack(tallies)
        if panel.rows > _SAMPLE_ROWS:  # the sample moves the answer only by rounding
            size = -(-len(rows) * _SAMPLE_ROWS // panel.rows)
            rows = np.random.default_rng(start).choice(rows, size, replace=False)
        errors = terms.errors(batch, matrix, kept, panel.rows) / np.sqrt(panel.rows)
        return count, np.where(count == 1, start + row, 0), matrix[rows], errors

    total, position, samples = np.zeros(1, np.int64), np.zeros(1, np.int64), []
    looks = panel.origin.source.each_batch(look, as_is=[*terms.columns, *factors.columns])
    errors = np.empty((0, len(terms.names)))
    for count, row, sample, own in looks:
        total, position = total + count, position + row
        samples.append(sample)
        errors = triangle_of(np.vstack([errors, own])) if own.any() else errors
    return np.unique(position[total == 1]), _basis(np.concatenate(samples), errors)


def _indicators(matrix: np.ndarray, term_of: list[str]) -> Iterator[np.ndarray]:
    """Where each column is not zero, and where each term's base level is."""
    for _, group in groupby(range(len(term_of)), term_of.__getitem__):
        columns = [matrix[:, j] for j in group]
        yield from (column != 0 for column in columns)
        yield sum(columns[1:], columns[0]) != 1


def _tally_rows(on: np.ndarray) -> np.ndarray:
    """(2, 1): how many rows are on, and one of them."""
    return np.array([[np.count_nonzero(on)], [on.argmax()]])


def _tally_levels(codes: np.ndarray, levels: int, rows: np.ndarray) -> np.ndarray:
    """(2, levels): how many of these rows each level has, and the row if it has just one."""
    codes = codes[rows]
    tally = np.zeros((2, levels), np.int64)
    tally[0] = np.bincount(codes, minlength=levels)
    if (tally[0] == 1).any():
        tally[1, codes] = rows
    return tally


def _basis(sample: np.ndarray, errors: np.ndarray) -> TermMixing:
    """Gram-Schmidt on the sample, in which a term that adds nothing is not used again."""
    centre = sample.mean(axis=0)
    centred = (sample - centre) / np.sqrt(len(sample))
    rounding = rounding_of(np.linalg.norm(centred, axis=0), np.abs(centre))
    # The margin keeps a term that is mostly rounding from being mixed into later ones.
    return TermMixing(
        centre, orthogonalise(centred, 1e3 * rounding, errors=errors)[1], rounding, errors
    )
