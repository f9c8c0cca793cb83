"""Run the estimators and tests that were asked for on one sample."""

import math
from dataclasses import replace

import numpy as np

from akmvar.commands.iv import first_stage
from akmvar.commands.iv.design import IvDesign
from akmvar.commands.iv.jackknife import Jackknife, fit_cjive, fit_ujive
from akmvar.commands.iv.linear import add_linear
from akmvar.commands.iv.record import Effect, Findings, IvSettings
from akmvar.engine.diagnostics.reliability import warn_of_few_clusters
from akmvar.engine.plan import Plan

ESTIMATORS = ("ujive", "cjive", "tsls", "ols")
TESTS = ("lm",)


class Analysis:
    """The findings for each outcome, and the first stage. Diagnostics are the first fit's."""

    def __init__(self, sample: IvDesign, settings: IvSettings, plan: Plan, leniency: bool) -> None:
        self.sample, self._settings = sample, settings
        self.outcomes = [Findings() for _ in sample.outcome_names]
        self.first_stage = first_stage.classical(sample)
        self.diagnostics: dict[str, object] = {}
        self.ujive: Jackknife | None = None
        self.leniency: np.ndarray | None = None  # in the treatment's units
        asked = {*settings.estimators, *settings.tests}
        reported = bool(asked & {"ujive", "lm"})
        # First, so that its blocks are gone before UJIVE's are made.
        cjive = self._cjive(plan, diagnosed=not (reported or leniency)) if "cjive" in asked else []
        if reported or leniency:
            own = plan if reported else replace(plan, se=())
            ujive = fit_ujive(sample, own, settings.centre, settings.se if reported else ())
            self.diagnostics = ujive.fit.correction.diagnostics
            self.leniency = sample.data.weights.unscaled(ujive.leniency())
            self.first_stage["leniency"] = first_stage.binned(sample, self.leniency)
            if reported:
                self._add_ujive(ujive)
        first_stage.add_verdict(self.first_stage, sample)
        for findings, earlier in zip(self.outcomes, cjive, strict=False):
            findings.estimates.update(earlier.estimates)
        for name, instruments in [("tsls", sample.first_stages), ("ols", sample.net_treatments)]:
            if name in asked:
                add_linear(name, sample, instruments, self.outcomes)
        if asked - {*ESTIMATORS, *TESTS}:
            from akmvar.commands.iv.many_instruments import methods

            methods.run(sample, settings, self.outcomes, self.first_stage["strong"], plan.seed)
        first_stage.warn_of_weakness(self.first_stage, sample)
        if sample.clusters:
            warn_of_few_clusters(sample.operators.layout)

    def record(self) -> dict[str, object]:
        sample = self.sample
        means = sample.data.weights.mean(sample.outcomes)
        outcomes = zip(sample.outcome_names, means, self.outcomes, strict=True)
        return {
            "sample": sample.counts(),
            **self.outcomes[0].record(),
            "outcomes": {name: {"mean": mean, **own.record()} for name, mean, own in outcomes},
            "first_stage": self.first_stage,
            "diagnostics": self.diagnostics,
        }

    def _add_ujive(self, ujive: Jackknife) -> None:
        self.ujive, settings, variances = ujive, self._settings, ujive.variances
        kind, main = next(iter(variances.items()), (None, None))
        for outcome, findings in enumerate(self.outcomes):
            moment = ujive.moment(outcome, main)
            findings.estimates["ujive"] = Effect(
                estimate=moment.estimate,
                se=moment.se,
                se_kind=kind,
                se_by_kind={name: ujive.moment(outcome, v).se for name, v in variances.items()},
                df=ujive.fit.freedom(outcome),
                mc_error=ujive.mc_error(outcome),
            )
            if math.isfinite(moment.se):
                findings.confidence_sets["wald"] = moment.wald_interval(settings.level)
            if "lm" in settings.tests:
                findings.confidence_sets["lm"] = moment.confidence_set(settings.level)
                findings.p_values["lm"] = moment.p_value(settings.null)
        self.first_stage["signal"] = signal = ujive.fit.estimate[-1]
        noise = self.sample.first_stage_noise * math.sqrt(self.sample.rank)
        self.first_stage["strength"] = signal / noise if noise else math.inf
        if main:
            self.first_stage["t"] = ujive.moment(0, main).strength
            self.diagnostics["se_reason"] = ujive.fit.reason
        if (pairs := variances.get("l2co")) and (sampled := pairs.se_sampling_error > 0).any():
            shares = pairs.se_sampling_error[sampled] / pairs.se[sampled]
            self.diagnostics["se_sampling_share"] = shares.max()

    def _cjive(self, plan: Plan, diagnosed: bool) -> list[Findings]:
        cjive, outcomes = fit_cjive(self.sample, plan), [Findings() for _ in self.outcomes]
        if diagnosed:
            self.diagnostics = cjive.fit.correction.diagnostics
        leniency, errors = cjive.leniency(), [*map(cjive.mc_error, range(len(outcomes)))]
        del cjive  # and with it its blocks
        add_linear("cjive", self.sample, leniency[:, None], outcomes)
        for findings, error in zip(outcomes, errors, strict=True):
            findings.estimates["cjive"]["mc_error"] = error
        return outcomes
