"""Simulations of HFUL, the Anderson-Rubin tests and the combination test.

Each design is set up once and then meets many draws of the errors, through the code that
`akmvar.iv` calls.
"""

import argparse

import numpy as np
from scipy import sparse
from scipy.special import chdtri
from tables import RESULTS, table

from akmvar.commands.iv.many_instruments.anderson_rubin import AndersonRubin
from akmvar.commands.iv.many_instruments.bases import Spans
from akmvar.commands.iv.many_instruments.cluster_pairs import ClusterPairs
from akmvar.commands.iv.many_instruments.combination import combine
from akmvar.commands.iv.many_instruments.hful import k_class
from akmvar.commands.iv.many_instruments.plane import Plane, Undefined
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.sample.regressors import Regressors

NORMAL = 1.959964
TESTS = ("jackknife_ar", "ar", "jackknife_ar_cf", "ar_cf", "classical_ar", "bootstrap_ar")
BOOTSTRAPS = 199
TABLE_1 = {
    1: (0.071, 0.048, 0.074, 0.052, 0.048),
    10: (0.086, 0.061, 0.131, 0.107, 0.031),
    40: (0.056, 0.038, 0.085, 0.068, 0.014),
    200: (0.061, 0.040, 0.112, 0.085, 0.000),
}
DRAWS_OF_INSTRUMENTS = 10


def spans_of(controls: np.ndarray, instruments: np.ndarray) -> Spans:
    given, added = Regressors({}, controls), Regressors({}, instruments)
    if 4 * np.count_nonzero(instruments) < instruments.size:  # the same span, and much quicker
        added = Regressors({}, instruments[:, :0], columns=sparse.csr_array(instruments))
    return Spans.of(LeastSquares(given + added), LeastSquares(given), added)


def net_of(values: np.ndarray, spans: Spans) -> np.ndarray:
    return values - spans.controls.project(values)


def plane_of(outcome: np.ndarray, treatment: np.ndarray, spans: Spans) -> Plane:
    return Plane.of(outcome, net_of(outcome, spans), net_of(treatment, spans))


def hful(replications: int) -> str:
    rng = np.random.default_rng(1)
    judge = np.repeat(np.arange(220), [3] * 200 + [50] * 20)
    n, small = len(judge), judge < 200
    spans = spans_of(np.ones((n, 1)), np.eye(220)[judge, 1:])
    leniency = rng.standard_normal((220, 2))[judge]
    leniency = (leniency - leniency.mean(axis=0)) / (leniency.std(axis=0) * np.sqrt(n))
    rows = []
    for errors, rho in (("the same", 0.3), ("by caseload", np.where(small, 0.8, 0.0))):
        for count, concentration in ((1, 100), (1, 300), (2, 300)):
            fits = {name: [] for name in ("liml", "hlim", "hful")}
            for u, v, other in rng.standard_normal((replications, 3, n)):
                noise = np.column_stack([u, 0.6 * u + 0.8 * other])
                x = net_of((np.sqrt(concentration) * leniency + noise)[:, :count], spans)
                y = rho * u + np.sqrt(1 - rho**2) * v
                for name, found in fits.items():
                    slopes, covariance = k_class(name, spans, y, net_of(y, spans), x)
                    wald = slopes @ np.linalg.solve(covariance, slopes)
                    found.append([slopes[0], 0 <= wald <= chdtri(count, 0.05)])
            for name, found in fits.items():
                estimate, covered = np.array(found).T
                low, median, high = np.quantile(estimate, [0.05, 0.5, 0.95])
                figures = (f"{f:.3f}" for f in (median, high - low, covered.mean()))
                rows.append([errors, count, concentration, name, *figures])
    header = ["errors", "treatments", "concentration", "estimator", "median", "5-95% range"]
    return f"""# LIML, HLIM and HFUL under heteroskedasticity

`python validation/many_instruments.py hful --replications {replications}`

There are 200 judges with 3 cases and 20 with 50, and the true effect is 0. The correlation of the
two errors is 0.3 everywhere, or by caseload: 0.8 for the small judges and 0 for the large.
With two treatments, the median and the range are the first's, and the coverage is of both at once.
A coverage near 0.95 has a simulation error of {np.sqrt(0.0475 / replications):.3f}.

{table([*header, "95% coverage"], rows)}
"""


def anderson_rubin_rates(rng: np.random.Generator, count: int, replications: int) -> np.ndarray:
    """Rejection rates for one draw of the instruments. Under the null, x plays no part."""
    n = 400
    z = rng.normal(0.5, 1, (n, 1))
    if count > 1:
        z = np.hstack([z ** np.arange(1, 6), z * rng.integers(0, 2, (n, count - 5))])
    spans, z = spans_of(np.ones((n, 1)), z), z[:, 0]
    rejected = []
    for index in range(replications):
        first_stage = rng.exponential(2, n) - 2
        own = 0.3 * rng.normal(0, np.abs(z)) + 0.86 * rng.normal(0, 0.86, n)
        error = 0.3 * first_stage + np.sqrt((1 - 0.3**2) / (0.3**2 + 0.86**4)) * own
        plane = plane_of(1 + np.sqrt(1 + z**2) * error, z + first_stage, spans)
        tests = AndersonRubin(spans.instruments, plane, BOOTSTRAPS, seed=index)
        rejected.append([tests.p_value(test, 0.0) <= 0.05 for test in TESTS])
    return np.mean(rejected, axis=0)


def anderson_rubin(replications: int) -> str:
    rows, each = [], replications // DRAWS_OF_INSTRUMENTS
    for count, published in TABLE_1.items():
        rng = np.random.default_rng([2, count])
        rates = np.array(
            [anderson_rubin_rates(rng, count, each) for _ in range(DRAWS_OF_INSTRUMENTS)]
        )
        for test, draws, paper in zip(TESTS, rates.T, (*published, None), strict=True):
            spread = f"{draws.min():.3f} to {draws.max():.3f}"
            if paper is None:
                rows.append([str(count), test, f"{draws.mean():.3f}", "", "", spread])
                continue
            pooled = max((draws.mean() * replications + paper * 1000) / (replications + 1000), 1e-4)
            error = np.sqrt(pooled * (1 - pooled) * (1 / replications + 1 / 1000))
            gap = f"{(draws.mean() - paper) / error:+.1f}"
            rows.append([str(count), test, f"{draws.mean():.3f}", f"{paper:.3f}", gap, spread])
    return f"""# Anderson-Rubin tests: rejection rates under the null, at the 5% level

`python validation/many_instruments.py anderson_rubin --replications {replications}`

This is the design of Table 1 of Lim, Wang and Zhang, with 400 rows. The paper holds one draw of
the instruments fixed over 1,000 replications. That draw came from R and is not ours, so we average
over {DRAWS_OF_INSTRUMENTS} draws and show their range. The gap is in standard errors of the
difference, and allows nothing for the draw of the instruments. The paper does not simulate its
bootstrap, which here takes {BOOTSTRAPS} draws.

{table(["instruments", "test", "ours", "paper", "gap", "range over draws"], rows)}
"""


def combination_rates(
    clusters: int, groups: int, slope: float, variation: float, replications: int
) -> list[float]:
    rng = np.random.default_rng([3, clusters, groups, int(100 * slope), int(100 * variation)])
    cluster = np.repeat(np.arange(clusters), np.tile([2, 4, 6], clusters // 3))
    n = len(cluster)

    def clustered() -> np.ndarray:
        return (rng.standard_normal(clusters)[cluster] + rng.standard_normal(n)) / np.sqrt(2)

    z, controls = clustered(), np.column_stack([np.ones(n), clustered(), clustered()])
    group = rng.permutation(clusters)[cluster] % groups
    spans = spans_of(controls, z[:, None] * np.eye(groups)[group])
    few, between = spans_of(controls, z[:, None]).instruments, ClusterPairs(spans, cluster)
    slopes = variation * rng.standard_normal(groups)[group]
    signal = z * (slope + slopes - np.average(slopes, weights=z**2)) + controls.sum(axis=1)
    results = []
    for _ in range(replications):
        u = clustered()
        x, y = signal + u, (0.5 * u + 0.866 * clustered()) * np.sqrt((1 + z**2) / 2)
        plane = plane_of(y, x, spans)
        fitted = few.project(plane.axes[:, 1])
        try:
            fit = combine(between, plane, x - x.mean(), fitted)
        except Undefined:
            continue
        parts = (fit.few, fit.many, {"estimate": fit.estimate, "se": fit.se})
        rejects = [abs(part["estimate"]) > NORMAL * part["se"] for part in parts]
        f = (n - 4) / (1 / (fitted @ fitted) - 1)
        results.append([*rejects, abs(fit.rho_wald_lm), f, fit.se / fit.few["se"]])
    found = np.array(results)
    return [
        *found[:, :3].mean(axis=0),
        *np.median(found[:, 3:], axis=0),
        1 - len(found) / replications,
    ]


def combination(replications: int) -> str:
    designs = [
        *((600, groups, 0.25, variation) for groups in (30, 100) for variation in (0.0, 0.4)),
        *((2400, groups, 0.25, 0.0) for groups in (30, 100)),
        *((600, 30, slope, variation) for slope, variation in ((0, 0.4), (0.03, 0.4), (0.03, 0))),
    ]
    forms = (".3f", ".3f", ".3f", ".2f", ".1f", ".3f", ".3f")
    rows = [
        [*each, *map(format, combination_rates(*each, replications), forms)] for each in designs
    ]
    header = ["clusters", "instruments", "slope", "variation", "Wald", "LM", "combination"]
    header += ["correlation", "F of the one", "length / Wald's", "undefined"]
    return f"""# The combination test: rejection rates under the null, at the 5% level

`python validation/many_instruments.py combination --replications {replications}`

The design is ours, as the appendix of Dou, Min, Wang and Zhang does not give theirs. It has four
rows to a cluster on average, two controls, and clustered, heteroskedastic errors. The one
instrument has the mean `slope`, and the many are its products with group dummies. `variation`
is the standard deviation of the slope across groups: at 0 the many add nothing. In the last three
rows the one is weak, and in the very last so are the many. Wald and LM are the tests on the one and
on the many alone. Their correlation, the F and the length are medians. A rate near 0.05 has a
simulation error of {np.sqrt(0.0475 / replications):.3f}.

{table(header, rows)}
"""


def main() -> None:
    studies = {study.__name__: study for study in (hful, anderson_rubin, combination)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=list(studies), help="default: all")
    parser.add_argument("--replications", type=int, default=2000)
    arguments = parser.parse_args()
    for name in [arguments.study] if arguments.study else studies:
        report = studies[name](arguments.replications)
        (RESULTS / f"{name}.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
