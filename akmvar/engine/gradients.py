"""How X'BY responds to each row's outcome: B'X and BY."""

from typing import NamedTuple

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import LeadingColumns
from akmvar.engine.operators import Operators
from akmvar.engine.problem import Problem, of_targets


class Gradients(NamedTuple):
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
    slopes: np.ndarray = np.empty((4, len(forms), layout.rows), dtype)
    on_y, on_x, fitted_on_y, fitted_on_x = slopes

    def prepare(rows: slice) -> None:
        outcomes, residuals = problem.outcomes[rows].T, problem.residuals[rows].T
        scaled = blocks.scaled(forms, of_targets(np.stack([outcomes, residuals], axis=1), ys), rows)
        columns[rows] = np.vstack([outcomes, scaled[:, 0], scaled[:, 1]]).T
        errors = of_targets(residuals[:, None], xs)
        on_y[:, rows] = -blocks.scaled(forms, errors, rows, transposed=True)[:, 0]

    def finish(rows: slice) -> None:
        products = read(rows)
        fitted_on_y[:, rows] = products.a_transposed[forms, :, xs]
        on_x[:, rows] = products.a[forms, :, ys] - products.m[:, of_outcomes].T
        if problem.outside is not None:
            fitted_on_y[:, rows] += problem.outside[forms, rows, xs]
            on_x[:, rows] += problem.outside[forms, rows, ys]
        fitted_on_x[:, rows] = on_x[:, rows] + products.m[:, of_residuals].T
        on_y[:, rows] += fitted_on_y[:, rows]

    layout.each_chunk(prepare)
    read = operators.multiply(LeadingColumns(columns, count))
    layout.each_chunk(finish)
    return Gradients(on_y, on_x), Gradients(fitted_on_y, fitted_on_x)
