"""How much of each stage is serial, and so what more cores could give.

One thread runs everything, and times each task. A group of tasks that took w seconds, and whose
longest chain took c, would take max(c, w / P) on P cores. A job that would run beside others runs
where it starts, and counts in full.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib import import_module
from typing import Any

from benchmarks.case import Case, call
from benchmarks.panels import NATIONAL, SEEDS

_CORES = (1, 2, 16, 64, float("inf"))
# The function that does each stage. Time outside them is "The rest".
_STAGES = {
    "Reading and collapsing": "sample.panel.reading:_collapsed",
    "Ordering and pruning": "sample.panel.reading:_select",
    "The graph and its factor": "models.network.equations:Network.__init__",
    "The fit": "models.network.equations:Network.fit",
    "Sketched leverages": "engine.sketch:Sketch.extend",
    "Debiased and smoothed errors": "engine.variances.debiased:variance",
    "L2CO": "engine.variances.l2co:variance",
    "Eigenvalues": "engine.estimation:spectra",
}


class _Clocks:
    """The time so far, had there been each number of cores."""

    def __init__(self) -> None:
        import numpy as np

        self._cores, self._saved = np.array(_CORES), np.zeros(len(_CORES))

    def now(self) -> Any:
        return time.perf_counter() - self._saved

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Making the items and using the results count as serial."""
        import numpy as np

        spans = []
        for item in items:
            start = self.now()
            result = function(item)
            spans.append(self.now() - start)
            yield result
        if spans:
            work = sum(span[0] for span in spans)
            self._saved += np.sum(spans, 0) - np.maximum(np.max(spans, 0), work / self._cores)


def measure_stages(panel: str) -> dict[str, Any]:
    clocks, found = _Clocks(), {}
    start = time.perf_counter()
    import akmvar

    akmvar.decompose(akmvar.simulate(workers=10_000), threads=1, se="debiased", draws=16)
    found["Starting up"] = clocks.now() - start

    def timed(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            before, result = clocks.now(), function(*arguments)
            found[label] = found.get(label, 0) + clocks.now() - before
            return result

        return run

    for label, place in _STAGES.items():
        module, path = place.split(":")
        *classes, name = path.split(".")
        owner: Any = import_module(f"akmvar.{module}")
        owner = getattr(owner, classes[0]) if classes else owner
        setattr(owner, name, timed(label, getattr(owner, name)))
    threads = import_module("akmvar.runtime.threads")
    later = threads.Later

    def at_once(job: Callable[[], Any]) -> Any:
        (result := later(job))()
        return result

    vars(threads).update(map=clocks.map, Later=at_once)
    before = clocks.now()
    akmvar.decompose(panel, threads=1)
    whole = clocks.now() - before + found["Starting up"]
    found |= {"The rest": whole - sum(found.values()), "All": whole}
    return {"stages": {label: times.round(3).tolist() for label, times in found.items()}}


def _table(result: Mapping[str, Any]) -> str:
    lines = [
        "The speed-ups ignore the interpreter's lock and the memory's bandwidth, and also that the "
        "factor, the fit and the eigenvalues run beside other stages.",
        "",
        "| Stage | Seconds on one core | Serial share | Speed-up on 2 | On 16 | On 64 |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for label, (alone, *shared, serial) in result["stages"].items():
        gains = " | ".join(f"{alone / seconds:.1f}" for seconds in shared)
        lines.append(f"| {label} | {alone:.2f} | {serial / alone:.0%} | {gains} |")
    return "\n".join(lines)


CASES = [
    Case(
        "stages",
        "speed",
        call(measure_stages, NATIONAL),
        figures=dict,
        warm_up=call(measure_stages, SEEDS),
        repeat=False,
        description="What more cores could give, with standard errors",
        sentence=_table,
    )
]
