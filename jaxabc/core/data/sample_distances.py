"""Distances between two raw samples, each flattened from (points, dimension)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _points(sample: jax.Array, dimension: int) -> jax.Array:
    if sample.size % dimension:
        raise ValueError(f"{sample.size} numbers do not make points of dimension {dimension}.")
    return sample.reshape(-1, dimension)


def _squared_gaps(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((a[:, None] - b[None]) ** 2, axis=-1)


def _discrepancy(similarity: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    xx, yy, xy = (similarity(_squared_gaps(a, b)).mean() for a, b in ((x, x), (y, y), (x, y)))
    return jnp.sqrt(jnp.maximum(xx + yy - 2 * xy, 0))


@dataclasses.dataclass(frozen=True)
class Wasserstein:
    """See `jaxabc.distances.wasserstein`."""

    dimension: int
    order: float

    def __call__(self, simulated: jax.Array, observed: jax.Array) -> jax.Array:
        x, y = (_points(sample, self.dimension).T for sample in (simulated, observed))
        if self.dimension > 1:
            directions = np.random.RandomState(0).normal(size=(64, self.dimension))
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            x, y = (jnp.matmul(directions, points, precision="highest") for points in (x, y))
        gaps = jnp.abs(jnp.sort(x, stable=False) - jnp.sort(y, stable=False))
        return jnp.mean(gaps**self.order) ** (1 / self.order)


@dataclasses.dataclass(frozen=True)
class Energy:
    """See `jaxabc.distances.energy`."""

    dimension: int

    def __call__(self, simulated: jax.Array, observed: jax.Array) -> jax.Array:
        x, y = (_points(sample, self.dimension) for sample in (simulated, observed))
        return _discrepancy(lambda squared: -jnp.sqrt(squared), x, y)


@dataclasses.dataclass(frozen=True)
class MeanDiscrepancy:
    """See `jaxabc.distances.mmd`."""

    dimension: int
    bandwidth: float | None

    def __call__(self, simulated: jax.Array, observed: jax.Array) -> jax.Array:
        x, y = (_points(sample, self.dimension) for sample in (simulated, observed))
        variance: Any
        if self.bandwidth is None:
            gaps = _squared_gaps(y, y)
            variance = jnp.nan_to_num(jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan)), nan=1.0)
        else:
            variance = self.bandwidth**2
        return _discrepancy(lambda squared: jnp.exp(-squared / (2 * variance)), x, y)
