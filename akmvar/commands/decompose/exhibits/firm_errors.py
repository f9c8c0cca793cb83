"""Each firm effect's standard error, and its empirical-Bayes mean.

With v_j the loadings of firm j's effect, its variance is Σ_g Var(v_jg'ε_g). The *own* estimate puts
the residuals M_gg^(-1/2) e_g in place of the errors. It follows any pattern of noise, but at a firm
with a few movers it is itself very noisy. So it is drawn towards a *pooled* estimate, which gives
like clusters one variance, the more so the fewer the movers.
"""

from typing import NamedTuple

import numpy as np

from akmvar.commands.decompose.exhibits.firm_fit import FirmFit
from akmvar.engine.columns import DenseColumns, signs
from akmvar.engine.pools import Pools, quantile_split
from akmvar.engine.streams import Stream
from akmvar.runtime import parallel, stage

_DRAWS, _BATCH = 128, 16  # they leave 6% of noise in a standard error
_PRIOR_LINKS = 12  # the number of movers at which a firm's own residuals count for half
_FEWEST_IN_POOL, _ROUNDS = 50, 30


class FirmErrors(NamedTuple):
    firm_effect_se: np.ndarray
    firm_effect_shrunk: np.ndarray


def firm_errors(fit: FirmFit | None, firms: int, seed: int) -> FirmErrors:
    """NaN without a `fit`, which is where no residual sees the noise in the firm effects."""
    if fit is None:
        return FirmErrors(*np.full((2, firms), np.nan))
    noise = _standardised(fit), _pooled_deviations(fit)
    with stage("Each firm's standard error"):
        own, pooled = _probed(fit, *noise, seed) if fit.draws else _solved(fit, *noise)
    ratio = np.divide(own, pooled, out=np.zeros(firms), where=pooled > 0)
    usual = Pools([quantile_split(fit.links, 5)], _FEWEST_IN_POOL)
    trust = (fit.links - 1) / (fit.links - 1 + _PRIOR_LINKS)
    variance = pooled * (trust * ratio + (1 - trust) * usual.ratios(ratio)[usual.of_member])
    return FirmErrors(np.sqrt(variance), shrunk(fit.effects, variance, np.log(fit.mass)))


def shrunk(effects: np.ndarray, variance: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Posterior means, where true effects are normal around a line in `size`.

    Large firms pay more and are measured better, so one common mean would pull small ones up.
    """
    if not variance.all() or len(effects) < 4:
        return effects
    line, spread = np.column_stack([np.ones(len(size)), size - size.mean()]), effects.var()
    for _ in range(_ROUNDS):
        root = 1 / np.sqrt(spread + variance)
        prior = line @ np.linalg.lstsq(root[:, None] * line, root * effects, rcond=1e-10)[0]
        squares = (effects - prior) ** 2 * len(effects) / (len(effects) - 2)
        spread = max(np.average(squares - variance, weights=root**4), 0)
    return prior + spread / (spread + variance) * (effects - prior)


def _standardised(fit: FirmFit) -> np.ndarray:
    layout, inverse = fit.blocks.layout, fit.blocks.inverse
    root = np.sqrt(inverse) if layout.scalar else np.empty_like(inverse)
    for _, _, cells in () if layout.scalar else layout.by_size():
        values, axes = np.linalg.eigh((inverse[cells] + inverse[cells].swapaxes(1, 2)) / 2)
        root[cells] = axes * np.sqrt(np.abs(values))[:, None] @ axes.swapaxes(1, 2)
    return layout.times(root, fit.problem.residuals[:, 0])


def _pooled_deviations(fit: FirmFit) -> np.ndarray:
    problem, layout = fit.problem, fit.blocks.layout
    weights = np.ones(layout.rows) if problem.weights is None else problem.weights
    lengths = np.ones(layout.rows) if problem.lengths is None else problem.lengths
    pools = Pools([quantile_split(lengths, 6), quantile_split(weights, 3)], _FEWEST_IN_POOL)
    variances = pools.ratios(problem.residuals[:, 0] ** 2, weights * layout.diagonal(fit.blocks.m))
    return np.sqrt(weights * variances[pools.of_member])


def _solved(fit: FirmFit, own: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    firms, shares = len(fit.mass), fit.mass[:, None] / fit.mass.sum()

    def batch(start: int) -> np.ndarray:
        contrasts = np.eye(firms, min(4 * _BATCH, firms - start), -start) - shares
        loadings = fit.response.loadings(contrasts).T
        sums = fit.blocks.layout.cluster_sums(loadings * own)
        return np.array([np.sum(sums**2, axis=1), loadings**2 @ pooled**2])

    return np.hstack(list(parallel(batch, range(0, firms, 4 * _BATCH))))


def _probed(fit: FirmFit, own: np.ndarray, pooled: np.ndarray, seed: int) -> np.ndarray:
    layout, shares = fit.blocks.layout, fit.mass / fit.mass.sum()

    def squares(values: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        effects = fit.response.effects(DenseColumns(values.astype(fit.dtype)[:, None] * drawn))
        return np.sum((effects - shares @ effects) ** 2, axis=1)

    def batch(index: int) -> np.ndarray:
        drawn = signs(
            np.random.default_rng([seed, Stream.FIRM_ERRORS, index]), (layout.rows, _BATCH)
        )
        by_cluster = (
            drawn if layout.scalar else np.repeat(drawn[: layout.clusters], layout.sizes, 0)
        )
        return np.array([squares(own, by_cluster), squares(pooled, drawn)])

    batches = -(-max(_DRAWS, fit.draws or 0) // _BATCH)
    return np.sum(list(parallel(batch, range(batches))), axis=0) / (batches * _BATCH)
