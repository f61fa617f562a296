"""`while_loop` against `lax.while_loop`, in each of the forms that it is compiled to."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax

import jaxabc
from jaxabc.core.loops import fusing, queue

COUNTS = np.random.default_rng(0).geometric(0.1, 150).astype(np.int32) - 1
slow = pytest.mark.slow


def plain(cond, body, init, *, max_steps):
    state, _ = lax.while_loop(
        lambda x: cond(x[0]) & (x[1] < max_steps), lambda x: (body(x[0]), x[1] + 1), (init, 0)
    )
    return state, ~cond(state)


def pytree(loop, n):
    """Keys, short and empty arrays, a number that widens, and values from outside."""
    table, own = jnp.arange(100.0) % 7, jnp.arange(60) * n

    def step(x):
        key, other = jax.random.split(x["key"])
        i, kind = x["i"], jax.random.randint(other, (), 0, 3)
        rest = {"sum": x["sum"] + table[i] + own[i], "grid": x["grid"] + i, "none": x["none"]}
        return {"i": i + 1, "key": key, "tally": x["tally"].at[kind].add(1), **rest}

    start = {"i": 0, "key": jax.random.key(n), "sum": 0, "tally": jnp.zeros(3, int)}
    start |= {"grid": jnp.ones((5, 4)), "none": jnp.zeros(0)}
    state, finished = loop(lambda x: x["i"] < n, step, start, max_steps=25)
    return state | {"key": jax.random.key_data(state["key"])}, finished


def large(loop, n):
    """Every way to read and to change a few elements of large arrays."""

    def step(state):
        i, line, grid, remade, total = state
        j = (7 * i + n) % 90 - 5  # Negative, inside and beyond.
        line = jnp.where(i % 3 == 0, line.at[j].set(line[j + 1] + i), line)
        line = line.at[jnp.array([j, 3, j])].add(jnp.arange(1, 4))
        line = lax.switch(
            i % 3,
            [
                lambda x: x,
                lambda x: x.at[1].max(x[j]).at[1].mul(-1),
                lambda x: x.at[2:4].set(x[3:5]),
            ],
            line,
        )
        grid = grid.at[i % 12].set(grid[j % 12][::-1] + 1).at[j, 2].add(5, mode="clip")
        grid = lax.dynamic_update_slice(grid, lax.dynamic_slice(grid, (j, 1), (2, 2)), (i, i))
        total += line.at[j].get(mode="fill", fill_value=-9) + grid[jnp.array([0, j]), 3].sum()
        return i + 1, line, grid, remade.at[j].add(1) * -1, total + line.sum() * (i == 2)

    start = (0, jnp.arange(80) + n, jnp.arange(60).reshape(12, 5), jnp.ones(70, int), 0)
    return loop(lambda state: state[0] < n, step, start, max_steps=30)


def sorting(loop, n):
    def step(state):
        return state[0] + 1, jnp.sort((state[1] * 5 + n) % 11) @ jnp.triu(jnp.ones((4, 4), int))

    return loop(lambda state: state[0] < n, step, (0, jnp.arange(4)), max_steps=n // 2 + 3)


def nested(loop, n):
    def year(total, limit):
        def outer(state):
            inner, _ = loop(lambda x: x < state[0] + limit, lambda x: 2 * x + 1, n % 3, max_steps=4)
            return state[0] + 1, state[1] + inner

        (_, total), finished = loop(lambda state: state[0] < n, outer, (0, total), max_steps=12)
        return total, finished

    return lax.scan(year, 0, jnp.arange(3))


def twice_mapped(loop, n):
    def one(stride):
        return loop(lambda x: x < n, lambda x: x + stride, 0, max_steps=9)

    return jax.vmap(one)(jnp.arange(3)), jax.vmap(lambda _: one(2))(jnp.arange(2))


def functions(loop, n):
    def step(state):
        x = jnp.abs(state[1]) + 0.5
        values = [f(x) for f in (jnp.log1p, jnp.sin, jnp.tanh, lax.lgamma, lax.erf, jnp.cbrt)]
        wide = jnp.cumsum(jnp.cos(x + jnp.arange(40.0)))
        count = jaxabc.random.poisson(jax.random.key(n), 20.0, stream=state[0])
        extra = lax.optimization_barrier(wide.mean() + wide.max() + wide.argmin() / 40)
        return state[0] + 1, 0.1 * state[0], state[2] + sum(values) + extra + count

    return loop(lambda state: state[0] < n, step, (0, 0.0, 0.0), max_steps=20)


def assert_same(case, wrap=jax.vmap, counts=COUNTS):
    found, wanted = (
        jax.jit(wrap(lambda n, loop=loop: case(loop, n)))(counts)
        for loop in (jaxabc.while_loop, plain)
    )
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-5 * (other.dtype.kind == "f"), strict=True)


CASES = [
    large,
    nested,
    twice_mapped,
    *(pytest.param(x, marks=slow) for x in (pytree, sorting, functions)),
]


@pytest.mark.parametrize("case", CASES)
def test_it_gives_what_jax_gives(case):
    assert_same(case)


@pytest.mark.parametrize("case", [large, pytree])
@slow
def test_the_form_for_a_gpu_gives_the_same(case, monkeypatch):
    monkeypatch.setattr(
        queue, "_on_cpu", lambda loop, tabled, *x: queue._work(loop, tabled, 16, False, *x)
    )
    assert_same(case)


@slow
@pytest.mark.parametrize("count", [0, 1, 5, 20])
def test_any_number_of_lanes(count):
    assert_same(large, counts=COUNTS[:count])


def test_without_vmap_and_without_jit():
    assert_same(sorting, lambda f: f, 9)
    seen = []
    with jax.disable_jit():
        last, finished = jaxabc.while_loop(
            lambda x: x < 9, lambda x: seen.append(int(x)) or x + 1, 0, max_steps=2
        )
    assert (last, finished, seen) == (2, False, [0, 1])


def test_a_large_state_is_not_copied_in_the_loop():
    def fill(n):
        def step(x):
            return x[0] + 1, jnp.where(x[0] % 2 == 0, x[1].at[x[0]].set(x[1][n] + 1), x[1])

        return jaxabc.while_loop(lambda x: x[0] < n, step, (0, jnp.zeros(5003)), max_steps=99)

    text = jax.jit(jax.vmap(fill)).lower(COUNTS).compile().as_text()
    inner = text.partition("\nENTRY")[0]
    assert "xla_cpu_small_call" in text
    assert not [
        x for x in inner.splitlines() if ",5003]" in x.partition(" copy(")[0] and " copy(" in x
    ]


def test_a_kernel_whose_arguments_go_unused_is_compiled():
    def run(x, idle):
        constant = jnp.asarray(np.arange(300.0) ** 2)
        return fusing.fused(lambda x, idle, constant: x + constant[:3], x, idle, constant)

    assert jax.jit(run)(np.ones(3), np.ones(5)).tolist() == [1, 2, 5]


def test_a_model_with_it_asks_for_many_lanes_and_counts_its_unfinished_runs():
    def simulate(key, params):
        def step(state):
            key, own = jax.random.split(state[0])
            return key, state[1] + 1, jax.random.uniform(own) > params["p"]

        (_, trials, _), finished = jaxabc.while_loop(
            lambda x: x[2], step, (key, 0, True), max_steps=5
        )
        return jnp.where(finished, trials, jnp.nan)

    model = jaxabc.Model({"p": dist.Delta(0.3)}, simulate)
    trials = jaxabc.simulate(jax.random.key(0), model, 20_000).summaries[:, 0]
    exact = np.append(0.3 * 0.7 ** np.arange(5), 0.7**5)
    found = np.bincount(np.nan_to_num(trials, nan=6).astype(int))[1:] / 20_000
    assert model.signature().cost.pools and np.all(
        np.abs(found - exact) < 4.5 * (exact / 20_000) ** 0.5
    )


@pytest.mark.parametrize(
    ("cond", "body", "options", "message"),
    [
        (lambda x: x < 3, lambda x: x + 1, {}, "max_steps"),
        (lambda x: x < 3, lambda x: x + 1, {"max_steps": -1}, "max_steps"),
        (lambda x: x < 3, lambda x: x + 1, {"max_steps": 1e10}, "below 2"),
        (lambda x: x + 3, lambda x: x + 1, {"max_steps": 1}, "one boolean"),
        (lambda x: x < 3, lambda x: (x, x), {"max_steps": 1}, "same pytree"),
    ],
)
def test_a_loop_that_is_wrongly_written_is_refused(cond, body, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxabc.while_loop(cond, body, 0, **options)
