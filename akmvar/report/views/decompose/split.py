"""Separate fits side by side, and each pair of them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from akmvar.report.cells import bracketed, count, decimals_for, number, percent
from akmvar.report.layout import Chart, Estimate, Mark, Record, Row, Table, fewest_units
from akmvar.report.views.decompose.estimates import COMPONENTS, compared, component_labels, ratios
from akmvar.report.views.decompose.shares import is_bound, share_of

_SHARES = {"firms": "Firms", "sorting": "Sorting", "workers": "Workers"}
_ACROSS = {
    "cov_firm": "Covariance",
    "correlation": "Correlation",
    "slope": "Slope of {1} on {0}",
    "reverse_slope": "Slope of {0} on {1}",
}
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_GAP = {
    "premium_first": "Mean premium, {0}",
    "premium_second": "Mean premium, {1}",
    "total": "Gap in premiums",
    "sorting": "Sorting, at the effects of {0}",
    "bargaining": "Bargaining, at the jobs of {1}",
    "sorting_alternative": "Sorting, at the effects of {1}",
    "bargaining_alternative": "Bargaining, at the jobs of {0}",
}
NAMES = {
    **{f"change_{term}": f"Change in {label}" for term, label in COMPONENTS.items()},
    **{
        f"split_{t}": f"Firm effects: {label.format('first', 'second').lower()}"
        for t, label in _ACROSS.items()
    },
    **{f"gap_{term}": label.format("the first", "the second") for term, label in _GAP.items()},
}


def _name(split: Record, label: object) -> str:
    """A part as a reader would call it, such as "not female" or "year < 2010"."""
    by = split["by"]
    if isinstance(label, bool):
        if simple := re.fullmatch(r"\s*(\w+)\s*([<>]=?|[=!]=)\s*([\w.-]+|'[^']*')\s*", by):
            return f"{simple[1]} {simple[2] if label else _OPPOSITES[simple[2]]} {simple[3]}"
        return by if label else f"not {by}" if by.isidentifier() else f"not ({by})"
    return label if isinstance(label, str) else f"{by} = {label}"


def _names(split: Record, pair: Record) -> list[str]:
    return [_name(split, label) for label in pair["labels"]]


def _size(*parts: Record) -> int:
    return min(fewest_units(part["sample"]) or 0 for part in parts)


def _pairs(split: Record) -> Iterator[tuple[Record, int, int, int]]:
    """Each with its parts' places, and the fewest units behind it."""
    parts = split["parts"]
    for pair, (i, j) in zip(split["pairs"], combinations(range(len(parts)), 2), strict=True):
        yield pair, i, j, min(_size(parts[i], parts[j]), pair["firms"])


def _labels(split: Record) -> dict[str, str]:
    """A component is a bound if it is one in any part."""
    return component_labels(max(split["parts"], key=is_bound)["components"])


def tables(record: Record, outcome: str, decimals: int) -> Iterator[Table]:
    split = record["split"]
    yield _side_by_side(split, outcome, decimals)
    for pair, i, j, size in _pairs(split):
        table = _pair(split, pair, decimals)
        name = "split_firms" if len(split["pairs"]) == 1 else f"split_{i + 1}_{j + 1}"
        yield replace(table, name=name, size=size, verbose=j > i + 1)
        if "gap" in pair:
            yield replace(
                _gap(record, pair, outcome), size=min(size, pair["gap"]["reference_firms"])
            )


def _side_by_side(split: Record, outcome: str, decimals: int) -> Table:
    parts = split["parts"]
    changes = [split["pairs"][0]["changes"]] * (len(parts) == 2)
    rows = [Row(f"Var({outcome})", [number(part["table"]["var_y"], decimals) for part in parts])]
    for term, label in _labels(split).items():
        items = [*(part["components"][term] for part in parts), *(each[term] for each in changes)]
        rows.append(Row(label, [number(item["estimate"], decimals) for item in items]))
        if any(errors := [item["se"].get("debiased") for item in items]):
            rows.append(Row("SE", [bracketed(se, decimals) for se in errors], indent=True))
    for key, label in _SHARES.items():
        label = f"Share of {label.lower()}" + ", at most" * (
            key == "workers" and any(map(is_bound, parts))
        )
        rows.append(Row(label, [percent(share_of(part, key)) for part in parts]))
    for key in ("rows_read", "rows", "workers", "movers", "firms"):
        label = {"rows_read": "Rows read", "rows": "Rows used"}.get(key, key.capitalize())
        # Its difference from the rows used may be a small count.
        rows.append(
            Row(label, [count(part["sample"][key]) for part in parts], private=key == "rows_read")
        )
    notes = [
        "Each column is corrected, and has its own leave-out set, effects and controls. SE is the "
        "debiased one."
    ]
    notes += _change_notes(split, split["pairs"][0]) * bool(changes)
    labels = [part["label"] for part in parts]
    columns = [_name(split, each) if isinstance(each, bool) else str(each) for each in labels]
    columns += ["Change"] * bool(changes)
    title, caption = f"Fitted apart, by {split['by']}", f"Separate decompositions, by {split['by']}"
    return Table(title, columns, rows, notes, name="split", caption=caption, size=_size(*parts))


def _change_notes(split: Record, pair: Record) -> list[str]:
    notes = ["The SEs allow for the clusters that both fits share."] * bool(pair["shared_clusters"])
    return notes + ["A change in a bound is no bound."] * any(map(is_bound, split["parts"]))


def _pair(split: Record, pair: Record, decimals: int) -> Table:
    def row(label: str, item: Record, places: int) -> Row:
        plug_in = number(item["plug_in"], places) if "plug_in" in item else ""
        se = item["se"].get("debiased")
        return Row(
            label, [plug_in, number(item["estimate"], places), *[number(se, places)] * bool(se)]
        )

    rows = [
        row(label.format(*_names(split, pair)), pair[term], decimals if term == "cov_firm" else 4)
        for term, label in _ACROSS.items()
    ]
    notes = [
        f"Over the {pair['firms']:,} firms in both fits, each weighted by its rows in the two."
    ]
    if len(split["pairs"]) > 1:
        rows += [row(NAMES[f"change_{t}"], item, decimals) for t, item in pair["changes"].items()]
        notes += ["A change is between the fits' whole samples.", *_change_notes(split, pair)]
    elif pair["shared_clusters"]:
        notes.append("The correction allows for the clusters that both fits share.")
    title = "Firm effects, {} and {}".format(*_names(split, pair))
    columns = ["Plug-in", "Corrected", *["SE"] * any(len(row.cells) > 2 for row in rows)]
    return Table(title, columns, rows, notes, key_column="Corrected", caption=title)


def _gap(record: Record, pair: Record, outcome: str) -> Table:
    gap, labels = pair["gap"], _names(record["split"], pair)
    errors = [item["se"].get("debiased") for item in gap["parts"].values()]
    decimals = decimals_for([gap["parts"]["premium_first"]["estimate"], *errors], 2) + 1
    rows = [Row(f"Gap in {outcome}", [number(gap["outcome"], decimals)])]
    for (term, item), se in zip(gap["parts"].items(), errors, strict=True):
        cells = [number(item["estimate"], decimals), *[number(se, decimals)] * (se is not None)]
        is_part = term.startswith(("sorting", "bargaining"))
        rows.append(Row(_GAP[term].format(*labels), cells, is_part, strong=term == "total"))
    notes = [
        "At the firms in both fits. Each pair of sorting and bargaining adds up to the gap.",
        f"Premiums are zero on average where {record['settings']['zero_premium']}, at "
        f"{gap['reference_firms']:,} firms. Only sorting does not rest on that.",
    ]
    columns, title = ["Estimate", *["SE"] * any(errors)], "{1} less {0}".format(*labels)
    caption = f"Sorting and bargaining, by {record['split']['by']}"
    return Table(title, columns, rows, notes, name="gap", caption=caption)


def chart(split: Record) -> Chart:
    parts, marks = split["parts"], []
    for part in parts:
        quoted = ratios(part)
        for key, label in _SHARES.items():
            item = quoted[f"share_{key}"]
            ends = item.wald("debiased", 0.95) if "debiased" in item.se else None
            label += ", at most" * (key == "workers" and any(map(is_bound, parts)))
            if item.value is not None:
                reach = ends and ends[1] - item.value
                marks.append(
                    Mark(_name(split, part["label"]), label, item.value, reach, _size(*parts))
                )
    across = "Lines are 95% intervals" * any(mark.reach for mark in marks)
    return Chart("split", "bars", f"Corrected shares, fitted apart by {split['by']}", marks, across)


def estimates(split: Record) -> Iterator[Estimate]:
    for part in split["parts"]:
        found = [each for term, item in part["components"].items() for each in compared(term, item)]
        group = f"split: {_name(split, part['label'])}"
        for item in (*found, *ratios(part).values()):
            yield replace(item, group=group, size=_size(part), plotted=False, verbose=True)
    for pair, _, _, size in _pairs(split):
        items = {f"change_{term}": item for term, item in pair["changes"].items()}
        items |= {f"split_{term}": pair[term] for term in _ACROSS}
        items |= {
            f"gap_{term}": item for term, item in pair.get("gap", {}).get("parts", {}).items()
        }
        group = "split: {} to {}".format(*_names(split, pair))
        for term, item in items.items():
            for each in compared(term, item):
                yield replace(
                    each,
                    group=group,
                    size=size,
                    plotted=False,
                    verbose=each.term != "split_correlation",
                )
