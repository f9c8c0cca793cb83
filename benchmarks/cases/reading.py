"""Three columns of a 1 GB text or Stata file: akmvar's reader beside the library's own."""

import gzip
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.case import Case, Input, call, time_ratio

_COLUMNS = ["worker", "firm", "y"]


def _panel(workers: int) -> Any:
    import akmvar

    return akmvar.simulate(workers=workers).select([*_COLUMNS, "year", "age", "y_controls"])


def _make_csv(workers: int, path: Path) -> None:
    import pyarrow.csv

    pyarrow.csv.write_csv(_panel(workers), path)


def _make_gzip(workers: int, path: Path) -> None:
    plain = path.with_suffix(".plain")
    _make_csv(workers, plain)
    with plain.open("rb") as text, gzip.open(path, "wb", compresslevel=1) as packed:
        shutil.copyfileobj(text, packed, 2**22)
    plain.unlink()


def _make_stata(workers: int, path: Path) -> None:
    _panel(workers).to_pandas().astype(float).to_stata(path, write_index=False, version=118)


def with_akmvar(path: str, threads: str) -> dict[str, Any]:
    from akmvar.io import read
    from akmvar.runtime import session

    with session(int(threads)):
        batches = read(path).batches(labels=_COLUMNS[:2], numbers=_COLUMNS[2:])
        return {"rows": sum(batch.rows for batch in batches)}


def with_pyarrow(path: str, threads: str) -> dict[str, Any]:
    import pyarrow.csv

    pyarrow.set_cpu_count(int(threads))
    columns = pyarrow.csv.ConvertOptions(include_columns=_COLUMNS)
    return {"rows": pyarrow.csv.read_csv(path, convert_options=columns).num_rows}


def with_pyreadstat(path: str, threads: str) -> dict[str, Any]:
    import pyreadstat

    return {"rows": len(pyreadstat.read_dta(path, usecols=_COLUMNS)[0])}


def _pair(
    kind: str, data: Input, what: str, library: str, own: Callable[..., dict[str, Any]]
) -> list[Case]:
    readers = {"akmvar": with_akmvar, library: own}
    return [
        Case(
            f"read-{kind}" + f"-{name.lower()}" * (name == library),
            "reading",
            call(reader, data, "{threads}"),
            dict,
            description=f"{name}: three of the six columns of {what}",
        )
        for name, reader in readers.items()
    ]


_CSV = Input("panel-1gb.csv", partial(_make_csv, 3_000_000))
_GZIP = Input("panel-1gb.csv.gz", partial(_make_gzip, 3_000_000))
_STATA = Input("panel-1gb.dta", partial(_make_stata, 3_550_000))

CASES = [
    *_pair("csv", _CSV, "a 1 GB CSV", "PyArrow", with_pyarrow),
    *_pair("gzip", _GZIP, "that CSV, compressed with gzip", "PyArrow", with_pyarrow),
    *_pair("stata", _STATA, "a 1 GB Stata file", "pyreadstat", with_pyreadstat),
]
TARGETS = [
    time_ratio("read-csv", "read-csv-pyarrow", 1.5),
    time_ratio("read-gzip", "read-gzip-pyarrow", 1.5),
    time_ratio("read-stata", "read-stata-pyreadstat", 1.5),
]
