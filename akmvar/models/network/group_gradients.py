"""What the debiased variances of many groups' components need, under match clusters.

The leverages, the working model and its noise are the whole sample's. A group adds four solves,
whose right-hand sides come from its own matches alone.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from akmvar.engine.columns import DenseColumns, RoughColumns, signs
from akmvar.engine.sandwich import SandwichTerms
from akmvar.engine.streams import Stream
from akmvar.engine.variances import Evidence
from akmvar.engine.working_model import fit_working_model
from akmvar.models.network.fit import NetworkFit
from akmvar.models.network.operators import NetworkOperators
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import load, padded, total

_DRAWS = 16  # of each A_gg, and of the noise that shows what the sandwich should be
_TRACE_PROBES = 3
_COUNT = _TRACE_PROBES + 1  # the outcome, and those probes
_EACH = _COUNT + 1  # of a row's lanes, for each of the three components


class GroupGradients:
    def __init__(self, fit: NetworkFit, whole: Evidence, worker: np.ndarray) -> None:
        """`worker` is that of each match."""
        operators, problem, matches = whole.operators, whole.problem, fit.network.matches
        assert isinstance(operators, NetworkOperators) and whole.seed is not None
        self._fit, self._operators, self._worker, self._seed = fit, operators, worker, whole.seed
        self._inverse, rng = whole.blocks.inverse, np.random.default_rng([whole.seed, Stream.TRACE])
        roots = fit_working_model(problem, whole.blocks).root(slice(None))[0, 0].astype(np.float32)
        noise = roots[:, None] * signs(rng, (len(roots), _DRAWS))
        read = operators.residuals(DenseColumns(noise))
        left = np.vstack(operators.layout.each_chunk(read))
        shown = problem.residuals[:, 0] ** 2 * self._inverse
        expected = np.einsum("ij,ij->i", left, left) / _DRAWS * self._inverse
        self._by_row = np.stack([roots**2, shown, expected], axis=1, dtype=np.float32)
        # The outcome and some of the noise, with their residuals and their effects.
        noise, left = noise[:, :_TRACE_PROBES], left[:, :_TRACE_PROBES]
        self._values = np.hstack([problem.outcomes[:, :1], noise], dtype=np.float32)
        self._residuals = np.hstack([problem.residuals[:, :1], left], dtype=np.float32)
        means = np.zeros((len(worker), _TRACE_PROBES), np.float32)
        means[fit.moving] = noise / operators.careers.root[:, None]
        effects = zip(fit.effects, fit.network.solve(matches.totals(of_matches=means)), strict=True)
        self._effects = [np.hstack([own[:, :1], of_noise]) for own, of_noise in effects]
        shares = matches.mass / matches.worker_mass[worker, 0]
        self._careers = sparse.csr_array((shares, fit.panel.firm, matches.offsets))

    def slopes(self, own: np.ndarray, mass: np.ndarray, number: int) -> np.ndarray:
        """Of the group that has this mass in these sorted matches. Each row has, for one component
        after another: z, the gradients at the probes, and ẑ."""
        layout, shares = self._operators.layout, (mass / mass.sum())[:, None]
        drawn = signs(np.random.default_rng([self._seed, Stream.FORMS, number]), (len(own), _DRAWS))
        probes = np.sqrt(shares) * drawn
        probes -= shares * probes.sum(axis=0)
        rough = self._operators.rough_tolerance  # the draws' own noise is far larger
        on_firms = self._loadings(own, None, probes, rough)
        on_workers = self._loadings(own, probes, None, rough)
        workers, firms = (
            self._effects[0][self._worker[own]],
            self._effects[1][self._fit.panel.firm[own]],
        )
        workers, firms = (shares * (each - shares.T @ each) for each in (workers, firms))
        none = np.zeros_like(firms)
        forms = self._loadings(
            own, np.hstack([none, firms / 2, workers]), np.hstack([firms, workers / 2, none])
        )
        d, lines = (
            np.empty((layout.rows, 3), np.float32),
            np.zeros((layout.rows, _DRAWS), np.float32),
        )
        for rows in layout.chunks:
            given = self._inverse[rows], self._values[rows], self._residuals[rows]
            _scale(on_firms(rows), on_workers(rows), *given, d[rows], lines[rows])
        residualised = self._operators.residuals(RoughColumns(DenseColumns(lines)))
        for rows in layout.chunks:
            _slopes(forms(rows), residualised(rows), d[rows], self._residuals[rows], lines[rows])
        return lines

    def terms(self, slopes: np.ndarray) -> SandwichTerms:
        """`sandwich_terms` for one-row clusters, with no covariance between components."""
        sums = np.zeros((5, 3))
        _add_terms(slopes, self._by_row, sums)
        modelled, trace, correction, scatter, least = sums
        unsure = np.maximum(scatter, least) + least / _DRAWS
        return SandwichTerms(np.diag(modelled - trace), np.diag(trace), np.diag(correction), unsure)

    def _loadings(
        self,
        own: np.ndarray,
        on_workers: np.ndarray | None,
        on_firms: np.ndarray | None,
        tolerance: float | None = None,
    ) -> Callable[[slice], np.ndarray]:
        """W S⁻¹ times these matches' values: some summed by worker, and others by firm."""
        fit, operators = self._fit, self._operators
        given = on_firms if on_firms is not None else on_workers
        assert given is not None
        rhs = np.zeros((fit.panel.firms, given.shape[1]))
        means = np.zeros((fit.panel.movers, _DRAWS), np.float32)
        if on_firms is not None:
            rhs += _summed(fit.panel.firm[own], len(rhs)) @ on_firms
        if on_workers is not None:
            workers, place = np.unique(self._worker[own], return_inverse=True)
            totals = _summed(place, len(workers)) @ on_workers
            rhs -= self._careers[workers].T @ totals
            totals /= fit.network.matches.worker_mass[workers]
            movers = np.searchsorted(workers, fit.panel.movers)
            means[workers[:movers], : totals.shape[1]] = totals[:movers]
        firms = fit.network.solver.solve(padded(rhs.astype(np.float32)), tolerance)
        return lambda rows: operators.in_rows(rows, firms, None if on_workers is None else means)


def _summed(codes: np.ndarray, count: int) -> sparse.csc_array:
    return sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )


@kernel
def _scale(
    firm: np.ndarray,
    worker: np.ndarray,
    inverse: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    d: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each component's D from the draws, and D times the values and the outcome's residual."""
    for row in range(len(d)):
        a, b, scale = load(firm, (row, 0)), load(worker, (row, 0)), inverse[row] / _DRAWS
        d[row, 0], d[row, 1] = scale * total(a * a), scale * total(a * b)
        d[row, 2] = scale * total(b * b)
        for form in range(3):
            for j in range(_COUNT):
                out[row, form * _EACH + j] = d[row, form] * values[row, j]
            out[row, form * _EACH + _COUNT] = d[row, form] * residuals[row, 0]


@kernel
def _slopes(
    a: np.ndarray, m: np.ndarray, d: np.ndarray, residuals: np.ndarray, out: np.ndarray
) -> None:
    """From A times the values, and M times what `_scale` gave."""
    for row in range(len(d)):
        for form in range(3):
            at, own = form * _EACH, form * _COUNT
            out[row, at + _COUNT] = 2 * a[row, own] - m[row, at] + m[row, at + _COUNT]
            for j in range(_COUNT):
                rest = m[row, at + j] + d[row, form] * residuals[row, j]
                out[row, at + j] = 2 * a[row, own + j] - rest


@kernel
def _add_terms(slopes: np.ndarray, by_row: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(slopes)):
        noise, shown = np.float64(by_row[row, 0]), np.float64(by_row[row, 1])
        for form in range(3):
            whole, probed = np.float64(slopes[row, form * _EACH]), 0.0
            for j in range(1, _COUNT):
                probed += np.float64(slopes[row, form * _EACH + j]) ** 2
            both = whole * slopes[row, form * _EACH + _COUNT]
            sums[0, form] += whole**2 * noise
            sums[1, form] += probed * noise * (0.5 / _TRACE_PROBES)
            sums[2, form] += both * (shown - by_row[row, 2])
            sums[3, form] += (both * (shown - noise)) ** 2
            sums[4, form] += 2 * (both * noise) ** 2
