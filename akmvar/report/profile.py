"""A profile as a table and as a chart, and with its small bins merged."""

from dataclasses import replace
from itertools import pairwise

from akmvar.report.cells import count, decimals_for, number
from akmvar.report.layout import Chart, Histogram, Mark, Profile, Row, Table, View


def profile_table(profile: Profile) -> Table:
    bins, known = profile.histogram, [mean for mean in profile.means if mean is not None]
    cuts = [f"{edge + 0.0:.10g}" for edge in bins.edges[1:-1]]
    between = (f"{low} to {high}" for low, high in pairwise(cuts))
    labels = [f"under {cuts[0]}", *between, f"{cuts[-1]} or more"] if cuts else ["all"]
    decimals = decimals_for([max(known) - min(known)], 3)
    rows = [
        Row(label, [count(units), number(mean, decimals)])
        for label, units, mean in zip(labels, bins.counts, profile.means, strict=True)
        if units
    ]
    columns = bins.unit.capitalize(), profile.quantity
    return Table(bins.title, columns, rows, profile.notes, name=bins.title.lower())


def profile_chart(profile: Profile) -> Chart:
    """Bins that were merged keep their area."""
    bins, bars, points = profile.histogram, [], []
    unit = min(high - low for low, high in pairwise(bins.edges)) / sum(bins.counts)
    for (low, high), units, mean in zip(
        pairwise(bins.edges), bins.counts, profile.means, strict=True
    ):
        bars.append(Mark("", (low + high) / 2, units * unit / (high - low), high - low))
        points += [] if mean is None else [Mark(profile.quantity, (low + high) / 2, mean)]
    title, up = f"{profile.quantity}, by {bins.title.lower()}", f"Share of {bins.unit}"
    return Chart(
        bins.title.lower(), "histogram", title, bars + points, profile.along, up, leads=False
    )


def with_bins(view: View, merged: Histogram) -> View:
    """The view with these coarser bins in its profile, and in the profile's table and chart."""
    assert view.profile
    fine = view.profile.histogram
    parts = list(zip(fine.edges, view.profile.masses, view.profile.means, strict=False))
    means, masses = [], []
    for low, high in pairwise(merged.edges):
        own = [(mass, mean or 0.0) for edge, mass, mean in parts if low <= edge < high]
        masses.append(sum(mass for mass, _ in own))
        means.append(sum(mass * mean for mass, mean in own) / masses[-1])
    profile = replace(view.profile, histogram=merged, means=means, masses=masses)
    tables = [profile_table(profile) if t.title == fine.title else t for t in view.tables]
    charts = [profile_chart(profile) if c.kind == "histogram" else c for c in view.charts]
    return replace(view, tables=tables, charts=charts, profile=profile)
