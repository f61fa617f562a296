"""Runs the manual's code, and keeps what it prints and draws.

    python -m tools.pages [PAGE ...]

A page's Python blocks run in order, in an empty folder. A block of `output` that follows one gets
what it printed, and each of the page's figures is the file of that name that its code saved.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(\n```output\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
CLUSTER = "# A fragment, which needs a cluster."


def figures(page: Path) -> list[Path]:
    return [page.parent / x for x in re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text("utf-8"))]


def run(page: Path) -> str:
    """Run its code in this folder, and give its text with fresh outputs."""
    import matplotlib

    matplotlib.use("agg")
    namespace = {"__name__": "example"}

    def refreshed(block: re.Match) -> str:
        if block[1].startswith(CLUSTER):
            compile(block[1], page.name, "exec")
            return block[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], page.name, "exec"), namespace)
        output = f"\n```output\n{printed.getvalue()}```\n" if block[2] else ""
        return f"```python\n{block[1]}```\n{output}"

    try:
        with matplotlib.rc_context({"savefig.dpi": 110}):
            return BLOCK.sub(refreshed, page.read_text("utf-8"))
    finally:
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")


def shrunk(picture: bytes) -> bytes:
    """The same PNG in 128 colours, at about a third of the size."""
    from PIL import Image

    saved = io.BytesIO()
    image = Image.open(io.BytesIO(picture)).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(saved, "png", optimize=True)
    return saved.getvalue()


def remake(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        before, text = page.read_text("utf-8"), run(page)
        for figure in figures(page):
            figure.write_bytes(shrunk(Path(figure.name).read_bytes()))
    if text != before:
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(each.name, file=sys.stderr, flush=True)
        remake(each)
