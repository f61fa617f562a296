"""`jaxabc.load`: opens whatever the library has saved."""

from pathlib import Path
from typing import Any

from jaxabc.io.atomic import PathLike
from jaxabc.io.results import load_result


def load(path: PathLike) -> Any:
    """Open a saved posterior, an estimator or a sweep. Loading never runs code.

    Args:
        path: A file from `Posterior.save` or `Estimator.save`, or a folder from `sweep`.

    Returns:
        The `Posterior` or `Estimator`; or, for a sweep, a `Table` on disk.

    Raises:
        ValueError: If the file is truncated, damaged, foreign or from a later format version.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> table.reject({"x": 0.0}, num_samples=200).save("posterior.npz")
        >>> jaxabc.load("posterior.npz").samples["mu"].shape
        (200,)
    """
    if not Path(path).is_dir():
        return load_result(path)
    from jaxabc.io.shards import load_sweep  # Imports pyarrow, which is slow to load.

    return load_sweep(path)
