"""How the result of `iv` is laid out."""

from akmvar.report.cells import number, percent
from akmvar.report.layout import (
    Record,
    Row,
    Table,
    View,
    diagnostics_table,
    sample_table,
    weights_note,
)
from akmvar.report.profile import profile_chart
from akmvar.report.views.iv import checklist, effects, first_stage, groups
from akmvar.variance_kinds import LABELS


def view(record: Record) -> View:
    """The estimates and the confidence sets, the first stage, and what lies behind them."""
    settings, sample, outcomes = record["settings"], record["sample"], record["outcomes"]
    counts = {"Clusters": sample["clusters"]} if settings["cluster"] else {}
    profile = first_stage.profile(record)
    tables = [
        *effects.tables(record),
        *groups.tables(record),
        *first_stage.tables(record, profile),
        *checklist.tables(record),
        sample_table(sample, counts),
        _diagnostics(record),
    ]
    return View(
        f"The effect of {' and '.join(effects.treatments(record))} on "
        + (f"{len(outcomes)} outcomes" if len(outcomes) > 1 else next(iter(outcomes))),
        _subtitle(record),
        [table for table in tables if table],
        [*effects.estimates(record), *groups.estimates(record), *checklist.estimates(record)],
        names={**effects.TESTS, **effects.ESTIMATORS, **LABELS, **checklist.NAMES, **groups.NAMES},
        level=settings["level"],
        charts=[profile_chart(profile)] if profile else [],
        profile=profile,
    )


def _subtitle(record: Record) -> str:
    settings, sample = record["settings"], record["sample"]
    rows, instruments, controls = (
        f"{sample[key]:,} {key.removesuffix('s') if sample[key] == 1 else key}"
        for key in ("rows", "instruments", "controls")
    )
    unit = f"{settings['cluster']} cluster" if settings["cluster"] else "row"
    return (
        f"{rows}, {instruments} and {controls}."
        + f" Leaving out one {unit} at a time." * ("method" in record["diagnostics"])
        + " Not centred." * (not settings["centre"])
        + weights_note(settings)
    )


def _diagnostics(record: Record) -> Table | None:
    found, rows = record["diagnostics"], []
    for name, item in record["estimates"].items():
        if error := item.get("mc_error"):
            rows.append(
                Row(
                    f"MC error of {effects.ESTIMATORS[name]}",
                    [number(error, effects.decimals_in(record["estimates"]))],
                )
            )
    if share := found.get("se_sampling_share"):
        rows.append(Row("Sampling error of SE L2CO", [percent(share)]))
    return diagnostics_table(found, *rows) if "method" in found else None
