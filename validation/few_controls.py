"""What `akmvar.test` loses by fitting its few controls once, on designs at the edge of its rules.

Both routes meet the same outcomes, with exact leverages, so their gaps hold no Monte Carlo error.
"""

import argparse
import warnings
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
from tables import RESULTS, table

import akmvar

WORKERS, FIRMS, YEARS = 8000, 1600, 6
Panel = dict[str, np.ndarray]


def panel(rng: np.random.Generator, mobility: float, team: int = 1) -> Panel:
    moves = rng.random((WORKERS, YEARS)) < mobility
    spell = np.cumsum(moves, axis=1)
    firm = np.take_along_axis(rng.integers(FIRMS, size=(WORKERS, YEARS + 1)), spell, axis=1)
    worker, year = np.divmod(np.arange(WORKERS * YEARS), YEARS)
    return {"worker": worker, "firm": firm.ravel(), "year": year, "cluster": worker // team}


def noise(rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((WORKERS, YEARS))


def alike(rng: np.random.Generator) -> Panel:
    """Independent errors of one variance"""
    return panel(rng, 0.2) | {"y": noise(rng).ravel()}


def thin(rng: np.random.Generator) -> Panel:
    """The same, with two movers to a firm"""
    return panel(rng, 0.065) | {"y": noise(rng).ravel()}


def walks(rng: np.random.Generator) -> Panel:
    """A random walk within each career"""
    return panel(rng, 0.2) | {"y": noise(rng).cumsum(axis=1).ravel()}


def one_year(rng: np.random.Generator) -> Panel:
    """The last year has 25 times the variance"""
    return panel(rng, 0.2) | {"y": (noise(rng) * np.append(np.ones(YEARS - 1), 5)).ravel()}


def stayers(rng: np.random.Generator) -> Panel:
    """Stayers have four times the variance"""
    rows = panel(rng, 0.2)
    stays = np.ptp(rows["firm"].reshape(WORKERS, YEARS), axis=1, keepdims=True) == 0
    return rows | {"y": (noise(rng) * (1 + stays)).ravel()}


def teams(rng: np.random.Generator) -> Panel:
    """Clusters of four workers, who share a random walk"""
    shared = noise(rng).cumsum(axis=1)[np.arange(WORKERS) // 4]
    return panel(rng, 0.2, team=4) | {"y": (shared + 0.3 * noise(rng)).ravel()}


def ladder(rng: np.random.Generator) -> Panel:
    """A false null, where workers tend to move to firms that pay more"""
    rows = panel(rng, 0.2)
    careers, climbers = rows["firm"].reshape(WORKERS, YEARS), rng.random(WORKERS) < 0.25
    careers[climbers] = np.sort(careers[climbers], axis=1)
    return rows | {"y": 3 * rows["firm"] / FIRMS + noise(rng).ravel()}


def gaps(rows: Panel) -> list[float]:
    rows["y"] += np.sin(rows["year"]) + np.cos(rows["worker"])
    options = {"zero": "firm", "absorb": "worker,year", "cluster": "cluster", "se": "debiased"}
    whole = akmvar.test(rows, "y", **options)
    with patch("akmvar.commands.test.on_cells.is_iterated", return_value=True):
        once = akmvar.test(rows, "y", **options)
    if not once.fitted_once or whole.fitted_once or once.mc_error or whole.mc_error:
        return [np.nan] * 5
    se = whole.se["debiased"]
    bound = once.fitted_once / np.sqrt(2 * once.restrictions)
    errors = np.array([once.se_null, once.se["debiased"], se]) / whole.se_null
    return [bound, (once.estimate - whole.estimate) / se, *errors]


def line(design: Callable[[np.random.Generator], Panel], seed: int, replications: int) -> list[str]:
    rng = np.random.default_rng(seed)
    found = np.array([gaps(design(rng)) for _ in range(replications)])
    bound, gap, *errors = found[np.isfinite(found[:, 0])].T
    figures = [bound.mean(), gap.mean(), np.abs(gap).max(), *np.mean(errors, axis=1)]
    return [str(design.__doc__), str(len(gap)), *(f"{figure:.3f}" for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20)
    replications = parser.parse_args().replications
    warnings.simplefilter("ignore", akmvar.AkmvarWarning)
    designs = alike, thin, walks, one_year, stayers, teams, ladder
    lines = [line(design, seed, replications) for seed, design in enumerate(designs)]
    header = ["errors", "fitted once", "k/√(2r)", "mean gap", "largest gap"]
    header += ["`se_null`, once", "debiased, once", "debiased, left out"]
    report = f"""# The test of many restrictions: fitting a few controls once

`python validation/few_controls.py --replications {replications}`

The effects of {FIRMS:,} firms are tested, with {WORKERS:,} workers and {YEARS} years absorbed. Each
panel is tested twice with exact leverages: with the years fitted once, and with them left out like
the rest. A gap is that between the two estimates, in standard errors. "Fitted once" counts the
panels that the rules allowed.

The last three columns are standard errors, over `se_null` with the years left out. Where the null
holds, its square is unbiased, so they should be one. Cells suit the debiased one's working model
better than rows do, where errors are correlated or unequal within careers.

{table(header, lines)}
"""
    (RESULTS / "few_controls.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
