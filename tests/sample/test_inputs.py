"""Panels and controls as users bring them, through `akmvar.decompose`."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import akmvar
from akmvar.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")


@pytest.fixture(scope="module")
def data():
    table = akmvar.simulate(workers=500, seed=4)
    data = {name: table[name].to_numpy() for name in table.column_names}
    return {**data, "x": np.random.default_rng(0).normal(size=table.num_rows)}


@pytest.fixture(scope="module")
def plain(data):
    return akmvar.decompose(data)


def numbers(result, names=("var_firm", "cov", "var_worker")):
    parts = [result.components[name] for name in names]
    return np.array([[part["plug_in"], part["estimate"], part["se"]["l2co"]] for part in parts])


def assert_same(result, expected, rtol=1e-8):
    assert result.sample == expected.sample
    assert_allclose(numbers(result), numbers(expected), rtol=rtol)


def all_pairs(firms, copies, first_worker=0):
    """Several movers between every two of these firms."""
    pairs = [(a, b) for a in firms for b in firms if a < b] * copies
    return [(first_worker + i, firm) for i, pair in enumerate(pairs) for firm in pair]


def with_noise(rows, seed=0):
    worker, firm = map(list, zip(*rows, strict=True))
    return {"worker": worker, "firm": firm, "y": np.random.default_rng(seed).normal(size=len(rows))}


def exported(folder, name):
    return pq.read_table(folder / f"{name}.parquet").to_pydict()


@pytest.mark.parametrize("by", ["year", "x"])
def test_rows_sorted_by_year_or_shuffled(data, plain, by):
    order = np.argsort(data[by])
    assert_same(akmvar.decompose({name: values[order] for name, values in data.items()}), plain)


def test_text_ids_with_gaps(data, plain):
    ids = {name: [f"{name} {7 * i}" for i in data[name]] for name in ("worker", "firm")}
    assert_same(akmvar.decompose({**data, **ids}), plain)


def test_firms_that_differ_by_leading_zeros_in_a_csv(tmp_path):
    panel = with_noise(all_pairs(["007", "07", "7"], 4))
    lines = [",".join(map(str, row)) for row in [panel, *zip(*panel.values(), strict=True)]]
    (tmp_path / "panel.csv").write_text("\n".join(lines))
    result = akmvar.decompose(tmp_path / "panel.csv", effects=tmp_path / "out")
    assert result.sample["firms"] == 3
    assert sorted(exported(tmp_path / "out", "firms")["firm"]) == ["007", "07", "7"]
    assert exported(tmp_path / "out", "rows")["firm"] == panel["firm"]


def test_seventeen_digit_ids_with_a_blank(tmp_path):
    panel = with_noise(all_pairs(range(3), 4, first_worker=10**16))
    lines = [",".join(map(str, row)) for row in [panel, *zip(*panel.values(), strict=True)]]
    (tmp_path / "panel.csv").write_text("\n".join([*lines, ",1,0.5"]))
    result = akmvar.decompose(tmp_path / "panel.csv")
    assert (result.sample["workers"], result.sample["dropped"]) == (12, {"missing worker": 1})
    merged = akmvar.decompose({**panel, "worker": np.array(panel["worker"], float)})
    assert any("may have merged" in warning for warning in merged.warnings)


def test_unusable_rows_are_counted_and_change_nothing(data, plain):
    worker, firm = data["worker"].tolist(), data["firm"].tolist()
    dirty = {
        "worker": [None, *worker[:4], *worker],
        "firm": [firm[0], None, *firm[1:4], *firm],
        "y": [1.0, 1.0, None, np.inf, 0.0, *np.exp(data["y"])],
    }
    result = akmvar.decompose(pa.table(dirty), log=True)
    assert_allclose(numbers(result), numbers(plain), rtol=1e-8)
    assert result.sample["dropped"] == {
        "missing worker": 1,
        "missing firm": 1,
        "missing outcome": 1,
        "infinite outcome": 1,
        "zero or negative outcome, which has no log": 1,
        **plain.sample["dropped"],
    }


def test_one_row_workers_single_movers_and_single_dummies_are_dropped():
    rows = [*all_pairs(range(3), 5), (50, 0), (51, 0), (51, 9), (52, 9), (52, 9), *[(53, 1)] * 3]
    panel = {**with_noise(rows), "rare": np.arange(len(rows)) == len(rows) - 1}
    result = akmvar.decompose(panel, controls="rare")
    assert result.sample["dropped"] == {
        "only row of a control or an absorbed level": 1,
        "worker is the only link between some firms": 2,
        "firm is cut off without such workers": 2,
        "worker has one row": 1,
    }
    assert np.isfinite(numbers(result)).all()


def test_an_empty_sample_is_one_message_on_the_command_line(tmp_path, capsys):
    (tmp_path / "panel.csv").write_text("worker,firm,y\n1,1,1\n1,1,2\n2,2,3\n2,2,5\n")
    assert run(["decompose", str(tmp_path / "panel.csv")]) == 2
    assert "no movers" in capsys.readouterr().err


def test_a_well_linked_set_beats_a_larger_chain():
    chain = [(100 + i, 10 + i + step) for i in range(20) for step in (0, 1)]
    sample = akmvar.decompose(with_noise([*chain, *all_pairs(range(3), 3)])).sample
    assert (sample["firms"], sample["dropped"]) == (3, {"outside the connected set": 40})


def test_one_long_ring_of_firms():
    firms = 250_000
    worker = np.arange(firms).repeat(2)
    firm = (worker + np.tile([0, 1], firms)) % firms
    rng = np.random.default_rng(0)
    effect = rng.normal(size=firms)
    y = rng.normal(size=firms)[worker] + effect[firm]
    result = akmvar.decompose({"worker": worker, "firm": firm, "y": y}, se=(), draws=16)
    assert (result.sample["rows"], result.sample["firms"]) == (500_000, firms)
    assert result.components["var_firm"]["plug_in"] == pytest.approx(effect.var(), rel=1e-6)


def test_a_negative_variance_is_reported_with_no_correlation():
    results = [akmvar.decompose(with_noise(all_pairs(range(6), 2), seed)) for seed in range(6)]
    negative = [result for result in results if result.components["var_firm"]["estimate"] < 0]
    assert negative
    for result in negative:
        assert result.table["correlation"]["estimate"] is None
        assert any("unclipped" in text and "correlation" in text for text in result.warnings)


def test_the_output_explains_a_small_correction():
    text = akmvar.decompose(with_noise(all_pairs(range(3), 100))).summary(verbose=True).lower()
    assert all(word in text for word in ("correction", "match", "movers per firm", "leverage"))


def test_exported_effects_rebuild_an_outcome_with_no_noise(data, tmp_path):
    y = data["y_controls"] - data["y"] + data["true_worker"] + data["true_firm"]
    options = {"controls": "I((age - 40)**2)", "absorb": "year", "effects": tmp_path / "out"}
    result = akmvar.decompose({**data, "y": y}, **options)
    rows = exported(tmp_path / "out", "rows")
    parts = sum(np.array(rows[name]) for name in ("worker_effect", "firm_effect", "controls"))
    assert_allclose(parts, y[rows["row"]], atol=1e-9)
    for name in ("worker", "firm"):
        truth = data[f"true_{name}"][rows["row"]]
        assert np.ptp(rows[f"{name}_effect"] - truth) < 1e-9
    assert "mean of zero" in result.normalisation


def test_categorical_controls_equal_absorbed_effects(data):
    dummies = akmvar.decompose(data, outcome="y_controls", controls="x + C(year)")
    assert_same(akmvar.decompose(data, outcome="y_controls", controls="x", absorb="year"), dummies)


def test_age_beside_year_effects(data):
    options = {"outcome": "y_controls", "absorb": "year"}
    raw = akmvar.decompose(data, controls="age + I(age**2)", **options)
    centred = akmvar.decompose(data, controls="I((age - 40)**2)", **options)
    assert raw.controls["dropped"] == ["age"]
    assert any("cov and var_worker depend" in warning for warning in raw.warnings)
    assert any("I((age - 40)**2)" in warning for warning in raw.warnings)
    assert_allclose(numbers(raw)[0, 0], numbers(centred)[0, 0], rtol=1e-8)
    assert numbers(raw)[2, 1] > 1.5 * numbers(centred)[2, 1]


@pytest.mark.parametrize(
    ("raw", "centred"),
    [
        ("I(x + 1000)", "x"),
        ("I(x * 1e9) + I(age / 1e9)", "x + age"),
        (
            "age + I(age**2) + I(age**3) + I(age**4)",
            "age + I((age - 40)**2) + I((age - 40)**3) + I((age - 40)**4)",
        ),
        ("year + I(year**2) + I(year**3)", "year + I((year - 2013)**2) + I((year - 2013)**3)"),
    ],
)
def test_the_level_and_scale_of_controls_change_nothing(data, raw, centred):
    results = [akmvar.decompose(data, outcome="y_controls", controls=c) for c in (raw, centred)]
    assert not results[0].controls["dropped"]
    assert_same(*results, rtol=1e-7)


@pytest.mark.parametrize(("shift", "scale"), [(1000, 1), (0, 1e6)])
@pytest.mark.parametrize("options", [{}, {"controls": "x", "absorb": "year"}, {"exact": False}])
def test_the_level_and_scale_of_the_outcome_change_nothing(data, shift, scale, options):
    moved = akmvar.decompose({**data, "y": shift + scale * data["y"]}, **options)
    rtol = 1e-3 if "exact" in options else 1e-8  # sketches are solved in single precision
    assert_allclose(
        numbers(moved) / scale**2, numbers(akmvar.decompose(data, **options)), rtol=rtol
    )


def test_the_table_adds_up_for_long_matches(tmp_path):
    table = akmvar.simulate(workers=300, years=30, seed=1)
    options = {"controls": "I((age - 40)**2)", "absorb": "year", "effects": tmp_path / "out"}
    result = akmvar.decompose(table, outcome="y_controls", **options)
    kept = table["y_controls"].to_numpy()[exported(tmp_path / "out", "rows")["row"]]
    assert len(kept) == result.sample["rows"]
    for column in ("plug_in", "homoskedastic", "estimate"):
        total = sum(row[column] for row in result.table["rows"].values())
        assert total == pytest.approx(kept.var(), rel=1e-10)


def test_a_seed_gives_one_answer_and_leaves_the_global_generator_alone(data):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    options = {"controls": "x", "absorb": "year", "exact": False, "seed": 3}
    one, two = (akmvar.decompose(data, threads=threads, **options) for threads in (1, 2))
    assert one.components == two.components
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def command_record(capsys, *words):
    assert run(["decompose", *map(str, words), "--se", "none", "--json", "-"]) == 0
    record = json.loads(capsys.readouterr().out)
    sample = record["sample"]
    assert sample["rows"] + sum(sample["dropped"].values()) == sample["rows_read"]
    return record


def test_baseball_salaries_as_they_come(reference_data, capsys):
    record = command_record(
        *(capsys, reference_data / "lahman_salaries.parquet", "--worker", "player"),
        *("--firm", "franchise", "--outcome", "salary", "--log", "--absorb", "year"),
        *("--controls", "I(year - birth_year) + I((year - birth_year - 30)**2)"),
    )
    assert record["sample"]["rows_read"] == 26_428
    assert record["sample"]["dropped"]["zero or negative outcome, which has no log"] == 2
    assert record["controls"]["dropped"] == ["I(year - birth_year)"]
    assert any("I(year - birth_year). The effects" in warning for warning in record["warnings"])
    firm = record["components"]["var_firm"]
    assert 0 < firm["estimate"] < firm["plug_in"]


def test_a_stata_survey_as_it_comes(reference_data, capsys):
    import pandas as pd

    path = reference_data / "nlswork.dta"
    record = command_record(
        *(capsys, path, "--worker", "idcode", "--firm", "ind_code", "--outcome", "ln_wage"),
        *("--controls", "tenure + race", "--absorb", "year"),
    )
    frame, dropped = pd.read_stata(path), record["sample"]["dropped"]
    no_firm = frame["ind_code"].isna()
    assert dropped["missing firm"] == no_firm.sum()
    assert dropped["missing or infinite control"] == (frame["tenure"].isna() & ~no_firm).sum()
    assert record["sample"]["firms"] == frame["ind_code"].nunique()
    assert any("controls: race. The effects" in warning for warning in record["warnings"])
