import copy
import warnings
from pathlib import Path

import pytest

import akmvar
from akmvar.result import Result

SAVED = Path(__file__).parent / "format_1"
HOSTILE = ["<script>alert(1)</script>", "=1+1", "50%_a&b", "$\\frac{$ [x]|*y*", "a\x1b[2J\nb"]


@pytest.fixture(params=sorted(SAVED.glob("*.json")), ids=lambda path: path.stem)
def saved(request):
    """A file written in format 1. These are never regenerated: they must always open."""
    return request.param


@pytest.fixture(scope="session")
def with_every_exhibit():
    panel = akmvar.simulate(workers=1500, seed=1).to_pandas()
    panel["female"] = panel["worker"] % 2 == 1
    options = {"between": True, "split": "female", "zero_premium": "true_firm < 0", "time": "year"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", akmvar.AkmvarWarning)
        return akmvar.decompose(panel, absorb="year", draws=16, **options)


@pytest.fixture
def exhibits(with_every_exhibit):
    return with_every_exhibit.to_dict()


@pytest.fixture
def hostile(record, exhibits):
    """A result with markup in every place that holds the user's text, and those labels."""
    group = record["groups"][0]
    record["groups"] = [{**copy.deepcopy(group), "label": label} for label in HOSTILE]
    record["projection"] = {label: {"estimate": 1.0, "se": 0.5} for label in HOSTILE}
    record["settings"].update(outcome=HOSTILE[0], by=HOSTILE[2], controls=HOSTILE[0])
    split = exhibits["split"] | {"by": HOSTILE[2]}
    split["parts"][0]["label"], split["parts"][1]["label"] = HOSTILE[0], HOSTILE[3]
    split["pairs"][0]["labels"] = HOSTILE[0], HOSTILE[3]
    record["split"] = split
    record["settings"].update(split=HOSTILE[2], zero_premium=HOSTILE[0], where=HOSTILE[3])
    record["warnings"] = [f"About {label}." for label in HOSTILE]
    return Result("decompose", record), HOSTILE
