import ast
import json
import os
from pathlib import Path

import pytest

import jaxabc

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@every_notebook
def test_a_notebook_has_no_outputs_and_uses_only_public_names(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert not any(cell["outputs"] for cell in cells)
    modules = {"jaxabc": jaxabc, "models": jaxabc.models}
    modules |= {f"jaxabc.{name}": getattr(jaxabc, name) for name in ("plots", "checks", "random")}
    for node in ast.walk(ast.parse("\n".join("".join(cell["source"]) for cell in cells))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert "jaxabc." not in ast.unparse(node)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in modules:
            assert node.attr in modules[ast.unparse(node.value)].__all__


@pytest.mark.slow
@every_notebook
def test_a_notebook_runs_and_draws_without_a_warning(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    nbformat.write(notebook, tmp_path / path.name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "JaxabcWarning" in output.get("text", "")]
