"""The estimates and standard errors of `akmvar iv` beside published ones.

It reads the public data sets in the folder that AKMVAR_REFERENCE_DATA names.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from tables import RESULTS

import akmvar
from akmvar.commands.iv.design import IvDesign, build_design
from akmvar.commands.iv.jackknife import fit_cjive, fit_ujive
from akmvar.engine.plan import Plan
from akmvar.io import open_source
from akmvar.sample.regression import load

NO_SE = Plan(se=())
PATENTS = {
    "ln_total_patents_appl": (0.323, 0.100),
    "ln_total_patents_approved": (0.356, 0.081),
    "ln_all_cites5": (0.419, 0.125),
}
UJIVE = [  # a name, the file, published figures by outcome, the treatment, judges and absorb
    ("examiners", "fhl_patent_examiners", PATENTS, "dallowed", "examiner", "ind_year"),
    ("30 instruments", "ak80", {"lwage": (0.0938, 0.0204)}, "education", "qob:yob", "yob"),
    (
        "180 instruments",
        "ak80",
        {"lwage": (0.1096, 0.016)},
        "education",
        "qob:yob,qob:sob",
        "yob,sob",
    ),
]


def sample_of(
    path: Path, numbers: list[str], controls: Any, judges: str, *cluster: str
) -> IvDesign:
    regressors = {"controls": controls, "instruments": (None, judges)}
    return build_design(load(open_source(path), numbers, regressors, cluster))


def textbook_se(sample: IvDesign, leniency: np.ndarray, outcome: int, beta: float) -> float:
    """As if leniency were a known instrument, and the effect the same for everyone."""
    residuals = sample.net[:, outcome] - beta * sample.net_treatment
    return float(np.linalg.norm(leniency * residuals) / abs(leniency @ sample.treatment))


def ujive_rows(folder: Path) -> list[str]:
    rows = []
    for name, file, published, treatment, judges, absorb in UJIVE:
        path, outcomes = folder / f"{file}.parquet", list(published)
        options = {"judges": judges, "absorb": absorb, "estimators": "ujive", "centre": False}
        found = akmvar.iv(path, outcomes, treatment, se="debiased,l2co,robust", **options).outcomes
        sample = sample_of(path, [*outcomes, treatment], (None, absorb), judges)
        leniency = fit_ujive(sample, NO_SE, centre=False).leniency()
        for index, (outcome, (estimate, se)) in enumerate(published.items()):
            ours = found[outcome]["estimates"]["ujive"]
            rows.append(
                f"| {name}, `{outcome}` | {ours['estimate']:.4f} | {estimate} | {ours['se']:.4f} "
                f"| {se} | {ours['se'] / se - 1:+.0%} | {ours['se_by_kind']['l2co']:.4f} "
                f"| {ours['se_by_kind']['robust']:.4f} "
                f"| {textbook_se(sample, leniency, index, ours['estimate']):.4f} |"
            )
    return rows


def bail(folder: Path) -> str:
    path, controls = folder / "stevenson_bail.parquet", ("black + white", "bail_date")
    sample = sample_of(path, ["guilt", "jail3"], controls, "judge_pre", "bail_date")
    instrument, (y, x) = fit_cjive(sample, NO_SE).leniency(), sample.net.T
    beta = instrument @ y / (instrument @ x)
    scores = instrument * (y - beta * x) / (instrument @ x)
    by_date, by_row = np.linalg.norm(sample.cluster_sums(scores)), np.linalg.norm(scores)
    return (
        f"CJIVE leaving out a bail date is {beta:.6f}, and Butts's package jive prints 0.174206.\n"
        f"Our standard error, clustered by date, is {by_date:.4f}, and it prints 0.0736.\n"
        f"The same scores, taken as independent across rows, give {by_row:.4f}."
    )


def main() -> None:
    folder = Path(os.environ["AKMVAR_REFERENCE_DATA"])
    rows = "\n".join(ujive_rows(folder))
    report = f"""# Judge designs: our standard errors beside published ones

`python validation/iv_published.py`

UJIVE, not centred, leaving out one row. Our standard error is the debiased one. L2CO is from a
sample of rows, so it carries an error of a few per cent. "Robust" is `--se robust`. "Textbook" is
that formula without its term for effects that differ. The examiners' figures are from
Goldsmith-Pinkham, Hull and Kolesár, and those for quarter of birth from Kolesár's ManyIV.

| data | UJIVE | published | SE | published | gap | L2CO | robust | textbook |
|---|---|---|---|---|---|---|---|---|
{rows}

{bail(folder)}
"""
    (RESULTS / "iv_published.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
