"""Under `vmap`, a CPU runs one data set after another."""

import re

import jax
import jax.numpy as jnp
import numpy as np

import jaxabc
from jaxabc.engine.sequential import in_sequence
from tests.samplers.known import NORMAL


def test_each_row_takes_only_its_own_branch_under_any_vmap():
    seen = []

    def noted(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x

    def one(x, y):
        return in_sequence(lambda: {"z": jax.lax.cond(x > y, noted, jnp.negative, x + y), "y": y})

    x, y = np.arange(3.0), np.array([0.5, 1.5])
    found = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(x, y)
    np.testing.assert_array_equal(found["z"], [[-0.5, 1.5, 2.5], [-1.5, -2.5, 3.5]])
    np.testing.assert_array_equal(found["y"], np.repeat(y[:, None], 3, 1))
    jax.effects_barrier()
    assert sorted(seen) == [1.5, 2.5, 3.5]


def test_a_sampler_is_looped_over_the_data_sets():
    def fit(observed):
        return jaxabc.rejection(jax.random.key(0), NORMAL, observed, epsilon=0.1).mean("mu")

    assert re.search(r"length=7\b", str(jax.make_jaxpr(jax.vmap(fit))(np.zeros((7, 1)))))


def test_rewriting_keeps_the_draws_and_the_derivatives():
    def plain(key, x):
        return jnp.sin(x) * jax.random.uniform(jax.random.split(key)[1], (20,))

    def both(function):
        keys, x = jax.random.split(jax.random.key(0), 3), jnp.array([1.0, 2.0, 3.0])
        return jax.jit(
            lambda x: (jax.vmap(function)(keys, x), jax.jacfwd(jax.vmap(function), 1)(keys, x))
        )(x)

    found = both(lambda key, x: in_sequence(lambda: plain(key, x)))
    for one, wanted in zip(found, both(plain), strict=True):
        np.testing.assert_allclose(one, wanted, rtol=1e-6)
