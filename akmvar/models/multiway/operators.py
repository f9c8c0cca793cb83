"""The covariances of pairs of parts, as operators for the engine."""

import copy
from collections.abc import Sequence

import numpy as np

from akmvar.engine.columns import GaussianColumns, signs
from akmvar.engine.factored_blocks import WIDTH
from akmvar.engine.factored_sketch import FactoredOperators
from akmvar.models.multiway.design import Design
from akmvar.models.multiway.parts import PartMoments, subtract_outer
from akmvar.models.sparse.coefficient_forms import CoefficientForm, CoefficientOperators
from akmvar.models.sparse.rotation import Rotation
from akmvar_solvers.rank import lengths

Pair = tuple[str, str]


class PairOperators(CoefficientOperators, FactoredOperators):
    """With no form, until `for_pairs` gives some."""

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

    def fit(self, noise: GaussianColumns) -> np.ndarray:
        return self.span.regress(noise, self.layout.chunks).astype(noise.dtype, "C", copy=False)

    def factor(self, index: int, rng: np.random.Generator, dtype: type) -> np.ndarray:
        """The loadings of one part's covariance with random signs on the cells."""
        design, part, moments = self.design, self._parts[index], self.moments
        totals, level = np.zeros((design.width, WIDTH)), np.zeros(WIDTH)
        own = totals[design.spans[part]]
        for cells in design.chunks:
            roots = np.sqrt(moments.mass[cells, None] / moments.total).astype(np.float32)
            probes = roots * signs(rng, (len(roots), WIDTH))
            design.loads[part].add_totals(probes, cells, own)
            level += probes.sum(axis=0, dtype=float)
        subtract_outer(own, moments.means[part], level)
        # What the normalisation cancels leaves rounding, which no solver should chase.
        size = design.coordinates.size(totals)
        totals = design.coordinates.transposed(design.normalisation.transposed(totals), totals)
        accuracy = self.span.tolerance(np.dtype(dtype)) * np.maximum(lengths(totals), size)
        return self.span.solve(totals, accuracy, dtype)

    def fitted(self, coefficients: np.ndarray, rows: slice) -> np.ndarray:
        return self.span.fitted(coefficients, rows)
