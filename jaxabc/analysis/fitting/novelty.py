"""Whether an observation is unlike the simulations that a network learned from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.analysis.fitting.networks import Scaler, as_floats, in_chunks
from jaxabc.core.mixtures import map_in_blocks
from jaxabc.core.pytrees import Struct
from jaxabc.core.types import Array

_MOST_REFERENCES, _MOST_NUMBERS, _MOST_TRIALS = 2048, 2**19, 8192
_NEIGHBOURS, _LEVEL, _MARGIN = 8, 0.999, 1.1
_CLOUD, _MOST_TRIED, _MOST_CORRELATED = 300, 600, 100


class Novelty(Struct):
    """Two measures: the distance to the nearest of some simulations, and that distance in units of
    the spacing there. The second sees a small step off a thin, crowded sheet of them.

    Attributes:
        limits: For each measure, a little above what 999 in 1,000 further simulations keep under.
        constants: The value of each summary that never varied; NaN for the others.
    """

    scaler: Scaler
    references: Any
    spacings: Any
    limits: Any
    constants: Any

    @classmethod
    def fit(cls, summaries: np.ndarray) -> "Novelty":
        """Fit it to simulations in no telling order."""
        scaler = Scaler.fit(summaries)
        count = min(len(summaries) // 2, _MOST_REFERENCES, _MOST_NUMBERS // summaries.shape[1])
        rows = scaler(summaries[:count]).astype(float)
        squares = np.sum(rows**2, axis=1)
        gaps = np.partition(squares + squares[:, None] - 2 * rows @ rows.T, _NEIGHBOURS)
        spacings = np.sqrt(np.maximum(gaps[:, _NEIGHBOURS], 0))
        spacings += np.mean(spacings) / 4 + 1e-3
        constants = np.where(np.ptp(summaries, axis=0) == 0, summaries[0], np.nan)
        novelty = as_floats(cls(scaler, rows.T, spacings, np.zeros(2), constants))
        trials = in_chunks(lambda x: _measures(novelty, x), summaries[count:][:_MOST_TRIALS], 1024)
        limits = _MARGIN * np.quantile(trials, _LEVEL, axis=0, method="higher") + 1e-3
        return novelty.replace(limits=as_floats(limits))

    def measures(self, summaries: Array) -> jax.Array:
        def of_row(row: Array) -> jax.Array:
            squares = jnp.sum((self.references - row[:, None]) ** 2, axis=0)
            return jnp.sqrt(jnp.array([squares.min(), jnp.min(squares / self.spacings**2)]))

        return map_in_blocks(of_row, self.scaler(jnp.asarray(summaries)), self.references.size)

    def __call__(self, summaries: Array) -> jax.Array:
        """Which rows are unusual."""
        changed = jnp.abs(summaries - self.constants) > 1e-5 * jnp.abs(self.constants)
        return ~jnp.all(self.measures(summaries) <= self.limits, axis=1) | changed.any(axis=1)


_measures = jax.jit(Novelty.measures)


def is_isolated(summaries: np.ndarray, observed: np.ndarray) -> bool:
    """Whether `observed` lies further off the cloud of its nearest simulations, by Mahalanobis's
    distance, than 99 in 100 simulations do off theirs. Those must be in no telling order."""
    size, trials = len(observed), min(len(summaries) // 4, _MOST_TRIED)
    count = min(max(_CLOUD, 4 * size), len(summaries) // 5)
    if trials < 200 or size > _MOST_CORRELATED or count < 2 * size:
        return False
    rows = Scaler.fit(summaries)(np.vstack([observed, summaries]))
    tried, known = rows[: 1 + trials], rows[1 + trials :]
    squares = np.sum(known**2, axis=1) - 2 * tried @ known.T
    clouds = known[np.argpartition(squares, count)[:, :count]]
    gaps = (tried - clouds.mean(axis=1)).astype(float)
    clouds -= clouds.mean(axis=1, keepdims=True)
    spreads = (clouds.mT @ clouds).astype(float) / count
    floors = 1e-3 * np.trace(spreads, axis1=1, axis2=2) / size + 1e-4
    solved = np.linalg.solve(spreads + floors[:, None, None] * np.eye(size), gaps[..., None])
    distances = np.sum(gaps * solved[..., 0], axis=1)
    return bool(distances[0] > np.quantile(distances[1:], 0.99, method="higher") + 1e-3)
