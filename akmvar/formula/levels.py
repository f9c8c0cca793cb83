"""The distinct labels of categories, sorted so that codes do not depend on the order of rows."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmvar.io import Batch, Source
from akmvar.io.arrays import from_numpy, to_numpy

_TABLE_FLOOR = 2**16


class Levels:
    """Sorted distinct labels, and the position of any label among them."""

    def __init__(self, labels: pa.Array) -> None:
        self.labels = labels.take(pc.sort_indices(labels))
        self._table = None
        if labels.type == pa.int64() and len(labels):
            values = to_numpy(self.labels)
            # A spare entry at each end serves the labels that are missing or unknown.
            self._origin, span = int(values[0]) - 1, int(values[-1]) - int(values[0]) + 3
            if span <= _TABLE_FLOOR + 8 * len(values) and self._origin >= -(2**63):
                self._table = np.full(span, -1, np.int32)
                self._table[values - self._origin] = np.arange(len(values))

    def __len__(self) -> int:
        return len(self.labels)

    def codes(self, labels: pa.Array) -> np.ndarray:
        """Each label's position as int32, or -1 where it is missing or unknown."""
        if self._table is None:
            return to_numpy(pc.index_in(labels, value_set=self.labels), -1)
        return self._table.take(to_numpy(labels, self._origin) - self._origin, mode="clip")


def find_levels(
    source: Source, columns: Sequence[str], categories: Sequence[Callable[[Batch], pa.Array]]
) -> list[Levels]:
    """The levels of each category, in one pass and in memory that follows the levels."""

    def distinct(batch: Batch) -> list[pa.Array]:
        return [_distinct(category(batch)) for category in categories]

    found: list[list[pa.Array]] = [[] for _ in categories]
    for of_batch in source.each_batch(distinct, as_is=columns) if categories else ():
        for runs, own in zip(found, of_batch, strict=True):
            runs.append(own)
            if sum(map(len, runs)) > 4 * len(runs[0]) + _TABLE_FLOOR:
                runs[:] = [_distinct(pa.concat_arrays(runs))]
    return [
        Levels(_distinct(pa.concat_arrays(runs or [pa.nulls(0, pa.int64())]))) for runs in found
    ]


def _distinct(labels: pa.Array) -> pa.Array:
    if labels.type == pa.int64() and len(labels) and not labels.null_count:
        values = to_numpy(labels)
        lowest = values.min()
        if int(values.max()) - int(lowest) < 4 * len(values):
            return from_numpy(np.flatnonzero(np.bincount(values - lowest)) + lowest)
    return pc.unique(labels).drop_null()
