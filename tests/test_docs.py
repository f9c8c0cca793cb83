"""Every `python`, `sh` and `r` block of the README and the manual runs, in an empty folder."""

import fnmatch
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import pyplot

import akmvar
from akmvar import cli

pytestmark = pytest.mark.filterwarnings("ignore::akmvar.AkmvarWarning")

ROOT = Path(__file__).parent.parent
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
BLOCK = re.compile(r"^( *)```(python|sh|r)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)

# The only blocks that are not run: shell blocks that install, build or start a long study.
SKIPPED = re.compile(
    r"^\s*(pip|python3? -m (pip|venv)|git|make|apt-get|sudo) |\b(benchmarks|validation)[/.]",
    re.MULTILINE,
)

# A line that needs no shell: akmvar, plain or quoted words, and perhaps a file for the output.
PLAIN = re.compile(r"""akmvar((?: +(?:[\w.,:=/+-]+|"[^"$`\\!]*"|'[^']*'))+)(?: > ([\w.]+))?""")


def blocks(name, text):
    found = []
    for match in BLOCK.finditer(text):
        indent, language, code = match.groups()
        if not (language == "sh" and SKIPPED.search(code)):
            line = text.count("\n", 0, match.start()) + 1
            found.append((language, f"{name}:{line}", re.sub(f"(?m)^{indent}", "", code)))
    return found


def program(*words, script=None):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(words, input=script, text=True, env={**os.environ, "PATH": path}, check=True)


def shell(code, start_akmvar):
    """Starting akmvar takes longer than most examples, so plain lines run in this process."""
    lines = [PLAIN.fullmatch(line) for line in code.replace("\\\n", "").splitlines()]
    if start_akmvar or not all(lines):
        return program("bash", "-e", "-o", "pipefail", "-c", code)
    for line in lines:
        with open(line[2] or os.devnull, "w", encoding="utf-8") as output, redirect_stdout(output):
            assert cli.run(shlex.split(line[1])) == 0


def run(found, start_akmvar=False):
    """A page's Python blocks share their names, and so do its R blocks."""
    pyplot.switch_backend("agg")
    names = {"__name__": "__main__"}
    if script := "".join(code for language, _, code in found if language == "r"):
        program("Rscript", "--vanilla", "-", script=script)
    for language, place, code in found:
        print("---", place)
        if language == "python":
            exec(compile(code, place, "exec"), names)
        elif language == "sh":
            shell(code, start_akmvar)
    pyplot.close("all")


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


EXAMPLES = {page: blocks(page, text) for page, text in PAGES.items()}


@pytest.mark.parametrize("page", [name for name, found in EXAMPLES.items() if found])
def test_examples_run(page, empty_folder):
    if any(language == "r" for language, *_ in EXAMPLES[page]) and not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    run(EXAMPLES[page], start_akmvar=page == "README.md")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", PAGES[page], flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)
    folder = (ROOT / page).parent
    assert [target for target in targets if not (folder / target).exists()] == []


def test_every_warning_code_is_listed_and_no_other():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "akmvar").rglob("*.py"))
    code = r"(?:data|model|estimate|inference|precision)\.[\w{}]+"
    raised = {re.sub(r"{\w+}", "*", found) for found in re.findall(f'"({code})"', source)}
    listed = re.findall(f"(?m)^\\| `({code})` ", PAGES["docs/reference/warnings.md"])
    matched = {pattern: fnmatch.filter(listed, pattern) for pattern in raised}
    assert [pattern for pattern, rows in matched.items() if not rows] == []
    assert set().union(*matched.values()) == set(listed)


def test_the_stata_page_has_options_that_work(empty_folder):
    names = {"worker": "id", "firm": "employer", "y": "lwage"}
    akmvar.simulate(workers=200).to_pandas().rename(columns=names).to_stata("panel.dta")
    lines = re.findall(r"shell akmvar (.*?) >", PAGES["docs/how-to/stata.md"].replace("///\n", ""))
    assert [cli.run(shlex.split(line)) for line in lines] == [0, 0]
    assert "var_mean_worker" in set(pd.read_stata("estimates.dta")["term"])
    assert "firm_effect_se" in pd.read_stata("effects/firms.dta")


def test_the_citation_names_this_version():
    assert f"\nversion: {akmvar.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize(
    ("broken", "error"),
    [
        ("```python\n1 / 0\n```", ZeroDivisionError),
        ("```sh\nfalse\ntrue\n```", subprocess.CalledProcessError),
        ("```sh\nakmvar show absent.json > a.txt\nakmvar --help\n```", AssertionError),
    ],
)
def test_a_broken_example_is_noticed(broken, error, empty_folder):
    text = f"```sh\nmake demo\n```\n```text\nnot code\n```\n{broken}\n"
    found = blocks("page.md", text)
    assert [place for _, place, _ in found] == ["page.md:7"]
    with pytest.raises(error):
        run(found)
