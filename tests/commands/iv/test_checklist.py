"""Balance, compliers, monotonicity, the first-stage figure and groups."""

import json

import numpy as np
import pandas as pd
import pytest
from oracles.iv import Refits, dummies
from scipy import stats

import akmvar
from akmvar.cli import run
from akmvar.report.disclosure import Disclosure
from akmvar.report.views import view_of

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")

DESIGN = {"judges": "judge", "absorb": "court", "cluster": "day"}


def cases(rows=150, judges=6, seed=0, defiers=0.0):
    """Judges treat between 25% and 75% of cases, so compliers are those in the middle of `u`."""
    rng = np.random.default_rng(seed)
    day, judge = rng.permutation(rows) // 5, rng.integers(judges, size=rows)
    u, defies = rng.random(rows), rng.random(rows) < defiers
    rate = np.linspace(0.25, 0.75, judges)[judge]
    d = (u < np.where(defies, 1 - rate, rate)).astype(int)
    columns = {"day": day, "judge": judge, "court": judge % 2, "d": d}
    traits = {"middle": 1.0 * (abs(u - 0.5) < 0.25), "age": rng.normal(30, 5, rows)}
    y = np.where(defies, 2, (u > 0.5) * d)
    others = {
        "pay": rng.normal(d + u),
        "w": rng.uniform(0.5, 3, rows),
        "sex": rng.permutation(rows) % 2,
    }
    return pd.DataFrame({"y": y, **columns, **traits, **others})


def fit(data, **options):
    return akmvar.iv(
        data, **{"outcome": "y", "treatment": "d", "se": "robust", **DESIGN, **options}
    )


class Oracle:
    def __init__(self, data, weights=None, centre=True):
        self.w = np.ones(len(data)) if weights is None else data.w.to_numpy() / data.w.mean()
        self.data, self.centre, self.root = data, centre, np.sqrt(self.w)

    def mean(self, column):
        return np.average(column, weights=self.w)

    def scaled(self, column):
        return self.root * (np.asarray(column, float) - self.centre * self.mean(column))

    def on(self, treatment):
        sets = (self.root[:, None] * dummies(self.data[name]) for name in ("court", "judge"))
        return Refits(self.scaled(treatment), *sets, self.data.day.to_numpy())

    def ratio(self, outcome, treatment):
        refits, y = self.on(treatment), self.scaled(outcome)
        return pytest.approx((refits.ujive(y), refits.robust_se(y)), rel=1e-8)


@pytest.mark.parametrize("how", [{}, {"weights": "w"}, {"weights": "w", "centre": False}])
def test_every_exhibit_equals_the_oracle(how):
    data = cases(100)
    result = fit(data, balance="age,middle", compliers="middle", monotonicity=True, **how)
    oracle, sign = Oracle(data, **how), 2 * data.d - 1
    refits = oracle.on(data.d)
    for name, found in result.balance["traits"].items():
        assert (found["estimate"], found["se"]) == oracle.ratio(data[name], data.d)
        assert found["sample_mean"] == pytest.approx(oracle.mean(data[name]))
    traits = [oracle.scaled(data[name]) for name in ("age", "middle")]
    moments, scores = traits @ refits.leniency(), np.array(list(map(refits.robust_scores, traits)))
    statistic = moments @ np.linalg.solve(scores @ scores.T, moments)
    expected = {"statistic": statistic, "restrictions": 2, "p_value": stats.chi2.sf(statistic, 2)}
    assert result.balance["joint"] == pytest.approx(expected, rel=1e-8)

    found, gap = result.compliers["middle"], data.middle - oracle.mean(data.middle)
    assert (found["estimate"], found["se"]) == oracle.ratio(data.middle * sign, sign)
    refits, y = oracle.on(sign), oracle.scaled(gap * sign)
    errors = refits.robust_scores(y) / (refits.leniency() @ refits.x)
    errors -= np.bincount(data.day, oracle.w * gap) / len(data)
    p_value = 2 * stats.norm.sf(abs(refits.ujive(y)) / np.linalg.norm(errors))
    assert found["difference"]["p_value"] == pytest.approx(p_value, rel=1e-8)

    for arm, treatment in (("treated", data.d), ("untreated", data.d - 1)):
        masses = result.monotonicity["y"][arm]
        assert sum(mass["estimate"] for mass in masses) == pytest.approx(1)
        for value, mass in enumerate(masses if arm == "treated" else []):
            assert (mass["estimate"], mass["se"]) == oracle.ratio(
                (data.y == value) * treatment, treatment
            )
    assert [mass["estimate"] for mass in masses] == [1, 0]  # no untreated case has y = 1


def test_bins_of_a_continuous_outcome_equal_the_oracle():
    data = cases(100)
    found, oracle = fit(data, outcome="pay", monotonicity=True).monotonicity["pay"], Oracle(data)
    ends = np.array([[own["low"], own["high"]] for own in found["bins"]], float)
    inside = ~(data.pay.to_numpy() <= ends[:, :1]) & ~(data.pay.to_numpy() > ends[:, 1:])
    assert (inside.sum(axis=0) == 1).all() and len(ends) == 10
    for own, mass in list(zip(inside, found["untreated"], strict=True))[:3]:
        assert (mass["estimate"], mass["se"]) == oracle.ratio(own * (data.d - 1), data.d - 1)


@pytest.mark.parametrize("tie", [-3.0, 0.0, 3.0])
def test_an_outcome_that_is_nearly_all_one_value_still_has_two_bins(tie):
    data = cases(400)
    data["y"] = np.append(np.linspace(-2, 2, 20), np.full(380, tie))
    found = fit(data, monotonicity=True).monotonicity["y"]
    assert len(found["bins"]) == 2
    assert sum(mass["rows"] for arm in ("treated", "untreated") for mass in found[arm]) == 400


def test_a_bin_that_no_instrument_reaches_has_no_mass_and_no_test():
    data = cases()
    data.loc[data.day < 3, ["judge", "y"]] = 0, 5
    found = fit(data, absorb="day", monotonicity=True, se="debiased").monotonicity["y"]
    assert [found[arm][-1]["p_value"] for arm in ("treated", "untreated")] == [None, None]
    assert found["treated"][-1]["estimate"] == 0


def test_a_mass_that_is_zero_by_chance_keeps_its_error():
    """The two cases with the outcome 1 have leniencies of 29/40 − 41/81 and 11/40 − 40/81."""
    row = np.arange(4 * 41)
    d = row % 41 < np.repeat([30, 12, 12, 29], 41)
    data = pd.DataFrame({"judge": row // 41, "court": row // 82, "d": d, "y": row % 82 == 0})
    result = fit(data.astype(int), cluster=None, monotonicity=True, se="debiased")
    mass = result.monotonicity["y"]["treated"][1]
    assert abs(mass["estimate"]) < 1e-9 and mass["se"] > 0.01
    assert mass["p_value"] == pytest.approx(0.5)


def test_the_truth_is_found_and_broken_assumptions_are_noticed():
    options = {"balance": "age,middle", "compliers": "middle,age", "monotonicity": True}
    data = cases(20_000, judges=40)
    sound = fit(data, se="debiased", **options)
    for name, truth in (("middle", 1), ("age", 30)):
        found = sound.compliers[name]
        assert abs(found["estimate"] - truth) < 3 * found["se"] < 1
    assert sound.compliers["middle"]["difference"]["p_value"] < 1e-6
    assert sound.monotonicity["y"]["treated"][1]["estimate"] == pytest.approx(0.5, abs=0.05)
    assert min(sound.balance["joint"]["p_value"], sound.monotonicity["y"]["p_value"]) > 0.01
    data = cases(20_000, judges=40, defiers=0.15)
    broken = fit(data.assign(age=data.age + data.judge / 30), se="debiased", **options)
    assert max(broken.balance["joint"]["p_value"], broken.monotonicity["y"]["p_value"]) < 1e-6
    assert broken.monotonicity["y"]["treated"][2]["estimate"] == pytest.approx(
        -0.15 / 0.7, abs=0.05
    )
    assert all(f"{name} is rejected" in broken.summary() for name in ("Balance", "Monotonicity"))


@pytest.mark.parametrize("se", ["debiased", "l2co", "l3co"])
def test_the_joint_test_of_one_trait_is_its_own_test_and_ignores_repeats_and_units(se):
    data = cases().eval("again = 3 - 1000 * age")
    one, both = (fit(data, balance=traits, se=se).balance for traits in ("age", "again,age"))
    assert one["joint"]["p_value"] == pytest.approx(one["traits"]["age"]["p_value"], rel=1e-9)
    assert both["joint"] == pytest.approx(one["joint"], rel=1e-6)


def test_exhibits_and_missing_traits_leave_the_estimates_alone():
    data = cases()
    data.loc[:9, "age"] = np.nan
    plain, whole = (
        fit(data, se="debiased"),
        fit(data, se="debiased", balance="age", compliers="age,sex", by="sex"),
    )
    assert (whole.sample, whole.outcomes) == (plain.sample, plain.outcomes)
    assert whole.balance["sample"]["dropped"] == {"missing or infinite age": 10}
    assert "data.missing_trait" in whole.warning_codes
    complete = fit(data[10:], se="debiased", compliers="age,sex").compliers["sex"]
    for key in ("estimate", "se", "sample_mean", "difference"):
        assert whole.compliers["sex"][key] == pytest.approx(complete[key])


def test_the_bins_of_leniency_and_the_judges_equal_a_count_by_hand(tmp_path):
    data = cases()
    result = fit(data, weights="w", leniency=tmp_path / "out.parquet")
    found, data["leniency"] = (
        result.first_stage["leniency"],
        pd.read_parquet(tmp_path / "out.parquet").leniency,
    )

    def mean(column, by):
        return (column * data.w).groupby(by).sum() / data.w.groupby(by).sum()

    net = (
        data.d
        - mean(data.d, data.court)[data.court].to_numpy()
        + np.average(data.d, weights=data.w)
    )
    bins = np.digitize(data.leniency, found["edges"][1:-1])
    assert list(np.bincount(bins, minlength=len(found["counts"]))) == found["counts"]
    assert [rate for rate in found["treatment"] if rate is not None] == pytest.approx(
        list(mean(net, bins))
    )
    loads = data.judge.value_counts()
    expected = {"fewest": loads.min(), "median": loads.median(), "mean": 25, "most": loads.max()}
    assert result.first_stage["judges"] == {"judge": {"count": 6, "cases": expected}}
    assert "The first stage is weak: t is" in result.summary()
    merged = Disclosure(result.to_dict(), 40).view(view_of(result.to_dict())).profile
    coarse = np.digitize(data.leniency, merged.histogram.edges[1:-1])
    assert 1 < len(merged.means) < len(set(bins))
    assert merged.means == pytest.approx(list(mean(net, coarse)))


def test_groups_equal_runs_on_their_own_rows():
    data = cases(300)
    data["kind"] = np.select([data.index < 2, data.index < 5, data.sex == 1], ["c", None, "a"], "b")
    options = {"weights": "w", "estimators": "ujive,hful", "outcome": "y,pay"}
    result = fit(data, by="kind", **options)
    first, second, failed = result.groups
    errors = []
    for group in (first, second):
        own = data[data.kind == group["label"]]
        alone = fit(own, **options)
        assert (group["outcomes"], group["sample"]) == (alone.outcomes, alone.sample)
        oracle = Oracle(own, "w")
        refits, y = oracle.on(own.d), oracle.scaled(own.pay)
        scores = refits.robust_scores(y - refits.ujive(y) * refits.x)
        errors.append(pd.Series(scores / (refits.leniency() @ refits.x), np.unique(own.day)))
    gap = errors[1].sub(errors[0], fill_value=0)
    assert second["less_first"]["pay"]["se"] == pytest.approx(np.linalg.norm(gap), rel=1e-8)
    assert failed == {"by": "kind", "label": "c", "rows": 2}
    assert {"data.no_group", "estimate.undefined"} <= {*result.warning_codes}
    tidy = result.tidy().set_index("group")
    assert "y, kind = b" in tidy.index
    for key in ("estimate", "se", "p_value"):
        assert tidy[key]["pay, kind = b, less a"] == second["less_first"]["pay"][key]


def test_the_tidy_table_has_every_test_of_the_checklist():
    result = fit(cases(), balance="age,sex", compliers="age", monotonicity=True)
    tidy = result.tidy().set_index(["estimator", "term"])
    assert tidy.p_value["balance", "all traits"] == result.balance["joint"]["p_value"]
    assert tidy.p_value["monotonicity", "y: all"] == result.monotonicity["y"]["p_value"]
    gap = result.compliers["age"]["difference"]
    assert tidy.loc["compliers_difference", "age"][list(gap)].to_dict() == gap


@pytest.mark.parametrize("by", ["judge", "sex:judge", "day"])
def test_the_report_names_no_judge_and_no_cluster(by):
    data = cases(600, judges=4)
    data["day"] //= 10
    column = by.split(":")[-1]
    data[column] = "SECRET" + data[column].astype(str)
    result = fit(data, judges="judge,middle", by=by, estimators="ujive")
    disclosure = Disclosure(result.to_dict(), 10)
    shown = disclosure.view(view_of(disclosure.record))
    assert "SECRET" in result.summary() and "SECRET" not in f"{shown} {disclosure.warnings()}"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"balance": "agee"}, "agee"),
        ({"balance": "court"}, "'court' does not vary, given the controls"),
        ({"balance": "d"}, "'d' is an outcome or the treatment"),
        ({"compliers": "judge"}, "'judge' is an instrument"),
        ({"compliers": "one"}, "'one' is the same in every row"),
        ({"compliers": "age", "treatment": "pay"}, "needs a treatment of 0 or 1"),
        ({"monotonicity": True, "treatment": "pay"}, "needs a treatment of 0 or 1"),
        ({"balance": "none"}, "every trait of balance: No rows are left"),
        ({"balance": ","}, "names no trait"),
        ({"by": "d"}, "cannot be by"),
        ({"by": "age"}, "250 groups"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(akmvar.InputError, match=message):
        fit(cases(250).assign(one=1, none=np.nan), **options)


def test_every_medium_has_the_exhibits_and_the_report_holds_no_small_group(tmp_path, capsys):
    data = cases(600, judges=12)
    data["<b>&"] = np.where(data.index < 4, "secret", np.where(data.sex, "f", "m"))
    data["y"] = np.where(data.index < 3, 77.125, data.y)
    data.to_parquet(path := tmp_path / "cases.parquet")
    design = [word for name, value in DESIGN.items() for word in (f"--{name}", value)]
    exhibits = ["--balance", "age,<b>&", "--compliers", "<b>&", "--monotonicity", "--by", "<b>&"]
    outputs = ["--json", str(tmp_path / "out.json"), "--report", str(tmp_path / "out.html")]
    model = ["--outcome", "y", "--treatment", "d", "--se", "robust", "--weights", "w", *design]
    assert run(["iv", str(path), *model, *exhibits, *outputs, "--min-count", "25"]) == 0
    result, page = akmvar.load(tmp_path / "out.json"), (tmp_path / "out.html").read_text()
    printed = capsys.readouterr().out
    for text in (printed, result.to_latex(), page):
        titles = ("Balance", "Compliers", "Monotonicity: y", "Judges", "Leniency", "Groups")
        assert all(title in text for title in titles)
    assert page.count("<svg") == 2 and "<b>" not in page
    for private in ("secret", "77.125", "fewest", "median"):
        assert private in printed and private not in page
    counts = json.loads(result.to_json())["first_stage"]["leniency"]["counts"]
    shown = pd.Series([page.split('<th scope="col">Leniency<')[1].split("</table>")[0]])
    merged = shown.str.extractall(r"</th><td>(\d+)</td>")[0].astype(int)
    assert min(counts) < 25 <= merged.min() and merged.sum() == sum(counts)
    assert len(result.plot("leniency").axes[0].patches) == len(counts)
    assert result.plot().axes[0].get_title("left") == "d"
