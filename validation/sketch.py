"""The sketched path against the exact one, over many seeds.

Reads leave_out_two_way.parquet from the folder that AKMVAR_REFERENCE_DATA names.
"""

import argparse
import os
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from tables import RESULTS

import akmvar
from akmvar.engine.variances import l2co
from benchmarks.register import make_register

COMPONENTS = ("var_firm", "cov", "var_worker")
DRAWS, NATIONAL_WORKERS, LARGE, REGISTER_ROWS = 16, 10_000, 240_000, 10**7

Components = dict[str, dict[str, Any]]


def run(panel: pa.Table, seeds: int, **options: Any) -> list[Components]:
    return [akmvar.decompose(panel, seed=seed, **options).components for seed in range(seeds)]


def estimate_rows(name: str, panel: pa.Table, cluster: str, seeds: int, **model: str) -> list[str]:
    (exact,) = run(panel, 1, cluster=cluster, se="none", exact=True, **model)
    sketches, lines = run(panel, seeds, cluster=cluster, se="none", draws=DRAWS, **model), []
    for component in exact:
        if (target := exact[component]["estimate"]) is None:
            continue
        gaps = np.array([sketch[component]["estimate"] for sketch in sketches]) - target
        stated = np.array([sketch[component]["mc_error"] for sketch in sketches])
        spread = gaps.std(ddof=1)
        lines.append(
            f"| {name} | {cluster} | {component} | {target:.6f} | {gaps.mean():+.1e} "
            f"| {gaps.mean() / spread * np.sqrt(seeds):+.1f} | {spread:.1e} "
            f"| {root_mean_square(stated) / spread:.2f} |"
        )
    return lines


def l2co_rows(name: str, panel: pa.Table, seeds: int) -> list[str]:
    (exact,) = run(panel, 1, se="l2co", exact=True)
    sampled = {"default": run(panel, seeds, se="l2co", exact=False)}
    fewest = l2co.default_sample_size(REGISTER_ROWS)
    with patch.object(l2co, "default_sample_size", return_value=fewest):
        sampled[str(fewest)] = run(panel, seeds, se="l2co", exact=False)
    lines = []
    for size, results in sampled.items():
        for component in COMPONENTS:
            target = exact[component]["se"]["l2co"]
            gaps = np.array([result[component]["se"]["l2co"] for result in results]) / target - 1
            stated = np.array([result[component]["se_sampling_error"] for result in results])
            lines.append(
                f"| {name} | {size} | {component} | {target:.7f} | {gaps.mean():+.1%} "
                f"| {root_mean_square(gaps):.1%} | {root_mean_square(stated) / target:.1%} |"
            )
    return lines


def crowd_rows(name: str, panel: pa.Table, cluster: str, seeds: int) -> list[str]:
    """One round of draws, as it is and with every one of them solved for."""
    with patch.object(l2co, "_ROUNDS", 1):
        rough = run(panel, seeds, se="l2co", cluster=cluster)
        grow = l2co._Sample.grow
        with patch.object(l2co._Sample, "grow", lambda s, n, *_: grow(s, n, n, 16, False)):
            exact = run(panel, seeds, se="l2co", cluster=cluster)
    lines = []
    for component in COMPONENTS[: 1 if cluster == "worker" else None]:
        own, other = (np.array([r[component]["se"]["l2co"] for r in x]) for x in (rough, exact))
        stated = np.array([result[component]["se_sampling_error"] for result in rough])
        gaps = own / other - 1
        lines.append(
            f"| {name} | {cluster} | {component} | {gaps.mean():+.1%} | {np.abs(gaps).max():.1%} "
            f"| {root_mean_square(stated / own):.1%} |"
        )
    return lines


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200, help="seeds for the estimates")
    parser.add_argument("--l2co-replications", type=int, default=40, help="seeds for L2CO")
    options = parser.parse_args()
    warnings.simplefilter("ignore", akmvar.AkmvarWarning)
    real = Path(os.environ["AKMVAR_REFERENCE_DATA"]) / "leave_out_two_way.parquet"
    panels = {"thin": pq.read_table(real), "national": akmvar.simulate(workers=NATIONAL_WORKERS)}
    estimates, errors = [], []
    for name, panel in panels.items():
        for cluster in ("match", "worker"):
            estimates += estimate_rows(name, panel, cluster, options.replications)
        errors += l2co_rows(name, panel, options.l2co_replications)
    register = pa.table(make_register(600, 6))
    for name, model in (
        ("drift", {"firm": "firm:year"}),
        ("occupations", {"factors": "occupation"}),
    ):
        estimates += estimate_rows(name, register, "match", options.replications, **model)
    large = {
        graph: akmvar.simulate(workers=LARGE, graph=graph) for graph in ("national", "regional")
    }
    large["register"] = pa.table(make_register(LARGE // 3))
    crowded = [
        line
        for name, panel in large.items()
        for cluster in ("match", "worker")
        for line in crowd_rows(name, panel, cluster, options.l2co_replications // 8)
    ]
    estimate_table, error_table, crowd_table = map("\n".join, (estimates, errors, crowded))
    report = f"""# The sketched path against the exact one

`python validation/sketch.py`. "thin" is the test panel of Saggio's LeaveOutTwoWay, and "national"
is `akmvar.simulate(workers={NATIONAL_WORKERS})`.

## Estimates
{options.replications} seeds at {DRAWS} draws, or one batch where that is more.
"drift" and "occupations" are a register of 600 workers, with firm-by-year effects or a third set.
The gap is the sketched estimate less the exact one, and z is its mean over the standard error of
that mean. The last column is the root mean square of `mc_error` over the spread of the gaps.

| panel | cluster | component | exact | mean gap | z | spread | stated / spread |
|---|---|---|---|---|---|---|---|
{estimate_table}

## L2CO standard errors
{options.l2co_replications} seeds, with match clusters and the default number of draws.
Panels this small sample thousands of clusters at first by default, so they are also run with the
fewest that any design gets.
Gaps are relative to the exact standard error. The stated `se_sampling_error` covers the sampling
of clusters, and not the noise of the sketched leverages.

| panel | clusters in the first round | component | exact | mean gap | root mean square | stated |
|---|---|---|---|---|---|---|
{error_table}

## Many clusters to a solve
{options.l2co_replications // 8} seeds, on panels of {LARGE:,} workers and a smaller register.
They are just large enough for this method, so sampled clusters are as near each other as they get.
The gap is that to the same draws, each solved for alone. This is the first round only: where the
stated error is over 7%, a run adds more.

| panel | cluster | component | mean gap | largest | stated sampling error |
|---|---|---|---|---|---|
{crowd_table}
"""
    (RESULTS / "sketch.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
