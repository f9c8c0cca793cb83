"""The engine for any design: are all firm effects zero?"""

from typing import Any

from benchmarks.case import Case, Input, Word, command, time_ratio
from benchmarks.panels import NATIONAL, SMALL


def _test(panel: Input) -> tuple[Word, ...]:
    model = ("--outcome", "y", "--zero", "firm", "--absorb", "worker,year")
    return command("test", panel, *model, "--cluster", "worker")


def _figures(record: dict[str, Any]) -> dict[str, Any]:
    return {"rows": record["sample"]["rows"], "restrictions": record["restrictions"]}


def _case(name: str, panel: Input, size: str) -> Case:
    # A smaller panel would be solved directly, and leave the iterative kernels to compile.
    text = f"`test`: {size} and worker clusters"
    return Case(name, "restrictions", _test(panel), _figures, _test(SMALL), description=text)


CASES = [
    _case("test-firm-effects", SMALL, "14,000 firm effects, 0.94 million rows"),
    _case("test-firm-effects-national", NATIONAL, "130,000 firm effects, 9.4 million rows"),
]
TARGETS = [
    time_ratio("test-firm-effects", "workers-160k-se-worker-clusters", 2),
    time_ratio("test-firm-effects-national", "national-se-worker-clusters", 2),
]
