"""A label stays text in every medium."""

import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

from akmvar.report import latex, markdown, page


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), set()
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.add(data)


def test_html(hostile):
    result, labels = hostile
    for html in (result._repr_html_(), page.render(result.to_dict(), 10)):
        parsed = Page(html)
        assert "script" not in parsed.tags
        assert set(labels[:4]) <= parsed.texts


def test_latex(hostile):
    source = hostile[0].to_latex()
    assert r"50\%\_a\&b" in source
    assert r"\$\textbackslash{}frac\{\$ {[}x{]}\textbar{}{*}y{*}" in source
    for columns, body in re.findall(r"begin{tabular}{(\w+)}(.*?)\\end{tabular}", source, re.DOTALL):
        for row in (line for line in body.splitlines() if line.endswith(r"\\")):
            assert len(re.findall(r"(?<!\\)&", row)) == len(columns) - 1
            assert not re.search(r"(?<!\\)[%_#^~<>]", row)
    assert latex.escape("--log") == "-{}-log"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles(hostile, with_every_exhibit, tmp_path):
    (tmp_path / "tables.tex").write_text(hostile[0].to_latex() + with_every_exhibit.to_latex())
    paper = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{tables}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "-jobname=paper", paper]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout


def test_markdown(hostile):
    from markdown_it import MarkdownIt  # Comes with Rich.

    result, labels = hostile
    parsed = Page(MarkdownIt().enable("table").render(result.to_markdown()))
    assert not {"script", "em", "a"} & parsed.tags
    assert set(labels[:4]) <= parsed.texts
    assert markdown.escape("a|b") == r"a\|b"


def test_terminal(hostile):
    summary = hostile[0].summary()
    assert "\x1b" not in summary
    assert r"a\x1b[2J b" in summary


def test_figure(hostile):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    hostile[0].plot("split").savefig(io.BytesIO(), format="svg")
    figure = hostile[0].plot("estimates")
    figure.savefig(io.BytesIO(), format="png")  # Would fail if the dollars were read as maths.
    assert "Corrected, 50%_a&b = $\\frac{$ […" in [
        t.get_text() for t in figure.axes[0].get_yticklabels()
    ]
    pyplot.close("all")
