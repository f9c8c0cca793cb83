"""The sample as the estimators see it: one entry for each match."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from akmvar.io import Batch
from akmvar.sample.panel.chunks import Chunk, PanelColumns
from akmvar.sample.panel.moments import Moments, Unpacked
from akmvar.sample.panel.stages import Stages, continued

_Part = TypeVar("_Part")


class Index(Protocol):
    """Something to subtract from each row's outcomes."""

    @property
    def columns(self) -> list[str]:
        """The columns of the source that it needs."""

    def __call__(self, batch: Batch) -> np.ndarray:
        """(rows, outcomes)."""


class KeptRows(NamedTuple):
    """The rows of one chunk that are in the sample."""

    chunk: Chunk
    rows: np.ndarray  # their positions in the chunk
    match: np.ndarray
    outcomes: np.ndarray
    weights: np.ndarray  # ones, if the panel has none


@dataclass(frozen=True, eq=False)
class Panel:
    """The kept matches, by worker and then firm, with movers first and stayers after.

    The order depends on the labels alone, and never on the order of the source's rows.
    """

    worker_offsets: np.ndarray  # (workers + 1,) int64: worker i has matches [i]:[i + 1]
    movers: int
    firm: np.ndarray  # (matches,) int32, in 0..firms - 1
    firms: int
    count: np.ndarray  # (matches,) int32 rows
    weight: np.ndarray  # (matches,) the sum of the rows' weights; the count if there are none
    mean: np.ndarray  # (matches, outcomes), weighted
    within: np.ndarray  # (matches, outcomes, outcomes): sum of w d d', d = y - the match's mean
    worker_rows: np.ndarray  # (workers,) uint32: a row of the source that has each one's label
    firm_rows: np.ndarray
    dropped: dict[str, int]  # rows by reason, in the order of the steps
    rows_read: int
    origin: PanelColumns
    row_match: np.ndarray | None  # (rows_read,) each row's match or -1, if rows were kept
    stages: Stages  # before any index is subtracted
    subtracted: Index | None = None

    @property
    def workers(self) -> int:
        return len(self.worker_offsets) - 1

    @property
    def matches(self) -> int:
        return len(self.firm)

    @cached_property
    def worker_labels(self) -> pa.Array:
        return self.origin.labels_at(self.origin.worker, self.worker_rows)

    @cached_property
    def firm_labels(self) -> pa.Array:
        return self.origin.labels_at(self.origin.firm, self.firm_rows)

    @cached_property
    def rows(self) -> int:
        return int(self.count.sum(dtype=np.int64))

    @cached_property
    def grand_mean(self) -> np.ndarray:
        """(outcomes,) the sample's weighted mean."""
        return self.weight @ self.mean / self.weight.sum()

    @cached_property
    def variance(self) -> np.ndarray:
        """(outcomes, outcomes) the weighted covariance over rows, divided by the total weight."""
        centred = self.mean - self.grand_mean
        between = centred.T @ (self.weight[:, None] * centred)
        return (between + self.within.sum(axis=0)) / self.weight.sum()

    @cached_property
    def row_noise(self) -> np.ndarray:
        """(matches, outcomes, outcomes): sum of w² (y - grand mean) d' / (W - w) over the rows.

        It estimates the variance of sqrt(W) times the match's mean, were the rows' errors
        independent, and is 0 for a match of one row. Under weights it takes a pass over the rows.
        """
        if self.origin.weights is None:
            return self.within / np.maximum(self.count - 1, 1)[:, None, None]
        noise = np.zeros_like(self.within)
        for _, _, match, y, weight in self.kept_rows():
            others = self.weight[match] - weight
            scale = np.divide(weight**2, others, out=np.zeros(len(match)), where=others > 0)
            level, deviation = scale[:, None] * (y - self.grand_mean), y - self.mean[match]
            for j, k in np.ndindex(noise.shape[1:]):
                np.add.at(noise[:, j, k], match, level[:, j] * deviation[:, k])
        return noise

    def kept(self, batch: Batch) -> np.ndarray:
        """Mark the batch's rows that are in the sample. It needs a panel that kept its rows."""
        assert self.row_match is not None
        return self.row_match[batch.start : batch.start + batch.rows] >= 0

    def each_chunk(
        self, work: Callable[[Chunk], _Part], labels: Sequence[str] = (), as_is: Sequence[str] = ()
    ) -> Iterator[_Part]:
        """Read the source again, with each row's match, outcomes and weight, and these columns.

        `work` runs on any thread. It needs a panel that kept its rows.
        """
        origin, index, match = self.origin, self.subtracted, self.row_match
        assert match is not None

        def read(batch: Batch) -> _Part:
            chunk = origin.chunk(batch, [batch.numbers[name] for name in origin.numbers])
            chunk.match = match[batch.start : batch.start + batch.rows]
            if index is not None:
                chunk.index = index(batch)
                chunk.outcomes -= chunk.index
            return work(chunk)

        further = [*as_is, *(index.columns if index else ())]
        return origin.source.each_batch(read, labels, origin.numbers, further)

    def stream(self, labels: Sequence[str] = (), as_is: Sequence[str] = ()) -> Iterator[Chunk]:
        return self.each_chunk(lambda chunk: chunk, labels, as_is)

    def kept_rows(self, as_is: Sequence[str] = ()) -> Iterator[KeptRows]:
        """`stream`, without the dropped rows."""
        for chunk in self.stream(as_is=as_is):
            rows = np.flatnonzero(chunk.match >= 0)
            weights = np.ones(len(rows)) if chunk.weights is None else chunk.weights[rows]
            yield KeptRows(chunk, rows, chunk.match[rows], chunk.outcomes[rows], weights)

    def after(self, first: Stages | None) -> "Panel":
        """Where rows were taken out and the panel read again, the `first` reading has the input."""
        return self if first is None else replace(self, stages=continued(first, self.stages))

    def minus(self, index: Index) -> "Panel":
        """The same sample, with `index` subtracted from the outcomes."""
        panel = replace(self, subtracted=index)
        moments = Moments.empty(self.mean.shape[1], self.matches)
        for rows in panel.each_chunk(lambda chunk: (chunk.match, chunk.outcomes, chunk.weights)):
            moments.add(*rows)
        found = Unpacked.empty(moments.outcomes, self.matches)
        moments.unpack(np.arange(self.matches, dtype=np.int32), found)
        return replace(panel, mean=found.mean, within=found.within)
