"""Models with more than workers and firms, against an oracle that refits without each cluster."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from oracles.multiway import Multiway
from worker_firm_panels import decompose, make_panel, numbers

import akmvar
from akmvar import InputError
from akmvar_solvers import dummy_equations

SETS = {"worker": "worker", "firm": "firm", "title": "title"}
CLUSTERS = {"match": "worker:firm", "worker": "worker", "observation": None, "batch": "batch"}


def panel(seed=0, **size):
    data = make_panel(seed, **({"firms": 4, "movers": 18, "stayers": 5} | size))
    rng, rows = np.random.default_rng(seed), len(data["y"])
    data |= {
        name: rng.integers(n, size=rows) for name, n in (("title", 4), ("school", 3), ("year", 3))
    }
    data["batch"] = rng.permutation(rows) % 40
    return data | {
        "y": data["y"] + data["title"] / 2 - data["school"] + data["year"] + data["tenure"]
    }


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=1e-11)


def check(records, oracle, group=1):
    for name, record in records.items():
        second, first = record["parts"]
        assert record["plug_in"] == close(oracle.plug_in(first, second, group)), name
        if first != "worker" or not record["upper_bound"] and record["estimate"] is not None:
            assert record["estimate"] == close(oracle.estimate(first, second, group)), name


@pytest.mark.parametrize(
    ("cluster", "weights"), [*((c, "weight") for c in CLUSTERS), ("match", None)]
)
@pytest.mark.parametrize("fit", ["joint", "once"])
def test_four_sets_with_controls(cluster, weights, fit):
    data, options = panel(), {"absorb": "year", "controls": "tenure", "controls_fit": fit}
    found = decompose(
        data, factors="title,school", cluster=cluster, weights=weights, se="none", **options
    )
    sets = SETS | {"school": "school"}
    oracle = Multiway(data, sets, CLUSTERS[cluster], ["year"], ["tenure"], weights, fit == "once")
    assert (found["sample"]["rows"], len(found["components"])) == (len(data["y"]), 10)
    assert (found["controls"]["fit"], found["identification"]["moved"]) == (fit, [])
    check(found["components"], oracle)
    assert (found["components"]["var_worker"]["estimate"] is None) is (cluster == "worker")
    rows = found["table"]["rows"]
    if fit == "joint":
        assert rows["controls"]["estimate"] == close(oracle.estimate("controls", "controls"))
        assert rows["controls_workers"]["estimate"] == close(
            2 * oracle.estimate("controls", "worker")
        )
    assert sum(row["plug_in"] for row in rows.values()) == close(found["table"]["var_y"])


@pytest.mark.parametrize("route", ["iterative"], indirect=True)
@pytest.mark.parametrize("cluster", CLUSTERS)
def test_the_route_of_large_panels_equals_refitting(cluster, route):
    data, options = panel(), {"absorb": "year", "controls": "tenure", "controls_fit": "joint"}
    found = decompose(
        data, factors="title", cluster=cluster, weights="weight", se="none", **options
    )
    oracle = Multiway(data, SETS, CLUSTERS[cluster], ["year"], ["tenure"], "weight")
    check(found["components"], oracle)


@pytest.mark.parametrize("options", [{"factors": "title"}, {"firm": "firm:period"}])
def test_sketched_errors_on_the_route_of_large_panels(options, monkeypatch):
    data = panel(11, firms=10, movers=150, stayers=60)
    exact = decompose(data, se="debiased,l2co", **options)["components"]
    monkeypatch.setattr("akmvar_solvers.normal._GROUP", 2)
    monkeypatch.setattr("akmvar.models.sparse.least_squares.LARGEST_INVERSE", {True: 2})
    drawn = decompose(data, se="debiased,l2co", draws=256, **options)["components"]
    for name, record in drawn.items():
        assert record["estimate"] == pytest.approx(
            exact[name]["estimate"], abs=4 * record["mc_error"]
        )
        for kind in ("debiased", "l2co"):
            assert record["se"][kind] == pytest.approx(exact[name]["se"][kind], rel=0.1)


@pytest.mark.parametrize("options", [{"factors": "title"}, {"firm": "firm:period"}])
def test_rough_solves_move_no_estimate_and_hardly_an_error(options, monkeypatch):
    data = panel(11, firms=10, movers=150, stayers=60)
    monkeypatch.setattr("akmvar_solvers.normal._GROUP", 2)
    monkeypatch.setattr("akmvar.models.sparse.least_squares.LARGEST_INVERSE", {True: 2})
    rough = decompose(data, se="debiased", draws=32, **options)["components"]
    monkeypatch.setattr("akmvar.models.sparse.span._ROUGH", 1e-6)
    tight = decompose(data, se="debiased", draws=32, **options)["components"]
    for name, record in rough.items():
        assert record["estimate"] == tight[name]["estimate"]
        assert record["se"]["debiased"] != tight[name]["se"]["debiased"]
        assert record["se"]["debiased"] == pytest.approx(tight[name]["se"]["debiased"], rel=2e-3)


def test_products_in_stretches_give_one_answer_on_any_threads(monkeypatch):
    data, options = panel(11, firms=10, movers=150, stayers=60), {"factors": "title", "draws": 32}
    monkeypatch.setattr("akmvar.models.sparse.least_squares.LARGEST_INVERSE", {True: 2})
    monkeypatch.setattr(dummy_equations, "_WIDEST_BORDER", -1)
    whole = decompose(data, se="none", **options)["components"]
    monkeypatch.setattr(dummy_equations, "_LEAST_STRETCH", 1)
    one, two = (decompose(data, se="none", threads=n, **options)["components"] for n in (1, 2))
    assert any(one[name]["estimate"] != whole[name]["estimate"] for name in whole)
    for name, record in whole.items():
        assert one[name]["estimate"] == two[name]["estimate"]
        assert one[name]["plug_in"] == pytest.approx(record["plug_in"], rel=1e-8)
        assert one[name]["estimate"] == pytest.approx(record["estimate"], abs=1e-6)


def test_three_sets_in_groups():
    data = panel(1)
    found = decompose(data, factors="title", weights="weight", by="sex,period:region", se="none")
    oracle = Multiway(data, SETS, "worker:firm", weights="weight")
    check(found["components"], oracle)
    assert [group["by"] for group in found["groups"]] == ["sex"] * 2 + ["period:region"] * 4
    check(found["groups"][3]["components"], oracle, (data["period"] == 0) & (data["region"] == 1))
    shares = np.array([data["weight"] * (data["sex"] == k) for k in (0, 1)])
    means = shares / shares.sum(axis=1, keepdims=True) @ oracle.centred("title")
    between = means.T * (shares.sum(axis=1) / shares.sum()) @ means
    oracle.form = lambda *_: between
    assert found["by"]["sex"]["between"]["var_title"] == close(oracle.estimate("title", "title"))


@pytest.mark.parametrize(
    ("cluster", "weights"), [("match", None), ("match", "weight"), ("observation", "weight")]
)
def test_a_factor_that_adds_nothing_leaves_the_two_way_answer(cluster, weights, monkeypatch):
    monkeypatch.setattr("akmvar.engine.working_model._FEWEST_IN_POOL", 10**6)
    data, options = panel(2), {"cluster": cluster, "weights": weights}
    plain, found = decompose(data, **options), decompose(data, factors="region", **options)
    expected = {k: v for k, v in numbers(plain["components"]).items() if k[1] != "homoskedastic"}
    assert {k: numbers(found["components"])[k] for k in expected} == pytest.approx(
        expected, rel=1e-7
    )
    assert found["table"]["ratios"]["share_workers"]["se"] == pytest.approx(
        plain["table"]["ratios"]["share_workers"]["se"]
    )
    assert found["components"]["var_region"]["estimate"] == 0
    assert found["identification"]["moved"] == ["firm", "region"]


def test_a_term_that_adds_nothing_leaves_the_stayers_bound_in_a_joint_fit():
    data = panel(2, longest=9)
    plain, found = (
        decompose(data, se="debiased", **how)
        for how in ({}, {"controls": "sex", "controls_fit": "joint"})
    )
    for key in ("estimate", "estimate_imputed"):
        assert found["components"]["var_worker"][key] == close(
            plain["components"]["var_worker"][key]
        )
    shares = [each["table"]["ratios"]["share_workers"]["se"] for each in (found, plain)]
    assert shares[0] == pytest.approx(shares[1], rel=1e-6)


def test_one_firm_over_many_years_is_one_firm_for_disclosure():
    found = decompose(panel(5, movers=40), firm="firm:year", by="firm", se="none")
    assert [group["firms"] for group in found["groups"]] == [1] * 4
    assert (found["sample"]["firms"], found["sample"]["levels"]) == (4, {"firm": 12})


@pytest.mark.parametrize("route", ["whole", "iterative"], indirect=True)
def test_titles_that_nest_in_sectors_rest_on_a_normalisation(route):
    data = panel(3)
    data["title"] = data["title"] % 2 + 2 * data["region"]
    found = decompose(data, factors="title", se="debiased")
    oracle, identified = Multiway(data, SETS, "worker:firm"), found["identification"]
    check(found["components"], oracle)
    assert list(identified["sums"]) == ["var_firm+title", "cov_worker_firm+title"]
    check(identified["sums"], oracle)
    assert identified["sums"]["var_firm+title"]["se"]["debiased"] > 0
    assert [name for name, item in found["components"].items() if not item["normalised"]] == [
        "var_worker"
    ]
    assert "model.normalised" in found["warning_codes"]


def test_age_year_and_cohort_are_found_though_no_pair_of_sets_shows_them(route):
    data = panel(4, movers=30)
    data["age"] = data["year"] + data["worker"] % 3
    found = decompose(data, factors="age", absorb="year", controls_fit="joint", se="none")
    assert found["identification"]["moved"] == ["worker", "age", "controls"]
    sets = {"worker": "worker", "firm": "firm", "age": "age"}
    check(found["components"], Multiway(data, sets, "worker:firm", ["year"]))


@pytest.mark.parametrize(
    ("worker", "firm", "clusters"),
    [
        ("worker", "firm:period", "worker:firm"),
        ("worker:period", "firm", "worker:firm"),
        ("none", "firm", None),
    ],
)
def test_crossed_ids_and_no_workers(worker, firm, clusters, tmp_path):
    data = panel(5, movers=24)
    found = decompose(data, worker=worker, firm=firm, effects=tmp_path / "out")
    rows = pq.read_table(tmp_path / "out" / "rows.parquet").to_pydict()
    kept = {name: values[rows["row"]] for name, values in data.items()}
    oracle = Multiway(
        kept, {"worker": worker, "firm": firm} if clusters else {"firm": firm}, clusters
    )
    check(found["components"], oracle)
    assert len(found["components"]) == (3 if clusters else 1)
    assert np.var(rows["firm_effect"]) == close(found["components"]["var_firm"]["plug_in"])
    assert rows["residual"] == pytest.approx(
        oracle.y - oracle.w @ oracle.solver @ oracle.y, abs=1e-9
    )
    assert rows["leverage"] == pytest.approx(np.diag(oracle.w @ oracle.solver), abs=1e-9)
    assert "Var(firm)" in akmvar.Result("decompose", found).to_latex()


def test_the_debiased_error_follows_the_estimate_through_stayers_who_change_title(monkeypatch):
    """The slope in the engine's rows must be that of the refitted estimate."""
    from akmvar.commands.decompose.multiway import components

    seen, made = [], components.Correction
    monkeypatch.setattr(
        components, "Correction", lambda *given: seen.append(made(*given)) or seen[-1]
    )
    data = panel(6)
    decompose(data, factors="title", se="debiased")
    (correction,), oracle = seen, Multiway(data, SETS, "worker:firm")
    operators, slopes = correction.operators, correction.evidence.gradients
    for target, (second, first) in enumerate(operators.pairs):
        if first != "worker":
            b = oracle.b(first, second)
            expected = operators.rotate(operators.design.scaled(((b + b.T) @ oracle.y)[:, None]))
            assert slopes.on_y[target] + slopes.on_x[target] == pytest.approx(
                expected[:, 0], abs=1e-10
            )


def test_rows_that_cannot_be_left_out_are_dropped_and_counted(route):
    data = panel(7)
    first, other = (data["worker"] == w for w in (19, 20))  # two stayers
    data["title"][np.flatnonzero(first)[0]] = 9  # in one cluster
    data["title"][other] = 8  # in two, of which each is needed to compare it with the others
    data["title"][np.flatnonzero(data["worker"] == 21)[0]] = 8
    found = decompose(data, factors="title", se="none")
    lost = 1 + other.sum() + np.sum(data["worker"] == 21)
    assert sum(found["sample"]["dropped"].values()) in (lost, lost + 1)
    assert found["sample"]["levels"] == {"title": 4}
    assert found["components"]["var_title"]["estimate"] > 0


def test_a_firm_that_one_cluster_alone_sees_is_pruned():
    data = panel(8, movers=40)
    rare = np.flatnonzero(data["year"] == 2)[:3]
    data["firm"][rare] = 99
    rest = {name: np.delete(values, rare) for name, values in data.items()}
    found, expected = (decompose(each, cluster="year", se="none") for each in (data, rest))
    assert found["sample"]["dropped"]["an effect would be lost with its cluster"] == 3
    assert found["components"]["var_firm"]["estimate"] == close(
        expected["components"]["var_firm"]["estimate"]
    )


@pytest.mark.parametrize("options", [{}, {"factors": "title"}])
def test_the_sketch_and_one_pass_over_groups_agree_with_the_exact_answer(options):
    data = panel(9, firms=12, movers=300, stayers=150)
    options = {"by": "period", "weights": "weight", "se": "none", **options}
    exact, drawn = (decompose(data, **options, **how) for how in ({"exact": True}, {"draws": 256}))
    for one, other in zip([exact, *exact["groups"]], [drawn, *drawn["groups"]], strict=True):
        for name, record in other["components"].items():
            assert record["plug_in"] == close(one["components"][name]["plug_in"])
            for key in record.keys() & {"estimate", "estimate_imputed"}:
                assert record[key] == pytest.approx(
                    one["components"][name][key], abs=4 * record["mc_error"]
                )
            assert 0 < record["mc_error"] < 0.01


def test_groups_that_share_the_leverages_have_the_exact_errors():
    data = panel(9, firms=40, movers=900, stayers=400)
    options = {"by": "period,region", "weights": "weight", "se": "debiased"}
    exact, drawn = (decompose(data, **options, **how) for how in ({"exact": True}, {"draws": 256}))
    for one, other in zip(exact["groups"], drawn["groups"], strict=True):
        assert one.keys() == other.keys()
        for key in one.keys() & {"components", "less_first"}:
            for name, record in other[key].items():
                assert record["se"]["debiased"] == pytest.approx(
                    one[key][name]["se"]["debiased"], rel=0.1
                )


def test_auto_fits_many_levels_jointly_and_few_once(monkeypatch):
    data = panel(10, firms=8, movers=150, stayers=20)
    data["many"] = (data["worker"] + 7 * data["firm"]) % 60
    fits = [decompose(data, absorb=name, se="none") for name in ("period", "many")]
    assert [found["controls"]["fit"] for found in fits] == ["once", "joint"]
    moved = data | {"y": data["y"] + 30 * np.sin(data["many"])}
    assert decompose(moved, absorb="many", se="none")["controls"]["fit"] == "joint"
    blocked = decompose(data, absorb="many", project="size", se="none")
    assert (
        blocked["controls"]["fit"] == "once"
        and "model.controls_fitted_once" in blocked["warning_codes"]
    )
    monkeypatch.setattr("akmvar.commands.decompose.job.MAX_LEVELS", 10)
    iterated = decompose(data, absorb="many", controls_fit="once", se="none")["components"]
    assert iterated["cov"]["estimate"] == close(blocked["components"]["cov"]["estimate"])


def test_auto_fits_once_and_warns_where_a_joint_fit_is_out_of_reach(monkeypatch):
    data = panel(10, firms=8, movers=150, stayers=20)
    data["many"] = (data["worker"] + 7 * data["firm"]) % 60
    for limit, value in [
        ("models.multiway.design._BYTES_PER_ENTRY", 1e15),
        ("commands.decompose.two_way.MOST_ROWS_FOR_JOINT", 10),
    ]:
        monkeypatch.setattr(f"akmvar.{limit}", value)
        found = decompose(data, absorb="many", se="none")
        assert found["controls"]["fit"] == "once"
        assert "model.controls_fitted_once" in found["warning_codes"]


def test_an_id_among_the_absorbed_effects_is_ignored():
    found, plain = (
        decompose(panel(), absorb=sets, se="none") for sets in ("worker,FIRM,year", "year")
    )
    assert found["components"] == plain["components"]
    assert "model.repeated_effects" in found["warning_codes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": "title", "project": "size"}, "project is not available"),
        ({"firm": "firm:year", "second_outcome": "hours"}, "second_outcome is not available"),
        ({"factors": "title", "convention": "matlab"}, "matlab convention is not available"),
        ({"factors": "title", "se": "l3co"}, "L3CO standard error is not available"),
        ({"worker": "none", "cluster": "worker"}, "name a column"),
        (
            {"worker": "none", "cluster": "firm"},
            "nested in the clusters|No cluster can be left out",
        ),
        ({"firm": "firm:year,title"}, "An id is one column"),
        ({"firm": "region", "factors": "firm"}, "cannot be called 'firm'"),
        (
            {"factors": "title:school:year:sex,title:school:year:size", "effects": "unused"},
            "one name",
        ),
        ({"factors": "y"}, "cannot also be"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        decompose(panel(), **options)
