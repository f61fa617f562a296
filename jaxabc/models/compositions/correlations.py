"""Correlation matrices held as the vector of their entries above the diagonal, row by row."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxabc import random
from jaxabc.core.types import Array, Key


def correlation_factor(correlation: Any, size: int) -> jax.Array:
    """The matrix's lower Cholesky factor; it has NaN if the matrix is not positive definite."""
    if size == 1:
        return jnp.ones((1, 1))
    if size == 2:
        rho = correlation[0]
        return jnp.array([[1, 0], [rho, jnp.sqrt((1 - rho) * (1 + rho))]])
    upper = jnp.zeros((size, size)).at[np.triu_indices(size, 1)].set(correlation)
    matrix, index = upper + upper.T + jnp.eye(size), jnp.arange(size)

    def add_column(j: int | Array, factor: jax.Array) -> jax.Array:
        column = matrix[:, j] - jnp.sum(factor * factor[j], axis=1)
        return factor.at[:, j].set(jnp.where(index >= j, column / jnp.sqrt(column[j]), 0))

    return jax.lax.fori_loop(0, size, add_column, jnp.zeros_like(matrix))


def covariance_factor(params: dict[str, Any]) -> jax.Array:
    """The lower Cholesky factor of the covariance of the first D − 1 latent parts."""
    sigma = jnp.exp(jnp.asarray(params["log_sigma"]))
    return sigma[:, None] * correlation_factor(params.get("correlation"), len(sigma))


class UniformCorrelations(dist.Distribution):
    """The uniform distribution over correlation matrices of a given size: LKJ with shape 1."""

    support = constraints.independent(constraints.interval(-1.0, 1.0), 1)
    pytree_aux_fields = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(event_shape=(size * (size - 1) // 2,), validate_args=False)

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """The correlations of size + 1 independent standard normal vectors about zero."""
        normals = random.normal(key, (*sample_shape, self.size, self.size + 1))
        unit = normals / jnp.linalg.norm(normals, axis=-1, keepdims=True)
        first, second = np.triu_indices(self.size, 1)
        return jnp.sum(unit[..., first, :] * unit[..., second, :], axis=-1)

    def log_prob(self, value: Array) -> jax.Array:
        """Minus the log volume of the set (Lewandowski, Kurowicka and Joe 2009); −inf outside."""
        factor = jnp.vectorize(lambda x: correlation_factor(x, self.size), signature="(k)->(n,n)")
        k = np.arange(1, self.size)
        log_beta = jax.scipy.special.betaln((k + 1) / 2, (k + 1) / 2)
        log_volume = jnp.sum(k * (k * np.log(2) + log_beta))
        return jnp.where(jnp.isfinite(factor(value)).all(axis=(-2, -1)), -log_volume, -jnp.inf)
