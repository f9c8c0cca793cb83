"""Numbers as they appear in tables.

Any plain `str` in a table is text, which each renderer escapes for its own medium.
"""

import math
from collections.abc import Callable, Iterable, Sequence


class Numeral(str):
    """A formatted number, which renderers may typeset with a true minus sign."""

    rounded: Callable[[int], "Numeral"] | None = None  # The same, to so many decimal places.
    size: int | None = None  # The units behind it: the report withholds it if they are few.


class Count(Numeral):
    """A number of rows, people or clusters. The HTML report withholds small ones."""

    value: int


UNDEFINED = Numeral("n/a")


def count(value: int | None) -> Numeral:
    """A count of units in the data. For ranks, draws and the like, use `number(value, 0)`."""
    if value is None:
        return UNDEFINED
    cell = Count(f"{value:,}")
    cell.value = value
    return cell


def decimals_for(values: Iterable[float | None], digits: int = 4) -> int:
    """The decimal places that give the smallest non-zero value `digits` significant digits."""
    smallest = min((abs(value) for value in values if value), default=1.0)
    return max(0, digits - 1 - math.floor(math.log10(smallest)))


def number(value: float | None, decimals: int | None = None) -> Numeral:
    """A number to `decimals` places, or by default to four significant digits."""
    if value is None:
        return UNDEFINED
    if decimals is None:
        decimals = decimals_for([value])
    if value and (decimals > 8 and abs(value) < 1e-4 or abs(value) >= 1e9):
        text = f"{value:.3e}"
    else:
        decimals = min(decimals, 8)
        text = f"{round(value, decimals) + 0.0:,.{decimals}f}"  # Adding 0.0 clears a -0.0.
    if isinstance(value, int) and not decimals:
        return Numeral(text)
    return _roundable(text, lambda digits: number(value, digits))


def _roundable(text: str, rounded: Callable[[int], Numeral]) -> Numeral:
    cell = Numeral(text)
    cell.rounded = rounded
    return cell


def with_digits(cell: str, digits: int) -> str:
    """An estimate to so many decimal places. Counts, p-values and text stay as they are."""
    return cell.rounded(digits) if isinstance(cell, Numeral) and cell.rounded else cell


def resting_on(cell: Numeral, size: int | None) -> Numeral:
    """For a table whose cells each rest on their own units."""
    sized = Numeral(cell)
    sized.rounded, sized.size = cell.rounded, size
    return sized


def percent(share: float | None, decimals: int = 1) -> Numeral:
    """A share, such as 0.25, as "25.0%"."""
    if share is None:
        return UNDEFINED
    text = number(100.0 * share, decimals) + "%"
    return _roundable(text, lambda digits: percent(share, max(digits - 2, 0)))


def p_value(value: float | None) -> Numeral:
    """Four decimal places, and never a bare zero."""
    return Numeral("<0.0001" if value is not None and value < 1e-4 else number(value, 4))


def bracketed(value: float | None, decimals: int | None = None) -> Numeral:
    """A standard error, to stand under its estimate."""
    if value is None:
        return UNDEFINED
    return _roundable(f"({number(value, decimals)})", lambda digits: bracketed(value, digits))


def intervals(
    pieces: Sequence[Sequence[float | None]] | None, decimals: int | None = None
) -> Numeral:
    """A confidence set in any number of pieces, where an end that is `None` is unbounded."""
    if pieces is None:
        return UNDEFINED
    shown = [
        ("(-inf" if low is None else f"[{number(low, decimals)}")
        + ", "
        + ("inf)" if high is None else f"{number(high, decimals)}]")
        for low, high in pieces
    ]
    return _roundable(" or ".join(shown) or "empty", lambda digits: intervals(pieces, digits))
