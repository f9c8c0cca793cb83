"""The right-hand side of a regression, and the clusters of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from akmvar.io.arrays import from_numpy
from akmvar_solvers.crossing import crossed, in_use, value_of_each


@dataclass(frozen=True)
class Regressors:
    """Sets of dummies beside dense terms. Any of them may be redundant."""

    sets: dict[str, np.ndarray]  # each set's level in each row, from zero
    terms: np.ndarray  # (rows, k)
    names: list[str] = field(default_factory=list)  # of the terms
    columns: Any = None  # further sparse columns, or `Dummies` in place of sets and constant
    constant: bool = True
    errors: np.ndarray | None = None  # (sampled rows, k) from the rounding of stored numbers

    @classmethod
    def of_columns(cls, columns: Any) -> "Regressors":
        return cls({}, np.empty((columns.shape[0], 0)), columns=columns, constant=False)

    @property
    def rows(self) -> int:
        return len(self.terms)

    @property
    def rounding(self) -> np.ndarray:
        """`errors`, with no rows where the terms are exact."""
        return self.terms[:0] if self.errors is None else self.errors

    def __add__(self, other: "Regressors") -> "Regressors":
        columns = [part.columns.tocsr() for part in (self, other) if part.columns is not None]
        sets = dict(self.sets)
        for name, codes in other.sets.items():
            sets[name + "'" * (name in sets)] = codes
        sampled = max(len(self.rounding), len(other.rounding))
        errors = [
            np.pad(p.rounding, ((0, sampled - len(p.rounding)), (0, 0))) for p in (self, other)
        ]
        return Regressors(
            sets,
            np.hstack([self.terms, other.terms]),
            [*self.names, *other.names],
            sparse.hstack(columns, format="csr") if columns else None,
            self.constant or other.constant,
            np.hstack(errors),
        )

    def take(self, rows: np.ndarray) -> "Regressors":
        return replace(
            self,
            sets={name: codes[rows] for name, codes in self.sets.items()},
            terms=self.terms[rows],
            columns=None if self.columns is None else self.columns[rows],
        )

    def needed_sets(self) -> list[np.ndarray]:
        """Codes of the sets that no finer one spans, largest first, or else of the constant."""
        needed: list[np.ndarray] = []
        for codes in sorted(map(renumbered, self.sets.values()), key=lambda codes: -codes.max()):
            if not any(nested(finer, codes) for finer in needed):
                needed.append(codes)
        return needed or [np.zeros(self.rows, np.int32)] * self.constant


@dataclass(frozen=True)
class Clusters:
    """Row i is in cluster `codes[i]`, which the user calls `labels[codes[i]]`. None is empty."""

    name: str
    codes: np.ndarray
    labels: Any  # an Arrow or NumPy array

    @classmethod
    def of(cls, values: np.ndarray, name: str = "cluster") -> "Clusters":
        labels, codes = np.unique(values, return_inverse=True)
        return cls(name, codes, labels)

    @property
    def count(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray | slice) -> "Clusters":
        codes = self.codes[rows]
        used = np.flatnonzero(in_use(codes))
        return Clusters(self.name, renumbered(codes), self._labels_of(used))

    def listed(self, codes: np.ndarray, most: int = 5) -> str:
        """The first few of these clusters, for a message."""
        shown = ", ".join(map(str, self._labels_of(codes[:most]).tolist()))
        more = f" and {len(codes) - most:,} more" if len(codes) > most else ""
        return f"{self.name} {shown}{more}"

    def _labels_of(self, codes: np.ndarray) -> Any:
        """Arrow would import pandas to convert the codes."""
        return self.labels.take(from_numpy(codes) if isinstance(self.labels, pa.Array) else codes)


def support(column: np.ndarray) -> int:
    """The rows on which a figure for this column rests: for a dummy, its rarer value's."""
    return int(min(np.count_nonzero(column != 0), np.count_nonzero(column != 1)))


def renumbered(codes: np.ndarray) -> np.ndarray:
    """The same levels in the same order, numbered from zero with no gap."""
    if codes.max() > 2 * len(codes):  # too sparse for a table
        return np.unique(codes, return_inverse=True)[1].astype(np.int32)
    used = in_use(codes)
    return codes if used.all() else (np.cumsum(used, dtype=np.int32) - 1).take(codes)


def crossing(sets: Sequence[np.ndarray]) -> np.ndarray:
    """Codes for the combinations of levels, in the order of the first set and then the next."""
    combined = renumbered(sets[0]).astype(np.int32, copy=False)
    for codes in sets[1:]:
        if len(combined) > combined.max() + 1 and not nested(combined, codes):
            combined = crossed(combined, codes)
    return combined


def in_one_cluster(levels: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """Mark those of `count` levels that no two clusters share, given each entry's of both."""
    alone = np.ones(count, bool)
    if len(levels):
        alone[levels[value_of_each(levels, clusters).take(levels) != clusters]] = False
    return alone


def nested(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether each level of `fine` lies within one level of `coarse`."""
    for rows in (slice(10_000), slice(None)):  # the first rows usually settle it
        if not np.array_equal(value_of_each(fine[rows], coarse[rows])[fine[rows]], coarse[rows]):
            return False
    return True
