"""The worker-firm model as operators for the engine.

Worker effects are removed in closed form. With F̃ the firm dummies net of them, and the
Laplacian L = F̃'F̃, the firm effects of an outcome v are L⁺F̃'v, and P̃ = F̃ L⁺ F̃'.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from akmvar.engine.columns import Columns, RoughColumns, UnitColumns, signs
from akmvar.engine.layout import Layout
from akmvar.engine.operators import Draws, Operators, Products
from akmvar.models.network.careers import Careers
from akmvar.models.network.equations import Effects, Matches, Network
from akmvar.models.network.forms import from_sum
from akmvar.runtime import together
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import aligned_empty, aligned_zeros, lane_count, padded, padded_width

_ROUGH = 1e-2


class NetworkOperators(Operators):
    """What every clustering shares. `moments` weights the matches in the variances."""

    symmetric = True
    block_batch = 32

    def __init__(
        self, network: Network, careers: Careers, moments: Matches, observations: int
    ) -> None:
        self.network, self.careers, self.moments = network, careers, moments
        self.observations = observations
        self.first_rows = self._first_rows()
        self.layout = self._layout()
        self._workers = {
            rows.start: slice(*np.searchsorted(self.first_rows, [rows.start, rows.stop]))
            for rows in self.layout.chunks
        }

    def _first_rows(self) -> np.ndarray:
        """Where each worker's rows start."""
        return self.careers.offsets

    def _layout(self) -> Layout:
        return Layout(np.arange(self.first_rows[-1] + 1), breaks=self.first_rows)

    def _to_rows(self, part: Careers, spells: np.ndarray) -> np.ndarray:
        """Values of spells, net of worker effects, in the engine's rows."""
        return part.demean(spells)

    def _residuals(self, part: Careers, rows: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """M v, given v's firm effects."""
        return part.demean(rows - part.lift(effects, rows.shape[1]))

    def _add_net(self, part: Careers, rows: np.ndarray, by_firm: np.ndarray) -> None:
        """Add F̃'v."""
        part.drop_net(rows, by_firm, by_firm[:0])

    def _part(self, rows: slice) -> Careers:
        return self.careers.part(self._workers[rows.start])

    def _chunks(self, columns: Columns) -> Iterator[tuple[slice, Careers, np.ndarray]]:
        """The chunks in which the columns are not all zero."""
        chunks = self.layout.chunks
        if isinstance(columns, UnitColumns):
            chunks = self.layout.chunks_holding(columns.positions)
        for rows in chunks:
            yield rows, self._part(rows), columns[rows]

    def _by_firm(self, columns: Columns) -> np.ndarray:
        width = padded_width(columns.width, columns.dtype)
        return aligned_zeros((self.moments.firms, width), columns.dtype)

    def _firm_effects(self, columns: Columns, tolerance: float | None = None) -> np.ndarray:
        """L⁺F̃'v, centred."""
        rhs = self._by_firm(columns)
        for _, part, values in self._chunks(columns):
            self._add_net(part, values, rhs)
        return self.moments.centre_firms(self.network.solver.solve(rhs, tolerance))

    def _unit_effects(self, rows: np.ndarray, dtype: type) -> np.ndarray:
        """For diagonal blocks, whose error in M_gg is of the order of the tolerance squared."""
        rough = _ROUGH if dtype is np.float32 else None
        return self._firm_effects(UnitColumns(rows, dtype), rough)

    def _spread(self, part: Careers, by_firm: np.ndarray, width: int | None = None) -> np.ndarray:
        """F̃ z."""
        return self._to_rows(part, part.lift(by_firm, width))

    @property
    def rough_tolerance(self) -> float | None:
        """For two digits, if the solver's error is as small in every direction."""
        return _ROUGH if self.network.solver.is_even else None

    def _tolerance(self, columns: Columns) -> float | None:
        return self.rough_tolerance if isinstance(columns, RoughColumns) else None

    def _variance_response(self, effects: np.ndarray, tolerance: float | None) -> np.ndarray:
        """z such that F̃ z = A v for the variance of firm effects, given v's centred effects."""
        shares = (self.moments.firm_mass / self.moments.total).astype(effects.dtype)
        return self.network.solver.solve(shares * effects, tolerance)

    def _variance_factor(self, noise: Columns, rng: np.random.Generator) -> np.ndarray:
        """z such that E[(F̃ z)(F̃ z)'] = A for the variance of firm effects."""
        roots = np.sqrt(self.moments.firm_mass / self.moments.total).astype(noise.dtype)
        rhs = roots * signs(rng, (len(roots), noise.width))
        rhs -= roots**2 * (np.ones(len(rhs), noise.dtype) @ rhs)
        return self.network.solver.solve(rhs)

    def _solves_of_draws(self, noise: Columns, rng: np.random.Generator) -> list[np.ndarray]:
        return together(
            lambda: self._firm_effects(noise), lambda: self._variance_factor(noise, rng)
        )

    def residuals(self, columns: Columns) -> Callable[[slice], np.ndarray]:
        effects = self._firm_effects(columns, self._tolerance(columns))
        return lambda rows: self._residuals(self._part(rows), columns[rows], effects)

    def firm_effects(self, columns: Columns) -> np.ndarray:
        """ψ̂ of each column."""
        return self._firm_effects(columns)[:, : columns.width]

    def in_rows(self, rows: slice, firms: np.ndarray, workers: np.ndarray | None) -> np.ndarray:
        """A chunk of F̃ z, plus any values of the movers, where spells are the rows."""
        part = self._part(rows)
        values = self._spread(part, firms)
        if workers is not None:
            values += part.on_workers().lift(workers[self._workers[rows.start]])
        return values

    def loadings(self, by_firm: np.ndarray) -> np.ndarray:
        """The rows v for which v'y = a'ψ̂, for each column a. Columns must sum to zero."""
        solved = self.network.solver.solve(padded(by_firm))
        parts = map(self._part, self.layout.chunks)
        return np.concatenate([self._spread(part, solved, by_firm.shape[1]) for part in parts])


class SpellOperators(NetworkOperators):
    """Each spell is a cluster. The forms are var_firm, cov and var_worker."""

    forms = 3

    def unexplained(self, rows: slice) -> np.ndarray:
        first, last = self.first_rows.searchsorted([rows.start, rows.stop])
        values, masses = np.empty(rows.stop - rows.start), self.network.matches.worker_mass
        _unexplained(self.first_rows[first : last + 1], self.careers.root, masses[first:], values)
        return values

    def effects(self, columns: Columns) -> Effects:
        """Of whole lines of columns. A worker who has no spell here has outcomes of zero."""
        firms, matches = self._firm_effects(columns), self.network.matches
        workers = aligned_empty((len(matches.worker_mass), columns.width), columns.dtype)
        for rows, part, values in self._chunks(columns):
            own = self._workers[rows.start]
            workers[own] = 0
            part.on_workers().drop(values - part.lift(firms), workers[own])
            workers[own] /= matches.worker_mass[own].astype(columns.dtype)
        others = matches.firm[matches.offsets[self.careers.workers] :]
        np.take(-firms, others, axis=0, out=workers[self.careers.workers :], mode="clip")
        return Effects(workers, firms)


class SampleOperators(SpellOperators):
    """The components over the whole sample, which take one solve fewer than a group's.

    With f = α + ψ, var(f) is the form (P - uu')/N for the unit vector u along the constant,
    and cov(ψ, f) is ψ̂'F'y/N. Then cov = cov(ψ, f) - var_firm, and
    var_worker = var(f) - 2 cov(ψ, f) + var_firm.
    """

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        total, solve = self.moments.total, self.network.solver.solve
        tolerance = self._tolerance(columns)
        net, totals = self._by_firm(columns), self._by_firm(columns)
        for _, part, values in self._chunks(columns):
            part.drop_net(values, net, totals)
        level = np.ones(len(totals), totals.dtype) @ totals / total
        totals -= self.moments.firm_mass.astype(totals.dtype) * level
        totals /= 2 * total

        def firm_side(solved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            effects = self.moments.centre_firms(solved)
            return effects, self._variance_response(effects, tolerance)

        if 2 * (width := columns.width) <= lane_count(columns.dtype):  # one solve holds both
            both = solve(np.hstack([net[:, :width], totals[:, :width]]), tolerance)
            effects, variance = map(padded, firm_side(both[:, :width].copy()))
            sorting = padded(both[:, width:])
        else:
            sides = {"net": net, "totals": totals}
            del net, totals  # so that each is freed once it is solved
            (effects, variance), sorting = together(
                lambda: firm_side(solve(sides.pop("net"), tolerance)),
                lambda: solve(sides.pop("totals"), tolerance),
            )

        def products(rows: slice) -> Products:
            solves = effects, variance, sorting
            m, a = self._part(rows).three_forms(columns[rows], *solves, level, total)
            return Products(m, a, a)

        return products

    def diagonal_blocks(self, clusters: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        effects, total = self._unit_effects(clusters, dtype), self.moments.total
        fitted, _ = self.layout.own_blocks(
            clusters, lambda rows: (x := self._spread(self._part(rows), effects), x[None])
        )
        root, worker = self.careers.root[clusters], self.first_rows.searchsorted(clusters, "right")
        m = 1 - root**2 / self.network.matches.worker_mass[worker - 1, 0] - fitted
        shares = (self.moments.firm_mass[:, 0] / total).astype(dtype)
        var_firm = (shares @ np.square(effects))[: len(clusters)]
        with_sum = root * effects[self.careers.firm[clusters], np.arange(len(clusters))] / total
        var_sum = (1 - m - root**2 / total) / total
        return m, from_sum(var_firm, with_sum, var_sum)

    def known_forms(self, rows: slice, unexplained: np.ndarray) -> np.ndarray:
        known = super().known_forms(rows, unexplained)
        _of_means(unexplained, self.careers.root[rows], self.moments.total, known[2])
        return known

    @cached_property
    def factor_weights(self) -> np.ndarray:
        """The factors are P̃r, the factor of var_firm, and F ψ̂(r)."""
        var_firm, with_sum, var_sum = np.zeros((3, 3, 3))
        var_firm[1, 1], with_sum[2, 0] = 1, 1 / self.moments.total
        var_sum[0, 0] = 1 / self.moments.total
        return from_sum(var_firm, with_sum, var_sum)

    def sketch(self, noise: Columns, rng: np.random.Generator) -> Callable[[slice], Draws]:
        effects, factor = self._solves_of_draws(noise, rng)

        def draws(rows: slice) -> Draws:
            drawn = self._part(rows).draws(noise[rows], effects, factor)
            return Draws(drawn[0], drawn[1:])

        return draws


@kernel
def _unexplained(
    offsets: np.ndarray, root: np.ndarray, masses: np.ndarray, out: np.ndarray
) -> None:
    worker, first = np.uint64(0), np.uint64(offsets[0])
    for row in range(np.uint64(len(out))):
        worker += np.uint64(first + row == np.uint64(offsets[worker + np.uint64(1)]))
        out[row] = 1 - root[first + row] ** 2 / masses[worker, 0]


@kernel
def _of_means(unexplained: np.ndarray, root: np.ndarray, total: float, out: np.ndarray) -> None:
    """The diagonal of the form for the variance of the workers' means."""
    for row in range(len(out)):
        out[row] = (1 - unexplained[row] - root[row] ** 2 / total) / total
