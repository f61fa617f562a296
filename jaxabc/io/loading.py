"""`jaxabc.load`: opens whatever the library has saved."""

from pathlib import Path

from jaxabc.core.results.posterior import Posterior
from jaxabc.core.tables.table import Table
from jaxabc.io.atomic import PathLike
from jaxabc.io.results import load_posterior


def load(path: PathLike) -> Posterior | Table:
    """A saved posterior, or a sweep's folder as a `Table` on disk. Loading never runs code.

    Raises:
        ValueError: If the file is truncated, damaged, foreign or from a later format version.
    """
    if not Path(path).is_dir():
        return load_posterior(path)
    from jaxabc.io.shards import load_sweep  # Imports pyarrow, which is slow to load.

    return load_sweep(path)
