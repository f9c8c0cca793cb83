import errno
import json
import os
import signal
import subprocess
import sys
import warnings

import pytest

import akmvar
from akmvar.cli import COMMANDS, run
from akmvar.result import Result


@pytest.fixture
def panel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(["simulate", "panel.parquet", "--workers", "400"]) == 0
    return "panel.parquet"


@pytest.fixture
def refused(capsys):
    def check(arguments, cause, code=2):
        capsys.readouterr()
        assert run(arguments) == code
        out, err = capsys.readouterr()
        assert (out, err.count("\n")) == ("", 1)
        assert cause in err

    return check


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from akmvar.cli import COMMANDS, run;"
        "assert not any(run([*name, '--help']) for name in [[], *zip(COMMANDS)]);"
        "assert not {'numpy', 'numba', 'pyarrow', 'rich'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(f"Usage: akmvar {name} " in done.stdout for name in COMMANDS)


def test_the_command_and_the_function_agree(panel, capsys):
    capsys.readouterr()
    assert run(["decompose", panel, "--json", "a.json", "--report", "a.html"]) == 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", akmvar.AkmvarWarning)
        result = akmvar.decompose(panel)
    assert result.summary().startswith(capsys.readouterr().out.rstrip())
    assert akmvar.load("a.json").components == result.components
    assert sorted(os.listdir()) == ["a.html", "a.json", panel]


def test_repeated_lists_add_up_and_other_repeats_get_a_warning(panel, capsys):
    def record(options):
        capsys.readouterr()
        assert run(["twoway", panel, "--json", "-", *options.split()]) == 0
        return json.loads(capsys.readouterr().out)

    once = record("--outcome y --cluster worker,firm --absorb year,female --controls age+true_firm")
    twice = record(
        "--outcome age --outcome y --cluster worker --cluster firm --absorb year --absorb female "
        "--controls age --controls true_firm"
    )
    assert twice["coefficients"] == once["coefficients"]
    assert twice["warning_codes"] == ["data.repeated_option", *once["warning_codes"]]
    assert twice["warnings"][0].startswith("--outcome was given more than once")
    assert run(["simulate", "b.csv", "--workers", "10", "--workers", "20"]) == 0
    assert "--workers was given more than once" in capsys.readouterr().err


def test_several_files_are_one_table(panel, capsys):
    assert run(["simulate", "more.csv", "--workers", "100"]) == 0
    capsys.readouterr()
    model = ["--outcome", "y", "--cluster", "worker,firm", "--json", "-"]
    assert run(["twoway", panel, "more.csv", *model]) == 0
    rows = sum(akmvar.simulate(workers=workers).num_rows for workers in (400, 100))
    assert json.loads(capsys.readouterr().out)["sample"]["rows"] == rows


def test_json_is_alone_on_standard_output(panel):
    arguments = "decompose", panel, "--se", "none", "--controls", "year + I(2*year)", "--json", "-"
    done = subprocess.run([sys.executable, "-m", "akmvar", *arguments], capture_output=True)
    record = json.loads(done.stdout)
    assert done.returncode == 0
    assert done.stderr.decode().count("Warning:") == len(record["warnings"]) > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("decompose", "Missing argument 'FILE'"),
        ("decomposed panel.parquet", "No such command"),
        ("decompose absent.parquet", "absent.parquet"),
        ("decompose panel.parquet --wroker id", "--worker"),
        ("decompose panel.parquet --threads 0", "--threads"),
        ("decompose panel.parquet --outcome wage", "wage"),
        ("decompose panel.parquet --report r.pdf", "end its name in .html"),
        ("decompose panel.parquet --controls age female", "words in quotes"),
        ("show panel.parquet", "not a saved result"),
    ],
)
def test_bad_input_gets_one_line(panel, refused, arguments, cause):
    refused(arguments.split(), cause)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--json panel.parquet", "panel.parquet"),
        ("--report absent/a.html", "absent"),
        ("--json a --report ./a", "--json and --report are both"),
        ("--json a --effects a", "--json and --effects are both"),
        ("--report -", "only --json"),
    ],
)
def test_outputs_are_checked_before_the_work(panel, refused, monkeypatch, options, cause):
    monkeypatch.setattr(akmvar, "decompose", lambda *_, **__: pytest.fail("The work began."))
    refused(["decompose", panel, *options.split()], cause)
    assert os.listdir() == [panel]


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "Out of memory"),
        (OSError(errno.ENOSPC, "No space left on device"), "The disk is full"),
        (akmvar.ConvergenceError("It did not\nconverge."), "It did not converge."),
    ],
)
def test_other_failures_get_one_line(panel, refused, monkeypatch, error, cause):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(akmvar, "decompose", fail)
    refused(["decompose", panel], cause, code=1)


@pytest.mark.parametrize(("gigabytes", "expected"), [("3.9", []), ("100", ["kept"])])
def test_a_heap_is_kept_only_with_memory_to_spare(panel, monkeypatch, gigabytes, expected):
    calls = []
    monkeypatch.setenv("AKMVAR_MEMORY_GB", gigabytes)
    monkeypatch.setattr("akmvar.cli.estimating.keep_freed_memory", lambda: calls.append("kept"))
    assert run(["decompose", panel, "--se", "none"]) == 0
    assert calls == expected


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")
def test_a_write_that_fails_part_way_leaves_the_old_file(request, tmp_path):
    saved = request.path.parents[1] / "report" / "format_1" / "decompose.json"
    (tmp_path / "a.json").write_text("old")
    code = (
        "import resource, sys, akmvar, akmvar.io; result = akmvar.load(sys.argv[1]);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); result.to_json('a.json')"
    )
    done = subprocess.run([sys.executable, "-Bc", code, saved], cwd=tmp_path, capture_output=True)
    assert b"File too large" in done.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.json": "old"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "work", ["time.sleep(600)", "hashlib.pbkdf2_hmac('sha1', b'', b'', 2**30)"]
)
def test_ctrl_c_stops_python_and_compiled_code_alike(work):
    code = f"""
import hashlib, signal, threading, time, akmvar.cli.demo
signal.signal(signal.SIGINT, signal.default_int_handler)
def work(**options):
    threading.Timer(0.2, print, ["working"], {{"flush": True}}).start()
    {work}
akmvar.cli.demo.command.callback = work
akmvar.cli.main()
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, "demo"], **pipes) as process:
        try:
            assert process.stdout.readline() == b"working\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == (b"", b"")
        finally:
            process.kill()
    assert process.returncode == 130


def test_the_demo_corrects_towards_the_truth(capsys):
    assert run(["demo", "--json", "-"]) == 0
    record = json.loads(capsys.readouterr().out)
    for term in ("var_firm", "cov"):
        found, truth = record["components"][term], record["truth"][term]
        assert abs(found["estimate"] - truth) < 2 * found["se"]["l2co"]
        assert abs(found["estimate"] - truth) < abs(found["plug_in"] - truth)
    assert run(["demo"]) == 0
    assert "Truth" in capsys.readouterr().out


@pytest.mark.parametrize("medium", ["text", "markdown", "latex"])
def test_show_sets_results_side_by_side(record, medium, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, value in (("early", 0.125), ("late", 0.375)):
        record["components"]["var_firm"]["estimate"] = value
        Result("decompose", record).to_json(f"{name}.json")
    assert run(["show", "early.json", "late.json", "--format", medium]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any(0 <= line.find("early") < line.find("late") for line in lines)
    assert any(
        "Var(firm)" in line and 0 < line.find("0.125") < line.find("0.375") for line in lines
    )


def test_show_keeps_the_digits_of_a_result_on_a_smaller_scale(record, tmp_path, capsys):
    for name, value in (("logs", 0.125), ("levels", 4e7)):
        record["components"]["var_firm"]["estimate"] = value
        Result("decompose", record).to_json(tmp_path / f"{name}.json")
    assert run(["show", str(tmp_path / "logs.json"), str(tmp_path / "levels.json")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any("0.125" in line and "40,000,000" in line for line in lines)


def test_show_takes_any_mixture_of_commands(request, capsys):
    files = sorted((request.path.parents[1] / "report" / "format_1").glob("*.json"))
    assert run(["show", *map(str, files)]) == 0
    assert capsys.readouterr().out.splitlines()[2].split() == [file.stem for file in files]


def test_show_prints_and_reports_one_result(record, tmp_path, monkeypatch, capsys, refused):
    monkeypatch.chdir(tmp_path)
    result = Result("decompose", record)
    result.to_json("a.json")
    assert run(["show", "a.json", "--report", "a.html", "--min-count", "30"]) == 0
    assert result.summary().startswith(capsys.readouterr().out.rstrip())
    assert "under 30" in (tmp_path / "a.html").read_text(encoding="utf-8")
    refused(["show", "a.json", "--report", "a.json"], "a.json")
    refused(["show", "a.json", "a.json", "--names", "one"], "2 different names")
