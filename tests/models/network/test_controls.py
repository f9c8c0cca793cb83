import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.controls import fit_controls

import akmvar
from akmvar.io import open_source
from akmvar.models.network.controls import cross_products as products
from akmvar.models.network.controls import read_adjusted, survey
from akmvar.runtime import session

pytestmark = pytest.mark.usefixtures("small_batches")
OUTCOMES = ["y_controls", "y"]


@pytest.fixture(scope="module")
def data():
    table = akmvar.simulate(workers=200, seed=2)
    data = {name: table[name].to_numpy() for name in table.column_names}
    rng, rows = np.random.default_rng(0), table.num_rows
    data.update(
        x=rng.normal(size=rows), w=rng.uniform(0.2, 3, rows), job=rng.integers(5, size=rows)
    )
    data.update(region=data["firm"] % 3, female=data["female"] * 1.0)
    order = rng.permutation(rows)
    return {name: values[order] for name, values in data.items()}


def adjust(data, **options):
    return read_adjusted(open_source(data), "worker", "firm", OUTCOMES, **options)


def streamed(panel, field):
    return np.concatenate([getattr(chunk, field) for chunk in panel.stream()])


def oracle_terms(data):
    return {
        **data,
        "I(age ** 2)": data["age"] ** 2.0,
        "I(2 * x + 1)": 2 * data["x"] + 1,
        "I(age + x)": data["age"] + data["x"],
        "region:year": data["region"] * 10_000 + data["year"],
        **{f"C(job)[{level}]": 1.0 * (data["job"] == level) for level in range(5)},
    }


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("controls", "absorb", "dropped"),
    [
        (["x", "I(age ** 2)"], [], []),
        (["C(job)"], [], []),
        ([], ["year"], []),
        (["age", "I(age ** 2)", "x"], ["year", "job"], ["age"]),
        (["female", "x", "I(2 * x + 1)", "region", "w"], [], ["female", "I(2 * x + 1)", "region"]),
        (["x", "I(age + x)", "I(age ** 2)"], ["year", "region:year"], ["I(age + x)"]),
        (["x"], ["year", "age"], []),
        (["x"], ["female"], []),
    ],
)
def test_controls_equal_dense_least_squares(data, controls, absorb, dropped, weights, monkeypatch):
    monkeypatch.setattr(products, "_WORKERS_AT_ONCE", 50)
    monkeypatch.setattr(survey, "_SAMPLE_ROWS", 200)
    sample = adjust(data, controls=controls, absorb=absorb, weights=weights)
    fit, match = sample.controls, streamed(sample.panel, "match")
    rows = {name: values[match >= 0] for name, values in oracle_terms(data).items()}
    y = np.column_stack([rows[name] for name in OUTCOMES])
    weight = rows["w"] if weights else np.ones(len(y))
    names = [f"C(job)[{j}]" for j in range(1, 5)] if controls == ["C(job)"] else controls
    expected = fit_controls(
        rows["worker"],
        rows["firm"],
        y,
        {name: rows[name] for name in names},
        [rows[name] for name in absorb],
        weight,
    )
    assert (fit.collinear, fit.rank) == (dropped, expected["rank"])
    assert list(fit.coefficients) == list(expected["coefficients"])
    for name, slope in expected["coefficients"].items():
        assert_allclose(fit.coefficients[name], slope, rtol=1e-7)
    index = expected["index"]
    assert_allclose(streamed(sample.panel, "index")[match >= 0], index, atol=1e-9)
    moments = np.cov(np.hstack([index, y - index, y]).T, aweights=weight, ddof=0)
    assert_allclose(fit.index_variance, moments[:2, :2], atol=1e-9)
    assert_allclose(sample.panel.variance, moments[2:4, 2:4], atol=1e-9)
    assert_allclose(fit.raw_variance, moments[4:, 4:], atol=1e-9)
    sums = np.bincount(match[match >= 0], weight * index[:, 0])
    assert_allclose(fit.index_mean[:, 0], sums / sample.panel.weight, atol=1e-9)


def test_threads_change_no_bit(data):
    options = {"controls": "x + I(age**2)", "absorb": "region:year"}
    with session(threads=2):
        threaded = adjust(data, **options)
    assert_array_equal(threaded.panel.mean, adjust(data, **options).panel.mean)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"controls": "x + I((age - 40)**2)", "absorb": "year"}, ["flat where age - 40 = 0: cov"]),
        ({"controls": "job:I((age - 40)**3 / 100)", "absorb": "year"}, ["flat where age - 40 = 0"]),
        ({"controls": "I(x**2) + I(job * 10**2)", "absorb": "year"}, []),
        ({"controls": "age + I((age - 40)**2)"}, []),
        ({"controls": "age + I(age**2)"}, []),
        ({"controls": "I(age**2)", "absorb": "year"}, ["I((age - 40)**2)"]),
        (
            {"controls": "age + I(age**2)", "absorb": "year"},
            ["controls: age. The effects take up what was dropped, so cov and", "(age - 40)"],
        ),
        ({"controls": "I(age + x / 100)", "absorb": "year"}, ["Nearly collinear", "cancel"]),
        ({"controls": "I((age + 200)**2)", "absorb": "year"}, ["Nearly", "flat where", "cancel"]),
        ({"controls": "female"}, ["var_firm does not"]),
        ({"controls": "region"}, ["var_firm, cov and var_worker all depend"]),
        ({"controls": "x + I(x / 10)"}, ["I(x / 10). No component depends"]),
        ({"controls": "C(job)", "absorb": "job"}, ["C(job). No component depends"]),
        ({"absorb": "region:year"}, ["var_firm, cov and var_worker all depend", "parameters"]),
    ],
)
def test_warnings_name_the_term_and_what_depends_on_it(data, options, expected):
    with session() as cautions:
        adjust(data, **options)
    warnings = list(map(str, cautions))
    assert len(warnings) == len(expected)
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"controls": "x + rare"}, 1),
        ({"controls": "x + C(rare)"}, -1),  # the level that has no column
        ({"controls": "x", "absorb": "rare"}, 1),
    ],
)
def test_a_row_with_a_dummy_to_itself_is_dropped_and_counted(data, options, value):
    match = streamed(adjust(data, controls="x").panel, "match")
    row = np.flatnonzero(match >= 0)[400]
    rare = value * (np.arange(len(match)) == row)
    sample = adjust({**data, "rare": rare}, **options)
    without = adjust({name: np.delete(values, row) for name, values in data.items()}, controls="x")
    assert sample.panel.dropped.pop("only row of a control or an absorbed level") == 1
    assert sample.panel.dropped == without.panel.dropped
    assert_allclose(sample.panel.mean, without.panel.mean, rtol=1e-12)


def test_missing_controls_drop_their_rows(data):
    x, job = data["x"].copy(), data["job"].astype(float)
    x[:3], job[2:7] = [np.nan, np.inf, np.nan], np.nan
    sample = adjust({**data, "x": x, "job": job}, controls="x", absorb="job")
    clean = adjust({name: values[7:] for name, values in data.items()}, controls="x", absorb="job")
    missing = {"missing or infinite control": 3, "missing absorbed effect": 4}
    assert sample.panel.dropped == {**missing, **clean.panel.dropped}
    assert_allclose(sample.panel.mean, clean.panel.mean, rtol=1e-12)


def test_the_outcome_is_refused_as_a_control(data):
    with pytest.raises(akmvar.InputError, match="'y' cannot also be a control"):
        adjust(data, controls="x + y")
