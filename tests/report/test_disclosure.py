import json
import re

import numpy as np
import pytest

from akmvar.cautions import Caution, Units
from akmvar.report import page
from akmvar.report.disclosure import Disclosure, binned
from akmvar.report.layout import Histogram, View, sample_table
from akmvar.report.views import view_of
from akmvar.result import conclude


def passed(tables=(), histograms=(), min_count=10):
    return Disclosure({"settings": {}}, min_count).view(View("", "", tables, [], histograms))


def test_ids_single_values_and_folders_stay_behind(record):
    record["diagnostics"].update(max_leverage=0.98765, movers_per_firm={"mean": 9, "median": 777})
    record["diagnostics"]["histograms"]["movers_per_firm"] = {
        "edges": [2, 5, 20, 54321],
        "counts": [40, 30, 20],
    }
    record["controls"] = {"coefficients": {"C(plant)[SECRET]": 1.0}, "dropped": ["SECRET"]}
    record["settings"].update(
        data="/srv/SECRET data/panel.csv", effects="SECRET", checkpoint="SECRET"
    )
    record["warnings"] = [
        "Dropped as collinear: C(plant)[T.SECRET].",
        "3 clusters were dropped. Details: SECRET.",
        r"/srv/SECRET data/panel.csv and D:\SECRET\b.csv differ in 25 rows.",
    ]
    record["groups"][0].update(label="SECRET", rows=9)
    record["projection"]["SECRET"] = {"estimate": 1.0, "se": 1.0, "firms": 1}
    html = page.render(record, 10)
    prose = re.sub(r"<(svg|style).*?</\1>", "", html, flags=re.DOTALL)
    assert "SECRET" not in html
    assert not re.search(r"0\.988|777\.0|54,?32", prose)
    assert "Fewer than 10 clusters were dropped." in prose
    assert "panel.csv and b.csv differ in 25 rows." in prose
    assert "Groups of fewer than 10 are withheld." in prose


@pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")
def test_confidential_fields_stay_behind_whatever_the_wording(record):
    text = "$few plants of $many lack '$column' in 3 rows."
    fields = {"few": Units(4), "many": Units(1200), "column": "Details: x"}
    result = conclude("decompose", record, [Caution.of("data.example", text, "SECRET", **fields)])
    assert result.warnings == ["4 plants of 1,200 lack 'Details: x' in 3 rows. Details: SECRET."]
    assert Disclosure(json.loads(result.to_json()), 10).warnings() == [
        "Fewer than 10 plants of 1,200 lack 'Details: x' in 3 rows."
    ]


@pytest.mark.parametrize("unit", ["rows", "workers", "firms"])
def test_a_group_needs_enough_of_every_unit(record, unit):
    for size in (9, 10):
        record["groups"][0].update({"label": "SECRET", unit: size})
        shown = Disclosure(record, 10).view(view_of(record))
        assert ("SECRET" in repr(shown)) == (size == 10)


def test_what_discloses_nothing_is_left_alone(record):
    record["settings"].update(data=".", controls="I(a /b/c)")
    record["warnings"] = [
        "One dimension has fewer than 10 clusters. The level is 0.95 rows or not."
    ]
    html = page.render(record, 30)
    assert "I(a /b/c)" in html
    assert record["warnings"][0] in html


def test_a_withheld_count_cannot_be_found_by_subtraction():
    def shown(missing, outside):
        sample = {"rows": 1001, "dropped": {"missing": missing, "outside": outside}}
        return [row.cells[0] for row in passed([sample_table(sample, {"Firms": 7})]).tables[0].rows]

    assert shown(3, 57) == shown(4, 58) == ["≈1,060", "<10", "≈60", "1,001", "<10"]
    assert shown(13, 57) == ["1,071", "13", "57", "1,001", "<10"]


@pytest.mark.parametrize("seed", range(20))
def test_merged_bins_are_large_and_hold_what_their_edges_say(seed):
    rng = np.random.default_rng(seed)
    values, minimum = rng.beta(1, 4, rng.integers(100, 300)), int(rng.integers(1, 30))
    counts, edges = np.histogram(values, np.linspace(0, 1, 21))
    (merged,) = passed([], [Histogram("", "", list(edges), list(counts))], minimum).histograms
    assert min(merged.counts) >= minimum
    assert merged.counts == list(np.histogram(values, merged.edges)[0])


def test_bins_are_labelled_without_the_extremes():
    table = binned(Histogram("", "firms", [2, 3, 4, 10, 987], [10, 20, 30, 40]))
    assert [row.label for row in table.rows] == ["under 3", "3", "4 to 9", "10 or more"]
    assert passed([], [Histogram("", "firms", [0, 1, 2], [4, 5])]).histograms == []


def test_a_tiny_sample_releases_no_estimate(record):
    estimate = f"{record['components']['var_firm']['estimate']:.5f}"
    assert estimate in page.render(record, 10)
    record["sample"]["firms"] = 4
    html = page.render(record, 10)
    assert estimate not in html
    assert "The results are withheld" in html
    assert "and fewer than 10 firms" in html
