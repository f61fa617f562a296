import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc import random
from jaxabc.core import counts
from jaxabc.core.rng.keys import Stream, key_at
from jaxabc.engine.cpu.rewriting import for_cpu
from jaxabc.engine.packing import Packing
from jaxabc.engine.resources import choose_batch_size, memory_bytes
from jaxabc.engine.runner import Engine
from jaxabc.engine.search import Search, advance

KEY = jax.random.key(0)


def draw(levels, key):
    """Scores with many ties, some invalid and some rejected."""
    word, u = random.bits(key), random.uniform(key, 2, stream=1)
    score = jnp.where(u[0] < 0.1, jnp.nan, jnp.where(u[0] < 0.3, jnp.inf, jnp.floor(levels * u[1])))
    return {"word": word, "small": word.astype(jnp.int8), "flag": word % 2 == 0}, score


@jax.jit
def everything(levels, start):
    keys = key_at(KEY, Stream.SIMULATOR, counts.advance(start, jnp.arange(1500)))
    return jax.vmap(draw, (None, 0))(levels, keys)


@pytest.mark.parametrize("threaded", [True, False], ids=["gather", "scan"])
@given(
    st.lists(st.integers(1, 500), min_size=1, max_size=3),
    st.sampled_from([1, 3, 50, 1e6]),
    st.sampled_from([0, 2**32 - 100]),
)
def test_a_search_keeps_what_a_stable_sort_would_however_it_is_cut(threaded, pieces, levels, start):
    levels, total = np.float32(levels), sum(pieces)
    rows, scores = jax.tree.map(
        lambda x: np.asarray(x)[:total], everything(levels, counts.from_int(start))
    )
    packing = Packing.of(jax.tree.map(lambda x: x[0], rows))
    search, engine = (
        Search.empty(packing, 20, counts.from_int(start)),
        Engine(KEY, label="", batch_size=16),
    )
    if not threaded:  # As on a GPU.
        engine.workers.threaded, engine.workers.count = False, 1
    for stop in start + np.cumsum(pieces):
        search = search.replace(stop=counts.from_int(stop))
        while search.remaining():
            search = advance(engine, draw, packing, KEY, levels, search)
    best = [i for i in np.argsort(scores, kind="stable")[:20] if np.isfinite(scores[i])]
    for name, kept in packing.unpack(search.rows).items():
        np.testing.assert_array_equal(np.asarray(kept)[: len(best)], rows[name][best])
    assert counts.to_number(search.cursor) == start + total
    assert counts.to_number(search.invalid) == np.isnan(scores).sum()
    if best:
        assert search.count_within(scores[best[-1]]) == np.sum(scores <= scores[best[-1]])


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_rewriting_removes_the_generators_loops_and_changes_no_bit(make):
    def simulate(key):
        def step(key, i):
            key, other = jax.random.split(key)
            return key, jax.random.bits(jax.random.fold_in(other, i), (2,))

        keys = jax.random.split(key, (2, 3))
        wide = jax.lax.optimization_barrier(jax.random.bits(keys[1, 2], (5, 4)))
        return wide, jax.lax.scan(step, keys[0, 1], jnp.arange(3))[1], jax.random.uniform(key)

    keys = jax.random.split(make(0), 5)
    plain, rewritten = (
        jax.jit(f).lower(keys) for f in (jax.vmap(simulate), for_cpu(jax.vmap(simulate)))
    )
    assert (
        rewritten.as_text().count("stablehlo.while") == 1 < plain.as_text().count("stablehlo.while")
    )
    jax.tree.map(np.testing.assert_array_equal, rewritten.compile()(keys), plain.compile()(keys))


@pytest.mark.parametrize("checkpointed", [False, True])
def test_a_tiny_loop_with_barriers_compiles(checkpointed):
    def step(x, _):
        if checkpointed:
            return x + jax.grad(jax.checkpoint(lambda y: jnp.tanh(x * y) ** 2))(0.5), None
        first, second = jax.lax.optimization_barrier((x, 2 * x))
        return jnp.sin(first) + second / 4, None

    def simulate(_, x):
        return jax.lax.scan(step, x, length=9)[0]

    starts = np.array([0.3, 1.0], np.float32)
    found = Engine(KEY, label="").map(simulate, (), starts, block=1)
    np.testing.assert_allclose(found, jax.vmap(simulate, (None, 0))((), starts), rtol=1e-5)


def test_the_batch_shrinks_for_a_heavy_simulator_even_if_more_is_asked_for():
    device = jax.devices()[0]
    for wanted in (None, 10**6):
        size = choose_batch_size(10**8, device, workers=2, wanted=wanted, traced=False)
        assert 1 <= size <= memory_bytes(device) / (4 * 10**8)
