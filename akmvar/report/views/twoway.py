"""What `akmvar twoway` shows."""

from akmvar.report.cells import decimals_for, intervals, number, p_value, percent
from akmvar.report.layout import (
    Estimate,
    Record,
    Row,
    Table,
    View,
    base_notes,
    sample_table,
    weights_note,
)

_KINDS = {"twoway": "se", "first": "se_first", "second": "se_second", "usual": "se_usual"}
_FACTORS = {
    "each": "Each variance has its own factor G/(G-1), and (n-1)/(n-k).",
    "min": "Each variance has the factor G/(G-1) of the smaller dimension, and (n-1)/(n-k).",
    "none": "No small-sample factor is applied.",
}


def view(record: Record) -> View:
    settings, sample = record["settings"], record["sample"]
    first, second = settings["cluster"]
    stages = record.get("first_stage")
    estimates = [
        Estimate(
            name,
            "tsls" if stages else "ols" if "outcome" in settings else "scores",
            row["estimate"],
            se={kind: row[key] for kind, key in _KINDS.items()},
            p_value=row["p_value"],
            size=row.get("rows"),
            plotted=name != "Intercept" or len(record["coefficients"]) == 1,
        )
        for name, row in record["coefficients"].items()
    ]
    counts = {
        f"Clusters by {first}": sample["clusters_first"],
        f"Clusters by {second}": sample["clusters_second"],
        "Cells": sample["cells"],
    }
    notes = [*_nulls(record["coefficients"]), *base_notes(record, "controls")]
    tables = [_coefficients(estimates, settings["level"], notes), _errors(estimates, settings)]
    if record["joint"]:
        tables.append(_joint(record["joint"]))
    if stages:
        tables.append(_first_stage(stages, sample["instruments"]))
    return View(
        f"Regression of {settings['outcome']}" if "outcome" in settings else "Estimates",
        f"{sample['rows']:,} rows. Clustered by {first} and by {second}."
        + (f" TSLS, with instruments for {', '.join(stages)}." if stages else "")
        + weights_note(settings),
        [*tables, sample_table(sample, counts)],
        estimates,
        names={
            "ols": "OLS",
            "tsls": "TSLS",
            "scores": "own scores",
            "twoway": "two-way",
            "first": f"by {first}",
            "second": f"by {second}",
        },
        level=settings["level"],
    )


def _decimals(estimate: Estimate) -> int:
    return decimals_for([estimate.se["twoway"]])


def _coefficients(estimates: list[Estimate], level: float, notes: list[str]) -> Table:
    rows = []
    for estimate in estimates:
        decimals, se = _decimals(estimate), estimate.se["twoway"]
        interval = estimate.wald("twoway", level)
        cells = [number(estimate.value, decimals), number(se, decimals), p_value(estimate.p_value)]
        shown = intervals([interval] if interval and se else None, decimals)
        rows.append(Row(estimate.term, [*cells, shown], size=estimate.size))
    share = percent(level, 0 if round(100 * level, 6).is_integer() else 1)
    return Table(
        "Coefficients",
        ["Estimate", "SE", "p-value", f"{share} interval"],
        rows,
        notes,
        key_column="Estimate",
    )


def _errors(estimates: list[Estimate], settings: Record) -> Table:
    rows = [
        Row(
            e.term,
            [number(e.se[kind], _decimals(e)) for kind in ("first", "second", "usual")],
            size=e.size,
        )
        for e in estimates
    ]
    return Table(
        "Standard errors compared",
        [*(f"By {name}" for name in settings["cluster"]), "Usual two-way"],
        rows,
        notes=[
            "The standard error above is the largest of these three.",
            _FACTORS[settings["small_sample"]],
        ],
    )


def _joint(joint: Record) -> Table:
    rows = [
        Row("Restrictions", [number(joint["restrictions"], 0)]),
        Row("Chi-squared statistic", [number(joint["statistic"], 3)]),
        Row("p-value", [p_value(joint["p_value"])], strong=True),
        Row("p-value, Bonferroni", [p_value(joint["p_value_bonferroni"])]),
    ]
    return Table("Joint test", (), rows, notes=[f"Null: {_equations(joint)}."])


def _equations(joint: Record) -> str:
    terms, matrix = joint["terms"], joint.get("matrix", [])
    if not any(joint.get("values", ())) and len(matrix) in (0, len(terms)):
        return f"{' = '.join(terms)} = 0"

    def left(row: list[float]) -> str:
        parts = (
            f"{'-' if factor < 0 else '+'} {f'{abs(factor):.10g} ' * (abs(factor) != 1)}{term}"
            for factor, term in zip(row, terms, strict=True)
            if factor
        )
        return " ".join(parts).removeprefix("+ ")

    pairs = zip(matrix, joint["values"], strict=True)
    return ", ".join(f"{left(row)} = {value + 0.0:.10g}" for row, value in pairs)


def _nulls(coefficients: Record) -> list[str]:
    nulls = [f"{k} = {row['null']:.10g}" for k, row in coefficients.items() if row.get("null")]
    others = ", and otherwise for zero" * (len(nulls) < len(coefficients))
    return [f"The p-values are for {', '.join(nulls)}{others}."] if nulls else []


def _first_stage(stages: Record, instruments: int) -> Table:
    rows = [Row(name, [number(found["f"], 2)]) for name, found in stages.items()]
    notes = [
        f"F is the two-way joint test of the {instruments:,} instrument{'s' * (instruments > 1)}, "
        "over its degrees of freedom."
        + " Each treatment is taken net of the others."
        * (len(rows) > 1)
    ]
    return Table("First stage", ["F"], rows, notes)
