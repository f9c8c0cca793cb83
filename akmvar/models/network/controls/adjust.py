"""The sample with its controls subtracted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akmvar.formula.terms import Factors, Terms
from akmvar.io import Source
from akmvar.models.network.controls.covariates import Covariates
from akmvar.models.network.controls.fitted import Controls
from akmvar.models.network.equations import Network
from akmvar.options import Names
from akmvar.runtime import stage
from akmvar.sample.panel import Panel, read_panel
from akmvar.sample.reasons import NO_ABSORBED, NO_CONTROL, SINGLED_OUT
from akmvar.sample.rows import Need, need_others, need_sets, need_terms

MAX_LEVELS = 10_000  # for this fit, whose cross-products are a few dense square matrices


class AdjustedPanel(NamedTuple):
    panel: Panel  # its outcomes are net of the controls
    network: Network
    controls: Controls | None


def read_adjusted(
    source: Source,
    worker: str,
    firm: str,
    outcomes: Sequence[str],
    log: bool = False,
    weights: str | None = None,
    controls: Names = None,
    absorb: Names | Factors = None,
    required: Sequence[Need | Factors] = (),
    keep_rows: bool = False,
    solver: str = "auto",
) -> AdjustedPanel:
    """`read_panel`, and then least squares on workers, firms, `absorb` and `controls` together.

    A row that has a dummy to itself has no residual, so it is dropped, and the leave-out set is
    found again without it.
    """
    source.prepare([worker, firm, *outcomes])  # a misspelt name is refused before any scan
    terms = Terms(controls, source)
    factors = absorb if isinstance(absorb, Factors) else Factors(absorb, source)
    if not terms.names and not factors.names:
        panel = read_panel(source, worker, firm, outcomes, log, weights, required, keep_rows)
        return AdjustedPanel(panel, Network(panel, solver), None)
    # These need SciPy, which is slow to import.
    from akmvar.models.network.controls.fitting import subtract_controls
    from akmvar.models.network.controls.survey import survey
    from akmvar.sample.effect_rows import refuse_outcomes_among

    refuse_outcomes_among([*terms.columns, *factors.columns], outcomes, source)
    required = [*required, need_terms(terms, NO_CONTROL), need_sets(factors, NO_ABSORBED)]
    excluded, stages = np.empty(0, np.int64), None
    while True:
        needs = [*required, need_others(excluded, SINGLED_OUT)]
        panel = read_panel(source, worker, firm, outcomes, log, weights, needs, True).after(stages)
        with stage("Checking controls"):
            covariates = Covariates(terms.among(panel.kept) if panel.dropped else terms, source)
            network = Network(panel, solver)
            alone, basis = survey(panel, covariates, factors)
        if not len(alone):
            break
        excluded, stages = np.union1d(excluded, alone), panel.stages
        del panel, network
    adjusted, fit = subtract_controls(panel, network, covariates, basis, factors)
    return AdjustedPanel(adjusted, network, fit)
