"""The combination test of Dou, Min, Wang and Zhang.

It joins three statistics: Wald on a few instruments, and the leave-cluster-out LM and AR on many.
They are jointly normal with means (a₁, a₂, 0)(β - β₀), so the best test is their GLS combination.
"""

from dataclasses import dataclass

import numpy as np

from akmvar.commands.iv.many_instruments.cluster_pairs import ClusterPairs
from akmvar.commands.iv.many_instruments.plane import Plane, Undefined


@dataclass(frozen=True)
class Combination:
    estimate: float
    se: float
    few: dict[str, float]  # TSLS on the few instruments: its estimate and se.
    many: dict[str, float]  # The leave-cluster-out estimator on the many.
    rho_wald_lm: float
    rho_lm_ar: float


def combine(
    between: ClusterPairs, plane: Plane, treatment: np.ndarray, few: np.ndarray
) -> Combination:
    """`treatment` is centred, and `few` is its fit on the few instruments, net of the controls."""
    y, x = plane.axes.T
    many = between.apply(x)
    # The variance needs a treatment that is independent across clusters, so it keeps its controls.
    # Centring it makes the answer free of its origin.
    raw = between.q_sums(treatment / plane.treatment_norm)
    slopes = np.array([few @ x, many @ x])
    if not slopes.all():
        raise Undefined("the instruments do not move the treatment")
    estimates = np.array([few @ y, many @ y]) / slopes

    def wald_variance(e: np.ndarray) -> float:
        return _positive(np.sum(between.totals(few * e) ** 2), "Wald")

    def lm_variance(e: np.ndarray) -> float:
        sums = between.q_sums(e)
        linear = np.sum(between.q.others(sums, raw) ** 2)
        return _positive(linear + between.q.pairs(raw, sums, sums, raw), "LM")

    own = [wald_variance(y - estimates[0] * x), lm_variance(y - estimates[1] * x)]
    errors = np.sqrt(own) / np.abs(slopes)
    e = y - x * np.average(estimates, weights=1 / errors)
    e_sums = between.p_sums(e)
    ar_variance = _positive(2 * between.p.pairs(e_sums, e_sums, e_sums, e_sums), "AR")
    spread = np.sqrt([wald_variance(e), lm_variance(e), ar_variance])

    rho_1 = between.totals(few * e) @ between.totals(many * e) / (spread[0] * spread[1])
    rho_2 = 2 * between.p.pairs(between.p_sums(x), e_sums, e_sums, e_sums) / (spread[1] * spread[2])
    if rho_1**2 + rho_2**2 >= 1 - 1e-8:
        raise Undefined(
            "the estimated correlations of its three statistics are not those of any distribution, "
            "as happens when the many instruments add little to the few or clusters are few"
        )
    drift = np.append(slopes, 0.0) / spread
    at_zero = np.append(slopes * estimates, e @ between.apply(e)) / spread
    weights = np.linalg.solve([[1, rho_1, 0], [rho_1, 1, rho_2], [0, rho_2, 1]], drift)
    precision = weights @ drift

    def in_units(estimate: float, se: float) -> dict[str, float]:
        return {"estimate": plane.offset + plane.scale * estimate, "se": plane.scale * se}

    return Combination(
        **in_units(weights @ at_zero / precision, precision**-0.5),
        few=in_units(estimates[0], errors[0]),
        many=in_units(estimates[1], errors[1]),
        rho_wald_lm=rho_1,
        rho_lm_ar=rho_2,
    )


def _positive(variance: float, statistic: str) -> float:
    if not variance > 0:
        raise Undefined(f"the estimated variance of its {statistic} statistic is not positive")
    return variance
