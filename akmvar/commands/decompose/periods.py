"""The periods of a panel."""

import numpy as np
import pyarrow as pa

from akmvar.errors import InputError
from akmvar.formula.levels import find_levels
from akmvar.io import Batch, Source
from akmvar.io.arrays import from_numpy, to_numpy
from akmvar.runtime import warn

_MOST_PERIODS = 1200
_UNEVEN = 1.5  # the longest step over the shortest, which months and years stay under


class Periods:
    """The distinct values of a column of numbers or dates, in order."""

    def __init__(self, source: Source, column: str) -> None:
        self._source, self.column = source, source.resolve(column)
        (self._levels,) = find_levels(source, [self.column], [self._values])
        self.count = len(self._levels)
        if not 0 < self.count <= _MOST_PERIODS:
            raise InputError(
                f"'{self.column}' has {self.count:,} values, and time takes 1 to {_MOST_PERIODS:,} "
                "periods. Give a column of years, quarters or months."
            )
        steps = np.diff(to_numpy(self._levels.labels))
        if len(steps) and steps.max() > _UNEVEN * steps.min():
            warn(
                "data.uneven_periods",
                "The values of '$column' are unevenly spaced. The event study takes each as the "
                "period after the one before, so its moves may span a gap.",
                column=self.column,
            )

    def codes(self, batch: Batch) -> np.ndarray:
        return self._levels.codes(self._values(batch))

    def _values(self, batch: Batch) -> pa.Array:
        read = batch.as_days if self._source.is_date(self.column) else batch.as_numbers
        values = read(self.column) + 0.0
        return from_numpy(values, np.isfinite(values))
