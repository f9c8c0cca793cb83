"""Tables 1 to 3 of Davezies, D'Haultfœuille and Guyonvarch: rejection rates at the 5% level."""

import argparse

import numpy as np
from scipy import stats
from tables import RESULTS

from akmvar.commands.twoway.variance import Crossing, variances

SIZES = (10, 20, 40)
BATCH = 50  # Replications that pass through the estimator together, as columns of scores.
PUBLISHED_REPLICATIONS = 5000
# By table and design, for each size in turn: DDG and usual under the null, then their power.
# Table 3 gives no power for the usual test.
PUBLISHED = {
    (1, 1): "121 122 342 345, 82 82 435 435, 70 70 618 618",
    (1, 2): "22 329 331 582, 10 332 730 809, 5 339 961 964",
    (1, 3): "22 244 273 473, 12 230 627 714, 9 228 916 925",
    (1, 4): "71 231 336 435, 54 216 551 597, 46 201 825 832",
    (2, 1): "165 170 348 356, 101 102 412 414, 79 79 604 605",
    (2, 2): "99 260 326 502, 55 233 663 739, 38 206 918 927",
    (2, 3): "98 221 277 419, 55 182 551 637, 38 156 850 866",
    (2, 4): "157 264 380 448, 96 197 491 525, 85 194 754 763",
    (3, 1): "161 295 341, 110 127 385, 80 81 528",
    (3, 2): "39 679 345, 18 662 717, 12 638 963",
    (3, 3): "54 357 300, 21 284 651, 11 240 903",
    (3, 4): "30 1000 240, 30 1000 854, 41 1000 1000",
}
ALTERNATIVES = {
    1: (0.5, 0.15, 0.15, 0.15),
    2: (0.3, 0.125, 0.125, 0.125),
    3: (0.3, 0.15, 0.15, 0.13),
}


def shocks(rng: np.random.Generator, n: int) -> list[np.ndarray]:
    """Row, column and cell shocks, each (BATCH, n * n)."""
    drawn = [rng.standard_normal((BATCH, *shape)) for shape in ((n, 1), (1, n), (n, n))]
    return [np.broadcast_to(u, (BATCH, n, n)).reshape(BATCH, -1) for u in drawn]


def draw(
    rng: np.random.Generator, table: int, design: int, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates, (BATCH, d), and each cell's influence on them, (BATCH, d, n * n)."""
    small = n**-0.5
    loadings = [(1, 1), (0, 0), (small, 0), (small, small)]
    if table == 3:
        loadings = [(1, 1), (0, 1), (small, small), (0, 0)]
    first, second = loadings[design - 1]
    (row, column, cell), (other_row, _, other_cell) = shocks(rng, n), shocks(rng, n)
    z = first * row + second * column + row * column + cell / 2
    if table < 3:
        values = np.stack([z] if table == 1 else [other_row, z], axis=1)
        return values.mean(axis=2), (values - values.mean(axis=2, keepdims=True)) / n**2
    regressors = [np.ones_like(z), other_row]
    if design == 4:
        regressors, z = [*regressors, other_cell], column + 0.1 * cell
    x = np.stack(regressors, axis=1)
    inverse = np.linalg.solve(x @ x.transpose(0, 2, 1), x)
    slopes = np.einsum("bkn,bn->bk", inverse, z)
    residuals = z - np.einsum("bkn,bk->bn", x, slopes)
    return slopes[:, 1:2], inverse[:, 1:2] * residuals[:, None]


def rejection_rates(
    table: int, design: int, n: int, alternative: float, replications: int
) -> np.ndarray:
    rng = np.random.default_rng([table, design, n])
    clusters = Crossing.of(*np.divmod(np.arange(n * n), n))
    nulls = (0.0, alternative)
    statistics = []
    for _ in range(replications // BATCH):
        estimates, influence = draw(rng, table, design, n)
        d = estimates.shape[1]
        together = variances(influence.reshape(-1, n * n).T, clusters, np.ones(3))
        if d == 1:
            usual = np.maximum(together.diagonals()[2], 1e-300)
            both = np.column_stack([together.standard_errors() ** 2, usual])
            statistics += list(np.hstack([(estimates - null) ** 2 / both for null in nulls]))
            continue
        for index, estimate in enumerate(estimates):
            own = together.of(np.eye(d, d * BATCH, d * index))
            walds = [own.wald_statistics(estimate - null) for null in nulls]
            statistics.append([value for wald in walds for value in (min(wald), wald[2])])
    return np.mean(np.array(statistics) > stats.chi2.ppf(0.95, d), axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=10000)
    replications = parser.parse_args().replications
    lines, gaps = [], []
    for (table, design), printed in PUBLISHED.items():
        for n, row in zip(SIZES, printed.split(","), strict=True):
            paper = np.array(row.split(), dtype=float) / 1000
            alternative = ALTERNATIVES[table][design - 1]
            ours = rejection_rates(table, design, n, alternative, replications)[: len(paper)]
            pooled = np.clip((ours + paper) / 2, 1e-4, 1 - 1e-4)
            error = np.sqrt(pooled * (1 - pooled) * (1 / replications + 1 / PUBLISHED_REPLICATIONS))
            gap = np.abs(ours - paper) / error
            gaps += list(gap)
            cells = [f"{a:.3f} ({b:.3f})" for a, b in zip(ours, paper, strict=True)] + [""]
            lines.append(
                f"| {table} | {design} | {n} | {' | '.join(cells[:4])} | {gap.max():.1f} |"
            )
    beyond = [int(np.sum(np.array(gaps) > limit)) for limit in (2, 3)]
    nearer = ", ".join(f"{rejection_rates(3, 4, n, 0.02, replications)[2]:.3f}" for n in SIZES)
    body = "\n".join(lines)
    report = f"""# Two-way clustering: rejection rates at the 5% level

`python validation/twoway.py --replications {replications}`

In brackets are Tables 1 to 3 of Davezies, D'Haultfœuille and Guyonvarch, from 5,000 replications.
As there, no small-sample factor is applied, and the usual test rejects where its variance is
negative. Of {len(gaps)} rates, {beyond[0]} differ from the paper's by more than two standard errors
of the difference, and {beyond[1]} by more than three.

| table | design | n | DDG level | usual level | DDG power | usual power | largest gap, s.e. |
|---|---|---|---|---|---|---|---|
{body}

The power in design 4 of Table 3 is against the paper's stated 0.13, which is about nine standard
deviations of the slope at n = 10. Against 0.02, a value that we found by trial, it is
{nearer}. So the stated value is probably not the one that the paper used.
"""
    (RESULTS / "twoway.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
