"""`where` gives what a file of the selected rows alone would, and counts the others."""

import numpy as np
import pandas as pd
import pytest

import akmvar
from akmvar import InputError
from akmvar.cli import run
from akmvar.formula.conditions import Condition

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")

NAN = np.nan
COLUMNS = {
    "x": [1.0, 2.0, 3.0, None],
    "g": ["a", "b & c", None, "a"],
    "a b": [0, 1, 1, 0],
    "id": [10**17, 10**17 + 1, 3, 4],
    "day": ["2001-01-01", "2001-02-01", None, "2001-03-01"],
}


def verdicts(text):
    source = akmvar.read(COLUMNS)
    condition = Condition(text, source)
    return condition.verdicts(source.read(as_is=condition.columns))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(x >= 2) & (`a b` == 1)", [0, 1, 1, 0]),
        ("x >= 2 & x < 3", [0, 1, 0, NAN]),
        ("x > 2 | g == 'a'", [1, 0, 1, 1]),
        ("x > 1 && g != 'b & c'", [0, 0, NAN, NAN]),
        ("1 < x <= 2", [0, 1, 0, NAN]),
        ("!(x == 2)", [1, 0, 1, NAN]),
        ("x ~= 2", [1, 0, 1, NAN]),
        ("x^2 in (1, 9)", [1, 0, 1, NAN]),
        ("g %in% c('a', 'z')", [1, 0, NAN, 1]),
        ("x not in [1, 3]", [0, 1, 0, NAN]),
        ("!missing(x) & !missing(g)", [1, 1, 0, 0]),
        ("id != 100000000000000001", [1, 0, 1, 1]),
        ("day >= '2001-02-01'", [0, 1, NAN, 1]),
        ("`a b`", [0, 1, 1, 0]),
    ],
)
def test_a_condition_means_what_it_says(text, expected):
    np.testing.assert_array_equal(verdicts(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1", "Compare with =="),
        ("x", "not true or false"),
        (" ", "empty"),
        ("1 < 2", "uses no column"),
        ("g == a", "no column 'a'"),
        ("id > 100000000000000000", "too long"),
        ("x in id", "list some values"),
        ("__import__('os').getpid() > x", "cannot hold"),
        ("x" + " + x" * 3000 + " > 1", "deeply nested|Cannot read"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_condition_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        verdicts(text)


def test_any_text_gives_verdicts_or_a_message():
    sound = ["x > 1", "g == 'a'", "`a b`", "missing(x)", "id in (3, 4)", "day < '2001-02-01'"]
    atoms = ["x", "g", "2", "'a'", "1e999", "None", "[2]", "()", "day", "a b", "9" * 20, "*x"]
    marks = [*"+-*/:^ #,~|&.<%`'{}()=!\0\n", "==", " in ", " not in ", " is ", " if ", " for x in "]
    functions = ["", "!", "-", "I", "C", "c", "log", "poly", "center", "missing", "lambda: "]
    rng, accepted = np.random.default_rng(0), 0

    def pick(options):
        return options[rng.integers(len(options))]

    def text(depth):
        if depth == 0 or rng.random() < 0.3:
            return pick(sound if rng.random() < 0.6 else atoms)
        if rng.random() < 0.4:
            return f"{pick(functions)}({text(depth - 1)})"
        return text(depth - 1) + pick("&|" if rng.random() < 0.5 else marks) + text(depth - 1)

    for _ in range(600):
        written = text(3)
        try:
            found = verdicts(written)
        except InputError as error:
            assert "\n" not in str(error), written
            continue
        assert found.shape == (4,) and set(found[~np.isnan(found)]) <= {0, 1}, written
        accepted += 1
    assert accepted > 100


@pytest.fixture(scope="module")
def panel():
    frame = akmvar.simulate(workers=250, seed=1).to_pandas()
    rng = np.random.default_rng(0)
    frame["x"] = rng.normal(size=len(frame))
    frame["k"] = rng.integers(4, size=len(frame)).astype(str)
    frame["k"] = "level " + frame["k"]
    frame["w"] = np.where(frame.k == "level 0", -1.0, rng.uniform(1, 2, len(frame)))
    frame["d"] = frame.x + frame.true_firm + rng.normal(size=len(frame))
    frame.loc[::50, "w"] = np.nan
    return frame


TERMS = {"controls": "bs(x, df=4) + k"}
CALLS = {
    "network": (akmvar.decompose, {**TERMS, "weights": "w", "by": "k", "controls_fit": "once"}),
    "many sets": (akmvar.decompose, {"factors": "k", "weights": "w"}),
    "iv": (akmvar.iv, {"outcome": "y", "treatment": "d", "judges": "firm", **TERMS}),
    "test": (akmvar.test, {"outcome": "y", "zero": "firm", "se": "hc3", **TERMS}),
    "twoway": (akmvar.twoway, {"outcome": "y", "cluster": "firm,year", **TERMS}),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_command_sees_only_the_selected_rows(panel, name, small_batches, tmp_path):
    function, options = CALLS[name]
    options = options | ({"se": "none"} if name in ("network", "many sets", "iv") else {})
    found = function(panel, where="w > 0", table=tmp_path / "t.csv", **options)
    expected = function(panel[panel.w > 0], **options)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-6)
    assert found.sample["dropped"] == {
        "excluded by the where condition": (panel.w < 0).sum(),
        "missing value in the where condition": panel.w.isna().sum(),
        **expected.sample["dropped"],
    }
    assert found.settings["where"] == "w > 0"
    written = pd.read_csv(tmp_path / "t.csv")
    np.testing.assert_allclose(written["estimate"], found.tidy()["estimate"])


def test_positions_stay_those_of_the_input_and_a_source_is_not_changed(panel):
    source = akmvar.read(panel)
    effects = akmvar.fit(source, where="x > -1", draws=1).effects
    assert len(effects) > 500 and (panel.x.iloc[effects.index] > -1).all()
    assert not np.isnan(source.read(numbers=["x"]).numbers["x"]).any()


def test_the_command_line_joins_conditions_and_guards_its_table(panel, tmp_path, capsys):
    data, table = str(tmp_path / "p.dta"), str(tmp_path / "t.dta")
    panel.to_stata(data, write_index=False)
    line = ["decompose", data, "--se", "none", "--where", "x > 1 | x < 0", "--where", "w > 0"]
    assert run([*line, "--table", table]) == 0
    expected = akmvar.decompose(panel.query("(x > 1 or x < 0) and w > 0"), se="none").tidy()
    np.testing.assert_allclose(pd.read_stata(table)["estimate"], expected["estimate"])
    assert run([*line, "--table", data]) == run([*line, "--table", table + ".txt"]) == 2
    assert run([*line, "--where", "x > 99"]) == 2
    assert "excluded by the where condition" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{}, {"factors": "k"}, {"controls": "I(x > 3)"}])
def test_each_stage_of_the_sample_is_counted(panel, options):
    from scipy.sparse import coo_array, csgraph

    rows = panel[(panel.w > 0) & (panel.year % 2 == 0)].reset_index(drop=True)
    rows.loc[rows.worker.isin(rows.worker.unique()[:6]), "firm"] += 1000
    rows["x"] = 4.0 * (rows.index == 100)
    worker, firm = pd.factorize(rows.worker)[0], pd.factorize(rows.firm)[0] + len(rows)
    graph = coo_array((np.ones(len(rows)), (worker, firm)), shape=(2 * len(rows),) * 2)
    piece = csgraph.connected_components(graph.tocsr(), directed=False)[1][worker]
    kept = akmvar.fit(rows, weights="w", draws=1, **options).effects.index
    parts = [rows, rows[piece == np.bincount(piece).argmax()], rows.iloc[kept]]
    assert len(parts[0]) > len(parts[1]) > len(parts[2])
    found = akmvar.decompose(rows, weights="w", se="none", controls_fit="once", **options)
    for stage, part in zip(found.stages.values(), parts, strict=True):
        mean = np.average(part.y, weights=part.w)
        assert stage == pytest.approx(
            {
                "rows": len(part),
                "workers": part.worker.nunique(),
                "firms": part.firm.nunique(),
                "movers": (part.groupby("worker").firm.nunique() > 1).sum(),
                "mean": mean,
                "variance": np.average((part.y - mean) ** 2, weights=part.w),
            }
        )
