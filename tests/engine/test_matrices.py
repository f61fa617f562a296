"""Simulators that factorise matrices or take Fourier transforms, on every core at once."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxabc.engine.cpu.rewriting import for_cpu


def linear_algebra(noise):
    matrix = noise @ noise.T + jnp.eye(len(noise))
    return (
        jnp.linalg.cholesky(matrix),
        jnp.linalg.eigvalsh(matrix),
        jnp.linalg.solve(matrix, noise[0]),
        jnp.linalg.svd(noise, compute_uv=False),
        jnp.linalg.qr(noise[:, :3])[0],
    )


def test_matrices_taken_a_few_at_a_time_give_the_same():
    noise = np.random.default_rng(0).normal(size=(7, 19, 6, 6)).astype("f")
    plain = jax.vmap(jax.vmap(linear_algebra))
    assert str(jax.make_jaxpr(for_cpu(plain))(noise)).count("in_turn") >= 6
    for own, other in zip(jax.jit(for_cpu(plain))(noise), jax.jit(plain)(noise), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-4)


@pytest.mark.slow
def test_the_threads_do_not_wait_for_each_other_for_ever():
    subprocess.run([sys.executable, "-m", __name__], check=True, timeout=200)


if __name__ == "__main__":
    import numpyro.distributions as dist

    import jaxabc

    def simulate(key, params):
        noise = params["scale"] * jax.random.normal(key, (8, 8))
        spectrum = jnp.abs(jnp.fft.rfft(jnp.tile(noise.ravel(), 4)))
        return jnp.stack([x.sum() for x in (*linear_algebra(noise), spectrum)])

    model = jaxabc.Model({"scale": dist.Uniform(1, 2)}, simulate)
    jaxabc.simulate(jax.random.key(0), model, 200_000, batch_size=2048)
