"""The variance between and within firms (Song, Price, Guvenen, Bloom and von Wachter 2019).

A firm's residuals sum to zero, so its effect plus its mean worker effect is its mean outcome. The
variance of that is a form with known blocks, and Var(mean worker) is what Var(firm) and twice the
covariance leave of it.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from akmvar.commands.decompose.components import Components, component
from akmvar.commands.decompose.exhibits.firm_fit import FirmFit
from akmvar.commands.decompose.exhibits.firm_moments import FirmMoments
from akmvar.commands.decompose.record import Between, Component, VarianceTable
from akmvar.engine.columns import Columns
from akmvar.engine.operators import Operators, Products
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Target
from akmvar.engine.variances import Variance, debiased
from akmvar.models.network.careers import Careers
from akmvar.models.network.controls import Controls
from akmvar.models.network.forms import COMPONENTS
from akmvar.runtime import warn

# In terms of var_firm, cov, var_worker and the variance of firms' mean outcomes.
_FORMS = {
    "firms": (1, 0, 0, 0),
    "mean_worker": (-1, -2, 0, 1),
    "between": (0, 0, 0, 1),
    "worker_within": (1, 2, 1, -1),
}
_MIX, _TOTAL = np.array(list(_FORMS.values()), float), list(_FORMS).index("between")


class _BetweenForms(Operators):
    symmetric, forms = True, len(_FORMS)

    def __init__(self, components: Operators, spells: Careers, mass: np.ndarray) -> None:
        self._components, self._mass = components, mass[:, None]
        self.layout, self.observations = components.layout, components.observations
        self._firm, self._root = spells.firm, spells.root[:, None] / mass.sum()
        arrays = spells.root, spells.firm.astype(np.int32), np.arange(len(spells.root) + 1)
        self._dummies = sparse.csc_array(arrays, shape=(len(mass), len(spells.root)))

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        read, mix = self._components.multiply(columns), _MIX.astype(columns.dtype)
        totals = self._dummies @ np.vstack([columns[rows] for rows in self.layout.chunks])
        means = totals / self._mass - totals.sum(axis=0) / self._mass.sum()

        def products(rows: slice) -> Products:
            found, own = read(rows), self._root[rows] * means[self._firm[rows]]
            a = np.tensordot(mix, np.concatenate([found.a, own[None]], dtype=mix.dtype), 1)
            return Products(found.m, a, a)

        return products

    def residuals(self, columns: Columns) -> Callable[[slice], np.ndarray]:
        return self._components.residuals(columns)


class BetweenFirms:
    """Where each cluster is one of the `spells`: a mover's match, or a row."""

    def __init__(self, found: Components, spells: Careers, controls: Controls | None) -> None:
        firms, fit = FirmFit.of_network(found), found.fit
        assert firms
        self._found, self._spells, self._firms, self._mass = found, spells, firms, firms.mass
        self._total, self._stayers = firms.mass.sum(), found.question.stayers
        self._means = self._by_firm(fit.means()[:, 0])
        self._index = self._by_firm(controls.index_mean[:, 0]) if controls else 0 * self._means
        self._diagonal = self._own_weights(spells.root**2, spells.firm)

    def table(self, whole: VarianceTable, plan: Plan) -> Between:
        """Each column adds up to var(y), as that of the `whole` table does."""
        var_y, records, new = whole["var_y"], self._found.records, self._corrected(plan)
        controls = self._mass @ (self._index * (self._index + 2 * self._means)) / self._total
        all_controls = sum(v["estimate"] for k, v in whole["rows"].items() if "controls" in k)
        between = _moved(new["between"], 1, controls)
        residual = _fixed(whole["rows"]["residual"]["plug_in"])
        residual["estimate"] = whole["rows"]["residual"]["estimate"]
        if self._stayers:
            hidden = records["var_worker"]["estimate"] - records["var_worker"]["estimate_imputed"]
            residual["estimate_imputed"] = residual["estimate"] + hidden
            residual["lower_bound"] = True
        within = _moved(between, -1, var_y)
        within["se"], within["df"] = {}, {}  # it would need the noise in var(y) too
        if new["mean_worker"]["estimate"] < 0:
            text = "The corrected variance of firms' mean worker effect is negative. It is "
            warn("estimate.negative_variance", text + "reported unclipped.")
        rows = {
            "between": between,
            "firms": _moved(records["var_firm"], 1),
            "sorting": _moved(records["cov"], 2),
            "mean_worker": new["mean_worker"],
            "controls_between": _fixed(controls),
            "within": within,
            "worker_within": new["worker_within"],
            "controls_within": _fixed(all_controls - controls),
            "residual": residual,
        }
        return Between(rows=rows, var_firm_equal_weights=_equally_weighted(self._firms, plan))

    def _corrected(self, plan: Plan) -> dict[str, Component]:
        records, firms = self._found.records, self._firms
        terms = self._diagonal * firms.problem.outcomes[:, 0] * firms.left_out
        plug_in = self._mass @ self._means**2 / self._total
        estimate = imputed = plug_in - terms.sum()
        if self._stayers:
            stayers, firm = copy.copy(self._stayers), self._found.fit.panel.firm
            stayers.diagonal = self._own_weights(stayers.weight, firm[stayers.matches])
            estimate -= stayers.bounded_bias()
            imputed -= stayers.imputed_bias(stayers.imputed(stayers.left_out(firms.blocks)))
        own = [records[name] for name in COMPONENTS]
        plugged = _MIX @ [*(record["plug_in"] for record in own), plug_in]
        estimates = _MIX @ [*(record["estimate"] for record in own), estimate]
        guesses = _MIX @ [*(r.get("estimate_imputed", r["estimate"]) for r in own), imputed]
        noise = np.pad(self._found.correction.mc_covariance, (0, 1))
        noise[-1, -1] = np.sum((terms * firms.left_out_error) ** 2)
        variances, found = {"debiased": self._variance()} if plan.se else {}, {}
        for i, name in enumerate(_FORMS):
            record = component(plugged[i], estimates[i], _MIX[i] @ noise @ _MIX[i], variances, i)
            record["upper_bound"] = record["stayers_imputed"] = self._stayers is not None
            record["estimate_imputed"], found[name] = guesses[i], record
        return found

    def _variance(self) -> Variance:
        evidence, fit = self._found.correction.evidence, self._found.fit
        spells, stayers, blocks = self._spells, self._stayers, evidence.blocks
        shape = (4, *evidence.problem.outcomes.shape)
        outside: np.ndarray = np.zeros(shape, evidence.dtype)
        scale = spells.root / self._total
        if stayers and evidence.problem.outside is not None:
            theirs = self._by_firm(np.pad(fit.means(stayers.matches)[:, 0], (fit.moving.stop, 0)))
            outside[:3], outside[3, :, 0] = evidence.problem.outside, scale * theirs[spells.firm]
        outside = np.tensordot(_MIX.astype(outside.dtype), outside, 1)
        outside[_TOTAL, :, 0] += scale * self._index[spells.firm]
        targets = [Target(form, 0, 0) for form in range(len(_FORMS))]
        a = _MIX @ np.vstack([blocks.a, self._diagonal])
        d = _MIX @ np.vstack([blocks.d, self._diagonal * blocks.inverse])
        variance = debiased.variance(
            replace(
                evidence,
                operators=_BetweenForms(evidence.operators, spells, self._mass),
                problem=replace(evidence.problem, targets=targets, outside=outside, linear=None),
                blocks=replace(blocks, a=a, d=d),
            )
        )
        if not stayers:
            return variance
        firm, scale = fit.panel.firm[stayers.matches], np.sqrt(stayers.weight) / self._total
        slopes = _MIX @ np.vstack([stayers.slopes()[0, :3], scale * self._means[firm]])
        slopes[_TOTAL] += scale * self._index[firm]
        return variance.plus(*stayers.added_variance(slopes[None], stayers.left_out(blocks)))

    def _by_firm(self, by_match: np.ndarray) -> np.ndarray:
        """Firms' means, centred."""
        panel = self._found.fit.panel
        totals = np.bincount(panel.firm, panel.weight * by_match)
        return totals / self._mass - totals.sum() / self._total

    def _own_weights(self, weight: np.ndarray, firm: np.ndarray) -> np.ndarray:
        """A_gg in the variance of firms' mean outcomes."""
        return weight * (1 / self._mass[firm] - 1 / self._total) / self._total


def _equally_weighted(fit: FirmFit, plan: Plan) -> Component:
    firms, clusters, form = len(fit.mass), fit.blocks.layout.clusters, np.ones((1, 1))
    moments = FirmMoments([fit], [np.arange(firms)], np.ones(firms), [np.arange(clusters)], plan)
    variances = {"debiased": moments.variance(form[None])} if plan.se else {}
    noise = moments.mc_variance(form)
    return component(moments.plug_in[0, 0], moments.estimate[0, 0], noise, variances, 0)


def _fixed(value: float) -> Component:
    return Component(plug_in=value, estimate=value, se={})


def _moved(record: Component, times: float, shift: float = 0.0) -> Component:
    """So many times a component, plus a constant."""
    moved = Component(
        plug_in=times * record["plug_in"] + shift,
        estimate=times * record["estimate"] + shift,
        mc_error=abs(times) * record["mc_error"],
        se={kind: abs(times) * se for kind, se in record["se"].items()},
        df=record["df"],
    )
    if "estimate_imputed" in record:
        moved["estimate_imputed"] = times * record["estimate_imputed"] + shift
        moved["upper_bound" if times > 0 else "lower_bound"] = record["upper_bound"]
    return moved
