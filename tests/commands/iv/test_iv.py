import json
import math

import numpy as np
import pyarrow.parquet as pq
import pytest
from oracles.iv import Refits, dummies

import akmvar
from akmvar import InputError
from akmvar.cli import run
from akmvar.models.sparse import least_squares

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")

DESIGN = {"judges": "judge", "controls": "age", "absorb": "shift", "cluster": "day"}


def cases(seed=0, clusters=14, size=5, judges=4, strength=1.5):
    """Unequal clusters with common shocks, and effects that differ between people."""
    rng = np.random.default_rng(seed)
    day = rng.permutation(np.repeat(np.arange(clusters), rng.integers(2, 2 * size - 1, clusters)))
    n = len(day)
    judge, age = rng.integers(judges, size=n), rng.normal(size=n)
    shock = rng.normal(size=clusters)[day] + rng.normal(size=n)
    x = 2 + strength * rng.normal(size=judges)[judge] + 0.3 * age + shock
    y = 3 + (0.5 + 0.3 * rng.normal(size=n)) * x + shock + rng.normal(size=n)
    others = {"shift": rng.integers(3, size=n), "z": rng.normal(size=n)}
    return {"y": y, "x": x, "judge": judge, "age": age, "day": day, **others}


def fit(data, **options):
    return akmvar.iv(data, options.pop("outcome", "y"), "x", **{**DESIGN, **options})


def refits(data, centre=True, nested=False, clustered=True):
    w = data.get("w", np.ones(len(data["x"])))
    root = np.sqrt(w / w.mean())[:, None]
    x, y = (root[:, 0] * (data[k] - centre * np.average(data[k], weights=w)) for k in "xy")
    own = root * dummies(data["day"]) if nested else None
    controls = np.column_stack([root * np.c_[dummies(data["shift"]), data["age"]], *[own] * nested])
    instruments = root * np.column_stack([dummies(data["judge"]), data["z"]])
    clusters = data["day"] if clustered else np.arange(len(x))
    return Refits(x, controls, instruments, clusters, own), y


def weighted(data):
    return data | {"w": 40 * np.exp(np.random.default_rng(0).normal(size=len(data["x"])))}


@pytest.mark.parametrize(
    ("data", "options", "reading"),
    [
        (cases(), {}, {}),
        (cases(1), {"centre": False}, {"centre": False}),
        (cases(2), {"absorb": "shift,day"}, {"nested": True}),
        (cases(3, clusters=5, size=4, judges=3), {"cluster": None}, {"clustered": False}),
        (weighted(cases(clusters=10)), {"weights": "w"}, {}),
        (weighted(cases(1, clusters=10)), {"weights": "w", "centre": False}, {"centre": False}),
        (
            weighted(cases(2, clusters=10)),
            {"weights": "w", "absorb": "shift,day"},
            {"nested": True},
        ),
    ],
)
def test_every_estimate_and_variance_equals_the_oracle(data, options, reading, tmp_path):
    path = tmp_path / "leniency.parquet"
    result = fit(data, instruments="z", se="l3co,l2co,hc3,robust", leniency=path, **options)
    oracle, y = refits(data, **reading)
    ujive, signal = result.estimates["ujive"], oracle.leniency() @ oracle.x
    assert ujive["estimate"] == pytest.approx(oracle.ujive(y), rel=1e-8)
    assert result.first_stage["signal"] == pytest.approx(signal, rel=1e-8)
    assert result.sample["instruments"] == oracle.z.shape[1]
    variances = oracle.variances(y - ujive["estimate"] * oracle.x)
    variances["robust"] = (oracle.robust_se(y) * signal) ** 2
    assert ujive["se_by_kind"].keys() == {"l3co", "l2co", "hc3", "robust"}
    for kind, se in ujive["se_by_kind"].items():
        assert (se * signal) ** 2 == pytest.approx(variances[kind], rel=1e-8)
    for name in ("cjive", "tsls", "ols"):
        found = result.estimates[name]
        assert (found["estimate"], found["se"]) == pytest.approx(oracle.linear(name, y), rel=1e-8)
    root = np.sqrt(data["w"] / data["w"].mean()) if "w" in data else 1
    np.testing.assert_allclose(pq.read_table(path)["leniency"], oracle.leniency() / root, atol=1e-9)


def test_equal_weights_are_none_and_a_zero_weight_drops_its_row(route):
    data = cases(15, clusters=30, judges=8)
    data["judge"][data["day"] == 0] = 99  # one that becomes a control
    data["w"] = np.append([0, np.nan], np.full(len(data["x"]) - 2, 1e9))
    found = fit(data, weights="w", se="debiased")
    plain = fit({name: column[2:] for name, column in data.items()}, se="debiased")
    assert found.sample == plain.sample | {"dropped": {"missing weight": 1, "zero weight": 1}}
    for name, own in plain.estimates.items():
        for key in ("estimate", "se"):
            assert found.estimates[name][key] == pytest.approx(own[key], rel=1e-7)


def test_under_weights_origins_do_not_matter_and_a_lone_judge_is_a_control():
    data = weighted(cases(11, clusters=30))
    data["judge"][data["day"] == 0] = 99
    result = fit(data, weights="w", se="robust")
    moved = data | {"y": data["y"] + 1e6, "age": data["age"] + 1e6, "own": 1.0 * (data["day"] == 0)}
    moved["again"] = moved["age"] / 3 + 0.1
    same = fit(moved, weights="w", se="robust", controls="age + own + again")
    assert "model.collinear_terms" in same.warning_codes
    assert same.sample == result.sample
    for name, own in result.estimates.items():
        for key in ("estimate", "se"):
            assert same.estimates[name][key] == pytest.approx(own[key], rel=1e-7)


@pytest.mark.parametrize("kind", ["l3co", "l2co"])
def test_the_lm_set_equals_a_grid_of_tests_each_run_on_its_own_outcome(kind):
    data = cases(4, clusters=40)
    ((low, high),) = fit(data, se=kind).confidence_sets["lm"]
    grid = np.linspace(2 * low - high, 2 * high - low, 14).tolist()
    grid += [end + step for end in (low, high) for step in (-1e-6, 1e-6)]
    shifted = {f"y{index}": data["y"] - beta * data["x"] for index, beta in enumerate(grid)}
    outcomes = fit(data | shifted, outcome=list(shifted), se=kind, estimators="ujive").outcomes
    accepted = [outcome["p_values"]["lm"] >= 0.05 for outcome in outcomes.values()]
    assert accepted == [low <= beta <= high for beta in grid]


def test_the_lm_p_value_equals_the_oracle():
    data = cases()
    oracle, y = refits(data)
    y = y - 0.2 * oracle.x
    statistic = oracle.leniency() @ y / math.sqrt(oracle.variances(y)["l3co"])
    found = fit(data, instruments="z", null=0.2).p_values["lm"]
    assert found == pytest.approx(math.erfc(abs(statistic) / math.sqrt(2)), rel=1e-8)


def test_location_scale_order_and_threads_do_not_matter():
    data = cases(5, clusters=40)
    base = fit(data, threads=1)
    assert fit(data, threads=3).outcomes == base.outcomes
    moved = data | {"y": 1e6 * (data["y"] + 1000), "x": 50 - data["x"], "age": data["age"] + 1000}
    other = fit({name: column[::-1] for name, column in moved.items()})
    for name, found in base.estimates.items():
        assert other.estimates[name]["estimate"] == pytest.approx(-1e6 * found["estimate"], 1e-8)
        assert other.estimates[name]["se"] == pytest.approx(1e6 * found["se"], 1e-8)


def test_several_outcomes_equal_separate_calls():
    data = cases(6, clusters=40)
    together = fit(data, outcome="y,z")
    for name in "yz":
        alone = fit(data, outcome=name)
        for key in ("estimate", "se"):
            found = together.outcomes[name]["estimates"]["ujive"][key]
            assert found == pytest.approx(alone.estimates["ujive"][key], rel=1e-10)
    assert "All outcomes" in together.summary()
    assert list(together.tidy()["group"]) == ["y"] * 4 + ["z"] * 4


def test_sketched_estimates_are_within_their_monte_carlo_error():
    data = cases(7, clusters=900, size=3, judges=300)
    exact, sketched = fit(data, se="l2co"), fit(data, exact=False)
    assert (exact.diagnostics["method"], sketched.diagnostics["method"]) == ("exact", "sketched")
    for name in ("ujive", "cjive"):
        found, truth = sketched.estimates[name], exact.estimates[name]
        assert 0 < abs(found["estimate"] - truth["estimate"]) < 4 * found["mc_error"]
        assert found["se"] == pytest.approx(truth["se"], rel=0.15)


def test_iterative_solves_give_the_same_answers(monkeypatch):
    data = cases(14, clusters=40, judges=12)
    direct = fit(data)
    monkeypatch.setitem(least_squares.LARGEST_INVERSE, True, 0)
    for name, found in fit(data).estimates.items():
        assert found["estimate"] == pytest.approx(direct.estimates[name]["estimate"], rel=1e-8)
        assert found["se"] == pytest.approx(direct.estimates[name]["se"], rel=1e-8)


def test_the_output_names_the_standard_error_and_why():
    assert "SE is L3CO, as it is affordable" in fit(cases()).summary()
    large = cases(8, clusters=6000, size=2, judges=30)
    result = fit(large, cluster=None)
    assert result.estimates["ujive"]["se_kind"] == "debiased"
    assert "SE is debiased, as L3CO would take about" in result.summary()
    with pytest.raises(InputError, match="--force"):
        fit(large, cluster=None, se="l3co")


def test_judges_nested_in_courts_are_counted_by_rank_in_every_test():
    data = cases(9, clusters=60, judges=12)
    data["court"] = data["judge"] // 4
    options = {"absorb": "court", "cluster": None, "tests": "lm,classical_ar"}
    result = fit(data, **options)
    assert (result.sample["instruments"], result.sample["controls"]) == (9, 4)
    data["rank"] = np.where(data["judge"] % 4, data["judge"], 0)  # no redundant dummy
    other = fit(data, judges=None, instruments="C(rank)", **options)
    assert other.p_values == pytest.approx(result.p_values, rel=1e-8)


def test_fifty_judges_and_twenty_clusters():
    result = fit(cases(10, clusters=20, size=25, judges=50))
    assert result.sample["instruments"] == 49
    assert (
        abs(result.estimates["ujive"]["estimate"] - 0.5) < 3 * result.estimates["ujive"]["se"] < 1
    )
    assert any("fewer than 30 clusters" in text for text in result.warnings)


def test_a_judge_seen_in_one_cluster_becomes_a_control():
    data = cases(11, clusters=40)
    data["judge"][data["day"] == 0] = 99
    result = fit(data)
    assert result.sample["instruments"] == 3
    assert any("one cluster alone" in text for text in result.warnings)
    same = fit(data | {"own": 1.0 * (data["day"] == 0)}, controls="age + own")
    for name, found in result.estimates.items():
        assert found["estimate"] == pytest.approx(same.estimates[name]["estimate"], rel=1e-8)


def test_a_negative_denominator_gives_a_positive_standard_error_and_a_warning():
    results = [fit(cases(seed, clusters=40, judges=10, strength=0)) for seed in range(6)]
    assert any(result.first_stage["signal"] < 0 for result in results)
    for result in results:
        assert result.estimates["ujive"]["se"] > 0
        assert any("instruments are weak" in text for text in result.warnings)
        unbounded = result.confidence_sets["lm"][0][0] is None
        assert unbounded == (abs(result.first_stage["t"]) < 1.96) == ("(-inf" in result.summary())


def test_dropped_rows_are_counted_and_keep_their_place_in_the_export(tmp_path):
    data = cases(12, clusters=40)
    data["y"][3], data["judge"][5] = np.nan, 99
    result = fit(data, leniency=tmp_path / "out.parquet")
    assert result.sample["dropped"] == {"missing or infinite y": 1, "leverage one": 1}
    leniency = pq.read_table(tmp_path / "out.parquet")["leniency"].to_numpy()
    used = ~np.isnan(leniency)
    assert list(np.flatnonzero(~used)) == [3, 5]
    y, x = (leniency[used] @ (data[name][used] - data[name][used].mean()) for name in "yx")
    assert y / x == pytest.approx(result.estimates["ujive"]["estimate"], rel=1e-10)


def test_other_methods_alone_do_no_leave_out_work():
    assert list(fit(cases(), tests="ar").estimates) == ["tsls", "ols"]
    assert "method" not in fit(cases(), estimators="hful").diagnostics


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"judges": None}, "Name the instruments"),
        ({}, {"estimators": "ujvie"}, "no estimator 'ujvie'. Choose from ujive"),
        ({}, {"se": "none", "tests": "lm"}, "needs a variance"),
        ({}, {"level": 95}, "between 0 and 1"),
        ({}, {"weights": "z"}, "'z' hold a negative"),
        ({}, {"se": "robsut"}, "Choose from .* robust"),
        ({}, {"ridge": -1}, "ridge"),
        ({}, {"draws": 0}, "draws"),
        ({}, {"outcome": "x"}, "both an outcome and the treatment"),
        ({}, {"instruments": "z + y"}, "'y' is an outcome or the treatment, and among the inst"),
        ({}, {"few_instruments": "z"}, "only the combination test"),
        ({}, {"centre": "no"}, "centre"),
        ({}, {"absorb": "judge"}, "controls explain every one"),
        ({}, {"cluster": "judge"}, "finer clusters"),
        ({}, {"leniency": "out.docx"}, "docx"),
        ({"y": lambda data: 0 * data["y"] + 0.1}, {}, "'y' does not vary"),
        ({"x": lambda data: 2 * data["age"]}, {}, "'x' does not vary"),
        ({"judge": lambda data: np.arange(len(data["y"]))}, {}, "fitted exactly"),
        ({"day": lambda data: data["day"] % 2}, {}, "only 2 clusters"),
    ],
)
def test_bad_input_names_its_cause(changes, options, message):
    data = cases()
    with pytest.raises(InputError, match=message):
        fit(data | {name: change(data) for name, change in changes.items()}, **options)


def test_the_command_prints_and_saves_what_the_function_returns(tmp_path, capsys):
    data, path = cases(13, clusters=40), tmp_path / "cases.parquet"
    akmvar.io.write_table(data, path)
    design = [word for name, value in DESIGN.items() for word in (f"--{name}", value)]
    arguments = ["iv", str(path), "--outcome", "y", "--treatment", "x", *design, "--no-centre"]
    assert run([*arguments, "--level", "0.9", "--json", str(tmp_path / "out.json")]) == 0
    expected = fit(data, centre=False, level=0.9)
    assert json.loads((tmp_path / "out.json").read_text())["outcomes"] == expected.outcomes
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("UJIVE", "90% confidence set", "Leave-out strength"))
    assert run([*arguments, "--leniency", str(path)]) == 2
