"""The estimates within groups."""

from collections.abc import Iterator
from dataclasses import replace

from akmvar.report.cells import count, intervals, number, p_value
from akmvar.report.layout import Estimate, Record, Row, Table
from akmvar.report.views.iv import effects

NAMES = {"less_first": "UJIVE, difference"}


def estimates(record: Record) -> Iterator[Estimate]:
    """The figure shows each group's first estimator alone."""
    for group in filter(lambda group: "outcomes" in group, record.get("groups", ())):
        found = list(effects.estimates({**record, **group}))
        for item in found:
            label = ", ".join(filter(None, [item.group, _name(group)]))
            plotted = item.estimator == found[0].estimator and not item.panel
            private = _is_one_unit(record, group)
            yield replace(item, group=label, size=group["rows"], private=private, plotted=plotted)
    (treatment, *_), several = effects.treatments(record), len(record["outcomes"]) > 1
    for group, label, size in _later_groups(record):
        kind = group["estimates"]["ujive"]["se_kind"]
        for outcome, gap in group["less_first"].items():
            yield Estimate(
                treatment,
                "less_first",
                gap["estimate"],
                {kind: gap["se"]},
                p_value=gap["p_value"],
                group=f"{outcome}, " * several + label,
                size=size,
                private=_is_one_unit(record, group),
                plotted=False,
                df={kind: gap["df"]} if gap.get("df") else {},
            )


def tables(record: Record) -> Iterator[Table]:
    """For each outcome and treatment, the first estimator, and the first test's set."""
    if not (groups := record.get("groups")):
        return
    for outcome in record["outcomes"]:
        for treatment in effects.treatments(record):
            yield _estimates(record, groups, outcome, treatment)
        if any("less_first" in group for group in groups):
            yield _differences(record, outcome)


def _name(group: Record) -> str:
    return f"{group['by']} = {group['label']}"


def _is_one_unit(record: Record, group: Record) -> bool:
    """Whether the group lies within one judge or one cluster, so that its label is an id."""
    ids = [*record["first_stage"].get("judges", ()), record["settings"]["cluster"]]
    return any({*name.split(":")} <= {*group["by"].split(":")} for name in ids if name)


def _later_groups(record: Record) -> Iterator[tuple[Record, str, int]]:
    """Those that are compared with a first, each with a label and the rows of the smaller."""
    groups = record.get("groups", [])
    firsts = {group["by"]: group for group in reversed(groups)}
    for group in groups:
        if "less_first" in group:
            first = firsts[group["by"]]
            yield group, f"{_name(group)}, less {first['label']}", min(group["rows"], first["rows"])


def _estimates(record: Record, groups: list[Record], outcome: str, treatment: str) -> Table:
    whole, decimals = record["outcomes"][outcome], effects.decimals_of(record, outcome, treatment)
    estimator = next((name for name in effects.ESTIMATORS if name in whole["estimates"]), None)
    test = next((name for name in effects.TESTS if name in whole["confidence_sets"]), None)
    rows = []
    for group in groups:
        cells: list[str] = [count(group["rows"])]
        if "outcomes" in group:
            own = group["outcomes"][outcome]
            if estimator:
                item = effects.by_estimator(own, treatment)[estimator]
                cells += [number(item[key], decimals) for key in ("estimate", "se")]
            if test:
                cells.append(intervals(own["confidence_sets"][test], decimals))
                cells.append(p_value(own["p_values"][test]))
            cells.append("strong" if group["first_stage"]["strong"] else "weak")
        else:
            cells.append(number(None))
        rows.append(
            Row(_name(group), cells, private=_is_one_unit(record, group), size=group["rows"])
        )
    columns = ["Rows", *([effects.ESTIMATORS[estimator], "SE"] if estimator else [])]
    if test:
        columns += [f"{effects.level_of(record)} {effects.TESTS[test]} set", "p-value"]
    notes = ["Each group is estimated alone, with its own first stage and controls."]
    title = effects.title_for("Groups", record, outcome, treatment)
    return Table(title, [*columns, "First stage"], rows, notes)


def _differences(record: Record, outcome: str) -> Table:
    (treatment,), rows = effects.treatments(record), []
    decimals = effects.decimals_of(record, outcome, treatment)
    for group, label, size in _later_groups(record):
        gap, private = group["less_first"][outcome], _is_one_unit(record, group)
        cells = [number(gap["estimate"], decimals), number(gap["se"], decimals)]
        rows.append(Row(label, [*cells, p_value(gap["p_value"])], private=private, size=size))
    title = effects.title_for("Differences", record, outcome, treatment)
    notes = ["These are Wald tests, so they need a strong first stage in both groups."]
    return Table(title, ["UJIVE", "SE", "p-value"], rows, notes)
