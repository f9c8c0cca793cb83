"""Corrected covariances of firm effects, within one fit or across two, under any weights on firms.

The fits are stacked as one regression, in which a cluster that they share is still one cluster. A
*form* is a symmetric matrix c over the fits, and stands for Σ c[s, t] Cov(ψ_s, ψ_t).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from akmvar.commands.decompose.exhibits.firm_fit import FirmFit, FirmResponse
from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import Columns, DenseColumns, signs
from akmvar.engine.estimation import FEWEST_DRAWS
from akmvar.engine.layout import Layout
from akmvar.engine.operators import Operators, Products
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Problem, Target
from akmvar.engine.streams import Stream
from akmvar.engine.variances import Evidence, Variance, debiased
from akmvar.runtime import parallel, require_memory, stage

_BATCH, _CELLS_AT_ONCE = 16, 2**14
_BYTES_PER_CELL = {False: 150, True: 400}  # without and with standard errors


class _Stack:
    """`firms` has each fit's number for the firms in the moments, and `clusters` a number in the
    stack for each of its clusters."""

    def __init__(
        self,
        responses: Sequence[FirmResponse],
        firms: Sequence[np.ndarray],
        sizes: Sequence[int],
        clusters: Sequence[np.ndarray],
    ) -> None:
        self.responses, self.firms, self._sizes = responses, firms, sizes
        layouts = [response.operators.layout for response in responses]
        owners = [np.repeat(own, of.sizes) for own, of in zip(clusters, layouts, strict=True)]
        order = np.argsort(np.concatenate(owners), kind="stable")
        self.layout = Layout(np.append(0, np.cumsum(np.bincount(np.concatenate(owners)))))
        self.fit = np.repeat(np.arange(len(owners), dtype=np.int8), list(map(len, owners)))[order]
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        self.places = np.split(place, np.cumsum([of.rows for of in layouts[:-1]], dtype=int))

    def joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """From values in each fit's rows."""
        values = np.empty((self.layout.rows, *parts[0].shape[1:]), parts[0].dtype)
        for place, part in zip(self.places, parts, strict=True):
            values[place] = part
        return values

    def parted(self, columns: Columns) -> list[Columns]:
        values = np.vstack([columns[rows] for rows in self.layout.chunks])
        return [DenseColumns(values.take(place, axis=0)) for place in self.places]

    def loadings(self, by_fit: Sequence[np.ndarray]) -> np.ndarray:
        """The rows v for which v'y = Σ a_s'ψ̂_s, given columns a_s on the firms in the moments."""
        parts = []
        for response, firms, size, values in zip(
            self.responses, self.firms, self._sizes, by_fit, strict=True
        ):
            padded = np.zeros((size, values.shape[1]), values.dtype)
            padded[firms] = values
            parts.append(response.loadings(padded).astype(values.dtype, copy=False))
        return self.joined(parts)

    def residuals(self, parts: Sequence[Columns]) -> np.ndarray:
        operators = [response.operators for response in self.responses]
        reads = [(of.residuals(part), of.layout) for of, part in zip(operators, parts, strict=True)]
        return self.joined([np.vstack(list(map(read, layout.chunks))) for read, layout in reads])

    def packed(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """From each fit's packed diagonal blocks."""
        layout, packed = self.layout, np.zeros(self.layout.cells[-1])
        starts = np.append(0, np.cumsum(np.repeat(layout.sizes, layout.sizes)))
        first = np.repeat(layout.offsets[:-1], layout.sizes)
        for response, place, part in zip(self.responses, self.places, parts, strict=True):
            row, column = (place[each] for each in _entries(response.operators.layout))
            packed[starts[row] + column - first[row]] = part
        return packed


class _StackedForms(Operators):
    symmetric = True

    def __init__(self, stack: _Stack, shares: np.ndarray, forms: np.ndarray) -> None:
        self._stack, self._shares, self._forms = stack, shares, forms
        self.layout, self.forms = stack.layout, len(forms)
        self.observations = sum(response.operators.observations for response in stack.responses)

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        stack, dtype, totals = self._stack, columns.dtype, []
        parts = stack.parted(columns)
        for response, firms, part in zip(stack.responses, stack.firms, parts, strict=True):
            effects = response.effects(part)[firms]
            totals.append(self._shares[:, None] * (effects - self._shares @ effects))
        m, loadings = (
            stack.residuals(parts),
            stack.loadings([np.hstack(totals).astype(dtype)] * len(parts)),
        )
        loadings, forms = loadings.reshape(len(m), len(parts), -1), self._forms.astype(dtype)

        def products(rows: slice) -> Products:
            own = forms[:, stack.fit[rows]]
            a = np.add.reduce([own[..., [t]] * loadings[rows, t] for t in range(len(parts))])
            return Products(m[rows], a, a)

        return products

    def residuals(self, columns: Columns) -> Callable[[slice], np.ndarray]:
        return self._stack.residuals(self._stack.parted(columns)).__getitem__


class FirmMoments:
    """`mass` weights the `firms`, which each fit numbers in its own way. So does `clusters`.

    Attributes:
        plug_in, estimate: The covariances, (fits, fits).
    """

    def __init__(
        self,
        fits: Sequence[FirmFit],
        firms: Sequence[np.ndarray],
        mass: np.ndarray,
        clusters: Sequence[np.ndarray],
        plan: Plan,
    ) -> None:
        self._fits, self._shares, self._plan = fits, mass / mass.sum(), plan
        responses, sizes = [fit.response for fit in fits], [len(fit.mass) for fit in fits]
        self._stack = stack = _Stack(responses, firms, sizes, clusters)
        needed = _BYTES_PER_CELL[bool(plan.se)] * int(stack.layout.cells[-1])
        require_memory(needed, "Correcting moments of the firm effects", "Use --se none.")
        self._exact = plan.is_exact(stack.layout)
        self._dtype = np.result_type(*(fit.dtype for fit in fits)).type
        self._row, self._column = _entries(stack.layout)
        self._outcomes = stack.joined([fit.problem.outcomes[:, 0] for fit in fits])
        left_out = stack.joined([fit.left_out for fit in fits])
        self._terms = left_out[self._row] * self._outcomes[self._column]
        self._pair = len(fits) * stack.fit[self._row] + stack.fit[self._column]
        with stage("Correcting moments of the firm effects"):
            self._gram, self._corrections = self._probed()
        effects = np.array([fit.effects[own] for fit, own in zip(fits, firms, strict=True)])
        effects -= (effects @ self._shares)[:, None]
        self.plug_in = effects * self._shares @ effects.T
        correction = self._corrections.sum(axis=0)
        self.estimate = self.plug_in - (correction + correction.T) / 2

    def mc_variance(self, form: np.ndarray) -> float:
        draws = np.sum(self._corrections * form, axis=(1, 2))
        by_row = np.bincount(self._row, form.ravel()[self._pair] * self._gram * self._terms)
        by_row *= self._stack.joined([fit.left_out_error for fit in self._fits])
        return float(by_row @ by_row) + (0 if self._exact else len(draws) * draws.var(ddof=1))

    def variance(self, forms: np.ndarray, linear: Sequence[np.ndarray] = ()) -> Variance:
        """The debiased one, of the forms and then of each Σ a_s'ψ̂_s, given a_s by `linear`."""
        stack, fits, layout = self._stack, self._fits, self._stack.layout
        forms = np.array([np.eye(len(fits)), *forms])  # the first sets the working model's pools
        a = forms.reshape(len(forms), -1)[:, self._pair] * self._gram
        inverse, d = stack.packed([fit.blocks.inverse for fit in fits]), np.empty_like(a)
        for _, _, cells in layout.by_size():
            product = np.multiply if cells.shape[1] == 1 else np.matmul
            d[:, cells] = product(inverse[cells], a[:, cells])
        problem = Problem(
            self._outcomes[:, None],
            stack.joined([fit.problem.residuals[:, :1] for fit in fits]),
            [Target(form, 0, 0) for form in range(len(forms))],
            lengths=self._lengths,
            weights=self._weights,
            linear=stack.loadings(linear).T if linear else None,
        )
        evidence = Evidence(
            _StackedForms(stack, self._shares, forms),
            problem,
            Blocks(layout, stack.packed([fit.blocks.m for fit in fits]), a, d, inverse),
            *(self._dtype, None if self._exact else self._plan.seed, 0.0),
        )
        return debiased.variance(evidence).select(range(1, problem.statistics))

    @cached_property
    def _lengths(self) -> np.ndarray | None:
        lengths = [fit.problem.lengths for fit in self._fits if fit.problem.lengths is not None]
        return self._stack.joined(lengths) if lengths else None

    @cached_property
    def _weights(self) -> np.ndarray:
        """They scale the working model, which would else give both fits the same noise."""
        parts = []
        for fit in self._fits:
            given = (
                np.ones(len(fit.left_out)) if fit.problem.weights is None else fit.problem.weights
            )
            parts.append(given * (fit.problem.residuals[:, 0] @ fit.left_out / given.sum() or 1))
        return self._stack.joined(parts)

    def _probed(self) -> tuple[np.ndarray, np.ndarray]:
        """The packed blocks of Σ uu' over the probes' loadings, and each probe's corrections."""
        fits, gram, corrections = len(self._fits), np.zeros(len(self._row)), []

        def probe(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            loadings, own = self._stack.loadings([columns] * fits), np.empty(len(gram))
            sums = np.zeros((fits**2, columns.shape[1]))
            for start in range(0, len(gram), _CELLS_AT_ONCE):
                cells = slice(start, start + _CELLS_AT_ONCE)
                products = loadings.take(self._row[cells], 0) * loadings.take(
                    self._column[cells], 0
                )
                own[cells] = products @ np.ones(columns.shape[1], products.dtype)
                marks = self._pair[cells] == np.arange(fits**2)[:, None]
                sums += (marks * self._terms[cells]).astype(products.dtype) @ products
            return own, sums.T.reshape(-1, fits, fits)

        roots = root_columns(self._shares, self._plan, self._exact, self._dtype)
        for own, sums in parallel(probe, roots):
            gram += own
            corrections.append(sums)
        return gram, np.concatenate(corrections)


def root_columns(shares: np.ndarray, plan: Plan, exact: bool, dtype: type) -> Iterator[np.ndarray]:
    """Batches of columns q, for which Σ qq' is, or estimates, the variance's form on firms."""
    draws = len(shares) if exact else -(-(plan.draws or FEWEST_DRAWS) // _BATCH) * _BATCH
    for start in range(0, draws, _BATCH):
        if exact:
            columns = np.eye(draws, min(_BATCH, draws - start), -start)
        else:
            rng = np.random.default_rng([plan.seed, Stream.FIRM_MOMENTS, start])
            columns = signs(rng, (len(shares), _BATCH)) / np.sqrt(draws)
        columns *= np.sqrt(shares)[:, None]
        yield (columns - shares[:, None] * columns.sum(axis=0)).astype(dtype)


def _entries(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each packed cell."""
    cluster = np.repeat(np.arange(layout.clusters), layout.sizes)
    return np.repeat(np.arange(layout.rows), layout.sizes[cluster]), layout.rows_of(cluster)
