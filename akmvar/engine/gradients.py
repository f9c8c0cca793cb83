"""How X'BY responds to each row's outcome: B'X and BY."""

from typing import NamedTuple

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import LeadingColumns
from akmvar.engine.operators import Operators
from akmvar.engine.problem import Problem, of_targets


class Gradients(NamedTuple):
    """Where every X is its own Y, only the sum counts. Both are then one array, of half of it."""

    on_y: np.ndarray  # B'X, (targets, rows)
    on_x: np.ndarray  # BY


def gradients(
    operators: Operators, problem: Problem, blocks: Blocks, dtype: type
) -> tuple[Gradients, Gradients]:
    """At the outcomes, and at their fitted values. B'MX is -D'MX, and BMY is -MDMY."""
    layout, count = operators.layout, problem.outcomes.shape[1]
    forms, xs, ys = problem.target_table.T
    columns: np.ndarray = np.empty((layout.rows, count + 2 * len(forms)), dtype)
    of_outcomes, of_residuals = slice(count, count + len(forms)), slice(count + len(forms), None)
    shape = 1 if np.array_equal(xs, ys) else 2, len(forms), layout.rows
    whole: np.ndarray = np.empty(shape, dtype)
    fitted = np.empty_like(whole)

    def prepare(rows: slice) -> None:
        outcomes, residuals = problem.outcomes[rows].T, problem.residuals[rows].T
        scaled = blocks.scaled(forms, of_targets(np.stack([outcomes, residuals], axis=1), ys), rows)
        columns[rows] = np.vstack([outcomes, scaled[:, 0], scaled[:, 1]]).T

    def finish(rows: slice) -> None:
        products, errors = read(rows), of_targets(problem.residuals[rows].T[:, None], xs)
        on_y = products.a_transposed[forms, :, xs]
        on_x = products.a[forms, :, ys] - products.m[:, of_outcomes].T
        if problem.outside is not None:
            on_y += problem.outside[forms, rows, xs]
            on_x += problem.outside[forms, rows, ys]
        lost = blocks.scaled(forms, errors, rows, transposed=True)[:, 0]
        _store(whole[..., rows], on_y - lost, on_x)
        _store(fitted[..., rows], on_y, on_x + products.m[:, of_residuals].T)

    layout.each_chunk(prepare)
    read = operators.multiply(LeadingColumns(columns, count))
    layout.each_chunk(finish)
    return Gradients(whole[0], whole[-1]), Gradients(fitted[0], fitted[-1])


def _store(sides: np.ndarray, on_y: np.ndarray, on_x: np.ndarray) -> None:
    if len(sides) == 1:
        sides[0] = (on_y + on_x) / 2
    else:
        sides[0], sides[1] = on_y, on_x
