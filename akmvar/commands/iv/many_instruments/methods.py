"""LIML, HLIM, HFUL, the Anderson-Rubin tests and the combination test, on the sample of `iv`."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import ndtr

from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.many_instruments import ANDERSON_RUBIN, ESTIMATORS, TESTS
from akmvar.commands.iv.many_instruments.anderson_rubin import AndersonRubin
from akmvar.commands.iv.many_instruments.bases import Spans
from akmvar.commands.iv.many_instruments.cluster_pairs import ClusterPairs
from akmvar.commands.iv.many_instruments.combination import combine
from akmvar.commands.iv.many_instruments.hful import k_class
from akmvar.commands.iv.many_instruments.plane import Plane, Undefined
from akmvar.commands.iv.record import Effect, Findings, IvSettings
from akmvar.errors import InputError
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.runtime import current_run, session, stage, warn
from akmvar.student import critical_value

_STRONG_F = 10
_TOLERABLE_SHIFT = 0.25  # of a standard normal statistic: a 5% test then rejects 8% of the time
_HETEROSKEDASTICITY = 0.05  # how far the errors' correlation is taken to vary with leverage


def run(
    sample: IvDesign, settings: IvSettings, outcomes: Sequence[Findings], strong: bool, seed: int
) -> None:
    """Add what was asked of these methods to each outcome's findings.

    `strong` is the verdict on the first stage.
    """
    names = [name for name in settings.estimators if name in ESTIMATORS]
    names += [name for name in settings.tests if name in TESTS]
    said = []
    with stage("Methods for many instruments", len(names) * len(outcomes)) as advance:
        shared = _SharedParts(sample, settings, seed)
        shared.warn_of_assumptions(names, strong)
        for column, findings in enumerate(outcomes):
            methods = _OutcomeMethods(shared, column, findings)
            with session() as cautions:
                for name in names:
                    methods.add(name)
                    advance(1)
            said.append(cautions)
    for name, cautions in zip(sample.outcome_names, said, strict=True):
        current_run().cautions.extend(
            c if all(c in others for others in said) else c.about(name) for c in cautions
        )


class _SharedParts:
    """What all outcomes share."""

    def __init__(self, sample: IvDesign, settings: IvSettings, seed: int) -> None:
        self.sample, self.settings, self.seed = sample, settings, seed
        added = sample.data.weights.on(sample.instruments)
        self.spans = Spans.of(sample.full, sample.restricted, added)

    @cached_property
    def between(self) -> ClusterPairs:
        clusters = self.sample.clusters
        return ClusterPairs(
            self.spans, clusters.codes if clusters else np.arange(self.sample.data.rows)
        )

    @cached_property
    def few_stage(self) -> tuple[np.ndarray, float, int]:
        """The treatment's fit on the few instruments net of the controls, its F, their rank."""
        sample = self.sample
        assert sample.few is not None
        fit = LeastSquares(sample.controls + sample.data.weights.on(sample.few), leverages=False)
        count = fit.rank - sample.restricted.rank
        if not count:
            raise InputError("The controls explain every one of few_instruments.")
        residuals = fit.residualise(sample.net_treatment)
        fitted, noise = sample.net_treatment - residuals, residuals @ residuals
        freedom = (sample.data.rows - fit.rank) / count
        return fitted, freedom * (fitted @ fitted) / noise if noise else np.inf, count

    def warn_of_assumptions(self, names: Sequence[str], strong: bool) -> None:
        independent = [name for name in names if name != "combination"]
        if self.sample.clusters and independent:
            warn(
                "inference.clusters_ignored",
                f"The clusters are ignored by {', '.join(independent)}: these methods assume "
                "independent rows. UJIVE, the LM test and the combination test allow for clusters.",
            )
        if "combination" in names:
            _, f, count = self.few_stage
            # One weak instrument does no harm beside many that are strong (their Theorem A.1).
            if f < _STRONG_F and not (count == 1 and strong):
                needs = "the few instruments" if count > 1 else "its one instrument, or the many,"
                warn(
                    "inference.weak_few_instruments",
                    f"The combination test needs {needs} to be strong. The first-stage F of the "
                    f"few is {f:.2f}, under {_STRONG_F}{', and the many are weak' * (count == 1)}.",
                )
        if shifted := [name for name in names if self._shift(name) > _TOLERABLE_SHIFT]:
            warn(
                "model.many_controls",
                f"There are too many controls for {', '.join(shifted)}. They can bias these "
                "methods, whose theory takes them to be few. UJIVE and the LM test allow for many.",
            )

    def _shift(self, name: str) -> float:
        """Roughly how many standard deviations the controls may move a jackknifed statistic.

        Partialling them out ties the errors together, so some of each row's own term remains.
        """
        sample, leverages = self.sample, self.spans.controls.leverages
        if name in ("liml", "classical_ar") or np.isinf(sample.conditional_f).all():
            return 0.0
        if name in ESTIMATORS:
            # Here α takes up the average, and what is left matters only under heteroskedasticity.
            signal = sample.conditional_f.min() * sample.spare_instruments
            uneven = np.abs(leverages - leverages.mean()).sum()
            return _HETEROSKEDASTICITY * uneven / np.sqrt(max(signal, sample.rank))
        if name == "combination":
            return self.between.overlap / np.sqrt(2 * sample.rank)
        return leverages @ self.spans.instruments.leverages / np.sqrt(2 * sample.rank)


class _OutcomeMethods:
    def __init__(self, design: _SharedParts, column: int, findings: Findings) -> None:
        self._design, self._settings, self._column = design, design.settings, column
        self.findings = findings

    @cached_property
    def _plane(self) -> Plane:
        sample, column = self._design.sample, self._column
        return Plane.of(sample.outcomes[:, column], sample.net[:, column], sample.net_treatment)

    @cached_property
    def _anderson_rubin(self) -> AndersonRubin:
        design, draws = self._design, self._settings.bootstrap_draws
        return AndersonRubin(design.spans.instruments, self._plane, draws, design.seed)

    def add(self, name: str) -> None:
        if name not in ANDERSON_RUBIN:
            treatments = self._design.sample.treatment_names
            unknown = np.full((len(treatments),) * 2, np.nan)
            self.findings.add(name, treatments, unknown[0], unknown)
        if name in TESTS:
            self.findings.confidence_sets[name] = self.findings.p_values[name] = None
        try:
            if name in ESTIMATORS:
                self._add_estimate(name)
            elif name == "combination":
                self._add_combination()
            else:
                self._add_anderson_rubin(name)
        except Undefined as reason:
            warn("estimate.undefined", f"{name} cannot be computed, because {reason}.")

    def _add_estimate(self, name: str) -> None:
        sample, column = self._design.sample, self._column
        columns = sample.outcomes[:, column], sample.net[:, column], sample.net_treatments
        slopes, covariance = k_class(name, self._design.spans, *columns)
        self.findings.add(name, sample.treatment_names, slopes, covariance)
        if covariance.diagonal().min() < 0:
            warn(
                "inference.undefined",
                f"{name} has no standard error, because its estimated variance is not positive.",
            )

    def _add_anderson_rubin(self, name: str) -> None:
        tests, findings = self._anderson_rubin, self.findings
        findings.confidence_sets[name] = tests.confidence_set(name, self._settings.level)
        findings.p_values[name] = tests.p_value(name, self._settings.null)
        if not findings.confidence_sets[name]:
            warn(
                "inference.empty_set",
                f"The {name} test rejects every value, so its set is empty. That is evidence "
                "against the model: an instrument is invalid, or effects differ between people.",
            )
        if name in tests.fell_back:
            warn(
                "inference.cross_fit",
                f"The cross-fit variance of {name} is not positive at some values of the effect. "
                "There the test uses the standard variance.",
            )

    def _add_combination(self) -> None:
        design, settings = self._design, self._settings
        fit = combine(
            design.between, self._plane, design.sample.centred[:, -1], design.few_stage[0]
        )
        reach = critical_value(settings.level) * fit.se
        self.findings.estimates["combination"] = cast(Effect, asdict(fit))
        self.findings.confidence_sets["combination"] = [
            [fit.estimate - reach, fit.estimate + reach]
        ]
        self.findings.p_values["combination"] = 2 * ndtr(
            -abs(fit.estimate - settings.null) / fit.se
        )
