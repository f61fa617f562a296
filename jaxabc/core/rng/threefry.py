"""The Threefry-2x32 cipher as plain arithmetic, which XLA can fuse and vectorise."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Pair = tuple[Array, Array]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Pair, counter: Pair, *, rounds: int = 13) -> Pair:
    """Encrypt a pair of ``uint32`` arrays (Salmon, Moraes, Dror and Shaw 2011)."""
    words = [jnp.asarray(word, jnp.uint32) for word in (*key, *counter)]
    return _encrypt(*jnp.broadcast_arrays(*words), rounds=rounds)


@partial(jax.jit, static_argnames="rounds")
def _encrypt(key_low: Array, key_high: Array, left: Array, right: Array, *, rounds: int) -> Pair:
    # Written with lax, which traces several times quicker than the operators do.
    schedule = (key_low, key_high, lax.bitwise_xor(lax.bitwise_xor(key_low, key_high), _PARITY))
    left, right = lax.add(left, key_low), lax.add(right, key_high)
    for done in range(1, rounds + 1):
        turn = np.uint32(_ROTATIONS[(done - 1) % 8])
        left = lax.add(left, right)
        right = lax.bitwise_or(
            lax.shift_left(right, turn), lax.shift_right_logical(right, 32 - turn)
        )
        right = lax.bitwise_xor(right, left)
        if done % 4 == 0:
            left = lax.add(left, schedule[done // 4 % 3])
            right = lax.add(lax.add(right, schedule[(done // 4 + 1) % 3]), np.uint32(done // 4))
    return left, right


def as_key(words: ArrayLike) -> Array:
    """The Threefry key with the two words on the last axis, whatever JAX's default generator."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def threefry_key(key: ArrayLike) -> Array:
    """A Threefry key that stands for a key of any kind."""
    return as_key(jnp.stack(key_pair(key)))


def key_pair(key: ArrayLike) -> Pair:
    """Two words that stand for a JAX key of any kind, typed or old-style."""
    key = jnp.asarray(key)
    data = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    if data.dtype != jnp.uint32 or data.ndim == 0:
        raise TypeError(f"Expected a random key, such as jax.random.key(0), not {key!r}.")
    columns = [data[..., column] for column in range(data.shape[-1])]
    columns += [jnp.zeros_like(columns[0])] * (len(columns) % 2)
    pair = (columns[0], columns[1])
    for column in range(2, len(columns), 2):
        pair = threefry(pair, (columns[column], columns[column + 1]))
    return pair
