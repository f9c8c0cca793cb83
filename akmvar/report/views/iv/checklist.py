"""The tables of balance, compliers and monotonicity."""

from collections.abc import Iterator

from akmvar.report.cells import decimals_for, number, p_value
from akmvar.report.layout import Estimate, Record, Row, Table
from akmvar.variance_kinds import LABELS

_ARMS = {"treated": "Treated compliers' share", "untreated": "Untreated compliers' share"}
NAMES = {
    "balance": "Balance",
    "compliers": "Compliers' mean",
    "compliers_difference": "Compliers' mean less the sample's",
    "monotonicity": "Monotonicity",
    **_ARMS,
}


def tables(record: Record) -> Iterator[Table]:
    if "balance" in record:
        yield _balance(record["balance"], record)
    if "compliers" in record:
        yield _compliers(record["compliers"], record)
    for outcome, found in record.get("monotonicity", {}).items():
        yield _monotonicity(outcome, found, record["settings"]["level"])


def estimates(record: Record) -> Iterator[Estimate]:
    if balance := record.get("balance"):
        for name, own in balance["traits"].items():
            yield _estimate(name, "balance", own, balance["se_kind"])
        if balance["joint"]:
            yield _joint("all traits", "balance", balance["joint"]["p_value"])
    for name, own in record.get("compliers", {}).items():
        yield _estimate(name, "compliers", own, own["se_kind"])
        yield _estimate(name, "compliers_difference", own | own["difference"], own["se_kind"])
    for outcome, found in record.get("monotonicity", {}).items():
        for arm in _ARMS:
            for ends, mass in zip(found["bins"], found[arm], strict=True):
                term = f"{outcome}: {_bin(ends['low'], ends['high'])}"
                yield _estimate(term, arm, mass, found["se_kind"])
        if found["p_value"] is not None:
            yield _joint(f"{outcome}: all", "monotonicity", found["p_value"])


def _estimate(term: str, estimator: str, found: Record, kind: str | None) -> Estimate:
    return Estimate(
        term,
        estimator,
        found["estimate"],
        {kind: found["se"]} if kind else {},
        p_value=found.get("p_value"),
        size=found["rows"],
        plotted=False,
        df={kind: found["df"]} if kind and found["df"] else {},
    )


def _joint(term: str, estimator: str, p: float | None) -> Estimate:
    return Estimate(term, estimator, None, p_value=p, plotted=False)


def _decimals(found: Record) -> int:
    return decimals_for([found["se"] or found["sample_mean"]], 3)


def _basis(kind: str | None, own: Record, whole: Record) -> list[str]:
    """The kind of standard error, and the rows if they are not all."""
    notes = [f"SEs are {LABELS[kind]}, and p-values are from LM tests."] if kind else []
    if own["rows"] < whole["rows"]:
        notes.append("Rows that lack a trait are left out.")
    return notes


def _verdict(p: float, level: float) -> str:
    return f"{'rejected' if p < 1 - level else 'not rejected'} at {100 * (1 - level):.4g}%"


def _balance(found: Record, record: Record) -> Table:
    rows = [
        Row(
            name,
            [
                *(number(own[key], _decimals(own)) for key in ("sample_mean", "estimate", "se")),
                p_value(own["p_value"]),
            ],
            size=own["rows"],
        )
        for name, own in found["traits"].items()
    ]
    notes = ["If assignment is as good as random, a trait fixed before it shows no effect."]
    if joint := found["joint"]:
        rows.append(Row("Joint test", ["", "", "", p_value(joint["p_value"])], strong=True))
        if joint["p_value"] is not None:
            notes.append(
                f"Balance is {_verdict(joint['p_value'], record['settings']['level'])}: the joint "
                f"statistic is {joint['statistic']:.2f}, for {joint['restrictions']} "
                f"trait{'s' * (joint['restrictions'] > 1)}."
            )
    notes += _basis(found["se_kind"], found["sample"], record["sample"])
    return Table("Balance", ["Mean", "UJIVE", "SE", "p-value"], rows, notes)


def _compliers(traits: Record, record: Record) -> Table:
    rows = []
    for name, own in traits.items():
        gap = own["difference"]
        values = own["sample_mean"], own["estimate"], own["se"], gap["estimate"], gap["se"]
        cells = [number(value, _decimals(own)) for value in values]
        rows.append(Row(name, [*cells, p_value(gap["p_value"])], size=own["rows"]))
    notes = ["Compliers are weighted as in the estimate of the effect."]
    notes += _basis(own["se_kind"], own["sample"], record["sample"])
    columns = ["Sample", "Compliers", "SE", "Difference", "SE", "p-value"]
    return Table("Compliers' means", columns, rows, notes, key_column="Compliers")


def _monotonicity(outcome: str, found: Record, level: float) -> Table:
    rows = []
    for ends, *masses in zip(found["bins"], found["treated"], found["untreated"], strict=True):
        cells = [
            cell
            for mass in masses
            for cell in (
                number(mass["estimate"], 3),
                number(mass["se"], 3),
                p_value(mass["p_value"]),
            )
        ]
        size = min(mass["rows"] for mass in masses if mass["rows"])
        rows.append(Row(_bin(ends["low"], ends["high"]), cells, size=size))
    notes = [
        "Each is a share of the compliers, so under monotonicity it lies in [0, 1]. A p-value is "
        "small where a share is negative."
    ]
    if (joint := found["p_value"]) is not None:
        rows.append(Row("All, by Bonferroni", [*[""] * 5, p_value(joint)], strong=True))
        notes.append(
            f"Monotonicity is {_verdict(joint, level)}. SEs are {LABELS[found['se_kind']]}."
        )
    columns = ["Treated", "SE", "p-value", "Untreated", "SE", "p-value"]
    return Table(f"Monotonicity: {outcome}", columns, rows, notes)


def _bin(low: float | None, high: float | None) -> str:
    if low is None:
        return "any" if high is None else f"up to {high + 0.0:.10g}"
    if high is None:
        return f"over {low + 0.0:.10g}"
    return f"{low + 0.0:.6g}" if low == high else f"over {low + 0.0:.10g} to {high + 0.0:.10g}"
