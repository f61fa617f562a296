import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxabc import random
from jaxabc.core.rng.special import log_poisson
from jaxabc.core.rng.threefry import threefry

KEY = jax.random.key(0)
DRAWS = 100_000
# Each test of a distribution would fail by chance once in 10,000 seeds.
LEVEL = 1e-4


def fit(draws, law):
    """The p-value of a chi-squared test on up to 50 cells, which are finer in the tails."""
    levels = np.r_[2e-4, 2e-3, np.linspace(0.02, 0.98, 45), 1 - 2e-3, 1 - 2e-4]
    edges = np.unique(law.ppf(levels))
    edges = edges[law.sf(edges) > 1e-4]
    seen = np.bincount(np.searchsorted(edges, np.asarray(draws, float)), minlength=len(edges) + 1)
    return stats.chisquare(seen, np.diff(np.r_[0, law.cdf(edges), 1]) * len(draws)).pvalue


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_cipher_gives_the_known_answers_of_random123(counter, key, expected):
    assert tuple(map(int, threefry(np.uint32(key), np.uint32(counter)))) == expected


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_cipher_with_20_rounds_is_jaxs(values):
    key, counter = np.uint32(values).reshape(2, 2)
    np.testing.assert_array_equal(threefry(key, counter, rounds=20), threefry_2x32(key, counter))


@pytest.mark.parametrize("kind", ["threefry2x32", "philox4x32", "rbg", "old"])
def test_any_kind_of_key_gives_lanes_that_vmap_does_not_change(kind):
    key = jax.random.PRNGKey(1) if kind == "old" else jax.random.key(1, impl=kind)
    keys = jax.random.split(key, 500)
    draws = jax.jit(jax.vmap(lambda key: random.uniform(key, 20)))(keys)
    np.testing.assert_array_equal(draws[7], random.uniform(keys[7], 20))
    assert fit(draws.ravel(), stats.uniform()) > LEVEL


def test_streams_and_neighbouring_keys_are_independent():
    other = jax.random.key(1)
    rows = [random.uniform(key, DRAWS, stream=s) for key in (KEY, other) for s in (0, 1, 2**32 - 1)]
    rows = np.array([*rows, np.roll(rows[0], 1)])
    assert np.abs(np.corrcoef(rows) - np.eye(7)).max() < 4.5 / np.sqrt(DRAWS)
    assert random.words(KEY, 5, stream=3) == random.bits(KEY, (2, 4), stream=3)[1, 1]


def test_extreme_words_stay_inside_their_ranges():
    extremes = np.uint32([0, 2**32 - 1])
    low, high = random.to_uniform(jnp.asarray(extremes))
    assert 0 < low < 1e-9 and 1 - 1e-6 < high < 1
    assert random.to_index(extremes, 7).tolist() == [0, 6]


@pytest.mark.parametrize("double", [False, True])
def test_continuous_draws(double):
    def draw(key):
        simple = [f(key, DRAWS) for f in (random.uniform, random.exponential, random.normal)]
        return *simple, *random.normal_pair(key, DRAWS, stream=1)

    with jax.enable_x64(double):
        draws = list(map(np.asarray, jax.jit(draw)(KEY)))
    assert {row.dtype.itemsize for row in draws} == {8 if double else 4}
    laws = [stats.uniform(), stats.expon(), *[stats.norm()] * 3]
    assert min(map(fit, draws, laws)) > LEVEL
    assert fit(draws[3] ** 2 + draws[4] ** 2, stats.chi2(2)) > LEVEL
    assert fit(draws[3] + draws[4], stats.norm(0, np.sqrt(2))) > LEVEL


def rows_of(function, *arguments):
    """A row of draws for each set of arguments, each in a lane of its own."""
    keys = jax.random.split(KEY, len(arguments[0]))
    draw = jax.jit(jax.vmap(lambda key, *values: function(key, *values, DRAWS)))
    return np.asarray(draw(keys, *map(jnp.asarray, arguments)))


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_poisson(double):
    means = [0.01, 1.0, 9.99, 10.0, 37.5, 1e3, 1e6, 1e8, 2e9]
    with jax.enable_x64(double):
        *rows, none, negative, nan, infinite = rows_of(
            random.poisson, [*means, 0, -1, np.nan, np.inf]
        )
    for row, mean in zip(rows, means, strict=True):
        assert fit(row, stats.poisson(mean)) > LEVEL, mean
    # Whole numbers this large are 8 apart in float32.
    assert stats.chisquare(np.bincount(rows[-2] % 8)).pvalue > LEVEL
    assert (none == 0).all() and (np.array([negative, nan, infinite]) == -1).all()


@pytest.mark.slow
def test_binomial():
    cases = [(1, 0.5), (19, 0.5), (20, 0.5), (50, 0.9), (400, 0.96), (10**8, 0.3), (10**9, 4e-9)]
    edges = {(0, 0.3): 0, (7, 0.0): 0, (7, 1.0): 7, (-1, 0.5): -1, (7, 1.5): -1, (7, np.nan): -1}
    rows = rows_of(random.binomial, *zip(*cases, *edges, strict=True))
    for row, case in zip(rows, cases, strict=False):
        assert fit(row, stats.binom(*case)) > LEVEL, case
    assert [set(row) for row in rows[len(cases) :]] == [{value} for value in edges.values()]


def test_gamma():
    shapes = [0.2, 0.999, 1.0, 4.5, 1e3, 1e8]
    *rows, zero = rows_of(random.gamma, [*shapes, 0])
    for row, shape in zip(rows, shapes, strict=True):
        assert fit(row, stats.gamma(shape)) > LEVEL, shape
    assert np.isnan(zero).all()


def test_geometric():
    *rows, certain, never, above = rows_of(random.geometric, [0.7, 1e-6, 1, 0, 1.5])
    assert min(map(fit, rows, [stats.geom(0.7), stats.geom(1e-6)])) > LEVEL
    assert (certain == 1).all() and (never == -1).all() and (above == -1).all()


@given(st.floats(1, 8), st.floats(-5, 5))
def test_log_poisson_keeps_its_precision(log_mean, deviations):
    mean = float(np.float32(10**log_mean))
    count = max(round(mean + deviations * np.sqrt(mean)), 0)
    ours = jax.jit(log_poisson)(*np.float32([count, mean, count - mean]))
    assert ours == pytest.approx(stats.poisson.logpmf(count, mean), abs=5e-5)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="Expected a random key"):
        random.uniform(0)
    with pytest.raises(ValueError, match="float32 or float64"):
        random.normal(KEY, 3, jnp.int32)
    with pytest.raises(ValueError, match="several streams"):
        random.bits(KEY, (2**16, 2**16))


@given(st.integers(0, 2**32 - 1), st.integers(1, 2**16) | st.integers(1, 2**31 - 1))
def test_to_index_is_the_high_word_of_the_product(word, size):
    for given_size in (size, np.uint32(size)):
        assert random.to_index(jnp.uint32(word), given_size) == word * size >> 32
