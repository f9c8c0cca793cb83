"""The strength of the first stage, the judges, and treatment against leniency."""

from collections.abc import Iterator

from akmvar.report.cells import count, number
from akmvar.report.layout import Histogram, Profile, Record, Row, Table
from akmvar.report.profile import profile_table


def tables(record: Record, binned: Profile | None) -> Iterator[Table]:
    found = record["first_stage"]
    yield _strength(found, bool(record["settings"].get("weights")))
    if "judges" in found:
        yield _judges(found["judges"])
    if binned:
        yield profile_table(binned)


def profile(record: Record) -> Profile | None:
    if not (found := record["first_stage"].get("leniency")):
        return None
    treatment = record["settings"]["treatment"]
    notes = [
        "Leniency is a case's first stage, net of the controls and fitted without its cluster. "
        f"Its standard deviation is {number(found['sd'])}.",
        f"The mean of {treatment} is net of the controls, about its mean in the sample.",
    ]
    bins = Histogram("Leniency", "cases", found["edges"], found["counts"])
    masses, quantity = found.get("weights", found["counts"]), f"Mean of {treatment}"
    return Profile(bins, "Leave-out leniency", quantity, found["treatment"], masses, notes)


def _strength(found: Record, weighted: bool) -> Table:
    labels = {"f": "F", "strength": "Leave-out strength", "t": "Its t statistic"}
    values = {label: found[key] for key, label in labels.items() if key in found}
    if "conditional_f" in found:
        values = {f"Conditional F, {name}": f for name, f in found["conditional_f"].items()}
    notes = []
    if "strong" in found:
        verdict = "strong" if found["strong"] else "weak"
        notes.append(f"The first stage is {verdict}: {found['reason']}.")
    variance = "variances in inverse proportion to the weights" if weighted else "one variance"
    notes.append(f"F takes the errors as independent, with {variance}.")
    if "strength" in found:
        notes.append("Strength is the leave-out counterpart of (F - 1) x sqrt(instruments).")
    rows = [Row(label, [number(value, 2)]) for label, value in values.items()]
    return Table("First stage", (), rows, notes)


def _judges(judges: Record) -> Table:
    rows = []
    for name, found in judges.items():
        rows.append(Row(name, [count(found["count"])], strong=True))
        for key, cases in found["cases"].items():
            shown = number(int(cases), 0) if float(cases).is_integer() else number(cases, 1)
            hidden = {"private": key != "mean", "size": found["count"]}
            rows.append(Row(f"cases each, {key}", [shown], indent=True, **hidden))
    return Table("Judges", (), rows)
