"""Two-stage least squares, weights, and nulls other than zero."""

import json

import numpy as np
import pandas as pd
import pytest
from oracles import twoway as oracle
from scipy import stats

import akmvar
from akmvar.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")
KINDS = ("first", "second", "usual")
TSLS = {"treatment": "d,e", "instruments": "a + b + c"}


def panel(rows=500):
    rng = np.random.default_rng(0)
    firm, year = rng.integers(0, 25, rows), rng.integers(0, 15, rows)
    a, b, c, x, u, v, t = (
        rng.normal(size=25)[firm] + rng.normal(size=15)[year] + rng.normal(size=rows)
        for _ in range(7)
    )
    d, e = 5 + a + b + x + u + v, b - c + u + t
    columns = {"a": a, "b": b, "c": c, "x": x + 3, "d": d, "e": e, "y": d - e + x + u}
    others = {"w": np.exp(rng.normal(size=rows)), "region": rng.integers(0, 4, rows)}
    return pd.DataFrame({**columns, **others, "firm": firm, "year": year})


def fit(data, **options):
    return akmvar.twoway(data, "y", **{"controls": "x", "cluster": "firm,year", **options})


def by_linearmodels(data, outcome, exogenous, endogenous, instruments, weights):
    """The coefficients, and their first, second and usual covariance matrices."""
    model = pytest.importorskip("linearmodels.iv").IV2SLS(
        outcome, exogenous, endogenous, instruments, weights=weights and data[weights]
    )
    first, second, cell = (
        model.fit(cov_type="clustered", clusters=codes)
        for codes in (data.firm, data.year, 100 * data.firm + data.year)
    )
    return first.params, [first.cov, second.cov, first.cov + second.cov - cell.cov]


def exogenous(data, absorb):
    effects = pd.get_dummies(data[absorb], dtype=float).add_prefix("_") if absorb else None
    return pd.concat([data.x, effects], axis=1) if absorb else data[["x"]].assign(Intercept=1.0)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("absorb", [None, "firm"])
@pytest.mark.parametrize("stages", [{}, TSLS])
def test_each_part_equals_linearmodels(stages, absorb, weights):
    data = panel()
    result = fit(data, absorb=absorb, weights=weights, small_sample="none", **stages)
    parts = (data[["d", "e"]], data[["a", "b", "c"]]) if stages else (None, None)
    slopes, variances = by_linearmodels(data, data.y, exogenous(data, absorb), *parts, weights)
    names = list(result.coefficients)
    assert names == ["d", "e"] * bool(stages) + ["x"] + ["Intercept"] * (not absorb)
    found = [row["estimate"] for row in result.coefficients.values()]
    np.testing.assert_allclose(found, slopes[names], rtol=1e-8)
    for kind, variance in zip(KINDS, variances, strict=True):
        np.testing.assert_allclose(result.covariance[kind], variance.loc[names, names], rtol=1e-7)


def test_the_first_stage_is_the_joint_test_of_the_instruments():
    data = panel()
    options = {"absorb": "region", "weights": "w"}
    result = fit(data, treatment="d", instruments="a + b", **options)
    first = fit(data.assign(y=data.d), controls="x + a + b", zero="a,b", **options)
    assert result.first_stage["d"]["f"] == pytest.approx(first.joint["statistic"] / 2)
    assert "inference.weak_instruments" not in result.warning_codes
    data["e"] = data.d + np.random.default_rng(1).normal(size=500)
    assert "inference.weak_instruments" in fit(data, **TSLS).warning_codes


def test_a_treatment_that_is_its_own_instrument_gives_least_squares():
    data = panel().eval("same = d")
    found = fit(data, treatment="d", instruments="same", absorb="region").coefficients["d"]
    assert found == pytest.approx(fit(data, controls="d + x", absorb="region").coefficients["d"])


@pytest.mark.parametrize(
    ("options", "matrix", "values"),
    [
        ({"null": 1}, [[1, 0, 0], [0, 1, 0]], [1, 1]),
        ({"null": "-1e-1"}, [[1, 0, 0], [0, 1, 0]], [-0.1, -0.1]),
        ({"null": {"e": -1}, "zero": "x"}, [[0, 0, 1], [0, 1, 0]], [0, -1]),
        ({"null": "d + e = 0, 2*x = 25e-1"}, [[1, 1, 0], [0, 0, 2]], [0, 2.5]),
        ({"null": ["D = -(e - x) / 2"]}, [[1, 0.5, -0.5]], [0]),
    ],
)
def test_linear_nulls_equal_the_oracle(options, matrix, values):
    result, matrix = fit(panel(), **TSLS, **options), np.array(matrix)
    rows = list(result.coefficients.values())[:3]
    distance = matrix @ [row["estimate"] for row in rows] - values
    variances = [matrix @ np.array(result.covariance[k])[:3, :3] @ matrix.T for k in KINDS]
    statistic = oracle.joint_statistic(distance, variances)
    assert result.joint["p_value"] == pytest.approx(stats.chi2.sf(statistic, len(matrix)))
    singles = 2 * stats.norm.sf(abs(distance) / np.max([np.diag(v) for v in variances], 0) ** 0.5)
    assert result.joint["p_value_bonferroni"] == pytest.approx(min(1, len(matrix) * singles.min()))
    for row, p_value in zip(matrix, singles, strict=True):
        if np.count_nonzero(row) == 1:
            assert rows[np.flatnonzero(row)[0]]["p_value"] == pytest.approx(p_value)


def test_a_null_is_a_shift_of_the_outcome_whatever_the_terms_are_called():
    data, controls = panel(), "I((x - 3)**2) + C(region) + a:b"
    null = "I((x-3)**2) = 0.5, C(region)[2] = -1, a:b=2"
    shifted = data.y - 0.5 * (data.x - 3) ** 2 + (data.region == 2) - 2 * data.a * data.b
    found = fit(data, controls=controls, null=null)
    same = fit(data.assign(y=shifted), controls=controls, zero=found.joint["terms"])
    assert found.joint["statistic"] == pytest.approx(same.joint["statistic"])
    mean = akmvar.twoway_scores([data.y.mean()], data.y, (data.firm, data.year), null=8)
    assert mean.joint["p_value"] == pytest.approx(fit(data, controls=None, null=8).joint["p_value"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "d"}, "go together"),
        ({"instruments": "a"}, "go together"),
        ({"treatment": "d,e", "instruments": "a"}, "2 treatments need as many"),
        ({"treatment": "d", "instruments": "I(2 * x)"}, "No instrument is left"),
        ({"treatment": "x", "instruments": "a"}, "among the controls"),
        ({"treatment": "y", "instruments": "a"}, "both an outcome and the treatment"),
        ({"treatment": "year", "instruments": "a", "controls": "C(year)"}, "explain none"),
        ({"weights": "a"}, "negative"),
        ({"null": "q = 1"}, "null names 'q'"),
        ({"null": "x"}, "linear equations"),
        ({"null": "x * x = 1"}, "linear equations"),
        ({"null": "x = 1 / 0"}, "linear equations|finite"),
        ({"null": "x = (1"}, "linear equations"),
        ({"null": "x = 1", "zero": "x"}, "contradicts"),
        ({"null": float("nan")}, "finite"),
        ({"null": {"x": "one"}}, "must give a number"),
        ({"null": True}, "must be a number"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(akmvar.InputError, match=message):
        fit(panel(), **options)


def test_the_command_states_its_null(tmp_path, capsys):
    panel().to_parquet(path := tmp_path / "panel.parquet")
    model = ["--outcome", "y", "--controls", "x", "--cluster", "firm,year", "--weights", "w"]
    stages = ["--treatment", "d,e", "--instruments", "a+b+c", "--null", "d = 1, e - 2*x = -3"]
    assert run(["twoway", str(path), *model, *stages, "--json", str(tmp_path / "out.json")]) == 0
    expected = fit(panel(), weights="w", null="d = 1, e - 2*x = -3", **TSLS)
    assert json.loads((tmp_path / "out.json").read_text())["joint"] == expected.joint
    printed = capsys.readouterr().out
    for text in ("Null: d = 1, e - 2 x = -3.", "for d = 1, and otherwise", "TSLS", "First stage"):
        assert text in printed
