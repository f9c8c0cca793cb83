import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

import akmvar
from akmvar.cautions import Caution
from akmvar.report import frames, text
from akmvar.report.layout import Estimate, View
from akmvar.report.selection import selected
from akmvar.report.views import COMMANDS, view_of
from akmvar.result import Result, conclude


def test_every_command_has_a_saved_file(request):
    saved = (request.path.parent / "format_1").glob("*.json")
    assert {akmvar.load(path).command for path in saved} == set(COMMANDS)


def test_saved_files_open_in_every_medium(saved, tmp_path):
    result = akmvar.load(saved)
    assert result.to_dict() == json.loads(saved.read_text())
    title = view_of(result.to_dict()).title
    assert max(map(len, result.summary().splitlines())) <= 100
    assert result.tidy()["estimate"].notna().any()
    assert (result.confint().eval("low <= high")).all()
    assert result.to_latex().count(r"\begin{tabular}") >= 1
    assert result.to_markdown().replace("\\", "").startswith(f"## {title}")
    assert "<table>" in result._repr_html_()
    result.report(tmp_path / "report.html")
    assert "<table>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_record_becomes_strict_json():
    record = {"a": np.array([1.5, np.nan]), "b": (np.int64(2), -math.inf), 3: np.bool_(True)}
    written = json.loads(Result("test", record).to_json(), parse_constant=pytest.fail)
    assert (written["a"], written["b"], written["3"]) == ([1.5, None], [2, None], True)
    assert (written["format_version"], written["warnings"]) == (1, [])


def test_a_result_cannot_be_changed_by_accident(record):
    result = Result("decompose", record)
    result.to_dict()["sample"]["rows"] = result.sample["rows"] = -1
    assert pickle.loads(pickle.dumps(result)).sample == record["sample"]
    assert not hasattr(result, "no_such_key")


def test_a_warning_is_recorded_once_with_its_code_and_points_at_the_caller():
    caution = Caution.of("data.example", "Take care with $what.", what="$this")
    with pytest.warns(akmvar.DataWarning) as caught:
        result = conclude("test", {}, [caution, caution])
    assert (result.warnings, result.warning_codes) == (["Take care with $this."], ["data.example"])
    assert [(warning.filename, warning.message.code) for warning in caught] == [
        (__file__, "data.example")
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "Cannot read"),
        ('{"format_version": 1, "comm', "not complete JSON"),
        ("[1]", "no format_version"),
        ('{"format_version": 2, "command": "iv"}', "Upgrade akmvar"),
        ('{"format_version": 1, "command": "__init__"}', "cannot read"),
        ('{"format_version": 1, "command": "decompose"}', "damaged"),
    ],
)
def test_load_names_what_is_wrong(content, cause, tmp_path):
    if content:
        (tmp_path / "a.json").write_text(content)
    with pytest.raises(akmvar.InputError, match=cause):
        akmvar.load(tmp_path / "a.json")


def test_tidy_and_confint_hold_the_records_numbers(record):
    result, firm = Result("decompose", record), record["components"]["var_firm"]
    for kind, asked in (("l2co", None), ("smoothed", "smoothed")):
        row = result.tidy(asked, level=0.9).query("estimator == 'estimate'").iloc[0]
        assert (row.term, row.estimate, row.se_kind) == ("var_firm", firm["estimate"], kind)
        assert row.high == pytest.approx(firm["estimate"] + 1.6448536 * firm["se"][kind])
    row = result.confint().iloc[0]
    assert row.low == pytest.approx(firm["estimate"] - 1.959964 * firm["se"]["l2co"])
    with pytest.raises(akmvar.InputError, match="It has: l2co, smoothed"):
        result.tidy("l4co")
    with pytest.raises(akmvar.InputError, match="between 0 and 1"):
        result.confint(95)


def test_inverted_sets_keep_their_pieces_and_their_level():
    sets = {"lm": [[None, -1.0], [2.0, None]], "ar": [], "undefined": None}
    view = View("", "", [], [Estimate("d", "ujive", 3.0, {"l3co": 1.0}, sets)])
    table = frames.confint(view, 0.95)
    assert list(table.kind) == ["l3co", "lm", "lm", "ar"]
    expected = [[-np.inf, -1], [2, np.inf], [np.nan, np.nan]]
    np.testing.assert_array_equal(table[["low", "high"]][1:], expected)
    assert list(frames.confint(view, 0.9).kind) == ["l3co"]


def test_a_narrow_terminal_gets_every_number_in_lines_that_fit(record):
    view = selected(view_of(record), verbose=True)
    narrow = text.render(view, screen=text.Screen(width=60))
    assert max(map(len, narrow.splitlines())) <= 60
    assert set(text.render(view).replace("─", "").split()) == set(narrow.replace("─", "").split())


def test_the_plot_draws_the_estimates_and_intervals(record):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = Result("decompose", record).plot("estimates")
    firm, axes = record["components"]["var_firm"], figure.axes[0]
    assert {firm["plug_in"], firm["estimate"]} <= {line.get_xdata()[0] for line in axes.lines}
    low, high = axes.collections[0].get_segments()[0][:, 0]
    assert high - low == pytest.approx(2 * 1.959964 * firm["se"]["l2co"])
    pyplot.close(figure)


def test_printing_loads_nothing_heavy(saved):
    code = (
        "import sys, akmvar; print(akmvar.load(sys.argv[1]));"
        "assert not {'numpy', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, saved], capture_output=True).returncode == 0


def test_every_export_is_there_and_pytest_leaves_them_alone():
    assert all(callable(getattr(akmvar, name)) for name in akmvar.__all__)
    assert akmvar.test.__test__ is False
