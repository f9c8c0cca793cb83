"""L2CO with many clusters to a solve, against the same clusters solved for one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import akmvar
from akmvar.engine.variances import l2co
from akmvar.engine.variances.l2co import crowd

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")

PANEL = akmvar.simulate(workers=6000).to_pandas()
PANEL["title"] = np.random.default_rng(0).integers(3, size=len(PANEL))


@pytest.fixture(autouse=True)
def crowded(monkeypatch):
    monkeypatch.setattr(crowd, "FEWEST_ROWS", 0)
    monkeypatch.setattr(crowd, "ROWS_TO_A_LINE", 128)
    monkeypatch.setattr(crowd, "_ROWS_FOR_EACH", 200)


def errors(**options):
    result = akmvar.decompose(PANEL, se="l2co", draws=32, **options)
    found = [*result.components.values()]
    found += result.to_dict().get("second_outcome", {}).get("components", {}).values()
    pairs = [(each["se"]["l2co"], each["se_sampling_error"]) for each in found if each["se"]]
    return np.array([pair for pair in pairs if pair[0] is not None]).T


@pytest.mark.parametrize(
    "options", [{"second_outcome": "y_controls"}, {"cluster": "worker"}, {"factors": "title"}]
)
def test_rough_scores_give_the_error_of_exact_ones(options, monkeypatch):
    monkeypatch.setattr(l2co, "SAMPLING_GOAL", 1)
    rough = errors(**options)[0]
    monkeypatch.setattr(l2co, "_FEWEST_CHECKED", 128)
    exact = errors(**options)[0]
    assert np.all(rough != exact)
    assert_allclose(rough, exact, rtol=0.04)


@pytest.mark.parametrize("factor", [0, 3, np.nan])
def test_wrong_rough_scores_cost_solves_and_not_the_answer(factor, monkeypatch):
    wanted, error = errors()
    whole_scores = crowd.whole_scores
    monkeypatch.setattr(crowd, "whole_scores", lambda *given: factor * whole_scores(*given))
    found, own_error = errors()
    assert np.all(own_error <= l2co.SAMPLING_GOAL * found)
    assert np.all(np.abs(found - wanted) < 3 * np.hypot(error, own_error))
