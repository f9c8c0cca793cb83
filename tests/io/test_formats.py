"""Parquet, Arrow, Stata, SAS and data frames."""

import subprocess
import sys
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import akmvar
from akmvar import InputError
from akmvar.runtime import session

COLUMNS = {"worker": [1, 1, None, 3], "firm": ["007", "7", "b", None], "y": [0.5, None, 2.0, -1.25]}


def contents(data):
    batch = akmvar.read(data).read(labels=["worker", "firm"], numbers=["y"])
    numbers = [None if np.isnan(value) else value for value in batch.numbers["y"]]
    return {name: array.to_pylist() for name, array in batch.labels.items()} | {"y": numbers}


def write_ipc(opener):
    def write(frame, path):
        table = pa.table(frame)
        with opener(str(path), table.schema) as writer:
            writer.write_table(table, max_chunksize=3)

    return write


WRITERS = {
    "panel.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=3),
    "parquet-named.csv": lambda frame, path: frame.to_parquet(path),
    "panel.feather": write_ipc(pa.ipc.new_file),
    "panel.arrows": write_ipc(pa.ipc.new_stream),
    "old.dta": lambda frame, path: frame.fillna({"firm": ""}).to_stata(path, version=114),
    "new.dta": lambda frame, path: frame.fillna({"firm": ""}).to_stata(path, version=118),
    "panel.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_agree(tmp_path, name):
    WRITERS[name](pd.DataFrame(COLUMNS), tmp_path / name)
    assert contents(tmp_path / name) == COLUMNS


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("lost", [19, 150])
def test_a_truncated_file_is_named(tmp_path, name, lost):
    path = tmp_path / name
    WRITERS[name](pd.DataFrame(COLUMNS), path)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match=f"^Cannot read .*{name}.*truncated.*$"):
        contents(path)


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pa.table,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        lambda columns: pd.DataFrame(columns).convert_dtypes(),
        lambda columns: pd.DataFrame(columns).astype({"firm": "category"}),
        lambda columns: pd.DataFrame(columns).set_index(["worker", "firm"]),
        lambda columns: pd.DataFrame(columns).assign(odd=[1, "a", (), None]),
        lambda columns: pl.DataFrame(columns).cast({"firm": pl.Categorical}),
        lambda columns: pa.table(columns).to_reader(),
    ],
)
def test_frames_agree(make):
    assert contents(make(COLUMNS)) == COLUMNS


def test_polars_arrow_files(tmp_path):
    pl.DataFrame(COLUMNS).write_ipc(tmp_path / "views.arrow")
    pl.DataFrame(COLUMNS).cast({"firm": pl.Categorical}).write_ipc(tmp_path / "coded.arrow")
    assert contents(tmp_path / "views.arrow") == contents(tmp_path / "coded.arrow") == COLUMNS


def test_pandas_intervals_and_periods_are_labels():
    frame = pd.DataFrame(
        {
            "band": pd.cut([1, 9], [0.5, 5.5]),
            "month": pd.period_range("2001-01", periods=2, freq="M"),
        }
    )
    labels = akmvar.read(frame).read(["band", "month"]).labels
    assert labels["band"].to_pylist() == ["(0.5, 5.5]", None]
    assert labels["month"].to_pylist() == ["2001-01", "2001-02"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"x": [1], "y": [1, 2]}, "has 2 rows, but 'x' has 1"),
        ({"x": [1, ()], "y": [1, 2]}, "not of one plain type"),
        ({"x": np.ones((2, 2)), "y": [1, 2]}, "must be a vector"),
        ({"x": [[1]], "y": [1]}, "holds list"),
        ({"x": [1], "y": ["high"]}, "found 'high'"),
        ({"x": [1], "y": ["1,500"]}, "found '1,500'"),
        ({"x": [1], "y": np.array(["2001-01-01"], "datetime64[D]")}, "found date"),
        (np.ones((2, 2)), "not ndarray"),
        (None, "not NoneType"),
        ("absent.csv", "no such file"),
    ],
)
def test_unusable_data(data, cause):
    with pytest.raises(InputError, match=cause):
        akmvar.read(data).read(["x"], ["y"])


def test_hive_folder_and_glob_with_mixed_storage(tmp_path):
    parts = {
        "firm=007/a": {"worker": pa.array([1], pa.int8()), "y": pa.array([0.5], pa.float32())},
        "firm=7/a": {"worker": pa.array([Decimal(1)]), "y": pa.nulls(1)},
        "firm=b/a": {"worker": pa.nulls(1), "y": [2]},
        "firm=c%2Fd/a": {"worker": [4], "y": [3.0]},
        "firm=__HIVE_DEFAULT_PARTITION__/a": {"y": [Decimal("-1.25")], "worker": [3]},
    }
    for name, columns in parts.items():
        (tmp_path / name).parent.mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"{name}.parquet")
    for name in ("_SUCCESS", "_metadata", ".a.parquet.crc", "README.txt"):
        (tmp_path / name).write_text("PAR1" if name[0] in "._" else "notes")
    for data in (tmp_path, f"{tmp_path}/**/*.parquet", f"{tmp_path}/firm=*"):
        assert contents(data) == {
            "worker": [1, 1, 3, None, 4],
            "firm": ["007", "7", None, "b", "c/d"],
            "y": [0.5, None, -1.25, 2, 3],
        }


def test_parts_that_disagree(tmp_path):
    pq.write_table(pa.table({"firm": [7], "y": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"firm": ["007"]}), tmp_path / "b.parquet")
    with pytest.raises(InputError, match="store 'firm' as both int64 .* leading zeros"):
        akmvar.read(tmp_path).read(["firm"])
    with pytest.raises(InputError, match="b.parquet must have one column 'y'"):
        akmvar.read(tmp_path).read(["y"])
    with pytest.raises(InputError, match="named twice"):
        akmvar.read([tmp_path, tmp_path / "a.parquet"])
    (tmp_path / "a.csv").write_text("firm\n7\n")
    with pytest.raises(InputError, match="parquet and text files"):
        akmvar.read(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta table"):
        akmvar.read(tmp_path)


@pytest.mark.parametrize("threads", [1, 2])
def test_batches_are_bounded_and_repeatable(tmp_path, monkeypatch, threads):
    monkeypatch.setattr("akmvar.io.columnar.BATCH_ROWS", 3)
    firms = list("abcabcdxyz")
    pq.write_table(pa.table({"firm": pa.array(firms).dictionary_encode()}), tmp_path / "a.parquet")
    source = akmvar.read(tmp_path / "a.parquet")
    with session(threads):
        for _ in range(2):
            runs = [batch.labels["firm"].to_pylist() for batch in source.batches(["firm"])]
            assert runs == [firms[start : start + 3] for start in range(0, 10, 3)]


def test_parquet_loads_neither_pandas_nor_formulaic(tmp_path):
    pq.write_table(pa.table(COLUMNS), tmp_path / "a.parquet")
    script = """
import sys, akmvar
from akmvar.formula.terms import Factors, Terms
source = akmvar.read(sys.argv[1])
batch = source.read(["worker", "firm"], ["y"])
Terms("C(firm) + I((y - 40)**2)", source).matrix(batch), Factors("worker:firm", source).codes(batch)
Terms(None, source)
assert not {"pandas", "formulaic"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.parquet"], check=True)


@pytest.mark.parametrize(
    ("ids", "warns"),
    [
        (np.array([2.0**53, 1]), True),
        (np.array([2**24, 1], np.float32), True),
        (np.array([2.0**52, 1]), False),
        (np.array([2**62, 1], np.int64), False),
    ],
)
def test_float_ids_that_may_have_merged(tmp_path, ids, warns):
    sources = [akmvar.read({"id": ids})]
    if ids.dtype.kind == "f":
        pd.DataFrame({"id": ids}).to_stata(tmp_path / "a.dta")
        sources.append(akmvar.read(tmp_path / "a.dta"))
    for source in sources:
        source.read(numbers=["id"])
        assert source.warnings == []
        assert source.read(["id"]).labels["id"].to_pylist() == ids.tolist()
        assert any("may have merged" in warning for warning in source.warnings) == warns


def test_stata_value_labels_and_special_missing_values(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"region": [1.0, 2.0, 3.0, 4.0, 5.0, "a", None]}),
        str(tmp_path / "a.dta"),
        variable_value_labels={
            "region": {1: "North", 2: "Other", 3: "Other", 4: "5", "a": "Refused"}
        },
        missing_user_values={"region": ["a"]},
    )
    batch = akmvar.read(tmp_path / "a.dta").read(["region"], ["region"])
    expected = ["North", "Other (2)", "Other (3)", "5 (4)", "5", None, None]
    assert batch.labels["region"].to_pylist() == expected
    np.testing.assert_array_equal(batch.numbers["region"], [1, 2, 3, 4, 5, np.nan, np.nan])


def test_sas_special_missing_values(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"y": [1.5, None, None, 2.5]}), str(path))
    content, dot = path.read_bytes(), b"." + bytes(7)
    assert content.count(dot) == 2
    path.write_bytes(content.replace(dot, b"A" + bytes(7), 1))
    values = akmvar.read(path).read(numbers=["y"]).numbers["y"]
    np.testing.assert_array_equal(values, [1.5, np.nan, np.nan, 2.5])


def test_sas_labels_come_from_the_catalogue(tmp_path, monkeypatch):
    frame = pd.DataFrame({"sex": [1.0, 2.0]})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), variable_format={"sex": "SEXFMT"})
    (tmp_path / "formats.sas7bcat").write_text("Only SAS can write a catalogue.")
    with pytest.raises(InputError, match="formats.sas7bcat"):
        akmvar.read(tmp_path / "a.xpt")
    catalogue = SimpleNamespace(value_labels={"SEXFMT": {1.0: "Male", 2.0: "Female"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_: (None, catalogue))
    labels = akmvar.read(tmp_path / "a.xpt").read(["sex"]).labels["sex"]
    assert labels.to_pylist() == ["Male", "Female"]


def test_nlswork_equals_another_reader(reference_data, monkeypatch):
    monkeypatch.setattr("akmvar.io.statistical.BATCH_ROWS", 5000)
    path = reference_data / "nlswork.dta"
    expected, about = pyreadstat.read_dta(str(path))
    batch = akmvar.read(path).read(["race"], list(expected))
    for name in expected:
        np.testing.assert_array_equal(batch.numbers[name], expected[name].astype(float))
    races = expected["race"].map(about.variable_value_labels["race"])
    assert batch.labels["race"].to_pylist() == races.tolist()


def test_column_names():
    source = akmvar.read({"Worker": [1], "firm": [1], "FIRM": [1], "1": [1]})
    assert [source.resolve(name) for name in ("worker", "FIRM", "1", 2)] == [
        "Worker",
        "FIRM",
        "1",
        "firm",
    ]
    with pytest.raises(InputError, match="'Firm' names 2 columns"):
        source.resolve("Firm")
    with pytest.raises(InputError, match="Did you mean 'Worker'"):
        source.resolve("wroker")
    with pytest.raises(InputError, match="Its columns are 'Worker', 'firm'"):
        source.resolve("9")


@pytest.mark.parametrize(("version", "byteorder"), [(117, "<"), (118, "<"), (118, ">")])
def test_long_strings_are_loaded_once_and_only_if_used(tmp_path, monkeypatch, version, byteorder):
    if byteorder == ">":
        pytest.importorskip("pandas", "3", "Earlier versions write such a file wrongly.")
    firms = ["Åre", "", "b" * 30, "Åre", "c"]
    frame = pd.DataFrame({"firm": firms, "town": firms[::-1], "y": [1, np.nan, 3, 4, 5]})
    path = tmp_path / "a.dta"
    frame.to_stata(path, version=version, byteorder=byteorder, convert_strl=["firm"])
    loads, load = [], pd.io.stata.StataReader._read_strls
    monkeypatch.setattr(pd.io.stata.StataReader, "_read_strls", lambda r: loads.append(load(r)))
    monkeypatch.setattr("akmvar.io.statistical.BATCH_ROWS", 2)
    source, expected = akmvar.read(path), pd.read_stata(path).replace("", None)
    loads.clear()
    batch = source.read(["town"], ["y"])
    assert not loads and batch.labels["town"].to_pylist() == [f or None for f in firms[::-1]]
    np.testing.assert_array_equal(batch.numbers["y"], frame["y"])
    found = source.read(["firm"]).labels["firm"]
    assert len(loads) == 1 and found.equals(pa.array(expected["firm"], found.type))


def test_a_lazy_frame_is_run_once_and_without_its_unused_columns():
    rng, runs = np.random.default_rng(0), []
    frame = pl.DataFrame(dict(zip("axzyw", rng.normal(size=(5, 40)), strict=True)))

    def counted(name):
        return pl.col(name).map_batches(lambda s: runs.append(name) or s, pl.Float64)

    lazy = frame.lazy().with_columns(map(counted, "wxyz"))
    options = {"zero": "I(X**2)", "where": "z > -2", "se": "hc3"}
    with pytest.warns(Warning, match="many restrictions"):
        found, expected = (akmvar.test(data, "4", **options).to_dict() for data in (lazy, frame))
    assert sorted(runs) == ["x", "y", "z"] and found["estimate"] == expected["estimate"]
