"""`akmvar.Fit`."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from akmvar.arguments import checked
from akmvar.commands.decompose.exhibits.firm_errors import FirmErrors
from akmvar.commands.decompose.exhibits.many_sets import errors_of_firms
from akmvar.commands.decompose.fit import state as stored
from akmvar.commands.decompose.fit.quadratic import Quadratic
from akmvar.commands.decompose.groups import check_cost
from akmvar.commands.decompose.multiway.components import PairComponents, named_pairs
from akmvar.engine.estimation import FEWEST_DRAWS
from akmvar.engine.plan import Plan
from akmvar.errors import InputError
from akmvar.formula.terms import Factors
from akmvar.models.multiway.design import Design
from akmvar.models.multiway.model import Model, prunable
from akmvar.models.multiway.parts import PartMoments
from akmvar.models.probe_pairs import Parts
from akmvar.options import check_choice
from akmvar.result import raise_each
from akmvar.runtime import session
from akmvar.runtime.files import check_writable
from akmvar.sample.effect_rows import FIRM, WORKER

_UNSEEN = 1e-8  # of a function's size, above which it holds noise that no residual sees


@dataclass(frozen=True)
class CorrectedMoment:
    """A corrected moment. Each figure has the shape of what the function returns.

    Attributes:
        plug_in: The function at the least-squares effects.
        estimate: The same, corrected by leaving out one cluster at a time.
        mc_error: The standard deviation that the probe pairs add to `estimate`.
        rests_on_stayers: Whether stayers' match effects are left in it. A variance is then an upper
            bound.
    """

    plug_in: Any
    estimate: Any
    mc_error: Any
    rests_on_stayers: bool


class Fit:
    """What `akmvar.fit` returns. It holds individual data, and is confidential."""

    def __init__(self, state: stored.State, model: Model | None, threads: int | None) -> None:
        self._state, self._model, self._threads = state, model, threads

    @property
    def effects(self) -> pd.DataFrame:
        """A column for each set, and a row for each kept one, indexed by its position in the input.

        The first set carries the outcome's level, and the others have a mean of zero.
        """
        return self._frame(self._state.effects)

    @property
    def firms(self) -> pd.DataFrame:
        """A row for each firm: its effect, with a standard error and an empirical-Bayes mean.

        The columns are those of the exported firms, and the index is the firm's id. A saved fit
        has no ids, so its index is `first_row`: the position of the firm's first row in the input.
        """
        return self._levels(FIRM).assign(**self._firm_errors._asdict())

    @property
    def workers(self) -> pd.DataFrame:
        """A row for each worker, as in `firms`. One worker's effect has no standard error."""
        if WORKER not in self._state.rows.sets:
            raise InputError("This fit has no worker effects.")
        return self._levels(WORKER)

    @property
    def dropped(self) -> dict[str, int]:
        """The rows that are not in the fit, by reason."""
        return dict(self._state.rows.data.dropped)

    @property
    def warnings(self) -> list[str]:
        """Those that the fit raised."""
        return list(self._state.warnings)

    def moment(self, function: Callable[[pd.DataFrame], Any]) -> CorrectedMoment:
        """Correct a quadratic function of a frame like `effects`. Any other function is refused.

        It may return a number, an array, a series or a frame. It is called about twice a draw.
        """
        if not callable(function):
            raise InputError("moment takes a function of a frame of effects.")
        state = self._state
        function(self.effects)  # the user's own error is best shown as it is
        quadratic = Quadratic(lambda parts: function(self._frame(parts)), state.effects)
        unseen = np.abs(quadratic.bilinear(state.unseen, state.unseen)) > _UNSEEN * quadratic.size
        lost = {
            name: values * (name in state.unidentified) for name, values in state.unseen.items()
        }
        if np.any(np.abs(quadratic.bilinear(lost, lost)) > _UNSEEN * quadratic.size):
            raise InputError(
                "This moment is not identified: it multiplies effects that are nested in clusters "
                "by themselves, and no residual sees their noise. Choose finer clusters."
            )
        count = next(iter(state.left.values())).shape[1]
        draws = [
            quadratic.bilinear(_column(state.left, j), _column(state.right, j))
            for j in range(count)
        ]
        plug_in, error = quadratic.at_effects, np.std(draws, axis=0, ddof=1) / np.sqrt(count)
        return CorrectedMoment(
            plug_in, plug_in - np.mean(draws, axis=0), 0 * plug_in + error, bool(unseen.any())
        )

    def cov(
        self, a: str, b: str | None = None, by: Any = None, weights: Any = None
    ) -> pd.DataFrame:
        """The corrected covariance of two sets of effects, with its debiased standard error.

        Args:
            a, b: Columns of `effects`. With one, it is the variance.
            by: Gives a row for each group. A column's name, or a value for each row of the input.
            weights: For the moment, in place of those of the fit. The same forms as `by`.

        Returns:
            The `group`, its `rows`, `plug_in`, `estimate`, `se`, `df` and `mc_error`.
        """
        rows = self._state.rows
        for part in (a, b or a):
            check_choice("set of effects", part, rows.sets)
        pairs = {n: p for n, p in named_pairs(list(rows.sets)).items() if set(p) == {a, b or a}}
        with session(self._threads) as cautions:
            codes, labels = (
                (np.zeros(rows.data.rows, int), [None]) if by is None else self._groups(by)
            )
            model, plan = self._fitted(), Plan(("debiased",), seed=self._state.seed)
            shape, mass = (len(labels) + 1, len(model.design.mass)), self._weights(weights)
            masses = sparse.csr_array((mass, (codes + 1, model.design.cell)), shape=shape)[1:]
            check_cost(len(labels), shape[1], plan)
            table = []
            for group in np.flatnonzero(masses.sum(axis=1)):
                moments = PartMoments(model.design, masses[[group]].toarray()[0])
                (found,) = PairComponents(model, plan, moments, pairs).records.values()
                figures = found["plug_in"], found["estimate"], found["se"]["debiased"]
                inference = found["df"].get("debiased", np.nan), found["mc_error"]
                table.append((labels[group], np.sum(codes == group), *figures, *inference))
        raise_each(cautions)
        return pd.DataFrame(
            table, columns=["group", "rows", "plug_in", "estimate", "se", "df", "mc_error"]
        )

    @checked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a confidential file, which only its owner can read."""
        source = self._state.rows.data.source
        check_writable(path, source.paths if source else ())
        stored.save(self._state, Path(path).expanduser())

    @staticmethod
    @checked
    def load(path: str | os.PathLike[str]) -> Fit:
        """Open a saved fit. It lacks the input's columns, so `cov` takes values for them."""
        return Fit(stored.load(Path(path).expanduser()), None, None)

    def __repr__(self) -> str:
        rows = self._state.rows
        sets = ", ".join(f"{each.count:,} {name}" for name, each in rows.sets.items())
        return f"<akmvar.Fit of {rows.data.rows:,} rows, with {sets} effects>"

    def _frame(self, parts: Parts) -> pd.DataFrame:
        rows = self._state.rows
        columns = {name: parts[name][:, 0].take(each.codes) for name, each in rows.sets.items()}
        return pd.DataFrame(columns, index=pd.Index(rows.data.positions, name="row"), copy=False)

    def _levels(self, part: str) -> pd.DataFrame:
        rows = self._state.rows
        own = rows.sets[part]
        if rows.data.source:
            index = pd.Index(own.labels.to_pylist(), name=part)
        else:
            first = np.unique(own.codes, return_index=True)[1]
            index = pd.Index(rows.data.positions[first], name="first_row")
        columns = {
            f"{part}_effect": self._state.effects[part][:, 0],
            "rows": np.bincount(own.codes),
        }
        return pd.DataFrame(columns | self._fitted().links.get(part, {}), index)

    @cached_property
    def _firm_errors(self) -> FirmErrors:
        with session(self._threads):  # the bias is not used, so nor are its warnings
            model, plan = self._fitted(), Plan((), seed=self._state.seed)
            if not plan.is_exact(model.operators.layout):
                plan = replace(plan, draws=FEWEST_DRAWS)
            found = PairComponents(model, plan, model.design.whole, named_pairs([FIRM]))
            return errors_of_firms(model, found.correction)

    def _fitted(self) -> Model:
        if self._model is None:
            rows, index = self._state.rows, self._state.index
            self._model = Model(*prunable(rows, Design(rows, index is None)), index)
        return self._model

    def _groups(self, by: Any) -> tuple[np.ndarray, list[Any]]:
        data = self._state.rows.data
        if isinstance(by, str) and data.source:
            sets = Factors(by, data.source)
            if len(sets.names) == 1:
                codes = [
                    sets.codes(batch)[0, kept] for batch, kept, _ in data.batches(sets.columns)
                ]
                return np.concatenate(codes), sets.levels[0].to_pylist()
        found, labels = pd.factorize(self._per_row(by, "by"), sort=True)
        return found, list(labels)

    def _weights(self, weights: Any) -> np.ndarray:
        data = self._state.rows.data
        if weights is None:
            return self._state.rows.weights
        if isinstance(weights, str) and data.source:
            (name,) = data.source.prepare([weights])
            values = np.concatenate(
                [b.as_numbers(name)[kept] for b, kept, _ in data.batches([name])]
            )
        else:
            values = pd.to_numeric(self._per_row(weights, "weights"), errors="coerce").astype(float)
        if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
            raise InputError("The weights must be finite numbers, none negative and not all zero.")
        return values

    def _per_row(self, values: Any, name: str) -> np.ndarray:
        data, array = self._state.rows.data, np.asarray(values)
        if array.shape != (read := data.rows + sum(data.dropped.values()),):
            named = "one column's name, or " * bool(data.source)
            raise InputError(
                f"{name} must be {named}a value for each of the input's {read:,} rows."
            )
        return array[data.positions]


def _column(parts: Parts, index: int) -> Parts:
    return {name: values[:, [index]] for name, values in parts.items()}
