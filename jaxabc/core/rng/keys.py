"""Keys by simulation index, so that batches, threads, devices and resuming change no draw."""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxabc.core.counts import Count
from jaxabc.core.rng.threefry import threefry
from jaxabc.core.types import Array, Key


class Stream(enum.IntEnum):
    """The independent uses of randomness that one index has."""

    PARAMETERS = 0
    SIMULATOR = 1
    KERNEL = 2
    ACCEPT = 3
    POPULATION = 4
    STAGE = 5
    RESAMPLE = 6


def check_key(key: Any) -> Key:
    """Return `key` if it is one PRNG key, typed or old-style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and is_typed(key) and shape == ():
        return key
    if dtype is not None and not is_typed(key) and dtype == np.uint32 and len(shape) == 1:
        return key
    got = f"an array of shape {shape} and type {dtype}" if shape else type(key).__name__
    raise TypeError(
        f"The first argument must be one PRNG key, such as jax.random.key(0); got {got}. "
        "Use jax.vmap for several keys."
    )


def is_typed(key: Any) -> bool:
    """Whether `key` comes from `jax.random.key`, rather than `jax.random.PRNGKey`."""
    dtype = key.dtype
    return not isinstance(dtype, np.dtype) and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def key_words(key: Key) -> Array:
    """The uint32 words of a key of either style."""
    return jax.random.key_data(key) if is_typed(key) else key


def key_of_type(words: Any, dtype: Any) -> Key:
    """The typed keys that have these words."""
    return jax.random.wrap_key_data(words, impl=generator_of(dtype))


@functools.cache
def generator_of(dtype: DTypeLike) -> Any:
    """The generator of a type of key, as `jax.random.key_impl` gives it for a key."""
    found = []
    jax.eval_shape(
        lambda key: found.append(jax.random.key_impl(key)), jax.ShapeDtypeStruct((), dtype)
    )
    return found[0]


def key_at(key: Key, stream: int, index: Count) -> Key:
    """The key of one stream of simulation `index`, of the same kind as `key`.

    Indices stay below 2**56 and the stream fills the top byte, so the counter is never shared.
    The cipher is a bijection of the counter, so no key repeats.
    """
    return _encrypt(key, index[..., 0] | np.uint32(int(stream) << 24), index[..., 1])


def derive(key: Any, stream: Any) -> Key:
    """An independent key of the same kind, from a counter that no array of draws reaches."""
    return _encrypt(
        key, np.uint32(0x9E3779B9), np.uint32(stream) if isinstance(stream, int) else stream
    )


def _encrypt(key: Key, high: Any, low: Any) -> Key:
    words = key_words(key)
    count = len(words)
    pairs = [
        threefry((words[i], words[(i + 1) % count] + np.uint32(i)), (high, low))
        for i in range(0, count, 2)
    ]
    data = jnp.stack([word for pair in pairs for word in pair][:count], axis=-1)
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key)) if is_typed(key) else data


def stage_key(key: Key, stage: int) -> Key:
    """An independent run key for one stage of a larger run."""
    return _stage_key(key, np.array([0, stage], np.uint32))


@jax.jit
def _stage_key(key: Key, index: Count) -> Key:
    return key_at(key, Stream.STAGE, index)
