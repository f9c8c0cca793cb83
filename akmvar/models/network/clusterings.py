"""Each way to cluster a panel, as a question for the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import Columns
from akmvar.engine.operators import Operators
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Problem, Target
from akmvar.models.network.careers import Careers
from akmvar.models.network.equations import Matches
from akmvar.models.network.fit import NetworkFit
from akmvar.models.network.group_operators import GroupOperators
from akmvar.models.network.operators import SampleOperators
from akmvar.models.network.stayers import Stayers, stayers_part
from akmvar.models.network.worker_operators import WorkerOperators
from akmvar.runtime import Later, meanwhile, warn

_UNSEEN_CAREERS = (
    "With worker clusters, var_worker is not identified, and nor is the standard error of cov: "
    "no residual sees a shock to a whole career."
)


@dataclass(frozen=True)
class Question:
    operators: Operators
    problem: Problem
    # From columns a on firms to the engine's rows v such that v'y = a'ψ̂, if those exist.
    loadings: Callable[[np.ndarray], np.ndarray] | None
    # The target that stands for each component, or None where it is not identified.
    answers: tuple[int | None, ...] = (0, 1, 2)
    find_stayers: Callable[[], Stayers] | None = None
    outside: Callable[[int, type], np.ndarray] | None = None  # the problem's, for so many outcomes
    shift: Callable[[], float] = float  # what cov needs beside its plug-in and its bias
    # More of cov's bias, with its Monte Carlo variance, where that needs the blocks first.
    late_bias: Callable[[Blocks, Plan], tuple[float, float]] | None = None
    firm_effects: Callable[[Columns], np.ndarray] | None = None  # the transpose of `loadings`

    @cached_property
    def stayers(self) -> Stayers | None:
        """Their arrays are large, and not needed until the solves are done."""
        return self.find_stayers() if self.find_stayers else None


class Clustering(ABC):
    def __init__(self, fit: NetworkFit) -> None:
        self.fit = fit

    @abstractmethod
    def question(self, moments: Matches, x: int, y: int) -> Question:
        """The components between two outcomes, with the matches weighted by `moments`."""

    def lost_rows(self) -> np.ndarray:
        """Of the source. The leave-out connected set has none, unless clusters span workers."""
        return np.empty(0, np.int64)

    @abstractmethod
    def in_rows(self, by_match: np.ndarray) -> np.ndarray:
        """Columns of values that are constant within matches, as the engine's outcomes."""


class SpellClusters(Clustering):
    """Clusters that are each one row of the engine."""

    lengths: np.ndarray | None = None
    match: np.ndarray | slice  # of each row

    def __init__(
        self,
        fit: NetworkFit,
        careers: Careers,
        means: np.ndarray,
        residuals: Callable[[], np.ndarray],
    ) -> None:
        super().__init__(fit)
        self.careers, self.outcomes = careers, careers.root[:, None] * means
        self.residuals = meanwhile(lambda: careers.root[:, None] * residuals())

    def in_rows(self, by_match: np.ndarray) -> np.ndarray:
        return self.careers.root[:, None] * by_match[self.match]

    def question(self, moments: Matches, x: int, y: int) -> Question:
        network = self.fit.network
        kind = SampleOperators if moments is network.matches else GroupOperators
        operators = kind(network, self.careers, moments, self.fit.panel.rows)
        targets = [Target(form, x, y) for form in range(3)]
        problem = Problem(self.outcomes, self.residuals, targets, lengths=self.lengths)
        if self.fit.panel.origin.weights is not None:
            lengths = 1 if self.lengths is None else self.lengths
            problem = replace(problem, weights=self.careers.root**2 / lengths)
        return Question(operators, problem, operators.loadings, firm_effects=operators.firm_effects)


class ObservationClusters(SpellClusters):
    def __init__(self, fit: NetworkFit) -> None:
        panel, parts = fit.panel, []
        for chunk in panel.stream():
            kept = chunk.match >= 0
            weights = np.ones(kept.sum()) if chunk.weights is None else chunk.weights[kept]
            parts.append((chunk.match[kept], weights, chunk.outcomes[kept] - panel.grand_mean))
        match, weights, outcomes = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((weights, *outcomes.T, match))  # whatever the source's order
        match, weights, outcomes = match[order], weights[order], outcomes[order]
        offsets = np.append(0, np.cumsum(panel.count, dtype=np.int64))[panel.worker_offsets]
        careers = Careers(offsets, fit.network.matches.firm[match], np.sqrt(weights))
        fitted = fit.network.matches.fitted
        super().__init__(fit, careers, outcomes, lambda: outcomes - fitted(fit.effects)[match])
        self.match = match


class MatchClusters(SpellClusters):
    """With `matlab`, the corrections centre the outcome as LeaveOutTwoWay does."""

    def __init__(self, fit: NetworkFit, matlab: bool = False) -> None:
        super().__init__(fit, _movers(fit), fit.means(fit.moving), fit.residuals)
        self.matlab, self.match, self.lengths = matlab, fit.moving, fit.panel.count[fit.moving]

    def question(self, moments: Matches, x: int, y: int) -> Question:
        question, panel = super().question(moments, x, y), self.fit.panel
        problem = question.problem
        if self.matlab:
            scaled = np.sqrt(panel.weight) * panel.mean[:, y]
            extra = self.outcomes.shape[1]
            problem = replace(
                _with_column(problem, (scaled - scaled.mean())[self.fit.moving]),
                targets=[*problem.targets, *(Target(form, x, extra, False) for form in range(3))],
                reported=np.eye(6, k=3),
            )
        if panel.movers == panel.workers:
            return replace(question, problem=problem)
        return replace(
            question,
            problem=problem,
            find_stayers=partial(Stayers, self.fit, moments, problem, x, y),
            outside=partial(stayers_part, self.fit, moments),
        )


class WorkerClusters(Clustering):
    """var_firm, and cov as the leave-out covariance of ψ̂ with the outcome, less var_firm."""

    def in_rows(self, by_match: np.ndarray) -> np.ndarray:
        return _movers(self.fit).rotate(by_match[self.fit.moving])

    def question(self, moments: Matches, x: int, y: int) -> Question:
        fit, careers = self.fit, _movers(self.fit)
        means, pairs = fit.means(fit.moving), sorted({(x, y), (y, x)})
        paired = means[:, [other for _, other in pairs]]
        operators = WorkerOperators(fit.network, careers, moments, fit.panel.rows, paired)
        outcomes = careers.rotate(means)
        residuals = meanwhile(lambda: careers.rotate(fit.residuals()))
        marks = means.shape[1]
        targets = [Target(1 + i, own, marks, False) for i, (own, _) in enumerate(pairs)]
        reported = np.zeros((1 + len(pairs),) * 2)
        reported[:2, 0], reported[1, 1:] = (1, -1), 1 / len(pairs)
        problem = Problem(outcomes, residuals, [Target(0, x, y), *targets], reported=reported)
        rows = np.add.reduceat(fit.panel.count[fit.moving], careers.offsets[:-1])
        lengths = rows / np.diff(careers.offsets)
        problem = replace(problem, lengths=np.repeat(lengths, operators.layout.sizes))
        if fit.panel.origin.weights is not None:
            weights = fit.network.matches.worker_mass[: careers.workers, 0] / rows
            problem = replace(problem, weights=np.repeat(weights, operators.layout.sizes))

        def shift() -> float:
            """Within a group, though not over the sample, the residuals covary with ψ̂."""
            firms = moments.centred(fit.effects).firms[careers.firm]
            covaried = firms.T @ (moments.mass[fit.moving, None] * fit.residuals()) / moments.total
            return (covaried[x, y] + covaried[y, x]) / 2

        warn("model.not_identified", _UNSEEN_CAREERS)
        return Question(
            operators,
            _with_column(problem, operators.first_row_marks()),
            operators.loadings,
            answers=(0, 1, None),
            shift=shift,
            firm_effects=operators.firm_effects,
        )


def _movers(fit: NetworkFit) -> Careers:
    offsets = fit.panel.worker_offsets[: fit.panel.movers + 1]
    root = np.sqrt(fit.panel.weight[fit.moving])
    return Careers(offsets, fit.network.matches.firm[fit.moving], root)


def _with_column(problem: Problem, column: np.ndarray) -> Problem:
    """One more outcome, for use as a Y only: its residuals are never read."""
    return replace(
        problem,
        outcomes=np.column_stack([problem.outcomes, column]),
        fit=Later(lambda: np.pad(problem.residuals, ((0, 0), (0, 1)))),
    )
