"""Read a panel: collapse its rows to matches, and keep the leave-out connected set."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from akmvar.errors import InputError
from akmvar.io import Source
from akmvar.runtime import release_memory, require_memory, stage
from akmvar.sample.panel.chunks import PanelColumns
from akmvar.sample.panel.collapsed import Panel
from akmvar.sample.panel.keys import take
from akmvar.sample.panel.matches import MatchNumbers, run_offsets
from akmvar.sample.panel.moments import Moments
from akmvar.sample.panel.selection import leave_out_set
from akmvar.sample.panel.stages import MatchSums, stages_of
from akmvar.sample.reasons import Tally
from akmvar.sample.rows import Need, need_sets

if TYPE_CHECKING:
    from akmvar.formula.terms import Factors

_BYTES_PER_MATCH = 80  # the least that is still to come, for tables to grow or to be sorted
_LARGEST_GUESS = 3_000_000  # matches for which room is made before any is seen


def read_panel(
    source: Source,
    worker: str,
    firm: str,
    outcomes: Sequence[str],
    log: bool = False,
    weights: str | None = None,
    required: Sequence["Need | Factors"] = (),
    keep_rows: bool = False,
) -> Panel:
    """Stream the source once, and return the matches of its leave-out connected set.

    A row is dropped if it lacks an id, an outcome, a weight, or anything that is `required`.
    `keep_rows` spends four bytes a row so that `Panel.stream` need not read the ids again.
    """
    rows = PanelColumns(
        source,
        source.resolve(worker),
        source.resolve(firm),
        tuple(source.resolve(name) for name in outcomes),
        log,
        None if weights is None else source.resolve(weights),
        tuple(item if isinstance(item, Need) else need_sets(item) for item in required),
    )
    if rows.worker == rows.firm:
        raise InputError(f"The worker and the firm are the same column, '{rows.worker}'.")
    expected = min((source.rows or 0) * 3 // 10, _LARGEST_GUESS)
    matches, moments, tally = MatchNumbers(expected), Moments(len(outcomes), expected), Tally()
    row_matches = []
    with stage("Reading rows", source.rows) as advance:
        for chunk in rows.numbered(matches, tally):
            if len(matches) > expected:
                expected = 2 * len(matches)
                _check_memory(len(matches), tally.rows_read)
                moments.reserve(expected)
            moments.add(chunk.match, chunk.outcomes, chunk.weights)
            if keep_rows or weights is not None:
                row_matches.append(chunk.match)
            advance(chunk.batch.rows)
    with stage("Finding the leave-out connected set"):
        panel = _select(rows, matches, moments, tally, row_matches)
    del matches, moments, row_matches, chunk
    pa.default_memory_pool().release_unused()
    release_memory()
    _refuse_constant_outcomes(panel, tally)
    return panel


def _check_memory(matches: int, rows: int) -> None:
    require_memory(
        _BYTES_PER_MATCH * matches,
        f"Going on from the {matches:,} matches in the first {rows:,} rows",
        "Split the panel by period or region.",
    )


def _select(
    rows: PanelColumns,
    matches: MatchNumbers,
    moments: Moments,
    tally: Tally,
    row_matches: list[np.ndarray],
) -> Panel:
    order, worker, firm, mover_matches, worker_labels, firm_labels = matches.finish()
    keep, connected = leave_out_set(worker, firm, moments.counts(order), mover_matches, tally)
    lost = np.flatnonzero(~keep)
    pruned = MatchSums(worker[lost], firm[lost], *moments.select(order[lost]))

    first_seen = np.full(len(order) + 1, -1, np.int32)  # the last entry serves unusable rows
    order, worker, firm = order[keep], worker[keep], firm[keep]
    first_seen[order] = np.arange(len(order), dtype=np.int32)
    offsets = run_offsets(worker)
    present = np.zeros(len(firm_labels), bool)
    present[firm] = True
    row_match = _renumber(row_matches, first_seen, tally.rows_read) if row_matches else None
    count, weight, mean, within = moments.select(order)
    movers = int(np.searchsorted(offsets, np.count_nonzero(keep[:mover_matches])))
    kept = MatchSums(worker, firm, count, weight, mean, within)
    return Panel(
        worker_offsets=offsets,
        movers=movers,
        firm=(np.cumsum(present, dtype=np.int32) - np.int32(1))[firm],
        firms=int(present.sum()),
        count=count,
        weight=weight,
        mean=mean,
        within=within,
        worker_labels=take(worker_labels, order[offsets[:-1]]),
        firm_labels=take(firm_labels, np.flatnonzero(present)),
        dropped=tally.dropped,
        rows_read=tally.rows_read,
        origin=rows,
        row_match=row_match,
        first_seen=None if row_matches else first_seen,
        stages=stages_of(kept, len(offsets) - 1, movers, present, pruned, connected),
    )


def _renumber(parts: list[np.ndarray], new: np.ndarray, rows: int) -> np.ndarray:
    """`new[concatenate(parts)]`, with no temporary of that size."""
    result, start = np.empty(rows, np.int32), 0
    for part in parts:
        result[start : start + len(part)] = new[part]
        start += len(part)
    return result


def _refuse_constant_outcomes(panel: Panel, tally: Tally) -> None:
    for j, name in enumerate(panel.origin.outcomes):
        if not np.ptp(panel.mean[:, j]) and not panel.within[:, j, j].any():
            tally.fail(
                f"The outcome '{name}' is constant in the sample: it has no variance to split."
            )
