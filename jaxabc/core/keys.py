"""Keys by simulation index, so that batches, threads, devices and resuming change no draw."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.counts import Count


class Stream(enum.IntEnum):
    """The independent uses of randomness that one index has."""

    PARAMETERS = 0
    SIMULATOR = 1
    KERNEL = 2
    ACCEPT = 3
    POPULATION = 4
    STAGE = 5


def check_key(key: Any) -> Any:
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
    return jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)


def key_words(key: Any) -> Any:
    """The uint32 words of a key of either style."""
    return jax.random.key_data(key) if is_typed(key) else key


def threefry(k0: Any, k1: Any, x0: Any, x1: Any) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011): for each key, a bijection of (x0, x1).

    It is JAX's own hash, written out so that XLA fuses it with its neighbours.
    """
    k0, k1, x0, x1 = (jnp.asarray(word, jnp.uint32) for word in (k0, k1, x0, x1))
    lax, schedule = jax.lax, (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = jnp.broadcast_arrays(x0 + k0, x1 + k1)
    for group in range(5):
        for turn in ((13, 15, 26, 6), (17, 29, 16, 24))[group % 2]:
            x0 = lax.add(x0, x1)
            left = lax.shift_left(x1, np.uint32(turn))
            right = lax.shift_right_logical(x1, np.uint32(32 - turn))
            x1 = lax.bitwise_xor(x0, lax.bitwise_or(left, right))
        x0 = x0 + schedule[(group + 1) % 3]
        x1 = x1 + schedule[(group + 2) % 3] + np.uint32(group + 1)
    return x0, x1


def key_at(key: Any, stream: int, index: Count) -> Any:
    """The key of one stream of simulation `index`, of the same kind as `key`.

    Indices stay below 2**56 and the stream fills the top byte, so the counter is never shared,
    and a bijection of it never repeats a key.
    """
    words = key_words(key)
    high = index[..., 0] | np.uint32(int(stream) << 24)
    pairs = [
        threefry(words[i], words[(i + 1) % len(words)] + np.uint32(i), high, index[..., 1])
        for i in range(0, len(words), 2)
    ]
    data = jnp.stack([word for pair in pairs for word in pair][: len(words)], axis=-1)
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key)) if is_typed(key) else data


def stage_key(key: Any, stage: int) -> Any:
    """An independent run key for one stage of a larger run."""
    return _stage_key(key, np.array([0, stage], np.uint32))


@jax.jit
def _stage_key(key: Any, index: Count) -> Any:
    return key_at(key, Stream.STAGE, index)
