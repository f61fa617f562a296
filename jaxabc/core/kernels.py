"""Acceptance kernels: the probability K(d / ε) of accepting a simulation at distance d.

| name         | K(x)            |
|--------------|-----------------|
| uniform      | 1 for x ≤ 1     |
| gaussian     | exp(−x² / 2)    |
| epanechnikov | 1 − x² for x ≤ 1 |

With u uniform on (0, 1), u ≤ K(d / ε) exactly when d / K⁻¹(u) ≤ ε. So each simulation has a
*reach*, d / K⁻¹(u), the smallest tolerance that accepts it, and the samplers treat every kernel
as a cut on the reach.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.core.types import Array, Scalar

KERNELS = ("uniform", "gaussian", "epanechnikov")


def log_kernel(kernel: str, distance: Array, epsilon: Scalar) -> jax.Array:
    """log K(distance / epsilon); −inf where the distance is not finite."""
    ratio = jnp.where(distance == 0, 0.0, distance / epsilon)
    if kernel == "gaussian":
        value = -0.5 * ratio**2
    else:
        inside = 0.0 if kernel == "uniform" else jnp.log1p(-jnp.minimum(ratio**2, 1))
        value = jnp.where(distance <= epsilon, inside, -jnp.inf)
    return jnp.where(jnp.isfinite(distance), value, -jnp.inf)


def reach(kernel: str, distance: Any, uniform: Array) -> jax.Array:
    """The smallest tolerance that accepts a simulation, given its draw from (0, 1)."""
    if kernel == "uniform":
        return distance
    squared = -2 * jnp.log(uniform) if kernel == "gaussian" else 1 - uniform
    return distance / jnp.sqrt(squared)
