"""The variance between and within firms."""

from collections.abc import Iterator
from dataclasses import replace

from akmvar.report.cells import number, percent
from akmvar.report.layout import Chart, Estimate, Mark, Record, Row, Table
from akmvar.report.views.decompose.estimates import ESTIMATORS, compared

_ROWS = {
    "between": "Between firms",
    "firms": "Var(firm)",
    "sorting": "2 Cov(mean worker, firm)",
    "mean_worker": "Var(mean worker)",
    "controls_between": "Controls",
    "within": "Within firms",
    "worker_within": "Var(worker - mean)",
    "controls_within": "Controls",
    "residual": "Residual",
}
_TOTALS = ("between", "within")
_TERMS = {
    "var_mean_worker": "mean_worker",
    "var_between_firms": "between",
    "var_within_firms": "within",
    "var_worker_within": "worker_within",
}
_EQUAL, _EQUAL_LABEL = "var_firm_equal_weights", "Var(firm), equal weights"


def _label(key: str, item: Record) -> str:
    bound = ", at most" * bool(item.get("upper_bound")) + ", at least" * bool(
        item.get("lower_bound")
    )
    return _ROWS[key] + bound


def _rows(record: Record) -> dict[str, Record]:
    rows = record["between"]["rows"]
    return {k: v for k, v in rows.items() if "controls" in record or not k.startswith("controls")}


def table(record: Record, outcome: str, decimals: int) -> Table:
    def cells(item: Record) -> list[str]:
        se = item["se"].get("debiased")
        values = [number(item[key], decimals) for key in ("plug_in", "estimate")]
        return [*values, "" if se is None else number(se, decimals)]

    rows, found, var_y = [], _rows(record), record["table"]["var_y"]
    bounded = found["between"].get("upper_bound", False)
    for key, item in found.items():
        shown = [*cells(item), percent(item["estimate"] / var_y)]
        shown += [number(item.get("estimate_imputed", item["estimate"]), decimals)] * bounded
        rows.append(Row(_label(key, item), shown, key not in _TOTALS, strong=key in _TOTALS))
    rows.append(Row(_EQUAL_LABEL, cells(record["between"][_EQUAL])))
    notes = [
        "Mean worker is the mean worker effect in the firm. SE is the debiased one. The last row "
        "counts each firm once, and the others count each row."
    ]
    notes += ["Controls include their covariances with the effects."] * ("controls" in record)
    notes += [
        "The bounds leave stayers' match effects in their worker effects. Imputed takes them out, "
        "as if they varied like those of movers. It has no SE."
    ] * bounded
    columns = ["Plug-in", "Corrected", "SE", "Share", *["Imputed"] * bounded]
    caption = f"The variance of {outcome} between and within firms"
    return Table("By firm", columns, rows, notes, False, "Corrected", "between", caption)


def chart(record: Record) -> Chart:
    marks = [
        Mark(ESTIMATORS[estimator], _label(key, item), item[estimator] / record["table"]["var_y"])
        for estimator in ("plug_in", "estimate")
        for key, item in _rows(record).items()
        if not key.startswith("controls")
    ]
    return Chart("between", "bars", "Shares of the variance between and within firms", marks)


def estimates(record: Record) -> Iterator[Estimate]:
    found = record["between"]
    items = {term: found["rows"][key] for term, key in _TERMS.items()} | {_EQUAL: found[_EQUAL]}
    for term, item in items.items():
        for each in compared(term, item):
            yield replace(each, plotted=False, verbose=each.estimator == "plug_in")


def names(record: Record) -> dict[str, str]:
    rows = record["between"]["rows"]
    return {term: _label(key, rows[key]) for term, key in _TERMS.items()} | {_EQUAL: _EQUAL_LABEL}
