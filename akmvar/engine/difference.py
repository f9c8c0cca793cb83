"""The difference between two sets of forms on one design, such as a component in two groups."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from akmvar.engine.columns import Columns
from akmvar.engine.operators import Operators, Products
from akmvar.engine.variances import Evidence


class _Difference(Operators):
    def __init__(self, first: Operators, second: Operators) -> None:
        self.first, self.second, self.symmetric = (
            first,
            second,
            first.symmetric and second.symmetric,
        )
        self.layout, self.forms, self.observations = first.layout, first.forms, first.observations

    def multiply(self, columns: Columns) -> Callable[[slice], Products]:
        read_first, read_second = self.first.multiply(columns), self.second.multiply(columns)

        def products(rows: slice) -> Products:
            first, second = read_first(rows), read_second(rows)
            return Products(first.m, first.a - second.a, first.a_transposed - second.a_transposed)

        return products

    def residuals(self, columns: Columns) -> Callable[[slice], np.ndarray]:
        return self.first.residuals(columns)


def difference(first: Evidence, second: Evidence) -> Evidence:
    """For each target of the first less the same target of the second, on the same outcomes."""
    problem, blocks = first.problem, first.blocks.minus(second.blocks)
    if problem.outside is not None and second.problem.outside is not None:
        problem = replace(problem, outside=problem.outside - second.problem.outside)
    operators = _Difference(first.operators, second.operators)
    return replace(first, operators=operators, problem=problem, blocks=blocks)
