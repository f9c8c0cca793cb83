"""A panel's rows, a chunk at a time, with the match to which each belongs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from akmvar.errors import InputError
from akmvar.io import Batch, Source
from akmvar.sample import reasons
from akmvar.sample.panel.keys import keys_of, take
from akmvar.sample.panel.partitions import Partitioned, collapsed
from akmvar.sample.rows import Faults, Need, need_label, screened_rows


@dataclass
class Chunk:
    """One batch of the source, dropped rows included."""

    batch: Batch  # holds the columns that were asked for
    outcomes: np.ndarray  # (rows, outcomes), in logs if that was asked for
    weights: np.ndarray | None  # (rows,)
    match: np.ndarray = field(init=False)  # (rows,) int32; -1 for a dropped row
    index: np.ndarray | None = None  # (rows, outcomes), already taken from `outcomes`

    @property
    def start(self) -> int:
        return self.batch.start


@dataclass(frozen=True)
class PanelColumns:
    """Which columns of a source make the panel. Every pass over it sees the same rows."""

    source: Source
    worker: str
    firm: str
    outcomes: tuple[str, ...]
    log: bool
    weights: str | None
    needs: tuple[Need, ...]  # beyond the ids, the outcomes and the weights

    @property
    def numbers(self) -> list[str]:
        return [*self.outcomes, *([self.weights] if self.weights else [])]

    def chunk(self, batch: Batch, numbers: Sequence[np.ndarray]) -> Chunk:
        """From a batch and its columns of `self.numbers`, with no `match` yet."""
        outcomes = np.column_stack(numbers[: len(self.outcomes)])
        if self.log:
            with np.errstate(divide="ignore", invalid="ignore"):
                np.log(outcomes, out=outcomes)
        return Chunk(batch, outcomes, np.array(numbers[-1]) if self.weights else None)

    def partitioned(self, tally: reasons.Tally, keep_rows: bool) -> Iterator[Partitioned]:
        """Each batch's usable rows, collapsed."""

        def finish(batch: Batch, values: list[Any], usable: np.ndarray) -> Partitioned:
            rows, chunk = np.flatnonzero(usable), self.chunk(batch, values[2])
            workers, firms = (
                keys_of(labels if len(rows) == batch.rows else take(labels, rows))
                for labels in values[:2]
            )
            found = collapsed((workers, firms), chunk.outcomes, chunk.weights, rows, batch.start)
            return found if keep_rows else found._replace(places=[])

        needs = [
            need_label(self.worker, "worker"),
            need_label(self.firm, "firm"),
            Need(self.numbers, lambda batch: [*map(batch.as_numbers, self.numbers)], self.faults),
            *self.needs,
        ]
        return screened_rows(self.source, needs, tally, finish)

    def labels_at(self, column: str, rows: np.ndarray) -> pa.Array:
        """A column's labels in these rows of the source, which is read again."""
        order = np.argsort(rows)
        rising, parts = rows[order], []
        for batch in self.source.batches([column]):
            own = slice(*np.searchsorted(rising, [batch.start, batch.start + batch.rows]))
            parts.append(take(batch.labels[column], rising[own] - batch.start))
        return take(pa.concat_arrays(parts), np.argsort(order))

    def faults(self, numbers: list[np.ndarray]) -> Faults:
        for outcome in numbers[: len(self.outcomes)]:
            yield reasons.MISSING.format("outcome"), np.isnan(outcome)
            yield reasons.INFINITE_OUTCOME, np.isinf(outcome)
            if self.log:
                yield reasons.NO_LOG, outcome <= 0
        if self.weights:
            weights = numbers[-1]
            if (weights < 0).any() or np.isinf(weights).any():
                raise InputError(f"The weights '{self.weights}' hold a negative or infinite value.")
            yield reasons.MISSING.format("weight"), np.isnan(weights)
            yield reasons.ZERO_WEIGHT, weights == 0
