"""The summaries against NumPy. Few shapes are used, since each one is compiled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxabc
from jaxabc import summaries

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
SPECIAL = st.sampled_from([0.0, -0.0, 1.0, np.inf, -np.inf, np.nan, -np.nan])
FLOATS = arrays("f4", 37, elements=st.floats(width=32) | SPECIAL)
FINITE = arrays("f4", 37, elements=st.integers(-(2**20), 2**20).map(lambda n: n / 64))
INTEGERS = arrays("i4", 37)


def awkward(shape, dtype):
    rng = np.random.default_rng(0)
    words = rng.integers(0, 256, (*shape, np.dtype(dtype).itemsize), np.uint8)
    values = (words % 2 if dtype == "?" else words).view(dtype)[..., 0]
    ends = [np.inf, -np.inf, np.nan, 0, -0.0] if dtype[0] == "f" else [values.min(), values.max()]
    return np.where(rng.random(shape) < 0.3, rng.choice(np.array(ends, dtype), shape), values)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((7, 10, 100), "f4"),
        ((3, 700), "i4"),
        slow((1,), "f4"),
        slow((100_000,), "f4"),
        slow((1025,), "u4"),
        slow((600, 2), "f2"),
        slow((17, 129), "i1"),
        slow((16, 64), "?"),
        slow((5000, 10), "u1"),
        slow((40, 1000), "f8"),
        slow((2, 1000), "i8"),
    ],
)
def test_sorts_under_any_vmap(shape, dtype):
    values, function = awkward(shape, dtype), summaries.sort
    for _ in shape[1:]:
        function = jax.vmap(function)
    with jax.enable_x64(dtype[-1] == "8"):
        found = np.asarray(function(values))
    assert found.dtype == values.dtype
    np.testing.assert_array_equal(found, np.sort(values))


@jax.jit
@jax.vmap
def by_order(values):
    ranked = summaries.order_statistics(values, [0, 5, -1])
    return ranked, summaries.count_distinct(values), summaries.group_sizes(values)


@given(FLOATS)
def test_ranks_and_groups(values):
    many = np.stack([np.roll(values, shift) for shift in range(32)])  # Enough for the network.
    sizes = np.sort(np.unique(values, return_counts=True)[1])[::-1]
    expected = np.sort(values)[[0, 5, -1]], len(sizes), np.pad(sizes, (0, 37 - len(sizes)))
    for found, wanted in zip(by_order(many), expected, strict=True):
        np.testing.assert_array_equal(found, np.broadcast_to(wanted, found.shape))


@given(FINITE | INTEGERS, arrays(float, 3, elements=st.floats(0, 1)))
def test_quantiles(values, q):
    wide = values.astype(float)
    error = 3e-7 * np.abs(wide).max()
    np.testing.assert_allclose(summaries.quantiles(values, q), np.quantile(wide, q), atol=error)
    assert summaries.median(values) == np.float32(np.median(wide))


def test_quantiles_at_the_extremes():
    q, inf = [0, 0.25, 0.5, 0.75, 1], np.inf
    assert summaries.quantiles([inf, 1, -inf], q).tolist() == [-inf, -inf, 1, inf, inf]
    assert summaries.quantiles([inf, inf, inf], q).tolist() == [inf] * 5
    assert summaries.quantiles([-3e38, 3e38, 3e38], q)[1] == 0
    assert np.isnan(summaries.quantiles([1, np.nan, 2], q)).all()
    traced = jax.jit(summaries.quantiles)(np.arange(3.0), np.array([0.25, 1, 1.5]))
    np.testing.assert_array_equal(traced, [0.5, 2, np.nan])


@pytest.mark.parametrize("count", [4, slow(100)])
@given(data=st.data(), values=FLOATS | INTEGERS)
def test_histogram(count, data, values):
    own = [float(x) for x in values if x == x]
    choices = st.sampled_from([*own, 0.5, -np.inf, np.inf]) | st.floats(width=32, allow_nan=False)
    edges = np.sort(data.draw(arrays(float, count, elements=choices)))
    expected = np.histogram(np.array(own), edges)[0]
    np.testing.assert_array_equal(summaries.histogram(values, edges), expected)


def test_equal_bins_of_a_long_vector():
    values = np.random.default_rng(0).poisson(3, 1100)
    expected = np.histogram(values, 4, (1, 7))[0]
    np.testing.assert_array_equal(summaries.histogram(values, 4, (1, 7)), expected)


@pytest.mark.parametrize("lags", [[0, 1, 36], slow(range(37))])
@given(values=FINITE | INTEGERS | FINITE.map(lambda x: x * np.float32(2e34)))
def test_autocorrelation(lags, values):
    centred = values - values.astype(float).mean()
    sums = np.correlate(centred, centred, "full")[36:]
    expected = sums[list(lags)] / sums[0] if len(set(values)) > 1 else np.nan
    np.testing.assert_allclose(summaries.autocorrelation(values, lags), expected, atol=1e-5)


def test_a_quantile_has_a_gradient():
    assert jax.grad(summaries.median)(jnp.array([4.0, 1, 3, 2])).tolist() == [0, 0, 0.5, 0.5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: summaries.median(np.ones((2, 2))), "ravel"),
        (lambda: summaries.sort([]), "at least one"),
        (lambda: summaries.sort(["a"]), "real numbers"),
        (lambda: summaries.count_distinct([2**40]), "cannot hold"),
        (lambda: summaries.quantiles([1], 50), "from 0 to 1"),
        (lambda: summaries.order_statistics([1, 2], 2), "from -2 to 1"),
        (lambda: summaries.autocorrelation([1, 2], 0.5), "integers"),
        (lambda: summaries.histogram([1], 5), "range="),
        (lambda: summaries.histogram([1], [2, 1]), "rising"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_in_a_model_and_for_a_gpu():
    def summary(x):
        return {"q": summaries.quantiles(x, [0.1, 0.5]), "n": summaries.histogram(x, [-1, 0, 1])}

    model = jaxabc.Model(
        {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key, (50,)), summary
    )
    table = jaxabc.simulate(jax.random.key(0), model, 100, keep_data=True, batch_size=64)
    data = np.asarray(table.data)
    expected = [[*np.quantile(x, [0.1, 0.5]), *np.histogram(x, [-1, 0, 1])[0]] for x in data]
    np.testing.assert_allclose(table.summaries, expected, atol=1e-6)
    np.testing.assert_allclose(model.summarize(data[0].astype(float)), expected[0], atol=1e-6)
    text = jax.jit(jax.vmap(summary)).trace(data).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.sort" in text and "stablehlo.while" not in text
