"""How the result of `decompose` is laid out."""

from akmvar.report.layout import Estimate, Record, View
from akmvar.report.views.decompose import between, checks, components, extras, sample, shares, split
from akmvar.report.views.decompose.estimates import (
    CLUSTERS,
    ESTIMATORS,
    OTHER_NAMES,
    component_labels,
    decimals_of,
    estimates,
    main_kind,
    outcome_of,
    sums,
)
from akmvar.variance_kinds import LABELS

_CONTROLS_FIT = {"once": " Controls are fitted once.", "joint": " Controls are fitted jointly."}


def view(whole: Record) -> View:
    """The shares of the variance, the components, any exhibits, and what lies behind them."""
    own = {
        term: item
        for term, item in whole["components"].items()
        if "between" not in whole or term != "var_mean_worker"
    }
    record = {**whole, "components": own}
    outcome, decimals = outcome_of(record, record["settings"]["outcome"]), decimals_of(own)
    tables = [
        shares.paper_table(record, outcome, decimals),
        shares.variance_table(record, outcome, decimals),
        components.components_table(record, decimals),
        components.intervals_table(record, decimals),
        shares.homoskedastic_table(record, decimals),
        *extras.group_tables(record, decimals),
        extras.projection_table(record),
        extras.second_outcome_table(record, outcome),
    ]
    charts, others = [shares.shares_chart(record, outcome)], list[Estimate]()
    names = ESTIMATORS | LABELS | component_labels({**own, **sums(record)}) | OTHER_NAMES
    names["share_workers"] += ", at most" * shares.is_bound(record)
    if "between" in record:
        tables.append(between.table(record, outcome, decimals))
        charts.append(between.chart(record))
        others += between.estimates(record)
        names |= between.names(record)
    if "split" in record:
        tables += split.tables(record, outcome, decimals)
        charts.append(split.chart(record["split"]))
        others += split.estimates(record["split"])
    if "checks" in record:
        tables += checks.tables(record, outcome)
        charts += checks.charts(record, outcome)
        others += checks.estimates(record["checks"])
    tables += [
        sample.stages_table(record, outcome),
        extras.controls_table(record),
        sample.rows_table(record),
        components.corrections_table(record, decimals),
        sample.diagnostics(record),
    ]
    sets, kind = _sets(record), main_kind(own)
    listed = " and ".join(filter(None, [", ".join(sets[:-1]), sets[-1]]))
    return View(
        f"{listed[0].upper()}{listed[1:]} effects in {outcome}",
        _subtitle(record, outcome),
        [table for table in tables if table],
        [*estimates(record), *others],
        sample.histograms(record),
        names | split.NAMES | checks.NAMES,
        grouped_by=", ".join(extras.groupings(record)) or None,
        headline=shares.headline(record, outcome),
        advice=kind
        and f"Report the corrected figures, with the {LABELS[kind]} standard error (SE).",
        charts=[chart for chart in charts if chart and chart.marks],
        facts=shares.facts(record, decimals),
        named_groups={item.group for item in others if item.group},
    )


def _sets(record: Record) -> list[str]:
    counts = record["sample"]
    return list(
        dict.fromkeys([*["worker"] * ("workers" in counts), "firm", *counts.get("levels", ())])
    )


def _subtitle(record: Record, outcome: str) -> str:
    settings, counts = record["settings"], record["sample"]
    cluster, parts = settings["cluster"], [*_sets(record), *["controls"] * ("controls" in record)]
    unit = cluster if cluster in CLUSTERS else f"{cluster} cluster"
    workers = f", {counts['workers']:,} workers" if "workers" in counts else ""
    where = f", where {settings.get('where')}" * bool(settings.get("where"))
    crossed = [
        f" The {key} is {settings[key]}." for key in ("worker", "firm") if ":" in str(settings[key])
    ]
    return (
        f"The model is {outcome} = {' + '.join(parts)} + error, on {counts['rows']:,} rows"
        f"{workers} and {counts['firms']:,} firms{where}. Leaving out one {unit} at a time."
        + "".join(crossed)
        + _CONTROLS_FIT.get((record.get("controls") or {}).get("fit", ""), "")
        + f" Weighted by {settings.get('weights')}." * bool(settings.get("weights"))
        + " LeaveOutTwoWay's convention." * (settings.get("convention") == "matlab")
    )
