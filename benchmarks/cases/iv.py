"""Judge designs with standard errors, and L3CO by itself."""

import time
from pathlib import Path
from typing import Any

from benchmarks.case import Case, Input, Target, Word, call, command, gigabytes, seconds


def simulate_cases(path: Path, cases: int, judges: int, effects: int) -> None:
    """Courts of 10 judges. A cluster is one day's docket, of about 10 cases in one period.

    The effects are those of a court and period. Each case draws any judge of its court.
    """
    import numpy as np

    from akmvar.io import write_table

    rng = np.random.default_rng(0)
    dockets = cases // 10
    docket = np.sort(rng.integers(dockets, size=cases))
    period = docket * effects // dockets
    judge = 10 * (period * (judges // 10) // effects) + rng.integers(10, size=cases)
    severity = rng.normal(0, 0.3, effects)[period] + rng.normal(0, 0.5, dockets)[docket]
    severity += rng.normal(size=cases)
    jailed = (severity + rng.normal(0, 0.2, judges)[judge] > 0).astype(np.int8)
    y = jailed * rng.normal(0.3, 0.2, cases) + 0.5 * severity + rng.normal(size=cases)
    columns = {"y": y, "jailed": jailed, "judge": judge, "period": period, "docket": docket}
    write_table(columns, path)


def time_l3co(clusters: str, size: str, threads: str) -> dict[str, Any]:
    """One call of `quadratic_form` with X ≠ Y and 100 regressors, after one that compiles."""
    import numpy as np

    import akmvar

    def timed(count: int, columns: int) -> float:
        rng, rows = np.random.default_rng(0), count * int(size)
        w, a0 = rng.normal(size=(rows, columns)), rng.normal(size=(columns, columns))
        y, x = rng.normal(size=(2, rows))
        codes, start = np.arange(rows) // int(size), time.perf_counter()
        akmvar.quadratic_form(w, a0, y, x, codes, se="l3co", threads=int(threads))
        return time.perf_counter() - start

    timed(40, 5)
    return {"call_seconds": timed(int(clusters), 100)}


def _iv(data: Input, options: str) -> tuple[Word, ...]:
    return command("iv", data, *options.split())


def _figures(record: dict[str, Any]) -> dict[str, Any]:
    ujive = record["estimates"]["ujive"]
    return {"ujive": ujive["estimate"], "se": ujive["se"], "se_kind": ujive["se_kind"]}


def _call_seconds(name: str, at_most: float) -> Target:
    return Target(f"{name}: seconds", lambda results: results[name]["call_seconds"], at_most)


_TRAITS = "ln_rounds_before_patent_app,I(state=='CA'),I(state=='MA'),I(state=='NY'),I(state=='TX')"
_EXAMINERS = _iv(
    Input("fhl_patent_examiners.parquet"),
    "--outcome ln_all_cites5 --treatment dallowed --judges examiner --absorb ind_year",
)
_CHECKLIST = _iv(
    Input("fhl_patent_examiners.parquet"),
    "--outcome ln_all_cites5 --treatment dallowed --judges examiner --absorb ind_year "
    f"--balance {_TRAITS} --compliers {_TRAITS} --monotonicity --report {{scratch}}/report.html",
)
_BAIL = _iv(
    Input("stevenson_bail.parquet"),
    "--outcome guilt --treatment jail3 --judges judge_pre --controls black+white "
    "--absorb bail_date --cluster bail_date",
)
_COURTS = "--outcome y --treatment jailed --judges judge --absorb period --cluster docket"
_LARGE = Input("cases-5m.parquet", lambda path: simulate_cases(path, 5_000_000, 5000, 50_000))
_SMALL = Input("cases-100k.parquet", lambda path: simulate_cases(path, 100_000, 100, 1000))

CASES = [
    Case(
        "examiners",
        "iv",
        _EXAMINERS,
        _figures,
        warm_up=_EXAMINERS,
        description="`iv`: patent examiners, 32,514 rows and 4,238 instruments",
    ),
    Case(
        "examiners-checklist",
        "iv",
        _CHECKLIST,
        _figures,
        warm_up=_CHECKLIST,
        description="The same, with balance and compliers for five traits, monotonicity, and the "
        "report with its figures",
    ),
    Case(
        "bail",
        "iv",
        _BAIL,
        _figures,
        warm_up=_BAIL,
        description="`iv`: bail, 331,971 rows and 8 judges, clustered by date",
    ),
    Case(
        "cases-5m",
        "iv",
        _iv(_LARGE, _COURTS),
        _figures,
        _iv(_SMALL, _COURTS),
        repeat=False,
        description="`iv`: 5 million rows, 5,000 judges, 50,000 absorbed effects "
        "and clusters of about 10",
    ),
    Case(
        "l3co-200x4",
        "l3co",
        call(time_l3co, "200", "4", "{threads}"),
        dict,
        description="`quadratic_form` with L3CO: 200 clusters of 4 rows, the call alone",
    ),
    Case(
        "l3co-2000x1",
        "l3co",
        call(time_l3co, "2000", "1", "{threads}"),
        dict,
        repeat=False,
        description="`quadratic_form` with L3CO: 2,000 single rows, the call alone",
    ),
]

TARGETS = [
    seconds("examiners", 20),
    Target(
        "examiners-checklist: CPU time over that of examiners",
        lambda found: (
            found["examiners-checklist"]["cpu_seconds"] / found["examiners"]["cpu_seconds"]
        ),
        3,
    ),
    seconds("bail", 20),
    seconds("cases-5m", 180),
    gigabytes("cases-5m", 2),
    _call_seconds("l3co-200x4", 2),
    _call_seconds("l3co-2000x1", 60),
]
