"""Least squares on the controls, beside workers and firms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from akmvar.formula.terms import Factors
from akmvar.io import Batch
from akmvar.models.network.controls import advice
from akmvar.models.network.controls.covariates import Covariates
from akmvar.models.network.controls.cross_products import cross_products
from akmvar.models.network.controls.fitted import Controls
from akmvar.models.network.controls.solution import solve
from akmvar.models.network.controls.survey import TermMixing
from akmvar.models.network.equations import Network
from akmvar.runtime import stage
from akmvar.sample.panel import Panel
from akmvar_solvers.rank import triangle_of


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


def subtract_controls(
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
