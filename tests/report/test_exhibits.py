"""What a reader sees of a decomposition with every exhibit."""

import html
import re
import shlex

import pandas as pd
import pytest
from matplotlib.figure import Figure

import akmvar
from akmvar.cli import run
from akmvar.report import charts, page, text
from akmvar.report.layout import Chart, Mark
from akmvar.report.selection import selected
from akmvar.report.views import view_of

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")


def prose(report):
    return html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", "|", report, flags=re.DOTALL))


def test_the_answer_comes_first_and_no_table_splits_at_80_columns(exhibits):
    result = akmvar.Result("decompose", exhibits)
    firms = exhibits["table"]["ratios"]["share_firms"]["estimate"]
    assert result.summary().startswith(
        f"Firms account for {firms:.0%} of the variance of y, sorting"
    )
    for word in ("Diagnostics", "L2CO", "Homoskedastic", "MC error"):
        assert word not in result.summary() and word in result.summary(verbose=True)
    exhibits["settings"]["outcome"] = "log_real_daily_earnings_in_2015_euros"
    view = selected(view_of(exhibits), verbose=True)
    wide, narrow = (text.render(view, screen=text.Screen(width)) for width in (200, 80))
    assert max(map(len, narrow.splitlines())) <= 80
    assert narrow.count("\n\n") == wide.count("\n\n")


def test_one_latex_table_takes_its_caption_label_and_digits(exhibits):
    result = akmvar.Result("decompose", exhibits)
    source = result.to_latex(only="main", caption="Pay & firms", label="tab:pay", digits=3)
    assert source.count(r"\begin{table}") == 1
    assert r"\caption{Pay \& firms}\label{tab:pay}" in source
    table, cells = exhibits["table"], re.sub(" +", " ", source)
    residual = table["rows"]["residual"]["plug_in"] / table["var_y"]
    assert f"Var(y) & {table['var_y']:.3f} &" in cells
    assert f"R-squared, at most & {1 - residual:.3f} &" in cells
    assert f"& {100 * table['ratios']['share_firms']['estimate']:.1f}\\%" in cells
    assert "Effects of year & Yes" in cells and f"& {exhibits['sample']['rows']:,} " in cells
    labels = re.findall(r"\\label{tab:(\w+)}", result.to_latex())
    assert labels[:7] == ["main", "shares", "components", "between", "split", "split_firms", "gap"]
    assert labels[7:] == ["event_study", "symmetry", "residuals", "stages"]
    for options, message in (
        ({"only": "mian"}, "It has: main, shares"),
        ({"caption": "All"}, "for one table"),
        ({"only": "main", "label": "a}b"}, "letters, digits"),
        ({"digits": 99}, "from 0 to 8"),
    ):
        with pytest.raises(akmvar.InputError, match=message):
            result.to_latex(**options)


def test_show_compares_the_models_and_writes_a_table(exhibits, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    akmvar.Result("decompose", exhibits).to_json("a.json")
    exhibits["settings"]["absorb"] = None
    akmvar.Result("decompose", exhibits).to_json("b.json")
    assert (
        run(["show", "a.json", "b.json", "--format", "latex", "--digits", "2", "--label", "x"]) == 0
    )
    cells = re.sub(" +", " ", capsys.readouterr().out)
    assert "Effects of year & Yes & No" in cells and "R-squared, plug-in" in cells
    assert f"Variance of the outcome & {exhibits['table']['var_y']:.2f} &" in cells
    assert run(["show", "a.json", "--only", "between", "--table", "t.csv"]) == 0
    table = pd.read_csv("t.csv").query("estimator == 'estimate'").set_index("term")["estimate"]
    assert table["split_slope"] == pytest.approx(exhibits["split"]["pairs"][0]["slope"]["estimate"])
    assert table["var_mean_worker"] == pytest.approx(
        exhibits["components"]["var_mean_worker"]["estimate"]
    )


def test_the_main_figure_has_shares_on_one_axis_from_zero(exhibits):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    result = akmvar.Result("decompose", exhibits)
    (axes,), table = result.plot().axes, exhibits["table"]
    assert axes.get_xlim()[0] <= 0
    for key in ("plug_in", "estimate"):
        assert table["rows"]["firms"][key] / table["var_y"] in [
            bar.get_width() for bar in axes.patches
        ]
    pyplot.close("all")
    with pytest.raises(akmvar.InputError, match="between, split, event_study, symmetry, residuals"):
        result.plot("events")


@pytest.mark.parametrize(("kind", "axis"), [("histogram", "yaxis"), ("bars", "xaxis")])
@pytest.mark.parametrize("largest", [0.004, 0.21, 1.7])
def test_a_tick_in_per_cent_says_where_it_stands(kind, axis, largest):
    marks = [Mark("a", 0.0, largest, largest / 9), Mark("b", 0.0, -1e-6)]
    axes = charts.draw(Chart("", kind, "", marks), Figure).axes[0]
    ticks = getattr(axes, axis)
    said = [float(label.get_text()[:-1].replace("−", "-")) for label in ticks.get_ticklabels()]
    assert said == pytest.approx(100 * ticks.get_ticklocs())
    assert "−0.0%" not in [label.get_text() for label in axes.texts]


def test_the_report_withholds_small_parts_cells_and_named_firms(exhibits):
    checks, split = exhibits["checks"], exhibits["split"]
    checks["event_study"][0].update(firms=9, means=[98.765] * 4)
    checks["symmetry"][0].update(workers=9, up=98.765)
    checks["residuals"][0].update(firms=9, mean=98.765)
    split["parts"][1]["sample"]["firms"] = 9
    split["parts"][1]["label"] = split["pairs"][0]["labels"][1] = "SECRET"
    exhibits["stages"]["connected"] = exhibits["stages"]["leave_out"] | {"mean": 98.765}
    exhibits["stages"]["connected"]["workers"] += 9
    exhibits["settings"]["where"] = "firm != 4242"
    assert {"SECRET", "98.765", "4242"} == set(
        re.findall(r"SECRET|98\.765|4242", akmvar.Result("decompose", exhibits).summary())
    )
    shown = prose(page.render(exhibits, 10))
    assert not re.search(r"SECRET|98[.,]765|4242|\|(80|100)\|", shown)
    assert "A table is withheld" in shown and "--where WITHHELD" in shown


@pytest.mark.parametrize(
    "line",
    [
        "decompose --where 'age < 55' --controls 'I(age**2)' --controls-fit once "
        "--between --se none --sketched",
        "iv --outcome y --treatment true_firm --judges firm --no-centre --se hc3",
        "test --outcome y --zero year --controls age --se hc3 --seed 3",
        "twoway --outcome y --controls 'age + true_firm' --cluster firm,year",
    ],
    ids=lambda line: line.split()[0],
)
def test_the_reports_command_repeats_the_run(line, tmp_path, monkeypatch):
    (tmp_path / "secure").mkdir()
    monkeypatch.chdir(tmp_path / "secure")
    akmvar.simulate(workers=150).to_pandas().to_csv("my pay.csv", sep=";", index=False)
    command, *options = shlex.split(line)
    data = str(tmp_path / "secure/my pay.csv")
    assert run([command, data, *options, "--separator", ";", "--json", "a.json"]) == 0
    first = akmvar.load("a.json")
    again = page.Disclosure(first.to_dict(), 10).command()
    assert "secure" not in again and "--separator ';'" in again
    assert run([*shlex.split(again.replace("\\\n", ""))[1:], "--json", "b.json"]) == 0
    pd.testing.assert_frame_equal(akmvar.load("b.json").tidy(), first.tidy())
