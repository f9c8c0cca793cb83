"""The leave-two-clusters-out variance Σ_g t_g² (Kolesár, Min, Wang and Zhang 2026, section 4.2).

One t_g needs only cluster g's columns of M and A. So a large design samples clusters with
probability q_g and averages t_g²/q_g, which is unbiased and shows its own sampling error. On a
large one, `crowd.py` approximates those t_g, and a few that are solved for remove its bias.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import UnitColumns
from akmvar.engine.operators import Operators, Products
from akmvar.engine.problem import Problem
from akmvar.engine.streams import Stream
from akmvar.engine.variances import Evidence, Variance, hc3
from akmvar.engine.variances.l2co import crowd
from akmvar.engine.variances.l2co.close_pairs import Close, ClosePairs
from akmvar.engine.variances.l2co.pairs import ORDINARY, SKIPPED, PairSums, Recipe, Side
from akmvar.errors import InputError
from akmvar.runtime import current_run, map_tasks, warn
from akmvar.runtime.archive import Arrays

SAMPLING_GOAL = 0.07  # the sampling error of a standard error, relative to it
_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_PAIRS = 128, 4096, 2**26
_ROUNDS = 16  # after the first, each adds half of its size
_FEWEST_CHECKED, _LINE = 8, 16
_MOSTLY = 0.9
_SUSPECT = 0.04  # of the whole variance, for one rough score that its guess does not explain
_CROWD = -1  # leads a task that is one
_SAVED_AS = "L2CO standard errors _score_task"


def variance(evidence: Evidence) -> Variance:
    layout = evidence.operators.layout
    few = evidence.blocks.exact and layout.clusters <= default_sample_size(layout.rows)
    if evidence.seed is not None and not few:
        return _sampled(evidence, evidence.seed)
    scores, ridged = all_scores(evidence)
    counts = {"sampled_clusters": None, "ridged_pairs": ridged // 2, "ridge": evidence.ridge}
    return Variance((scores @ scores.T)[None], diagnostics=counts)


def default_sample_size(rows: int) -> int:
    """Clusters sampled in the first round. Small designs can afford more."""
    return min(max(_SAMPLED_PAIRS // rows, _FEWEST_SAMPLED), _MOST_SAMPLED)


def all_scores(evidence: Evidence) -> tuple[np.ndarray, int]:
    """Every t_g, shape (targets, clusters), and the number of ordered pairs that were ridged."""
    layout = evidence.operators.layout
    tasks = layout.batches(np.arange(layout.clusters), 64)
    return _joined(_run(evidence, Recipe(evidence.ridge, np.float64, 1e-14), tasks))


class _Sample:
    """Clusters drawn with replacement. The first `solved` have exact scores, and any others
    rough ones. All scores are divided by the root of their chance."""

    def __init__(self, evidence: Evidence, seed: int) -> None:
        self._evidence, self._layout = evidence, evidence.operators.layout
        self._chance = _chances(evidence)
        self._rng = np.random.default_rng([seed, Stream.SAMPLED_CLUSTERS])
        self._recipe = Recipe(evidence.ridge, evidence.dtype, 1e-4)
        self.drawn, self._known = np.empty(0, np.int64), np.empty(0, np.int64)
        self._scores = self._rough = np.empty((len(evidence.problem.targets), 0))
        self.solved = self.ridged = 0
        by_size = np.bincount(self._layout.sizes, self._chance)
        self.mean_rows, line = float(by_size @ np.arange(len(by_size))), crowd.PAIRS_TO_A_LINE
        self.largest = line * math.ceil(np.searchsorted(np.cumsum(by_size), _MOSTLY) / line)

    def grow(self, drawn: int, solved: int, task_rows: int, crowded: bool) -> None:
        """By so many draws, and so many more of all draws solved for."""
        layout, new = self._layout, self._draw(drawn)
        self.drawn, self.solved = np.append(self.drawn, new), self.solved + solved
        crowds = crowd.crowds(layout, np.unique(new[crowded & (layout.sizes[new] <= self.largest)]))
        parts = self._solve(self.drawn[: self.solved], task_rows, crowds)
        guesses = hc3.scores(self._evidence, new) if new.size else self._rough[:, :0]
        rough = guesses.copy()
        for members, part in zip(crowds, parts, strict=True):
            among, found = np.isin(new, members), crowd.whole_scores(self._evidence, members, part)
            rough[:, among] = found[:, np.searchsorted(members, new[among])]
        guesses, rough = (each / np.sqrt(self._chance[new]) for each in (guesses, rough))
        if crowds:
            # Where two of a crowd were near after all, a score may be far too large.
            most = 2 * guesses**2 + _SUSPECT * np.sum(guesses**2, axis=1, keepdims=True)
            suspect = ~np.all(rough**2 <= most, axis=0)
            self._solve(new[suspect], task_rows, [])
            rough[:, suspect] = self._exact(new[suspect])
        self._rough = np.hstack([self._rough, rough])

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance, and each variance's own: from the draws, and from rough scores."""
        solved, drawn = self.solved, len(self.drawn)
        exact, (checked, others) = (
            self._exact(self.drawn[:solved]),
            np.hsplit(self._rough, [solved]),
        )
        best, unsolved = np.hstack([exact, others]), 1 / solved - 1 / drawn
        covariance = best @ best.T / drawn + unsolved * (exact @ exact.T - checked @ checked.T)
        errors = unsolved * np.mean((exact**2 - checked**2) ** 2, axis=1)
        return covariance, np.array([np.var(best**2, axis=1, ddof=1) / drawn, errors])

    def _draw(self, count: int) -> np.ndarray:
        reach = np.cumsum(self._chance)
        return np.searchsorted(reach, self._rng.random(count) * reach[-1])

    def _solve(
        self, clusters: np.ndarray, task_rows: int, crowds: list[np.ndarray]
    ) -> list[Arrays]:
        """For any that are not known yet. The crowds run beside them, and their terms return."""
        fresh = np.setdiff1d(clusters, self._known)
        tasks = [np.append(_CROWD, each) for each in crowds] + self._layout.batches(
            fresh, task_rows
        )
        parts = _run(self._evidence, self._recipe, tasks) if tasks else []
        if fresh.size:
            scores, ridged = _joined(parts[len(crowds) :])
            self._known, self.ridged = np.append(self._known, fresh), self.ridged + ridged
            self._scores = np.hstack([self._scores, scores / np.sqrt(self._chance[fresh])])
        return parts[: len(crowds)]

    def _exact(self, clusters: np.ndarray) -> np.ndarray:
        order = np.argsort(self._known)
        return self._scores[:, order[np.searchsorted(self._known[order], clusters)]]


def _sampled(evidence: Evidence, seed: int) -> Variance:
    """Sample in rounds until every standard error meets `SAMPLING_GOAL`, or the rounds run out."""
    layout, sample = evidence.operators.layout, _Sample(evidence, seed)
    size, checkpoint = default_sample_size(layout.rows), current_run().checkpoint
    crowded = layout.rows >= crowd.FEWEST_ROWS and sample.largest <= crowd.LARGEST
    # An older checkpoint's tasks are those of a plain sample.
    crowded = bool(crowded and evidence.ridge > 0 and not (checkpoint and checkpoint.is_older))
    if crowded:
        size = max(int(crowd.ROWS_TO_A_LINE / sample.mean_rows), _FEWEST_SAMPLED)
        drawn, solved, task_rows = (
            size,
            max(round(_LINE / sample.mean_rows), _FEWEST_CHECKED),
            _LINE,
        )
    else:
        lines = math.ceil(layout.rows / layout.clusters) * (1 if size == _FEWEST_SAMPLED else 2)
        drawn, solved, task_rows = size, size, lines * _LINE
    for _ in range(_ROUNDS):
        sample.grow(drawn, solved, task_rows, crowded)
        covariance, noise = sample.estimate()
        error, goal = np.sqrt(noise.sum(axis=0)), 2 * SAMPLING_GOAL * np.diag(covariance)
        if np.all(error <= goal):
            break
        drawn = solved = size // 2
        if crowded:
            more_drawn, more_solved = np.any((2 * noise > goal**2) | (goal < 0), axis=1)
            solved = min(sample.solved, _FEWEST_SAMPLED) * int(more_solved)
            drawn = size * int(more_drawn or sample.solved + solved > len(sample.drawn))
    else:
        warn(
            "precision.sampled_l2co",
            f"A sampled L2CO standard error is uncertain by more than {SAMPLING_GOAL:.0%}, as a "
            "few clusters carry much of it. The exact computation has no such error.",
        )
    counts = {"sampled_clusters": len(np.unique(sample.drawn)), "ridged_pairs": sample.ridged}
    return Variance(covariance[None], error, {**counts, "ridge": evidence.ridge})


def _chances(evidence: Evidence) -> np.ndarray:
    """Mostly in proportion to a guess of t_g², with insurance for where the guess is wrong."""
    layout, forms = evidence.blocks.layout, evidence.problem.target_table[:, 0]
    a, _ = evidence.blocks.a, evidence.gradients  # before any chunk's task asks for them

    def masses(rows: slice) -> np.ndarray:
        part, cells = layout.part(rows)
        norms = np.square(a[forms, cells], dtype=float)
        norms = norms if part.scalar else np.add.reduceat(norms, part.cells[:-1], axis=1)
        return np.vstack([hc3.chunk_scores(evidence, rows) ** 2, norms])

    totals = np.sum(layout.each_stretch(lambda rows: masses(rows).sum(axis=1)), axis=0)
    shares = np.repeat([0.55, 0.42], len(forms)) / np.where(totals > 0, totals, np.inf)
    chance = np.concatenate(layout.each_stretch(lambda rows: shares @ masses(rows)))
    chance += 0.03 * len(forms) / layout.clusters
    return np.divide(chance, chance.sum(), out=chance)


def _joined(parts: Sequence[Arrays]) -> tuple[np.ndarray, int]:
    scores = np.hstack([part["scores"] for part in parts])
    if not np.isfinite(scores).all():
        raise InputError(
            "the regression loses rank when some pair of clusters is left out, "
            "so L2CO needs a positive ridge"
        )
    return scores, int(sum(part["ridged"].sum() for part in parts))


def _run(evidence: Evidence, recipe: Recipe, tasks: list[np.ndarray]) -> list[Arrays]:
    shared = [evidence.operators, evidence.problem, evidence.blocks, recipe]
    return list(map_tasks("L2CO standard errors", _score_task, shared, tasks, _SAVED_AS))


def _score_task(
    operators: Operators, problem: Problem, blocks: Blocks, recipe: Recipe, clusters: np.ndarray
) -> Arrays:
    if clusters[0] == _CROWD:
        return crowd.near_terms(operators, problem, blocks, recipe, clusters[1:])
    layout, own_rows = operators.layout, operators.layout.rows_of(clusters)
    read = operators.multiply(UnitColumns(own_rows, recipe.dtype))
    own = Blocks.from_exact(layout.select(clusters), *layout.own_blocks(clusters, read))
    sums = PairSums(Side.of(own, problem, own_rows), problem.target_table, recipe)
    close = ClosePairs(operators, blocks, own, recipe.ridge)
    _add_chunks(sums, close, Side.of(blocks, problem, slice(None)), clusters, read)
    del read  # its solves are no longer needed
    close.finish(sums, problem, recipe.dtype)
    if problem.outside is not None:
        terms = problem.outside_terms(own.solve(problem.residuals[own_rows]), own_rows)
        sums.scores[:] += own.layout.cluster_sums(terms)
    return {"scores": sums.scores, "ridged": sums.ridged}


def _add_chunks(
    sums: PairSums,
    close: ClosePairs,
    everyone: Side,
    clusters: np.ndarray,
    read: Callable[[slice], Products],
) -> None:
    """All clusters h, but for those that `close` holds back."""
    layout = close.blocks.layout

    def far_terms(rows: slice) -> tuple[np.ndarray, np.ndarray, Close | None]:
        span, products = layout.clusters_in(rows), read(rows)
        roles = np.full(span.stop - span.start, ORDINARY)
        inside = np.arange(*np.searchsorted(clusters, [span.start, span.stop]))
        roles[clusters[inside] - span.start] = inside
        far = roles.copy()
        if found := close.find(rows, products):
            far[found.places] = SKIPPED
        return sums.terms(everyone, span.start, far, products), roles, found

    for terms, roles, found in layout.stream(far_terms):
        sums.totals += terms
        if found:
            first = layout.clusters_in(found.rows).start
            sums.add(everyone, first, close.hold_back(found, roles), found.products)
