"""Several results side by side, with a column for each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from akmvar.report.cells import bracketed, count, decimals_for, intervals, number, p_value
from akmvar.report.layout import Estimate, Record, Row, Table, View
from akmvar.report.views import view_of


def side_by_side(records: Mapping[str, Record], verbose: bool = False) -> View:
    """One table of the records' estimates and samples, headed by their names.

    Unless it is `verbose`, each estimate has only its main standard error.
    """
    views = [view if verbose else _in_brief(view) for view in map(view_of, records.values())]
    columns = [
        {(item.group, item.estimator, item.term): item for item in view.estimates} for view in views
    ]
    sections: dict[tuple[str | None, str], dict[str, None]] = {}
    for group, estimator, term in (key for column in columns for key in column):
        sections.setdefault((group, estimator), {})[term] = None
    decimals = _decimals([item for view in views for item in view.estimates])
    rows = []
    for (group, estimator), terms in sections.items():
        key = group, estimator, next(iter(terms))
        first = next(view for view, column in zip(views, columns, strict=True) if key in column)
        heading = first.label(estimator, group)
        if len(decimals) > 1:
            rows.append(Row(heading, strong=True))
        for term in terms:
            found = [column.get((group, estimator, term)) for column in columns]
            label = _name(views, term) if len(decimals) > 1 else heading
            for row in _rows(label, found, views, decimals[term]):
                rows.append(replace(row, indent=row.indent + (len(decimals) > 1)))
    rows += _facts(views)
    rows += _sample([record.get("sample", {}) for record in records.values()])
    titles = list(dict.fromkeys(view.title for view in views))
    notes = [
        f"{name}: {f'{view.title}. ' * (len(titles) > 1)}{view.subtitle}"
        for name, view in zip(records, views, strict=True)
    ]
    title = titles[0] if len(titles) == 1 else "Results side by side"
    return View(title, "", [Table("", list(records), rows, notes)], [])


def _in_brief(view: View) -> View:
    kept = (item for item in view.estimates if not item.verbose)
    return replace(view, estimates=[replace(i, se=dict(list(i.se.items())[:1])) for i in kept])


def _facts(views: Sequence[View]) -> list[Row]:
    columns, rows = [{row.label: row.cells[0] for row in view.facts} for view in views], []
    for label in dict.fromkeys(label for column in columns for label in column):
        absent = "No" * any(column.get(label) == "Yes" for column in columns)
        cells = [column.get(label, absent * bool(column)) for column in columns]
        rows.append(Row(label, cells, indent=True))
    return [Row("Model", strong=True), *rows] if rows else []


def _name(views: Sequence[View], key: str) -> str:
    """Every name that the views give, as one may call a bound what another calls an estimate."""
    names = dict.fromkeys(view.names[key] for view in views if key in view.names)
    return " / ".join(names) or key


def _decimals(estimates: Sequence[Estimate]) -> dict[str, int]:
    """Three digits for each term, and as many places as any term of a like size has."""
    sizes: dict[str, float] = {}
    for item in estimates:
        sizes[item.term] = max(sizes.get(item.term, 0.0), abs(item.value or 0.0))
    needed = {term: decimals_for([size], 3) for term, size in sizes.items()}
    levels = set(needed.values())
    return {term: max(n for n in levels if n <= own + 2) for term, own in needed.items()}


def _places(found: Sequence[Estimate | None], shared: int) -> list[int]:
    """The row's places, but more for a result that is on a far smaller scale than another."""
    sizes = [max(abs(v or 0.0) for v in (i.value, *i.se.values())) if i else 0.0 for i in found]
    return [
        max(shared, decimals_for([size])) if 0 < 1000 * size < max(sizes) else shared
        for size in sizes
    ]


def _rows(
    label: str, found: Sequence[Estimate | None], views: Sequence[View], decimals: int
) -> Iterator[Row]:
    present = [item for item in found if item]
    placed = list(zip(found, _places(found, decimals), strict=True))
    yield Row(label, [number(item.value, places) if item else "" for item, places in placed])
    for kind in dict.fromkeys(kind for item in present for kind in item.se):
        cells = [bracketed(i.se[kind], n) if i and kind in i.se else "" for i, n in placed]
        yield Row(f"SE {_name(views, kind)}", cells, indent=True)
    for kind in dict.fromkeys(kind for item in present for kind in item.sets):
        sets = [intervals(i.sets[kind], n) if i and kind in i.sets else "" for i, n in placed]
        levels = dict.fromkeys(f"{100 * view.level:g}%" for view in views)
        yield Row(f"{' / '.join(levels)} set, {_name(views, kind)}", sets, indent=True)
    if any(item.p_value is not None for item in present):
        yield Row("p-value", [p_value(item.p_value) if item else "" for item in found], indent=True)


def _sample(samples: Sequence[Record]) -> list[Row]:
    keys = dict.fromkeys(
        key for sample in samples for key, value in sample.items() if isinstance(value, int)
    )
    rows = [
        Row(
            key.replace("_", " ").capitalize(),
            [count(sample[key]) if isinstance(sample.get(key), int) else "" for sample in samples],
            indent=True,
        )
        for key in keys
    ]
    return [Row("Sample", strong=True), *rows] if rows else []
