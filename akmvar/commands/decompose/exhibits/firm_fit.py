"""What an exhibit needs to know of a fit's firm effects, whichever model gave them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akmvar.commands.decompose.components import Components
from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import Columns
from akmvar.engine.operators import Operators
from akmvar.engine.problem import Problem


class FirmResponse(NamedTuple):
    """The linear map from the engine's rows to firm effects. It holds no data, and is pickled."""

    operators: Operators  # for the layout, and for M
    effects: Callable[[Columns], np.ndarray]  # (firms, columns), up to a constant in each column
    loadings: Callable[[np.ndarray], np.ndarray]  # its transpose, for columns that sum to zero


@dataclass(frozen=True)
class FirmFit:
    response: FirmResponse
    problem: Problem  # its first outcome is the one that was fitted
    blocks: Blocks
    draws: int | None  # behind the blocks, unless they are exact
    dtype: type  # that solves need
    effects: np.ndarray  # (firms,) with a mean of zero under `mass`
    mass: np.ndarray  # (firms,) the weight of their rows
    links: np.ndarray  # (firms,) their movers, or in a model with no workers their clusters

    @classmethod
    def of_network(cls, found: Components) -> "FirmFit | None":
        """None if the clusters leave the firm effects' noise unidentified."""
        fit, question, correction = found.fit, found.question, found.correction
        if question.loadings is None or question.firm_effects is None:
            return None
        return cls(
            FirmResponse(question.operators, question.firm_effects, question.loadings),
            *(question.problem, correction.blocks, correction.draws, correction.evidence.dtype),
            fit.effects.firms[:, 0],
            fit.network.matches.firm_mass[:, 0],
            np.bincount(fit.panel.firm[fit.moving]),
        )

    @cached_property
    def left_out(self) -> np.ndarray:
        """The leave-cluster-out residuals, in the engine's rows."""
        return self.blocks.solve(self.problem.residuals[:, 0])

    @cached_property
    def left_out_error(self) -> np.ndarray:
        """About the relative error that sketched leverages leave in each of those."""
        m = self.blocks.layout.diagonal(self.blocks.m)
        sketched = 1 - m / self.response.operators.unexplained(slice(0, len(m)))
        return sketched * (2 / np.sqrt(self.draws) if self.draws else 0)
