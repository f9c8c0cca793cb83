"""The result of any command: one JSON record, and the ways to look at it."""

from __future__ import annotations

import copy
import inspect
import json
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from akmvar import __version__
from akmvar.arguments import checked
from akmvar.cautions import Caution, Units
from akmvar.errors import InputError
from akmvar.options import check_choice
from akmvar.report import MIN_COUNT, frames, html, latex, markdown, text
from akmvar.report.selection import selected
from akmvar.report.views import COMMANDS, view_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

FORMAT_VERSION = 1


class _Text(str):
    """Text that a prompt or a notebook shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


class Result:
    """What every estimating function returns.

    Each key of the JSON is also an attribute, so `result.sample["rows"]` is
    `result.to_dict()["sample"]["rows"]`.
    """

    def __init__(self, command: str, record: Mapping[str, Any]) -> None:
        head = {"command": command, "format_version": FORMAT_VERSION, "akmvar_version": __version__}
        self._record: dict[str, Any] = _strict({**head, **record})
        for key, empty in (("settings", {}), ("diagnostics", {}), ("warnings", [])):
            self._record.setdefault(key, empty)

    def to_dict(self) -> dict[str, Any]:
        """The record that `--json` writes. What is undefined is `None`."""
        return copy.deepcopy(self._record)

    @checked
    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The record as strict JSON, also written to `path` if given. `akmvar.load` opens it."""
        return _deliver(json.dumps(self._record, indent=2, allow_nan=False) + "\n", path, "JSON")

    @checked
    def summary(self, verbose: bool = False) -> str:
        """The tables that the command prints, and then the warnings.

        `verbose` adds every kind of standard error, and the diagnostics that raised no warning.
        """
        view = selected(view_of(self._record), verbose=verbose)
        return _Text(text.render(view, self._record["warnings"]))

    @checked
    def tidy(self, se: str | None = None, level: float = 0.95) -> DataFrame:
        """One row for each estimate, with a standard error and its interval.

        `se` names the kind of standard error. By default each estimate takes its first.
        """
        return frames.tidy(view_of(self._record), se, level)

    @checked
    def to_table(self, path: str | os.PathLike[str]) -> None:
        """Write what `tidy` gives as CSV, Stata or parquet, by the suffix."""
        import pyarrow as pa

        from akmvar.io import write_table

        tidy = self.tidy()
        types = {name: pa.float64() if tidy[name].dtype == float else pa.string() for name in tidy}
        columns = {name: pa.array(tidy[name], types[name], from_pandas=True) for name in tidy}
        write_table(pa.table(columns), path)

    @checked
    def confint(self, level: float = 0.95) -> DataFrame:
        """One row for each interval, or piece of a confidence set, of every kind.

        Sets that invert a test are included only at the level for which they were computed.
        """
        return frames.confint(view_of(self._record), level)

    @checked
    def to_markdown(self, path: str | os.PathLike[str] | None = None, verbose: bool = False) -> str:
        """What `summary` gives, as Markdown, also written to `path` if given."""
        view = selected(view_of(self._record), verbose=verbose)
        return _deliver(markdown.render(view, self._record["warnings"]), path, "Markdown")

    @checked
    def to_latex(
        self,
        path: str | os.PathLike[str] | None = None,
        only: str | None = None,
        caption: str | None = None,
        label: str | None = None,
        digits: int | None = None,
    ) -> str:
        """The tables of estimates as LaTeX, for `booktabs`, also written to `path` if given.

        Args:
            only: The name of one table, such as "main". A wrong name gets a list of them all.
            caption, label: For that one table, in place of its own.
            digits: The decimal places of every estimate. A percentage has two fewer.
        """
        view = selected(view_of(self._record), only, digits, paper=True)
        return _deliver(latex.render(view, self._record["warnings"], caption, label), path, "LaTeX")

    @checked
    def plot(self, figure: str | None = None) -> Figure:
        """A Matplotlib figure: by default the main one.

        "estimates" has each estimate with its intervals. A decomposition leads with "shares", and
        may have "between", "split", "event_study", "symmetry" and "residuals". `iv` has
        "leniency", the first stage.
        """
        from matplotlib import pyplot

        from akmvar.report import charts, figures

        view = view_of(self._record)
        own = {chart.name: chart for chart in view.charts}
        names = sorted([*own, "estimates"], key=lambda name: name in own and not own[name].leads)
        check_choice("figure", name := figure or names[0], names)
        if name in own:
            return charts.draw(own[name], pyplot.figure)
        return figures.draw(view, pyplot.figure)

    @checked
    def report(self, path: str | os.PathLike[str], min_count: int = MIN_COUNT) -> None:
        """Write one HTML file for release from a secure server.

        It needs no network, and holds no id, no single value, and no count, bin or group that
        rests on fewer than `min_count` units.
        """
        from akmvar.report import page

        _deliver(page.render(self._record, min_count), path, "HTML")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return html.fragment(selected(view_of(self._record)), self._record["warnings"])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._record:
            raise AttributeError(f"this result has no {name!r}")
        return copy.deepcopy(self._record[name])

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._record]


@checked
def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that `--json` or `Result.to_json` saved."""
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not a saved result: it is not complete JSON.") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not a saved result: it has no format_version.")
    if version > FORMAT_VERSION or record.get("command") not in COMMANDS:
        raise InputError(
            f"{path} holds {record.get('command')!r} in format {version}, which akmvar "
            f"{__version__} cannot read. Upgrade akmvar."
        )
    try:
        result = Result(record["command"], record)
        result.summary(verbose=True)
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is a damaged result: {error!r}.") from None
    return result


def conclude(
    command: str,
    record: Mapping[str, object],
    cautions: Iterable[Caution],
    table: str | os.PathLike[str] | None = None,
) -> Result:
    """A command's result, also written as a `table`. Each warning is recorded in it, and raised."""
    distinct = raise_each(cautions)
    said = {
        "warnings": list(map(str, distinct)),
        "warning_codes": [caution.code for caution in distinct],
        "warning_fields": [vars(caution) for caution in distinct],
    }
    result = Result(command, {**record, **said})
    if table is not None:
        result.to_table(table)
    return result


def raise_each(cautions: Iterable[Caution]) -> list[Caution]:
    """Raise the distinct ones as Python's warnings, and return them."""
    distinct = list({str(caution): caution for caution in cautions}.values())
    for caution in distinct:
        warnings.warn(caution.as_warning(), stacklevel=_levels_to_caller())
    return distinct


def _levels_to_caller() -> int:
    """The stack level of the user's own line, which is the useful place for a warning."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("akmvar."):
        frame, level = frame.f_back, level + 1
    return level


def _strict(value: Any) -> Any:
    """Plain JSON types, with `None` for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return int(value) if isinstance(value, Units) else value
    return str(value)


def _deliver(content: str, path: str | os.PathLike[str] | None, kind: str) -> str:
    if path is not None:
        from akmvar.runtime.files import atomic_path, check_suffix

        check_suffix(path, kind)
        with atomic_path(path) as temporary:
            Path(temporary).write_text(content, encoding="utf-8")
    return content
