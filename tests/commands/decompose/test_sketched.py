"""The sketched path against the exact one. validation/sketch.py does this at length."""

import numpy as np
import pytest
from worker_firm_panels import decompose, make_panel, make_ring, numbers

SEEDS = 100
THIN = make_panel(firms=150, movers=350, stayers=100, spells=(2, 3))
TWO_SPELLS = make_panel(firms=100, movers=350, stayers=50, spells=(2, 2))


def join(first, second):
    """Two panels on the same firms, with different workers."""
    second = second | {"worker": second["worker"] + first["worker"].max() + 1}
    return {name: np.append(first[name], second[name]) for name in ("worker", "firm", "y")}


def long_careers(count):
    """Workers with 10 to 40 matches: a few are solved for, and many widen the batches of draws."""
    rng = np.random.default_rng(count)
    lengths = np.linspace(10, 40 if count > 2 else 14, count).astype(int)
    firm = np.concatenate([rng.choice(150, length, replace=False) for length in lengths])
    worker = np.repeat(np.arange(count), lengths)
    return join(THIN, {"worker": worker, "firm": firm, "y": 3 + rng.normal(size=len(firm))})


def corrected(result):
    """The records of every estimate in a result."""
    second = result.get("second_outcome", {})
    tables = [result["components"], *(group["components"] for group in result.get("groups", []))]
    tables += [second[key] for key in ("components", "own_components") if key in second]
    return [row for table in tables for row in table.values() if row["estimate"] is not None]


CASES = {
    "match": (THIN, {"by": "period", "weights": "weight"}),
    "matlab": (THIN, {"convention": "matlab"}),
    "observation": (THIN, {"cluster": "observation", "by": "region"}),
    "worker": (THIN, {"cluster": "worker", "by": "period", "weights": "weight"}),
    "one-row workers": (TWO_SPELLS, {"cluster": "worker", "second_outcome": "hours"}),
    "two outcomes": (THIN, {"second_outcome": "hours"}),
    "a few long careers": (long_careers(2), {"cluster": "worker"}),
    "many long careers": (long_careers(12), {"cluster": "worker"}),
}


@pytest.mark.parametrize("case", CASES)
def test_unbiased_with_an_honest_error(case):
    panel, options = CASES[case]
    exact = corrected(decompose(panel, exact=True, se="none", **options))
    runs = [
        corrected(decompose(panel, draws=16, se="none", seed=seed, threads=1, **options))
        for seed in range(SEEDS)
    ]
    gaps = np.array([[row["estimate"] for row in run] for run in runs])
    gaps -= [row["estimate"] for row in exact]
    stated = np.sqrt(np.mean([[row["mc_error"] ** 2 for row in run] for run in runs], axis=0))
    spread = gaps.std(axis=0, ddof=1)
    assert np.all(np.abs(gaps.mean(axis=0)) < 4 * spread / np.sqrt(SEEDS))
    np.testing.assert_allclose(stated / spread, 1, atol=0.25)


@pytest.mark.parametrize("cluster", ["match", "worker"])
def test_many_short_chunks_are_as_good_as_one(cluster, monkeypatch):
    options = {"cluster": cluster, "weights": "weight", "se": "none"}
    exact = corrected(decompose(THIN, exact=True, **options))
    whole = corrected(decompose(THIN, draws=512, **options))
    monkeypatch.setattr("akmvar.engine.layout.CHUNK_ROWS", 37)
    chunked = corrected(decompose(THIN, draws=512, **options))
    for truth, one, many in zip(exact, whole, chunked, strict=True):
        assert many["mc_error"] == pytest.approx(one["mc_error"], rel=0.2)
        assert many["estimate"] == pytest.approx(truth["estimate"], abs=4 * one["mc_error"])


@pytest.mark.parametrize("cluster", ["match", "worker", "observation"])
def test_sampled_l2co_is_near_the_exact_one(cluster):
    panel = make_panel(firms=120, movers=250, stayers=50, spells=(2, 3), longest=2)

    def errors(**options):
        result = decompose(panel, cluster=cluster, se="l2co", by="sex", **options)
        return [row["se"]["l2co"] for row in corrected(result) if row["se"]["l2co"] is not None]

    ratios = np.array([errors(exact=False, seed=seed) for seed in range(3)]) / errors(exact=True)
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.1


def test_sampled_l2co_with_a_long_chain_of_firms():
    """Every two matches of the chain are a singular pair, and so are a two-match worker's."""
    chain = make_ring(300)
    chain["firm"] = np.where(chain["firm"] > 0, 1000 + chain["firm"], 0)
    panel = join(make_panel(firms=600, movers=1000, spells=(2, 2), longest=1), chain)
    panel["y"][-600:] = panel["y"][:-600].mean() + chain["y"] / 100
    panel["worker"] = np.random.default_rng(0).permutation(2000)[panel["worker"]]
    exact = decompose(panel, se="l2co", exact=True)["components"]["var_firm"]["se"]["l2co"]
    sampled = [decompose(panel, se="l2co", draws=32, seed=seed) for seed in range(3)]
    ratios = np.array([run["components"]["var_firm"]["se"]["l2co"] for run in sampled]) / exact
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.1


def test_drawing_stops_once_the_error_is_small():
    result = decompose(THIN, exact=False)
    assert 32 <= result["diagnostics"]["draws"] < 2048
    for record in result["components"].values():
        assert 0 < record["mc_error"] <= min(record["se"].values()) / 4
    for record in decompose(THIN, exact=False, se="none")["components"].values():
        assert record["mc_error"] <= abs(record["plug_in"] - record["estimate"]) / 100


def test_too_few_draws_are_a_warning():
    warnings = decompose(THIN, draws=16, se="none")["warnings"]
    assert any("Monte Carlo error" in warning for warning in warnings)


@pytest.mark.parametrize("solver", ["cg", "amg", "ichol"])
@pytest.mark.parametrize("draws", [None, 32])
def test_solvers_agree(solver, draws):
    panel = make_panel(firms=210, movers=280, spells=(2, 3), longest=2)  # enough to coarsen
    found, direct = (
        numbers(decompose(panel, solver=name, draws=draws, se="l2co")["components"])
        for name in (solver, "cholmod")
    )
    if draws:  # a rounding error can change which clusters are sampled
        found, direct = (
            {path: x for path, x in each.items() if not path[1].startswith("se")}
            for each in (found, direct)
        )
    assert found == pytest.approx(direct, rel=1e-3 if draws else 1e-8)


@pytest.mark.parametrize("cluster", ["match", "worker"])
def test_the_seed_alone_sets_the_answer(cluster):
    panel = make_panel(firms=100, movers=1500, spells=(4, 4), longest=1)  # two chunks of rows
    before = np.random.get_state()  # noqa: NPY002
    one, two, other = (
        decompose(panel, cluster=cluster, draws=48, seed=seed, threads=threads)["components"]
        for seed, threads in [(7, 1), (7, 2), (8, 1)]
    )
    assert one == two
    assert one["var_firm"]["estimate"] != other["var_firm"]["estimate"]
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
