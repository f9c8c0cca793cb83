"""The route of large designs, which fits its few controls once."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from oracles.quadratic_form import partial_out, refit

import akmvar
from akmvar import InputError
from akmvar.commands.test import on_cells
from akmvar.models.sparse import least_squares

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")
RULES = ("MOST_BIAS", "MOST_NOISE", "MOST_LEVERAGE", "MOST_SHARED")
OPTIONS = {"zero": "firm", "absorb": "worker,year", "cluster": "worker", "se": "l2co,debiased"}


@pytest.fixture(autouse=True)
def iterated(monkeypatch):
    monkeypatch.setattr(least_squares, "LARGEST_INVERSE", {True: 2, False: 2})


@pytest.fixture
def lenient(monkeypatch):
    for name in RULES:
        monkeypatch.setattr(on_cells, name, 5)


def panel(seed, workers, firms, years=3, mobility=0.4, kept=1.0):
    rng = np.random.default_rng(seed)
    spell = np.cumsum(rng.random((workers, years)) < mobility, axis=1)
    firm = np.take_along_axis(rng.integers(firms, size=(workers, years + 1)), spell, 1).ravel()
    worker, year = np.divmod(np.arange(workers * years), years)
    x, noise = rng.normal(size=(2, len(firm)))
    data = {"worker": worker, "firm": firm, "year": year, "x": x + year + np.sin(firm)}
    data |= {"team": worker // 2, "sector": firm % 2, "age": year + worker % 7}
    data["y"] = np.cos(worker) + year + data["x"] + 0.5 * np.sin(3 * firm) + noise * (1 + year)
    rows = rng.permutation(len(firm))[: int(kept * len(firm))]
    return {name: values[rows] for name, values in data.items()}


def on_rows(data, **options):
    with patch.object(least_squares, "LARGEST_INVERSE", {True: 8000, False: 1500}):
        result = akmvar.test(data, "y", exact=True, **options)
    assert result.fitted_once == 0
    return result


def test_it_is_the_exact_plug_in_less_the_bias_without_the_few_controls(lenient):
    data = panel(0, 40, 5, years=4)
    result = akmvar.test(data, "y", controls="x", ridge=0, **OPTIONS)
    workers, firms = np.eye(40)[data["worker"]], np.eye(5)[data["firm"]][:, 1:]
    few = np.c_[np.eye(4)[data["year"]][:, 1:], data["x"]]
    y, firms, few = partial_out(workers, data["y"], firms, few)
    slopes, (unrestricted,) = np.linalg.lstsq(np.c_[few, firms], y, rcond=None)[:2]
    plug_in = np.linalg.lstsq(few, y, rcond=None)[1][0] - unrestricted
    net = y - few @ slopes[:4]
    wanted = refit(firms, firms.T @ firms, net, net, data["worker"])
    assert result.fitted_once == 4 and result.taken_out == ["x", "worker", "year"]
    assert result.plug_in == pytest.approx(plug_in, rel=1e-8)
    assert result.estimate == pytest.approx(plug_in + wanted["estimate"] - wanted["plug_in"], 1e-7)
    assert result.se["l2co"] ** 2 == pytest.approx(wanted["l2co"], rel=1e-7)
    assert "4 controls were fitted once" in result.summary()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster": "team", "controls": "x"},
        {"absorb": "worker,year,sector", "where": "age > 0"},
    ],
    ids=str,
)
def test_counts_and_sums_of_squares_are_those_of_the_rows(lenient, seed, options):
    data = panel(seed, 500, 300, years=6, mobility=0.2, kept=0.8)
    once, whole = akmvar.test(data, "y", **OPTIONS | options), on_rows(data, **OPTIONS | options)
    assert once.fitted_once and whole.sample["dropped"]["leverage one"]
    assert any("one cluster alone" in text for text in whole.warnings)
    for key in ("sample", "restrictions", "taken_out", "warnings"):
        assert getattr(once, key) == getattr(whole, key)
    for key in ("nested_effects", "ridge"):
        assert once.diagnostics[key] == whole.diagnostics[key]
    assert once.classical["df"] == whole.classical["df"]
    assert once.classical["statistic"] == pytest.approx(whole.classical["statistic"], rel=1e-8)


def test_with_no_few_controls_nothing_changes():
    data, options = panel(1, 200, 60, kept=0.9), OPTIONS | {"absorb": "worker"}
    whole = on_rows(data, **options)
    with patch("akmvar.commands.test.api.on_rows", None):  # the cells must answer
        cells = akmvar.test(data, "y", **options)
    assert cells.sample == whole.sample and cells.fitted_once == 0
    for key in ("estimate", "se", "se_null", "p_value"):
        assert getattr(cells, key) == pytest.approx(getattr(whole, key), rel=1e-6)


def test_within_its_rules_the_answer_hardly_moves(monkeypatch):
    monkeypatch.undo()
    data, options = panel(2, 3000, 300), OPTIONS | {"se": "debiased"}
    whole = akmvar.test(data, "y", **options)
    monkeypatch.setattr(on_cells, "is_iterated", lambda _: True)
    once = akmvar.test(data, "y", **options)
    assert (whole.fitted_once, once.fitted_once) == (0, 2)
    assert abs(once.estimate - whole.estimate) < on_cells.MOST_BIAS * whole.se["debiased"]


def test_noisy_stayers_send_it_to_the_rows(monkeypatch):
    data, options = panel(6, 100, 10, years=4, mobility=0.2), OPTIONS | {"se": "l2co"}
    for name in set(RULES) - {"MOST_NOISE"}:
        monkeypatch.setattr(on_cells, name, 1e6)
    data["y"] += 3 * data["firm"]
    assert akmvar.test(data, "y", **options).fitted_once == 3
    stays = pd.Series(data["firm"]).groupby(data["worker"]).transform("nunique") == 1
    data["y"] += 100 * stays.to_numpy() * np.random.default_rng(0).normal(size=400)
    assert akmvar.test(data, "y", **options).fitted_once == 0


@pytest.mark.parametrize("rule", RULES)
def test_beyond_a_rule_the_rows_answer_and_warn_once(lenient, monkeypatch, rule):
    data = panel(0, 150, 70)
    monkeypatch.setattr(on_cells, rule, 1e-9)
    result, whole = (
        akmvar.test(data, "y", controls="x", **OPTIONS),
        on_rows(data, controls="x", **OPTIONS),
    )
    assert result.fitted_once == 0 and result.warnings == whole.warnings
    assert result.estimate == pytest.approx(whole.estimate, rel=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"controls": "age"},  # collinear with workers and years
        {"controls": "I(firm**2)"},  # with the firms
        {"weights": "age", "where": "age > 0"},
        {"cluster": None},
        {"se": "l3co"},
        {"zero": "C(firm) + x"},
    ],
    ids=str,
)
def test_what_needs_the_rows_gets_them(lenient, options):
    data = panel(3, 40, 6)
    result, whole = akmvar.test(data, "y", **OPTIONS | options), on_rows(data, **OPTIONS | options)
    assert result.fitted_once == 0 and result.warnings == whole.warnings
    assert result.estimate == pytest.approx(whole.estimate, rel=1e-8)


def test_refusals_are_those_of_the_rows(lenient):
    data = panel(4, 40, 6)
    with pytest.raises(InputError, match="identified by one cluster alone"):
        akmvar.test(data, "y", zero="worker", absorb="year", cluster="worker")
    with pytest.raises(InputError, match="no noise"):
        akmvar.test(data | {"y": np.sin(data["firm"]) + data["year"]}, "y", **OPTIONS)


def test_the_answer_does_not_depend_on_the_threads(lenient):
    data = panel(5, 400, 40)
    one, two = (akmvar.test(data, "y", draws=32, threads=n, **OPTIONS) for n in (1, 2))
    assert one.fitted_once and (one.estimate, one.se) == (two.estimate, two.se)
