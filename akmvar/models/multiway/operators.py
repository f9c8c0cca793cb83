"""The covariances of pairs of parts, as operators for the engine."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from akmvar.engine.columns import GaussianColumns
from akmvar.engine.factored_blocks import WIDTH
from akmvar.engine.factored_sketch import FactoredOperators
from akmvar.models.multiway.contrasts import Contrasts
from akmvar.models.multiway.design import Design
from akmvar.models.multiway.parts import PartMoments
from akmvar.models.sparse.coefficient_forms import CoefficientForm, CoefficientOperators
from akmvar.models.sparse.rotation import Rotation
from akmvar_solvers.rank import lengths

Pair = tuple[str, str]


class _Watched(GaussianColumns):
    """Noise that adds up its coefficients on the first set `alone`, as it is read."""

    def __init__(self, noise: GaussianColumns, rotation: Contrasts, alone: np.ndarray) -> None:
        super().__init__(noise.key, noise.width, noise.dtype.type)
        self._rotation, self._alone = rotation, alone

    def __getitem__(self, rows: slice) -> np.ndarray:
        values, (start, means) = super().__getitem__(rows), self._rotation.means_in(rows)
        self._rotation.first.add_cross(values[means], start, self._alone)
        return values


class PairOperators(CoefficientOperators, FactoredOperators):
    """With no form, until `for_pairs` gives some."""

    forgiving = True

    def __init__(self, design: Design, rotation: Rotation | None = None) -> None:
        super().__init__(design.regression, [], rotation or design.clusters)
        self.design, self.moments, self.pairs = design, design.whole, list[Pair]()
        self.observations, self.symmetric = len(design.cell), True
        self._parts: list[str] = []
        self.pair_forms: list[CoefficientForm] = []

    def for_pairs(
        self, moments: PartMoments, pairs: Sequence[Pair], leading: int
    ) -> "PairOperators":
        """Only the `leading` pairs can have standard errors."""
        other = copy.copy(self)
        other.moments, other.pairs = moments, list(pairs)
        other._parts = list(dict.fromkeys(part for pair in pairs for part in pair))
        other.factors = len(other._parts)
        other.pair_forms = [moments.form(*pair) for pair in pairs]
        other._set_forms(other.pair_forms[:leading], other.pair_forms[leading:])
        return other

    @property
    def pair_weights(self) -> np.ndarray:
        weights = np.zeros((self.forms, self.factors, self.factors))
        for form, pair in enumerate(self.pairs):
            first, second = map(self._parts.index, pair)
            weights[form, first, second] += 0.5
            weights[form, second, first] += 0.5
        return weights

    def unexplained(self, rows: slice) -> np.ndarray:
        return self._unexplained[rows]

    @cached_property
    def _unexplained(self) -> np.ndarray:
        """With contrasts, the first set's part of P is known, and needs no draws."""
        unexplained = np.ones(self.layout.rows, np.float32)
        if isinstance(self.rotation, Contrasts):
            unexplained[self.rotation.mean_rows] = 1 - self.rotation.first.rows**2
        return unexplained

    def fit(self, noise: GaussianColumns) -> np.ndarray:
        """With contrasts, the coefficients on the first set alone follow the others."""
        rotation, chunks = self.rotation, self.layout.chunks
        if not isinstance(rotation, Contrasts):
            return self.span.regress(noise, chunks).astype(noise.dtype, "C", copy=False)
        alone = np.zeros((rotation.first.shape[1], WIDTH), noise.dtype)

        fit = self.span.regress(_Watched(noise, rotation, alone), chunks)
        return np.vstack([fit, alone], dtype=noise.dtype)

    def split(
        self, fit: np.ndarray, noise: np.ndarray, rows: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        fitted = self.span.fitted(fit[: self.span.width], rows)
        residual = noise - fitted
        if isinstance(self.rotation, Contrasts):
            start, means = self.rotation.means_in(rows)
            known = np.zeros((len(means), WIDTH), fit.dtype)
            self.rotation.first.add_product(fit[self.span.width :], start, known)
            fitted[means] -= known
        return residual, fitted

    def factor(self, index: int, rng: np.random.Generator, dtype: type) -> np.ndarray:
        design, part = self.design, self._parts[index]
        totals = np.zeros((design.width, WIDTH), self.span.precision(dtype))
        self.moments.add_probes(part, rng, totals[design.spans[part]])
        # What the normalisation cancels leaves rounding, which no solver should chase.
        size = design.coordinates.size(totals)
        totals = design.coordinates.transposed(design.normalisation.transposed(totals), totals)
        accuracy = self.span.tolerance(np.dtype(dtype)) * np.maximum(lengths(totals), size)
        return self.span.solve(totals, accuracy, dtype)

    def fitted(self, coefficients: np.ndarray, rows: slice) -> np.ndarray:
        return self.span.fitted(coefficients, rows)
