"""Solves with the Laplacian of a connected graph."""

import threading
from functools import partial
from typing import NamedTuple

import numpy as np

from akmvar_solvers.approximate_cholesky import approximate_factor, elimination_order
from akmvar_solvers.conjugate_gradients import Jacobi, Outcome, Preconditioner, conjugate_gradients
from akmvar_solvers.errors import SolverError
from akmvar_solvers.factor import exact_factor
from akmvar_solvers.gauss_seidel import GaussSeidel
from akmvar_solvers.graph import Graph, Map
from akmvar_solvers.indexing import ahead
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import (
    FEW_COLUMNS,
    accumulate,
    aligned_empty,
    first_lanes,
    lane_count,
    load,
    padded,
    prefetch,
    store,
)
from akmvar_solvers.multigrid import Multigrid

METHODS = ("auto", "cg", "amg", "ichol", "cholmod")
TOLERANCES = {"float32": 1e-4, "float64": 1e-10}
WELL_MIXED = 0.1  # a least eigenvalue, under the preconditioner, that leaves no slow direction
_MOST_ITERATIONS = 5000
_DIRECT_CYCLES = 10_000
_DIRECT_NODES = 2000
_DENSE_EDGES_PER_NODE, _QUICK_ITERATIONS = 10, 9
_TRIAL_ITERATIONS = 500
_AHEAD = 16  # rows

_statistics_lock = threading.Lock()


class _Preconditioned(NamedTuple):
    graph: Graph
    preconditioner: Preconditioner
    each: Map

    def solve(self, residual: np.ndarray, tolerance: float, most_iterations: int) -> Outcome:
        multiply = partial(self.graph.multiply, each=self.each)
        return conjugate_gradients(
            multiply, self.preconditioner, residual, tolerance, most_iterations
        )


class LaplacianSolver:
    """Set up once, then solve from any number of threads.

    Every method is conjugate gradients, and differs in its preconditioner: Gauss-Seidel on a dense
    and well mixed graph and else Jacobi (`cg`), multigrid (`amg`), approximate Cholesky (`ichol`),
    or an exact factor (`cholmod`, for which SciPy's sparse LU stands in if need be). `each` is a
    `map` that may use spare threads.
    """

    def __init__(self, graph: Graph, method: str = "auto", each: Map = map) -> None:
        self.name = "cholmod" if method == "auto" and _fills_little(graph) else method
        self._system: _Preconditioned | GaussSeidel
        self._each = each
        self._caution = 1.0  # multiplies every tolerance
        self._order = np.arange(graph.nodes)
        if self.name == "cholmod":
            factor, self._order, self.name = exact_factor(graph)
            self._system = _Preconditioned(graph.renumbered(self._order), factor, each)
        elif not (self.name in ("auto", "cg") and self._takes_sweeps(graph)):
            self._order = elimination_order(graph)
            self._prepare_iteration(graph.renumbered(self._order), each)
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(graph.nodes)
        self._shares = graph.degrees[self._order] / graph.degrees.sum()
        self._statistics: dict[str, dict[str, float]] = {}

    def _takes_sweeps(self, graph: Graph) -> bool:
        """Elimination is costly on a dense graph, where sweeps alone may be quick."""
        if graph.edges < _DENSE_EDGES_PER_NODE * graph.nodes:
            return False
        graph.breadth_first()  # which refuses a graph that is not connected
        sweeps = GaussSeidel(graph)
        trial = _trial(sweeps, graph.degrees, _QUICK_ITERATIONS)
        least = trial.least_eigenvalue()
        if quick := trial.residual <= TOLERANCES["float32"] and least >= 2 * WELL_MIXED:
            self.name, self._system, self._caution = "cg", sweeps, least**0.5
        return quick

    def _prepare_iteration(self, graph: Graph, each: Map) -> None:
        """Jacobi and multigrid can leave a small eigenvalue, as at a bottleneck. An error along
        it barely shows in the residual, so their tolerances shrink by its square root."""
        if self.name not in ("cg", "amg"):
            self.name, self._system = (
                "ichol",
                _Preconditioned(graph, approximate_factor(graph), each),
            )
            return
        preconditioner = Jacobi(graph.degrees) if self.name == "cg" else Multigrid(graph)
        self._system = _Preconditioned(graph, preconditioner, each)
        trial = _trial(self._system, graph.degrees, _TRIAL_ITERATIONS)
        self._caution = min(trial.least_eigenvalue(), 1) ** 0.5

    def solve(self, rhs: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """A solution of L x = b for each column, up to a constant, in the dtype of `rhs`.

        Columns must sum to zero. Each is solved until its preconditioned residual falls by
        `tolerance`, by default `TOLERANCES[dtype]`. A float32 solve that stalls is repeated in
        float64.
        """
        tolerance = self._caution * (tolerance or TOLERANCES[rhs.dtype.name])
        if rhs.shape[1] <= FEW_COLUMNS and self.name != "amg":
            columns = [*map(np.ascontiguousarray, np.hsplit(rhs, rhs.shape[1]))]
            return np.hstack([*self._each(lambda own: self._solved(own, 0, tolerance), columns)])
        wide, lanes = padded(rhs), lane_count(rhs.dtype)
        lines = [self._solved(wide, at, tolerance) for at in range(0, wide.shape[1], lanes)]
        solution = (
            lines[0]
            if len(lines) == 1
            else np.concatenate(lines, 1, aligned_empty(wide.shape, wide.dtype))
        )
        return solution if wide.shape == rhs.shape else solution[:, : rhs.shape[1]]

    @property
    def is_even(self) -> bool:
        """Whether the error falls at about one rate in every direction."""
        return self._caution**2 >= WELL_MIXED

    def diagnostics(self) -> dict[str, object]:
        """The method, and the worst of the solves that this process has made."""
        return {"name": self.name, **dict(sorted(self._statistics.items()))}

    def _solved(self, rhs: np.ndarray, column: int, tolerance: float) -> np.ndarray:
        """One line of columns, from this one on."""
        dtype, lanes, at = rhs.dtype, min(lane_count(rhs.dtype), rhs.shape[1]), first_lanes(rhs)
        line, sums = aligned_empty((len(rhs), lanes), dtype), np.zeros((2, lanes))
        _column_sums(rhs, column or at, sums, at)
        # Powers of two change no digit, and keep a large panel's tiny columns from underflowing.
        scales = np.ldexp(1.0, -np.frexp(sums[1])[1].clip(-100, 100)).astype(dtype)
        source = sums[0].astype(dtype)  # rounding must not leave one
        _gather(rhs, column or at, self._order, self._shares, source, scales, line, at)
        outcome = self._system.solve(line, tolerance, _MOST_ITERATIONS)
        if outcome.residual <= tolerance:
            self._record(dtype.name, outcome)
            _gather(
                outcome.solution, at, self._rank, self._shares, 0 * source, 1 / scales, line, at
            )
        elif dtype == np.float32:
            line[:] = self.solve(rhs[:, column : column + lanes].astype(float))
        else:
            raise SolverError(
                f"the {self.name} solver did not converge: its relative residual is "
                f"{outcome.residual:.1e} after {outcome.iterations} iterations. Try another solver."
            )
        return line

    def _record(self, precision: str, outcome: Outcome) -> None:
        with _statistics_lock:
            seen = self._statistics.setdefault(precision, {"max_iterations": 0, "max_residual": 0})
            seen["max_iterations"] = max(seen["max_iterations"], outcome.iterations)
            seen["max_residual"] = max(seen["max_residual"], outcome.residual)


def _trial(system: _Preconditioned | GaussSeidel, degrees: np.ndarray, iterations: int) -> Outcome:
    """A solve whose right-hand sides hold every eigenvector alike."""
    line = aligned_empty((len(degrees), lane_count(np.float64)), np.float64)
    np.random.default_rng(0).random(out=line)
    line -= 0.5
    line *= np.sqrt(degrees)[:, None]
    line -= np.outer(degrees / degrees.sum(), line.sum(axis=0))
    return system.solve(line, TOLERANCES["float32"], iterations)


def may_load_a_library(nodes: int, method: str) -> bool:
    """Whether the set-up is likely to import SciPy, CHOLMOD or PyAMG."""
    return method in ("amg", "cholmod") or nodes <= _DIRECT_CYCLES


def _fills_little(graph: Graph) -> bool:
    """An exact factor stays sparse where a graph is small, or has few independent cycles."""
    return graph.nodes <= _DIRECT_NODES or graph.edges - graph.nodes <= _DIRECT_CYCLES


@kernel
def _gather(
    source: np.ndarray,
    column: int,
    rows: np.ndarray,
    shares: np.ndarray,
    taken: np.ndarray,
    scales: np.ndarray,
    line: np.ndarray,
    at: int,
) -> None:
    """These rows, each less its share of what is `taken`, and then scaled."""
    for row in range(len(rows)):
        prefetch(source, ahead(rows, row, _AHEAD))
        value = load(source, (rows[row], column)) - shares[row] * load(taken, (at,))
        store(line, (row, at), value * load(scales, (at,)))


@kernel
def _column_sums(values: np.ndarray, column: int, sums: np.ndarray, at: int) -> None:
    """Of the values, and of their sizes."""
    for row in range(len(values)):
        value = load(values, (row, column))
        accumulate(sums, (0, at), value)
        accumulate(sums, (1, at), value * ((value > 0) - (value < 0)))
