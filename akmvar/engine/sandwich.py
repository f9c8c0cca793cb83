"""The terms of the smoothed and the debiased variance.

Let z be a statistic's gradient in the outcomes, ẑ its gradient at the fitted values, and L(v) the
leave-cluster-out residuals of v. The *sandwich* is S(v) = Σ_g ⟨z, Mv⟩_g ⟨ẑ, L(v)⟩_g. Noise e* from
the working model shows what S would be if that model were right, and gives the trace term.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import starmap
from typing import NamedTuple

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import Columns, MadeColumns, UnitColumns, signs
from akmvar.engine.gradients import Gradients
from akmvar.engine.operators import Operators
from akmvar.engine.problem import Problem, of_targets
from akmvar.engine.streams import Stream
from akmvar.engine.working_model import WorkingModel, fit_working_model
from akmvar.runtime import map_tasks, release_memory, together
from akmvar_solvers.jit import kernel

_PROBES_PER_TASK, _PROBED_ROWS, _MOST_TASKS = 4, 2**16, 8
_ROWS_PER_EXACT_TASK = 64


class SandwichTerms(NamedTuple):
    """Covariances over the targets, and then over the problem's linear statistics."""

    smoothed: np.ndarray  # z'Σ̃z less the trace, which it counts twice
    trace: np.ndarray  # of the part that is quadratic in the errors, under Σ̃
    correction: np.ndarray  # S(y) - E S(e*)
    noise: np.ndarray  # (statistics,) the variance of each correction


class _Response(NamedTuple):
    """To some columns of noise, in one chunk. The last two axes are columns and rows."""

    residuals: np.ndarray  # for each outcome
    gradients: Gradients  # for each target


class _Slopes(NamedTuple):
    targets: Gradients
    further: np.ndarray  # (statistics, rows) on the first target's Y


@dataclass(frozen=True)
class _Sandwich:
    """What weighs any residuals: z and ẑ, and the outcomes that their two sides meet."""

    blocks: Blocks
    model: WorkingModel
    table: np.ndarray  # (targets, 3) form, X and Y
    whole: _Slopes
    fitted: _Slopes

    def along(self, slopes: _Slopes, rows: slice, values: np.ndarray) -> np.ndarray:
        """Each statistic's gradient times values of the outcomes, (outcomes, columns, rows)."""
        targets, further = len(self.table), slopes.further[:, None, rows]
        out = np.empty((targets + len(further), *values.shape[1:]))
        self.combine(Gradients(*(side[:, None, rows] for side in slopes.targets)), values, out)
        np.multiply(further, values[self.table[0, 2]], out=out[targets:])
        return out

    def combine(self, slopes: Gradients, values: np.ndarray, out: np.ndarray) -> None:
        """Either side may have one column, which then serves for all."""
        _combine(self.table, *(np.ascontiguousarray(x, float) for x in (*slopes, values)), out)

    def halves(self, rows: slice, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """⟨z, Mv⟩_g and ⟨ẑ, L(v)⟩_g, each of shape (statistics, columns, clusters)."""
        part, cells = self.blocks.layout.part(rows)
        left_out = part.times(self.blocks.inverse[cells], residuals.T).T
        return (
            part.cluster_sums(self.along(self.whole, rows, residuals)),
            part.cluster_sums(self.along(self.fitted, rows, left_out)),
        )

    def sums(self, rows: slice, response: _Response) -> np.ndarray:
        """The sandwich and the trace, summed over the columns of noise."""
        size, targets = len(self.table) + len(self.whole.further), len(self.table)
        sums = np.zeros((2, size, size))
        sums[0] = _crossed(*self.halves(rows, response.residuals))
        whitened = np.empty(response.gradients.on_y.shape)
        for root in self.model.root(rows).swapaxes(0, 1):
            self.combine(response.gradients, root[:, None], whitened)
            sums[1, :targets, :targets] += _crossed(whitened, whitened) / 2
        return sums

    def scaled(self, rows: slice, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For each target, D times its Y among the values, or else D' times its X."""
        forms, xs, ys = self.table.T
        own = of_targets(values, xs if transposed else ys)
        return self.blocks.scaled(forms, own, rows, transposed)


def sandwich_terms(
    operators: Operators,
    problem: Problem,
    blocks: Blocks,
    slopes: tuple[Gradients, Gradients],
    seed: int | None,
) -> SandwichTerms:
    """`slopes` holds z and ẑ. With no seed, the means over e* are exact."""
    release_memory()
    layout, model = operators.layout, fit_working_model(problem, blocks)
    linear = np.empty((0, layout.rows)) if problem.linear is None else problem.linear
    bent = linear + problem.curvature * problem.residuals[:, problem.targets[0].y]
    whole, fitted = _Slopes(slopes[0], bent), _Slopes(slopes[1], linear)
    sandwich = _Sandwich(blocks, model, problem.target_table, whole, fitted)
    if seed is None:
        tasks, columns = layout.batches(np.arange(layout.clusters), _ROWS_PER_EXACT_TASK), 1
        parts = list(map_tasks("Exact sandwich", _exact_task, [operators, sandwich], tasks))
    else:
        count = min(max(_PROBED_ROWS // layout.rows, 1), _MOST_TASKS)
        parts = list(map_tasks("Sandwich", _probe_task, [operators, sandwich, seed], range(count)))
        columns = count * _PROBES_PER_TASK
    expected, trace = np.sum([[part["sandwich"], part["trace"]] for part in parts], 0) / columns
    chunks = layout.each_stretch(lambda rows: _from_data(sandwich, problem, rows))
    modelled, observed, scatter, least_scatter = (sum(terms) for terms in zip(*chunks, strict=True))
    correction = observed - expected
    noise = np.maximum(scatter, least_scatter) + (0 if seed is None else least_scatter / columns)
    return SandwichTerms(modelled - trace, trace, (correction + correction.T) / 2, noise)


def _from_data(sandwich: _Sandwich, problem: Problem, rows: slice) -> tuple[np.ndarray, ...]:
    """z'Σ̃z, S(y), and the variance of S(y): from its terms' scatter, and were errors normal."""
    root, part = sandwich.model.root(rows), sandwich.blocks.layout.part(rows)[0]
    whole, fitted = (sandwich.along(z, rows, root) for z in (sandwich.whole, sandwich.fitted))
    means = part.cluster_sums(np.sum(whole * fitted, axis=1))
    first, second = sandwich.halves(rows, problem.residuals[rows, : len(root)].T[:, None])
    scatter = np.sum(((first * second)[:, 0] - means) ** 2, axis=1)
    return _crossed(whole, whole), _crossed(first, second), scatter, 2 * np.sum(means**2, axis=1)


def _named(sums: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    sandwich, trace = np.sum(list(sums), axis=0)
    return {"sandwich": sandwich, "trace": trace}


def _crossed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _dots(*(np.ascontiguousarray(side).reshape(len(side), -1) for side in (left, right)))


def _probe_task(
    operators: Operators, sandwich: _Sandwich, seed: int, batch: int
) -> dict[str, np.ndarray]:
    """Noise with a random sign for each row and source."""
    (outcomes, sources, _), probes = sandwich.model.roots.shape, _PROBES_PER_TASK
    dtype, (forms, xs, ys) = sandwich.whole.targets.on_y.dtype, sandwich.table.T
    rng = np.random.default_rng([seed, Stream.TRACE, batch])
    drawn = signs(rng, (sources, probes, operators.layout.rows))

    def noise(rows: slice) -> np.ndarray:
        root = sandwich.model.root(rows)[:, :, None]
        return reduce(np.add, (root[:, s] * drawn[s, :, rows] for s in range(sources)))

    def by_probe(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values.T, float).reshape(-1, probes, len(values))

    def picked(a: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return a.reshape(*a.shape[:2], -1, probes)[forms, :, columns].swapaxes(1, 2)

    def stacked(make: Callable[[slice], np.ndarray], width: int) -> Columns:
        """From a function that gives a chunk with its rows last."""
        return operators.for_errors(
            MadeColumns(lambda r: make(r).reshape(width, -1).T, width, dtype)
        )

    scaled = stacked(lambda r: sandwich.scaled(r, noise(r)), len(forms) * probes)
    read_scaled, read = together(
        lambda: operators.residuals(scaled),
        lambda: operators.multiply(stacked(noise, outcomes * probes)),
    )

    def respond(rows: slice) -> _Response:
        products = read(rows)
        residuals = by_probe(products.m)
        on_y = picked(products.a_transposed, xs) - sandwich.scaled(rows, residuals, transposed=True)
        on_x = picked(products.a, ys) - by_probe(read_scaled(rows))
        return _Response(residuals, Gradients(on_y, on_x))

    return _named(operators.layout.each_chunk(lambda rows: sandwich.sums(rows, respond(rows))))


def _exact_task(
    operators: Operators, sandwich: _Sandwich, clusters: np.ndarray
) -> dict[str, np.ndarray]:
    """One column of noise for each of these clusters' rows, and each source."""
    layout, d, (forms, xs, ys) = operators.layout, sandwich.blocks.d, sandwich.table.T
    own_rows, own = layout.rows_of(clusters), layout.select(clusters)
    read, own_d = operators.multiply(UnitColumns(own_rows, np.float64)), layout.cells_of(clusters)

    def responses() -> Iterator[tuple[slice, _Response]]:
        for rows in layout.chunks:
            products, (part, cells) = read(rows), layout.part(rows)
            m = np.ascontiguousarray(products.m.T)
            on_y, on_x = np.empty((2, len(forms), *m.shape))
            for target, form in enumerate(forms):
                on_y[target] = products.a_transposed[form].T
                on_y[target] -= part.times(d[form, cells], m.T, transposed=True).T
                on_x[target] = products.a[form].T - own.times(d[form, own_d], m, transposed=True)
            for root in sandwich.model.root(own_rows).swapaxes(0, 1)[..., None]:
                yield rows, _Response(root * m, Gradients(root[xs] * on_y, root[ys] * on_x))

    return _named(starmap(sandwich.sums, responses()))


@kernel
def _combine(
    table: np.ndarray, on_y: np.ndarray, on_x: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for t in range(len(table)):
        x, y = table[t, 1], table[t, 2]
        for column in range(out.shape[1]):
            own, met = min(column, on_y.shape[1] - 1), min(column, values.shape[1] - 1)
            for i in range(out.shape[2]):
                with_y = on_y[t, own, i] * values[y, met, i]
                out[t, column, i] = with_y + on_x[t, own, i] * values[x, met, i]


@kernel
def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """BLAS is several times slower for so few rows."""
    dots = np.empty((len(left), len(right)))
    for s in range(len(left)):
        for t in range(len(right)):
            dot = 0.0
            for i in range(left.shape[1]):
                dot += left[s, i] * right[t, i]
            dots[s, t] = dot
    return dots
