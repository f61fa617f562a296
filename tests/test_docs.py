"""The manual's code runs, its links lead somewhere, and it names everything public."""

import re
from pathlib import Path

import pytest

import jaxabc
from tools import pages
from tools.pages import PAGES, ROOT

QUICK = {"files", "plots", "priors", "simulators", "summaries", "sweeps", "command-line", "scale"}
MARKS = dict.fromkeys(QUICK, ()) | dict.fromkeys(
    ["README", "tutorial", "algorithms"], pytest.mark.examples
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=MARKS.get(page.stem, pytest.mark.slow))
        for page in PAGES
        if pages.BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_code_runs_and_makes_the_figures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "```output\n```" not in pages.run(page)
    assert [x.name for x in pages.figures(page) if not Path(x.name).exists()] == []


def test_no_python_hides_from_the_tests():
    for page in PAGES:
        text = page.read_text("utf-8")
        kinds = re.findall(r"^ *```(.*)$", text, re.MULTILINE)[::2]
        assert set(kinds) <= {"python", "output", "bash", "text"}, page.name
        assert kinds.count("python") == len(pages.BLOCK.findall(text)), page.name


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_shows_everything_public():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    assert sorted(re.findall(r"::: jaxabc\.(\w+)\n", text)) == sorted(jaxabc.__all__)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    spaces = ("models", "distances", "random", "checks", "plots", "baselines", "algorithms")
    names = [
        name
        for module in (jaxabc, *(getattr(jaxabc, s) for s in spaces))
        for name in module.__all__
    ]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []
