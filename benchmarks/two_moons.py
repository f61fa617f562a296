"""The two moons task, as Lueckmann et al. (2021) define it for sbibm.

A point on a noisy half circle is shifted by (−|θ₁ + θ₂|, θ₂ − θ₁) / √2, with θ uniform on [−1, 1]².
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import jaxabc

OBSERVED = (0.0, 0.0)


def simulate(key, params):
    angle_key, radius_key = jax.random.split(key)
    angle = jax.random.uniform(angle_key, minval=-jnp.pi / 2, maxval=jnp.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(radius_key)
    first, second = params["theta"]
    return jnp.stack(
        [
            radius * jnp.cos(angle) + 0.25 - jnp.abs(first + second) / 2**0.5,
            radius * jnp.sin(angle) + (second - first) / 2**0.5,
        ]
    )


def two_moons():
    """The model, written as a user would write it. Its parameter is the vector `theta`."""
    return jaxabc.Model({"theta": dist.Uniform(-jnp.ones(2), jnp.ones(2))}, simulate)
