"""A fit as the checks of the model see it, whichever model gave it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from akmvar.io import Batch
from akmvar.models.network.fit import NetworkFit


class RowRun(NamedTuple):
    """The kept rows of one batch."""

    batch: Batch
    rows: np.ndarray  # their positions in the batch
    unit: np.ndarray
    outcome: np.ndarray  # net of controls
    weights: np.ndarray


class FittedRows(NamedTuple):
    """Arrays over *units*, which are sets of rows with the same effects: matches, or cells."""

    worker: np.ndarray  # these two are the ids, whatever they are crossed with
    firm: np.ndarray
    worker_effect: np.ndarray
    firm_effect: np.ndarray
    residual: np.ndarray  # the mean
    mass: np.ndarray
    rows: np.ndarray
    runs: Callable[[Sequence[str]], Iterator[RowRun]]  # a pass over the rows, with these columns

    @classmethod
    def of_network(cls, fit: NetworkFit) -> "FittedRows":
        def runs(columns: Sequence[str]) -> Iterator[RowRun]:
            for chunk, rows, match, outcomes, weights in panel.kept_rows(columns):
                yield RowRun(chunk.batch, rows, match, outcomes[:, 0], weights)

        panel, (workers, firms) = fit.panel, fit.effects
        worker = np.repeat(np.arange(panel.workers, dtype=np.int32), np.diff(panel.worker_offsets))
        residual = np.pad(fit.residuals()[:, 0], (0, panel.matches - fit.moving.stop))
        effects = workers[worker, 0], firms[panel.firm, 0]
        return cls(worker, panel.firm, *effects, residual, panel.weight, panel.count, runs)


def cutoffs(values: np.ndarray, mass: np.ndarray, parts: int) -> np.ndarray:
    """The least values at or under which lie one, two, … of so many equal parts of the mass."""
    order = np.argsort(values)
    reach = np.cumsum(mass[order])
    return values[order[np.searchsorted(reach, reach[-1] * np.arange(1, parts) / parts)]]


def distinct_in(cell: np.ndarray, ids: np.ndarray, cells: int) -> np.ndarray:
    """How many different ids each cell holds."""
    keys = np.sort(ids.astype(np.int64) * cells + cell)
    return np.bincount(keys[np.diff(keys, prepend=-1) != 0] % cells, minlength=cells)
