"""The NumPy interpreter, with XLA as the separate implementation."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxabc.engine import programs
from jaxabc.engine.cpu.interpreter import UnsuitableError, interpret
from jaxabc.engine.cpu.rewriting import rewrite
from jaxabc.engine.runner import Engine
from tests.engine.random_programs import random_program
from tests.samplers.known import NORMAL, SAMPLERS

EDGES = [0.0, 1.0, -2.5, 0.5, 3e9, -3e9, 1e30, np.inf, -np.inf, np.nan]


def arithmetic(x, i, key):
    u = i.astype(jnp.uint32)
    shifts = (lax.shift_right_logical(i, i.T[:3, :1] % 40), i >> 3, u << (u % 40), u >> (u % 40))
    casts = [x.astype(t) for t in (jnp.int32, jnp.uint32, jnp.int8, bool)]
    divisions = (lax.div(i, i[::-1]), lax.rem(i, i[::-1]), i // 3, u // 7, x % 2, x**3, x**-2)
    curves = (jnp.round(x), jnp.sign(x), lax.rsqrt(x), jnp.log1p(x), jnp.clip(x, -1, 2), 2.0**x)
    return shifts, casts, divisions, curves, lax.population_count(i), i.view(jnp.uint8)


def reductions(x, i, key):
    sums = (x.sum(0), x.max(1), i.min(), i.prod(1), (i > 0).any(0), x.argmax(0), i.argmin(1))
    running = (jnp.cumsum(i, 1), lax.cummax(i, 0, reverse=True), jnp.cumsum(jnp.tanh(x), 0))
    sorts = (jnp.sort(x, 0), jnp.argsort(x, 1), jnp.argsort(i.ravel()), jnp.lexsort((x[0], i[0])))
    products = jnp.einsum("ab,cb,ad->dbc", *[jnp.sin(i * 1.0)] * 3), jnp.tanh(x) @ jnp.ones(4)
    spectrum = jnp.fft.rfft(i / 6, 8)
    products += (jnp.fft.irfft(spectrum * spectrum.conj()), jnp.abs(spectrum), spectrum.real)
    return sums, running, sorts, products, jnp.searchsorted(jnp.sort(x[0]), x)


def indexing(x, i, key):
    fill = x.at[i[0]].get(mode="fill", fill_value=7)
    reads = (x[i], x[:, i[0]], x[i[0], i[1]], fill, jnp.take_along_axis(x, i, 1, mode="clip"))
    windows = jax.vmap(lambda row, start: lax.dynamic_slice(row, (start,), (2,)))(x, i[:, 0])
    rows = jnp.arange(3) + i[0, 0]
    writes = (x.at[rows].set(x, mode="drop"), i.at[i[0]].add(1), i.at[:, i[1]].max(i, mode="clip"))
    each = jax.vmap(lambda row, at: row.at[at].set(9))(x, i[:, 0])
    update = lax.dynamic_update_slice(x, x[:2, :2], (i[0, 0], i[0, 1]))
    shaped = (lax.pad(x, 5.0, [(1, 0, 0), (0, 2, 1)]), jnp.tile(x, (2, 1, 2)), x[::-1, 1::2].T)
    joined = (jnp.stack([x, -x], 1), jnp.split(x, [1], 1), jnp.unstack(x, axis=1), jnp.diag(x))
    return reads, windows, writes, each, update, shaped, joined


def control(x, i, key):
    def halvings(n):
        return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] // 2, s[1] + 1), (n, 0))

    scanned = lax.scan(lambda total, row: (total + row * i[0], total), i[1], i, reverse=True)
    switched = lax.switch(i[0, 0], [jnp.negative, jnp.abs, lambda x: x * 2], x)
    keys = lax.select(i[0, :2] > 0, jax.random.split(key), jax.random.split(key)[::-1])
    draws = jax.random.uniform(keys[0], (3,)), jax.random.key_data(jax.random.fold_in(key, 3))
    return jax.vmap(halvings)(i[0]), scanned, switched, draws, lax.select_n(i % 3, x, -x, x + 1)


@functools.cache
def both(function):
    x, i = np.zeros((3, 4), np.float32), np.zeros((3, 4), np.int32)
    closed = jax.jit(function).trace(x, i, jax.random.key(0)).lojax.jaxpr
    return interpret(rewrite(closed, vectorise=False)), jax.jit(function)


@pytest.mark.parametrize("function", [arithmetic, reductions, indexing, control])
@given(st.integers(0, 2**31 - 1))
def test_numpy_gives_what_xla_gives_at_the_edges_too(function, seed):
    rng, (interpreted, compiled) = np.random.default_rng(seed), both(function)
    x = np.where(rng.random((3, 4)) < 0.3, rng.choice(EDGES, (3, 4)), rng.normal(size=(3, 4)))
    args = x.astype(np.float32), rng.integers(-6, 7, (3, 4), np.int32), jax.random.key(seed)
    pairs = zip(interpreted(*args), jax.tree.leaves(compiled(*args)), strict=True)
    for number, (ours, theirs) in enumerate(pairs):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), number
        rounding = 1e-5 * (ours.dtype.kind == "f")
        np.testing.assert_allclose(ours, theirs, rounding, rounding, err_msg=f"result {number}")


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 300), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_numpy_gives_what_xla_gives_for_random_programs(seeds):
    for seed in seeds:
        function, steps, args = random_program(seed, 12)
        traced = jax.jit(function).trace(*args)
        ours = interpret(rewrite(traced.lojax.jaxpr, vectorise=False))(*args)
        theirs = programs._compile(traced.lower(), dict(programs._QUICK_OPTIONS), False)(*args)
        if not all(map(is_close, ours, theirs)):
            with jax.disable_jit():  # Fused, XLA can write a scatter over its own updates.
                theirs = function(*map(jnp.asarray, args))
        for number, (step, *pair) in enumerate(zip(steps, ours, theirs, strict=True)):
            assert is_close(*pair), f"seed {seed}, step {number}: {step}"


def is_close(ours, theirs):
    same_form = (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    return same_form and np.allclose(ours, theirs, 1e-6 * (ours.dtype.kind == "f"), 0, True)


def test_each_curve_is_xlas_at_its_poles_and_ends():
    names = "asinh atan atanh cos digamma erf erf_inv erfc exp exp2 expm1 lgamma log log1p logistic"
    names = [*names.split(), "rsqrt", "sin", "sqrt", "tan", "tanh"]

    def curves(x):
        pairs = [getattr(lax, name)(x[:, None], x[None]) for name in ("atan2", "pow", "div")]
        return [getattr(lax, name)(x) for name in names] + pairs

    x = np.array([*EDGES, -0.0, -1, -2, 2, 100, -100], np.float32)
    results = zip(interpret(jax.make_jaxpr(curves)(x))(x), jax.jit(curves)(x), strict=True)
    for name, pair in zip([*names, "atan2", "pow", "div"], results, strict=True):
        np.testing.assert_allclose(*pair, 1e-4, 1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (
            lambda x: lax.broadcast_in_dim(x, (1, 2, 2), (2, 1)),
            [[1, -2], [2, 3]],
            [[[1, 2], [-2, 3]]],
        ),
        (lambda x: x.mean(0), np.full((10**6, 2), 1000.1), [1000.1, 1000.1]),
        (lambda x: x.at[()].add(2), 1, 3),
    ],
    ids=["transposing broadcast", "long mean", "scatter into a number"],
)
def test_the_interpreter_itself_is_right_on(function, x, expected):
    x = np.asarray(x, np.float32)
    np.testing.assert_allclose(interpret(jax.make_jaxpr(function)(x))(x)[0], expected, 1e-6)


@pytest.mark.slow
def test_one_switch_leaves_every_program_to_jax(monkeypatch, quick_compiler):
    def fit():
        options = {"epsilon": 0.3, "num_samples": 50, "progress": False}
        return SAMPLERS["rejection"](jax.random.key(0), NORMAL, [1.5], **options)

    usual = fit()
    monkeypatch.setenv("JAXABC_PLAIN_JAX", "1")
    for name in ("interpret", "rewrite", "for_cpu"):
        monkeypatch.setattr(programs, name, None)
    compiled = mock.Mock(wraps=programs._compile)
    monkeypatch.setattr(programs, "_compile", compiled)
    np.testing.assert_allclose(fit().samples["mu"], usual.samples["mu"], atol=1e-5)
    assert [call.args[1] for call in compiled.call_args_list] == [{}] * 3


def unknown(n):
    return jnp.linalg.eigvalsh(jnp.eye(2) * n)[0]


def long_loop(n):
    return lax.while_loop(lambda i: i < n, lambda i: i + 1, 0.0)


def heavy(n):
    return lax.fori_loop(0, 10**6, lambda _, x: jnp.minimum(x + 1, n), 0.0)


@pytest.mark.parametrize("function", [unknown, long_loop, heavy])
def test_what_does_not_suit_numpy_is_compiled(function):
    n = np.float32(5000)
    with pytest.raises(UnsuitableError):
        interpret(jax.make_jaxpr(function)(n))(n)
    assert Engine((), label="").call(function, n) == n


@pytest.mark.parametrize(
    ("name", "count"), [("rejection", 1), ("population", 1), ("moves", 2), ("mcmc", 2)]
)
def test_a_sampler_compiles_only_what_simulates(name, count, monkeypatch):
    key, model = jax.random.key(0), NORMAL.replace()
    compiled = mock.Mock(wraps=programs._compile)
    monkeypatch.setattr(programs, "_compile", compiled)
    SAMPLERS[name](key, model, [1.5], epsilon=0.3, num_samples=200)
    assert compiled.call_count == count
