"""The manual's page of timings: its figures, its tables and its plot.

The page is drawn from `performance.json`, which is in git beside it. A run replaces the entries of
its own cases there, so every other row and point stays as it was.
"""

import json
import os
import platform
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.case import Case

Results = Mapping[str, Mapping[str, Any]]
_START = "<!-- `python -m benchmarks` writes what follows. -->\n"
_END = "<!-- End of what `python -m benchmarks` writes. -->\n"

# Each table's heading, and its groups of cases. Any other group gets a table under its own name.
_TABLES = {
    "Beside other packages": ("peers", "slow"),
    "`decompose` on 9.4 million rows": ("speed",),
    "`decompose` on smaller and larger panels": ("scale",),
    "`decompose` on a register, and with richer models": ("register", "models", "exhibits"),
    "The other commands": ("iv", "restrictions", "twoway", "anderson-rubin", "l3co"),
    "Starting up": ("start",),
}


@cache
def machine(threads: int) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return (
        f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GB, "
        f"{platform.system()}, Python {platform.python_version()}, {threads} threads"
    )


def write(fresh: Results, cases: list[Case], folder: Path) -> None:
    """Put the fresh results in the page, and keep those of the other cases."""
    record, page = folder / "performance.json", folder / "performance.md"
    known = {**(json.loads(record.read_text("utf-8")) if record.exists() else {}), **fresh}
    results = {case.name: _rounded(known[case.name]) for case in cases if case.name in known}
    entries = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results.items())
    record.write_text("{\n" + ",\n".join(entries) + "\n}\n", "utf-8")

    above, _, rest = (page.read_text("utf-8") if page.exists() else "").partition(_START)
    text = "\n\n".join(_paragraphs(results, [case for case in cases if case.name in results]))
    page.write_text(f"{above}{_START}\n{text}\n\n{_END}{rest.partition(_END)[2]}", "utf-8")
    if any(result.get("series") for result in fresh.values()):
        _plot(results, folder / "time-against-rows.png")


def _rounded(result: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: float(f"{value:.5g}") if isinstance(value, float) else value
        for key, value in result.items()
        if value is not None
    }


def _paragraphs(results: Results, cases: list[Case]) -> Iterator[str]:
    machines: dict[str, list[str]] = {}
    for name, result in results.items():
        machines.setdefault(result["machine"], []).append(f"`{name}`")
    for place, (hardware, names) in enumerate(sorted(machines.items(), key=lambda m: -len(m[1]))):
        yield f"{', '.join(names)}: on {hardware}." if place else f"Measured on {hardware}."

    headings = {group: heading for heading, groups in _TABLES.items() for group in groups}
    sections: dict[str, list[Case]] = {heading: [] for heading in _TABLES}
    for case in cases:
        sections.setdefault(headings.get(case.group, case.group.capitalize()), []).append(case)
    by_name = {case.name: case for case in cases}
    for heading, members in sections.items():
        if members:
            yield f"## {heading}"
        timed = [case for case in members if not case.sentence or "failed" in results[case.name]]
        if timed:
            # A peer's row comes after those of akmvar on the same input.
            names = dict.fromkeys(name for case in timed for name in (*case.beside, case.name))
            rows = [by_name[name] for name in names if name in by_name]
            yield "\n".join(_table(rows, results, compared=any(case.beside for case in timed)))
        for case in members:
            if case not in timed:
                yield f"**{case.description}** (`{case.name}`). {case.sentence(results[case.name])}"


def _table(cases: list[Case], results: Results, compared: bool) -> Iterator[str]:
    yield "| Case | Seconds | Peak GB |" + " Rows kept | Var(firm) |" * compared + " Name |"
    yield "|---|--:|--:|" + "--:|--:|" * compared + "---|"
    for case in cases:
        result = results[case.name]
        cells = [("akmvar: " if compared and not case.beside else "") + case.description]
        if "failed" in result:
            cells += [result["failed"].replace("|", "/"), "", *["", ""] * compared]
        else:
            seconds = result.get("call_seconds", result["seconds"])
            digits = 2 if seconds < 1 else 1 if seconds < 100 else 0
            cells += [f"{seconds:.{digits}f}", f"{result['gigabytes']:.2f}"]
            if compared:
                firms = result.get("var_firm")
                cells += [f"{result['rows']:,}", "" if firms is None else f"{firms:.5f}"]
        yield f"| {' | '.join(cells)} | `{case.name}` |"


def _plot(results: Results, path: Path) -> None:
    """One line for each `series` that the cases name."""
    series: dict[str, list[tuple[int, float]]] = {}
    for result in results.values():
        if result.get("series"):
            series.setdefault(result["series"], []).append((result["rows"], result["seconds"]))
    if not series:
        return
    from matplotlib.figure import Figure
    from matplotlib.ticker import StrMethodFormatter

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (label, points), marker in zip(sorted(series.items()), "os^Dv<>", strict=False):
        rows, seconds = zip(*sorted(points), strict=True)
        axes.loglog([count / 1e6 for count in rows], seconds, marker=marker, label=label)
    axes.set(xlabel="Rows in the sample, millions", ylabel="Seconds, from file to answer")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)
