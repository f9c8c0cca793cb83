"""The checks of the model: the event study, the symmetry of moves, and the mean residuals."""

import math
from collections.abc import Iterator

from akmvar.report.cells import count, decimals_for, number, resting_on
from akmvar.report.layout import Chart, Estimate, Mark, Record, Row, Table, fewest_units
from akmvar.student import critical_value

_TIMES, _DECILES = (-2, -1, 0, 1), range(1, 11)
_SCALE = (
    0.1  # of the outcome's deviation: the least that the colours span, or noise would look large
)
NAMES = {"move_change": "Change at a move", "move_asymmetry": "Up + down", "mean": "Mean"}


def tables(record: Record, outcome: str) -> Iterator[Table]:
    checks, decimals = record["checks"], decimals_for([math.sqrt(record["table"]["var_y"])], 3)
    if events := checks["event_study"]:
        rows = [
            Row(
                _move(cell),
                [
                    count(cell["moves"]),
                    *(number(v, decimals) for v in (*cell["means"], cell["change"], cell["se"])),
                ],
                size=fewest_units(cell),
            )
            for cell in events
        ]
        notes = [
            f"Mean {_pay(record, outcome)} around a move, by quartile of coworkers' pay in the "
            "periods before and after it. Movers have two periods at each firm.",
            "Change is the mean after less the mean before, with its SE clustered by worker. Pay "
            "should be flat before a move, and after it.",
        ]
        columns = ["Moves", *(f"t = {t}" for t in _TIMES), "Change", "SE"]
        caption = "Pay around a move, by quartile of coworkers' pay"
        yield Table("Event study", columns, rows, notes, name="event_study", caption=caption)
    if pairs := checks["symmetry"]:
        rows = [
            Row(
                _quartiles(pair),
                [
                    number(v, decimals)
                    for v in (
                        pair["up"],
                        pair["down"],
                        pair["up"] + pair["down"],
                        pair["se_of_sum"],
                    )
                ],
                size=fewest_units(pair),
            )
            for pair in pairs
        ]
        notes = [
            "Each change is less that of movers within the quartile of origin. If effects add up "
            "and moves do not follow match effects, each sum is near zero."
        ]
        columns, caption = (
            ["Up", "Down", "Sum", "SE"],
            "Gains and losses of moves between quartiles",
        )
        yield Table("Symmetry", columns, rows, notes, name="symmetry", caption=caption)
    yield _residuals(checks["residuals"], decimals)


def _residuals(cells: list[Record], decimals: int) -> Table:
    shown = {
        (cell["firm_decile"], cell["worker_decile"]): resting_on(
            number(round(cell["mean"] * 10**decimals), 0), fewest_units(cell)
        )
        for cell in cells
    }
    rows = [
        Row(f"Firm decile {firm}", [shown.get((firm, worker), "") for worker in _DECILES])
        for firm in _DECILES
        if any(own == firm for own, _ in shown)
    ]
    notes = [
        f"By decile of the worker effect (across) and of the firm effect, in units of "
        f"{10.0**-decimals:g}. A pattern would show that the effects do not add up."
    ]
    caption = "Mean residuals by decile of worker and firm effect"
    return Table(
        "Mean residual", list(map(str, _DECILES)), rows, notes, name="residuals", caption=caption
    )


def charts(record: Record, outcome: str) -> Iterator[Chart]:
    checks, reach = record["checks"], critical_value(0.95)
    paths = [
        Mark(_move(cell), time, mean, size=fewest_units(cell))
        for cell in checks["event_study"]
        for time, mean in zip(_TIMES, cell["means"], strict=True)
        if cell["origin"] in (1, 4)
    ]
    title, across = "Pay around a move, by quartile of coworkers' pay", "Periods since the move"
    yield Chart(
        "event_study", "lines", title, paths, across, f"Mean {_pay(record, outcome).rstrip(',')}"
    )
    points = [
        Mark(
            _quartiles(p),
            p["up"],
            p["down"],
            p["se_of_sum"] and reach * p["se_of_sum"],
            fewest_units(p),
        )
        for p in checks["symmetry"]
    ]
    title, across = "Moves between quartiles of coworkers' pay", "Change for a move up"
    yield Chart("symmetry", "points", title, points, across, "Change for a move down")
    least = _SCALE * math.sqrt(record["table"]["var_y"])
    cells = [
        Mark(
            str(cell["firm_decile"]), cell["worker_decile"], cell["mean"], least, fewest_units(cell)
        )
        for cell in checks["residuals"]
    ]
    axes = "Decile of the worker effect", "Decile of the firm effect"
    yield Chart("residuals", "grid", "Mean residuals", cells, *axes)


def estimates(checks: Record) -> Iterator[Estimate]:
    for cell in checks["event_study"]:
        yield _estimate("move_change", cell["change"], cell["se"], _move(cell), cell)
    for pair in checks["symmetry"]:
        total = pair["up"] + pair["down"]
        yield _estimate("move_asymmetry", total, pair["se_of_sum"], _quartiles(pair), pair)


def _estimate(term: str, value: float, se: float | None, group: str, part: Record) -> Estimate:
    errors, size = {} if se is None else {"clustered": se}, fewest_units(part)
    return Estimate(
        term,
        "mean",
        value,
        errors,
        group=f"quartiles {group}",
        size=size,
        plotted=False,
        verbose=True,
    )


def _move(cell: Record) -> str:
    return f"{cell['origin']} to {cell['destination']}"


def _quartiles(pair: Record) -> str:
    return f"{pair['lower']} and {pair['higher']}"


def _pay(record: Record, outcome: str) -> str:
    return outcome + ", net of controls," * ("controls" in record)
