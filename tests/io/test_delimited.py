"""CSV as people save it gives the clean file's columns, or a message that names the cause."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest

import akmvar
from akmvar import InputError
from akmvar.io import limits, records, text

HEADER = ["worker", "firm", "year", "y"]
ROWS = [
    [1 + i // 2, ["007", "07", "7", "Café Ørsted"][i % 4], 2001 + i % 2, (i - 3) * 411.25]
    for i in range(12)
]


def lines(separator=",", decimal=".", number="{}", cell="{}", header=HEADER):
    marks = str.maketrans(".,", ",.") if decimal == "," else {}
    rows = [[*row[:3], number.format(row[3]).translate(marks)] for row in ROWS]
    return [separator.join(map(cell.format, row)) for row in filter(None, [header, *rows])]


def saved(lines, encoding="utf-8", ending="\n"):
    return "".join(line + ending for line in lines).encode(encoding)


@pytest.fixture(params=["one block", "many blocks", "steps about as long as a line"])
def opened(request, tmp_path, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(text, "BLOCK", 23)
    elif request.param != "one block":
        monkeypatch.setattr(records, "_CACHED", 32)

    def opened(content, **options):
        path = tmp_path / "panel.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return akmvar.read(path, **options)

    return opened


def rows_of(source, names=HEADER):
    batch = source.read(labels=names[:3], numbers=names[3:])
    columns = [*(array.to_pylist() for array in batch.labels.values()), *batch.numbers.values()]
    return [list(row) for row in zip(*columns, strict=True)]


SAME = {
    "clean": saved(lines()),
    "byte-order mark": saved(lines(), "utf-8-sig"),
    "UTF-16": saved(lines("\t"), "utf-16", "\r\n"),
    "UTF-16 with no mark": saved(lines(), "utf-16-be"),
    "UTF-32": saved(lines(), "utf-32"),
    "carriage returns": saved(lines(), ending="\r"),
    "decimal commas": saved(lines(";", ",")),
    "decimal commas and tabs": saved(lines("\t", ",")),
    "quoted decimal commas": saved(lines(",", ",", cell='"{}"')),
    "thousands": saved(lines(";", ",", "{:,}")),
    "quoted thousands": saved(lines(number="{:,}", cell='"{}"')),
    "exponents": saved(lines(number="{:+E}")),
    "pipes": saved(lines("|")),
    "padding": saved(lines(" , ")),
    "padded quotes": saved(lines(", ", cell='"{}"')),
    "aligned by spaces": saved(lines("   ", cell=' "{}"')),
    "upper case": saved(lines(header=[name.upper() for name in HEADER])),
    "empty rows": saved(["", *lines()[:4], "", ",,,", "  ", '"","","",""', *lines()[4:], ",,,"]),
    "trailing separators": saved([line + "," for line in lines()]),
    "trailing separators below the header": saved(lines()[:1] + [f"{x}," for x in lines()[1:]]),
    "Excel's hint": saved(["sep=;", *lines(";", ",")]),
    "end-of-file mark": saved(lines()) + b"\x1a",
    "gzip": gzip.compress(saved(lines(), "utf-16")),
    "bzip2": bz2.compress(saved(lines())),
    "xz": lzma.compress(saved(lines())),
    "zstd": pa.compress(saved(lines()), "zstd", asbytes=True),
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_result_silently(opened, name):
    source = opened(SAME[name])
    assert rows_of(source) == ROWS
    assert source.warnings == []


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (saved(lines(";", ","), "cp1252"), "read as cp1252"),
        (saved(["Wages, 2001-2002", "", *lines()]), "Skipped 1 line"),
        (saved(["Wages;;;", "Source:;register;;", ";;;", *lines(";", ",")]), "Skipped 2 line"),
        (saved(["# exported 2024", *lines()]), "Skipped 1 line"),
        (saved(lines())[:-1], "no line ending"),
    ],
)
def test_gives_the_clean_result_and_says_what_it_assumed(opened, content, warning):
    source = opened(content)
    assert rows_of(source) == ROWS
    assert [warning in found for found in source.warnings] == [True]


def test_zip_of_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "panel.zip", "w") as archive:
        archive.writestr("panel.csv", saved(lines()))
    assert rows_of(akmvar.read(tmp_path / "panel.zip")) == ROWS


def test_no_header_means_positions(opened):
    source = opened(saved(lines(header=None)))
    assert rows_of(source, [1, "2", 3, 4]) == ROWS
    with pytest.raises(InputError, match="no header, so give positions from 1 to 4"):
        source.resolve("worker")


def test_a_first_row_with_gaps_is_data(opened):
    assert opened("1,,NA\n2,5,0.5\n3,6,0.25\n").read([1]).labels[1].to_pylist() == [1, 2, 3]


def test_options_settle_what_is_ambiguous(opened):
    content = "Płace;a\nfirm;y\nŁódź;1.234\n".encode("cp1250")
    for decimal, value in [(".", 1.234), (",", 1234)]:
        source = opened(content, encoding="cp1250", decimal=decimal, skip_lines=1, separator=";")
        batch = source.read(["firm"], ["y"])
        assert (batch.labels["firm"].to_pylist(), batch.numbers["y"]) == (["Łódź"], [value])
    assert opened("0,1,2\n5,6,7\n", header=True).read().rows == 1
    assert opened("0,1,2\n5,6,7\n", header=False).read().rows == 2


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("y,x\n1.234,1\n", 1.234),
        ('y,x\n"1,234",0.5\n', 1234),
        ("y;x\n1,234;0,5\n", 1.234),
        ("y;x\n1.234;0,5\n", 1234),
        ("y;x\n1.234;1\n0.125;1\n", 1.234),
        ("y;x\n1\u00a0234,5;1\n", 1234.5),
        ("y,x\nTRUE,1\nFALSE,1\n", 1),
    ],
)
def test_the_file_shows_its_decimal_mark(opened, content, value):
    assert opened(content).read(numbers=["y"]).numbers["y"][0] == value


@pytest.mark.parametrize("mark", [".", "NA", "", " ", '""', ".a", "NaN", "#N/A"])
def test_missing_values(opened, mark):
    batch = opened(f"id,y,z\n1,0.5,1\n{mark},{mark},1\n").read(["id"], ["y"])
    assert batch.labels["id"].to_pylist() == [1, None]
    np.testing.assert_array_equal(batch.numbers["y"], [0.5, np.nan])


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (
            ["12345678901234567", "", "12345678901234568"],
            [12345678901234567, None, 12345678901234568],
        ),
        (["1" * 25, "1" * 24 + "2"], ["1" * 25, "1" * 24 + "2"]),
        (["7"] * 80 + ["007"], ["7"] * 80 + ["007"]),
        (["A B", "A\u00a0B"], ["A B", "A B"]),
        (["A\u00a0B"], ["A\u00a0B"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["7.0", "", "8"], [7, None, 8]),
        (
            ['"a,b"', '"two\nlines"', '"say ""hi"""', '5" disk'],
            ["a,b", "two\nlines", 'say "hi"', '5" disk'],
        ),
    ],
)
def test_ids_keep_their_spelling(opened, cells, labels):
    source = opened("id,y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert source.read(["id"]).labels["id"].to_pylist() == labels
    assert source.warnings == []


def test_ids_that_a_spreadsheet_rounded_warn(opened):
    source = opened("id,y\n1.23457E+16,1\n1.23457E+16,2\n")
    source.read(["id"])
    assert "may have merged" in source.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x;y\n1;1.234\n2;5.678\n", "'1.234' in column 'y'.*decimals or thousands"),
        ('x,y\n1,"1,234"\n', "decimals or thousands"),
        ("x;y\n1;0.5\n2;0,25\n", "both decimal points and decimal commas"),
        ("x,y\n1,0.5\n2,about 3\n3,1\n", "found 'about 3'"),
        ("x,y\n1,2\n\n3,4\n5", "line 5 has 1 fields, not 2. The file is truncated"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "line 3 has 3 fields"),
        ("x,y\n1,2,5\n3,4,5\n", "line 1 has 2 fields, but the rows below have 3"),
        ('x,y\n0,1\n"a,1\nb,2\n"c,3\nd,4\n', "quotation mark on line 3"),
        ("x,y,Y,y\n1,2,3,4\n", "'y' names 2 columns"),
        ("0,1,2\n5,6,7\n", "a header or a row of data"),
        ("A1,2,3\n4,5,6\n7,8,9\n", "a header or a row of data"),
        ("x,y\né,1\n".encode() + "é,2\n".encode("cp1252"), "only part of it is UTF-8"),
        (saved(lines(), "utf-16")[:-1], "truncated"),
        (gzip.compress(saved(lines()))[:-12], "truncated"),
        (bytes(range(256)), "NUL bytes"),
        ("", "empty"),
        ("\n\n", "no rows"),
    ],
)
def test_names_the_cause(opened, content, cause):
    with pytest.raises(InputError, match=cause) as error:
        opened(content).read(numbers=["y"])
    assert "panel.csv" in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    "options", [{"encoding": "zip"}, {"separator": ";;"}, {"decimal": "x"}, {"skip_lines": -1}]
)
def test_bad_options(opened, options):
    with pytest.raises(InputError, match=next(iter(options))):
        opened("x,y\n1,2\n", **options)


def test_limits(opened, monkeypatch):
    for name, value in [("GROWTH_FLOOR", 0), ("GROWTH", 20), ("LINE_CHARACTERS", 99)]:
        monkeypatch.setattr(limits, name, value)
    with pytest.raises(InputError, match="unpacks to over 20 times"):
        opened(gzip.compress(b"1,2\n" * 10_000)).read()
    monkeypatch.setattr(text, "BLOCK", limits.LINE_CHARACTERS)
    with pytest.raises(InputError, match="line is longer than the limit"):
        opened("x,y\n1," + "2" * 500)
    monkeypatch.setattr(limits, "ROWS", 11)
    with pytest.raises(InputError, match="more rows"):
        opened(saved(lines())).read()
    monkeypatch.setattr(limits, "COLUMNS", 3)
    with pytest.raises(InputError, match="over 3 columns"):
        opened(saved(lines()))


def test_parts_agree_on_their_ids(tmp_path):
    for number, body in enumerate(["7,1\n8.0,1\n", "", "007,0.5\n8.0,1\n"]):
        (tmp_path / f"part-{number}.csv").write_text("id,y\n" + body)
    batch = akmvar.read(tmp_path).read(["id"], ["y"])
    assert batch.labels["id"].to_pylist() == ["7", "8", "007", "8"]
    assert batch.numbers["y"].tolist() == [1, 1, 0.5, 1]


def test_a_file_too_large_to_cache_is_parsed_again(opened, monkeypatch):
    monkeypatch.setattr("akmvar.io.opening._CACHE_BYTES", 0)
    source = opened(SAME["decimal commas"])
    assert rows_of(source) == rows_of(source) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_late_surprises_are_read_as_early_ones_are(opened, encoding, monkeypatch):
    monkeypatch.setattr("akmvar.io.delimited.SAMPLE_LINES", 3)
    plain = "id,code,y\n" + "a,1,0.5\n" * 6
    source = opened((plain + ',,\n"Å\r\nb", 01 ,NA\r\nc,-0,7\n').encode(encoding))
    batch = source.read(["id", "code", "y"], ["y"])
    assert batch.labels["id"].to_pylist() == ["a"] * 6 + ["Å\nb", "c"]
    assert batch.labels["code"].to_pylist() == ["1"] * 6 + ["01", "-0"]
    assert batch.labels["y"].to_pylist() == ["0.5"] * 6 + [None, "7"]
    np.testing.assert_array_equal(batch.numbers["y"], [0.5] * 6 + [np.nan, 7])
    assert len(source.warnings) == (encoding != "utf-8")
    with pytest.raises(InputError, match="only part of it is UTF-8"):
        opened(f"{plain}Å,1,1\n{plain}".encode() + b"\xc5,1,1\n").read(["id"])


def test_a_quoted_line_ending_reads_alike_wherever_a_step_ends(opened):
    """Arrow would drop the second byte of one that a step cuts in two."""
    rows = [f'{"1" * (1 + length % 7)},"a\r\nb"' for length in range(70)]
    labels = opened(saved(["x,y", *rows], ending="\r\n")).read(labels=["y"]).labels["y"]
    assert labels.to_pylist() == ["a\nb"] * len(rows)
