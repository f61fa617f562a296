import ast
import json

import pytest

import jaxabc
from tools import notebooks

every_notebook = pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.stem)


@every_notebook
def test_a_notebook_keeps_small_outputs_and_uses_only_public_names(path):
    first, *cells = [
        c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"
    ]
    assert "%pip install" in "".join(first["source"]) and "Device" in str(first["outputs"])
    assert "image/png" in str(cells) and path.stat().st_size < 200_000
    modules = {"jaxabc": jaxabc, "models": jaxabc.models}
    modules |= {f"jaxabc.{name}": getattr(jaxabc, name) for name in ("plots", "checks", "random")}
    for node in ast.walk(ast.parse("\n".join("".join(cell["source"]) for cell in cells))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert "jaxabc." not in ast.unparse(node)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in modules:
            assert node.attr in modules[ast.unparse(node.value)].__all__


@pytest.mark.slow
@every_notebook
def test_a_notebook_runs_and_draws_without_a_warning(path):
    notebook = notebooks.run(path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "JaxabcWarning" in output.get("text", "")]
