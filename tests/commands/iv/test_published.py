"""Published estimates. UJIVE's are with the outcome not centred."""

import pyarrow.parquet as pq
import pytest

import akmvar

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")

EXAMINERS = {"treatment": "dallowed", "judges": "examiner", "absorb": "ind_year", "se": ()}
PATENTS = ["ln_total_patents_appl", "ln_total_patents_approved", "ln_all_cites5"]
BAIL = {"judges": "judge_pre", "controls": "black + white", "absorb": "bail_date", "se": ()}


def across_outcomes(result, estimator):
    return [found["estimates"][estimator]["estimate"] for found in result.outcomes.values()]


def test_patent_examiners(reference_data):
    """Goldsmith-Pinkham, Hull and Kolesár, Table 3."""
    path = reference_data / "fhl_patent_examiners.parquet"
    result = akmvar.iv(path, PATENTS, centre=False, **EXAMINERS | {"se": "robust"})
    errors = [found["estimates"]["ujive"]["se"] for found in result.outcomes.values()]
    assert errors == pytest.approx([0.100, 0.081, 0.125], abs=5e-4)
    assert (result.sample["rows"], result.sample["instruments"]) == (32_514, 4238)
    assert across_outcomes(result, "ujive") == pytest.approx([0.323, 0.356, 0.419], abs=5e-4)
    assert across_outcomes(result, "tsls") == pytest.approx([0.374, 0.323, 0.372], abs=5e-4)
    assert across_outcomes(result, "ols") == pytest.approx([0.357, 0.291, 0.339], abs=5e-4)
    centred = across_outcomes(akmvar.iv(path, PATENTS, estimators="ujive", **EXAMINERS), "ujive")
    assert centred == pytest.approx([0.32947, 0.35833, 0.42248], abs=5e-6)


def test_rows_of_leverage_one_that_are_not_singletons(reference_data):
    first = pq.read_table(reference_data / "fhl_patent_examiners.parquet").slice(0, 1000)
    result = akmvar.iv(first, PATENTS[0], centre=False, **EXAMINERS)
    assert (result.sample["rows"], result.sample["dropped"]) == (725, {"leverage one": 275})
    assert result.estimates["ujive"]["estimate"] == pytest.approx(2.452386784, abs=1e-9)


@pytest.mark.parametrize(
    ("judges", "absorb", "rank", "tsls", "tsls_se", "ujive"),
    [
        ("qob:yob", "yob", 30, 0.0891154613, 0.0162120317, 0.0938),
        ("qob:yob,qob:sob", "yob,sob", 180, 0.0928180625, 0.0096641481, 0.1096),
    ],
)
def test_quarter_of_birth(reference_data, judges, absorb, rank, tsls, tsls_se, ujive):
    options = {"judges": judges, "absorb": absorb, "centre": False, "se": ()}
    result = akmvar.iv(reference_data / "ak80.parquet", "lwage", "education", **options)
    assert (result.sample["rows"], result.sample["instruments"]) == (329_509, rank)
    assert result.estimates["tsls"] == pytest.approx({"estimate": tsls, "se": tsls_se}, abs=1e-9)
    assert result.estimates["ujive"]["estimate"] == pytest.approx(ujive, abs=5e-5)


def test_bail(reference_data):
    path = reference_data / "stevenson_bail.parquet"
    rows = akmvar.iv(path, "guilt", "jail3", centre=False, **BAIL)
    assert rows.first_stage["f"] == pytest.approx(32.627, abs=5e-4)
    assert rows.estimates["ujive"]["estimate"] == pytest.approx(0.158858, abs=5e-7)
    dates = akmvar.iv(path, "guilt", "jail3", cluster="bail_date", **BAIL)
    assert (dates.sample["rows"], dates.sample["clusters"]) == (331_971, 2350)
    assert dates.estimates["cjive"]["estimate"] == pytest.approx(0.174213, abs=5e-7)
    assert dates.estimates["ujive"]["estimate"] == pytest.approx(0.173655, abs=5e-7)
