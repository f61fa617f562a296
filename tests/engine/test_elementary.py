import jax
import numpy as np
import pytest
from scipy import special

from jaxabc.engine.cpu import elementary

RNG = np.random.default_rng(0)
ANY_FLOAT = RNG.integers(2**23, 0x7F800000, 200_000, np.uint32).view(np.float32)


def units_off(function, exact, x):
    x = np.concatenate([x, -x]).astype(np.float32)
    wanted = exact(x.astype(float))
    return np.abs(jax.jit(function)(x) - wanted) / np.spacing(np.abs(wanted).astype(np.float32))


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_are_right_at_every_size_and_beside_their_zeros(name):
    x = np.concatenate([ANY_FLOAT, RNG.uniform(0, 10, 200_000), np.arange(100_000) * np.pi / 2])
    assert units_off(getattr(elementary, name), getattr(np, name), x).max() <= 4
    assert np.isnan(getattr(elementary, name)(np.float32([np.inf, -np.inf, np.nan]))).all()


def test_the_inverse_error_function_is_right_into_the_tails():
    near_one = 1 - np.arange(1, 100_000) * 2.0**-24
    x = np.concatenate([ANY_FLOAT[(ANY_FLOAT < 1) & (ANY_FLOAT > 1e-37)], RNG.random(200_000)])
    assert units_off(elementary.erf_inv, special.erfinv, np.append(x, near_one)).max() <= 4
    edges = elementary.erf_inv(np.float32([1, -1, 0, 1.5, np.nan]))
    np.testing.assert_array_equal(edges, [np.inf, -np.inf, 0, np.nan, np.nan])
