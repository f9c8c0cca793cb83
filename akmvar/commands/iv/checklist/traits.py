"""Traits of the cases. A row that lacks one leaves that exhibit, and stays in all the rest."""

from dataclasses import dataclass, replace

import numpy as np

from akmvar.commands.iv.design import IvDesign, build_design, within
from akmvar.errors import InputError
from akmvar.formula.dialects import quoted
from akmvar.formula.terms import Terms
from akmvar.io import Source
from akmvar.options import Names, split_outside_brackets, texts_of
from akmvar.runtime import warn
from akmvar.sample.reasons import NOT_FINITE


@dataclass(frozen=True)
class Traits:
    sample: IvDesign  # of the rows that have every trait
    names: list[str]
    values: np.ndarray  # (rows, traits)


class TraitList:
    """What one option names: columns, or terms of a formula. A column of text gives dummies."""

    def __init__(self, option: str, given: Names, source: Source) -> None:
        items = [
            item
            for text in texts_of(given)
            for item in ([text] if source.has(text) else split_outside_brackets(text, ","))
            if item
        ]
        terms = [quoted(source.resolve(item)) if source.has(item) else item for item in items]
        self._option, self._terms = option, Terms(terms, source)
        if not self._terms.names:
            raise InputError(f"{option} names no trait.")

    def read(self, sample: IvDesign) -> Traits:
        data = sample.data
        if both := [name for name in self._terms.columns if name in data.number_names]:
            raise InputError(
                f"{both[0]!r} is an outcome or the treatment. {self._option} takes traits that "
                "were fixed before assignment."
            )
        terms = self._terms.among(data.marks)
        values = np.vstack([terms.matrix(b)[kept] for b, kept, _ in data.batches(terms.columns)])
        names, instruments = terms.names, [*sample.instruments.names, *sample.instruments.sets]
        if both := [name for name in (*names, *terms.columns) if name in instruments]:
            raise InputError(f"{both[0]!r} is an instrument, so it is no trait for {self._option}.")
        if not np.isnan(values).any():
            return Traits(sample, names, values)
        own = self._complete(sample, values, terms.term_of)
        return Traits(own, names, values[np.searchsorted(data.positions, own.data.positions)])

    def _complete(self, sample: IvDesign, values: np.ndarray, terms: list[str]) -> IvDesign:
        data = sample.data
        data = replace(data, numbers=data.numbers[:, -1:], number_names=data.number_names[-1:])
        data, lacking = replace(data, dropped={}), np.isnan(values)
        try:
            for column, term in enumerate(terms):
                data = data.keep(~lacking[:, column], NOT_FINITE.format(term))
                lacking = lacking[~lacking[:, column]]
            with within(f"In the rows for {self._option}: "):
                own = build_design(data)
        except InputError as error:
            raise InputError(
                f"In the rows that have every trait of {self._option}: {error}"
            ) from None
        warn(
            "data.missing_trait",
            f"Rows that lack a trait of {self._option} are left out of that table, and of nothing "
            "else.",
            details=f"{sample.data.rows - own.data.rows:,} rows",
        )
        return own
