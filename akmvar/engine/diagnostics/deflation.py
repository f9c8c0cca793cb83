"""Splitting Y'CY at the form's top eigenvalue λ, with unit eigenvector v.

The estimate is λ(b̂² - Σ v_g'Σ̂_g v_g) + t̂, where b̂ = v'Y, and t̂ is the leave-out estimate of the
form A - λvv'. Both b̂ and t̂ are near normal even where their combination is not. The identity
holds for any unit v that W spans, so an eigenvector that has not converged leaves no bias.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from akmvar.engine.columns import Columns
from akmvar.engine.diagnostics.q1_interval import LEVEL, Split
from akmvar.engine.operators import Operators, Products
from akmvar.engine.spectrum import Spectrum
from akmvar.engine.variances import Evidence, debiased
from akmvar.engine.working_model import LEAST_SHARE
from akmvar.student import critical_value


class Deflated(Operators):
    """Symmetric forms, each less its top eigenvalue's part where that is in `tops`."""

    symmetric = True

    def __init__(self, whole: Operators, tops: Mapping[int, tuple[float, np.ndarray]]) -> None:
        self.whole, self.tops = whole, tops
        self.layout, self.forms, self.observations = whole.layout, whole.forms, whole.observations

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        loads = np.zeros((len(self.tops), columns.width))
        for rows in self.layout.chunks:
            scaled = [value * vector[rows] for value, vector in self.tops.values()]
            loads += np.array(scaled, columns.dtype) @ columns[rows]
        read, loads = self.whole.multiply(columns), loads.astype(columns.dtype)

        def products(rows: slice) -> Products:
            m, a, _ = read(rows)
            for (form, (_, vector)), load in zip(self.tops.items(), loads, strict=True):
                a[form] -= np.outer(vector[rows].astype(a.dtype), load[: a.shape[2]])
            return Products(m, a, a)

        return products

    def residuals(self, columns: Columns) -> Callable[[slice], np.ndarray]:
        return self.whole.residuals(columns)


def splits(evidence: Evidence, spectra: Mapping[int, Spectrum]) -> dict[int, Split]:
    """For each target whose form has an eigenvector, with t measured from the target's estimate.

    Every target must have one outcome as both X and Y. Variances are debiased ones, each widened
    as Student's quantile exceeds the normal one.
    """
    operators, problem, blocks = evidence.operators, evidence.problem, evidence.blocks
    tops = {form: (s.value, s.vector) for form, s in spectra.items() if s.vector is not None}
    chosen = [index for index, target in enumerate(problem.targets) if target.form in tops]
    if not chosen:
        return {}
    targets = [problem.targets[index] for index in chosen]
    vectors = np.array([tops[target.form][1] for target in targets])
    problem = replace(problem, targets=targets, linear=vectors, curvature=0.0)
    deflated = Deflated(operators, tops)
    dtype = np.float64 if blocks.exact else np.float32
    rest = replace(
        evidence, operators=deflated, problem=problem, blocks=blocks.deflated(tops), dtype=dtype
    )
    variance = debiased.variance(rest)
    (whole, trace), smoothed = variance.matrices, rest.sandwich.smoothed
    widening = [
        critical_value(LEVEL, f) / critical_value(LEVEL) for f in np.ravel(variance.freedom)
    ]
    outcome, left_out = problem.outcomes[:, targets[0].y], problem.residuals[:, targets[0].y]
    left_out, sums = blocks.solve(left_out), blocks.layout.cluster_sums

    def split(t: int) -> Split | None:
        value, vector, b = tops[targets[t].form][0], vectors[t], len(targets) + t
        b_variance, t_variance = (
            max(whole[b, b], LEAST_SHARE * smoothed[b, b]),
            variance.variances[t],
        )
        if not b_variance > 0:
            return None
        most = np.sqrt(b_variance * t_variance)
        covariance = np.clip(whole[t, b], -most, most)
        # The quadratic part of t̂ is uncorrelated with b̂, so it is a floor here too.
        given_b = max(t_variance - covariance**2 / b_variance, trace[t, t])
        load, own = vector @ outcome, sums(vector * outcome) @ sums(vector * left_out)
        return Split(
            *(value, load, -value * (load**2 - own), b_variance * widening[b] ** 2),
            *(covariance / b_variance, given_b * widening[t] ** 2),
        )

    return {target: found for index, target in enumerate(chosen) if (found := split(index))}
