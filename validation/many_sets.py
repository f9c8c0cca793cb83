"""Bias and coverage of `decompose` with job titles, drifting firm effects and absorbed levels."""

import argparse
import os
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse, stats
from tables import RESULTS, marked, table

import akmvar
from akmvar.models.sparse import least_squares
from benchmarks.register import make_register

WORKERS, YEARS, TITLES, CODES = 1000, 6, 40, 250
TRUE = {"firm": "true_firm", "worker": "true_worker", "title": "true_title"}


def panel() -> dict[str, np.ndarray]:
    """Titles change within jobs. Codes are many, and mostly belong to one firm each."""
    columns, rng = make_register(WORKERS, YEARS), np.random.default_rng(0)
    columns["title"] = columns["occupation"] % TITLES
    columns["true_title"] = 0.1 * rng.normal(size=TITLES)[columns["title"]]
    elsewhere = rng.integers(CODES, size=WORKERS)[columns["worker"]]
    columns["code"] = np.where(
        columns["worker"] % 4, 2 * columns["firm"] + elsewhere % 2, elsewhere
    )
    columns["match"] = np.unique(
        columns["worker"] * WORKERS + columns["firm"], return_inverse=True
    )[1]
    return columns


def study(columns: dict[str, np.ndarray], replications: int, **options: str) -> list[list[str]]:
    model = {key: value for key, value in options.items() if key != "se"}
    kept = akmvar.fit(columns, **model).effects.index
    if "firm" in options:
        columns = columns | {"true_firm": columns["true_firm"] + columns["true_drift"]}
    sets = ["worker", "firm", *["title"] * ("factors" in options)]
    signal, rng, runs = sum(columns[TRUE[part]] for part in sets), np.random.default_rng(1), []
    scale = (
        0.4
        + np.abs(columns["true_firm"] - columns["true_firm"].mean()) / columns["true_firm"].std()
    )
    for seed in range(replications):
        shared = rng.normal(size=columns["match"].max() + 1)[columns["match"]]
        y = signal + scale * (0.10 * shared + 0.12 * rng.standard_t(6, len(signal)))
        found = akmvar.decompose(columns | {"y": y}, exact=False, seed=seed, threads=1, **options)
        runs.append(found.components)
    rows = []
    for name in [name for name in runs[0] if name != "var_worker"]:
        parts = runs[0][name].get("parts") or ["firm" if name == "var_firm" else "worker", "firm"]
        truth = np.cov([columns[TRUE[part]][kept] for part in parts], ddof=0)[0, 1]
        records = [run[name] for run in runs]
        plug_in, errors = (
            np.array([r[key] for r in records]) - truth for key in ("plug_in", "estimate")
        )
        spread, error = errors.std(ddof=1), replications**-0.5
        rows.append(
            [
                name,
                f"{plug_in.mean() / spread:+.2f}",
                marked(errors.mean() / spread, "+.2f", -0.15, 0.15, error),
            ]
        )
        if options["se"] != "none":
            se, freedom = (np.array([r[key]["debiased"] for r in records]) for key in ("se", "df"))
            covered = np.mean(np.abs(errors) <= stats.t.ppf(0.975, freedom) * se)
            rows[-1] += [
                f"{np.sqrt(np.mean(se**2)) / spread:.2f}",
                marked(covered, ".1%", 0.93, 0.97, 0.218 * error),
            ]
    print(*rows, sep="\n", flush=True)
    return rows


def by_dense_matrices(frame: pd.DataFrame, sets: list[list[str]], y: str) -> list[float]:
    """The plug-in and the leave-match-out variance of the second set, from their definitions."""
    codes = [frame.groupby(columns).ngroup().to_numpy() for columns in sets]
    workers, *others = (sparse.csr_array((np.ones(len(c)), (np.arange(len(c)), c))) for c in codes)
    x = np.column_stack([sparse.hstack(others).toarray(), frame[y] - frame[y].mean()])
    centred, size = x[:, -1].copy(), others[0].shape[1]
    x -= ((workers.T @ x) / np.bincount(codes[0])[:, None])[codes[0]]
    x, shares = x[:, :-1], np.bincount(codes[1]) / len(x)
    loadings = x @ np.linalg.pinv(x.T @ x, rcond=1e-11, hermitian=True)
    effects = loadings.T @ centred
    residuals = centred - x @ effects
    residuals -= (np.bincount(codes[0], residuals) / np.bincount(codes[0]))[codes[0]]
    bias = 0.0
    for rows in frame.groupby([sets[0][0], sets[1][0]]).indices.values():
        career = np.count_nonzero(codes[0] == codes[0][rows[0]])
        m = np.eye(len(rows)) - 1 / career - loadings[rows] @ x[rows].T
        own = loadings[rows, :size] - (loadings[rows, :size] @ shares)[:, None]
        left_out = (
            np.linalg.pinv(m, rcond=1e-8, hermitian=True) @ residuals[rows] if career > 1 else [0]
        )
        bias += (left_out @ own * shares) @ (centred[rows] @ own)
    plug_in = shares @ (effects[:size] - shares @ effects[:size]) ** 2
    return [plug_in, plug_in - bias]


def real_data() -> list[list[str]]:
    folder, rows = os.environ["AKMVAR_REFERENCE_DATA"], []
    ratings = pd.read_parquet(f"{folder}/insteval.parquet")
    pay = pd.read_parquet(f"{folder}/lahman_salaries.parquet").query("salary > 0")
    for name, frame, sets, y in [
        (
            "ratings: students, lecturers and the lecture's age",
            ratings,
            "student lecturer lectage",
            "rating",
        ),
        (
            "log salaries: players and team-by-year",
            pay.assign(y=np.log(pay["salary"])),
            "player franchise:year",
            "y",
        ),
    ]:
        model = dict(zip(["worker", "firm", "factors"], sets.split(), strict=False), outcome=y)
        found = akmvar.decompose(frame, se="debiased", **model).components["var_firm"]
        kept = frame.iloc[akmvar.fit(frame, **model).effects.index]
        dense = by_dense_matrices(kept, [each.split(":") for each in sets.split()], y)
        figures = (
            found["plug_in"],
            dense[0],
            found["estimate"],
            dense[1],
            found["mc_error"],
            found["se"]["debiased"],
        )
        rows.append([name, f"{len(kept):,}", *(f"{value:.6f}" for value in figures)])
    print(*rows, sep="\n", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    replications, columns = parser.parse_args().replications, panel()
    warnings.simplefilter("ignore", akmvar.AkmvarWarning)
    real = real_data()
    with mock.patch.object(
        least_squares, "LARGEST_INVERSE", {True: 100}
    ):  # as a register is solved
        titles = study(columns, replications, factors="title", se="debiased")
        drift = study(columns, replications, firm="firm:year", se="debiased")
    header = ["component", "plug-in", "corrected", "debiased SE over the true one", "covers"]
    fits = [
        [fit, *row]
        for fit in ("once", "joint")
        for row in study(columns, replications // 2, absorb="code", controls_fit=fit, se="none")
    ]
    chosen = akmvar.decompose(columns, absorb="code", se="none").controls["fit"]
    report = f"""# More sets of effects: bias and coverage

`python validation/many_sets.py --replications {replications}`

A register of {WORKERS:,} workers over {YEARS} years keeps its effects. Every replication has new \
errors and new
random draws, and takes the sketched path. An error is a match effect plus a heavy-tailed shock,
with a scale that follows firm pay.

Biases are in true standard errors of the corrected estimate. A bold
figure misses its aim, a bias under 0.15 or a coverage of 93-97%, by over two simulation
errors. var_worker is left out, as it is a bound.

## {TITLES} job titles

The simulation error of a bias is {replications**-0.5:.2f}.

{table(header, titles)}

## Firm effects that drift from year to year

{table(header, drift)}

## About {CODES} absorbed levels that overlap the firms

`auto` chooses `{chosen}` here. With half of the replications, the simulation error is \
{(replications // 2) ** -0.5:.2f}.

{table(["controls fitted", "component", "plug-in", "corrected"], fits)}

## Real data

The variance of the second set, by default settings and from dense matrices on the same rows. The
ratings are those of ETH Zurich, through R's lme4. The salaries are Sean Lahman's and SABR's.

{table(["data", "rows", "plug-in", "dense", "corrected", "dense", "MC error", "debiased SE"], real)}
"""
    (RESULTS / "many_sets.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
