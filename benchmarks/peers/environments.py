"""An interpreter for each peer: this one if it has the peer, else a virtual environment's."""

import subprocess
import sys
from pathlib import Path

# sbijax brings its own JAX and a nightly TensorFlow Probability, and needs Python 3.12 or later.
REQUIREMENTS = {"elfi": "elfi>=0.8.8", "pyabc": "pyabc>=0.12", "sbijax": "sbijax>=0.4"}


def version(python, package):
    """The installed version, or None."""
    code = f"import importlib.metadata as m; print(m.version({package!r}))"
    if not Path(python).exists():
        return None
    return (
        subprocess.run([python, "-c", code], capture_output=True, text=True).stdout.strip() or None
    )


def interpreter(package, folder, base_python):
    """The Python that can import `package`, installed under `folder` on first use."""
    if package not in REQUIREMENTS or (package != "sbijax" and version(sys.executable, package)):
        return sys.executable
    python = folder / package / "bin" / "python"
    if not version(python, package):
        print(f"Installing {REQUIREMENTS[package]} in {folder / package}", flush=True)
        subprocess.run([base_python, "-m", "venv", "--clear", folder / package], check=True)
        if subprocess.run([python, "-m", "pip", "install", "-q", REQUIREMENTS[package]]).returncode:
            raise SystemExit(
                f"{REQUIREMENTS[package]} could not be installed. Give a later Python with "
                f"--python, or leave it out with --skip {package}."
            )
    return python
