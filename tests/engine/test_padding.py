"""Where a simulation's cost is felt, a run makes at most a tenth more than it counts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxabc
from jaxabc.engine.resources import Blocks, dividing
from jaxabc.engine.runner import Engine
from tests.samplers.known import NORMAL, SAMPLERS

pytestmark = [
    pytest.mark.usefixtures("quick_compiler"),
    pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning"),
]
KEY, PRIOR, LANES = jax.random.key(0), {"mu": dist.Normal(0, 1)}, []


def counted(x):
    def count(x):
        LANES.append(x.size)
        return x

    return jax.pure_callback(count, x, x, vmap_method="expand_dims")


def plain(key, params):
    return params["mu"] + 0.3 * jaxabc.random.normal(key)


COUNTED = jaxabc.Model(PRIOR, lambda key, params: counted(plain(key, params)))
IMPORTANCE = functools.partial(jaxabc.importance_sampling, proposal=PRIOR, epsilon=0.3)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (jaxabc.smc, {"max_simulations": 10_000}),
        slow(jaxabc.smc, {"max_simulations": 600, "num_samples": 50}),
        slow(jaxabc.smc, {"epsilon": 0.05}),
        slow(jaxabc.rejection, {"epsilon": 1, "num_samples": 100}),
        slow(jaxabc.rejection, {"max_simulations": 2100}),
        slow(IMPORTANCE, {"num_simulations": 2100}),
        slow(SAMPLERS["moves"], {"max_simulations": 10**5, "num_samples": 4200}),
        slow(jaxabc.mcmc, {"max_simulations": 10_000, "num_samples": 100}),
    ],
)
def test_a_sampler_runs_what_it_counts(sampler, options):
    LANES.clear()
    posterior = sampler(KEY, COUNTED, [0.5], progress=False, **options)
    assert posterior.num_simulations <= sum(LANES) <= 1.1 * posterior.num_simulations


@pytest.mark.parametrize("count", [6, slow(45), slow(2100), slow(30_000)])
def test_a_table_runs_what_it_holds_and_has_the_same_draws(count):
    LANES.clear()
    table = jaxabc.simulate(KEY, COUNTED, count, progress=False)
    assert count <= sum(LANES) <= 1.1 * count
    usual = jaxabc.simulate(KEY, COUNTED.replace(simulator=plain), count, progress=False)
    np.testing.assert_allclose(table.summaries, usual.summaries, atol=1e-6)


def double(_, x):
    return 2 * counted(x)


def test_a_map_runs_its_lanes_and_few_more():
    engine = Engine(KEY, label="", model=COUNTED)
    for count in (5000, 4100, 5):
        LANES.clear()
        lanes = np.arange(count, dtype=np.float32)
        np.testing.assert_array_equal(engine.map(double, (), lanes), 2 * lanes)
        assert count <= sum(LANES) <= 1.1 * count


@given(st.integers(1, 10**5), st.integers(1, 4096))
def test_a_tenth_of_the_lanes_at_most_are_spare(count, batch_size):
    for block in (dividing(count, batch_size, 1), Blocks(batch_size, True, True).for_count(count)):
        assert block <= batch_size and -count % block <= count / 10


def long_scan(key, params):
    return jax.lax.scan(lambda x, _: (jnp.sin(x), None), plain(key, params), length=10**6)[0]


def open_loop(key, params):
    return jax.lax.while_loop(lambda x: x < 9, lambda x: x + 1, plain(key, params))


def library_loops(key, params):
    return jax.random.poisson(key, jnp.exp(params["mu"])) + jaxabc.random.gamma(key, 2.0)


def test_only_a_simulator_that_may_be_costly_gets_smaller_blocks():
    def blocks(model, budget, **options):
        engine = Engine(KEY, label="", model=model, size=(1000, budget), **options)
        stops = map(jaxabc.core.counts.from_int, (1000, budget))
        return [engine.batch_size // engine.search_block(stop) for stop in stops]

    heavy, looping, cheap = (jaxabc.Model(PRIOR, f) for f in (long_scan, open_loop, library_loops))
    assert blocks(NORMAL, 10**4) == blocks(cheap, 10**4) == [1, 1]
    assert blocks(heavy, 10**4) == blocks(looping, 10**4) == [64, 64]
    assert (blocks(heavy, 10**8), blocks(looping, 10**8)) == ([64, 64], [32, 32])  # Until timed.
    untimed = Blocks(2048, is_costly=True, may_be_costly=True)
    assert [untimed.for_search(1000, 10**8, stop) for stop in (1000, 10**8)] == [32, 2048]
    assert blocks(heavy, 10**4, batch_size=512) == [1, 1]
