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


def test_power():
    rng = np.random.default_rng(0)
    ends = np.array([0, 1, 0.5, 2, 3, 2**24, 1e38, np.inf, np.nan], np.float32)
    ends = np.concatenate([ends, -ends])
    x = np.exp2(rng.uniform(-1, 1, 10**6) * rng.choice([1e-4, 0.6, 4, 120], 10**6)).astype("f4")
    y = (rng.uniform(-125, 127, 10**6) / np.log2(x.astype(float) + 1e-9)).astype("f4")
    x, y = np.append(x, np.repeat(ends, len(ends))), np.append(y, np.tile(ends, len(ends)))
    with np.errstate(all="ignore"):
        exact = x.astype(float) ** y
        rounded, found = exact.astype("f4"), np.asarray(jax.jit(elementary.power)(x, y))
    is_usual = np.isfinite(rounded) & (np.abs(exact) > 2e-38)
    errors = np.abs(found[is_usual] - exact[is_usual]) / np.spacing(np.abs(rounded[is_usual]))
    assert errors.max() <= 4
    np.testing.assert_allclose(found[~is_usual], rounded[~is_usual], atol=2e-38)
