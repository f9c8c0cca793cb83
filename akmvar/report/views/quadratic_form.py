"""What `akmvar.quadratic_form` shows."""

from akmvar.report.cells import decimals_for, intervals, number, percent
from akmvar.report.layout import Estimate, Record, Row, Table, View, diagnostics_table, sample_table
from akmvar.variance_kinds import LABELS, WEAK_LINK, meaning

_ESTIMATORS = {"plug_in": "Plug-in", "estimate": "Leave-out", "khatri_rao": "Khatri-Rao"}


def view(record: Record) -> View:
    sets = {"q1": [record["interval_q1"]]} if record.get("interval_q1") else {}
    main = Estimate(
        "theta", "estimate", record["estimate"], record["se"], sets, df=record.get("df", {})
    )
    estimates = [
        main if key == "estimate" else Estimate("theta", key, record[key])
        for key in _ESTIMATORS
        if key in record
    ]
    decimals = decimals_for([main.value, *main.se.values()])
    rows = [
        Row(_ESTIMATORS[e.estimator], [number(e.value, decimals)], strong=e is main)
        for e in estimates
    ]
    errors = [
        Row(LABELS[kind], [number(main.se.get(kind), decimals), intervals(pieces, decimals)])
        for kind, pieces in main.confidence_sets(0.95).items()
    ]
    tables = [Table("Estimates", ["theta"], rows)]
    if errors:
        notes = [*map(meaning, main.se), *[WEAK_LINK] * bool(main.sets.get("q1"))]
        tables.append(Table("Standard errors", ["Std. error", "95% interval"], errors, notes))
    sample = record["sample"]
    tables += [sample_table(sample, {"Clusters": sample["clusters"]}), computation(record)]
    return View(
        "Quadratic form", "Leaving out one cluster", tables, estimates, names=LABELS | _ESTIMATORS
    )


def computation(record: Record) -> Table:
    found, rows = record["diagnostics"], []
    if found["draws"]:
        rows.append(Row("Monte Carlo error", [number(record["mc_error"])]))
    if share := found.get("top_eigenvalue_share"):
        rows.append(Row("Top eigenvalue's share", [percent(share)]))
    return diagnostics_table(found, *rows)
