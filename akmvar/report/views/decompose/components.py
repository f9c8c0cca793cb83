"""The components, their intervals, and their corrections."""

from akmvar.report.cells import intervals, number
from akmvar.report.layout import Record, Row, Table
from akmvar.report.views.decompose.estimates import (
    clusters_of,
    component_labels,
    corrected_estimate,
    kinds_of,
    main_kind,
    stayers_note,
    sums,
)
from akmvar.variance_kinds import LABELS, WEAK_LINK, meaning

_USUAL = {"debiased", "l2co", "smoothed"}


def compared_rows(components: Record, decimals: int, truth: Record) -> tuple[list[str], list[Row]]:
    """Columns and rows, with the one standard error to report. `truth` displaces the interval."""
    kind, rows = main_kind(components), []
    for term, label in component_labels(components).items():
        item, own = components[term], corrected_estimate(term, components[term])
        values = [*([truth[term]] if truth else []), item["plug_in"], item["estimate"]]
        cells = [number(value, decimals) for value in values + [own.se.get(kind)] * bool(kind)]
        if kind and not truth:
            sets = own.confidence_sets(0.95)
            cells.append(intervals(sets.get("q1") or sets.get(kind), decimals))
        rows.append(Row(label, cells))
        with_stayers = item.get("upper_bound") or item.get("stayers_imputed")
        if with_stayers and item.get("estimate_imputed") is not None:
            imputed = [""] * (len(values) - 1) + [number(item["estimate_imputed"], decimals)]
            rows.append(Row("stayers' noise imputed", imputed, indent=True))
    inference = ["SE", "95% interval"][: 1 if truth else 2] * bool(kind)
    return [*["Truth"] * bool(truth), "Plug-in", "Corrected", *inference], rows


def weak_link_note(components: Record) -> list[str]:
    labels = component_labels(components)
    weak = [label for term, label in labels.items() if components[term].get("interval_q1")]
    return [f"The interval of {'; '.join(weak)} is the weak-link one. {WEAK_LINK}"] * bool(weak)


def components_table(record: Record, decimals: int) -> Table:
    components = record["components"] | sums(record)
    columns, rows = compared_rows(components, decimals, record.get("truth", {}))
    notes = [meaning(kind, clusters_of(record)) for kind in kinds_of(components)[:1]]
    notes += weak_link_note(components) * ("truth" not in record)
    if stated := (record.get("identification") or {}).get("normalisation"):
        notes.append(f"* rests on a normalisation. {stated}")
    if components.get("var_worker", {}).get("upper_bound"):
        notes.append(
            "Var(worker) is a bound, as a stayer's match effect looks like a worker effect."
        )
    if kinds_of(components):
        notes += stayers_note(components, "the imputed row and the SEs that involve workers")
    if any("n/a" in row.cells for row in rows):
        notes.append("n/a: not identified or not defined here. The warnings say why.")
    return Table("Components", columns, rows, notes, key_column="Corrected")


def intervals_table(record: Record, decimals: int) -> Table | None:
    """Of every kind. It is shown unasked only where the user chose several kinds."""
    components, rows, kinds = record["components"] | sums(record), [], set[str]()
    for term, label in component_labels(components).items():
        item = corrected_estimate(term, components[term])
        sets = item.confidence_sets(0.95)
        rows += [Row(label)] * bool(sets)
        for kind, pieces in sets.items():
            se = number(item.se[kind], decimals) if kind in item.se else ""
            freedom = number(round(item.df[kind]), 0) if kind in item.df else ""
            rows.append(Row(LABELS[kind], [se, freedom, intervals(pieces, decimals)], indent=True))
        kinds |= sets.keys()
    notes = [meaning(kind, clusters_of(record)) for kind in kinds_of(components)]
    if "debiased" in kinds:
        notes.append("df: degrees of freedom, which allow for the noise in the SE itself.")
    notes += [WEAK_LINK] * ("q1" in kinds)
    asked = set(record["settings"].get("se") or ())
    verbose = len(asked) < 2 or asked == _USUAL
    columns = ["SE", "df", "Interval"]
    table = Table("95% intervals", columns, rows, notes, name="intervals", verbose=verbose)
    return table if rows else None


def corrections_table(record: Record, decimals: int) -> Table:
    components, rows = record["components"] | sums(record), []
    sketched = any(item["mc_error"] for item in components.values())
    for term, label in component_labels(components).items():
        plug_in, estimate, noise = map(components[term].get, ("plug_in", "estimate", "mc_error"))
        values = [None if None in (plug_in, estimate) else estimate - plug_in, *[noise] * sketched]
        rows.append(Row(label, [number(value, decimals) for value in values]))
    note = "MC error is the noise that the random draws leave in the corrected value."
    columns = ["Correction", *["MC error"] * sketched]
    return Table("Corrections", columns, rows, [note] * sketched, verbose=True)
