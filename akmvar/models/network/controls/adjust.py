"""The sample with its controls subtracted, and what the table of variances needs from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from akmvar.formula.terms import Factors, Terms
from akmvar.io import Batch, Source
from akmvar.models.network.controls import advice
from akmvar.models.network.controls.covariates import Covariates
from akmvar.models.network.controls.cross_products import cross_products
from akmvar.models.network.controls.solution import solve
from akmvar.models.network.controls.survey import TermMixing, survey
from akmvar.models.network.equations import Network
from akmvar.options import Names
from akmvar.runtime import stage, together
from akmvar.sample.effect_rows import refuse_outcomes_among
from akmvar.sample.panel import Panel, read_panel
from akmvar.sample.reasons import NO_ABSORBED, NO_CONTROL, SINGLED_OUT
from akmvar.sample.rows import Need, need_others, need_sets, need_terms
from akmvar_solvers.rank import triangle_of

MAX_LEVELS = 10_000  # for this fit, whose cross-products are a few dense square matrices


@dataclass(frozen=True)
class Controls:
    """The index is the fitted value of controls and absorbed effects, centred on the sample.

    Moments are weighted, over rows, divided by the total weight, and (outcomes, outcomes).
    """

    coefficients: dict[str, np.ndarray]  # (outcomes,) for each term that was kept
    collinear: list[str]  # the terms that were dropped
    base_levels: dict[str, str]
    rank: int  # added to that of the worker and firm effects
    raw_variance: np.ndarray  # of the outcomes as they were read
    index_variance: np.ndarray
    index_mean: np.ndarray  # (matches, outcomes)


class AdjustedPanel(NamedTuple):
    panel: Panel  # its outcomes are net of the controls
    network: Network
    controls: Controls | None


@dataclass(frozen=True)
class _FittedControls:
    terms: Covariates
    basis: TermMixing
    factors: Factors
    coefficients: np.ndarray
    level: np.ndarray

    @property
    def columns(self) -> list[str]:
        return [*self.terms.columns, *self.factors.columns]

    def __call__(self, batch: Batch) -> np.ndarray:
        *effects, rest = np.split(self.coefficients, np.cumsum(self.factors.sizes, dtype=int))
        slopes = rest[: len(self.terms.names)]
        index = (slopes.T @ self.basis.apply(self.terms.matrix(batch))).T - self.level
        for effect, codes in zip(effects, self.factors.codes(batch), strict=True):
            index += effect.take(codes, axis=0)
        return index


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
    refuse_outcomes_among([*terms.columns, *factors.columns], outcomes, source)
    required = [*required, need_terms(terms, NO_CONTROL), need_sets(factors, NO_ABSORBED)]
    excluded, stages = np.empty(0, np.int64), None
    while True:
        needs = [*required, need_others(excluded, SINGLED_OUT)]
        panel = read_panel(source, worker, firm, outcomes, log, weights, needs, True).after(stages)
        with stage("Checking controls"):
            covariates = Covariates(terms.among(panel.kept) if panel.dropped else terms, source)
            (alone, basis), network = together(
                partial(survey, panel, covariates, factors), partial(Network, panel, solver)
            )
        if not len(alone):
            break
        excluded, stages = np.union1d(excluded, alone), panel.stages
        del panel, network
    adjusted, fit = _fit(panel, network, covariates, basis, factors)
    return AdjustedPanel(adjusted, network, fit)


def _fit(
    panel: Panel, network: Network, terms: Covariates, basis: TermMixing, factors: Factors
) -> tuple[Panel, Controls]:
    products = cross_products(panel, network, terms, basis, factors)
    dummies, fitted, weight = sum(factors.sizes), terms.fitted, panel.weight.sum()
    solution = solve(
        products,
        basis,
        dummies,
        fitted,
        weight,
        partial(_residual_root, panel, network, terms, basis, factors),
    )
    b = solution.coefficients
    with stage("Subtracting controls"):
        adjusted = panel.minus(_FittedControls(terms, basis, factors, b, products.mean @ b))
    slopes = basis.mixing @ b[dummies : dummies + len(terms.names)]
    index_variance = b.T @ products.centred / weight @ b
    dropped = [j for j in solution.collinear if j < fitted]
    advice.on_collinearity(terms, factors.names, solution)
    advice.on_size(index_variance[0, 0] / panel.variance[0, 0])
    advice.on_number(solution.rank, panel.rows)
    return adjusted, Controls(
        coefficients={terms.names[j]: slopes[j] for j in range(fitted) if j not in dropped},
        collinear=[terms.names[j] for j in dropped],
        base_levels=terms.base_levels,
        rank=solution.rank,
        raw_variance=panel.variance,
        index_variance=index_variance,
        index_mean=panel.mean - adjusted.mean,
    )


def _residual_root(
    panel: Panel,
    network: Network,
    terms: Covariates,
    basis: TermMixing,
    factors: Factors,
    directions: np.ndarray,
) -> np.ndarray:
    """A root of Z @ `directions` net of workers and firms, from the rows' own residuals.

    It takes two more passes, and keeps the digits that differences of cross-products lose.
    """
    index = _FittedControls(terms, basis, factors, directions, np.zeros(directions.shape[1]))
    on_outcomes = directions[-panel.mean.shape[1] :]

    def rows() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for chunk, kept, match, y, weights in panel.kept_rows(as_is=index.columns):
            values = index(chunk.batch)[kept] + (y - panel.grand_mean) @ on_outcomes
            yield match, weights[:, None], values

    means = np.zeros((panel.matches, directions.shape[1]))
    for match, weights, values in rows():
        np.add.at(means, match, weights / panel.weight[match, None] * values)
    fitted, root = np.zeros_like(means), means[:0]
    for _ in range(2):  # the second fit takes up the solver's error
        fitted += network.matches.fitted(network.fit(means - fitted))
    for match, weights, values in rows():
        root = triangle_of(np.vstack([root, np.sqrt(weights) * (values - fitted[match])]))
    return root
