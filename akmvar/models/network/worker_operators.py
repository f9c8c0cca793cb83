"""Whole careers as clusters. A worker with k matches has k - 1 contrasts as rows."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from akmvar.engine.columns import Columns
from akmvar.engine.layout import Layout
from akmvar.engine.operators import Draws, Products
from akmvar.models.network.careers import Careers
from akmvar.models.network.equations import Matches, Network
from akmvar.models.network.operators import NetworkOperators


class WorkerOperators(NetworkOperators):
    """Form 0 is var_firm. Form 1 + i gives the bias of Σ_w b_w'ψ̂, for column i of `means`.

    That sum is the covariance of ψ̂ with an outcome, and b_w holds worker w's own terms of it.
    They use the career's level, which no contrast sees. So they are made part of the form,
    A = F̃ L⁺ B', where B has b_w in the worker's first row, and its Y is `first_row_marks`.
    """

    def __init__(
        self,
        network: Network,
        careers: Careers,
        moments: Matches,
        observations: int,
        means: np.ndarray,
    ) -> None:
        super().__init__(network, careers, moments, observations)
        self.forms = 1 + means.shape[1]
        self._terms = np.ascontiguousarray(moments.mass[: len(means)] * means.T / moments.total)

    def _first_rows(self) -> np.ndarray:
        return self.careers.offsets - np.arange(self.careers.workers + 1)

    def _layout(self) -> Layout:
        return Layout(self.first_rows)

    def _to_rows(self, part: Careers, spells: np.ndarray) -> np.ndarray:
        return part.contrast(spells)

    def _residuals(self, part: Careers, rows: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return rows - self._spread(part, effects, rows.shape[1])

    def _add_net(self, part: Careers, rows: np.ndarray, by_firm: np.ndarray) -> None:
        part.drop(part.from_contrasts(rows), by_firm)

    def first_row_marks(self) -> np.ndarray:
        marks = np.zeros(self.layout.rows)
        marks[self.first_rows[:-1]] = 1
        return marks

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        effects = self._firm_effects(columns, self._tolerance(columns))
        variance = self._variance_response(effects, self._tolerance(columns))

        def products(rows: slice) -> Products:
            part = self._part(rows)
            a = self._spread(part, variance, columns.width)[None]
            return Products(self._residuals(part, columns[rows], effects), a, a)

        return products

    def diagonal_blocks(self, clusters: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        effects = self._unit_effects(self.layout.rows_of(clusters), dtype)
        fitted, transposed = self.layout.own_blocks(
            clusters,
            lambda rows: (self._spread(self._part(rows), effects), self._own_terms(rows, effects)),
        )
        shares = (self.moments.firm_mass / self.moments.total).astype(dtype)
        gram, a = effects.T @ (shares * effects), np.empty((self.forms, len(fitted)))
        for _, rows, cells in self.layout.select(clusters).by_size():
            fitted[cells] = np.eye(rows.shape[1]) - fitted[cells]
            a[0, cells] = gram[rows[:, :, None], rows[:, None]]
            a[1:, cells] = transposed[:, cells.swapaxes(1, 2)]
        return fitted, a

    @cached_property
    def factor_weights(self) -> np.ndarray:
        """The factors are P̃r, the factor of var_firm, and each B ψ̂(r)."""
        weights = np.zeros((self.forms, self.forms + 1, self.forms + 1))
        weights[0, 1, 1] = 1
        weights[1:, 0, 2:] = np.eye(self.forms - 1)
        return weights

    def sketch(self, noise: Columns, rng: np.random.Generator) -> Callable[[slice], Draws]:
        effects, factor = self._solves_of_draws(noise, rng)

        def draws(rows: slice) -> Draws:
            part = self._part(rows)
            fitted = self._spread(part, effects)
            factors = [fitted, self._spread(part, factor), *self._own_terms(rows, effects)]
            return Draws(noise[rows] - fitted, np.stack(factors))

        return draws

    def _spells(self, rows: slice) -> slice:
        workers = self._workers[rows.start]
        return slice(self.careers.offsets[workers.start], self.careers.offsets[workers.stop])

    def _own_terms(self, rows: slice, effects: np.ndarray) -> np.ndarray:
        """Rows of B z for centred z, shape (forms - 1, rows, width)."""
        part = self._part(rows)
        sums = np.zeros((self.forms - 1, rows.stop - rows.start, effects.shape[1]), effects.dtype)
        first_rows = part.on_workers().firm
        first_rows = (part.offsets[first_rows] - first_rows).astype(np.uint32)
        lifted = part.lift(effects)
        for terms, into in zip(self._terms[:, self._spells(rows)], sums, strict=True):
            part._replace(firm=first_rows, root=terms / part.root).drop(lifted, into)
        return sums
