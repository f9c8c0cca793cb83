"""Formulas as dense columns, and sets of effects as codes.

Both look at the whole source when they are built, if they need to. After that they hold no
changing state: they may be given batches in any order and on any thread.
"""

import ast
import copy
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmvar.cautions import listing
from akmvar.errors import InputError
from akmvar.formula import rounding
from akmvar.formula.advice import category_of, warn_of_losses
from akmvar.formula.dialects import MAX_COLUMNS, sets_named
from akmvar.formula.expressions import Expression, columns_in
from akmvar.formula.levels import Levels, find_levels
from akmvar.formula.parsing import parse_formula, spelling
from akmvar.io import Batch, Source
from akmvar.io.arrays import as_text, from_numpy, from_texts, to_numpy
from akmvar.options import Names, texts_of
from akmvar.runtime import require_memory

_Choice = tuple[tuple[str, int], ...]
"""One column of the matrix: the product of a column or a dummy of each named factor."""


class Terms:
    """The columns of a formula, for a model that has a constant.

    Attributes:
        columns: The source's columns, which each batch must hold.
        names: The name of each column of the matrix.
        term_of: The term from which each column of the matrix comes.
        base_levels: The label of each category's level that has no dummy.
    """

    def __init__(self, formula: Names, source: Source) -> None:
        self._source = source
        try:
            parsed = parse_formula(formula, source)
            nodes = {spelling(node): node for term in parsed.terms for node in term}
            self.columns = source.prepare(_needed_columns(list(nodes.values())))
            categories = {name: category_of(node, source) for name, node in nodes.items()}
            self._factors = {
                name: Expression(categories[name] or node, source) for name, node in nodes.items()
            }
        except RecursionError:
            raise InputError("The formula is too deeply nested.") from None
        names = [name for name in nodes if categories[name]]
        warn_of_losses(parsed, names)
        labels = [self._factors[name].labels for name in names]
        levels = find_levels(source, self.columns, labels)
        self._terms, self._chosen = [tuple(map(spelling, t)) for t in parsed.terms], parsed.bases
        self._lay_out(dict(zip(names, levels, strict=True)))

    def among(self, kept: Callable[[Batch], np.ndarray]) -> "Terms":
        """With the levels of the rows that `kept` marks, as if the input had no others."""
        seen = {name: np.zeros(len(levels) + 1, bool) for name, levels in self._levels.items()}
        for batch in self._source.batches(as_is=self.columns) if seen else ():
            rows = kept(batch)
            for name, marks in seen.items():
                marks[self._codes(name, batch)[rows]] = True
            if all(marks[:-1].all() for marks in seen.values()):
                return self
        if not any(marks.any() for marks in seen.values()):
            return self
        narrowed = copy.copy(self)
        labels = {k: v.labels.filter(from_numpy(seen[k][:-1])) for k, v in self._levels.items()}
        narrowed._lay_out({name: Levels(found) for name, found in labels.items()})
        return narrowed

    def _lay_out(self, levels: dict[str, Levels]) -> None:
        self._levels, empty = levels, self._source.empty(self.columns)
        widths = {name: self._width(name, empty) for name in self._factors}
        bases = {name: self._base(name) for name in levels}
        spanned = {frozenset(), *map(frozenset, self._terms)}
        self._choices: list[_Choice] = []
        self.term_of: list[str] = []
        self.base_levels: dict[str, str] = {}
        for term in self._terms:
            # A category loses its base level where the term without it is in the model.
            based = [
                name
                for name in term
                if name in levels and widths[name] > 1 and frozenset(term) - {name} in spanned
            ]
            count = math.prod(widths[name] - (name in based) for name in term)
            if len(self._choices) + count > MAX_COLUMNS:
                raise InputError(
                    f"With {':'.join(term)}, the formula expands past the limit of "
                    f"{MAX_COLUMNS:,} columns. Absorb large sets of dummies instead."
                )
            options = [
                [(name, i) for i in range(widths[name]) if name not in based or i != bases[name]]
                for name in term
            ]
            choices = list(itertools.product(*options))
            if count > 1 and not based and all(name in levels for name in term):
                based = list(term)  # the cells would add up to the constant
                choices.remove(tuple((name, bases[name]) for name in term))
            self.base_levels |= {name: self._label(name, bases[name]) for name in based}
            self._choices += choices
            self.term_of += [":".join(term)] * len(choices)
        self.names = [
            ":".join(self._name(name, index, widths[name]) for name, index in choice)
            for choice in self._choices
        ]

    def _base(self, name: str) -> int:
        """The position of the level that the user chose, or else of the first."""
        if name not in self._chosen or len(self._levels[name]) > MAX_COLUMNS + 1:
            return 0
        chosen, column = self._chosen[name], self._factors[name].column
        labels = [self._label(name, index) for index in range(len(self._levels[name]))]
        spellings = [str(chosen), f"{chosen} 00:00:00"]
        if isinstance(chosen, int | float) and abs(chosen) < 1e300:
            texts = self._source.value_labels(column) if column else {}
            spellings += [f"{chosen:.15g}", str(float(chosen)), texts.get(chosen, "")]
        if found := [labels.index(text) for text in spellings if text in labels]:
            return found[0]
        raise InputError(
            f"No row that is used has the base level {chosen!r} of {name}. Choose from "
            f"{listing(list(map(repr, labels)))}."
        )

    def _width(self, name: str, empty: Batch) -> int:
        if name not in self._levels:
            return math.prod(self._factors[name].numbers(empty).shape[1:])
        if not len(self._levels[name]):
            raise InputError(f"Every value of {name} is missing.")
        return len(self._levels[name])

    def _label(self, name: str, index: int) -> str:
        level = self._levels[name].labels[index].as_py()
        return f"{level:.15g}" if isinstance(level, float) else str(level)

    def _name(self, name: str, index: int, width: int) -> str:
        if name in self._levels:
            return f"{name}[{self._label(name, index)}]"
        return name if width == 1 else f"{name}[{index + 1}]"

    def _codes(self, name: str, batch: Batch) -> np.ndarray:
        return self._levels[name].codes(self._factors[name].labels(batch))

    def quantities(self, matrix: np.ndarray) -> Iterator[np.ndarray]:
        """The columns of a matrix that are not dummies."""
        for column, choice in zip(matrix.T, self._choices, strict=True):
            if any(name not in self._levels for name, _ in choice):
                yield column

    def errors(self, batch: Batch, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """What rounding may have done to the matrix, in the rows that `rounding.sampled` chose."""
        if len(self._levels) == len(self._factors):
            return np.zeros((len(rows), len(self.names)))
        return rounding.errors_of(self.matrix, batch.take(rows), counts)

    def matrix(self, batch: Batch) -> np.ndarray:
        """(rows, len(names)) in column order, with NaN where a value is missing or infinite."""
        size = 8 * batch.rows * len(self.names)
        require_memory(size, "The formula", "Absorb large sets of dummies instead.")
        values = {
            name: self._codes(name, batch) if name in self._levels else factor.numbers(batch)
            for name, factor in self._factors.items()
        }

        def column(name: str, index: int) -> np.ndarray:
            if name in self._levels:
                return np.where(values[name] < 0, np.nan, values[name] == index)
            return values[name] if values[name].ndim == 1 else values[name][:, index]

        matrix = np.empty((batch.rows, len(self._choices)), order="F")
        with np.errstate(all="ignore"):
            for out, (first, *others) in zip(matrix.T, self._choices, strict=True):
                out[:] = column(*first)
                for other in others:
                    out *= column(*other)
                out[np.isinf(out)] = np.nan
        return matrix


class Factors:
    """Sets of effects, such as "year,region:year".

    Attributes:
        columns: The source's columns, which each batch must hold.
        names: The name of each set.
        sizes: The number of levels in each set.
        levels: The labels of each set, sorted. Codes index them.
    """

    def __init__(self, sets: Names, source: Source) -> None:
        crossed = [set_ for text in texts_of(sets) for set_ in sets_named(text, source)]
        self._sets = list(
            {frozenset(set_): tuple(dict.fromkeys(set_)) for set_ in crossed}.values()
        )
        self.names = [":".join(set_) for set_ in self._sets]
        self.columns = source.prepare(column for set_ in self._sets for column in set_)
        self._levels: dict[tuple[str, ...], Levels] = {}
        # Crossing one column at a time keeps the keys within 64 bits.
        for width in range(1, max(map(len, self._sets), default=0) + 1):
            wanted = [set_[:width] for set_ in self._sets if len(set_) >= width]
            wanted = [(name,) for name in self.columns] if width == 1 else wanted
            keys = [partial(self._keys, set_) for set_ in wanted]
            found = find_levels(source, self.columns, keys)
            self._levels.update(zip(wanted, found, strict=True))
        self.sizes = [len(self._levels[set_]) for set_ in self._sets]

    def only(self, name: str) -> "Factors":
        """One of the sets."""
        one, place = copy.copy(self), self.names.index(name)
        one._sets, one.names, one.sizes = [self._sets[place]], [name], [self.sizes[place]]
        one.columns = list(one._sets[0])
        return one

    @property
    def levels(self) -> list[pa.Array]:
        return [self._labels(set_) for set_ in self._sets]

    def codes(self, batch: Batch) -> np.ndarray:
        """(len(names), rows) of int32, with -1 where a label is missing."""
        codes = np.empty((len(self._sets), batch.rows), np.int32)
        for out, set_ in zip(codes, self._sets, strict=True):
            out[:] = self._codes(set_, batch)
        return codes

    def _codes(self, set_: tuple[str, ...], batch: Batch) -> np.ndarray:
        return self._levels[set_].codes(self._keys(set_, batch))

    def _keys(self, set_: tuple[str, ...], batch: Batch) -> pa.Array:
        if len(set_) == 1:
            return batch.as_labels(set_[0])
        outer, inner = self._codes(set_[:-1], batch), self._codes(set_[-1:], batch)
        keys = outer.astype(np.int64) * len(self._levels[set_[-1:]]) + inner
        return from_numpy(keys, (outer >= 0) & (inner >= 0))

    def _labels(self, set_: tuple[str, ...]) -> pa.Array:
        keys = self._levels[set_].labels
        if len(set_) == 1:
            return keys
        positions = np.divmod(to_numpy(keys), len(self._levels[set_[-1:]]))
        halves = [
            as_text(self._labels(half)).take(from_numpy(rows))
            for half, rows in zip((set_[:-1], set_[-1:]), positions, strict=True)
        ]
        return pc.binary_join_element_wise(*halves, from_texts([":"])[0])


def _needed_columns(nodes: list[ast.expr]) -> list[str]:
    for node in nodes:
        if not columns_in(node):
            raise InputError(
                f"The term {spelling(node)[:80]} uses no column. Arithmetic goes inside I(...), as "
                "in I(age / 10)."
            )
    return [name for node in nodes for name in columns_in(node)]
