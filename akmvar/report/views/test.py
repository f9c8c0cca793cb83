"""What `akmvar test` shows."""

from akmvar.report.cells import decimals_for, number, p_value
from akmvar.report.layout import Estimate, Record, Row, Table, View, sample_table, weights_note
from akmvar.report.views.quadratic_form import computation
from akmvar.variance_kinds import LABELS, meaning

_UNDER_THE_NULL = "The debiased test divides by the standard error under the null."


def view(record: Record) -> View:
    settings, sample = record["settings"], record["sample"]
    weighted = weights_note(settings)
    estimates = [
        Estimate("theta", "plug_in", record["plug_in"]),
        Estimate(
            "theta",
            "estimate",
            record["estimate"],
            record["se"],
            p_value=record["p_value"],
            df=record.get("df", {}),
        ),
    ]
    tables = [
        _tests(record),
        _sum_of_squares(record),
        sample_table(sample, {"Clusters": sample["clusters"]}),
        computation(record),
    ]
    return View(
        f"Test of {record['restrictions']:,} restrictions on {settings['outcome']}",
        f"Leaving out one {settings['cluster'] or 'row'}" + (weighted and f".{weighted}"),
        tables,
        estimates,
        names=LABELS | {"plug_in": "Plug-in", "estimate": "Leave-out"},
    )


def _null(tested: Record | None) -> str:
    if tested is None:
        return "Null: R gamma = q."
    parts = [f"the effects of {name}" for name in tested["effects"]]
    if tested["terms"]:
        parts.append(f"the coefficients of {', '.join(tested['terms'])}")
    return f"Null: {' and '.join(parts)} are all zero."


def _tests(record: Record) -> Table:
    labelled = {f"Leave-out z, {LABELS[kind]}": test for kind, test in record["tests"].items()}
    labelled["Classical F({:,}, {:,})".format(*record["classical"]["df"])] = record["classical"]
    rows = [
        Row(label, [number(test["statistic"], 3), p_value(test["p_value"])], strong=not position)
        for position, (label, test) in enumerate(labelled.items())
    ]
    notes = [
        _null(record["tested"]),
        *map(meaning, record["se"]),
        *([] if record.get("se_null") is None else [_UNDER_THE_NULL]),
        "The classical F assumes independent errors of equal variance.",
    ]
    if record["settings"]["se"] is None:
        used = LABELS[next(iter(record["se"]))]
        notes.insert(1, f"{used} is used because {record['diagnostics']['se_reason']}.")
    return Table("Test", ["Statistic", "p-value"], rows, notes)


def _sum_of_squares(record: Record) -> Table:
    decimals = decimals_for(record["se"].values(), 3)
    rows = [
        Row("Plug-in", [number(record["plug_in"], decimals)]),
        Row("Leave-out", [number(record["estimate"], decimals)], strong=True),
        *(
            Row(f"standard error, {LABELS[kind]}", [number(error, decimals)], indent=True)
            for kind, error in record["se"].items()
        ),
    ]
    if (error := record.get("se_null")) is not None:
        rows.append(Row("standard error under the null", [number(error, decimals)], indent=True))
    notes = []
    if count := record.get("fitted_once"):
        controls = "1 control was" if count == 1 else f"{count} controls were"
        notes.append(f"{controls} fitted once, as so few hardly change the correction.")
    return Table("Sum of squares that the restrictions cost", (), rows, notes)
