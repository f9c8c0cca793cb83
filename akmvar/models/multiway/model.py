"""A fitted design whose clusters can be left out, and the pruning that makes it so."""

from functools import cached_property

import numpy as np

from akmvar.engine.columns import Columns
from akmvar.models.multiway.contrasts import Contrasts
from akmvar.models.multiway.design import Design
from akmvar.models.multiway.operators import PairOperators
from akmvar.models.probe_pairs import Parts, probe_pairs
from akmvar.models.stayers import Spells
from akmvar.runtime import meanwhile, stage
from akmvar.sample.effect_rows import CONTROLS, FIRM, WORKER, EffectRows, screened
from akmvar.sample.reasons import NOT_LEFT_OUT
from akmvar.sample.regressors import crossing, renumbered
from akmvar_solvers.crossing import crossed, value_of_each
from akmvar_solvers.jit import kernel

_LARGEST_FOR_CONTRASTS = 100  # cells in a cluster: larger ones mostly repeat their columns


def prunable(rows: EffectRows, design: Design) -> tuple[EffectRows, PairOperators, list[str]]:
    """Drop the rows with which a firm's or a factor's effect is lost when their cluster is left out
    (Kolesár, Min, Wang and Zhang, Remark 3.1). Also returns the parts that are lost all the same.

    Nothing is dropped for a set that would cost half of the rows: it is nested in the clusters.
    """
    first, nested = rows, [WORKER, CONTROLS]
    while True:
        with stage("Checking that clusters can be left out"):
            contrasts, marked = _contrasts(design)
            if contrasts and not marked.any():
                unseen = [next(iter(design.loads))] * bool(contrasts.nested_means)
                return rows, PairOperators(design, contrasts), unseen
            # Without controls, whatever is singular moves a firm's or a factor's effect.
            simple = contrasts and CONTROLS not in design.loads and len(nested) == 2
            if simple and 2 * np.count_nonzero(kept := ~marked[design.cell]) > first.data.rows:
                rows = screened(rows.keep(kept, NOT_LEFT_OUT))
                design = Design(rows, False)
                continue
            operators = PairOperators(design)
            lost = {
                p: operators.lost_rows(design.whole.form(p, p))
                for p in design.loads
                if p not in design.spanned
            }
        part = next((p for p in lost if p not in nested and lost[p].any()), None)
        if part is None:
            return rows, operators, [part for part in lost if lost[part].any()]
        marked = lost[part][design.cell]
        if 2 * np.count_nonzero(~marked) > first.data.rows:
            rows = screened(rows.keep(~marked, NOT_LEFT_OUT))
        elif rows is first and all(p in (*nested, part) or not lost[p].any() for p in lost):
            return rows, operators, [part for part in lost if lost[part].any()]
        else:
            rows, nested = first, [*nested, part]
        design = Design(rows, CONTROLS in design.loads)


def _contrasts(design: Design) -> tuple[Contrasts | None, np.ndarray]:
    """If they suit the design; and the cells in directions that they leave singular."""
    clusters, none = design.clusters.codes, np.zeros(0, bool)
    if design.regression.direct or np.bincount(clusters).max() > _LARGEST_FOR_CONTRASTS:
        return None, none
    first, levels = next(iter(design.codes.items()))
    contrasts = Contrasts(design.regression.span, clusters, levels, design.root)
    if len(contrasts.codes) < 2 or (first != WORKER and contrasts.nested_means):
        return None, none
    # The leave-out connected set stays connected without any one worker.
    safe = design.is_plain and first == WORKER and contrasts.one_spell_each
    return contrasts, none if safe else contrasts.singular_cells()


def distinct_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pair = crossed(first, second)
    return value_of_each(pair, first), value_of_each(pair, second)


class Model:
    """`index` is what controls that were fitted once explain in each row, centred."""

    def __init__(
        self, rows: EffectRows, operators: PairOperators, lost: list[str], index: np.ndarray | None
    ) -> None:
        self.rows, self.operators, self.lost, self.index = rows, operators, lost, index
        self.design, self.mean = operators.design, np.average(rows.outcome, weights=rows.weights)
        self._solved = meanwhile(lambda: self.design.regression.span.coefficients(self.outcome))

    @cached_property
    def effects(self) -> np.ndarray:
        # These take solves too, and are needed soon.
        _ = self.design.normalisation, self.design.regression.span.precision(np.float32)
        return self.design.normalised(self._solved())

    @cached_property
    def rotated(self) -> np.ndarray:
        return self.operators.rotate(self.outcome)

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.operators.rotate(self._residuals(self.outcome))

    # What follows takes a number for each row or cell, and is quicker made again than kept.
    @property
    def net(self) -> np.ndarray:
        """Each row's outcome, net of its mean and of any `index`."""
        net = self.rows.outcome - self.mean
        return net if self.index is None else np.subtract(net, self.index, out=net)

    @property
    def outcome(self) -> np.ndarray:
        return self.design.scaled(self.net[:, None])

    @property
    def fitted(self) -> np.ndarray:
        return self.design.fitted(self.effects)[:, 0]

    @property
    def explained(self) -> np.ndarray:
        """Each cell's scaled outcome as the model fits it, with any controls."""
        explained = self.fitted * self.design.root
        if self.index is not None:
            explained += self.design.scaled(self.index[:, None])[:, 0]
        return explained

    @property
    def unspanned(self) -> np.ndarray | float:
        """The part of the outcome that no column of its cluster spans, if a rotation drops it."""
        if isinstance(self.operators.rotation, Contrasts):
            return 0.0
        return (self._residuals(self.outcome) - self.operators.restore(self.residuals))[:, 0]

    @property
    def nested(self) -> np.ndarray:
        """The part that its own cluster fits exactly."""
        nested = self.outcome[:, 0]
        nested -= self.operators.restore(self.rotated)[:, 0]
        return np.subtract(nested, self.unspanned, out=nested)

    def _residuals(self, outcome: np.ndarray) -> np.ndarray:
        fitted = self.fitted
        fitted *= self.design.root
        return np.subtract(outcome, fitted[:, None], out=fitted[:, None])

    def levels(self, effects: np.ndarray, mean: float = 0.0) -> Parts:
        """Columns of coefficients by set. The first set takes the others' means, and this one."""
        design, (first, *others) = self.design, self.design.loads
        means = {part: design.whole.mean(part, effects) for part in others}
        shifts = {first: sum(means.values(), mean)} | {part: -own for part, own in means.items()}
        return {part: effects[design.spans[part]] + shifts[part] for part in design.codes}

    def probe_pairs(self, left_out: np.ndarray, draws: int, seed: int) -> list[tuple[Parts, Parts]]:
        """`left_out` holds the cells' scaled leave-out residuals."""

        def effects(scaled: Columns) -> Parts:
            found = self.levels(self.design.effects(scaled[:]))
            return {part: values.astype(np.float32) for part, values in found.items()}

        doubled, clusters = self.outcome[:, 0] + self.nested, self.design.clusters.codes
        return probe_pairs(effects, doubled, left_out, clusters, draws, seed)

    @cached_property
    def links(self) -> dict[str, dict[str, np.ndarray]]:
        """Each worker's firms and each firm's movers, if there are workers."""
        codes = self.design.codes
        if WORKER not in codes:
            return {}
        worker, firm = distinct_pairs(codes[WORKER], codes[FIRM])
        firms = np.bincount(worker)
        movers = np.bincount(firm[firms[worker] > 1], minlength=firm.max() + 1)
        return {WORKER: {"firms": firms}, FIRM: {"movers": movers}}

    @property
    def ids(self) -> dict[str, np.ndarray]:
        """`EffectRows.ids`, for each cell."""
        ids = self.rows.ids
        return {part: renumbered(self.design.of_cells(codes)) for part, codes in ids.items()}

    @cached_property
    def stayers(self) -> "StayerSpells | None":
        """Under match clusters, if some worker has only one."""
        return StayerSpells(self) if self.rows.level == "match" and WORKER in self.lost else None


class StayerSpells:
    """Each worker's rows in each cluster, with those of the workers who have several first."""

    def __init__(self, model: Model) -> None:
        self._model, design = model, model.design
        worker = design.codes[WORKER]
        spell = crossing([worker, design.clusters.codes])
        owner = value_of_each(spell, worker)
        staying = (np.bincount(owner) == 1)[owner]
        self.moving, self.workers = int(np.sum(~staying)), owner[staying]
        place = np.where(staying, self.moving + np.cumsum(staying), np.cumsum(~staying)) - 1
        self.of_cell = place.astype(np.int32)[spell]
        clusters = value_of_each(spell, design.clusters.codes)[staying]
        # How many stayers each has.
        self.by_cluster = np.bincount(clusters, minlength=design.clusters.count).astype(np.int32)
        self.weight = np.bincount(self.of_cell, design.mass)

    def scaled(self, by_cell: np.ndarray) -> np.ndarray:
        """From the cells' scaled values to the spells'."""
        return np.bincount(self.of_cell, self._model.design.root * by_cell) / np.sqrt(self.weight)

    def noise(self, left_out: np.ndarray) -> tuple[Spells, np.ndarray]:
        """From the cells' scaled leave-out residuals: the spells, and the movers' own noise."""
        model, design = self._model, self._model.design
        weights, net, own, outcome = (
            model.rows.weights,
            model.net,
            self.scaled(left_out),
            model.outcome,
        )
        levels = self.scaled(outcome[:, 0])
        shift = np.subtract(left_out, outcome[:, 0], out=outcome[:, 0])
        shift += model.unspanned
        shift /= design.root
        shift -= (own / np.sqrt(self.weight))[self.of_cell]
        count, shown = np.zeros(len(own), np.int32), np.zeros(len(own))
        _add_rows(design.cell, self.of_cell, weights, net, shift, self.weight, count, shown)
        shown[count == 1] = 0
        spells = Spells(self.moving, count, self.weight, shown[:, None, None], model.rows.weighted)
        return spells, (levels * own)[: self.moving]


@kernel
def _add_rows(
    cell: np.ndarray,
    spell: np.ndarray,
    weights: np.ndarray,
    net: np.ndarray,
    shift: np.ndarray,
    totals: np.ndarray,
    count: np.ndarray,
    shown: np.ndarray,
) -> None:
    """`Panel.row_noise`, where a row's deviation is its outcome plus its cell's shift."""
    for row in range(len(cell)):
        own = spell[cell[row]]
        count[own] += 1
        scale = weights[row] ** 2 / (totals[own] - weights[row])
        shown[own] += scale * net[row] * (net[row] + shift[cell[row]])
