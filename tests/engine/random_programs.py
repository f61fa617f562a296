"""Seeded random programs of JAX's primitives, on arrays of any rank, with awkward values."""

import random

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TYPES = (np.float32, np.float32, np.int32, np.int32, np.uint32, np.int8, np.uint8, np.bool_)
EDGES = (0.0, -0.0, 0.5, -2.5, 3e9, -3e9, np.inf, -np.inf, np.nan)
MODES = ("clip", "fill")
OPERATIONS = []


def operation(function):
    OPERATIONS.append(function)
    return function


def random_shape(rng):
    return tuple(rng.choice([1, 2, 2, 3, 3, 4]) for _ in range(rng.choice([0, 1, 2, 2, 3])))


def random_array(rng, shape, dtype):
    """Floats are eighths, so that sums are exact in any order."""
    generator = np.random.default_rng(rng.getrandbits(32))
    values = generator.integers(-40, 41, shape)
    is_edge = generator.random(shape) < rng.choice([0, 0.3])
    if dtype == np.float32:
        return np.where(is_edge, generator.choice(EDGES, shape), values / 8).astype(dtype)
    if dtype == np.bool_:
        return np.asarray(values > 0)
    limits = np.iinfo(dtype)
    edges = generator.choice([limits.min, limits.max, 0, -1], shape)
    return np.where(is_edge, edges, values // 4).astype(dtype)


def like(rng, pool, shape, dtype):
    """Another value of the program, made to have this shape and type."""
    return jnp.resize(rng.choice(pool), tuple(shape)).astype(dtype)


def numeric(x):
    return x.astype(np.int32) if x.dtype == bool else x


def tame(x):
    """Small and exact, where the order of a sum or product would otherwise show."""
    return jnp.clip(numeric(x), -4, 4) if x.dtype == np.float32 else numeric(x)


def some_axes(rng, x):
    return tuple(rng.sample(range(x.ndim), rng.randint(0, x.ndim)))


def indices(rng, pool, shape):
    return like(rng, pool, shape, np.int32) % 9 - 3


@operation
def elementwise(rng, pool, x):
    names = ["max", "min", "eq", "ne", "lt", "le", "gt", "ge"]
    names += ["add", "sub", "rem"] * (x.dtype != bool)
    names += ["bitwise_and", "bitwise_or", "bitwise_xor"] * (x.dtype != np.float32)
    shifts = ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
    names += ["div", "mul", *shifts] * 2 * (x.dtype.kind in "iu")
    other = like(rng, pool, rng.choice([x.shape, ()]), x.dtype)
    return getattr(lax, rng.choice(names))(x, other)


@operation
def unary(rng, pool, x):
    by_kind = {
        "f": [lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, jnp.rint, lax.is_finite],
        "i": [lax.neg, lax.abs, lax.sign, lax.bitwise_not, lax.population_count, lax.square],
        "u": [lax.neg, lax.sign, lax.bitwise_not, lax.population_count, lambda x: x**3],
        "b": [lax.bitwise_not],
    }
    return rng.choice(by_kind[x.dtype.kind])(x)


@operation
def convert(rng, pool, x):
    if x.dtype.kind in "iu" and rng.random() < 0.3:
        return lax.bitcast_convert_type(x, rng.choice([np.uint8, np.int8]))
    return x.astype(rng.choice(TYPES))


@operation
def choose(rng, pool, x):
    cases = [x, like(rng, pool, x.shape, x.dtype), like(rng, pool, x.shape, x.dtype)]
    shape = rng.choice([x.shape, ()])
    if rng.random() < 0.3:
        return lax.clamp(*map(numeric, cases))
    if rng.random() < 0.5:
        return lax.select(like(rng, pool, shape, bool), *cases[:2])
    return lax.select_n(like(rng, pool, shape, np.int32) % 3, *cases)


@operation
def broadcast(rng, pool, x):
    shape = [rng.randint(1, 3) for _ in range(min(x.ndim + rng.randint(0, 1), max(x.ndim, 4)))]
    axes = rng.sample(range(len(shape)), x.ndim)
    for axis, size in zip(axes, x.shape, strict=True):
        shape[axis] = size if size > 1 else shape[axis]
    return lax.broadcast_in_dim(x, shape, axes)


@operation
def rearrange(rng, pool, x):
    order, axis = rng.sample(range(x.ndim), x.ndim), rng.randint(0, x.ndim)
    other = like(rng, pool, x.shape, x.dtype)
    return rng.choice(
        [
            lambda: lax.transpose(x, order),
            lambda: lax.rev(x, some_axes(rng, x)),
            lambda: x.reshape([x.shape[i] for i in order]),
            lambda: x.squeeze(),
            lambda: jnp.stack([x, other], axis),
            lambda: jnp.concatenate([x[None], other[None]], axis),
            lambda: jnp.unstack(x[None], axis=axis)[-1],
            lambda: jnp.split(x[None], [x[None].shape[axis] - 1], axis)[-1],
            lambda: jnp.tile(x, [rng.randint(1, 2) for _ in range(axis + 1)]),
            lambda: lax.broadcasted_iota(np.int32, (*x.shape, 2), axis) + numeric(x)[..., None],
        ]
    )()


@operation
def window(rng, pool, x):
    sizes = [rng.randint(1, n) for n in x.shape]
    starts = [indices(rng, pool, ()) for _ in x.shape]
    padding = [(rng.randint(0, 2), rng.randint(0, 1), rng.randint(0, 1)) for _ in x.shape]
    return rng.choice(
        [
            lambda: lax.slice(x, [n - 1 for n in sizes], x.shape, [rng.randint(1, 2)] * x.ndim),
            lambda: lax.dynamic_slice(x, starts, sizes),
            lambda: lax.dynamic_update_slice(x, like(rng, pool, sizes, x.dtype), starts),
            lambda: lax.pad(x, like(rng, pool, (), x.dtype), padding),
        ]
    )()


@operation
def reduce(rng, pool, x):
    names = ["max", "min", "sum", "any", "all"] + ["prod"] * (x.dtype != np.float32)
    name = rng.choice(names)
    return getattr(jnp, name)(tame(x) if name == "sum" else x, some_axes(rng, x))


@operation
def along_an_axis(rng, pool, x):
    x = jnp.atleast_1d(x)
    axis, reverse = rng.randrange(x.ndim), rng.random() < 0.5
    others = [like(rng, pool, x.shape, rng.choice(TYPES)) for _ in range(2)]
    return rng.choice(
        [
            lambda: lax.cumsum(tame(x), axis, reverse),
            lambda: rng.choice([lax.cummax, lax.cummin])(numeric(x), axis, reverse),
            lambda: rng.choice([jnp.argmax, jnp.argmin])(x, axis),
            lambda: jnp.sort(x, axis, descending=reverse),
            lambda: jnp.argsort(x, axis, descending=reverse),
            lambda: lax.sort((x, *others), axis, num_keys=rng.randint(1, 2))[-1],
            lambda: jnp.take_along_axis(x, indices(rng, pool, x.shape), axis, rng.choice(MODES)),
        ]
    )()


@operation
def product(rng, pool, x):
    x, axes = tame(x), some_axes(rng, x)
    split, shape = rng.randint(0, len(axes)), [x.shape[i] for i in axes]
    other = tame(like(rng, pool, (2, *shape), x.dtype))
    theirs = range(1, len(axes) + 1)
    numbers = ((axes[:split], theirs[:split]), (axes[split:], theirs[split:]))
    return lax.dot_general(x, other, numbers)


@operation
def index(rng, pool, x):
    shape = rng.choice([(), (2,), (2, 3)])
    choices = [lambda: indices(rng, pool, shape), lambda: slice(None), lambda: slice(-2, None)]
    place, mode = x.at[tuple(rng.choice(choices)() for _ in x.shape)], rng.choice(MODES)
    found = place.get(mode=mode)
    name = rng.choice(["get", "set", "max", "min"] + ["add", "multiply"] * (x.dtype.kind in "iu"))
    if name == "get":
        return found
    # Which of two writes to one place lasts is not defined, so all of them write the same.
    values = like(rng, pool, () if name == "set" else found.shape, x.dtype)
    return getattr(place, name)(values, mode=mode)


@operation
def control(rng, pool, x):
    seed, turns = rng.getrandbits(32), like(rng, pool, (), np.int32) % 3

    def body(value, offset=0):
        own = random.Random(seed + offset)
        result = own.choice(OPERATIONS[:-1])(own, [value, *pool], value)
        return jnp.resize(result, value.shape).astype(value.dtype)

    def loop(value, count):
        return lax.fori_loop(0, count, lambda _, value: body(value), value)

    rows = jnp.stack([x, like(rng, pool, x.shape, x.dtype)])
    return rng.choice(
        [
            lambda: lax.switch(turns, [body, lambda value: body(value, 1)], x),
            lambda: loop(x, turns),
            lambda: jax.vmap(loop)(rows, jnp.stack([turns, 2 - turns])),
            lambda: jax.vmap(body, -1, 0)(rows),
            lambda: lax.scan(lambda a, b: (body(b), a), x, rows, reverse=rng.random() < 0.5)[1],
        ]
    )()


def random_program(seed, length):
    """A function that gives the result of each of its steps, the steps' names, and arguments."""
    rng = random.Random(seed)
    args = [random_array(rng, random_shape(rng), rng.choice(TYPES)) for _ in range(5)]
    steps = rng.choices(OPERATIONS, k=length)

    def program(*args):
        rng, pool, results = random.Random(seed), list(args), []
        for step in steps:
            results.append(step(rng, pool, rng.choice(pool)))
            pool += results[-1:] * (results[-1].size <= 100 and results[-1].ndim <= 4)
        return results

    return program, [step.__name__ for step in steps], args
