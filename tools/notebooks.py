"""Runs the notebooks, and keeps their outputs small.

python -m tools.notebooks [NOTEBOOK ...]
"""

import base64
import os
import re
import sys
import tempfile
import time
from pathlib import Path

from tools.pages import ROOT, shrunk

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def run(path: Path):
    """The notebook with fresh outputs. Its first cell, which installs, is run like the rest."""
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    environment = {name: x for name, x in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        client = nbclient.NotebookClient(
            notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}
        )
        client.execute(env=environment | {"PYTHONPATH": str(ROOT)})
    return notebook


def remake(path: Path) -> None:
    import nbformat

    notebook = run(path)
    notebook.metadata = {
        "kernelspec": notebook.metadata.kernelspec,
        "language_info": {"name": "python"},
    }
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Standard error and widgets hold only progress bars.
        cell.outputs = [
            x
            for x in cell.outputs
            if x.get("name") != "stderr" and not any("widget" in kind for kind in x.get("data", ()))
        ]
        for data in (x.data for x in cell.outputs if "image/png" in x.get("data", ())):
            data["image/png"] = base64.b64encode(
                shrunk(base64.b64decode(data["image/png"]))
            ).decode()
    scratch = re.escape(tempfile.gettempdir()) + r"/tmp\w+/"
    path.write_text(re.sub(scratch, "", nbformat.writes(notebook)) + "\n", "utf-8")


if __name__ == "__main__":
    for each in list(map(Path, sys.argv[1:])) or NOTEBOOKS:
        began = time.monotonic()
        remake(each)
        print(f"{each.name}: {time.monotonic() - began:.0f} s", flush=True)
