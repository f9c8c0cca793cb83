"""What the debiased variances of many groups' components need, under match clusters.

The leverages, the working model and its noise are the whole sample's. A group adds four solves,
whose right-hand sides come from its own matches alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmvar.engine.columns import DenseColumns, signs
from akmvar.engine.sandwich import SandwichTerms
from akmvar.engine.streams import Stream
from akmvar.engine.variances import Evidence
from akmvar.engine.working_model import fit_working_model
from akmvar.models.network.fit import NetworkFit
from akmvar.models.network.operators import NetworkOperators
from akmvar_solvers.lanes import padded

_DRAWS = 16  # of each A_gg, and of the noise that shows what the sandwich should be
_TRACE_PROBES = 3


class GroupSlopes(NamedTuple):
    """Each is float32, with the three components first and the engine's rows last."""

    whole: np.ndarray  # z
    fitted: np.ndarray  # ẑ
    probed: np.ndarray  # (components, probes, rows) the gradient at the working model's noise

    def minus(self, other: "GroupSlopes") -> "GroupSlopes":
        return GroupSlopes(*map(np.subtract, self, other))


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
        self._by_row = np.array([roots**2, shown, expected], np.float32)
        # The outcome and some of the noise, with their residuals and their effects.
        noise, left = noise[:, :_TRACE_PROBES], left[:, :_TRACE_PROBES]
        self._values = np.vstack([problem.outcomes[:, 0], noise.T], dtype=np.float32)
        self._residuals = np.vstack([problem.residuals[:, 0], left.T], dtype=np.float32)
        means = np.zeros((len(worker), _TRACE_PROBES), np.float32)
        means[fit.moving] = noise / operators.careers.root[:, None]
        effects = zip(fit.effects, fit.network.solve(matches.totals(of_matches=means)), strict=True)
        self._effects = [np.hstack([own[:, :1], of_noise]) for own, of_noise in effects]
        shares = matches.mass / matches.worker_mass[worker, 0]
        self._careers = sparse.csr_array((shares, fit.panel.firm, matches.offsets))

    def slopes(self, own: np.ndarray, mass: np.ndarray, number: int) -> GroupSlopes:
        """Of the group that has this mass in these sorted matches."""
        layout, shares = self._operators.layout, (mass / mass.sum())[:, None]
        drawn = signs(np.random.default_rng([self._seed, Stream.FORMS, number]), (len(own), _DRAWS))
        probes = np.sqrt(shares) * drawn
        probes -= shares * probes.sum(axis=0)
        on_firms, on_workers = self._loadings(own, None, probes), self._loadings(own, probes, None)
        workers, firms = (
            self._effects[0][self._worker[own]],
            self._effects[1][self._fit.panel.firm[own]],
        )
        workers, firms = (shares * (each - shares.T @ each) for each in (workers, firms))
        none, count = np.zeros_like(firms), firms.shape[1]
        forms = self._loadings(
            own, np.hstack([none, firms / 2, workers]), np.hstack([firms, workers / 2, none])
        )
        d = np.empty((3, 1, layout.rows), np.float32)
        columns = np.zeros((layout.rows, _DRAWS), np.float32)
        for rows in layout.chunks:
            firm, worker = on_firms(rows), on_workers(rows)
            for into, pair in zip(d, [(firm, firm), (firm, worker), (worker, worker)], strict=True):
                into[0, rows] = np.einsum("ij,ij->i", *pair) * (self._inverse[rows] / _DRAWS)
            scaled = d[..., rows] * np.vstack([self._values[:, rows], self._residuals[:1, rows]])
            columns[rows, : 3 * (count + 1)] = scaled.reshape(3 * (count + 1), -1).T
        residualised = self._operators.residuals(DenseColumns(columns))
        slopes = np.empty((3, count + 1, layout.rows), np.float32)
        for rows in layout.chunks:
            a = forms(rows).T[: 3 * count].reshape(3, count, -1)
            m = residualised(rows).T[: 3 * (count + 1)].reshape(3, count + 1, -1)
            slopes[:, :count, rows] = 2 * a - m[:, :count]
            slopes[:, count, rows] = slopes[:, 0, rows] + m[:, count]
            slopes[:, :count, rows] -= d[..., rows] * self._residuals[:, rows]
        return GroupSlopes(slopes[:, 0], slopes[:, count], slopes[:, 1:count])

    def terms(self, slopes: GroupSlopes) -> SandwichTerms:
        """`sandwich_terms` for one-row clusters, with no covariance between components."""
        sums = np.zeros((5, 3))
        for rows in self._operators.layout.chunks:
            (whole, fitted, probed), (noise, shown, expected) = (
                (each[..., rows] for each in slopes),
                self._by_row[:, rows].astype(float),
            )
            both = np.multiply(whole, fitted, dtype=float)
            squares = both**2
            sums += [
                np.square(whole, dtype=float) @ noise,
                np.square(probed, dtype=float).mean(axis=1) @ noise / 2,
                both @ (shown - expected),
                squares @ (shown - noise) ** 2,
                2 * squares @ noise**2,
            ]
        modelled, trace, correction, scatter, least = sums
        unsure = np.maximum(scatter, least) + least / _DRAWS
        return SandwichTerms(np.diag(modelled - trace), np.diag(trace), np.diag(correction), unsure)

    def _loadings(
        self, own: np.ndarray, on_workers: np.ndarray | None, on_firms: np.ndarray | None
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
        firms = fit.network.solver.solve(padded(rhs.astype(np.float32)))
        return lambda rows: operators.in_rows(rows, firms, None if on_workers is None else means)


def _summed(codes: np.ndarray, count: int) -> sparse.csc_array:
    return sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )
