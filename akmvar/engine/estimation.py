"""The leave-one-cluster-out estimate X'BY with its standard errors, exact or sketched."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from akmvar.engine.blocks import Blocks, exact_blocks
from akmvar.engine.factored_sketch import FactoredOperators, FactoredSketch
from akmvar.engine.operators import Operators
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Problem, Target
from akmvar.engine.sketch import Sketch
from akmvar.engine.spectrum import Spectrum, spectra
from akmvar.engine.variances import Evidence, Variance, finite_freedom, module_of
from akmvar.engine.variances.smoothed import warn_if_off
from akmvar.errors import InputError
from akmvar.runtime import Later, meanwhile, release_memory, warn
from akmvar.variance_kinds import KINDS, Cost, main_first

FEWEST_DRAWS, MOST_DRAWS = 32, 2048
SHARE_OF_SE, SHARE_OF_CORRECTION = 0.25, 0.01  # the Monte Carlo error at which drawing stops
_MOST_OVERLAPPED = 2**23  # rows: beyond them, memory matters more than an idle core


def _spectra_by_form(
    operators: Operators, forms: list[int], seed: int | None
) -> dict[int, Spectrum]:
    return dict(zip(forms, spectra(operators, forms, seed), strict=True))


def sketch_of(operators: Operators, problem: Problem, plan: Plan) -> Sketch | FactoredSketch:
    if isinstance(operators, FactoredOperators):
        return FactoredSketch(operators, problem, plan.seed, bool(plan.se))
    return Sketch(operators, problem, plan.seed)


class Correction:
    """The bias of each target's plug-in estimate, and the variances of the corrected ones.

    Blocks come first and then standard errors, with more draws whenever those show a need. A kind
    that does not apply is left out of `variances`. `completion` gives the problem's fields that
    only standard errors need, which may depend on the blocks. Where it is to be `diagnosed`, the
    eigenvalues are found beside the standard errors, whose serial steps leave cores idle.
    """

    def __init__(
        self,
        operators: Operators,
        problem: Problem,
        plan: Plan,
        completion: Callable[[Blocks], Mapping[str, Any]] | None = None,
        diagnosed: bool = False,
    ) -> None:
        self.operators, self.problem, self.plan = operators, problem, plan
        self._completion = completion
        self.variances: dict[str, Variance] = {}
        self.evidence: Evidence
        self._exact = plan.is_exact(operators.layout)
        self._sketch: Sketch | FactoredSketch | None = None
        plan.check_cost(operators.layout, len(problem.with_se().targets))
        sketched = not (self._exact or plan.exact_blocks)
        forms = sorted({target.form for target in problem.targets if target.with_se})
        job = partial(_spectra_by_form, operators, forms, None if self._exact else plan.seed)
        if sketched:
            release_memory()
            self._sketch = sketch_of(operators, problem, plan)
            blocks = self._sketch.extend(plan.draws or FEWEST_DRAWS)
        else:
            blocks = exact_blocks(operators)
        early = diagnosed and plan.se and sketched and operators.layout.rows <= _MOST_OVERLAPPED
        self.spectra = meanwhile(job) if early else Later(job)
        self._adopt(blocks)
        del blocks  # more draws may replace them
        self._compute(Cost.SOLVES)
        while self._draw_more():
            self._compute(Cost.SOLVES)
        self._compute(Cost.PAIRS)
        while self._draw_more():
            pass
        self._compute(Cost.TRIPLES)
        kinds = [kind for kind in plan.se or () if kind in self.variances]
        ridged = bool(self._of_kinds().get("ridged_l3co_blocks"))
        self.variances = {kind: self.variances[kind] for kind in main_first(kinds, ridged)}
        self.evidence = replace(self.evidence)  # lets go of the gradients
        self.draws = self._sketch.draws if self._sketch else None
        if self._sketch and self._excess() > 1:
            warn(
                "precision.monte_carlo",
                f"After {self.draws} draws, a Monte Carlo error is still above a quarter of its "
                "standard error (or, with none, 1% of its correction). Ask for more draws, or for "
                "the exact computation.",
            )
        self._sketch = None
        release_memory()

    @property
    def mc_error(self) -> np.ndarray:
        return np.sqrt(np.diag(self.mc_covariance))

    @property
    def diagnostics(self) -> dict[str, object]:
        return {
            **self._of_kinds(),
            "method": "sketched" if self.draws else "exact",
            "draws": self.draws,
            "max_leverage": self.blocks.leverage,
        }

    def _of_kinds(self) -> dict[str, float | None]:
        return {key: value for v in self.variances.values() for key, value in v.diagnostics.items()}

    def _adopt(self, blocks: Blocks) -> None:
        operators, plan, sketch = self.operators, self.plan, self._sketch
        self.blocks, self.bias = blocks, blocks.corrections(self.problem)
        self.mc_covariance = sketch.mc_covariance if sketch else np.zeros((len(self.bias),) * 2)
        dtype, seed = sketch.dtype if sketch else np.float64, None if self._exact else plan.seed
        ridge = plan.ridge_for(operators.observations)
        problem = self.problem.with_se()
        if self._completion and plan.se:
            problem = replace(problem, **self._completion(blocks))
        self.evidence = Evidence(operators, problem, blocks, dtype, seed, ridge)

    def _compute(self, cost: Cost) -> None:
        problem = self.evidence.problem
        places = [problem.targets.index(t) if t.with_se else None for t in self.problem.targets]
        places += range(len(problem.targets), problem.statistics)
        for name in self.plan.se or ():
            if KINDS[name].cost is cost and KINDS[name].scope.holds(self.operators, problem):
                release_memory()
                self.variances[name] = module_of(name).variance(self.evidence).select(places)

    def _excess(self) -> float:
        """The largest ratio of a Monte Carlo error to its goal, given what is known so far."""
        kinds = [name for name in self.plan.se or () if KINDS[name].cost is not Cost.TRIPLES]
        with_se = np.array([bool(kinds) and target.with_se for target in self.problem.targets])
        variance = np.full(len(with_se), np.inf)
        for name in self.variances.keys() & kinds:
            variance = np.fmin(variance, self.variances[name].variances[: len(variance)])
        reported = self.problem.reporting
        errors = np.sqrt(np.abs(np.diag(reported @ self.mc_covariance @ reported.T)))
        goal = SHARE_OF_CORRECTION * abs(reported @ self.bias)
        if self.problem.bounds is not None:
            goal = np.maximum(goal, np.sqrt(goal[np.array(self.problem.bounds)].prod(axis=1)))
        goal[with_se] = SHARE_OF_SE * np.sqrt(variance[with_se])
        if with_se.any():  # a correction near zero must not ask for more than its siblings
            goal = np.maximum(goal, goal[with_se].min())
        goal = np.maximum(goal, self._rounding())
        return float(np.max(np.divide(errors, goal, out=np.zeros_like(goal), where=goal > 0)))

    def _rounding(self) -> np.ndarray:
        """The error that a form of zero, or an exact fit, leaves whatever the draws."""
        _, x, y = self.problem.target_table.T
        outcomes = self.problem.outcomes
        sizes = np.sqrt(np.einsum("ij,ij->j", outcomes, outcomes) / len(outcomes))
        return 1e-7 * self.blocks.size * sizes[x] * sizes[y]

    def _draw_more(self) -> bool:
        sketch = self._sketch
        if not sketch or self.plan.draws or sketch.draws >= MOST_DRAWS or self._excess() <= 1:
            return False
        needed = min(1.1 * sketch.draws * self._excess() ** 2, 8 * sketch.draws, MOST_DRAWS)
        self._adopt(sketch.extend(FEWEST_DRAWS * math.ceil(needed / FEWEST_DRAWS)))
        return True


@dataclass(frozen=True)
class Estimates:
    plug_in: np.ndarray  # (targets,)
    correction: Correction
    reason: str  # for the choice of the first kind of standard error

    @property
    def estimate(self) -> np.ndarray:
        return self.plug_in - self.correction.bias

    def standard_errors(self, target: int) -> dict[str, float]:
        """By kind, the main one first."""
        return {name: found.se[target] for name, found in self.correction.variances.items()}

    def freedom(self, target: int) -> dict[str, float]:
        return finite_freedom(self.correction.variances, target)


def estimate(
    operators: Operators, outcomes: np.ndarray, targets: Sequence[Target], plan: Plan
) -> Estimates:
    """Fit the outcomes, shape (rows, outcomes), and correct each target's plug-in estimate.

    Blocks are exact by default where that is cheap. A kind that does not apply is refused.
    """
    plan, reason = plan.settled(operators.layout, len(targets))

    def fit() -> tuple[np.ndarray, np.ndarray]:
        m, a, _ = operators.apply(np.ascontiguousarray(outcomes, float))
        return m, np.array([outcomes[:, x] @ a[form, :, y] for form, x, y, _ in targets])

    fitted, kinds = meanwhile(fit), [KINDS[kind] for kind in plan.se or ()]
    problem = Problem(outcomes, Later(lambda: fitted()[0]), targets)
    for kind in kinds:
        if not kind.scope.holds(operators, problem):
            raise InputError(f"The {kind.label} standard error is defined only {kind.scope.words}.")
    if not plan.sketched and (operators.direct or any(k.cost is Cost.TRIPLES for k in kinds)):
        plan = replace(plan, exact_blocks=True)
    correction = Correction(operators, problem, plan)
    warn_if_off(correction.variances, ["the estimate"])
    if plan.se and next(iter(correction.variances)) != plan.se[0]:
        reason = "L3CO needed a ridge, and is then not unbiased"
    return Estimates(fitted()[1], correction, reason)
