"""One module to a kind of standard error. `akmvar.variance_kinds` lists them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from types import ModuleType

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.gradients import Gradients, gradients
from akmvar.engine.operators import Operators
from akmvar.engine.problem import Problem
from akmvar.engine.sandwich import SandwichTerms, sandwich_terms


@dataclass(frozen=True)
class Evidence:
    """What each kind is computed from. Every target of the problem gets a standard error."""

    operators: Operators
    problem: Problem
    blocks: Blocks
    dtype: type  # the precision that solves need
    seed: int | None  # None where nothing may be drawn at random
    ridge: float

    @property
    def gradients(self) -> Gradients:
        return self._slopes["whole"]

    @cached_property
    def _slopes(self) -> dict[str, Gradients]:
        whole, fitted = gradients(self.operators, self.problem, self.blocks, self.dtype)
        return {"whole": whole, "fitted": fitted}

    @cached_property
    def sandwich(self) -> SandwichTerms:
        slopes = self.gradients, self._slopes.pop("fitted")  # nothing else needs those
        return sandwich_terms(self.operators, self.problem, self.blocks, slopes, self.seed)


@dataclass(frozen=True)
class Variance:
    """How the targets' estimates vary together. What is undefined is NaN.

    The variance of a combination w is the largest w'Vw over the `matrices`. The first is the
    estimate itself, and any others keep it from being negative.
    """

    matrices: np.ndarray  # (count, targets, targets)
    sampling_error: np.ndarray | float = 0.0  # (targets,) what sampling leaves in each variance
    diagnostics: dict[str, float | None] = field(default_factory=dict)
    freedom: np.ndarray | float = np.inf  # (targets,) the degrees of freedom of each variance
    bias: np.ndarray | float = 0.0  # (targets,) how far each is known to be too large

    @property
    def variances(self) -> np.ndarray:
        return self.matrices.diagonal(0, 1, 2).max(axis=0)

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(self.variances)

    @property
    def se_sampling_error(self) -> np.ndarray:
        return self.sampling_error / np.where(self.se == 0, 1, 2 * self.se)

    def select(self, targets: Sequence[int | None]) -> "Variance":
        """These targets. None, or one beyond the last, has no standard error."""
        size = self.matrices.shape[1]
        chosen = [size if target is None else min(target, size) for target in targets]
        padded = np.pad(self.matrices, ((0, 0), (0, 1), (0, 1)), constant_values=np.nan)
        errors, freedom, bias = (
            np.append(np.broadcast_to(values, size), np.nan)[chosen]
            for values in (self.sampling_error, self.freedom, self.bias)
        )
        return Variance(padded[:, chosen][:, :, chosen], errors, self.diagnostics, freedom, bias)

    def plus(self, guesses: np.ndarray, noise: np.ndarray | float = 0.0) -> "Variance":
        """With errors that are independent of the engine's rows.

        `guesses` is their covariance, or several of which the largest counts. `noise` is the
        variance of each variance in it.
        """
        sums = self.matrices[:, None] + guesses
        added = replace(self, matrices=sums.reshape(-1, *self.matrices.shape[1:]))
        noise = np.isfinite(self.freedom) * noise + 2 * self.variances**2 / self.freedom
        return replace(added, freedom=satterthwaite(added.variances, noise))

    def of(self, weights: np.ndarray) -> "Variance":
        """Of one combination. It has the least freedom of the targets in it."""
        used = self.select(np.flatnonzero(weights).tolist())
        weights = weights[weights != 0]
        variances = np.maximum(used.matrices @ weights @ weights, 0)
        return Variance(variances[:, None, None], freedom=np.min(used.freedom, initial=np.inf))


def satterthwaite(variances: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The degrees of freedom of estimated variances, given the variance of each."""
    normal = np.full(len(variances), np.inf)
    return np.maximum(np.divide(2 * variances**2, noise, out=normal, where=noise > 0), 1)


def finite_freedom(variances: Mapping[str, Variance], target: int) -> dict[str, float]:
    """By kind, for the kinds whose intervals are Student's and not normal."""
    found = {kind: np.ravel(v.select([target]).freedom)[0] for kind, v in variances.items()}
    return {kind: freedom for kind, freedom in found.items() if np.isfinite(freedom)}


def module_of(kind: str) -> ModuleType:
    return import_module(f"{__name__}.{kind}")
