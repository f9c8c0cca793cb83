"""The parts of a model, and their covariances as products that take one pass over the cells."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs
from scipy.sparse.linalg import LinearOperator

from akmvar.engine.columns import signs
from akmvar.models.sparse.coefficient_forms import CoefficientForm
from akmvar_solvers.dummies import Dummies
from akmvar_solvers.lanes import lined

if TYPE_CHECKING:
    from akmvar.models.multiway.design import Design


class Loads(NamedTuple):
    """From a part's coefficients to its value in each cell."""

    dummies: Dummies
    terms: np.ndarray  # (cells, terms)

    @property
    def width(self) -> int:
        return int(self.dummies.starts[-1]) + self.terms.shape[1]

    @property
    def is_one_set(self) -> bool:
        return len(self.dummies.codes) == 1 and not self.terms.size

    def values(self, coefficients: np.ndarray, cells: slice) -> np.ndarray:
        terms, dtype = self.terms[cells], coefficients.dtype
        if terms.size:
            values = terms.astype(dtype, copy=False) @ coefficients[self.dummies.starts[-1] :]
        else:
            values = np.zeros((len(terms), coefficients.shape[1]), dtype)
        self.dummies.add_product(coefficients, cells.start, values)
        return values

    def add_totals(self, values: np.ndarray, cells: slice, out: np.ndarray) -> None:
        """The transpose of `values`."""
        self.dummies.add_cross(values, cells.start, out)
        if self.terms.size:
            out[self.dummies.starts[-1] :] += self.terms[cells].T @ values


def _subtract_outer(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """In place, from a C-contiguous matrix."""
    get_blas_funcs("ger", [matrix])(-1.0, right, left, a=matrix.T, overwrite_a=True)


class PartMoments:
    """Covariances of the parts, where each cell has this mass."""

    def __init__(self, design: "Design", mass: np.ndarray) -> None:
        self.design, self.mass, self.total = design, mass, float(mass.sum())
        self.means = {part: np.zeros(loads.width) for part, loads in design.loads.items()}
        for part, loads in design.loads.items():
            loads.add_totals(mass[:, None], slice(0, len(mass)), self.means[part][:, None])
            self.means[part] /= self.total

    def mean(self, part: str, effects: np.ndarray) -> np.ndarray:
        return self.means[part] @ effects[self.design.spans[part]]

    def covariance(self, first: str, second: str, effects: np.ndarray) -> np.ndarray:
        """For each column of coefficients."""
        own = np.zeros((self.design.loads[first].width, effects.shape[1]))
        self._add_side(first, second, effects, 1.0, own)
        return np.einsum("ij,ij->j", effects[self.design.spans[first]], own)

    def half_gradient(self, first: str, second: str, effects: np.ndarray) -> np.ndarray:
        """The symmetric A₀ of a covariance, times columns of coefficients."""
        product, sides = np.zeros(effects.shape), {first: second, second: first}
        for left, right in sides.items():
            self._add_side(left, right, effects, 1 / len(sides), product[self.design.spans[left]])
        return product

    def add_probes(self, part: str, rng: np.random.Generator, out: np.ndarray) -> None:
        """The covariances of a part's columns with columns of white noise on the cells.

        The noise's total in each level of the first set is a sign. That set's own term of each
        A_gg, which is much its largest, then has no noise.
        """
        design, width = self.design, out.shape[1]
        (name, first), loads = next(iter(design.loads.items())), design.loads[part]
        shares = self.means[name][:, None]
        gaps = np.sqrt(shares).astype(np.float32) * signs(rng, (len(shares), width))
        level = gaps.sum(axis=0, dtype=float)
        if part == name:
            out += gaps
        else:
            for cells in design.chunks:
                roots = np.sqrt(self.mass[cells, None] / self.total).astype(np.float32)
                probes = roots * signs(rng, (len(roots), width))
                loads.add_totals(probes, cells, out)
                first.add_totals(-probes, cells, gaps)
            gaps /= np.where(shares > 0, shares, 1).astype(np.float32)
            self._add_transfer(loads, first, gaps, 1.0, out)
        _subtract_outer(out, self.means[part], level)

    def form(self, first: str, second: str) -> CoefficientForm:
        design, normalisation = self.design, self.design.normalisation

        def times(values: np.ndarray) -> np.ndarray:
            effects = normalisation.apply(values.reshape(design.width, -1))
            return normalisation.transposed(self.half_gradient(first, second, effects))

        shape = (design.width, design.width)
        matrix = LinearOperator(shape, matvec=times, matmat=times, rmatmat=times, dtype=float)
        return CoefficientForm(design.regression, matrix, None, design.coordinates, symmetric=True)

    def _add_side(
        self, left: str, right: str, effects: np.ndarray, scale: float, out: np.ndarray
    ) -> None:
        """Each of one part's columns' covariance with the other part. `out` is zero so far."""
        design, own = self.design, np.ascontiguousarray(effects[self.design.spans[right]])
        loads, other = design.loads[left], design.loads[right]
        if left == right and loads.is_one_set:
            np.multiply(own, scale * self.means[left][:, None], out=out)
        else:
            self._add_transfer(loads, other, own, scale, out)
        if loads.is_one_set:  # twice, or a form that is zero would be left as pure rounding
            for _ in range(2):
                _subtract_outer(out, self.means[left], np.ones(len(out)) @ out)
        else:
            _subtract_outer(out, self.means[left], scale * self.mean(right, effects))

    def _add_transfer(
        self, loads: Loads, other: Loads, coefficients: np.ndarray, scale: float, out: np.ndarray
    ) -> None:
        """The totals, by one part's columns, of the cells' shares times the other's values."""
        width, coefficients = out.shape[1], lined(coefficients)
        sums = (
            out if coefficients.shape[1] == width else np.zeros((len(out), coefficients.shape[1]))
        )
        for cells in self.design.chunks:
            values = other.values(coefficients, cells)
            values *= (self.mass[cells, None] * (scale / self.total)).astype(values.dtype)
            loads.add_totals(values, cells, sums)
        if sums is not out:
            out += sums[:, :width]
