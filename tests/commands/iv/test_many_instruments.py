import json

import numpy as np
import pandas as pd
import pytest
from oracles import many_instruments as oracle
from oracles.twoway import dummies

import akmvar
from akmvar.cli import run
from akmvar.commands.iv.many_instruments import bases as sample_spans
from akmvar.commands.iv.many_instruments import bootstrap, cross_fit
from akmvar.commands.iv.many_instruments import cluster_pairs as between
from akmvar.commands.iv.many_instruments.inversion import accepted_angles

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")
ESTIMATORS = ("liml", "hlim", "hful")
ANDERSON_RUBIN = ("ar", "ar_cf", "jackknife_ar", "jackknife_ar_cf", "classical_ar")


def cases(seed=0, strength=1.0, rows=240):
    """Judges nested in courts, with unequal caseloads, equal rows and unequal variances."""
    rng = np.random.default_rng(seed)
    judge = np.concatenate([np.arange(48) % 16, rng.integers(0, 10, rows - 48)])
    age, z, u = rng.integers(0, 3, rows), rng.integers(0, 2, rows), rng.normal(size=rows)
    x = strength * (rng.normal(size=16)[judge] + z) + age + u
    y = 0.5 * x + age + (u + rng.normal(size=rows)) * (1 + judge / 8)
    columns = {"judge": judge, "court": judge % 4, "day": rng.permutation(rows) % 50}
    return pd.DataFrame({"y": y, "x": x, "age": age, "z": z, **columns})


def fit(data, **options):
    design = {"judges": "judge", "instruments": "z", "controls": "age", "absorb": "court"}
    return akmvar.iv(data, **{"outcome": "y", "treatment": "x", **design, **options})


def matrices(data):
    controls = np.column_stack([data.age, dummies(data.court)])
    instruments = np.column_stack([data.z, dummies(data.judge)])
    return data.y.to_numpy(), (data.x - data.x.mean()).to_numpy(), controls, instruments


def everything(data, **options):
    tests = (*ANDERSON_RUBIN, "combination")
    return fit(data, estimators=ESTIMATORS, tests=tests, few_instruments="z", **options)


@pytest.mark.parametrize("seed", range(3))
def test_estimators_equal_the_oracle(seed):
    data = cases(seed)
    result = fit(data, estimators=ESTIMATORS)
    for name in ESTIMATORS:
        slopes, covariance = oracle.k_class(name, *matrices(data))
        expected = {"estimate": slopes.item(), "se": covariance.item() ** 0.5}
        assert result.estimates[name] == pytest.approx(expected, rel=1e-8)


def test_liml_with_one_instrument_is_two_stage_least_squares():
    estimates = fit(cases(), judges=None, estimators="liml,tsls").estimates
    assert estimates["liml"]["estimate"] == pytest.approx(estimates["tsls"]["estimate"], rel=1e-9)


@pytest.mark.parametrize("test", ANDERSON_RUBIN)
@pytest.mark.parametrize("strength", [1.0, 0.05])
def test_anderson_rubin_equals_the_oracle(test, strength):
    data = cases(strength=strength)
    result = fit(data, tests=test, null=0.2, level=0.9)

    def p_value(beta):
        return oracle.anderson_rubin(test, beta, *matrices(data))

    assert result.p_values[test] == pytest.approx(p_value(0.2), abs=1e-7)
    ends = np.array(result.confidence_sets[test], dtype=float).reshape(-1, 2)
    for end in ends[np.isfinite(ends)]:
        assert p_value(end) == pytest.approx(0.1, abs=1e-7)
    for beta in np.tan(np.linspace(-1.57, 1.57, 15)):
        inside = np.any(~(beta < ends[:, 0]) & ~(beta > ends[:, 1]))
        assert inside == (p_value(beta) > 0.1)


def test_a_court_with_no_variation_adds_nothing_to_the_classical_test():
    data = cases()
    varies = data.court != 0
    options = {"tests": "classical_ar", "controls": None, "instruments": None}
    flat = fit(data.assign(x=data.x * varies, y=data.y * varies), **options)
    assert flat.p_values == pytest.approx(fit(data[varies], **options).p_values)


def test_a_cross_fit_variance_that_vanishes_falls_back():
    data = cases()
    result = fit(data.assign(x=data.judge + data.z), tests="ar_cf")
    ((low, high),) = result.confidence_sets["ar_cf"]
    assert -1 < low < high < 1
    assert any("uses the standard variance" in text for text in result.warnings)


def test_inversion_finds_narrow_pieces_and_pieces_through_infinity():
    narrow = accepted_angles(lambda angle: np.sin(angle - 0.3) ** 2, lambda *_: 1e-10)
    np.testing.assert_allclose(narrow, [[0.3 - 1e-5, 0.3 + 1e-5]], atol=1e-11)
    outer = accepted_angles(lambda angle: np.cos(angle) ** 2, lambda *_: 0.5)
    np.testing.assert_allclose(np.array(outer) / np.pi, [[-0.5, -0.25], [0.25, 0.5]])


def test_cross_fit_is_accurate_where_it_skips_pairs(monkeypatch):
    rng = np.random.default_rng(0)
    z, u, v = rng.standard_t(3, (3, 3000))
    data = {"z": z, "x": z + u, "y": u + v}
    monkeypatch.setattr(cross_fit, "_BLOCK_CELLS", 50_000)
    skipping = akmvar.iv(data, "y", "x", instruments="z", tests="ar_cf")
    monkeypatch.setattr(cross_fit, "_NEGLIGIBLE", 0.0)
    every = akmvar.iv(data, "y", "x", instruments="z", tests="ar_cf")
    assert skipping.p_values["ar_cf"] == pytest.approx(every.p_values["ar_cf"], abs=1e-6)


@pytest.mark.parametrize("cluster", [None, "day"])
def test_combination_equals_the_oracle(cluster, monkeypatch):
    monkeypatch.setattr(between, "_BLOCK_CELLS", 500)
    data = cases()
    result = fit(data, tests="combination", few_instruments="z", cluster=cluster)
    codes = data.day.to_numpy() if cluster else np.arange(len(data))
    expected = oracle.combination(*matrices(data), data[["z"]].to_numpy(float), codes)
    found = result.estimates["combination"]
    keys = ("estimate", "se", "rho_wald_lm", "rho_lm_ar")
    np.testing.assert_allclose([found[key] for key in keys], expected, rtol=1e-8)
    interval = expected[0] + 1.959963985 * expected[1] * np.array([[-1, 1]])
    np.testing.assert_allclose(result.confidence_sets["combination"], interval, rtol=1e-7)


def test_order_units_and_origins_do_not_matter():
    data = cases()
    moved = data.assign(y=1e6 * data.y + 1000, x=data.x + 1000, age=data.age + 1e5, z=data.z / 1e4)
    before, after = everything(data), everything(moved.sample(frac=1, random_state=0))
    for name in (*ESTIMATORS, "combination"):
        for key in ("estimate", "se"):
            assert after.estimates[name][key] == pytest.approx(1e6 * before.estimates[name][key])
    for name, pieces in before.confidence_sets.items():
        np.testing.assert_allclose(after.confidence_sets[name], 1e6 * np.array(pieces), rtol=1e-6)


def test_several_outcomes_equal_separate_runs():
    data = cases().assign(other=cases(1).y)
    together, alone = everything(data, outcome="y,other"), everything(data, outcome="other")
    assert together.outcomes["other"]["p_values"] == pytest.approx(alone.p_values)


def test_clusters_are_said_to_be_ignored():
    with pytest.warns(akmvar.AkmvarWarning, match="hful, ar: these methods assume independent"):
        clustered = fit(cases(), estimators="hful", tests="ar", cluster="day")
    plain = fit(cases(), estimators="hful")
    assert clustered.estimates["hful"] == pytest.approx(plain.estimates["hful"])
    assert not any("independent" in text for text in plain.warnings)


def test_weights_equal_the_oracles_on_scaled_rows():
    data = cases().assign(w=np.random.default_rng(1).integers(1, 4, 240) ** 2)
    result, root = everything(data, weights="w", null=0.2), np.sqrt(data.w.to_numpy())
    y, x, controls, instruments = matrices(data)
    scaled = [
        (part.T * root).T for part in (y, x - np.average(x, weights=data.w), controls, instruments)
    ]
    for name in ESTIMATORS:
        slopes, covariance = oracle.k_class(name, *scaled)
        expected = {"estimate": slopes.item(), "se": covariance.item() ** 0.5}
        assert result.estimates[name] == pytest.approx(expected, rel=1e-8)
    for name in ANDERSON_RUBIN:
        expected = oracle.anderson_rubin(name, 0.2, *scaled)
        assert result.p_values[name] == pytest.approx(expected, abs=1e-7)
    expected = oracle.combination(*scaled, (data.z.to_numpy() * root)[:, None], np.arange(240))
    found = result.estimates["combination"]
    assert (found["estimate"], found["se"]) == pytest.approx(expected[:2], rel=1e-8)


@pytest.mark.parametrize("strength", [1.0, 0.05])
def test_the_bootstrap_equals_the_oracle_on_the_same_signs(strength, monkeypatch):
    data, drawn = cases(strength=strength, rows=120), []

    def signs(rng, shape):
        drawn.append(rng.choice([-1, 1], shape))
        return drawn[-1]

    monkeypatch.setattr(bootstrap, "signs", signs)
    monkeypatch.setattr(bootstrap, "_BLOCK_CELLS", 120 * 40)
    result = fit(data, tests="bootstrap_ar", bootstraps=99, null=0.2, level=0.9, threads=1)

    def p_value(beta):
        return oracle.bootstrap(beta, *matrices(data), np.hstack(drawn))

    assert result.p_values["bootstrap_ar"] == pytest.approx(p_value(0.2))
    ends = np.array(result.confidence_sets["bootstrap_ar"], dtype=float).reshape(-1, 2)
    beside = [end + step for end in ends[np.isfinite(ends)] for step in (-1e-6, 1e-6)]
    for beta in [*beside, *np.tan(np.linspace(-1.57, 1.57, 7))]:
        assert np.any(~(beta < ends[:, 0]) & ~(beta > ends[:, 1])) == (p_value(beta) > 0.1)


def test_the_bootstrap_follows_its_seed_and_not_the_threads(monkeypatch):
    monkeypatch.setattr(bootstrap, "_BLOCK_CELLS", 240 * 500)
    runs = [
        fit(cases(), tests="bootstrap_ar", **how)
        for how in ({"threads": 1}, {"threads": 2}, {"seed": 1})
    ]
    assert runs[0].confidence_sets == runs[1].confidence_sets != runs[2].confidence_sets
    assert "Jackknife AR, bootstrap" in runs[0].summary()


def two_treatments():
    data, rng = cases(), np.random.default_rng(5)
    other = 100 * (rng.normal(size=16)[data.judge] + 0.3 * data.x + rng.normal(size=240))
    return data.assign(other=other, y=data.y + other / 50, w=rng.uniform(0.3, 3, 240))


@pytest.mark.parametrize("weights", [None, "w"])
def test_several_treatments_equal_the_oracle_and_linearmodels(weights):
    models, data = pytest.importorskip("linearmodels.iv"), two_treatments()
    names = (*ESTIMATORS, "tsls", "ols")
    result = fit(data, treatment="x,other", estimators=names, cluster="day", weights=weights)

    def found(name):
        return [own[name]["estimate"] for own in result.treatments.values()]

    y, _, controls, instruments = matrices(data)
    x, w = data[["x", "other"]].to_numpy(), data.w.to_numpy() if weights else np.ones(240)
    scaled = [(part.T * np.sqrt(w)).T for part in (y, x, controls, instruments)]
    for name in ESTIMATORS:
        slopes, covariance = oracle.k_class(name, *scaled)
        np.testing.assert_allclose(found(name), slopes, rtol=1e-8)
        np.testing.assert_allclose(result.covariance[name], covariance, rtol=1e-7)
    instruments = instruments[:, [0, *range(5, 17)]]  # one judge of each court is its base
    arguments = y, controls, x, instruments
    np.testing.assert_allclose(
        found("liml"), models.IVLIML(*arguments, weights=w).fit().params[-2:]
    )
    for name, model in (("tsls", arguments), ("ols", (y, np.c_[controls, x], None, None))):
        theirs = models.IV2SLS(*model, weights=w).fit(cov_type="clustered", clusters=data.day)
        np.testing.assert_allclose(found(name), theirs.params[-2:], rtol=1e-8)
        np.testing.assert_allclose(result.covariance[name], theirs.cov.iloc[-2:, -2:], rtol=1e-8)
    assert result.estimates == result.treatments["x"]
    assert list(result.tidy()["term"]) == ["x"] * 5 + ["other"] * 5


def test_the_conditional_f_sees_treatments_that_the_instruments_move_together():
    data = cases().assign(other=lambda d: d.x + np.random.default_rng(2).normal(size=240))
    result = fit(data, treatment="x,other")
    slope = fit(data, outcome="x", treatment="other", estimators="tsls").estimates["tsls"]
    alone = fit(data.assign(x=data.x - slope["estimate"] * data.other), estimators="tsls")
    assert result.first_stage["conditional_f"]["x"] == pytest.approx(
        alone.first_stage["f"] * 13 / 12
    )
    assert fit(data, estimators="tsls").first_stage["strong"]
    assert "inference.weak_instruments" in result.warning_codes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": "ujive"}, "ujive needs one treatment"),
        ({"tests": "ar"}, "ar needs one treatment"),
        ({"balance": "w"}, "balance needs one treatment"),
        ({"se": "l2co"}, "se l2co needs one treatment"),
        ({"judges": None}, "2 treatments need as many instruments"),
        ({"treatment": "x,twice"}, "explain none of 'twice', given the controls and the other"),
        ({"treatment": "x", "bootstraps": 99}, "only the test bootstrap_ar"),
        ({"treatment": "x", "tests": "bootstrap_ar", "bootstraps": 18}, "at least 19"),
    ],
)
def test_what_several_treatments_and_the_bootstrap_refuse(options, message):
    with pytest.raises(akmvar.InputError, match=message):
        fit(two_treatments().eval("twice = 2 * x + age"), **{"treatment": "x,other", **options})


def test_one_weak_instrument_beside_many_strong_ones_is_not_flagged():
    data = cases().assign(a=cases(1).z, b=cases(2).z)
    flagged = [
        "inference.weak_few_instruments"
        in fit(own, tests="combination", few_instruments=few).warning_codes
        for own, few in ((data, "a"), (data, "a + b"), (cases(strength=0).assign(a=data.a), "a"))
    ]
    assert flagged == [False, True, True]


def test_an_invalid_instrument_gives_an_empty_set_and_says_so():
    data = cases()
    result = fit(data.assign(y=data.y + 20 * data.z), tests="ar")
    assert result.confidence_sets["ar"] == []
    assert any("rejects every value" in text for text in result.warnings)


def test_what_cannot_be_computed_says_why():
    data = cases()
    exact = everything(data.assign(y=2 * data.x))
    assert exact.estimates["hful"]["estimate"] is exact.confidence_sets["ar"] is None
    assert any("fit the outcome exactly" in text for text in exact.warnings)
    assert "n/a" in exact.summary()


def test_many_controls_and_weak_few_instruments_are_flagged():
    data = cases().assign(group=np.arange(240) // 3, a=cases(1).z, b=cases(2).z)
    result = fit(data, absorb="group", tests="ar,combination", few_instruments="a + b")
    assert any("too many controls for ar, combination" in text for text in result.warnings)
    assert any("few instruments to be strong" in text for text in result.warnings)


def test_many_uneven_controls_are_flagged_for_hful():
    data = cases(rows=2000, strength=0.2)
    data["group"] = np.minimum(np.arange(2000) // 3, 300)
    flagged, plain = (fit(data, absorb=sets, estimators="hful") for sets in ("group", "court"))
    assert any("too many controls for hful" in text for text in flagged.warnings)
    assert not any("too many controls" in text for text in plain.warnings)


def test_refusals(monkeypatch):
    with pytest.raises(akmvar.InputError, match="few_instruments"):
        fit(cases(), tests="combination")
    with pytest.raises(akmvar.InputError, match="controls explain"):
        fit(cases(), tests="combination", few_instruments="age")
    monkeypatch.setattr(cross_fit, "_MOST_PAIRS", 10)
    with pytest.raises(akmvar.InputError, match="pairs of rows"):
        fit(cases(), tests="ar_cf")
    monkeypatch.setattr(sample_spans, "_MOST_COLUMNS", 10)
    with pytest.raises(akmvar.InputError, match="--force"):
        fit(cases(), estimators="hful")
    assert fit(cases(), tests="ar_cf", force=True).confidence_sets["ar_cf"]


def quarter_of_birth(reference_data, capsys, *options):
    file = str(reference_data / "ak80.parquet")
    model = ["--outcome", "lwage", "--treatment", "education", "--json", "-"]
    assert run(["iv", file, *model, *options]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("judges", "absorb", "published"),
    [("qob:yob", "yob", 0.0928764165), ("qob:yob,qob:sob", "yob,sob", 0.1063979834)],
)
def test_published_liml(reference_data, capsys, judges, absorb, published):
    options = ["--judges", judges, "--absorb", absorb, "--estimators", "liml"]
    record = quarter_of_birth(reference_data, capsys, *options)
    assert record["estimates"]["liml"]["estimate"] == pytest.approx(published, abs=1e-9)


def test_published_intervals_with_180_instruments(reference_data, capsys):
    record = quarter_of_birth(
        reference_data,
        capsys,
        *["--judges", "qob:yob,qob:sob", "--few-instruments", "C(qob)"],
        *["--controls", "black + married + smsa", "--absorb", "division,yob,sob"],
        *["--tests", "ar,combination"],
    )
    sets = record["confidence_sets"]
    np.testing.assert_allclose(sets["ar"], [[0.007, 0.202]], atol=0.003)
    np.testing.assert_allclose(sets["combination"], [[0.066, 0.127]], atol=0.0005)
    assert record["estimates"]["combination"]["estimate"] == pytest.approx(0.097, abs=0.0005)
