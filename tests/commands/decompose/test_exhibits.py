"""The between-firm table, split fits, the checks of the model and each firm's error."""

import numpy as np
import pandas as pd
import pytest
from oracles import exhibits as oracle
from worker_firm_panels import decompose, make_panel

import akmvar

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")


def small(seed=0, **sizes):
    rows = pd.DataFrame(make_panel(seed, **sizes))
    return rows.assign(w=rows.weight)


def two_periods():
    """Matches and careers span the periods, and one firm is in the second alone."""
    first, second = small(0, firms=4, movers=9, stayers=3), small(1, movers=11, stayers=2)
    return pd.concat([first.assign(t=0), second.assign(t=1)], ignore_index=True)


@pytest.fixture(scope="module")
def register():
    rows = akmvar.simulate(workers=450, years=8, seed=2).to_pandas()
    rng = np.random.default_rng(0)
    rows["w"], rows["title"] = rng.uniform(1, 2, len(rows)), rng.integers(3, size=len(rows))
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize("cluster", ["match", "observation"])
def test_between_is_the_definition_and_adds_up(cluster):
    rows = small(movers=9, stayers=3)
    found = decompose(rows, between=True, weights="w", cluster=cluster)
    table = found["between"]["rows"]
    items = table | {"equal": found["between"]["var_firm_equal_weights"]}
    for name, expected in oracle.between(rows, cluster).items():
        assert [items[name]["plug_in"], items[name]["estimate"]] == pytest.approx(expected), name
        assert items[name]["se"]["debiased"] > 0
    assert found["components"]["var_mean_worker"] == table["mean_worker"]
    assert (
        table["mean_worker"]["upper_bound"]
        == table["within"]["lower_bound"]
        == (cluster == "match")
    )


def test_between_agrees_with_a_moment_of_a_fit():
    rows = small(movers=40)
    found = decompose(rows, between=True, se="none")["components"]["var_mean_worker"]
    moment = akmvar.fit(rows, draws=64).moment(
        lambda effects: effects["worker"].groupby(rows.firm).transform("mean").var(ddof=0)
    )
    assert moment.plug_in == pytest.approx(found["plug_in"])
    assert abs(moment.estimate - found["estimate"]) < 3 * moment.mc_error


def test_between_adds_up_with_controls_and_a_second_outcome():
    rows = small(movers=30)
    found = decompose(
        rows, between=True, controls="tenure", absorb="period", second_outcome="hours"
    )
    table = found["between"]["rows"]
    assert table["between"]["plug_in"] == pytest.approx(
        rows.groupby("firm").y.transform("mean").var(ddof=0)
    )
    for key in ("plug_in", "estimate", "estimate_imputed"):
        values = [item.get(key, item["estimate"]) for item in table.values()]
        assert [values[0], values[5]] == pytest.approx([sum(values[1:5]), sum(values[6:])])
        assert values[0] + values[5] == pytest.approx(found["table"]["var_y"])


@pytest.mark.parametrize("cluster", oracle.CLUSTERS)
def test_moments_across_fits_are_the_definition(cluster):
    rows = two_periods()
    options = {"weights": "w", "cluster": cluster, "se": "debiased"}
    found = decompose(rows, split="t", zero_premium="region == 1", **options)["split"]
    parts, (pair,) = [part for _, part in rows.groupby("t")], found["pairs"]
    (first, cov), (_, second) = oracle.across(*parts, cluster)
    assert (pair["firms"], pair["shared_clusters"] > 0) == (4, cluster != "observation")
    assert [v["estimate"] for v in pair["var_firm"]] == pytest.approx([first, second])
    assert pair["cov_firm"]["estimate"] == pytest.approx(cov)
    for name, scale in (("slope", first), ("reverse_slope", second)):
        assert pair[name]["estimate"] == (pytest.approx(cov / scale) if scale > 0 else None)
    for name, expected in oracle.gap(*parts, "region == 1").items():
        assert pair["gap"]["parts"][name]["estimate"] == pytest.approx(expected)
    for own, part in zip(found["parts"], parts, strict=True):
        alone = decompose(part, **options)
        assert own["sample"] == alone["sample"]
        assert own["table"]["ratios"]["share_firms"] == alone["table"]["ratios"]["share_firms"]


@pytest.mark.parametrize("cluster", ["match", "worker"])
def test_copies_share_all_their_noise_and_strangers_none(cluster):
    rows = small(firms=8, movers=80)

    def split(second):
        both = pd.concat([rows.assign(t="a"), second.assign(t="b")])
        found = decompose(both, split="t", cluster=cluster, se="debiased")["split"]
        return found["parts"][0]["components"]["var_firm"], found["pairs"][0]

    own, copies = split(rows)
    assert copies["correlation"]["estimate"] == pytest.approx(1)
    assert copies["cov_firm"]["estimate"] == pytest.approx(own["estimate"])
    assert copies["changes"]["var_firm"]["se"]["debiased"] < 1e-3 * own["se"]["debiased"]
    _, strangers = split(rows.assign(worker=rows.worker + 1000))
    assert strangers["cov_firm"]["estimate"] == pytest.approx(own["plug_in"])
    assert strangers["changes"]["var_firm"]["se"]["debiased"] == pytest.approx(
        2**0.5 * own["se"]["debiased"]
    )


def test_the_sketch_agrees_with_the_exact_exhibits(register):
    options = {"between": True, "split": "year % 2", "se": "debiased"}
    exact, sketched = (decompose(register, exact=flag, **options) for flag in (True, False))

    def items(found):
        between, pair = found["between"], found["split"]["pairs"][0]
        return (
            between["rows"]["mean_worker"],
            between["var_firm_equal_weights"],
            pair["cov_firm"],
            pair["slope"],
        )

    for one, other in zip(items(exact), items(sketched), strict=True):
        assert (
            one["mc_error"] == 0 < abs(other["estimate"] - one["estimate"]) < 4 * other["mc_error"]
        )
        assert other["se"]["debiased"] == pytest.approx(one["se"]["debiased"], rel=0.25)


def test_a_split_takes_expressions_and_counts_rows_with_no_value(register, tmp_path):
    year = register.year.where(register.index >= 25)
    middle = int(year.median())
    rows = register.assign(year=year, firm="f" + register.firm.astype(str))
    found = decompose(
        rows,
        split=f"year > {middle}",
        where="title > 0",
        se="none",
        draws=16,
        effects=tmp_path / "e",
    )
    parts, used = found["split"]["parts"], rows[rows.title > 0]
    assert [(part["label"], part["sample"]["rows_read"]) for part in parts] == [
        (False, (used.year <= middle).sum()),
        (True, (used.year > middle).sum()),
    ]
    assert f"none of its parts. Details: {used.year.isna().sum()} rows" in " ".join(
        found["warnings"]
    )
    firms = pd.read_parquet(tmp_path / "e/split_firms.parquet")
    assert firms.groupby("part").size().tolist() == [part["sample"]["firms"] for part in parts]


def test_three_parts_make_three_pairs_even_with_no_firm_in_common():
    rows = small()
    parts = [rows.assign(t=0), rows.assign(t=1, y=rows.hours), rows.assign(t=2, firm=rows.firm + 9)]
    result = akmvar.decompose(pd.concat(parts), split="t", se="debiased")
    pairs = result.split["pairs"]
    assert [(p["labels"], p["firms"]) for p in pairs] == [([0, 1], 5), ([0, 2], 0), ([1, 2], 0)]
    assert pairs[1]["slope"]["estimate"] is None and "under three firms" in " ".join(
        result.warnings
    )
    assert "Change in Var(firm)" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": True, "cluster": "worker"}, "needs match or observation"),
        ({"between": True, "factors": "period"}, "between is not available"),
        ({"between": True, "convention": "matlab"}, "not defined for between"),
        ({"split": "sex", "firm": "firm:period"}, "split is not available"),
        ({"split": "sex", "cluster": "period"}, "not a column"),
        ({"split": "tenure"}, "2 to 10 values"),
        ({"split": "sexx"}, "Did you mean 'sex'"),
        ({"split": "firm == 0"}, "Where firm == 0 is True: There is only one firm"),
        ({"zero_premium": "sex == 1"}, "give split too"),
        ({"split": "firm % 3", "zero_premium": "sex == 1"}, "a split in two"),
        ({"split": "sex", "zero_premium": "size > 99"}, "No row that meets"),
        ({"time": "name"}, "Expected numbers"),
        ({"time": "period", "worker": "none"}, "no movers"),
    ],
)
def test_what_cannot_be_served_is_refused(options, message):
    with pytest.raises(akmvar.InputError, match=message):
        decompose(small(movers=40).assign(name="x"), se="none", **options)


@pytest.mark.parametrize(
    "model", [{}, {"controls": "age", "controls_fit": "once"}, {"factors": "title"}]
)
def test_the_checks_are_the_definition(register, model, tmp_path, small_batches):
    rows = pd.concat([register, register[:40]], ignore_index=True)
    options = {"weights": "w", "se": "none", "draws": 16, "effects": tmp_path / "e"}
    found = decompose(rows, time="year", **options, **model)
    kept = pd.read_parquet(tmp_path / "e/rows.parquet").set_index("row")
    kept = kept.assign(y=kept.outcome - kept.controls, w=rows.w, year=rows.year)
    checks, moves = found["checks"], oracle.events(kept)
    assert checks["repeated_rows"] == kept.duplicated(["worker", "year"]).sum() > 20
    assert "data.repeated_periods" in found["warning_codes"]
    cells, changes = dict(list(moves.groupby(["origin", "destination"]))), {}
    assert len(cells) == len(checks["event_study"]) > 10
    for cell in checks["event_study"]:
        own = cells[key := (cell["origin"], cell["destination"])]
        change = (own.c + own.d - own.a - own.b) / 2
        changes[key], workers = np.average(change, weights=own.w), own.worker.nunique()
        assert (cell["moves"], cell["workers"]) == (len(own), workers)
        assert cell["means"] == pytest.approx(np.average(own[list("abcd")], 0, own.w))
        scores = (own.w * (change - changes[key]) / own.w.sum()).groupby(own.worker).sum()
        if workers > 1:
            assert cell["se"] ** 2 == pytest.approx(scores @ scores * workers / (workers - 1), 1e-5)
    for pair in checks["symmetry"]:
        low, high = pair["lower"], pair["higher"]
        expected = changes[low, high] - changes[low, low], changes[high, low] - changes[high, high]
        assert (pair["up"], pair["down"]) == pytest.approx(expected, abs=1e-6)
    deciles = [
        kept[name].map(
            {
                v: oracle.quantile_class(v, kept[name].values, kept.w.values, 10)
                for v in set(kept[name])
            }
        )
        for name in ("worker_effect", "firm_effect")
    ]
    means = (kept.w * kept.residual).groupby(deciles).sum() / kept.w.groupby(deciles).sum()
    assert [cell["mean"] for cell in checks["residuals"]] == pytest.approx(list(means), abs=1e-7)
    assert [cell["firms"] for cell in checks["residuals"]] == list(
        kept.firm.groupby(deciles).nunique()
    )


def test_a_doubled_file_and_pay_in_levels_are_pointed_out(register):
    def warnings(rows, **options):
        found = decompose(rows, se="none", draws=16, **options)
        return dict(zip(found["warning_codes"], found["warnings"], strict=True))

    doubled = warnings(pd.concat([register] * 2), cluster="observation", time="year")
    assert "far too small" in doubled["data.repeated_periods"]
    assert {"data.repeated_outcomes", "data.no_events"} <= set(doubled)
    twice = pd.concat([small()] * 2)
    assert "data.repeated_outcomes" in warnings(twice, cluster="observation", factors="period")
    plain = warnings(register, cluster="observation", time="year")
    assert not [code for code in plain if code.startswith("data.")]
    pay = register.assign(y=1000 * np.exp(register.y))
    assert "data.outcome_in_levels" in warnings(pay).keys() & warnings(pay, factors="title").keys()
    assert "data.outcome_in_levels" not in warnings(pay, log=True)


def test_a_choice_by_the_outcome_and_a_gap_in_time_are_pointed_out(register):
    def codes(rows=register, **options):
        found = decompose(rows, se="none", draws=16, **options)["warning_codes"]
        return {"model.chosen_by_outcome", "data.uneven_periods"} & set(found)

    low = f"Y < {register.y.median()}"
    assert (
        codes(split=low) == codes(split="female", zero_premium=low) == {"model.chosen_by_outcome"}
    )
    assert codes(time="year", where=f"year != {register.year.min() + 3}") == {"data.uneven_periods"}
    months = pd.to_datetime({"year": 2000, "month": register.year % 8 + 1, "day": 1})
    assert not codes(register.assign(t=months), time="t", split="female", zero_premium="age < 30")


@pytest.mark.parametrize("cluster", ["match", "worker", "pairs"])
def test_each_firms_error_is_near_the_true_one(cluster, tmp_path):
    rows = small(firms=30, movers=400, stayers=30, longest=2)
    deviation = np.where(rows.firm < 4, 2.0, 0.7)
    noise = deviation * np.random.default_rng(0).normal(size=len(rows))
    rows = rows.assign(y=rows.alpha + 0.3 * rows.psi + noise, w=1.0, pairs=rows.worker // 2)
    dense = oracle.DenseFit(rows, "match")
    loadings = dense.firm_effects(dense.firms) @ dense.solver
    loadings -= np.average(loadings, 0, np.bincount(rows.firm))
    found = {}
    for exact in (True, False):
        decompose(
            rows,
            cluster=cluster,
            se="none",
            exact=exact,
            draws=None if exact else 32,
            effects=tmp_path / str(exact),
        )
        found[exact] = pd.read_parquet(tmp_path / f"{exact}/firms.parquet").set_index("firm")
    ratios = found[True].firm_effect_se / np.sqrt(loadings**2 @ deviation**2)
    assert 0.9 < ratios.mean() < 1.1 and 0.75 < ratios[:4].mean() < 1.1
    np.testing.assert_allclose(found[False].firm_effect_se, found[True].firm_effect_se, rtol=0.25)
    fit = akmvar.fit(rows, cluster=cluster, draws=1)
    pd.testing.assert_frame_equal(fit.firms, found[True], rtol=1e-5 if cluster == "match" else 0.1)


def test_a_fit_gives_frames_under_the_ids_or_once_saved_the_first_rows(tmp_path):
    rows = small(movers=40)
    rows["firm"] = "f" + rows.firm.astype(str)
    fit = akmvar.fit(rows, factors="period", draws=1)
    np.testing.assert_allclose(fit.firms.firm_effect[rows.firm], fit.effects["firm"])
    np.testing.assert_allclose(fit.workers.worker_effect[rows.worker], fit.effects["worker"])
    decompose(rows, factors="period", se="none", effects=tmp_path / "e")
    pd.testing.assert_frame_equal(
        fit.firms,
        pd.read_parquet(tmp_path / "e/firms.parquet").set_index("firm"),
        check_index_type=False,
    )
    fit.save(tmp_path / "fit.npz")
    loaded = akmvar.Fit.load(tmp_path / "fit.npz").firms
    assert list(rows.firm[loaded.index]) == list(fit.firms.index)
    np.testing.assert_allclose(loaded, fit.firms)
    alone = akmvar.fit(rows, worker="none", draws=1).firms
    assert alone.firm_effect_shrunk.mean() == pytest.approx(rows.y.mean(), abs=0.2)
    nested = akmvar.fit(rows.assign(k=rows.index % 9), worker="none", factors="k", cluster="firm")
    assert nested.firms.firm_effect_se.isna().all()


def test_intervals_cover_and_shrinking_helps_over_many_firms(tmp_path):
    rows = akmvar.simulate(workers=10_000, seed=3).to_pandas()
    decompose(rows, se="none", draws=16, effects=tmp_path / "e")
    firms = pd.read_parquet(tmp_path / "e/firms.parquet").set_index("firm")
    true = rows.groupby("firm").true_firm.first()[firms.index]
    true -= np.average(true, weights=firms.rows)
    raw, shrunk = firms.firm_effect - true, firms.firm_effect_shrunk - true
    assert 0.92 < np.mean(abs(raw) < 1.96 * firms.firm_effect_se) < 0.98
    assert shrunk @ shrunk < 0.9 * raw @ raw
