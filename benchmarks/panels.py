"""The simulated panels that several cases share."""

from functools import partial
from pathlib import Path
from typing import Any

import akmvar
from benchmarks.case import Input


def _simulated(name: str, workers: int, graph: Any = "national") -> Input:
    return Input(name, lambda path: akmvar.simulate(path, workers=workers, graph=graph))


def _make_untidy(workers: int, path: Path) -> None:
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    table = akmvar.simulate(workers=workers).select(["worker", "firm", "year", "age", "y_controls"])
    table = table.take(np.random.default_rng(0).permutation(table.num_rows))
    for position, (name, prefix) in enumerate([("worker", "P"), ("firm", "F")]):
        digits = pc.utf8_lpad(table[name].cast(pa.string()), 9, "0")
        table = table.set_column(position, name, pc.binary_join_element_wise(prefix, digits, "-"))
    pq.write_table(table, path)


def _make_register(workers: int, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from benchmarks.register import make_register

    pq.write_table(pa.table(make_register(workers)), path)


TINY = _simulated("workers-5k.parquet", 5_000)
SEEDS = _simulated("workers-40k.parquet", 40_000)
SMALL = _simulated("workers-160k.parquet", 160_000)
NATIONAL = _simulated("national.parquet", 1_600_000)
REGIONAL = _simulated("regional.parquet", 1_600_000, "regional")
MIXED = _simulated("mixed.parquet", 1_600_000, "mixed")
# NATIONAL and SEEDS with text ids and shuffled rows.
UNTIDY = Input("untidy.parquet", partial(_make_untidy, 1_600_000))
SMALL_UNTIDY = Input("untidy-40k.parquet", partial(_make_untidy, 40_000))
# 94 million rows, in parts.
HUGE = _simulated("workers-16m", 16_000_000)
# 305 million.
VAST = _simulated("workers-52m", 52_000_000)
# 10.7 million rows over 20 years, with job titles and groups.
REGISTER = Input("register.parquet", partial(_make_register, 800_000))
SMALL_REGISTER = Input("register-80k.parquet", partial(_make_register, 80_000))
