"""The rows of a model with any sets of effects, and how its controls are to be fitted."""

import gc
from functools import cached_property

from akmvar.commands.decompose.job import HARMLESS, LEVELS, MOST_ROWS_FOR_JOINT, Job, formula_of
from akmvar.errors import InputError
from akmvar.formula.terms import Factors, Terms
from akmvar.models.multiway.controls import (
    FittedControls,
    bias_of_once,
    fit_controls,
    warn_of_collinearity,
)
from akmvar.models.multiway.design import Design
from akmvar.models.multiway.model import Model, prunable
from akmvar.runtime import current_run, session, stage, together
from akmvar.sample.effect_rows import CONTROLS, FIRM, WORKER, EffectRows, read_effect_rows, screened
from akmvar.sample.panel.chunks import PanelColumns
from akmvar.sample.regression import grouping


class Choice:
    def __init__(self, job: Job) -> None:
        if job.two_way_only and not job.is_two_way:
            raise InputError(
                f"With factors, crossed ids, no workers, a joint fit or very many absorbed levels, "
                f"{job.two_way_only[0]} is not available."
            )
        self._job = job
        with stage("Reading rows"):
            self._rows = screened(_read(job))

    @cached_property
    def joint(self) -> bool:
        job, rows = self._job, self._rows
        if not rows.has_controls or job.settings.controls_fit != "auto":
            return rows.has_controls and job.settings.controls_fit == "joint"
        with stage("Checking controls"):
            together(lambda: self._with_controls, lambda: self._alone.normalisation)
            designs = self._with_controls, self._alone
            if bias_of_once(rows, *designs, self._controls, job.plan.seed) <= HARMLESS:
                return False
        if not job.two_way_only and rows.data.rows <= MOST_ROWS_FOR_JOINT:
            return True
        job.warn_of_fit_once()
        return False

    def model(self) -> tuple[Model, FittedControls | None]:
        joint, controls = self.joint, None
        if self._rows.has_controls:
            with stage("Fitting the controls"), session() as cautions:
                controls = self._controls
                warn_of_collinearity(self._rows, self._with_controls)
            if not joint:
                del self._with_controls  # it is much the larger
            if not joint and self._rows.data.rows > MOST_ROWS_FOR_JOINT:
                gc.collect()  # a design and its moments hold each other
        rows, operators, lost = prunable(self._rows, self._with_controls if joint else self._alone)
        if controls and rows is not self._rows:
            whole = operators.design if joint else Design(rows, True)
            controls = fit_controls(rows, whole)
            warn_of_collinearity(rows, whole)
        elif controls:
            current_run().cautions.extend(cautions)
        index = controls.index if controls and not joint else None
        return Model(rows, operators, lost, index), controls

    @cached_property
    def _controls(self) -> FittedControls:
        return fit_controls(self._rows, self._with_controls)

    @cached_property
    def _with_controls(self) -> Design:
        return Design(self._rows, True)

    @cached_property
    def _alone(self) -> Design:
        return Design(self._rows, False)


def _read(job: Job) -> EffectRows:
    source, settings = job.source, job.settings
    if set(job.worker) == set(job.firm):
        raise InputError(f"The worker and the firm are the same, '{':'.join(job.firm)}'.")
    if taken := {WORKER, FIRM, CONTROLS} & set(job.factors.names):
        raise InputError(f"A factor cannot be called '{min(taken)}'. Rename that column.")
    crossed = {WORKER: job.worker, FIRM: job.firm}
    sets = {name: Factors(formula_of(own), source) for name, own in crossed.items() if own}
    plain = {name: Factors(own[0], source) for name, own in crossed.items() if len(own) > 1}
    column = None if job.cluster in LEVELS else grouping(job.cluster, source)
    sets |= {name: job.factors.only(name) for name in job.factors.names}
    weights = None if settings.weights is None else source.resolve(settings.weights)
    columns = PanelColumns(
        source, "", "", (source.resolve(settings.outcome),), settings.log, weights, ()
    )
    terms = Terms(settings.controls, source)
    return read_effect_rows(
        source, list(sets.items()), columns, terms, job.absorbed, job.cluster, plain, column
    )
