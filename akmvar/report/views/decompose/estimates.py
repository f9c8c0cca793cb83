"""The estimates in a record of `decompose`, and their names for a reader."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from akmvar.report.cells import decimals_for
from akmvar.report.layout import Estimate, Record, fewest_units

ESTIMATORS = {"plug_in": "Plug-in", "homoskedastic": "Homoskedastic", "estimate": "Corrected"}
COMPONENTS = {"var_firm": "Var(firm)", "cov": "Cov(worker, firm)", "var_worker": "Var(worker)"}
_SECOND = {
    "cov_firm": "Cov(firm 1, firm 2)",
    "cov_cross": "Cov(worker, firm), across",
    "cov_worker": "Cov(worker 1, worker 2)",
}
CLUSTERS = {"match": "matches", "worker": "workers", "observation": "rows"}
SHARES = {"workers": "share_workers", "firms": "share_firms", "sorting": "share_sorting"}
OTHER_NAMES = {
    **{term: f"Share of {part}" for part, term in SHARES.items()},
    "correlation": "Corr(worker, firm)",
    "firm_correlation": "Corr(firm 1, firm 2)",
    "projection": "Projection",
    **_SECOND,
}


def component_labels(components: Record) -> dict[str, str]:
    """The name of each component, in the order in which they are shown."""
    known = {**COMPONENTS, **_SECOND}
    order = [
        *(term for term in known if term in components),
        *(t for t in components if t not in known),
    ]
    return {
        term: (known.get(term) or label_of(components[term]["parts"]))
        + _qualifier(term, components[term])
        for term in order
    }


def label_of(parts: Sequence[str]) -> str:
    first, second = (part.replace("+", " + ") for part in parts)
    return f"Var({first})" if first == second else f"Cov({first}, {second})"


def _qualifier(term: str, item: Record) -> str:
    if term == "cov_worker" and item.get("stayers_imputed"):
        return ", biased"
    return ", upper bound" * bool(item.get("upper_bound")) + " *" * bool(item.get("normalised"))


def group_name(group: Record) -> str:
    return f"{group['by']} {group['label']}" if group.get("among_others") else str(group["label"])


def corrected_estimate(term: str, item: Record, group: Record | None = None) -> Estimate:
    """One component's leave-out estimate, with the standard errors that are defined."""
    return Estimate(
        term,
        "estimate",
        item["estimate"],
        se={kind: se for kind, se in item["se"].items() if se is not None},
        sets={"q1": [item["interval_q1"]]} if item.get("interval_q1") else {},
        group=group_name(group) if group else None,
        size=fewest_units(group or {}),
        df=item.get("df", {}),
    )


def compared(term: str, item: Record, group: Record | None = None) -> Iterator[Estimate]:
    """One component under each estimator."""
    last = corrected_estimate(term, item, group)
    for key in ("plug_in", "homoskedastic"):
        if (value := item.get(key)) is not None:
            own = Estimate(term, key, value, group=last.group, size=last.size, plotted=not group)
            yield replace(own, verbose=key == "homoskedastic" or bool(group))
    yield last


def _compared(components: Record, group: Record | None = None) -> Iterator[Estimate]:
    for term in component_labels(components):
        yield from compared(term, components[term], group)


def projected(record: Record) -> Iterator[Estimate]:
    """The coefficients of the firm effects on characteristics."""
    for term, item in (record.get("projection") or {}).items():
        se = {"leave-out": item["se"]}
        yield Estimate(
            term, "projection", item["estimate"], se, size=fewest_units(item), plotted=False
        )


def sums(record: Record) -> Record:
    """The components of sums of effects that no normalisation moves."""
    return (record.get("identification") or {}).get("sums", {})


def ratios(record: Record) -> dict[str, Estimate]:
    """The corrected shares and correlation, if the record has them."""
    found = (record.get("table") or {}).get("ratios", {})
    return {term: replace(corrected_estimate(term, found[term]), plotted=False) for term in found}


def estimates(record: Record) -> Iterator[Estimate]:
    """Every estimate in the record."""
    yield from _compared(record["components"])
    yield from _compared(sums(record))
    quoted = ratios(record)
    for key, value in (record.get("table") or {}).get("correlation", {}).items():
        if "cov" in record["components"] and (key != "estimate" or not quoted):
            yield Estimate("correlation", key, value, plotted=False, verbose=key == "homoskedastic")
    yield from sorted(quoted.values(), key=lambda item: item.term != "correlation")
    for group in record.get("groups") or ():
        yield from _compared(group["components"], group)
    yield from projected(record)
    if second := record.get("second_outcome"):
        yield from _compared(second["components"])
        for key, value in second["firm_correlation"].items():
            yield Estimate("firm_correlation", key, value, plotted=False)


def outcome_of(record: Record, column: str) -> str:
    return f"log({column})" if record["settings"]["log"] else column


def clusters_of(record: Record) -> str:
    return CLUSTERS.get(record["settings"]["cluster"], "clusters")


def decimals_of(components: Record) -> int:
    """Four digits of the middle component, and at least two of each standard error."""
    sizes = sorted(abs(item["plug_in"] or 0) for item in components.values())
    middle = max(sizes[len(sizes) // 2], sizes[-1] / 100)
    errors = [se for item in components.values() for se in item["se"].values() if se]
    # On data with no noise, the standard errors are rounding.
    visible = [se for se in errors if se > 1e-5 * middle]
    return max(decimals_for([middle]), decimals_for(visible, 2) if visible else 0)


def kinds_of(components: Record) -> list[str]:
    """The kinds of standard error that any component has, the main one first."""
    errors = (pair for item in components.values() for pair in item["se"].items())
    return list(dict.fromkeys(kind for kind, se in errors if se is not None))


def stayers_note(components: Record, resting: str) -> list[str]:
    note = f"Stayers' noise is imputed from movers and their own rows, for {resting}."
    return [note] * any(item.get("stayers_imputed", False) for item in components.values())


def main_kind(components: Record) -> str:
    """The kind of standard error to report, if there is one."""
    return next(iter(kinds_of(components)), "")
