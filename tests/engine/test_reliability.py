"""The diagnostics of the normal interval, and the q = 1 interval, against dense algebra."""

import numpy as np
import pytest
from oracles import reliability as oracle
from scipy import stats
from worker_firm_panels import make_ring

import akmvar
from akmvar.commands.decompose.components import Components, Decomposition
from akmvar.commands.decompose.reliability import add_reliability
from akmvar.engine.blocks import exact_blocks
from akmvar.engine.diagnostics import q1_interval as curved
from akmvar.engine.diagnostics.reliability import assess
from akmvar.engine.estimation import Correction
from akmvar.engine.layout import Layout
from akmvar.engine.operators import Operators, Products
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Problem, Target
from akmvar.engine.sandwich import sandwich_terms
from akmvar.engine.spectrum import spectra
from akmvar.engine.variances import debiased
from akmvar.engine.working_model import fit_working_model
from akmvar.errors import AkmvarWarning
from akmvar.io import open_source
from akmvar.models.network.clusterings import MatchClusters, WorkerClusters
from akmvar.models.network.controls import read_adjusted
from akmvar.models.network.fit import NetworkFit
from akmvar.models.network.forms import COMPONENTS
from akmvar.runtime import session

EXACT = Plan(("smoothed",), exact=True)
PROBED = Plan(("smoothed",), exact=False, exact_blocks=True)


class Dense(Operators):
    def __init__(self, m, forms, sizes=None):
        self.m, self.a, self.forms, self.observations = m, np.array(forms), len(forms), len(m)
        self.symmetric = np.allclose(self.a, self.a.swapaxes(1, 2), 0, 1e-12 * abs(self.a).max())
        self.layout = Layout(np.append(0, np.cumsum(np.ones(len(m)) if sizes is None else sizes)))
        self.products = 0

    def multiply(self, columns):
        self.products += 1
        v = columns[slice(0, self.layout.rows)]
        whole = [(x @ v).astype(v.dtype) for x in (self.m, self.a, self.a.swapaxes(1, 2))]
        return lambda rows: Products(*(x[..., rows, :].copy() for x in whole))


def with_eigenvalues(*forms, rows=400):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(rows, max(map(len, forms)))))[0]
    matrices = [basis[:, : len(values)] * values @ basis[:, : len(values)].T for values in forms]
    return Dense(np.eye(rows) - basis @ basis.T, matrices)


def assessed(operators, y, targets, plan):
    problem = Problem(y, operators.m @ y, targets)
    return assess(Correction(operators, problem, plan))


def warnings_of(reliability, names):
    with session() as cautions:
        reliability.warn(names)
    return list(map(str, cautions))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("largest_cluster", [1, 4])
@pytest.mark.parametrize("symmetric", [True, False])
def test_diagnostics_equal_their_definitions(seed, largest_cluster, symmetric):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, largest_cluster + 1, 50)
    w, a0 = rng.standard_t(4, (sizes.sum(), 20)), rng.normal(size=(20, 20))
    m, a = oracle.matrices(w, a0 + a0.T * symmetric)
    found = assessed(Dense(m, [a], sizes), rng.normal(size=(len(w), 1)), [Target(0, 0, 0)], EXACT)
    expected = oracle.diagnostics(m, a, np.repeat(np.arange(50), sizes))
    assert [found.leverage, found.phi, found.kappa[0], *found.shares[0]] == pytest.approx(
        [expected["lambda"], expected["phi"], expected["kappa"], *expected["shares"]], rel=1e-8
    )


@pytest.mark.parametrize("seed", range(8))
def test_estimated_shares_are_near_the_true_ones(seed):
    bulk = np.linspace(0.2, 1, 150)
    forms = [[-60, *bulk], [3.2, *bulk], [10, -9, *bulk]]
    for found, values in zip(spectra(with_eigenvalues(*forms), range(3), seed), forms, strict=True):
        assert found.shares[0] == pytest.approx(values[0] ** 2 / np.sum(np.square(values)), rel=0.1)
        assert found.value == pytest.approx(values[0], rel=0.02)


def test_estimated_share_of_an_asymmetric_form():
    operators = with_eigenvalues([30, *np.ones(100)])
    shuffled = Dense(operators.m, [np.roll(operators.a[0], 7, axis=0)])
    for seed in range(4):
        (found,) = spectra(shuffled, [0], seed)
        assert found.shares[0] == pytest.approx(0.9, rel=0.02)
        assert found.vector is None


def test_a_large_design_reads_the_images_again_to_the_same_end(monkeypatch):
    operators = with_eigenvalues([30, *np.ones(100)])
    (kept,) = spectra(operators, [0], 0)
    monkeypatch.setattr("akmvar.engine.spectrum._MOST_KEPT_AT_ONCE", 0)
    (again,) = spectra(operators, [0], 0)
    assert (again.total, again.value) == (kept.total, kept.value)
    assert np.array_equal(again.vector, kept.vector)


def test_a_flat_spectrum_takes_two_products():
    operators = with_eigenvalues(np.ones(700), rows=800)
    assert spectra(operators, [0], 0)[0].shares[0] == pytest.approx(1 / 700, rel=0.02)
    assert operators.products == 2


@pytest.mark.parametrize("seed", [None, 0])
def test_forms_of_low_rank(seed):
    zero, single, opposite = spectra(with_eigenvalues([0], [2], [1, -1]), range(3), seed)
    assert np.isnan(zero.shares).all()
    assert [*single.shares, *opposite.shares] == pytest.approx([1, 0, 0.5, 0.5], abs=1e-5)
    matrix = with_eigenvalues([1, -1]).a[0]
    assert matrix @ opposite.vector == pytest.approx(opposite.value * opposite.vector, abs=1e-5)


@pytest.mark.parametrize("curvature", [1e-4, 0.03, 1, 40, 1e5])
def test_radius(curvature):
    assert curved.radius(curvature) == pytest.approx(oracle.radius(curvature), rel=1e-6)


def test_limits_of_the_interval():
    straight = curved.interval(curved.Split(0, 1, 5, 4, 1.5, 16))
    assert straight == pytest.approx([5 - 1.959964 * 5, 5 + 1.959964 * 5])
    assert curved.interval(curved.Split(2, 0, 1, 1, 0, 0)) == pytest.approx([1, 1 + 2 * 5.991465])
    assert curved.interval(curved.Split(2, 3, 1, 0, 0, 0)) == pytest.approx([19, 19])


def test_warnings_name_the_weak_targets():
    operators = with_eigenvalues(np.ones(100), [9, 1, 1], [3, 3, 1])
    y = np.random.default_rng(0).normal(size=(400, 2))
    found = assessed(operators, y, [Target(form, 0, 0) for form in range(3)], EXACT)
    assert warnings_of(found, ["flat", None, None]) == []
    assert found.interval(0, 1.0) is None
    (warning,) = warnings_of(found, ["flat", "one", "two"])
    assert "in one (98%), two (47%)." in warning
    assert warning.endswith("second such eigenvalue, in two.")
    between = assessed(operators, y, [Target(1, 0, 1)], EXACT)
    assert between.interval(0, 1.0) is None
    assert "defined only for one outcome" in warnings_of(between, ["one"])[0]


def bottleneck(stayers):
    """Two markets of eight firms, and three workers who cross between them."""
    rng = np.random.default_rng(1)
    careers = [8 * (i % 2) + rng.choice(8, rng.integers(2, 4), replace=False) for i in range(160)]
    careers += [[i, 8 + i] for i in range(3)] + [[i % 16] for i in range(stayers)]
    pairs = np.array([(i, firm) for i, career in enumerate(careers) for firm in career])
    worker, firm = np.repeat(pairs, rng.integers(2, 5, len(pairs)), axis=0).T
    y = rng.normal(size=len(careers))[worker] + rng.normal(size=16)[firm] / 2
    data = {"worker": worker, "firm": firm, "y": y + rng.normal(size=len(y)) * (1 + firm / 16) / 2}
    sample = read_adjusted(open_source(data), "worker", "firm", ["y"])
    return NetworkFit(sample.panel, sample.network)


def decomposed(clustering, plan):
    found = Components(Decomposition(clustering, plan))
    found.diagnostics = add_reliability(found)
    return found


@pytest.mark.parametrize("stayers", [0, 60])
def test_components_on_a_bottleneck_equal_dense_algebra(stayers, monkeypatch):
    fit, deflated, variance = bottleneck(stayers), [], debiased.variance
    monkeypatch.setattr(debiased, "variance", lambda e: deflated.append(e) or variance(e))
    found, panel, moving = decomposed(MatchClusters(fit), EXACT), fit.panel, fit.moving
    worker = np.repeat(np.arange(panel.workers), np.diff(panel.worker_offsets))
    unit, root = np.eye(panel.workers + panel.firms), np.sqrt(panel.weight)[:, None]
    sides = unit[panel.workers + panel.firm], unit[worker]
    firms, workers = (root * (x - np.average(x, 0, panel.weight)) for x in sides)
    forms = firms.T @ firms, (firms.T @ workers + workers.T @ firms) / 2, workers.T @ workers
    y, (rest,), rows = (root * fit.means())[:, 0], deflated, np.arange(moving.stop)
    sigma = np.diag(fit_working_model(rest.problem, rest.blocks).root(rows)[0, 0] ** 2)
    widenings = stats.t.ppf(0.975, variance(rest).freedom).reshape(2, 3).T / stats.norm.ppf(0.975)
    added = found.stayers_variance.guesses.diagonal(0, 1, 2).max(axis=0)
    for name, a0, widening, extra in zip(COMPONENTS, forms, widenings, added, strict=False):
        m, a = oracle.matrices(root * sum(sides), a0 / panel.rows)
        outside = a[moving, moving.stop :] @ y[moving.stop :]
        m, a, record = m[moving, moving], a[moving, moving], found.records[name]
        own = y[moving] @ (a - m * a.diagonal() / m.diagonal()) @ y[moving]
        expected = oracle.q1_interval(
            m, a, y[moving], rows, sigma, widening, outside, extra, record["estimate"] - own
        )
        assert record["interval_q1"] == pytest.approx(expected, rel=1e-5)
        squares = np.linalg.eigvalsh(a) ** 2
        share = found.diagnostics["top_eigenvalue_share"][name]
        assert share == pytest.approx(squares.max() / squares.sum(), rel=1e-8)


def test_the_probed_interval_is_the_same_on_any_threads():
    clustering = MatchClusters(bottleneck(60))
    alone = decomposed(clustering, PROBED).records
    with session(threads=3):
        threaded = decomposed(clustering, PROBED).records
    for name in COMPONENTS:
        assert alone[name]["interval_q1"] == threaded[name]["interval_q1"] is not None


def test_a_probed_eigenvector_gives_nearly_the_exact_interval(monkeypatch):
    """Blocks and the sandwich stay exact, as their own noise would hide the eigenvector's."""
    monkeypatch.setattr(
        "akmvar.engine.variances.sandwich_terms", lambda *given: sandwich_terms(*given[:-1], None)
    )
    clustering = MatchClusters(bottleneck(60))
    exact, probed = (decomposed(clustering, plan).records for plan in (EXACT, PROBED))
    for name in COMPONENTS:
        ends = exact[name]["interval_q1"]
        assert probed[name]["interval_q1"] == pytest.approx(ends, abs=0.02 * np.ptp(ends))


def test_worker_clusters_warn_and_give_an_interval():
    with session() as cautions:
        found = decomposed(WorkerClusters(bottleneck(60)), Plan(("l2co",)))
    diagnostics = found.diagnostics
    assert diagnostics["top_eigenvalue_share"]["var_firm"] > 0.9
    assert np.isnan(diagnostics["top_eigenvalue_share"]["cov"])
    assert diagnostics["phi"] >= diagnostics["lambda"]
    low, high = found.records["var_firm"]["interval_q1"]
    assert low < found.records["var_firm"]["estimate"] < high
    assert found.records["cov"]["interval_q1"] is None
    assert "(q = 1) allows for one such eigenvalue" in str(cautions[-1])


def test_nothing_is_computed_without_standard_errors():
    found = decomposed(MatchClusters(bottleneck(0)), Plan(()))
    assert "top_eigenvalue_share" not in found.diagnostics


def test_the_working_model_follows_the_weights():
    rng, operators = np.random.default_rng(0), with_eigenvalues(np.ones(20), rows=1000)
    weights = rng.lognormal(size=1000)
    y = (np.sqrt(weights) * rng.normal(size=1000))[:, None]
    problem = Problem(y, operators.m @ y, [Target(0, 0, 0)], weights=weights)
    roots = fit_working_model(problem, exact_blocks(operators)).root(slice(None))
    ratios = roots[0, 0] ** 2 / weights
    assert [ratios[side].mean() for side in (weights < 0.5, weights > 2)] == pytest.approx(
        [1, 1], rel=0.15
    )


def test_a_ring_of_firms_is_warned_of():
    with pytest.warns(AkmvarWarning):
        result = akmvar.decompose(make_ring(1200))
    # The eigenvalues come in pairs, and fall as 1/k².
    assert result.diagnostics["top_eigenvalue_share"]["var_firm"] == pytest.approx(
        45 / np.pi**4, 1e-3
    )
    for phrase in ("a second such eigenvalue", "under half of the debiased"):
        assert any(phrase in warning for warning in result.warnings)


def test_a_negative_mean_of_leave_out_variances_still_gives_a_standard_error():
    """The one pool's mean is Σ y e / M, which takes the sign of the high earner's change."""
    data = {"worker": [0] * 4 + [1, 1], "firm": [0, 0, 0, 1, 0, 1]}
    for change in (1, -1):
        with pytest.warns(AkmvarWarning):
            result = akmvar.decompose(data | {"y": [50, 50, 50, 50 + change, 0, 0]})
        assert result.components["var_firm"]["se"]["debiased"] > 0
        assert "inference.few_clusters" in result.warning_codes
