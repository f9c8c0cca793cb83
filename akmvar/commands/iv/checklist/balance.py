"""If assignment is as good as random, the treatment has no effect on a trait fixed before it."""

import numpy as np
from scipy import special

from akmvar.commands.iv.checklist.ratios import fit_exhibit
from akmvar.commands.iv.checklist.traits import Traits
from akmvar.commands.iv.design import check_variation
from akmvar.commands.iv.record import IvSettings
from akmvar.engine.plan import Plan
from akmvar.engine.variances import Variance
from akmvar.runtime import warn
from akmvar.sample.regressors import support
from akmvar_solvers.rank import TOLERANCE, lengths, orthogonalise, triangle_of, upper_inverse

_SINGULAR = 1e-10


def balance(traits: Traits, settings: IvSettings, plan: Plan) -> dict[str, object]:
    """UJIVE of each trait on the treatment, with LM tests of zero, alone and together."""
    sample, values = traits.sample, traits.values
    centred = sample.data.weights.centred(values)
    net = sample.restricted.residualise(centred)
    check_variation(values, centred, net, traits.names)
    columns = np.column_stack([values, sample.treatment])
    fit = fit_exhibit(sample, columns, np.zeros(values.shape[1]), settings, plan)
    found = {}
    for index, name in enumerate(traits.names):
        moment = fit.moment(index, fit.main)
        found[name] = {
            "estimate": moment.estimate,
            "se": moment.se,
            "df": moment.freedom,
            "p_value": moment.p_value(0.0),
            "mc_error": fit.mc_error(index),
            "sample_mean": sample.data.weights.mean(values[:, index]),
            "rows": support(values[:, index]),
        }
    joint = None
    if fit.main:
        clusters = sample.operators.layout.clusters
        joint = _joint_test(fit.fit.estimate[:-1], fit.main, triangle_of(net), clusters)
    return {"traits": found, "joint": joint, "se_kind": fit.kind, "sample": sample.counts()}


def _joint_test(
    moments: np.ndarray, variance: Variance, root: np.ndarray, clusters: int
) -> dict[str, float]:
    """Hotelling's test of the traits that add to the others. `root` is that of the net traits."""
    kept = np.flatnonzero(orthogonalise(root, TOLERANCE**0.5 * lengths(root))[0])
    count, own = len(kept), variance.select(kept.tolist())
    whiten = upper_inverse(triangle_of(root[:, kept]))
    values, axes = np.linalg.eigh(_upper_bound(whiten.T @ own.matrices @ whiten))
    statistic = p_value = np.nan
    if count >= clusters or not values[0] > _SINGULAR * values[-1]:
        warn(
            "inference.undefined",
            "The joint test of balance is undefined, as the clusters are too few for so many "
            "traits.",
        )
    else:
        statistic = np.sum((moments[kept] @ whiten @ axes) ** 2 / values)
        p_value = _hotelling_tail(statistic, count, float(np.median(own.freedom)))
    return {"statistic": statistic, "restrictions": count, "p_value": p_value}


def _upper_bound(matrices: np.ndarray) -> np.ndarray:
    """One matrix that is no smaller than any of these, in any direction."""
    bound, *others = matrices
    for other in others:
        values, axes = np.linalg.eigh(other - bound)
        bound = bound + axes * np.maximum(values, 0) @ axes.T
    return bound


def _hotelling_tail(statistic: float, count: int, freedom: float) -> float:
    """The χ² tail where the variance is known, and Student's for one trait."""
    if not np.isfinite(freedom):
        return special.chdtrc(count, statistic)
    freedom = max(freedom, count)
    spare = freedom - count + 1
    return special.fdtrc(count, spare, statistic * spare / (freedom * count))
