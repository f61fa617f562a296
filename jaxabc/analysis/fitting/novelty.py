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
_NEIGHBOURS, _LEVEL, _MARGIN, _FEWEST_TRIALS = 8, 0.999, 1.1, 500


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
    """Whether `observed` is further from its neighbours than 199 in 200 of the simulations around
    it are from theirs. Those must be in no telling order."""
    count = min(len(summaries) // 2, _MOST_REFERENCES, _MOST_NUMBERS // summaries.shape[1])
    if count < _FEWEST_TRIALS:
        return False
    scaler = Scaler.fit(summaries)
    nearest = np.argsort(np.sum((scaler(summaries) - scaler(observed[None])) ** 2, axis=1))
    near = summaries[np.sort(nearest[: 2 * count])]
    rows = Scaler.fit(near)(np.vstack([near, observed]))
    known, tried = rows[:count], rows[count:]
    squares = np.sum(known**2, axis=1) + np.sum(tried**2, axis=1)[:, None] - 2 * tried @ known.T
    gaps = np.partition(squares, _NEIGHBOURS)[:, :_NEIGHBOURS].mean(axis=1)
    return bool(gaps[-1] > np.quantile(gaps[:-1], 0.995, method="higher") + 1e-3)
