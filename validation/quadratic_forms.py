"""Simulations of the estimators' bias, and of the size of the test of many restrictions.

Each design is set up once and then meets many draws of the errors, through the code that
`akmvar.quadratic_form` and `akmvar.test` call.
"""

import argparse

import numpy as np
from coverage_designs import Design
from scipy import stats
from tables import RESULTS, table

import akmvar
from akmvar.commands.quadratic_form.arrays import form_of, regressors_of
from akmvar.commands.test.statistics import Tester
from akmvar.engine.estimation import Estimates, estimate
from akmvar.engine.khatri_rao import khatri_rao_estimates
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Target
from akmvar.models.sparse.coefficient_forms import CoefficientForm, CoefficientOperators
from akmvar.models.sparse.least_squares import LeastSquares
from akmvar.models.sparse.projection_form import ProjectionOperators
from akmvar.sample.regressors import Clusters, Regressors, renumbered
from akmvar.sample.weights import Weights

PLAN = Plan(("l3co", "l2co", "hc3"), exact=True)
ALTERNATIVE = 3
OTHERS = 50  # replications in each row have the kinds that take most of the time
VARIANCES = {"l3co": "L3CO, unbiased", "l3co_nonnegative": "L3CO", "l2co": "L2CO", "hc3": "HC3"}


def errors(rng: np.random.Generator, cluster: np.ndarray, width: int) -> np.ndarray:
    """Skewed, of variance one, with half of it common to the cluster."""
    shared = rng.standard_normal((cluster.max() + 1, width))[cluster]
    return (shared + (rng.chisquare(8, (len(cluster), width)) - 8) / 4) / np.sqrt(2)


def variances_of(result: Estimates) -> dict[str, np.ndarray]:
    found = result.correction.variances
    unbiased, whole = found["l3co"].matrices[0].diagonal(), found["l3co"].variances
    return {k: v.variances for k, v in found.items()} | {
        "l3co": unbiased,
        "l3co_nonnegative": whole,
    }


def ridged(result: Estimates) -> int:
    return result.correction.diagnostics["ridged_l3co_blocks"]


def general_design(rng: np.random.Generator) -> tuple:
    """Unequal clusters, two sets of dummies, two terms, and an asymmetric A0."""
    cluster = np.repeat(np.arange(20), np.tile([1, 2, 3, 4], 5))
    n = len(cluster)
    dummies = [np.eye(levels)[rng.permutation(n) % levels] for levels in (3, 2)]
    w = np.hstack([*dummies, rng.standard_normal((20, 2))[cluster] + rng.standard_normal((n, 2))])
    return w, w.T @ (np.eye(n) + rng.standard_normal((n, n)) / 4) @ w / n, cluster


def panel(rng: np.random.Generator, firms: int, movers: int) -> tuple:
    """The variance of firm effects, with a ring of firms, further random moves, and match means."""
    origin = np.arange(movers) % firms
    step = np.where(np.arange(movers) < firms, 1, rng.integers(1, firms, movers))
    firm = np.eye(firms)[np.column_stack([origin, (origin + step) % firms]).ravel()]
    centred = np.pad(firm - firm.mean(axis=0), ((0, 0), (0, movers)))
    w = np.hstack([firm, np.repeat(np.eye(movers), 2, axis=0)])
    return w, centred.T @ centred / len(w), np.arange(len(w))


def draws_of(design: tuple, same: bool, replications: int, rng: np.random.Generator) -> dict:
    """Each estimate less θ, and each variance. With `same`, X is Y."""
    w, a0, cluster = design
    regressors, order = regressors_of(w)
    fit = LeastSquares(regressors)
    operators = CoefficientOperators(
        fit, [CoefficientForm(fit, form_of(a0, order))], Clusters.of(cluster)
    )
    gamma, pi = 0.3 * rng.standard_normal((2, w.shape[1]))
    spread = 0.5 + rng.random((len(w), 1))
    theta = (gamma if same else pi) @ a0 @ gamma
    targets = [Target(0, k if same else 20 + k, k) for k in range(20)]
    found: dict[str, list] = {}
    for _ in range(replications // 20):
        u, own = spread * errors(rng, cluster, 20), errors(rng, cluster, 20)
        outcomes = np.hstack([(w @ gamma)[:, None] + u, (w @ pi)[:, None] + 0.7 * (u + own)])
        result = estimate(operators, operators.rotate(outcomes), targets, PLAN)
        estimates = {"plug_in": result.plug_in, "l1co": result.estimate}
        estimates["khatri_rao"] = khatri_rao_estimates(result)
        for name, values in estimates.items():
            found.setdefault(name, []).extend([] if values is None else values - theta)
        for name, values in variances_of(result).items():
            found.setdefault(name, []).extend(values)
    return {name: np.array(v) for name, v in found.items()} | {"ridged": ridged(result)}


def bias(replications: int) -> str:
    rng = np.random.default_rng(1)
    designs = {
        "20 clusters of 1 to 4 rows, X ≠ Y": (general_design(rng), False),
        "panel: 6 firms, 20 movers": (panel(rng, 6, 20), True),
        "panel: 12 firms, 20 movers": (panel(rng, 12, 20), True),
    }
    estimates, variances = [], []
    for name, (design, same) in designs.items():
        found = draws_of(design, same, replications, rng)
        squares = found["l1co"] ** 2
        estimates.append([name])
        for kind in ("plug_in", "l1co", "khatri_rao"):
            gaps = found[kind] / np.sqrt(squares.mean())
            estimates[-1].append(with_error(gaps.mean(), gaps) if len(gaps) else "does not exist")
        variances.append([name, f"{found['ridged']:,}"])
        for kind in VARIANCES:
            ratio = found[kind].mean() / squares.mean()
            influence = (found[kind] - ratio * squares) / squares.mean()
            variances[-1].append(with_error(ratio, influence))
    return f"""# Bias of the estimators of a quadratic form, and of their variances

`python validation/quadratic_forms.py bias --replications {replications}`

Errors are skewed, heteroskedastic, and correlated within clusters. The first design has an
asymmetric A0 and correlated errors in X and Y. The panels estimate the variance of firm effects
and leave out matches, so each mover's two matches are a singular pair, which takes the ridge.
Simulation errors are in brackets. Plain L3CO is the non-negative form, which `se` reports.

Bias, in standard deviations of the leave-out estimate:

{table(["design", "plug-in", "leave-out", "Khatri-Rao"], estimates)}

The mean of each variance, over the true variance of the leave-out estimate:

{table(["design", "ridged blocks", *VARIANCES.values()], variances)}
"""


def with_error(value: float, draws: np.ndarray) -> str:
    return f"{value:.3f} ({draws.std() / np.sqrt(len(draws)):.3f})"


def effects_design(rng: np.random.Generator) -> tuple:
    """201 firms. Each of 300 workers is a cluster, with two rows at each of two firms."""
    cluster, firm = np.repeat(np.arange(300), 4), np.repeat(rng.permutation(600) % 201, 2)
    controls = Regressors({}, np.repeat(rng.standard_normal((600, 1)), 2, axis=0), ["x"])
    spread = np.exp(0.5 * rng.standard_normal(201))[firm]
    return controls, Regressors({"firm": firm}, np.empty((1200, 0))), cluster, spread


def terms_design(rng: np.random.Generator) -> tuple:
    """200 skewed terms that are correlated within 200 clusters of 4 rows."""
    cluster = np.repeat(np.arange(200), 4)
    size = 0.5 + rng.random(800)
    terms = size[:, None] * errors(rng, cluster, 201)
    names = [f"x{k}" for k in range(201)]
    controls = Regressors({}, terms[:, :1], names[:1])
    return controls, Regressors({}, terms[:, 1:], names[1:]), cluster, size


def worker_firm_design(rng: np.random.Generator) -> tuple:
    """Firm effects in a simulated panel of 2,000 workers, who are absorbed and are the clusters."""
    columns = akmvar.simulate(workers=2000)
    rows = Design({name: columns[name].to_numpy() for name in columns.column_names}).rows
    worker, firm, year = (renumbered(rows[name]) for name in ("worker", "firm", "year"))
    age = rows["age"][:, None]
    controls = Regressors({"worker": worker, "year": year}, (age - 40) ** 2 / 100, ["age"])
    spread = 0.4 + np.abs(rows["true_firm"]) / rows["true_firm"].std()
    return controls, Regressors({"firm": firm}, age[:, :0]), worker, spread


def matches_design(rng: np.random.Generator) -> tuple:
    """2,000 workers with four matches each at 201 firms. Matches are the clusters, so the worker
    effects stay in the outcome."""
    worker, firm = np.repeat(np.arange(2000), 8), np.repeat(rng.integers(201, size=8000), 2)
    controls = Regressors({"worker": worker}, rng.standard_normal((16_000, 1)), ["x"])
    spread = np.exp(0.5 * rng.standard_normal(201))[firm]
    tested = Regressors({"firm": firm}, np.empty((16_000, 0)))
    return controls, tested, np.arange(16_000) // 2, spread


def rejections(design: tuple, replications: int, rng: np.random.Generator) -> list[list[str]]:
    """Under the null, and where θ is `ALTERNATIVE` standard deviations of its null estimate."""
    controls, tested, cluster, spread = design
    full, clusters = LeastSquares(controls + tested), Clusters.of(cluster)
    operators = ProjectionOperators(full, LeastSquares(controls), clusters)
    freedom = operators.rank, len(cluster) - full.rank
    tester = Tester(full, operators, controls, clusters, Weights())
    others = PLAN.se if clusters.count < 500 else ("l2co", "hc3")
    direction = operators.controls.residualise(full.project(rng.standard_normal(len(cluster))))

    def run(theta: float, count: int) -> tuple[list[str], float]:
        signal = (
            1 + 10 * controls.terms + theta**0.5 * direction[:, None] / np.linalg.norm(direction)
        )
        for codes in controls.sets.values():
            signal += rng.standard_normal((codes.max() + 1, 1))[codes]
        p_values, estimates = [], []
        for index in range(count):
            y = (signal + spread[:, None] * errors(rng, cluster, 1))[:, 0]
            kinds = ("debiased", *(others if index < OTHERS else ()))
            tested = tester.run(y, Plan(kinds, exact=False, exact_blocks=True, seed=index))
            noise = np.sum(full.residualise(y) ** 2) / freedom[1]
            classical = stats.f.sf(tested.found.plug_in[0] / freedom[0] / noise, *freedom)
            found = {kind: test["p_value"] for kind, test in tested.tests.items()}
            p_values.append([*(found.get(k, np.nan) for k in ("debiased", *PLAN.se)), classical])
            estimates.append(tested.found.estimate[0])
        known = (column[np.isfinite(column)] for column in np.array(p_values).T)
        cells = [f"{np.mean(column < 0.05):.3f}" if len(column) else "" for column in known]
        return [str(operators.rank), *cells], float(np.std(estimates))

    null, deviation = run(0, replications)
    return [null, run(ALTERNATIVE * deviation, replications // 4)[0]]


def size(replications: int) -> str:
    rng = np.random.default_rng(2)
    makers = {"effects": effects_design, "terms": terms_design, "panel": worker_firm_design}
    makers["matches"] = matches_design
    found = {name: rejections(make(rng), replications, rng) for name, make in makers.items()}
    header = ["design", "restrictions", "debiased", "L3CO", "L2CO", "HC3", "classical F"]
    null, false = ([[name, *rows[i]] for name, rows in found.items()] for i in range(2))
    described = "\n".join(
        f"- {name}: {' '.join(make.__doc__.split())}" for name, make in makers.items()
    )
    return f"""# The test of many restrictions: rejection rates at the 5% level

`python validation/quadratic_forms.py size --replications {replications}`

Errors are skewed and heteroskedastic, and half their variance is common to the cluster. A control
has a coefficient of ten, and absorbed effects have a variance of one. The debiased standard
error takes random probes, as on a large sample.
L3CO, L2CO and HC3 are from the first {OTHERS} replications alone.

{described}

Under the null, where the simulation error is {np.sqrt(0.0475 / replications):.3f}:

{table(header, null)}

Where θ is {ALTERNATIVE} standard deviations of its estimate under the null, in a quarter as
many replications:

{table(header, false)}
"""


def main() -> None:
    studies = {"bias": (bias, 40_000), "size": (size, 1000)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=list(studies), help="default: both")
    parser.add_argument("--replications", type=int, help="default: 40,000 for bias, 1,000 for size")
    arguments = parser.parse_args()
    for name in [arguments.study] if arguments.study else studies:
        study, replications = studies[name]
        report = study(arguments.replications or replications)
        (RESULTS / f"quadratic_{name}.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
