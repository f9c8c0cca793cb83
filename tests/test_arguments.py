"""An argument of the wrong type, or an output that cannot be written, is refused at once."""

import inspect

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from ordinary_panel import decompose, ordinary_panel, regress

import akmvar
from akmvar import InputError

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")

PANEL = ordinary_panel()
REQUIRED = {
    "decompose": {"data": "absent"},
    "iv": {"data": "absent", "outcome": "y", "treatment": "d", "judges": "j"},
    "test": {"data": "absent", "outcome": "y", "zero": "j"},
    "twoway": {"data": "absent", "outcome": "y", "cluster": "a,b"},
    "twoway_scores": dict.fromkeys(["estimates", "scores", "cluster"]),
    "quadratic_form": dict.fromkeys(["w", "a0", "y"]),
    "read": {"data": "absent"},
    "load": {},
    "simulate": {},
}
ARRAYS = "data R q scheduler estimates scores jacobian weight w a0 y x clusters"


@pytest.mark.parametrize("name", REQUIRED)
def test_every_option_is_checked(name):
    function = getattr(akmvar, name)
    arrays = [*ARRAYS.split(), "cluster" * (name == "twoway_scores")]
    for option, parameter in inspect.signature(function).parameters.items():
        flag = "bool" in str(parameter.annotation)
        by_name = [{"a": 1}] * ("Mapping" not in str(parameter.annotation))
        for wrong in (
            () if option in arrays else (*by_name, [1.5], np.eye(2), "no" if flag else True)
        ):
            with pytest.raises(InputError, match=f"^{option} must be .*, not [^\n]*$"):
                function(**REQUIRED[name] | {option: wrong})


def test_what_plainly_means_a_list_a_number_or_a_flag_is_taken():
    wanted = regress(PANEL, "x + z").coefficients
    found = regress(PANEL, PANEL.columns[4:6], cluster=np.array([1, 2]), seed=np.int8(1))
    assert found.coefficients == wanted
    assert decompose(PANEL, worker=1, log=np.False_, force=1).sample["workers"] == 60


def test_a_name_may_not_promise_another_format(tmp_path, record):
    result = akmvar.Result("decompose", record)
    for write in (result.report, result.to_json, result.to_latex, result.to_markdown):
        with pytest.raises(InputError, match="so end its name in"):
            write(tmp_path / "r.pdf")
        with pytest.raises(InputError, match="path must be a path, not True"):
            write(True)
    with pytest.raises(InputError, match="must end in .parquet"):
        akmvar.simulate(tmp_path / "a.xlsx", workers=10**12)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["parquet", "csv", "dta"])
def test_ids_of_any_type_are_exported(tmp_path, suffix):
    number = pa.array(PANEL["firm"])
    kinds = [
        pa.array([bytes([255, firm]) for firm in PANEL["firm"]], pa.binary(2)),
        pa.array([bytes([firm, 0]) for firm in PANEL["firm"]]),
        pa.array(PANEL["firm"].to_numpy(np.uint64) + np.uint64(2**63)),
        number.cast(pa.decimal128(38, 0)),
        number.cast(pa.timestamp("us")),
        number.cast(pa.timestamp("s", "UTC")),
        number.cast(pa.duration("s")),
        pa.array(PANEL["firm"] * 100_000, pa.int32()).cast(pa.date32()),
    ]
    for ids in kinds:
        data = pa.table(PANEL).set_column(1, "firm", ids)
        decompose(data, effects=tmp_path, effects_format=suffix)
        firms, rows = (
            akmvar.read(tmp_path / f"{name}.{suffix}").read(["firm"]).labels["firm"].to_pylist()
            for name in ("firms", "rows")
        )
        assert set(firms) == set(rows)
        assert len(firms) == len(set(zip(rows, PANEL["firm"], strict=True))) == len(set(rows)) == 6
        assert regress(data, "x", cluster="worker,firm:year").sample["clusters_second"] == 30


def test_labels_that_stata_cannot_hold_get_a_column(tmp_path):
    texts = {float(code): f"Company {code}" for code in range(2**16 + 1)}
    akmvar.io.write_table({"firm": ["Company 7"]}, tmp_path / "a.dta", {"firm": texts})
    assert pd.read_stata(tmp_path / "a.dta").values.tolist() == [[7, "Company 7"]]
    texts = dict(list(texts.items())[:4000])  # more text than pandas 2 writes
    akmvar.io.write_table({"firm": ["Company 7"]}, tmp_path / "a.dta", {"firm": texts})
    assert pd.read_stata(tmp_path / "a.dta").values[0, -1] == "Company 7"
