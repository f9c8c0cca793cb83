import json

import numpy as np
import pandas as pd
import pytest
from oracles.debiased import leave_out_form
from oracles.quadratic_form import partial_out, refit, refit_l3co
from scipy import stats
from scipy.linalg import null_space

import akmvar
from akmvar import AkmvarWarning, InputError
from akmvar.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")


def table(seed=0, n=72):
    rng = np.random.default_rng(seed)
    data = {name: rng.normal(size=n) for name in ("a", "b", "c")}
    data |= {"firm": rng.permutation(n) % 5, "year": rng.permutation(n) % 3}
    data |= {"age": rng.integers(20, 26, n), "school": rng.permutation(n) % 12}
    return data | {"y": 2 * data["a"] - data["b"] + data["year"] + rng.normal(size=n)}


def bias_of_removal(w, a0, y, clusters, removal):
    """Σ_g y_g'[B × removal]_gg ℓ_g, where ℓ is the residual from a fit without the cluster."""
    own, spread = np.equal.outer(clusters, clusters), np.linalg.pinv(w)
    a, m = spread.T @ a0 @ spread, np.eye(len(y)) - w @ spread
    left_out = np.linalg.solve(m * own, m @ y)
    return y @ ((a - m @ np.linalg.solve(m * own, a * own)) @ removal * own) @ left_out


def assert_is_the_papers_test(result, w, r, q, y, clusters, taken_out, root=None):
    """W has full rank. Subtract a γ₀ with Rγ₀ = q and a fit on `taken_out`. Test that θ is zero."""
    bread = np.linalg.inv(w.T @ w)
    a0 = r.T @ np.linalg.solve(r @ bread @ r.T, r)
    gap = r @ bread @ w.T @ y - q
    noise = np.sum((y - w @ bread @ w.T @ y) ** 2) / (len(w) - w.shape[1])
    f = gap @ np.linalg.solve(r @ bread @ r.T, gap) / len(r) / noise
    y = y - w / w.std(axis=0) @ np.linalg.pinv(r / w.std(axis=0)) @ q
    scale = np.eye(len(y)) * (1 if root is None else root)
    (outside,) = partial_out(np.column_stack([np.ones(len(y)), taken_out]), np.linalg.inv(scale))
    y = scale @ outside @ y
    wanted = refit(w, a0, y, y, clusters) | refit_l3co(w, a0, y, y, clusters)
    if root is not None:
        wanted["estimate"] -= bias_of_removal(w, a0, y, clusters, scale @ outside)
    statistic = wanted["estimate"] / np.sqrt(wanted["l3co_nonnegative"])
    assert result.restrictions == len(r)
    assert result.statistic == pytest.approx(statistic, rel=1e-8)
    assert result.p_value == pytest.approx(stats.norm.sf(statistic), rel=1e-8)
    assert result.se["l2co"] ** 2 == pytest.approx(wanted["l2co"], rel=1e-8)
    assert result.classical["statistic"] == pytest.approx(f, rel=1e-8)
    assert result.classical["p_value"] == pytest.approx(stats.f.sf(f, len(r), len(w) - w.shape[1]))


OPTIONS = {"absorb": "year", "cluster": "school", "se": "l3co,l2co", "ridge": 0}


def test_a_set_of_effects_equals_refitting():
    data = table()
    result = akmvar.test(data, "y", zero="firm", controls="a", **OPTIONS)
    w = np.column_stack([np.eye(5)[data["firm"]][:, 1:], np.eye(3)[data["year"]], data["a"]])
    assert_is_the_papers_test(
        result, w, np.eye(4, 8), np.zeros(4), data["y"], data["school"], w[:, 4:]
    )
    assert result.taken_out == ["a", "year"]
    assert "the effects of firm are all zero" in result.summary()


@pytest.mark.parametrize("absorb", ["year", "year,school"])
def test_the_variance_under_the_null_is_the_sum_over_pairs_of_clusters(absorb):
    data = table(7, 240)
    options = {"zero": "firm", "controls": "a", "absorb": absorb, "cluster": "school"}
    result = akmvar.test(data, "y", se="debiased", **options)
    school = np.eye(12)[data["school"]]
    nested = school if "school" in absorb else np.zeros((240, 1))
    y, firm, controls = partial_out(
        nested, data["y"], np.eye(5)[data["firm"]], np.c_[np.eye(3)[data["year"]], data["a"]]
    )
    y, firm = partial_out(controls, y, firm)
    a, within = (
        firm @ np.linalg.pinv(firm, rcond=1e-9),
        np.eye(240) - nested @ np.linalg.pinv(nested),
    )
    b = leave_out_form(
        within - a - controls @ np.linalg.pinv(controls, rcond=1e-9), a, data["school"]
    )
    pairs = school.T @ (np.outer(y, y) * (b + b.T) / 2) @ school
    assert result.se_null**2 == pytest.approx(2 * np.sum(pairs**2), rel=1e-8)
    assert result.p_value == pytest.approx(
        stats.chi2.sf(4 + 8**0.5 * pairs.sum() / result.se_null, 4)
    )
    probed = akmvar.test(data, "y", se="debiased", draws=256, **options)
    assert probed.se_null == pytest.approx(result.se_null, rel=0.2)


def test_r_and_q_equal_refitting():
    data, r, q = table(1), np.array([[1.0, 1, 0], [0, 3, -1]]), np.array([1.0, -3])
    result = akmvar.test(data, "y", R=r, q=q, controls="a + b + c", **OPTIONS)
    w = np.column_stack([data["a"], data["b"], data["c"], np.eye(3)[data["year"]]])
    wide = np.pad(r, ((0, 0), (0, 3)))
    assert_is_the_papers_test(result, w, wide, q, data["y"], data["school"], w @ null_space(wide))
    by_name = pd.DataFrame([*r, r.sum(axis=0)], columns=list("abc"))[["c", "a", "b"]]
    again = akmvar.test(data, "y", R=by_name, q=[*q, q.sum()], controls="a + b + c", **OPTIONS)
    assert again.statistic == pytest.approx(result.statistic, rel=1e-9)


def test_the_opposite_of_q_is_rejected():
    data = table(2, 600)
    true, opposite = (
        akmvar.test(data, "y", R=np.eye(2), q=q, controls="a + b", absorb="year", se="l2co")
        for q in ([2, -1], [-2, 1])
    )
    assert true.p_value > 0.05 and opposite.p_value < 1e-6


@pytest.mark.parametrize(
    ("zero", "controls", "restrictions"),
    [
        ("firm", "a", 4),
        ("firm", "a + C(firm)", 4),
        ("FIRM,year", None, 6),
        ("firm:year", None, 12),
        ("a,b", "c", 2),
        (["a", "b"], "a + b + c", 2),
        ("a + age", None, 2),
        ("age", "age", 1),
        ("I(age)", None, 1),
        ("age", None, 5),
        ("C(age) + a", None, 6),
        ("a*b", None, 3),
        ("a:C(firm)", "a", 4),
        ("a:C(firm)", "C(firm)*a", 4),
        ("b:a + B", "a*b", 2),
        ("school:age", "age*school", 1),
        ("firm:year", "C(year)*C(FIRM)", 8),
        ("C(year)*a", None, 5),
    ],
)
def test_ways_to_name_what_is_zero(zero, controls, restrictions):
    result = akmvar.test(table(n=300), "y", zero=zero, controls=controls, absorb="year", se="hc3")
    assert result.restrictions == restrictions


@pytest.mark.parametrize("controls", ["C(firm)*a", "a*C(firm)", "text*a", "a*C(TEXT)"])
def test_interactions_with_a_tested_set_stay_in_both_models(controls):
    data = table(5, 120)
    data["text"] = np.array(["north", "a]:[b", "c:d", "(e", "west"])[data["firm"]]
    zero = "firm" if "firm" in controls else "text"
    result = akmvar.test(data, "y", zero=zero, controls=controls, **OPTIONS)
    firms = np.eye(5)[data["firm"]]
    w = np.hstack([firms[:, 1:], np.eye(3)[data["year"]], firms * data["a"][:, None]])
    null = w, np.eye(4, 12), np.zeros(4)
    assert_is_the_papers_test(result, *null, data["y"], data["school"], w[:, 4:7])
    assert result.taken_out == ["year"]  # twelve clusters leave no room for five slopes


def test_the_level_and_scale_of_the_outcome_and_the_order_of_rows_do_not_matter():
    data = table(3)
    moved = {name: values[::-1] for name, values in (data | {"y": 1e6 * data["y"] + 1e9}).items()}
    first, second = (akmvar.test(d, "y", zero="firm", **OPTIONS) for d in (data, moved))
    assert second.statistic == pytest.approx(first.statistic, rel=1e-8)


def test_a_multiple_of_a_control_changes_nothing():
    data = table(6, 240)
    moved = data | {"y": data["y"] + 10 * data["a"] + 5 * data["year"]}
    first, second = (
        akmvar.test(d, "y", zero="firm", controls="a", **OPTIONS) for d in (data, moved)
    )
    assert second.statistic == pytest.approx(first.statistic, rel=1e-8)
    assert "inference.controls_cost_power" not in second.warning_codes


def test_controls_that_are_too_many_to_take_out_are_warned_of():
    rng = np.random.default_rng(0)
    data = {"worker": rng.integers(150, size=600), "firm": rng.integers(40, size=600)}
    noise, ability = rng.normal(size=600), rng.normal(size=150)[data["worker"]]
    for size in (0, 30):
        result = akmvar.test(
            data | {"y": noise + size * ability}, "y", zero="firm", absorb="worker", se="debiased"
        )
        assert result.taken_out == [] and result.se_null is None
        assert ("inference.controls_cost_power" in result.warning_codes) is bool(size)


def test_dropped_rows_are_counted_and_lost_restrictions_named():
    data = pd.DataFrame(table(4, 120)).astype({"firm": float, "school": "string"})
    data.loc[0, "y"], data.loc[[0, 1, 2], "a"] = np.inf, np.nan
    data.loc[3, "firm"], data.loc[4, "school"], data.loc[5, "firm"] = np.nan, None, 77
    data.loc[[6, 7], ["firm", "school"]] = 88, "3"
    with pytest.warns(AkmvarWarning, match="1 of the 5 restrictions.*school 3"):
        result = akmvar.test(data, "y", zero="firm", controls="a", cluster="school")
    assert (result.restrictions, result.sample["rows"]) == (4, 114)
    assert result.sample["dropped"] == {
        "missing or infinite y": 1,
        "missing or infinite a": 2,
        "missing firm": 1,
        "missing school": 1,
        "leverage one": 1,
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say what to test"),
        ({"zero": "firm", "q": 1}, "Say what to test"),
        ({"zero": ""}, "nothing to test"),
        ({"zero": "frim"}, "Did you mean"),
        ({"zero": "firm", "absorb": "firm:year"}, "controls span"),
        ({"zero": "firm", "cluster": "firm", "controls": "a"}, "one cluster alone"),
        ({"zero": "firm", "cluster": "firm,year"}, "one column"),
        ({"zero": "firm", "se": "none"}, "needs a variance"),
        ({"zero": "firm", "controls": "I(2 * y)"}, "no noise"),
        ({"zero": "C(y)"}, "No rows are left"),
        ({"R": [[1, 0, 0]], "controls": "a + b"}, "a column for each of the 2 terms"),
        ({"R": {"z": [1]}, "controls": "a + b"}, "R names 'z'"),
        ({"R": [[1], [2]], "q": [1, 1], "controls": "a"}, "contradict"),
        ({"R": [[1]], "q": [1, 1], "controls": "a"}, "a number for each row"),
        ({"R": [[0]], "controls": "a"}, "restricts nothing"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        akmvar.test(table(), "y", **options)


def test_the_command_gives_the_functions_result(tmp_path, capsys):
    path, report = tmp_path / "data.parquet", tmp_path / "report.html"
    pd.DataFrame(table()).to_parquet(path)
    options = ["--outcome", "y", "--zero", "firm", "--cluster", "school", "--report", report]
    assert run(["test", *map(str, [path, *options]), "--json", "-"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == akmvar.test(path, "y", zero="firm", cluster="school").to_dict()
    assert "Classical F" in report.read_text(encoding="utf-8")


def test_weights_equal_refitting_on_scaled_rows():
    data = table(3, 120)  # a cluster has more rows than there are regressors
    data["w"] = np.exp(np.random.default_rng(0).normal(size=120))
    result = akmvar.test(data, "y", zero="firm", controls="a", weights="w", **OPTIONS)
    root = np.sqrt(data["w"] / data["w"].mean())
    w = np.column_stack([np.eye(5)[data["firm"]][:, 1:], np.eye(3)[data["year"]], data["a"]])
    taken_out, w, y = w[:, 4:], w * root[:, None], data["y"] * root
    assert_is_the_papers_test(
        result, w, np.eye(4, 8), np.zeros(4), y, data["school"], taken_out, root
    )
    assert "Weighted by w." in result.summary()
    options = {**OPTIONS, "se": "hc3", "ridge": None, "draws": 256}
    drawn = akmvar.test(data, "y", zero="firm", controls="a", weights="w", **options)
    assert 0 < abs(drawn.estimate - result.estimate) < 4 * drawn.mc_error


@pytest.mark.parametrize(
    "null", [{"zero": "firm", "absorb": "year,b2"}, {"R": [[1, 1, 0], [0, 1, 1]], "q": [1, -1]}]
)
def test_equal_weights_are_none_and_the_outcomes_origin_does_not_matter(null):
    data = table(4, 120) | {"same": np.full(120, 7.0), "b2": np.arange(120) // 3}
    data["w"] = np.exp(np.random.default_rng(0).normal(size=120))

    def p_value(weights, shift=0):
        options = {"controls": "a + b + c", "se": "debiased", "weights": weights, **null}
        return akmvar.test(data | {"y": data["y"] + shift}, "y", **options).p_value

    assert p_value("same") == pytest.approx(p_value(None), rel=1e-7)
    assert p_value("w", 1e4) == pytest.approx(p_value("w"), rel=1e-7)
    assert p_value("w") != pytest.approx(p_value(None), rel=1e-3)
