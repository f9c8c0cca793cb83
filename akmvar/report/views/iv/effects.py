"""The estimates and the tests of the effect."""

from collections.abc import Iterator

from akmvar.report.cells import decimals_for, intervals, number, p_value
from akmvar.report.layout import Estimate, Record, Row, Table
from akmvar.variance_kinds import LABELS, meaning

ESTIMATORS = {
    **{name: name.upper() for name in ("ujive", "cjive", "hful", "hlim", "liml")},
    "combination": "Combination",
    **{name: name.upper() for name in ("tsls", "ols")},
}
TESTS = {
    "lm": "LM",
    "ar": "Anderson-Rubin",
    "ar_cf": "Anderson-Rubin, cross-fit",
    "jackknife_ar": "Jackknife AR",
    "jackknife_ar_cf": "Jackknife AR, cross-fit",
    "bootstrap_ar": "Jackknife AR, bootstrap",
    "classical_ar": "Classical AR",
    "combination": "Combination",
}


def treatments(record: Record) -> list[str]:
    named = record["settings"]["treatment"]
    return [named] if isinstance(named, str) else named


def by_estimator(found: Record, treatment: str) -> Record:
    """One treatment's estimates, from an outcome's findings."""
    return found["treatments"][treatment] if "treatments" in found else found["estimates"]


def tables(record: Record) -> Iterator[Table | None]:
    if len(record["outcomes"]) > 1 and "treatments" not in record:
        yield _overview(record)
    for outcome in record["outcomes"]:
        yield from (_effects(record, outcome, treatment) for treatment in treatments(record))
        yield _sets(record, outcome)


def title_for(what: str, record: Record, outcome: str, treatment: str) -> str:
    """Which names the treatment and the outcome, where there are several."""
    of = f" of {treatment}" * ("treatments" in record)
    return what + of + f" for {outcome}" * (len(record["outcomes"]) > 1)


def decimals_in(estimates: Record) -> int:
    """Three digits of the middle standard error, or else four of the middle estimate."""
    for key, digits in (("se", 3), ("estimate", 4)):
        if sizes := sorted(abs(item[key]) for item in estimates.values() if item[key]):
            return decimals_for([sizes[(len(sizes) - 1) // 2]], digits)
    return 4


def decimals_of(record: Record, outcome: str, treatment: str) -> int:
    return decimals_in(by_estimator(record["outcomes"][outcome], treatment))


def level_of(record: Record) -> str:
    return f"{100 * record['settings']['level']:.10g}%"


def _estimate(record: Record, outcome: str, treatment: str, name: str) -> Estimate:
    found = record["outcomes"][outcome]
    item = by_estimator(found, treatment).get(name, {"estimate": None, "se": None})
    se = item.get("se_by_kind", {"robust": item["se"]} if name in found["estimates"] else {})
    test = "lm" if name == "ujive" else name
    inverted = test in found["confidence_sets"] and (name, test) != ("combination",) * 2
    group = outcome if len(record["outcomes"]) > 1 else None
    return Estimate(
        treatment,
        name,
        item["estimate"],
        se,
        {test: found["confidence_sets"][test]} if inverted else {},
        found["p_values"].get(test),
        group=group,
        panel=group and f"{treatment} on " * ("treatments" in found) + group,
        df=item.get("df", {}),
    )


def estimates(record: Record) -> Iterator[Estimate]:
    """Each estimator, and then each test that belongs to none of them."""
    for outcome, found in record["outcomes"].items():
        names = [name for name in ESTIMATORS if name in found["estimates"]]
        shown = {*names, "lm"} if "ujive" in names else {*names}
        names += [test for test in TESTS if test in found["confidence_sets"].keys() - shown]
        for treatment in treatments(record):
            yield from (_estimate(record, outcome, treatment, name) for name in names)


def _effects(record: Record, outcome: str, treatment: str) -> Table | None:
    found, level = record["outcomes"][outcome], record["settings"]["level"]
    decimals, rows = decimals_of(record, outcome, treatment), []
    for name in filter(found["estimates"].__contains__, ESTIMATORS):
        item = _estimate(record, outcome, treatment, name)
        for position, kind in enumerate(item.se or [""]):
            ends = item.wald(kind, level) if kind else None
            cells = [number(item.se.get(kind), decimals), intervals(ends and [ends], decimals)]
            if position:
                rows.append(Row(f"SE {LABELS[kind]}", ["", *cells], indent=True))
            else:
                cells.insert(0, number(item.value, decimals))
                rows.append(Row(ESTIMATORS[name], cells, strong=name == "ujive"))
    columns = ["Estimate", "SE", f"{level_of(record)} interval"]
    notes = _notes(record) if outcome == next(iter(record["outcomes"])) else ()
    title = title_for("Estimates", record, outcome, treatment)
    return Table(title, columns, rows, notes, key_column="Estimate") if rows else None


def _notes(record: Record) -> list[str]:
    estimates, notes = record["estimates"], []
    if kind := estimates.get("ujive", {}).get("se_kind"):
        reason = record["diagnostics"]["se_reason"]
        notes.append(f"UJIVE's SE is {LABELS[kind]}, as {reason}. {meaning(kind)}")
    biases = {"tsls": "TSLS is biased by many instruments", "cjive": "CJIVE by many controls"}
    if biases.keys() <= estimates.keys():
        notes.append(", and ".join(biases.values()) + ".")
    return notes


def _sets(record: Record, outcome: str) -> Table | None:
    found = record["outcomes"][outcome]
    sets, decimals = found["confidence_sets"], decimals_in(found["estimates"])
    rows = [
        Row(label, [intervals(sets[test], decimals), p_value(found["p_values"].get(test))])
        for test, label in TESTS.items()
        if test in sets
    ]
    if not rows or (len(record["outcomes"]) > 1 and sets.keys() <= {"lm", "wald"}):
        return None  # The overview has the LM set.
    notes = ["The LM set allows for weak instruments, if they are many."] * ("lm" in sets)
    notes.append(_null(record))
    title = "Tests" if len(record["outcomes"]) == 1 else f"Tests for {outcome}"
    return Table(title, [f"{level_of(record)} confidence set", "p-value"], rows, notes)


def _null(record: Record) -> str:
    return f"The p-value is for an effect of {record['settings']['null']:g}."


def _overview(record: Record) -> Table | None:
    """One line for each outcome."""
    estimator = next((name for name in ESTIMATORS if name in record["estimates"]), None)
    tested, rows = "lm" in record["confidence_sets"], []
    for outcome, found in record["outcomes"].items():
        decimals, item = decimals_in(found["estimates"]), found["estimates"].get(estimator, {})
        cells = [number(found["mean"], decimals)]
        cells += [number(item[key], decimals) for key in ("estimate", "se") if item]
        if tested:
            cells.append(intervals(found["confidence_sets"]["lm"], decimals))
            cells.append(p_value(found["p_values"]["lm"]))
        rows.append(Row(outcome, cells))
    columns = ["Mean", ESTIMATORS[estimator], "SE"] if estimator else ["Mean"]
    columns += [f"{level_of(record)} LM set", "p-value"] * tested
    notes = [_null(record)] * tested
    return Table("All outcomes", columns, rows, notes) if estimator or tested else None
