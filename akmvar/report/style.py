"""What every figure has in common."""

from typing import Any

from akmvar.report.text import printable

INK, FAINT = "#1d2733", "#d9dde2"
COLOURS = ("#2f6690", "#e09f3e", "#3a9278", "#c8553d", "#7b5ea7", "#8a8f98")
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # Labels are the user's text.
    "text.usetex": False,
    "text.color": INK,
    "svg.fonttype": "none",
    "svg.hashsalt": "akmvar",  # The same result gives the same file.
}


def shortened(text: str, width: int = 32) -> str:
    text = printable(text)
    return text if len(text) <= width else text[: width - 1] + "…"
