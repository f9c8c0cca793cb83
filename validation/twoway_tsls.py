"""The size of the tests of `akmvar twoway` after two-stage least squares."""

import argparse

import numpy as np
from tables import RESULTS, table

from akmvar.commands.twoway.inference import infer
from akmvar.commands.twoway.regression import Regression
from akmvar.commands.twoway.restrictions import Restrictions
from akmvar.commands.twoway.variance import Crossing
from akmvar.runtime import session
from akmvar.sample.regression import RegressionData
from akmvar.sample.regressors import Clusters, Regressors
from akmvar.sample.weights import Weights

DESIGNS = {  # the loading of every variable on its row's and its column's shock; weights; strength
    "both dimensions": (1, 1, 0, 1),
    "both, with weights": (1, 1, 0.7, 1),
    "one dimension": (1, 0, 0, 1),
    "neither, but a product": (0, 0, 0, 1),
    "both, weak instruments": (1, 1, 0, 0.1),
}


def rates(n: int, design: tuple[float, ...], replications: int, seed: int) -> list[float]:
    rng, (*loadings, spread, strength) = np.random.default_rng([n, seed]), design
    codes = np.divmod(np.arange(n * n), n)
    clusters, crossing, found = list(map(Clusters.of, codes)), Crossing.of(*codes), []
    tested = Restrictions.of(["d", "x", "Intercept"], 2, 1, None, "d = 1, d + x = 0.5")
    for _ in range(replications):
        row, column = (rng.standard_normal((5, n))[:, own] for own in codes)
        shocks = loadings[0] * row + loadings[1] * column + row * column
        a, b, x, u, v = shocks + rng.standard_normal((5, n * n))
        d = strength * (a + b) + x + u
        y = d - 0.5 * x + (0.6 * u + 0.8 * v) * np.sqrt(1 + a**2 / 4)
        roles = {
            "controls": Regressors({}, x[:, None], ["x"]),
            "instruments": Regressors({}, np.column_stack([a, b]), ["a", "b"]),
        }
        weights = Weights(np.exp(spread * rng.standard_normal(n * n)) if spread else None)
        numbers = np.column_stack([y, d])
        data = RegressionData(numbers, ["y", "d"], roles, clusters, codes[0], {}, weights=weights)
        with session(threads=1):
            fit = Regression(data)
            record = infer(*fit.influence(), crossing, 3, tested, "each")
            f = fit.first_stage(crossing, 3, "each")["d"]["f"]
        own, joint = record["coefficients"]["d"], record["joint"]
        usual = abs(own["estimate"] - 1) > 1.959964 * (own["se_usual"] or 0)
        found.append([own["p_value"] < 0.05, usual, joint["p_value"] < 0.05, not f >= 10])
    return list(np.mean(found, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    replications = parser.parse_args().replications
    rows = [
        [name, n, *(f"{rate:.3f}" for rate in rates(n, design, replications, seed))]
        for seed, (name, design) in enumerate(DESIGNS.items())
        for n in (20, 60)
    ]
    header = ["dependence", "n", "d = 1", "the same, usual SE", "joint", "warned of weakness"]
    report = f"""# Two-way clustering after TSLS: rejection rates under the null, at the 5% level

`python validation/twoway_tsls.py --replications {replications}`

The design is ours. There are n × n rows, one treatment d, two instruments and a control x. Each of
these and each error is the sum of a row's shock, a column's, their product and a cell's, with the
first two left out as the table says. The error is heteroskedastic. Weights are log-normal with
σ = 0.7. The joint null is d = 1 and d + x = 0.5. The small-sample factors are the default ones.
The usual test rejects where its variance is negative. A rate near 0.05 has a simulation error of
{np.sqrt(0.0475 / replications):.3f}.

{table(header, rows)}
"""
    (RESULTS / "twoway_tsls.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
