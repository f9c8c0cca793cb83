"""The whole decomposition of the outcome's variance, under each estimator."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from akmvar.commands.decompose.components import Components
from akmvar.commands.decompose.ratios import Within, correlation, ratios
from akmvar.commands.decompose.record import Component, VarianceTable
from akmvar.engine.variances import Variance
from akmvar.models.network.controls import Controls
from akmvar.models.network.fit import NetworkFit
from akmvar.models.network.forms import COMPONENTS, from_sum
from akmvar.runtime import warn

_ESTIMATORS: dict[Literal["plug_in", "homoskedastic", "estimate"], str] = {
    "plug_in": "plug-in",
    "homoskedastic": "homoskedastic",
    "estimate": "corrected",
}
_ROWS = {"workers": ("var_worker", 1), "firms": ("var_firm", 1), "sorting": ("cov", 2)}


def _homoskedastic_bias(found: Components, controls: Controls | None) -> np.ndarray:
    """σ² tr(A) for each component (Andrews, Gill, Schank and Upward 2008).

    Only var_firm's trace takes solves. With f = α + ψ, those of cov(ψ, f) and var(f) are ranks.
    """
    fit, panel, blocks = found.fit, found.fit.panel, found.correction.blocks
    rank = panel.workers + panel.firms - 1
    spare = panel.rows - rank - (controls.rank if controls else 0)
    target = found.question.answers[0]
    if target is None or spare <= 0:
        return np.full(3, np.nan)
    var_firm = blocks.layout.trace(blocks.a[found.question.problem.targets[target].form])
    with_sum, var_sum = np.array([panel.firms - 1, rank - 1]) / fit.network.matches.total
    return fit.residual_sum / spare * from_sum(var_firm, with_sum, var_sum)


def variance_table(found: Components, controls: Controls | None) -> VarianceTable:
    """Each column adds up to var(y): what a correction removes goes to the residual."""
    fit, records, scale = found.fit, found.records, found.scale
    for name, bias in zip(COMPONENTS, _homoskedastic_bias(found, controls), strict=True):
        records[name]["homoskedastic"] = records[name]["plug_in"] - scale * bias
    var_y = scale * (controls.raw_variance if controls else fit.panel.variance)[0, 0]
    fixed = {name: scale * value for name, value in _controls_rows(fit, controls).items()}
    others = {name: dict.fromkeys(_ESTIMATORS, value) for name, value in fixed.items()}
    variances = found.variances
    if variances:
        total, stayers = fit.network.matches.total, found.question.stayers
        by_row = found.question.operators.layout.rows == fit.panel.rows
        within = (
            _within_matches(fit, controls)
            ._replace(in_engine=by_row)
            .covariance(total, 4, stayers, 2)
        )
        variances = {kind: variance.plus(within) for kind, variance in variances.items()}
    return table_of(records, _ROWS, others, var_y, variances, scale)


def table_of(
    records: Mapping[str, Component],
    places: Mapping[str, tuple[str, int]],
    others: Mapping[str, Mapping[Any, float]],
    var_y: float,
    variances: Mapping[str, Variance],
    scale: float = 1.0,
) -> VarianceTable:
    """`places` gives each row's component, and how often it counts. `others` are further rows.

    `variances` cover the components and then var(y).
    """
    rows: dict[str, dict[str, float]] = {
        row: {key: times * records[name][key] for key in _ESTIMATORS}
        for row, (name, times) in places.items()
    }
    rows |= {row: dict(values) for row, values in others.items()}
    rows["residual"] = {key: var_y - sum(row[key] for row in rows.values()) for key in _ESTIMATORS}
    correlations: dict[str, float] = dict.fromkeys(_ESTIMATORS, np.nan)
    for key, label in _ESTIMATORS.items():
        if "cov" in records:
            var_firm, cov, var_worker = (records[name][key] for name in COMPONENTS)
            correlations[key] = correlation(cov, var_firm, var_worker, f"{label} correlation")
        if negative := [n for n in records if _is_negative_variance(n, records[n], key)]:
            warn(
                "estimate.negative_variance",
                f"The {label} $names is not positive, as noise outweighs the signal. It is "
                "reported unclipped, and a correlation with it is undefined.",
                names=" and ".join(negative),
            )
    values = {name: record["estimate"] for name, record in records.items()}
    quoted = ratios(values, variances, var_y, correlations["estimate"], scale)
    return VarianceTable(var_y=var_y, rows=rows, correlation=correlations, ratios=quoted)


def _is_negative_variance(name: str, record: Any, key: str) -> bool:
    by_convention = record.get("normalised") and not record["plug_in"]
    return name.startswith("var_") and record[key] <= 0 and not by_convention


def _within_matches(fit: NetworkFit, controls: Controls | None) -> Within:
    panel, index = fit.panel, 0.0
    if controls:
        between = panel.weight @ controls.index_mean[:, 0] ** 2
        index = max(fit.network.matches.total * controls.index_variance[0, 0] - between, 0)
        index *= np.average(panel.weight / panel.count, weights=panel.weight)
    return Within(panel.within[:, 0, 0], panel.weight * (1 - 1 / panel.count), index)


def explained_means(fit: NetworkFit, controls: Controls | None) -> np.ndarray:
    """Each match's fitted outcome, centred, with its controls."""
    means = fit.means()[:, 0] + (controls.index_mean[:, 0] if controls else 0)
    means[fit.moving] -= fit.residuals()[:, 0]
    return means


def _controls_rows(fit: NetworkFit, controls: Controls | None) -> dict[str, float]:
    names = ("controls", "controls_workers", "controls_firms")
    if controls is None:
        return dict.fromkeys(names, 0.0)
    matches = fit.network.matches
    index = matches.totals(of_matches=controls.index_mean[:, :1])
    covariances = (
        2 * totals[:, 0] @ effects[:, 0] / matches.total
        for totals, effects in zip(index, matches.centred(fit.effects), strict=True)
    )
    return dict(zip(names, [controls.index_variance[0, 0], *covariances], strict=True))
