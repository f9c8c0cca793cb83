"""The choice among coefficients that fit equally well: later sets get the least variance.

Most free directions come from the pieces of two sets' bipartite graph: raise one set's levels in a
piece, and lower the other's. Random null vectors show any that remain, as with age and year.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from akmvar.errors import InputError
from akmvar.models.sparse.coordinates import Coordinates
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.sample.regressors import Regressors, renumbered
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.rank import lengths

_MOST_PROBES = 512
_REAL = (
    1e-6  # the length of a free direction, where a solver's error is far less and a probe's is 1
)


class Normalisation:
    """A linear map on coefficients, which list the levels of each of `sets`, and then any terms.

    Each stage names sets whose sum is given the least mean square, by moves of the sets before it.
    `free` holds random coefficients that change no fitted value, and `free_directions` gives more.
    """

    def __init__(
        self,
        sets: Sequence[np.ndarray],
        mass: np.ndarray,
        stages: Sequence[Sequence[int]],
        free: np.ndarray,
        free_directions: Callable[[int], np.ndarray],
    ) -> None:
        self._sets, self._stages = sets, list[_Stage]()
        self._starts = np.cumsum([0, *(int(codes.max()) + 1 for codes in sets)])
        self._width = len(free)
        for own in stages:
            pieces = [self._pieces(earlier, later) for later in own for earlier in range(own[0])]
            known, measure = sparse.hstack(pieces, format="csr"), self._measure(own, mass)
            stage = _Stage(known, free[:, :0], measure)
            while (found := stage.remainder(self.apply(free))).shape[1] > max(free.shape[1] - 2, 0):
                if free.shape[1] >= _MOST_PROBES:
                    raise InputError(
                        f"Over {_MOST_PROBES} combinations of three or more sets of effects are "
                        "not identified. Use fewer sets, or coarser ones."
                    )
                free = np.hstack([free, free_directions(max(free.shape[1], 7))])
            self._stages.append(_Stage(known, found, measure) if found.size else stage)

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        for stage in self._stages:
            coefficients = stage.apply(coefficients)
        return coefficients

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """In place."""
        for stage in reversed(self._stages):
            values = stage.transposed(values)
        return values

    def _pieces(self, first: int, second: int) -> sparse.csr_array:
        """A column for each piece, which is 1 on its levels of one set and -1 on the other's."""
        sizes = np.diff(self._starts)[[first, second]]
        piece = renumbered(Dummies.of([self._sets[first], self._sets[second]]).components())
        places = np.concatenate([np.arange(*self._starts[i : i + 2]) for i in (first, second)])
        entries = np.repeat([1.0, -1.0], sizes), (places, piece)
        return sparse.csr_array(entries, shape=(self._width, piece.max() + 1))

    def _measure(self, own: Sequence[int], mass: np.ndarray) -> sparse.csr_array:
        """Takes coefficients to values whose squares add up to the mass times the sum's square."""
        if len(own) == 1:
            mass = np.bincount(self._sets[own[0]], mass)
            places = [self._starts[own[0]] + np.arange(len(mass))]
        else:
            places = [self._starts[index] + self._sets[index] for index in own]
        rows = np.tile(np.arange(len(mass)), len(own))
        entries = np.sqrt(mass)[rows], (rows, np.concatenate(places))
        return sparse.csr_array(entries, shape=(len(mass), self._width))


class _Stage:
    """Takes off the combination of free directions that best fits `measure` times coefficients."""

    def __init__(
        self, known: sparse.csr_array, found: np.ndarray, measure: sparse.csr_array
    ) -> None:
        self._measured = slice(measure.indices.min(), measure.indices.max() + 1)
        self._measure = measure[:, self._measured]
        self._free = sparse.hstack([known, sparse.csr_array(found)], "csr")
        names = [""] * found.shape[1]
        fit = LeastSquares(Regressors({}, measure @ found, names, measure @ known, False))
        self._span, self._coordinates = fit.span, Coordinates(fit)

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        fitted = self._span.coefficients(self._measure @ coefficients[self._measured])
        moves = self._coordinates.coefficients(fitted).astype(coefficients.dtype)
        moved = self._free.astype(coefficients.dtype, copy=False) @ moves
        return np.subtract(coefficients, moved, out=moved)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        right = self._coordinates.transposed(self._free.T @ values)
        solved = self._span.solve(right, self._span.tolerance(right.dtype) * lengths(right))
        rows = slice(0, self._measure.shape[0])
        values[self._measured] -= self._measure.T @ self._span.fitted(solved, rows)
        return values

    def remainder(self, free: np.ndarray) -> np.ndarray:
        """Independent combinations of free directions that this stage does not yet undo."""
        left = self.apply(free)
        _, sizes, axes = np.linalg.svd(self._measure @ left[self._measured], full_matrices=False)
        return left @ (axes[sizes > _REAL] / sizes[sizes > _REAL, None]).T
