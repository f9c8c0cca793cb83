"""The figures that a view describes as a `Chart`."""

import textwrap
from collections.abc import Callable

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from akmvar.report.cells import percent
from akmvar.report.layout import Chart, Mark
from akmvar.report.style import COLOURS, FAINT, INK, STYLE, shortened

_WIDTH = 5.6  # inches: narrow, so that the text can be read on a phone
_PALE = "#b4bcc6"


def draw(chart: Chart, new_figure: Callable[..., Figure]) -> Figure:
    series: dict[str, list[Mark]] = {}
    for mark in chart.marks:
        series.setdefault(mark.series, []).append(mark)
    height = 1.1 + 0.24 * len(chart.marks) if chart.kind == "bars" else 3.9
    with matplotlib.rc_context(STYLE | {"font.size": 10}):
        figure = new_figure(figsize=(_WIDTH, height), layout="constrained")
        axes = figure.add_subplot()
        figure.suptitle(shortened(chart.title, 60), x=0.01, ha="left", fontsize=11, weight="bold")
        axes.set(xlabel=shortened(chart.across, 60), ylabel=shortened(chart.up, 48))
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0, pad=5, labelcolor=INK)
        axes.set_axisbelow(True)
        _DRAW[chart.kind](axes, series)
    return figure


def _in_per_cent(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda share, _: f"{round(100 * share, 9) + 0.0:g}%".replace("-", "−"))


def _bars(axes: Axes, series: dict[str, list[Mark]]) -> None:
    """Shares, all on one axis that includes zero. A first series of several is the pale one."""
    places = list(dict.fromkeys(mark.place for marks in series.values() for mark in marks))
    step, colours = 0.8 / len(series), [_PALE] * (next(iter(series)) == "Plug-in") + [*COLOURS] * 2
    for index, (name, marks) in enumerate(series.items()):
        rows = [places.index(mark.place) - 0.4 + step * (index + 0.5) for mark in marks]
        values = [mark.value for mark in marks]
        axes.barh(rows, values, step * 0.92, color=colours[index], label=shortened(name))
        for row, mark in zip(rows, marks, strict=True):
            reach = mark.reach or 0
            if reach:
                axes.hlines(row, mark.value - reach, mark.value + reach, color=INK, linewidth=1.2)
            end, text = (max(mark.value + reach, 0), row), percent(mark.value).replace("-", "−")
            axes.annotate(text, end, (4, 0), textcoords="offset points", va="center", fontsize=9)
    axes.set_yticks(range(len(places)), [textwrap.fill(shortened(str(p)), 16) for p in places])
    low, high = axes.get_xlim()
    axes.set(xlim=(min(low, 0), max(high, 0) + 0.12 * (high - low)), ylim=(len(places) - 0.5, -0.5))
    _in_per_cent(axes.xaxis)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.grid(axis="x", color=FAINT, linewidth=0.6)
    axes.figure.legend(loc="outside lower center", ncols=min(len(series), 2), frameon=False)


def _lines(axes: Axes, series: dict[str, list[Mark]]) -> None:
    """Pay around a move. A series is named by its origin, and then by its destination."""
    origins = sorted({name.split()[0] for name in series})
    for name, marks in series.items():
        style = "o-" if name.split()[0] == origins[-1] else "s--"
        colour = COLOURS[int(name.split()[-1]) - 1]
        points = [mark.place for mark in marks], [mark.value for mark in marks]
        axes.plot(*points, style, color=colour, markersize=4, linewidth=1.4, label=name)
    axes.set_xticks(sorted({float(mark.place) for marks in series.values() for mark in marks}))
    axes.axvline(-0.5, color=INK, linewidth=0.6, linestyle=":")
    axes.grid(axis="y", color=FAINT, linewidth=0.6)
    axes.ticklabel_format(axis="y", useOffset=False, useMathText=False)
    handles, names = axes.get_legend_handles_labels()
    axes.figure.legend(handles[::-1], names[::-1], loc="outside right center", frameon=False)


def _points(axes: Axes, series: dict[str, list[Mark]]) -> None:
    """Losses against gains, beside the line on which they cancel."""
    for index, (name, (mark,)) in enumerate(series.items()):
        colour = COLOURS[index % len(COLOURS)]
        axes.errorbar(mark.place, mark.value, mark.reach, fmt="o", color=colour, label=name)
    axes.axline((0, 0), slope=-1, color=INK, linewidth=0.8, linestyle="--", label="Symmetry")
    axes.grid(color=FAINT, linewidth=0.6)
    axes.ticklabel_format(useOffset=False, useMathText=False)
    axes.figure.legend(loc="outside right center", frameon=False)


def _grid(axes: Axes, series: dict[str, list[Mark]]) -> None:
    """Deciles by deciles, coloured around zero. A cell with no mark is left grey."""
    values = np.full((10, 10), np.nan)
    for name, marks in series.items():
        values[int(name) - 1, [int(mark.place) - 1 for mark in marks]] = [m.value for m in marks]
    reach = max(abs(mark.reach or mark.value) for marks in series.values() for mark in marks)
    edges, limit = np.arange(11) + 0.5, max(reach, np.nanmax(np.abs(values))) or 1.0
    axes.set(facecolor=_PALE, xticks=range(1, 11), yticks=range(1, 11))
    mesh = axes.pcolormesh(edges, edges, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    bar = axes.figure.colorbar(mesh, ax=axes)
    bar.solids.set_rasterized(False)  # type: ignore[union-attr]


def _histogram(axes: Axes, series: dict[str, list[Mark]]) -> None:
    """Bars whose widths are their `reach`, and then a line on an axis of its own."""
    (_, bars), (name, points) = series.items()
    places, widths = [float(mark.place) for mark in bars], [mark.reach or 0 for mark in bars]
    axes.bar(places, [mark.value for mark in bars], widths, color=FAINT, edgecolor="white")
    _in_per_cent(axes.yaxis)
    axes.ticklabel_format(axis="x", useOffset=False, useMathText=False)
    means = axes.twinx()
    means.plot([p.place for p in points], [p.value for p in points], "o-", color=COLOURS[0])
    means.set_ylabel(shortened(name, 48), color=COLOURS[0])
    means.ticklabel_format(axis="y", useOffset=False, useMathText=False)
    means.spines[:].set_visible(False)
    means.tick_params(length=0, pad=5, labelcolor=COLOURS[0])


_DRAW = {"bars": _bars, "lines": _lines, "points": _points, "grid": _grid, "histogram": _histogram}
