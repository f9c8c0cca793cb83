"""Card, Heining and Kline's (2013) checks of additive effects and exogenous moves."""

from typing import NamedTuple

import numpy as np

from akmvar.cautions import Units
from akmvar.commands.decompose.exhibits.fitted_rows import FittedRows, cutoffs, distinct_in
from akmvar.commands.decompose.exhibits.moves import Moves, event_study
from akmvar.commands.decompose.periods import Periods
from akmvar.commands.decompose.record import Checks, ResidualCell
from akmvar.runtime import require_memory, stage, warn

_BYTES_PER_ROW, _BYTES_PER_FIRM_PERIOD = 55, 40
_DECILES, _QUARTILES = 10, 4


class _Careers(NamedTuple):
    """The rows that have a period, by worker and then period."""

    key: np.ndarray  # one more for a worker's next period, and at least two more for another worker
    unit: np.ndarray
    outcome: np.ndarray
    weights: np.ndarray


def check_model(fit: FittedRows, periods: Periods, level: str) -> Checks:
    """`level` is that of the clusters."""
    with stage("Following movers"):
        careers, sums = _in_order(fit, periods)
        repeated = _count_repeats(fit, careers, level)
        moves = _moves(fit, careers, sums, periods.count)
    if not len(moves.worker):
        warn(
            "data.no_events",
            "There is no event study: nobody has two periods at one firm and the next two at "
            "another, with coworkers at both.",
        )
    return Checks(
        periods=periods.count,
        repeated_rows=repeated,
        **event_study(moves, _QUARTILES),
        residuals=_residual_cells(fit),
    )


def _in_order(fit: FittedRows, periods: Periods) -> tuple[_Careers, np.ndarray]:
    """Also the rows, weight and total outcome of each firm in each period."""
    rows, shape = int(fit.rows.sum()), (3, int(fit.firm.max()) + 1, periods.count)
    needed = _BYTES_PER_ROW * rows + _BYTES_PER_FIRM_PERIOD * shape[1] * shape[2]
    require_memory(needed, "The event study", "Leave out --time, or select rows with --where.")
    arrays = [np.empty(rows, kind) for kind in (np.int64, np.int32, float, float)]
    filled, sums = 0, np.zeros((3, shape[1] * shape[2]))
    for run in fit.runs([periods.column]):
        period = periods.codes(run.batch)[run.rows]
        period, unit, outcome, weights = (v[period >= 0] for v in (period, *run[2:]))
        key = fit.worker[unit].astype(np.int64) * (periods.count + 1) + period
        for array, values in zip(arrays, (key, unit, outcome, weights), strict=True):
            array[filled : filled + len(key)] = values
        filled += len(key)
        place = fit.firm[unit].astype(np.int64) * periods.count + period
        for into, values in zip(sums, (1.0, weights, weights * outcome), strict=True):
            np.add.at(into, place, values)
    if filled < rows:
        text = "Rows that lack '$column' are in the fit, but not in the event study."
        warn("data.no_period", text, details=f"{rows - filled:,} rows", column=periods.column)
    order = np.argsort(arrays[0][:filled])
    for index, array in enumerate(arrays):
        arrays[index] = array[order]
    return _Careers(*arrays), sums.reshape(shape)


def _count_repeats(fit: FittedRows, careers: _Careers, level: str) -> int:
    again = np.flatnonzero(careers.key[1:] == careers.key[:-1])
    if len(again):
        rows = np.union1d(again, again + 1)
        jobs = np.unique(
            careers.key[rows] * (int(fit.firm.max()) + 1) + fit.firm[careers.unit[rows]]
        )
        copies = len(rows) - len(jobs)
        harm = (
            " Clusters of one row take these as independent, so the correction may be far too "
            "small: remove any copies, or leave out matches."
        )
        warn(
            "data.repeated_periods",
            "$rows rows repeat a worker's period, and $copies of them repeat the firm too. They "
            "are in the fit, but those periods are not in the event study."
            + harm
            * (level == "observation" and copies > 0),
            rows=Units(len(again)),
            copies=Units(copies),
        )
    return len(again)


def _moves(fit: FittedRows, careers: _Careers, sums: np.ndarray, periods: int) -> Moves:
    """Four periods in a row, each with one job: two at one firm, and then two at another."""
    firm, step = fit.firm[careers.unit], np.diff(careers.key, prepend=-2, append=-2)
    follows, alone, stays = step[1:-1] == 1, step != 0, firm[1:] == firm[:-1]
    held = follows & stays
    first = np.flatnonzero(held[:-2] & (follows & ~stays)[1:-1] & held[2:])
    window = first[alone[first] & alone[first + 4], None] + np.arange(4)
    sides = window[:, 1:3]
    rows, mass, total = sums[:, firm[sides], careers.key[sides] % (periods + 1)]
    kept = (rows > 1).all(axis=1)
    window, sides, mass, total = window[kept], sides[kept], mass[kept], total[kept]
    own = careers.weights[sides]
    coworkers = (total - own * careers.outcome[sides]) / (mass - own)
    edges = np.zeros((periods, _QUARTILES - 1))
    for period, (count, weight, pay) in enumerate(sums.transpose(2, 0, 1)):
        if (shared := count > 1).any():
            edges[period] = cutoffs(pay[shared] / weight[shared], weight[shared], _QUARTILES)
    return Moves(
        fit.worker[careers.unit[window[:, 0]]],
        firm[sides],
        np.sum(coworkers[..., None] > edges[careers.key[sides] % (periods + 1)], axis=-1),
        careers.outcome[window],
        careers.weights[window].mean(axis=1),
    )


def _residual_cells(fit: FittedRows) -> list[ResidualCell]:
    worker, firm = (
        np.searchsorted(cutoffs(effects, fit.mass, _DECILES), effects)
        for effects in (fit.worker_effect, fit.firm_effect)
    )
    cell, cells = _DECILES * worker + firm, _DECILES**2
    rows, mass, total = (
        np.bincount(cell, values, cells) for values in (fit.rows, fit.mass, fit.mass * fit.residual)
    )
    workers, firms = (distinct_in(cell, ids, cells) for ids in (fit.worker, fit.firm))
    return [
        ResidualCell(
            worker_decile=i // _DECILES + 1,
            firm_decile=i % _DECILES + 1,
            mean=total[i] / mass[i],
            rows=int(rows[i]),
            workers=workers[i],
            firms=firms[i],
        )
        for i in np.flatnonzero(rows).tolist()
    ]
