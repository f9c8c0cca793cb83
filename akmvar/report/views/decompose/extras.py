"""Groups, the projection, a second outcome and the controls."""

from collections.abc import Iterator

from akmvar.report.cells import bracketed, count, decimals_for, intervals, number
from akmvar.report.layout import Record, Row, Table, base_notes, fewest_units
from akmvar.report.views.decompose.components import compared_rows, weak_link_note
from akmvar.report.views.decompose.estimates import (
    OTHER_NAMES,
    component_labels,
    decimals_of,
    kinds_of,
    outcome_of,
    projected,
    stayers_note,
)
from akmvar.variance_kinds import LABELS

_MAX_COEFFICIENTS = 20


def groupings(record: Record) -> dict[str, list[Record]]:
    groupings: dict[str, list[Record]] = {}
    for group in record.get("groups") or ():
        groupings.setdefault(group.get("by", record["settings"]["by"]), []).append(group)
    return groupings


def group_tables(record: Record, decimals: int) -> Iterator[Table]:
    labels = component_labels(record["components"])
    for name, groups in groupings(record).items():
        rows = []
        for group in groups:
            items, size = [group["components"][term] for term in labels], fewest_units(group)
            cells = [number(item["estimate"], decimals) for item in items]
            rows.append(Row(str(group["label"]), [count(group["rows"]), *cells], size=size))
            for kind in kinds_of(group["components"])[:1]:
                errors = [bracketed(item["se"].get(kind), decimals) for item in items]
                rows.append(Row(f"SE {LABELS[kind]}", ["", *errors], indent=True, size=size))
            if gaps := group.get("less_first"):
                size = min(size or 0, fewest_units(groups[0]) or 0)
                cells = [number(gaps[term]["estimate"], decimals) for term in labels]
                errors = [bracketed(gaps[term]["se"]["debiased"], decimals) for term in labels]
                rows.append(Row("less the first", ["", *cells], indent=True, size=size))
                rows.append(Row("SE of that", ["", *errors], indent=True, size=size))
        notes = stayers_note(
            record["components"], "the SEs that involve workers, within each group"
        )
        notes *= any(row.indent for row in rows)
        # With these, the other groups would give a withheld one back.
        smallest = min(row.size or 0 for row in rows)
        for part, values in record.get("by", {}).get(name, {}).items():
            cells = [number(values[term], decimals) for term in labels]
            rows.append(Row(f"{part.capitalize()} groups", ["", *cells], size=smallest))
        notes.append(
            "Every group has the same effects, from the one fit to all rows. For effects of its "
            "own, use split."
        )
        columns = ["Rows", *(label.replace(", upper bound", " bound") for label in labels.values())]
        yield Table(f"Corrected, by {name}", columns, rows, notes, name=f"by_{name}")


def projection_table(record: Record) -> Table | None:
    rows = []
    for item in projected(record):
        decimals = decimals_for([item.se["leave-out"] or item.value], 3)
        cells = [number(item.value, decimals), number(item.se["leave-out"], decimals)]
        cells.append(intervals(item.confidence_sets(0.95).get("leave-out"), decimals))
        rows.append(Row(item.term, cells, size=item.size))
    notes = ["The standard errors allow for the noise in the estimated firm effects."]
    notes += base_notes(record, "projection")
    columns = ["Coefficient", "SE", "95% interval"]
    return (
        Table("Firm effects regressed on", columns, rows, notes, name="projection")
        if rows
        else None
    )


def second_outcome_table(record: Record, outcome: str) -> Table | None:
    second = record.get("second_outcome")
    if not second:
        return None
    columns, rows = compared_rows(second["components"], decimals_of(second["components"]), {})
    correlations = (number(second["firm_correlation"][key], 3) for key in ("plug_in", "estimate"))
    rows.append(Row(OTHER_NAMES["firm_correlation"], [*correlations]))
    notes = [
        f"1 is {outcome}, and 2 is {outcome_of(record, second['name'])}.",
        "Across is the mean of Cov(worker 1, firm 2) and Cov(worker 2, firm 1).",
    ]
    if second["components"]["cov_worker"].get("stayers_imputed"):
        notes.append(
            "Cov(worker 1, worker 2) is biased by any match effect that a stayer has in both."
        )
    resting = "the imputed row and every SE but the firms'"
    notes += stayers_note(second["components"], resting) * bool(kinds_of(second["components"]))
    notes += weak_link_note(second["components"])
    return Table("Two outcomes", columns, rows, notes, key_column="Corrected")


def controls_table(record: Record) -> Table | None:
    controls = record.get("controls") or {}
    coefficients = list((controls.get("coefficients") or {}).items())
    # Private, as a dummy's name may be an id, and its coefficient may rest on one person.
    rows = [Row(name, [number(value)], private=True) for name, value in coefficients]
    rows = rows[:_MAX_COEFFICIENTS]
    if len(coefficients) > len(rows):
        rows.append(Row(f"and {len(coefficients) - len(rows):,} more in the JSON", private=True))
    rows += [
        Row(name, ["dropped: collinear"], private=True) for name in controls.get("dropped", ())
    ]
    notes = base_notes(record, "controls")
    return Table("Controls", ["Coefficient"], rows, notes, detail=True) if rows else None
