"""Forms A = W S⁻¹ A₀ S⁻¹ W' for any A₀: a matrix or an operator, symmetric or not."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from akmvar.engine.columns import Columns, DenseColumns, LeadingColumns, RoughColumns, UnitColumns
from akmvar.engine.operators import Draws, Products
from akmvar.models.sparse.coordinates import Coordinates, column_scales, null_part
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.operators import RotatedOperators, probes
from akmvar.models.sparse.rotation import Rotation
from akmvar.models.sparse.span import Span
from akmvar.runtime import parallel, together
from akmvar.sample.regressors import Clusters
from akmvar_solvers.lanes import lane_count
from akmvar_solvers.rank import lengths

_WIDEST_DENSE = 3000  # up to this many columns, S⁻¹ A₀ S⁻¹ is formed for its exact blocks
_ZERO = 1e-6


class CoefficientForm:
    """A₀ on the coefficients of a fit's `columns` and then its `terms`. It needs `@` and `.T`.

    With `support`, which lists some of the `columns`, A₀ is `matrix` on those and zero elsewhere.
    """

    def __init__(
        self,
        fit: LeastSquares,
        matrix: Any,
        support: np.ndarray | None = None,
        coordinates: Coordinates | None = None,
        symmetric: bool = False,
    ) -> None:
        """`symmetric` says that it is known to be."""
        self.support, self._core, self._terms = support, matrix, len(fit.kept)
        if support is not None:
            matrix = _spread(matrix, support, len(fit.scales) + self._terms)
        self.matrix, self._span, self._fit = matrix, fit.span, fit
        self._coordinates = coordinates or Coordinates(fit)
        if symmetric:
            self.symmetric = True

    @cached_property
    def symmetric(self) -> bool:
        other = self._probed(self.matrix.T)
        return bool(np.allclose(self._probed(self.matrix), other, 1e-12, 1e-15 * self._size))

    @cached_property
    def _size(self) -> float:
        sides = [self.matrix] if vars(self).get("symmetric") else [self.matrix, self.matrix.T]
        return max(np.abs(self._probed(side)).max() for side in sides)

    def _probed(self, matrix: Any) -> np.ndarray:
        scales = column_scales(self._fit)
        return scales * (matrix @ (scales * probes(len(scales), 2)))

    @property
    def identified(self) -> bool:
        scales = column_scales(self._fit)
        null = null_part(self._fit, self._coordinates, scales * probes(len(scales)))
        leak = max(np.abs(scales * (side @ null)).max() for side in (self.matrix, self.matrix.T))
        return bool(leak <= _ZERO * self._size)

    def among(self, effects: np.ndarray, span: Span) -> "CoefficientForm":
        """For a span that is trimmed to these effects, which include the support."""
        assert self.support is not None
        _ = self._size, self.symmetric  # from the whole matrix
        part, places = copy.copy(self), np.searchsorted(effects, self.support)
        part.matrix = _spread(self._core, places, len(effects) + self._terms)
        part._span, part._coordinates = span, self._coordinates.among(effects)
        return part

    def totals(self, fitted: np.ndarray, transpose: bool) -> np.ndarray:
        """A₀ `fitted`, or the same with A₀', in the fit's coordinates."""
        matrix = self.matrix.T if transpose else self.matrix
        totals = np.asarray(matrix @ self._coordinates.coefficients(fitted), float)
        return self._coordinates.transposed(totals, totals)

    def times(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A `values`, or A' `values`, in the user's rows."""
        return next(times_each([self], values, transpose))


def times_each(
    forms: Sequence[CoefficientForm],
    values: np.ndarray,
    transpose: bool = False,
    rough: bool = False,
) -> Iterator[np.ndarray]:
    """`times` for forms on one regression, which share the first solve.

    The forms would magnify an error in that solve, so only the second can be `rough`.
    """
    span = forms[0]._span
    for block in responses(forms, span.coefficients(values), values.dtype, transpose, rough):
        for response in np.split(block, block.shape[1] // values.shape[1], axis=1):
            yield span.fitted(np.ascontiguousarray(response), slice(0, len(values)))


def responses(
    forms: Sequence[CoefficientForm],
    fitted: np.ndarray,
    dtype: np.dtype,
    transpose: bool = False,
    rough: bool = False,
) -> Iterator[np.ndarray]:
    """S⁻¹ A₀ `fitted` for each form. Narrow ones share a solve, and come side by side."""
    span, step = forms[0]._span, max(lane_count(dtype) // fitted.shape[1], 1)
    tolerance, kind = span.tolerance(dtype, rough), span.precision(dtype) if rough else float

    def solved(own: Sequence[CoefficientForm]) -> np.ndarray:
        parts = [form.totals(fitted, transpose).astype(kind, copy=False) for form in own]
        right = np.hstack(parts) if len(own) > 1 else parts[0]
        del parts
        # Where a product cancels, what is left is rounding, which no solver should chase.
        rounding = 50 * np.finfo(fitted.dtype).eps
        floor = np.outer([rounding * form._size for form in own], lengths(fitted)).ravel()
        return span.solve(right, np.maximum(tolerance * lengths(right), floor), dtype)

    return parallel(solved, (forms[start : start + step] for start in range(0, len(forms), step)))


def _spread(matrix: Any, places: np.ndarray, size: int) -> Any:
    """A square operator that is `matrix` in these rows and columns, and zero in the others."""
    pick = sparse.identity(size, format="csr")[places]
    return aslinearoperator(pick.T) @ aslinearoperator(matrix) @ aslinearoperator(pick)


class CoefficientOperators(RotatedOperators):
    """The forms must be identified, and callers must ask `lost_with` before they trust one."""

    def __init__(
        self,
        fit: LeastSquares,
        forms: Sequence[CoefficientForm],
        clusters: Clusters | Rotation | None,
    ) -> None:
        super().__init__(fit, clusters)
        self.direct &= fit.span.width <= _WIDEST_DENSE
        self._set_forms(forms)

    def with_forms(
        self, forms: Sequence[CoefficientForm], trailing: Sequence[CoefficientForm] = ()
    ) -> "CoefficientOperators":
        """The same rotation, under other forms. The trailing ones get no standard error."""
        other = copy.copy(self)
        other._set_forms(forms, trailing)
        return other

    def _set_forms(
        self, forms: Sequence[CoefficientForm], trailing: Sequence[CoefficientForm] = ()
    ) -> None:
        vars(self).pop("form_blocks", None)
        vars(self).pop("factor_weights", None)
        self._forms = [*forms, *trailing]
        self.forms, self.symmetric = len(self._forms), all(form.symmetric for form in forms)
        # Standard errors take most of the solves, so theirs skip the effects that nothing reads.
        self._leading = self.span, list(forms)
        supports = [form.support for form in forms if form.support is not None]
        if forms and len(supports) == len(forms):
            effects = np.unique(np.concatenate([self.span.used, *supports]))
            if (span := self.span.trimmed(effects)) is not self.span:
                self._leading = span, [form.among(effects, span) for form in forms]

    def lost_with(self, form: CoefficientForm) -> np.ndarray:
        """The clusters without which the form is not identified."""
        return np.unique(self.rotation.row_codes[self.lost_rows(form)])

    def lost_rows(self, form: CoefficientForm) -> np.ndarray:
        """Mark the rows that the form rests on, and that only their own cluster can fit."""
        rows = len(self.rotation.row_codes)
        if not self.rotation.nested_rank:
            return np.zeros(rows, bool)
        sides = [form.times(probes(rows), side) for side in {False, not form.symmetric}]
        return np.diff(self.rotation.nested_in(np.hstack(sides))[0].indptr) > 0

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        if not isinstance(columns, LeadingColumns):
            rough = isinstance(self.for_errors(columns), RoughColumns)
            return self._multiply(columns, *self._leading, not self.symmetric, rough)
        leading, rest = map(DenseColumns, np.split(columns.values, [columns.leading], axis=1))
        read, residuals = together(
            lambda: self.multiply(leading),
            lambda: self.residuals(self.for_errors(rest)),
        )

        def joined(rows: slice) -> Products:
            products = read(rows)
            return products._replace(m=np.hstack([products.m, residuals(rows)]))

        return joined

    def residuals(self, columns: Columns) -> Callable[[slice], np.ndarray]:
        span = self._leading[0]
        fitted = span.reader(span.regress(columns, self.layout.chunks), columns.dtype)
        return lambda rows: columns[rows] - fitted(rows)

    def sketch(self, noise: Columns, rng: np.random.Generator) -> Callable[[slice], Draws]:
        read = self._multiply(noise, self.span, self._forms)

        def draws(rows: slice) -> Draws:
            m, a, _ = read(rows)
            return Draws(m, np.concatenate([(noise[rows] - m)[None], a]))

        return draws

    def diagonal_blocks(self, clusters: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        if self.direct:
            return super().diagonal_blocks(clusters, dtype)
        # Blocks in single precision serve sampled standard errors alone.
        span, forms = self._leading if dtype is np.float32 else (self.span, self._forms)
        read = self._multiply(UnitColumns(self.layout.rows_of(clusters), dtype), span, forms)
        return self.layout.own_blocks(clusters, read)

    def _multiply(
        self,
        columns: Columns,
        span: Span,
        forms: Sequence[CoefficientForm],
        transposes: bool = False,
        rough: bool = False,
    ) -> Callable[[slice], Products]:
        """Without `transposes`, A V stands in for A'V. `rough` is as in `times_each`."""
        fitted = span.regress(columns, self.layout.chunks)
        dtype = columns.dtype
        sides = [
            [span.reader(each, dtype) for each in responses(forms, fitted, dtype, side, rough)]
            for side in ([False, True] if transposes else [False])
        ]
        width, project = columns.width, span.reader(fitted, dtype)

        def read(rows: slice) -> Products:
            stacked = (np.hstack([block(rows) for block in side]) for side in sides)
            a = [each.reshape(len(each), -1, width).swapaxes(0, 1).copy() for each in stacked]
            return Products(columns[rows] - project(rows), a[0], a[-1])

        return read

    @cached_property
    def form_blocks(self) -> np.ndarray:
        inverse = self.span.solve(np.eye(self.span.width), np.zeros(self.span.width))
        middles = (next(responses([f], inverse, inverse.dtype)) for f in self._forms)
        return np.stack([self.span.sandwich_blocks(m, self.layout.offsets) for m in middles])
