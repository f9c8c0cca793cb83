"""The exhibits of `decompose` on a register of 10.7 million rows, beside the plain run."""

from typing import Any

from benchmarks.case import Case, command, time_ratio
from benchmarks.panels import REGISTER, SMALL_REGISTER


def _case(name: str, *options: str) -> Case:
    def figures(record: dict[str, Any]) -> dict[str, Any]:
        return {"rows": record["sample"]["rows"]}

    words, warm_up = (command("decompose", panel, *options) for panel in (REGISTER, SMALL_REGISTER))
    text = f"A register of 10.7 million rows, with standard errors (`{' '.join(options)}`)"
    return Case(name, "exhibits", words, figures, warm_up, description=text)


CASES = [
    _case("exhibits-between-time", "--between", "--time", "year"),
    _case("exhibits-split", "--split", "female"),
    _case("exhibits-split-periods", "--split", "year >= 2010"),
]
TARGETS = [
    time_ratio("exhibits-between-time", "register-se", 2),
    time_ratio("exhibits-split", "register-se", 3),
    time_ratio("exhibits-split-periods", "register-se"),
]
