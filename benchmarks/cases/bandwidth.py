"""The solver's kernels against this machine's memory bandwidth."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from benchmarks.case import Case, Target, call
from benchmarks.panels import NATIONAL

_STREAMED_BYTES = 2**30  # for each array and thread, well past any cache
_REPEATS = 7


def measure_kernels(panel: str, threads: str) -> dict[str, Any]:
    """In GB/s over all threads. Each thread works on its own arrays, as it does in a run."""
    import numpy as np

    from akmvar.io import open_source
    from akmvar.models.network.equations import firm_graph
    from akmvar.sample.panel import read_panel
    from akmvar_solvers.approximate_cholesky import elimination_order
    from akmvar_solvers.lanes import LINE_BYTES, aligned_zeros

    count = int(threads)
    graph = firm_graph(read_panel(open_source(panel), "worker", "firm", ["y"]))
    graph = graph.renumbered(elimination_order(graph))
    lines = [aligned_zeros((2, graph.nodes, 16), np.float32) for _ in range(count)]
    product = _fastest(lambda thread: graph.multiply(*lines[thread]), count)
    arrays = np.ones((count, 2, _STREAMED_BYTES // 8))
    stream = _fastest(lambda thread: np.add(*arrays[thread], out=arrays[thread, 0]), count)
    # An entry is an index, a weight and the neighbour's line. A node is read and written.
    moved = 2 * graph.edges * (8 + LINE_BYTES) + graph.nodes * (8 + 2 * LINE_BYTES)
    return {
        "stream_gb_per_second": count * 3 * _STREAMED_BYTES / stream / 1e9,
        "product_gb_per_second": count * moved / product / 1e9,
        "product_milliseconds": 1e3 * product,
    }


def _fastest(work: Callable[[int], object], threads: int) -> float:
    from concurrent.futures import ThreadPoolExecutor

    times = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(_REPEATS):
            start = time.perf_counter()
            list(pool.map(work, range(threads)))
            times.append(time.perf_counter() - start)
    return min(times)


def _sentence(result: Mapping[str, Any]) -> str:
    return (
        f"One product with the Laplacian on firms takes {result['product_milliseconds']:.1f} ms "
        f"for 16 columns, and moves {result['product_gb_per_second']:.0f} GB a second. "
        f"The memory's bandwidth is {result['stream_gb_per_second']:.0f} GB a second."
    )


CASES = [
    Case(
        "bandwidth",
        "speed",
        call(measure_kernels, NATIONAL, "{threads}"),
        dict,
        repeat=False,
        description="The solver's kernel",
        sentence=_sentence,
    )
]

TARGETS = [
    Target(
        "national: bytes a second through the Laplacian product, over the memory bandwidth",
        lambda r: r["bandwidth"]["product_gb_per_second"] / r["bandwidth"]["stream_gb_per_second"],
    )
]
