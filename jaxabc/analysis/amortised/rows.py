"""The rows that a network learns from, and the observations that it is asked about."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxabc.analysis.fitting.networks import generator
from jaxabc.core.arguments import check_count
from jaxabc.core.data import precision
from jaxabc.core.data.vectors import check_observed
from jaxabc.core.model.model import Model
from jaxabc.core.pytrees import float_dtype, is_traced, take
from jaxabc.core.results.posterior import Info
from jaxabc.core.rng.keys import stage_key
from jaxabc.core.status import SamplingError, warn
from jaxabc.core.tables import storage
from jaxabc.core.tables.table import Table, check_observations
from jaxabc.core.types import Array, Key, Observed
from jaxabc.engine.tables import simulate

FEWEST_ROWS = 200
_MOST_BYTES = 2**28


class Examples(NamedTuple):
    """Valid simulations in a random order, from among `drawn`."""

    params: dict[str, np.ndarray]
    records: dict[str, np.ndarray]
    summaries: np.ndarray
    info: Info
    drawn: int

    @classmethod
    def of(
        cls, key: Key, source: Model | Table, count: float | None, default: int, **running: Any
    ) -> "Examples":
        """`count` simulations of a model, or rows of a table: by default all, or as many as fit in
        256 MB, which is more than the training can use."""
        if not isinstance(source, Model | Table):
            raise TypeError(
                f"Give a Model, or a Table of its simulations; got {type(source).__name__}."
            )
        if is_traced((key, source)):
            raise TypeError("Training is steered from the host, so it cannot run inside jax.jit.")
        if count is not None:
            count = check_count("num_simulations", count, FEWEST_ROWS)
        if isinstance(source, Model):
            source = simulate(stage_key(key, 1), source, count or default, **running)
        shapes = {k: x for k, x in source.source.shapes.items() if not k.startswith("data/")}
        size = min(len(source), count or _MOST_BYTES // storage.row_bytes(shapes))
        rng = generator(stage_key(key, 2))
        found = source.source.take(np.sort(rng.choice(len(source), int(size), False)), list(shapes))
        for name, array in found.items():
            precision.check_range(f"The table's column {name.rpartition('/')[2]!r}", array)
        params, records = (storage.group(found, kind) for kind in ("params", "records"))
        summaries = found["summaries"].astype(float_dtype())
        finite = [
            np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in (summaries, *params.values())
        ]
        valid = rng.permutation(np.flatnonzero(np.all(finite, axis=0)))
        if len(valid) < FEWEST_ROWS:
            raise SamplingError(
                f"Only {len(valid):,} of {size:,} simulations are free of NaN and infinity, "
                f"and {FEWEST_ROWS} are needed to learn from."
            )
        if len(valid) < size:
            warn(f"{size - len(valid):,} of {size:,} simulations were invalid (NaN or infinity).")
        return cls(*take((params, records, summaries), valid), source.info, int(size))


def observations(observed: Observed, names: Sequence[str]) -> tuple[Array, bool]:
    """A row for each observation, which may be traced; and whether there were several."""
    if not is_traced(observed):
        return check_observations(observed, names, "error")[1:]
    if getattr(observed, "ndim", 0) == 2 and jnp.shape(observed)[1] == len(names):  # type: ignore[arg-type]
        return jnp.asarray(observed, float_dtype()), True
    return check_observed(observed, names)[None], False


def warn_of_unusual(unusual: Array) -> None:
    """Warn if more observations are unusual than chance would make so."""
    if is_traced(unusual):
        return
    rows, total = np.flatnonzero(unusual), len(unusual)
    if len(rows) > (0 if total < 50 else 0.002 * total + 3 * (0.002 * total) ** 0.5):
        which = f"{len(rows):,} of {total:,} observations (the first is row {rows[0]}) are"
        warn(
            f"{which if total > 1 else 'The observation is'} unlike the simulations that the "
            "network learned from, so its answer may be far off. Check the data and the priors "
            "with jaxabc.checks.prior_predictive."
        )
