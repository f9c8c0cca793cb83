"""Bias and coverage of the exhibits of `decompose`, against known effects."""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from scipy import stats
from tables import RESULTS, marked, table

import akmvar
from benchmarks.register import make_register

Columns = dict[str, np.ndarray]
Figures = Iterator[tuple[str, dict[str, Any]]]

MOVERS = [2, 3, 5, 10, 30, 100]
HEADER = ["figure", "truth", "plug-in bias", "corrected bias", "SE over the true one", "covers"]


def errors(columns: Columns, careers: bool) -> Callable[[np.random.Generator], np.ndarray]:
    """A match effect and persistent heavy-tailed shocks, scaled by the worker's and firm's pay."""
    worker, year, firm = columns["worker"], columns["year"] - 2000, columns["true_firm"]
    match = np.unique(worker * len(worker) + columns["firm"], return_inverse=True)[1]
    scale = np.exp(0.5 * columns["true_worker"] + 1.5 * abs(firm - firm.mean()) - 0.25)

    def wandering(rng: np.random.Generator, unit: np.ndarray, memory: float) -> np.ndarray:
        shocks = rng.standard_t(6, (year.max() + 1, unit.max() + 1)) / 1.5**0.5
        for t in range(1, len(shocks)):
            shocks[t] = memory * shocks[t - 1] + np.sqrt(1 - memory**2) * shocks[t]
        return shocks[year, unit]

    def draw(rng: np.random.Generator) -> np.ndarray:
        own = 0.09 * rng.normal(size=match.max() + 1)[match] + 0.13 * wandering(rng, match, 0.5)
        return scale * own + (0.15 * wandering(rng, worker, 0.9) if careers else 0)

    return draw


def between(record: dict[str, Any]) -> Figures:
    rows = record["between"]["rows"]
    for name in ("mean_worker", "between", "worker_within"):
        if rows[name]["upper_bound"]:
            yield f"{name}, as a bound", rows[name] | {"bound": True}
        yield (
            f"{name}, imputed",
            rows[name] | {"estimate": rows[name]["estimate_imputed"]},
        )
    yield "var_firm_equal_weights", record["between"]["var_firm_equal_weights"]


def split(record: dict[str, Any]) -> Figures:
    (pair,), parts = record["split"]["pairs"], record["split"]["parts"]
    yield from ((name, pair[name]) for name in ("cov_firm", "correlation", "slope"))
    for name, change in pair["changes"].items():
        before, after = (part["components"][name]["plug_in"] for part in parts)
        if change["se"]["debiased"]:
            marks = {"plug_in": after - before, "bound": name == "var_worker"}
            yield f"change in {name}" + ", of the bounds" * marks["bound"], change | marks
    for name in ("sorting", "bargaining") if "gap" in pair else ():
        part = pair["gap"]["parts"][name]
        yield name, part | {"plug_in": part["estimate"]}


def study(
    columns: Columns,
    signal: np.ndarray,
    figures: Callable[[dict[str, Any]], Figures],
    replications: int,
    **options: Any,
) -> str:
    """The truth is what least squares gives where there is no noise."""

    def run(y: np.ndarray, seed: int) -> dict[str, Any]:
        settings = {"se": "debiased", "exact": False, "seed": seed, "threads": 1, **options}
        return akmvar.decompose(columns | {"y": y}, **settings).to_dict()

    rng, draw = np.random.default_rng(1), errors(columns, options.get("cluster") == "worker")
    truth = dict(figures(run(signal + 1e-7 * draw(rng), 0)))
    runs = [dict(figures(run(signal + draw(rng), seed))) for seed in range(replications)]
    rows, noise = [], replications**-0.5
    for name, true in truth.items():
        found, value = [run[name] for run in runs], true["plug_in"]
        plug_in, error = (
            np.array([f[key] for f in found]) - value for key in ("plug_in", "estimate")
        )
        se = np.array([f["se"]["debiased"] for f in found])
        freedom = np.array([f["df"].get("debiased", np.inf) for f in found])
        bias, bound = error.mean() / error.std(ddof=1), true.get("bound", False)
        covered = np.mean(abs(error - bound * error.mean()) <= stats.t.ppf(0.975, freedom) * se)
        rows.append(
            [
                name,
                f"{value:.4f}",
                f"{plug_in.mean() / error.std(ddof=1):+.2f}",
                f"{bias:+.2f}" if bound else marked(bias, "+.2f", -0.15, 0.15, noise),
                f"{np.sqrt(np.mean(se**2)) / error.std(ddof=1):.2f}",
                marked(covered, ".1%", 0.93, 0.97, 0.218 * noise),
            ]
        )
    return table(HEADER, rows)


def single_firms(columns: Columns, replications: int, cluster: str) -> str:
    rng, draw, sums = np.random.default_rng(2), errors(columns, cluster == "worker"), 0
    true = np.zeros(columns["firm"].max() + 1)
    true[columns["firm"]] = columns["true_firm"]
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(replications):
            y = columns["true_worker"] + columns["true_firm"] + draw(rng)
            options = {"se": "none", "draws": 32, "cluster": cluster, "seed": seed, "threads": 1}
            akmvar.decompose(columns | {"y": y}, effects=f"{folder}/{seed}", **options)
            found = pq.read_table(f"{folder}/{seed}/firms.parquet").to_pandas()
            own = true[found.firm] - np.average(true[found.firm], weights=found.rows)
            raw, shrunk = found.firm_effect - own, found.firm_effect_shrunk - own
            values = [own**0, abs(raw) <= 1.96 * found.firm_effect_se, raw**2, shrunk**2]
            size = np.searchsorted(MOVERS, found.movers, "right") - 1
            sums += np.array(
                [np.bincount(size, v, len(MOVERS)) for v in [*values, found.firm_effect_se**2]]
            )
    names = [
        f"{a}–{b - 1}" if b > a + 1 else str(a) for a, b in zip(MOVERS, MOVERS[1:], strict=False)
    ]
    rows = [
        [
            name,
            round(firms / replications),
            f"{np.sqrt(variance / raw):.2f}",
            marked(covered / firms, ".1%", 0.9, 1, 0),
            f"{np.sqrt(raw / firms):.4f}",
            marked(np.sqrt(shrunk / firms), ".4f", 0, np.sqrt(raw / firms), 0),
        ]
        for name, (firms, covered, raw, shrunk, variance) in zip(
            [*names, f"{MOVERS[-1]} or more"], np.transpose(sums), strict=True
        )
    ]
    header = ["movers", "firms", "SE over the true one", "covers", "error, raw", "error, shrunk"]
    return table(header, rows)


def symmetry(workers: int, replications: int) -> str:
    """Each replication is a new register, in which moves up and down are alike."""
    scores = []
    for seed in range(replications):
        columns = make_register(workers, seed=seed)
        checks = akmvar.decompose(columns, time="year", se="none", draws=16, threads=1).checks
        scores.append([(p["up"] + p["down"]) / p["se_of_sum"] for p in checks["symmetry"]])
    noise, names = (
        replications**-0.5,
        [f"{p['lower']} and {p['higher']}" for p in checks["symmetry"]],
    )
    rows = [
        [
            name,
            marked(own.mean(), "+.2f", -0.15, 0.15, noise),
            marked(np.mean(abs(own) <= 1.96), ".1%", 0.93, 0.97, 0.218 * noise),
        ]
        for name, own in zip(names, np.transpose(scores), strict=True)
    ]
    return table(["quartiles", "mean of up + down, in SEs", "covers zero"], rows)


def sections(workers: int, count: int) -> Iterator[tuple[str, Callable[[], str]]]:
    long, short = make_register(workers), make_register(2 * workers, years=5)
    same, brief = (c["true_worker"] + c["true_firm"] for c in (long, short))
    late = long["year"] >= 2010
    step = 0.06 * np.random.default_rng(3).normal(size=long["firm"].max() + 1)[long["firm"]]
    sexes, periods = {"split": "female", "zero_premium": "sector < 10"}, {"split": "year >= 2010"}
    women = brief - 0.2 * short["true_firm"] * short["female"]
    yield "Between firms, 20 years", lambda: study(long, same, between, count, between=True)
    yield "Between firms, 5 years", lambda: study(short, brief, between, count, between=True)
    yield (
        "Women and men with the same effects, 20 years",
        lambda: study(long, same, split, count, **sexes),
    )
    yield (
        "Women with four fifths of men's effects, 5 years",
        lambda: study(short, women, split, count, **sexes),
    )
    yield "Two decades with the same effects", lambda: study(long, same, split, count, **periods)
    yield (
        "Two decades with effects that change",
        lambda: study(long, same + late * step, split, count, **periods),
    )
    yield (
        "The same, with shocks that last a career, and worker clusters",
        lambda: study(long, same + late * step, split, count, cluster="worker", **periods),
    )
    yield "Single firms, 20 years", lambda: single_firms(long, count // 10, "match")
    yield "Single firms, 5 years", lambda: single_firms(short, count // 10, "match")
    yield (
        "Single firms, with shocks that last a career, and worker clusters",
        lambda: single_firms(long, count // 10, "worker"),
    )
    yield "The symmetry of moves", lambda: symmetry(workers, count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--workers", type=int, default=4000)
    given, parts = parser.parse_args(), []
    warnings.simplefilter("ignore", akmvar.AkmvarWarning)
    for title, work in sections(given.workers, given.replications):
        parts.append(f"## {title}\n\n{work()}\n")
        print(parts[-1], flush=True)
    count = given.replications
    head = f"""# The exhibits: bias and coverage

`python validation/exhibits.py --replications {count} --workers {given.workers}`

A register of {given.workers:,} workers over 20 years, or of twice as many over 5, keeps its
effects. Every replication has new errors and new random draws, and takes the sketched path. An
error is a match effect plus a persistent, heavy-tailed shock, and its scale follows the
worker's and the firm's pay. The tables of single firms have a tenth of the replications, and give
the root of the mean squared error. In the last table, each replication is a new register.

Biases are in true standard errors, with a simulation error of {count**-0.5:.2f}. That of a \
coverage is {0.218 * count**-0.5:.1%}.
A bold figure misses its aim by over two simulation errors. The aims are a bias under 0.15, and a
coverage of 93-97%, or for single firms at least 90%. A bound has no aim for its bias, and its
interval is to cover its own mean. akmvar gives no standard error for an imputed figure: its
row shows how the bound's would serve, which for worker_within is badly.
"""
    (RESULTS / "exhibits.md").write_text("\n".join([head, *parts]), "utf-8")


if __name__ == "__main__":
    main()
