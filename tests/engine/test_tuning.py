"""The engine finds a good block at a small cost, and no result depends on what it tries."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.core.model.costs import Cost
from jaxabc.engine import tuning
from jaxabc.engine.resources import Blocks, choose_batch_size
from jaxabc.engine.runner import Engine

KEY, PRIOR = jax.random.key(0), {"p": dist.Uniform(0.2, 0.9)}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
RATES = {
    "small steps": lambda size: 1e6 * size / (size + 300),
    "large state": lambda size: 1000 if size == 1 else 22 / size**0.2,
    "one lane beats eight": lambda size: 5e4 if size == 1 else 1e6 * size / (size + 300),
    "one lane beats a hill": lambda size: 9e3 if size == 1 else 3e3 * size / (size + 20),
    "cache": lambda size: 1e5 / (32 / size + size / 32),
}


def imagined_run(tuner, rate, first, total, *, round_size=math.inf):
    """The seconds of a run on one core, where a compile takes two; and the blocks compiled."""
    run, compiled, seconds = tuning.Account(1, 2**14, 2048, 0.3), {first, *tuner.speeds}, 0
    while total:
        left = total % round_size or min(total, round_size)
        block = tuner.choose(run, first, int(left), 1, math.inf)
        lanes = int(min(left, max(rate(block) / 4 // block, 1) * block))
        taken, compiling = (lanes + -lanes % block) / rate(block), 2 * (block not in compiled)
        tuner.record(run, block, lanes, taken, taken, compiling if tuner.speeds else 2)
        compiled.add(block)
        seconds, total = seconds + taken + compiling, total - lanes
    return seconds, compiled


@pytest.mark.parametrize("first", [1, 8, 64])
@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
def test_a_long_run_nears_the_best_rate_and_the_next_starts_there(rate, first):
    best, tuner = max(rate(2**k) for k in range(15)), tuning.Tuner()
    assert imagined_run(tuner, rate, first, int(300 * best))[0] < 1.4 * 300
    tried = set(tuner.speeds)
    seconds, compiled = imagined_run(tuner, rate, first, int(3 * best))
    assert seconds < 1.3 * 3 and compiled == tried


def test_a_short_run_compiles_nothing_more():
    assert imagined_run(tuning.Tuner(), RATES["cache"], 8, 10**5)[1] == {8}


def test_small_rounds_get_a_small_block():
    seconds, compiled = imagined_run(tuning.Tuner(), lambda _: 1e4, 8192, 10**5, round_size=500)
    assert min(compiled) <= 500 and seconds < 25  # With the first block it would take 164.


def flips(key, params, size=1):
    """Whole numbers, which no rounding can change."""

    def flip(state):
        count, _ = state
        return count.at[0].add(1), jaxabc.random.uniform(key, stream=count[0]) < params["p"]

    return jax.lax.while_loop(lambda state: state[1], flip, (jnp.zeros(size, int), True))[0][0]


def test_what_is_measured_and_where_it_starts():
    def engine(model, **options):
        return Engine(KEY, label="", model=model, **options)

    small, large = (jaxabc.Model(PRIOR, functools.partial(flips, size=n)) for n in (1, 10_000))
    assert (engine(small).block_for(10**6), engine(large).block_for(10**6)) == (64, 1)
    assert engine(small).tunes and not engine(small, batch_size=512).tunes
    assert engine(large.replace(cpu_batch_size=512)).block_for(10**6) == 512
    for model in (jaxabc.models.simplex(), jaxabc.models.poisson_counts(20)):
        assert not engine(model).tunes
    pools, device = Cost(loops=True, pools=True), jax.devices("cpu")[0]
    size = choose_batch_size(10**4, device, workers=2, wanted=None, traced=False, cost=pools)
    blocks = Blocks.of(pools, size, is_tuned=False)
    assert (blocks.for_count(10**6), blocks.for_count(500)) == (8192, 256)


def sampled(sampler, **options):
    def run(model, **more):
        posterior = sampler(KEY, model, [3], progress=False, **options, **more)
        return posterior.samples["p"], posterior.num_simulations

    return run


def table(model, **more):
    values = {"p": np.linspace(0.2, 0.9, 700)}
    return (jaxabc.simulate(KEY, model, params=values, progress=False, **more).summaries,)


def rows(model, **more):
    source = jaxabc.engine.simulation.Simulations(KEY, model, **more)
    return (source.rows(5, 700, {"p": np.linspace(0.2, 0.9, 700, dtype="f4")}).summaries,)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
@pytest.mark.parametrize(
    "run",
    [
        sampled(jaxabc.rejection, epsilon=0, num_samples=100),
        slow(table),
        slow(rows),
        slow(sampled(jaxabc.smc, epsilon=0, num_samples=100)),
        slow(sampled(jaxabc.mcmc, epsilon=1, num_samples=200, num_chains=20, warmup=5, thin=2)),
    ],
    ids=["rejection", "table", "rows", "smc", "mcmc"],
)
def test_the_result_does_not_depend_on_the_blocks(run, monkeypatch):
    model, sizes, used = jaxabc.Model(PRIOR, flips), itertools.cycle([8, 1]), []
    monkeypatch.setattr(tuning.Tuner, "choose", lambda *_: used.append(next(sizes)) or used[-1])
    changing = run(model)
    assert len(used) > 2
    for found, wanted in zip(changing, run(model, batch_size=8), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5)
