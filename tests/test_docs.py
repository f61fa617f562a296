"""The manual's code runs, its links lead somewhere, and it names everything public."""

import re
from pathlib import Path

import pytest

import jaxabc

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


FITTING = {"adjustment", "checking", "microsatellites", "model-choice", "python", "simplex", "sis"}
FITTING |= {"other-libraries", "events"}
MARKS = {stem: [pytest.mark.slow] for stem in FITTING} | {"algorithms": [pytest.mark.examples]}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=MARKS.get(page.stem, []))
        for page in PAGES
        if blocks(page)
    ],
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "example"}
    for code in blocks(page):
        exec(compile(code, page.name, "exec"), namespace)


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    spaces = ("models", "distances", "random", "checks", "plots", "baselines", "algorithms")
    names = [
        name
        for module in (jaxabc, *(getattr(jaxabc, s) for s in spaces))
        for name in module.__all__
    ]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []
