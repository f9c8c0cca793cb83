"""What the part of the outcome that is nested in clusters adds to each correction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.factored_blocks import FactoredBlocks, Line, by_draw, own_products
from akmvar.engine.factored_sketch import Stacked
from akmvar.engine.layout import Layout
from akmvar.engine.plan import Plan
from akmvar.models.multiway.model import Model
from akmvar.models.multiway.operators import PairOperators
from akmvar.models.sparse.nested_bias import own_responses
from akmvar_solvers.crossing import grouped


class NestedTerms(NamedTuple):
    responses: np.ndarray  # (forms, rows) A_gg N_g, in the engine's rows
    by_draw: np.ndarray  # (forms, draws) whose mean is Σ_g ℓ_g' A_gg N_g


def nested_terms(
    model: Model, operators: PairOperators, forms: Sequence[int], blocks: Blocks
) -> NestedTerms:
    nested, left_out = model.nested, operators.restore(blocks.solve(model.residuals))[:, 0]
    if not isinstance(blocks, FactoredBlocks):
        own = [operators.pair_forms[form] for form in forms]
        exact = own_responses(operators, own, nested, left_out, Plan(exact=True), 0).responses
        return NestedTerms(operators.rotate(exact.T).T, exact @ left_out[:, None])
    # The draws that make A_gg in the engine's rows make it in the cells too.
    layout, span = Layout(grouped(model.design.clusters.codes)[1]), model.design.regression.span
    responses, lines = np.zeros((len(forms), layout.rows), np.float32), list[Line]()
    for read, weights in blocks.lines:
        assert isinstance(read, Stacked)
        lines.append(Line(Stacked(span.fitted, read.coefficients), weights))

    def add(cells: slice) -> np.ndarray:
        sides = np.repeat(np.array([left_out[cells], nested[cells]])[:, None], len(forms), axis=1)
        offsets = layout.part(cells)[0].offsets
        terms = [by_draw(line, line.read(cells), offsets, forms, sides) for line in lines]
        responses[:, cells] = own_products(lines, offsets, cells, forms, sides[1, :1, None])[:, 0]
        return np.hstack(terms)

    sums = np.sum(layout.each_chunk(add), axis=0)
    rotated = np.empty((len(forms), operators.layout.rows), np.float32)
    for into, response in zip(rotated, responses, strict=True):
        into[:] = operators.rotation.forward(response[:, None])[:, 0]
    return NestedTerms(rotated, sums * sums.shape[1])
