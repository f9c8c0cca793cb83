"""Every reason for which a row is dropped, and the count of the rows under each.

Programs read these texts as the keys of `sample.dropped`, so they must not change.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NoReturn

from akmvar.errors import InputError

NOT_SELECTED = "excluded by the where condition"
UNDECIDED = "missing value in the where condition"

MISSING = "missing {}"  # of a column, or of its role: worker, firm, outcome, weight
NOT_FINITE = "missing or infinite {}"  # of a column or a term
INFINITE_OUTCOME = "infinite outcome"
NO_LOG = "zero or negative outcome, which has no log"
ZERO_WEIGHT = "zero weight"
NO_CONTROL = NOT_FINITE.format("control")
NO_ABSORBED = MISSING.format("absorbed effect")

SINGLED_OUT = "only row of a control or an absorbed level"
LEVERAGE_ONE = "leverage one"
SINGLETON = "alone in an absorbed effect"

UNCONNECTED = "outside the connected set"
ONLY_LINK = "worker is the only link between some firms"
CUT_OFF = "firm is cut off without such workers"
ONE_ROW = "worker has one row"
NOT_LEFT_OUT = "an effect would be lost with its cluster"


@dataclass
class Tally:
    """The rows read and dropped so far, so that an error can say what each step left."""

    rows_read: int = 0
    counts: Counter[str] = field(default_factory=Counter)  # zeros keep the steps in order

    @property
    def dropped(self) -> dict[str, int]:
        return {reason: int(rows) for reason, rows in self.counts.items() if rows}

    def require_rows(self) -> None:
        if self.counts.total() == self.rows_read:
            self.fail("No rows are left.")

    def fail(self, problem: str) -> NoReturn:
        left, steps = self.rows_read, [f"{self.rows_read:,} rows read"]
        for reason, rows in self.dropped.items():
            left -= rows
            steps.append(f"{left:,} left after dropping {rows:,} ({reason})")
        raise InputError(f"{problem} Steps: {'; '.join(steps)}.")
