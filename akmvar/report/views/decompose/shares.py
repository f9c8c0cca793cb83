"""The answer: each part's share of the variance, as a sentence, a table and a figure."""

from collections.abc import Iterator

from akmvar.options import split_outside_brackets, texts_of
from akmvar.report.cells import bracketed, count, number, percent
from akmvar.report.layout import Chart, Mark, Record, Row, Table
from akmvar.report.views.decompose.estimates import (
    ESTIMATORS,
    SHARES,
    component_labels,
    corrected_estimate,
    label_of,
    main_kind,
    ratios,
    stayers_note,
)
from akmvar.variance_kinds import LABELS

_PARTS = {
    "workers": "Workers",
    "firms": "Firms",
    "sorting": "Sorting, 2 Cov(worker, firm)",
    "controls": "Controls",
    "controls_workers": "2 Cov(controls, worker)",
    "controls_firms": "2 Cov(controls, firm)",
    "residual": "Residual",
}
_BOTH = ("plug_in", "estimate")
_ON_THE_BOUND = "The corrected workers' share, residual and correlation use the upper bound."


def is_bound(part: Record) -> bool:
    return bool(part["components"].get("var_worker", {}).get("upper_bound"))


def share_of(part: Record, row: str, estimator: str = "estimate") -> float | None:
    """`part` is a record, or a part of a split."""
    table = part["table"]
    value = table["rows"].get(row, {}).get(estimator)
    return None if value is None else value / table["var_y"]


def headline(record: Record, outcome: str) -> str:
    if not record.get("table"):
        return ""
    rows = record["table"]["rows"]
    nouns = {"firms": "firms", "sorting": "sorting"}
    nouns |= {row: row.removeprefix("var_") for row in rows if row.startswith("var_")}
    clauses: list[str] = []
    for row, noun in (nouns | {"workers": "workers"}).items():
        if (share := share_of(record, row)) is not None:
            amount = "at most " * (row == "workers" and is_bound(record))
            amount += percent(share, int(abs(share) < 0.095))
            first = f"{noun[0].upper()}{noun[1:]} account{'s' * (noun[-1] != 's')} for {amount}"
            clauses.append(
                f"{noun} for {amount}" if clauses else f"{first} of the variance of {outcome}"
            )
    if not clauses:
        return ""
    sentence = ", and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]])) + "."
    if any(item.get("normalised") for item in record["components"].values()):
        return f"{sentence} Some of these rest on a normalisation."
    return sentence + " The workers' share is not identified." * (
        "workers" in rows and share_of(record, "workers") is None
    )


def variance_table(record: Record, outcome: str, decimals: int) -> Table | None:
    if not (table := record.get("table")):
        return None
    quoted, kind = ratios(record), main_kind(record["components"])

    def cells(key: str) -> list[str]:
        pairs = ((table["rows"][key][each], share_of(record, key, each)) for each in _BOTH)
        return [
            cell for value, share in pairs for cell in (number(value, decimals), percent(share))
        ]

    def error(term: str) -> float | None:
        return quoted[term].se.get(kind) if term in quoted else None

    rows = []
    for key in _shown_parts(table):
        se = error(_share_term(key))
        rows.append(Row(_label(key, record), cells(key) + [percent(se, 2)] * (se is not None)))
    rows.append(Row("Total", [number(table["var_y"], decimals), percent(1)] * 2, strong=True))
    if "cov" in record["components"]:
        plug_in, estimate = (number(table["correlation"].get(key), 3) for key in _BOTH)
        se = error("correlation")
        last = ["", number(se, 4)] * (se is not None)
        rows.append(Row("Corr(worker, firm)", [plug_in, "", estimate, *last]))
    with_errors = any(len(row.cells) > 4 for row in rows)
    notes = ["Plug-in takes noise in the estimated effects for real differences."]
    notes += [_ON_THE_BOUND] * is_bound(record)
    notes += ["SE is that of the corrected share, or of the correlation."] * with_errors
    return Table(
        f"Variance of {outcome}",
        ["Plug-in", "Share", "Corrected", "Share", *["SE"] * with_errors],
        rows,
        notes,
        key_column="Corrected",
        name="shares",
        caption=f"Shares of the variance of {outcome}",
    )


def homoskedastic_table(record: Record, decimals: int) -> Table | None:
    table, key = record.get("table"), "homoskedastic"
    if not table or table["rows"]["firms"].get(key) is None:
        return None
    rows = [
        Row(
            _label(part, record).removesuffix(", at most"),
            [number(table["rows"][part][key], decimals), percent(share_of(record, part, key))],
        )
        for part in _shown_parts(table)
    ]
    rows.append(Row("Corr(worker, firm)", [number(table["correlation"].get(key), 3)]))
    note = "This correction takes the rows' errors as independent, with one variance."
    return Table("Homoskedastic", ["Estimate", "Share"], rows, [note], verbose=True)


def shares_chart(record: Record, outcome: str) -> Chart | None:
    if not record.get("table"):
        return None
    quoted, kind, marks = ratios(record), main_kind(record["components"]), []
    for estimator in _BOTH:
        for key, label, share in _summed_shares(record, estimator):
            item = quoted.get(_share_term(key)) if estimator == "estimate" else None
            ends = item.wald(kind, 0.95) if item and kind in item.se else None
            if share is not None:
                marks.append(Mark(ESTIMATORS[estimator], label, share, ends and ends[1] - share))
    across = "Lines are 95% intervals" * any(mark.reach for mark in marks)
    return Chart("shares", "bars", f"Shares of the variance of {outcome}", marks, across)


def paper_table(record: Record, outcome: str, decimals: int) -> Table | None:
    """All that a paper's main table has."""
    if not (table := record.get("table")):
        return None
    components = record["components"]
    quoted, kind = ratios(record), main_kind(components)
    rows = [Row(f"Var({outcome})", [number(table["var_y"], decimals)] * 2)]
    for term, label in component_labels(components).items():
        rows.append(Row(label, [number(components[term][key], decimals) for key in _BOTH]))
        if (se := corrected_estimate(term, components[term]).se.get(kind)) is not None:
            rows.append(Row("", ["", bracketed(se, decimals)]))
    if "cov" in components:
        rows.append(Row("Corr(worker, firm)", [number(table["correlation"][k], 3) for k in _BOTH]))
        if "correlation" in quoted and kind in quoted["correlation"].se:
            rows.append(Row("", ["", bracketed(quoted["correlation"].se[kind], 3)]))
    rows.append(Row("Shares of the variance", strong=True))
    for (_, label, plug_in), (*_, share) in zip(
        *(_summed_shares(record, k) for k in _BOTH), strict=True
    ):
        rows.append(Row(label, [percent(plug_in), percent(share)], indent=True))
    rows.append(Row(_fit_label(record), [_r_squared(record, key) for key in _BOTH]))
    rows.append(Row("Model and sample", strong=True))
    rows += [Row(row.label, [*row.cells] * 2, indent=True) for row in _controls(record)]
    sample = record["sample"]
    counts = [key for key in ("rows", "workers", "movers", "firms") if key in sample]
    rows += [Row(key.capitalize(), [count(sample[key])] * 2, indent=True) for key in counts]
    notes = [f"Standard errors, of the {LABELS[kind]} kind, are in brackets."] if kind else []
    notes += [_ON_THE_BOUND] * is_bound(record)
    notes += stayers_note(components, "the standard errors that involve workers") * bool(kind)
    if stated := (record.get("identification") or {}).get("normalisation"):
        notes.append(f"* rests on a normalisation. {stated}")
    caption = f"Decomposition of the variance of {outcome}"
    return Table(
        "", ["Plug-in", "Corrected"], rows, notes, name="main", caption=caption, paper=True
    )


def facts(record: Record, decimals: int) -> list[Row]:
    """For a column beside other results."""
    if not record.get("table"):
        return []
    return [
        Row("Variance of the outcome", [number(record["table"]["var_y"], decimals)]),
        Row("R-squared, plug-in", [_r_squared(record, "plug_in")]),
        Row(_fit_label(record, "R-squared, corrected"), [_r_squared(record, "estimate")]),
        *_controls(record),
    ]


def _r_squared(record: Record, estimator: str) -> str:
    residual = share_of(record, "residual", estimator)
    return number(None if residual is None else 1 - residual, 3)


def _fit_label(record: Record, label: str = "R-squared") -> str:
    return label + ", at most" * is_bound(record)


def _controls(record: Record) -> list[Row]:
    settings = record["settings"]
    # A formula that takes terms away again is shown whole.
    terms = [
        term
        for text in texts_of(settings.get("controls"))
        for term in split_outside_brackets(
            text, "+," * (len(split_outside_brackets(text, "-")) == 1)
        )
    ]
    sets = [
        s for text in texts_of(settings.get("absorb")) for s in split_outside_brackets(text, "+,")
    ]
    labels = [f"Control: {term}" for term in terms if term] + [f"Effects of {s}" for s in sets if s]
    return [
        Row("Controls", ["Yes" if labels else "No"]),
        *(Row(label, ["Yes"]) for label in labels),
    ]


def _summed_shares(record: Record, estimator: str) -> Iterator[tuple[str, str, float | None]]:
    """With the controls and their covariances as one."""
    parts = _shown_parts(record["table"])
    for key in parts:
        if key == "controls":
            own = [share_of(record, each, estimator) for each in parts if each.startswith(key)]
            total = None if None in own else sum(filter(None, own))
            yield key, "Controls, with covariances", total
        elif not key.startswith("controls"):
            label = "Sorting" if key == "sorting" else _label(key, record)
            yield key, label, share_of(record, key, estimator)


def _shown_parts(table: Record) -> list[str]:
    rows = table["rows"]
    return [key for key in rows if any(rows[key].values()) or not key.startswith("controls")]


def _share_term(key: str) -> str:
    return SHARES.get(key, key.replace("var", "share", 1))


def _label(key: str, record: Record) -> str:
    if key in _PARTS:
        return _PARTS[key] + ", at most" * (key == "workers" and is_bound(record))
    if key not in record["components"]:
        return f"2 Cov(controls, {key.removeprefix('controls_')})"
    return "2 " * key.startswith("cov") + label_of(record["components"][key]["parts"])
