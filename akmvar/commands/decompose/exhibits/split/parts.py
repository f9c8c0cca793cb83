"""The rows of each value of the split, each fitted as if the input had no others."""

import ast
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from akmvar.commands.decompose.components import Components
from akmvar.commands.decompose.exhibits.firm_fit import FirmFit
from akmvar.commands.decompose.record import Label, SplitPart
from akmvar.errors import InputError
from akmvar.formula.conditions import Condition
from akmvar.formula.expressions import Expression, columns_in
from akmvar.formula.levels import find_levels
from akmvar.formula.parsing import parse_expression
from akmvar.formula.terms import Factors
from akmvar.io import Batch, Selection, Source
from akmvar.io.arrays import from_numpy
from akmvar.runtime import current_run, session

_MOST_PARTS = 10


class SplitValues:
    """The values of a column, of columns crossed, or of an expression such as `year >= 2010`."""

    def __init__(self, source: Source, text: str) -> None:
        self.name, self._source = text, source
        self._codes: Callable[[Batch], np.ndarray]
        if source.has(text) or text.isdecimal() or ":" in text and not {*"'\""} & {*text}:
            sets = Factors(text, source)
            if len(sets.names) != 1:
                raise InputError(f"A split is one column, or columns crossed as a:b, not {text!r}.")
            self.columns, self._codes = sets.columns, lambda batch: sets.codes(batch)[0]
            labels = sets.levels[0].to_pylist()
        else:
            labels = self._compute(text)
        if not 1 < len(labels) <= _MOST_PARTS:
            raise InputError(
                f"A split takes 2 to {_MOST_PARTS} values, and '{text}' has {len(labels):,}. For "
                'periods, give an expression, such as "year >= 2010" or "year // 5".'
            )
        self.labels: list[Label] = list(map(_plain, labels))

    def rows_of(self, index: int) -> Source:
        def test(batch: Batch) -> np.ndarray:
            codes = self._codes(batch)
            return np.where(codes < 0, np.nan, codes == index)

        return self._source.only(Selection(self.columns, test))

    @contextmanager
    def within(self, index: int) -> Iterator[None]:
        """Name the part in its warnings and errors."""
        label = str(self.labels[index])
        try:
            with session() as cautions:
                yield
        except InputError as error:
            raise InputError(f"Where {self.name} is {label}: {error}") from None
        current_run().cautions.extend(
            replace(
                caution,
                template=f"Where $split is $label: {caution.template}",
                fields=caution.fields | {"split": self.name, "label": label},
                confidential=[*caution.confidential, "split", "label"],
            )
            for caution in cautions
            if caution not in current_run().cautions
        )

    def _compute(self, text: str) -> list[object]:
        try:
            node = parse_expression(text)
            if not columns_in(node):
                raise InputError(f"The split {text[:80]!r} uses no column.")
            self.columns = self._source.prepare(columns_in(node))
            is_test = isinstance(node, ast.Compare | ast.BoolOp) or (
                isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
            )
            if is_test:
                verdicts = Condition(text, self._source).verdicts

                def values(batch: Batch) -> object:
                    # A row that an earlier condition left out is missing, and yet may pass a test.
                    found = np.array(verdicts(batch))
                    wanted = True if batch.verdicts is None else batch.verdicts == 1
                    return from_numpy(found, np.isfinite(found) & wanted)
            else:
                values = Expression(node, self._source).labels
        except RecursionError:
            raise InputError("The split is too deeply nested.") from None
        (levels,) = find_levels(self._source, self.columns, [values])
        self._codes = lambda batch: levels.codes(values(batch))
        return [bool(label) if is_test else label for label in levels.labels.to_pylist()]


def _plain(label: object) -> Label:
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, int | float | str) else str(label)


@dataclass(frozen=True)
class PartFit:
    record: SplitPart
    found: Components
    firms: FirmFit
    firm_means: np.ndarray  # of the outcome, with its controls

    @cached_property
    def gradients(self) -> np.ndarray:
        """Of each component that has a standard error, in the engine's rows."""
        return np.add(*replace(self.found.correction.evidence).gradients)
