"""The corrected covariance of each pair of parts, with its standard errors."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from akmvar.commands.decompose.budget import check_budget
from akmvar.commands.decompose.components import component, in_order
from akmvar.commands.decompose.record import Component
from akmvar.engine.blocks import Blocks
from akmvar.engine.columns import MadeColumns
from akmvar.engine.estimation import Correction
from akmvar.engine.factored_blocks import FactoredBlocks, mean_covariance
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Problem, Target
from akmvar.engine.variances import Variance
from akmvar.engine.variances.smoothed import warn_if_off
from akmvar.models.multiway.model import Model
from akmvar.models.multiway.nested import NestedTerms, nested_terms
from akmvar.models.multiway.operators import Pair
from akmvar.models.multiway.parts import PartMoments
from akmvar.models.network.forms import PAIRS
from akmvar.models.sparse.coefficient_forms import times_each
from akmvar.models.stayers import AddedVariance, Spells, StayersNoise
from akmvar.runtime import together
from akmvar.sample.effect_rows import CONTROLS, FIRM, WORKER

_WORKERS = (WORKER, WORKER)


def named_pairs(parts: list[str]) -> dict[str, Pair]:
    """Each component's name, and its two parts in the model's order."""
    names = {name: pair for name, pair in PAIRS.items() if set(pair) <= set(parts)}
    for index, part in enumerate(parts):
        if part not in (WORKER, FIRM):
            names[f"var_{part}"] = part, part
            names |= {f"cov_{earlier}_{part}": (earlier, part) for earlier in parts[:index]}
    return names


class PairComponents:
    """Under the `moments` of the sample or of a group. The `whole` sample has var(y) as a last
    statistic, and eigenvalues."""

    def __init__(
        self,
        model: Model,
        plan: Plan,
        moments: PartMoments,
        pairs: dict[str, Pair],
        whole: bool = False,
    ) -> None:
        self.model, self.pairs, self._whole = model, pairs, whole
        self.plan = plan = replace(plan, se=in_order(plan.se or ()))
        # The engine takes first the forms that have standard errors.
        inferred = [pair for pair in pairs.values() if self._has_error(pair)]
        order = [*inferred, *(pair for pair in pairs.values() if pair not in inferred)]
        self.targets = [order.index(pair) for pair in pairs.values()]
        self.operators = operators = model.operators.for_pairs(
            moments, order, max(len(inferred), 1)
        )
        self._reaching = [i for i, pair in enumerate(order) if set(pair) & set(model.lost)]
        self._inferred = len(inferred)
        self._inferred_reaching = [form for form in self._reaching if form < len(inferred)]
        self._own: tuple[Blocks, NestedTerms] | None = None
        if not inferred:
            self.plan = plan = replace(plan, se=())
        check_budget(operators.layout, model.design.width, plan, len(order), factored=True)
        targets = [Target(form, 0, 0, form < len(inferred)) for form in range(len(order))]
        exact = plan.is_exact(operators.layout)
        self._dtype = np.float64 if exact else np.float32
        problem = Problem(
            model.rotated, model.residuals, targets, None, *self._lengths_and_weights()
        )
        if all((part, part) in order for pair in order for part in pair):
            bounds = [(order.index((a, a)), order.index((b, b))) for a, b in order]
            problem = replace(problem, bounds=bounds)
        if whole and plan.se:
            slopes = (2 * model.explained / moments.total)[:, None]
            problem = replace(
                problem, linear=operators.rotate(slopes).T, curvature=2 / moments.total
            )
        self.correction = Correction(
            operators, problem, plan, lambda blocks: {"outside": self._outside(blocks)}, whole
        )
        self.plug_in = np.array(
            [moments.covariance(*pair, model.effects)[0] for pair in pairs.values()]
        )
        self.estimates, self.mc_covariance = self._corrected()
        self.records = self._records()
        warn_if_off(self.variances, list(pairs))

    @property
    def left_out(self) -> np.ndarray:
        """The cells' scaled leave-out residuals."""
        return self.operators.restore(self.correction.blocks.solve(self.model.residuals))[:, 0]

    @cached_property
    def stayers(self) -> StayersNoise | None:
        if spells := self.model.stayers:
            mass = np.bincount(spells.of_cell, self.operators.moments.mass)
            return StayersNoise(self.spell_noise[0], mass)
        return None

    @cached_property
    def stayers_slopes(self) -> np.ndarray | None:
        model, spells, size = self.model, self.model.stayers, len(self.pairs) + 1
        if not (self.stayers and spells and self.plan.se):
            return None
        slopes = np.zeros((1, size, len(self.stayers.weight)))
        for form, (_, products) in self._products.items():
            slopes[0, self.targets.index(form)] = products
        if self._whole:
            scaled = spells.scaled(model.explained)
            slopes[0, -1] = scaled[spells.moving :] / self.operators.moments.total
        return slopes

    @cached_property
    def stayers_variance(self) -> AddedVariance:
        if self.stayers is None or self.stayers_slopes is None:
            return AddedVariance.none(len(self.pairs) + 1)
        return self.stayers.added_variance(self.stayers_slopes, lambda x, y: self.spell_noise[1])

    @cached_property
    def variances(self) -> dict[str, Variance]:
        """Of the components and of var(y), by kind."""
        return {
            kind: found.select([*self.targets, len(self.targets)]).plus(*self.stayers_variance)
            for kind, found in self.correction.variances.items()
        }

    def combined(self, weights: dict[Pair, float]) -> Component:
        """A sum of the components, each so many times."""
        zero = set(self.model.design.spanned)
        w = np.array([0 if zero & set(p) else weights.get(p, 0.0) for p in self.pairs.values()])
        used, variances = w != 0, {k: v.of(np.append(w, 0)) for k, v in self.variances.items()}
        plug_in, estimate = (w[used] @ each[used] for each in (self.plug_in, self.estimates))
        record = component(plug_in, estimate, w @ self.mc_covariance @ w, variances, 0)
        record["se_sampling_error"] = np.nan
        return record

    def _has_error(self, pair: Pair) -> bool:
        """No residual sees the noise in an effect that is nested in a cluster."""
        unseen = set(self.model.lost) - ({WORKER} if self.model.stayers else set())
        return not set(pair) & {*unseen, CONTROLS, *self.model.design.spanned}

    def _lengths_and_weights(self) -> tuple[np.ndarray, np.ndarray | None]:
        design, layout = self.model.design, self.operators.layout
        codes, own = design.clusters.codes, np.repeat(self.operators.cluster_codes, layout.sizes)
        rows = np.bincount(self.model.rows.clusters.codes)
        weights = (
            (np.bincount(codes, design.mass) / rows)[own] if self.model.rows.weighted else None
        )
        return (rows / np.bincount(codes)).astype(np.float32)[own], weights

    @cached_property
    def spell_noise(self) -> tuple[Spells, np.ndarray]:
        assert self.model.stayers
        return self.model.stayers.noise(self.left_out)

    @cached_property
    def _products(self) -> dict[int, tuple[np.ndarray, np.ndarray | None]]:
        """For the inferred forms that reach the outcome's nested part: A times that part, in the
        engine's rows, and A times the whole outcome, in the stayers' spells."""
        model, operators, spells = self.model, self.operators, self.model.stayers
        forms, dtype = self._inferred_reaching, self._dtype
        values = np.empty((len(model.design.mass), 2), dtype)
        values[:, 0], values[:, 1] = model.nested, model.outcome[:, 0]
        own = [operators.pair_forms[form] for form in forms]
        found = times_each(own, values, rough=dtype is np.float32)
        return {
            form: (
                operators.rotate(product[:, :1])[:, 0].astype(dtype),
                spells.scaled(product[:, 1])[spells.moving :] if spells else None,
            )
            for form, product in zip(forms, found, strict=False)
        }

    def _nested_terms(self, blocks: Blocks) -> NestedTerms:
        if self._own is None or self._own[0] is not blocks:
            self._own = blocks, nested_terms(self.model, self.operators, self._reaching, blocks)
        return self._own[1]

    def _outside(self, blocks: Blocks) -> np.ndarray:
        """The slope of the estimates in the engine's rows that the nested part gives them."""
        operators, forms, dtype = self.operators, self._inferred_reaching, self._dtype
        outside = np.zeros((self._inferred, operators.layout.rows, 1), dtype)

        def own_part() -> None:
            own = self._nested_terms(blocks).responses[: len(forms)]
            columns = MadeColumns(lambda r: blocks.solve(own[:, r].T, r), len(forms), dtype)
            read = operators.residuals(operators.for_errors(columns))
            for rows in operators.layout.chunks:
                outside[forms, rows, 0] = -read(rows).T

        if forms:
            for form, (whole, _) in together(lambda: self._products, own_part)[0].items():
                outside[form, :, 0] += whole
        return outside

    def _corrected(self) -> tuple[np.ndarray, np.ndarray]:
        correction, blocks = self.correction, self.correction.blocks
        bias, noise = correction.bias.copy(), correction.mc_covariance.copy()
        if self._reaching:
            own = self._nested_terms(blocks).by_draw
            bias[self._reaching] += 2 * own.mean(axis=1)
            if isinstance(blocks, FactoredBlocks):  # the same draws make both terms
                draws = blocks.by_draw.copy()
                draws[self._reaching] += 2 * own
                noise += mean_covariance(draws) - mean_covariance(blocks.by_draw)
        self._own = None
        estimates = self.plug_in - bias[self.targets]
        for place, pair in enumerate(self.pairs.values()):
            if set(pair) & set(self.model.design.spanned):
                estimates[place] = self.plug_in[place] = 0
            elif pair == _WORKERS and self.stayers:
                estimates[place] -= self.stayers.bounded_bias()
            elif set(pair) <= set(self.model.lost) and CONTROLS not in pair:
                estimates[place] = np.nan
        return estimates, noise[np.ix_(self.targets, self.targets)]

    def _records(self) -> dict[str, Component]:
        records, stayers = {}, self.stayers
        for i, (name, pair) in enumerate(self.pairs.items()):
            noise = self.mc_covariance[i, i] if np.isfinite(self.estimates[i]) else np.nan
            record = records[name] = component(
                self.plug_in[i], self.estimates[i], noise, self.variances, i
            )
            record["parts"] = pair
            record["stayers_imputed"] = stayers is not None and WORKER in pair
            if pair == _WORKERS:
                record["upper_bound"], record["estimate_imputed"] = (
                    bool(stayers),
                    record["estimate"],
                )
                if stayers:
                    imputed = stayers.imputed_bias(
                        stayers.imputed(lambda x, y: self.spell_noise[1])
                    )
                    record["estimate_imputed"] += stayers.bounded_bias() - imputed
        return records
