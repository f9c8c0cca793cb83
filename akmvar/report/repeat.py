"""A record's settings as the command line that repeats its run."""

import shlex
from collections.abc import Iterator

from akmvar.report.layout import Record

_FORMULAS = ("controls", "instruments", "few_instruments", "project")
_OPPOSITES = {"exact": "--sketched", "centre": "--no-centre", "header": "--no-header"}
_DEFAULTS = {"seed": 0, "solver": "auto", "convention": "paper", "controls_fit": "auto"}
_IN_MEMORY, _WIDTH = "the data", 72


def command_line(command: str, settings: Record) -> str | None:
    """For a POSIX shell. None where the run took arrays, which no command line can give."""
    if command == "quadratic_form" or not settings.get("data") or settings.get("R") is not None:
        return None
    files = ["FILE"] if settings["data"] == _IN_MEMORY else settings["data"].split(", ")
    lines = [shlex.join(["akmvar", command, *files])]
    for option in _options(settings):
        if len(lines[-1]) + len(option) < _WIDTH:
            lines[-1] += f" {option}"
        else:
            lines.append(f"  {option}")
    return " \\\n".join(lines)


def _options(settings: Record) -> Iterator[str]:
    for name, value in settings.items():
        flag = "--" + name.replace("_", "-")
        if name == "data" or value is None or value == _DEFAULTS.get(name):
            continue
        if isinstance(value, bool):
            yield from [flag] if value else filter(None, [_OPPOSITES.get(name)])
        elif isinstance(value, list):
            text = (" + " if name in _FORMULAS else ",").join(map(str, value))
            if text or name in ("se", "tests"):
                yield shlex.join([flag, text or "none"])
        else:
            yield shlex.join([flag, "tab" if value == "\t" else str(value)])
