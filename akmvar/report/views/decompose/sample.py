"""The sample of a decomposition, and how the computation went."""

from collections.abc import Iterable
from dataclasses import replace

from akmvar.report.cells import count, decimals_for, number, percent
from akmvar.report.layout import Histogram, Record, Row, Table, diagnostics_table, sample_table
from akmvar.report.views.decompose.estimates import clusters_of

_STAGES = {"input": "Input", "connected": "Connected set", "leave_out": "Leave-out set"}
_COUNTS = ("rows", "workers", "firms", "movers")


def stages_table(record: Record, outcome: str) -> Table | None:
    if not (stages := record.get("stages")):
        return None

    def gap(first: str, second: str) -> list[int]:
        return [stages[first][key] - stages[second][key] for key in _COUNTS]

    # Two stages that differ by a few units would give those units' pay away.
    gaps = {
        "input": gap("input", "leave_out"),
        "connected": gap("input", "connected") + gap("connected", "leave_out"),
    }
    decimals, rows = decimals_for([stages["leave_out"]["variance"] ** 0.5]), []
    for name, stage in stages.items():
        cells = [count(stage[key]) for key in _COUNTS]
        cells += [number(stage[key], decimals) for key in ("mean", "variance")]
        sizes = [*filter(None, gaps.get(name, ())), *(stage[key] for key in _COUNTS[:3])]
        rows.append(Row(_STAGES[name], cells, strong=name == "leave_out", size=min(sizes)))
    settings = record["settings"]
    notes = [f"The input is the rows that have all that the model needs. Moments are of {outcome}."]
    notes += [
        f"Here each level of {settings[key]} counts as a {key}."
        for key in ("worker", "firm")
        if ":" in str(settings[key])
    ]
    columns = [*map(str.capitalize, _COUNTS), "Mean", "Variance"]
    caption = "The sample, before and after pruning"
    return Table("Pruning", columns, rows, notes, name="stages", caption=caption)


def rows_table(record: Record) -> Table:
    sample = record["sample"]
    units = ("matches",) if record.get("stages") else ("workers", "movers", "firms", "matches")
    counts = {key.capitalize(): sample[key] for key in units if key in sample}
    counts |= {f"Levels of {name}": levels for name, levels in sample.get("levels", {}).items()}
    exported = [record["normalisation"]] if "normalisation" in record else []
    return replace(sample_table(sample, counts), notes=exported)


def diagnostics(record: Record) -> Table:
    found = record["diagnostics"]
    sampling = [
        item["se_sampling_error"] / item["se"]["l2co"]
        for item in record["components"].values()
        if item["se_sampling_error"] and item["se"]["l2co"]
    ]
    rows = [
        Row(f"Movers per firm, {name}", [number(value, 1)], private=name == "median")
        for name, value in found.get("movers_per_firm", {}).items()
    ]
    rows.append(Row("Solver", [found["solver"]["name"]]))
    if shares := _defined(found.get("top_eigenvalue_share", {}).values()):
        rows.append(Row("Top eigenvalue's share, at most", [percent(max(shares))]))
    for label, values in (
        ("Strongest tie of clusters, phi", [found.get("phi")]),
        ("Effective rank, kappa, at least", found.get("kappa", {}).values()),
    ):
        if defined := _defined(values):
            rows.append(Row(label, [number(min(defined))], private=True))
    if sampling:
        rows.append(Row("Sampling error of SE L2CO", [percent(max(sampling))]))
    return diagnostics_table(found, *rows)


def _defined(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def histograms(record: Record) -> list[Histogram]:
    if not (bins := record["diagnostics"].get("histograms")):
        return []
    of_movers = record["settings"]["cluster"] in ("match", "worker")
    leverage = "Movers' leverages" if of_movers else "Leverages"
    return [
        Histogram("Movers per firm", "firms", **bins["movers_per_firm"]),
        Histogram(leverage, clusters_of(record), **bins["leverage"]),
    ]
