"""The normal equations of worker and firm effects. Workers are eliminated exactly."""

from typing import NamedTuple

import numpy as np

from akmvar.runtime import each, meanwhile
from akmvar.sample.panel import Panel
from akmvar_solvers.graph import Graph
from akmvar_solvers.indexing import ahead, entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, lanes_of, load, prefetch, store
from akmvar_solvers.laplacian import LaplacianSolver, may_load_a_library

_AHEAD = 24  # matches


class Effects(NamedTuple):
    """Columns of values, or of totals, for workers and for firms."""

    workers: np.ndarray  # (workers, columns)
    firms: np.ndarray  # (firms, columns)


class Matches:
    """The matches as a sparse workers × firms matrix of masses. It holds no labels or outcomes."""

    def __init__(self, offsets: np.ndarray, firm: np.ndarray, firms: int, mass: np.ndarray) -> None:
        self.offsets, self.firm, self.firms, self.mass = offsets, firm.view(np.uint32), firms, mass
        self.worker_mass, self.firm_mass = self.totals(of_workers=np.ones((len(offsets) - 1, 1)))
        self.total = float(self.firm_mass.sum())

    def with_mass(self, mass: np.ndarray) -> "Matches":
        return Matches(self.offsets, self.firm, self.firms, mass)

    def totals(
        self,
        of_matches: np.ndarray | None = None,
        of_workers: np.ndarray | None = None,
        of_firms: np.ndarray | None = None,
    ) -> Effects:
        """Sums by worker and by firm of mass × the values of one of the three kinds.

        Values of firms are summed by worker alone.
        """
        given = (of_matches, of_workers, of_firms)
        kind, values = next((i, v) for i, v in enumerate(given) if v is not None)
        counts = len(self.offsets) - 1, self.firms * (of_firms is None)
        sums = Effects(*(np.zeros((count, values.shape[1]), values.dtype) for count in counts))
        _totals(
            self.offsets,
            self.firm,
            self.mass,
            kind,
            np.ascontiguousarray(values),
            *sums,
            lanes_of(values),
        )
        return sums

    def centred(self, effects: Effects) -> Effects:
        workers = effects.workers - _mean(effects.workers, self.worker_mass)
        return Effects(workers, effects.firms - _mean(effects.firms, self.firm_mass))

    def centre_firms(self, values: np.ndarray) -> np.ndarray:
        """In place."""
        values -= _mean(values, self.firm_mass)
        return values

    def fitted(self, effects: Effects, workers: int | None = None) -> np.ndarray:
        """Each match's worker effect plus its firm effect, or those of the first `workers`."""
        offsets = self.offsets if workers is None else self.offsets[: workers + 1]
        values = np.empty((offsets[-1], effects.firms.shape[1]), effects.firms.dtype)
        _fitted(offsets, self.firm, *map(np.ascontiguousarray, effects), values)
        return values


class Network:
    """A connected panel with its Laplacian on firms, set up for any number of solves."""

    def __init__(self, panel: Panel, solver: str = "auto") -> None:
        self._solver = meanwhile(lambda: LaplacianSolver(firm_graph(panel), solver, each))
        if may_load_a_library(panel.firms, solver):  # its BLAS is then limited before any task
            self._solver()
        self.matches = Matches(panel.worker_offsets, panel.firm, panel.firms, panel.weight)
        self.movers = panel.movers

    @property
    def solver(self) -> LaplacianSolver:
        return self._solver()

    def fit(self, means: np.ndarray) -> Effects:
        """Least squares on columns of match means. The firm effects have a mean of zero."""
        level = self.matches.mass @ means / self.matches.total
        workers, firms = self.solve(self.matches.totals(of_matches=means - level))
        return Effects(workers + level, firms)

    def solve(self, totals: Effects, dtype: type | None = None) -> Effects:
        """The effects whose fitted values have these totals, solved to the accuracy of `dtype`."""
        matches, given = self.matches, totals.firms.dtype
        sizes = matches.worker_mass.astype(given, copy=False)
        means = totals.workers / sizes
        rhs = totals.firms - matches.totals(of_workers=means).firms
        firms = self.solver.solve(rhs.astype(dtype or given, copy=False)).astype(given, copy=False)
        firms = matches.centre_firms(np.ascontiguousarray(firms))
        means -= matches.totals(of_firms=firms).workers / sizes
        return Effects(means, firms)


def firm_graph(panel: Panel) -> Graph:
    careers = panel.worker_offsets[: panel.movers + 1]
    return Graph.from_groups(careers, panel.firm.view(np.uint32), panel.weight, panel.firms)


def _mean(values: np.ndarray, mass: np.ndarray) -> np.ndarray:
    return (mass.T / mass.sum()).astype(values.dtype) @ values


@kernel
def _totals(
    offsets: np.ndarray,
    firm: np.ndarray,
    mass: np.ndarray,
    kind: int,
    values: np.ndarray,
    by_worker: np.ndarray,
    by_firm: np.ndarray,
    lanes: np.ndarray,
) -> None:
    for at in lanes:
        for worker in range(len(offsets) - 1):
            total = 0 * load(by_worker, (worker, at))
            for match in entries(offsets, worker):
                if kind == 2:
                    prefetch(values, ahead(firm, match, _AHEAD))
                    value = mass[match] * load(values, (firm[match], at))
                else:
                    value = mass[match] * load(values, (worker if kind else np.int64(match), at))
                total += value
                if len(by_firm):
                    prefetch(by_firm, ahead(firm, match, _AHEAD))
                    accumulate(by_firm, (firm[match], at), value)
            store(by_worker, (worker, at), total)


@kernel
def _fitted(
    offsets: np.ndarray, firm: np.ndarray, workers: np.ndarray, firms: np.ndarray, out: np.ndarray
) -> None:
    worker = np.uint64(0)
    for match in range(len(out)):  # with no loop over a worker's, as it could not be predicted
        worker += np.uint64(match == offsets[worker + np.uint64(1)])
        for column in range(out.shape[1]):
            out[match, column] = workers[worker, column] + firms[firm[match], column]
