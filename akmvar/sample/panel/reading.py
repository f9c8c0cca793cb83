"""Read a panel: collapse its rows to matches, and keep the leave-out connected set."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from akmvar.errors import InputError
from akmvar.io import Source
from akmvar.runtime import current_run, each, release_memory, require_memory, stage
from akmvar.runtime.cluster import Cluster
from akmvar.runtime.machine import is_roomy
from akmvar.sample.panel.chunks import PanelColumns
from akmvar.sample.panel.collapsed import Panel
from akmvar.sample.panel.matches import ordered, run_offsets
from akmvar.sample.panel.moments import Moments, Unpacked
from akmvar.sample.panel.partitions import (
    Partitioned,
    RowGroups,
    combined,
    joined,
    merged,
    placed,
    ranges,
)
from akmvar.sample.panel.selection import leave_out_set
from akmvar.sample.panel.stages import MatchSums, stages_of
from akmvar.sample.reasons import Tally
from akmvar.sample.rows import Need, need_sets

if TYPE_CHECKING:
    from akmvar.formula.terms import Factors

_BYTES_PER_MATCH = 80  # the least that is still to come, for matches to be merged and sorted
_FEWEST_UNMERGED = 2**22  # spells, or four times as many where memory is no concern
_RANGES_ON_A_CLUSTER = 64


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
    `keep_rows` spends four bytes a row on each row's match, for `Panel.stream`.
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
    keep_rows, tally = keep_rows or weights is not None, Tally()
    cluster = current_run().cluster
    source.prepare([rows.worker, rows.firm, *rows.numbers])
    sections = source.sections() if cluster and source.portable_paths else []
    if cluster and len(sections) > 1 and cluster.sees(source.paths):
        matches = _shuffled(cluster, rows, sections, tally, keep_rows)
    else:
        matches = _collapsed(rows, tally, keep_rows)
    tally.require_rows()
    with stage("Finding the leave-out connected set"):
        panel = _select(rows, matches, tally)
    release_memory()
    _refuse_constant_outcomes(panel, tally)
    return panel


def _collapsed(rows: PanelColumns, tally: Tally, keep_rows: bool) -> Partitioned:
    """Spells are merged whenever they have doubled, so that memory follows the matches."""
    room = fewest = _FEWEST_UNMERGED * (4 if is_roomy() else 1)
    parts, spells, seen = [], 0, 0
    with stage("Reading rows", rows.source.rows) as advance:
        for part in rows.partitioned(tally, keep_rows):
            parts.append(part)
            if (spells := spells + part.spells) > room:
                parts = [combined(parts)]
                _check_memory(spells := parts[0].spells, tally.rows_read)
                room = spells + max(spells, fewest)
            advance(tally.rows_read - seen)
            seen = tally.rows_read
    return combined(parts)


def _shuffled(
    cluster: Cluster, rows: PanelColumns, sections: list[Source], tally: Tally, keep_rows: bool
) -> Partitioned:
    """The same, with each section read, and each range merged, by any of Dask's workers."""
    read = partial(_read_section, keep_rows=keep_rows)
    with stage("Reading rows on the cluster"):
        pieces, notes = cluster.kept(read, [replace(rows, source=own) for own in sections])
        outlines, places, tallies, findings = zip(*notes, strict=True)
        filled = [piece for piece, own in zip(pieces, outlines, strict=True) if own]
        plan = ranges([own[0] for own in outlines if own], _RANGES_ON_A_CLUSTER) if filled else []
        orders = [(own.bounds, [filled[piece] for piece in own.pieces]) for own in plan]
        results = cluster.shuffle(RowGroups.within, merged, orders)
    for own, found in zip(tallies, findings, strict=True):
        tally.rows_read += own.rows_read
        tally.counts.update(own.counts)
        rows.source.learn(found)
    return placed([len(own) for own in outlines], places, plan, results)


def _read_section(rows: PanelColumns, keep_rows: bool) -> tuple[RowGroups | None, tuple]:
    """Its matches, if it has any, and what the run must know of it."""
    partitions, places = _collapsed(rows, tally := Tally(), keep_rows)
    piece = joined(partitions) if partitions else None
    return piece, ([piece.outline] if piece else [], places, tally, rows.source.findings())


def _check_memory(matches: int, rows: int) -> None:
    require_memory(
        _BYTES_PER_MATCH * matches,
        f"Going on from the {matches:,} matches in the first {rows:,} rows",
        "Spill to disk with --memory, or split the panel by period or region.",
    )


def _select(rows: PanelColumns, matches: Partitioned, tally: Tally) -> Panel:
    """It empties `matches`, whose memory is needed."""
    worker, firm, count, seen_at, mover_matches, firm_rows, positions = ordered(matches.partitions)
    tables = [Moments(own.moments) for own in matches.partitions]
    matches.partitions.clear()
    keep, connected = leave_out_set(worker, firm, count, mover_matches, tally)
    lost, size = np.flatnonzero(~keep), int(np.count_nonzero(keep))
    target = np.cumsum(keep, dtype=np.int32) - np.int32(1)  # the kept matches, and then the others
    target[lost] = np.arange(size, len(keep))
    sums = Unpacked.empty(len(rows.outcomes), len(keep))

    def unpack(index: int) -> None:
        positions[index] = target.take(positions[index])
        tables[index].unpack(positions[index], sums)

    each(unpack, range(len(tables)))
    tables.clear()
    pruned = MatchSums(worker[lost], firm[lost], count[lost], *(own[size:] for own in sums))
    kept = MatchSums(worker[keep], firm[keep], count[keep], *(own[:size] for own in sums))
    offsets, present = run_offsets(kept.worker), np.zeros(len(firm_rows), bool)
    present[kept.firm] = True
    movers = int(np.searchsorted(offsets, np.count_nonzero(keep[:mover_matches])))
    return Panel(
        worker_offsets=offsets,
        movers=movers,
        firm=(np.cumsum(present, dtype=np.int32) - np.int32(1)).take(kept.firm),
        firms=int(present.sum()),
        count=kept.rows,
        weight=kept.weight,
        mean=kept.mean,
        within=kept.within,
        worker_rows=seen_at[keep].take(offsets[:-1]),
        firm_rows=firm_rows[present],
        dropped=tally.dropped,
        rows_read=tally.rows_read,
        origin=rows,
        row_match=_renumber(matches.places, positions, size) if matches.places else None,
        stages=stages_of(kept, len(offsets) - 1, movers, present, pruned, connected),
    )


def _renumber(places: list[np.ndarray], positions: list[np.ndarray], kept: int) -> np.ndarray:
    """Each row's match, or -1 unless it is among the first that are `kept`. It empties `places`."""
    new = np.concatenate([*positions, [-1]], dtype=np.int32)  # the last entry serves unusable rows
    new[new >= kept] = -1
    ends = np.cumsum([len(place) for place in places])
    result = np.empty(ends[-1], np.int32)
    pieces = zip(places, np.split(result, ends[:-1]), strict=True)
    each(lambda piece: new.take(piece[0], out=piece[1], mode="wrap"), pieces)
    places.clear()
    return result


def _refuse_constant_outcomes(panel: Panel, tally: Tally) -> None:
    for j, name in enumerate(panel.origin.outcomes):
        if not np.ptp(panel.mean[:, j]) and not panel.within[:, j, j].any():
            tally.fail(
                f"The outcome '{name}' is constant in the sample: it has no variance to split."
            )
