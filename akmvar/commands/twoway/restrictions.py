"""The null hypothesis Bβ = b, from the options `zero` and `null`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real

import numpy as np

from akmvar.commands.twoway.record import Null
from akmvar.errors import InputError
from akmvar.options import Names, split_outside_brackets

_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)(?:\[[^\]]*\])?"  # as in I((age - 40)**2) or C(region)[2]


@dataclass(frozen=True)
class Restrictions:
    matrix: np.ndarray  # B, (restrictions, coefficients)
    values: np.ndarray  # b

    @classmethod
    def of(
        cls, names: Sequence[str], slopes: int, treatments: int, zero: Names, null: Null
    ) -> "Restrictions":
        """With neither option, the first `slopes` coefficients are zero, if they are several.

        A bare number is the null of the first `treatments`, or with none, of every slope.
        """
        identity = np.eye(len(names))
        if zero is None and null is None:
            return cls(identity[: slopes * (slopes > 1)], np.zeros(slopes * (slopes > 1)))
        rows = [(identity[i], 0.0) for i in ([] if zero is None else _positions_of(zero, names))]
        zeros = len(rows)
        if (number := _number(null)) is not None:
            rows += [(row, number) for row in identity[: treatments or slopes or 1]]
        elif isinstance(null, str | list | tuple):
            rows += [_equation(text, names) for text in listed(null)]
        if null is not None and len(rows) == zeros:
            raise InputError('null must be a number, or equations such as "x = 1, w + z = 0".')
        matrix = np.reshape([row for row, _ in rows], (-1, len(names)))
        found = cls(matrix, np.array([value for _, value in rows]))
        found._check()
        return found

    def _check(self) -> None:
        if not (np.isfinite(self.matrix).all() and np.isfinite(self.values).all()):
            raise InputError("The numbers in null must be finite.")
        if len(self.values) and np.linalg.matrix_rank(self.matrix) < len(self.values):
            raise InputError(
                "One of the restrictions in zero and null is empty, or repeats or contradicts the "
                "others."
            )

    @property
    def nulls(self) -> np.ndarray:
        """The value of each coefficient that a restriction has to itself, and else zero."""
        nulls = np.zeros(self.matrix.shape[1])
        for row, value in zip(self.matrix, self.values, strict=True):
            if np.count_nonzero(row) == 1:
                nulls[row != 0] = value / row.sum()
        return nulls


def written_out(null: Null) -> Null:
    """Values by name as equations, which a command line can repeat."""
    if not isinstance(null, Mapping):
        return null
    for term, given in null.items():
        if _number(given) is None:
            raise InputError(f"null must give a number for {term!r}, not {given!r}.")
    return [f"{term} = {_number(given)!r}" for term, given in null.items()]


def listed(names: str | Sequence[str], marks: str = ",") -> list[str]:
    """Names from a list, or from one text with `marks` between them (and not within brackets)."""
    if not isinstance(names, str):
        return [str(name) for name in (names if isinstance(names, Iterable) else [names])]
    return [part for part in split_outside_brackets(names, marks) if part]


def _number(given: object) -> float | None:
    try:
        is_number = isinstance(given, Real | str) and not isinstance(given, bool)
        return float(given) if is_number else None  # type: ignore[arg-type]
    except ValueError:
        return None


def _equation(text: str, names: Sequence[str]) -> tuple[np.ndarray, float]:
    """A row of B and its b. Formulaic does the algebra, on names that it can read."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    def renamed(word: str) -> str:
        if (number := _number(word)) is not None and word not in names:
            return np.format_float_positional(number, trim="0")
        position, *others = _positions_of([word], names, "null")
        if others:
            raise InputError(f"null names {word!r}, which has several coefficients. Name one.")
        return f"b{position}"

    unreadable = InputError(f'null must hold linear equations such as "x + z = 1", not {text!r}.')
    if len(sides := split_outside_brackets(text, "=")) != 2 or not all(sides):
        raise unreadable
    whole = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    word = rf"(?:{whole})(?![^\s+*/)-])|[\d.]+[eE][+-]?\d+|`[^`]*`|\w+{_BRACKETS}|[^\s+*/()-]+"
    left, right = (re.sub(word, lambda found: renamed(found[0]), side) for side in sides)
    equation = f"({left}) - ({right})"  # it cannot read "= -1"
    try:
        found = LinearConstraints.from_spec(equation, [f"b{i}" for i in range(len(names))])
    except (FormulaicError, RuntimeError, ArithmeticError, LookupError, ValueError):
        raise unreadable from None
    return found.constraint_matrix[0], float(found.constraint_values[0])


def _positions_of(
    wanted: str | Sequence[str], names: Sequence[str], option: str = "zero"
) -> list[int]:
    """The coefficients named. A term of several columns, such as C(region), stands for them all."""
    found: set[int] = set()
    for term in [str(wanted)] if wanted in names else listed(wanted, ",+"):
        matches = [i for i, name in enumerate(names) if name == term]
        for key in (_plain, _factors):
            matches = matches or [
                i for i, name in enumerate(names) if key(term) in map(key, (name, _term_of(name)))
            ]
        if not matches:
            nearest = get_close_matches(term, names, cutoff=0)
            raise InputError(
                f"{option} names {term!r}, which is not an estimated coefficient. "
                f"The nearest are {', '.join(nearest)}."
            )
        found.update(matches)
    return sorted(found)


def _term_of(name: str) -> str:
    return re.sub(r"\[.*?\](?=:|$)", "", name)


def _plain(term: str) -> str:
    """Formulas are respaced when they are read, and columns are found in either case."""
    return re.sub("[ `]", "", term).replace("^", "**").casefold()


def _factors(term: str) -> set[str]:
    """In any order, and with C(region) the same as region, whatever its base."""
    factors = split_outside_brackets(_plain(term), ":")
    return {re.sub(r"^c\(([^(),]+)(,.*)?\)", r"\1", factor) for factor in factors}
