"""The figure of estimates and their intervals."""

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence
from itertools import groupby

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from akmvar.errors import InputError
from akmvar.report.layout import Estimate, View
from akmvar.report.style import COLOURS, FAINT, INK, STYLE, shortened

MAX_PANELS, MAX_ROWS = 12, 30  # A figure with more cannot be read. The tables have them all.
_ACROSS = 3

Panel = list[Estimate]  # The estimates of one term, which share an axis.


def plotted(view: View) -> list[Estimate]:
    """The estimates that belong in the figure."""
    return [
        estimate
        for estimate in view.estimates
        if estimate.plotted and (estimate.value is not None or estimate.confidence_sets(view.level))
    ]


def draw(view: View, new_figure: Callable[..., Figure]) -> Figure:
    """One panel for each term, with a row for each estimator and group."""
    bands = _bands(view)
    if not bands:
        raise InputError("This result has no estimate to plot.")
    shown = [estimate for band in bands for panel in band for estimate in panel]
    kinds = dict.fromkeys(kind for item in shown for kind in item.confidence_sets(view.level))
    colours = {kind: COLOURS[index % len(COLOURS)] for index, kind in enumerate(kinds)}
    heights = [0.8 + 0.34 * len(band[0]) for band in bands]
    with matplotlib.rc_context(STYLE):
        figure = new_figure(figsize=(8, sum(heights) + 0.4), layout="constrained")
        grid = figure.add_gridspec(
            len(bands), 1, height_ratios=[len(band[0]) + 0.5 for band in bands]
        )
        for index, band in enumerate(bands):
            places = grid[index].subgridspec(1, len(band), wspace=0.08)
            for column, panel in enumerate(band):
                axes = figure.add_subplot(places[column])
                _mark(axes, view, panel, colours)
                _decorate(axes, view, panel, labelled=column == 0)
        if colours:
            figure.legend(
                [Line2D([], [], color=colour, linewidth=2.5) for colour in colours.values()],
                [f"{100 * view.level:g}%, {view.name(kind)}" for kind in colours],
                loc="outside lower center",
                ncols=min(len(colours), 4),
                frameon=False,
            )
    return figure


def svg(view: View, draw: Callable[..., Figure] = draw) -> str:
    """The figure as an element for an HTML page."""
    buffer = io.StringIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser has its own fonts.
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        draw(view, Figure).savefig(buffer, format="svg", metadata=metadata)
    return "<svg" + buffer.getvalue().partition("<svg")[2]


def _bands(view: View) -> list[list[Panel]]:
    """Panels that have the same rows stand side by side."""
    panels: dict[str, Panel] = {}
    for estimate in plotted(view):
        panels.setdefault(estimate.panel or estimate.term, []).append(estimate)
    shown = [panel[:MAX_ROWS] for panel in panels.values()][:MAX_PANELS]
    bands = []
    for _, run in groupby(shown, lambda panel: _labels(view, panel)):
        alike = list(run)
        across = 2 if len(alike) == 4 else _ACROSS
        bands += [alike[start : start + across] for start in range(0, len(alike), across)]
    return bands


def _labels(view: View, panel: Panel) -> list[str]:
    return [
        shortened(view.label(item.estimator, None if item.panel else item.group)) for item in panel
    ]


def _mark(axes: Axes, view: View, panel: Panel, colours: dict[str, str]) -> None:
    sets = [estimate.confidence_sets(view.level) for estimate in panel]
    ends = [end for row in sets for pieces in row.values() for piece in pieces for end in piece]
    # Beside a plug-in estimate, an axis that left zero out would make any correction look large.
    zero = [0.0] * any(estimate.estimator == "plug_in" for estimate in panel)
    left, right = _limits([*zero, *ends, *(estimate.value for estimate in panel)])
    axes.set(xlim=(left, right), ylim=(len(panel) - 0.45, -0.55))
    for row, (estimate, by_kind) in enumerate(zip(panel, sets, strict=True)):
        step = min(0.2, 0.7 / max(len(by_kind), 1))
        for index, (kind, pieces) in enumerate(by_kind.items()):
            height = row + step * (index - (len(by_kind) - 1) / 2)
            for low, high in pieces:
                span = left if low is None else low, right if high is None else high
                axes.hlines(height, *span, color=colours[kind], linewidth=2.5)
                for end, edge, arrow in ((low, left, "<"), (high, right, ">")):
                    if end is None:
                        axes.plot(edge, height, arrow, color=colours[kind], clip_on=False)
        if estimate.value is not None:
            face = INK if by_kind else "white"
            axes.plot(estimate.value, row, "o", color=INK, markerfacecolor=face, markersize=5)
    if left < 0 < right:
        axes.axvline(0, color=INK, linewidth=0.6, linestyle=":", zorder=0)


def _limits(values: Sequence[float | None]) -> tuple[float, float]:
    finite = [value for value in values if value is not None] or [0.0]
    low, high = min(finite), max(finite)
    margin = 0.12 * (high - low or abs(high) or 1.0)
    return low - margin, high + margin


def _decorate(axes: Axes, view: View, panel: Panel, labelled: bool) -> None:
    title = textwrap.fill(shortened(panel[0].panel or view.name(panel[0].term), 44), 19)
    axes.set_title(title, loc="left", fontsize=9.5, fontweight="bold")
    axes.set_yticks(range(len(panel)), _labels(view, panel) if labelled else [""] * len(panel))
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", useOffset=False, useMathText=False)
    axes.tick_params(length=0, pad=5, labelcolor=INK)
    axes.grid(axis="x", color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.spines["bottom"].set_color(FAINT)
