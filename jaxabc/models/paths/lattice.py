"""Many steps of a walk on the square lattice in one vectorised kernel.

Every step is drawn and tested against the walls, so paths, exit points and exit times have the
walk's own law. The four distances to the walls share one word, a byte each, counted so that a
byte's top bit comes on when its wall is reached: one addition is a step, and one test finds a hit.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.rng.threefry import key_pair, threefry
from jaxabc.core.types import Key
from jaxabc.models.arguments import known

_LEFT, _RIGHT, _DOWN, _UP = (
    np.uint32(((1 << 8 * towards) - (1 << 8 * away)) % 2**32)
    for towards, away in ((0, 1), (1, 0), (2, 3), (3, 2))
)
_TOP_BITS = np.uint32(0x80808080)
_RESOLUTION = 2**16
_FAR = 64  # a wall further off than this is out of one block's reach
MOST_STEPS = 127

Steps = list[tuple[Array, Any]]  # what each step adds to the walls' word and to the tallies


class Stretch(NamedTuple):
    """The outcome of some steps: the displacement, their number, and how many were vertical."""

    dx: Array
    dy: Array
    steps: Array
    vertical: Array


def rounded_drift(drift: Any) -> Array:
    """The drift that `walk` uses: the nearest multiple of 2**-16 inside (-1/4, 1/4)."""
    most = _RESOLUTION // 4 - 1
    return jnp.clip(jnp.round(drift * _RESOLUTION), -most, most) / _RESOLUTION


def walk(
    key: Key,
    distances: tuple[Array, Array, Array, Array],
    limit: Array | int,
    drift: tuple[Array, Array] | None,
    *,
    stream: Array | int = 0,
) -> Stretch:
    """Step until a wall is reached, or for `limit` steps, but no more than 127.

    Args:
        key: With `stream`, decides the steps.
        distances: To the left, right, lower and upper wall.
        limit: The most steps to take.
        drift: `(a, b)` gives steps right, left, up and down the probabilities 1/4 + a, 1/4 - a,
            1/4 + b and 1/4 - b. None is the simple walk, which needs only two bits a step and
            leaves `vertical` at zero.
        stream: As in `jaxabc.random`.
    """
    cipher, number = key_pair(key), jnp.asarray(stream).astype(jnp.uint32)
    most = jnp.minimum(limit, MOST_STEPS)

    # The loop carries one word: XLA would repeat a whole block for each further output.
    def block(index: Array, packed: Array) -> Array:
        def words(count: int) -> list[Array]:
            counters = [(count * index + i).astype(jnp.uint32) for i in range(count)]
            return [word for counter in counters for word in threefry(cipher, (counter, number))]

        steps = _simple_steps(words(1)) if drift is None else _drifting_steps(words(4), drift)
        return _take(steps, packed, distances, most)

    origin = jnp.full(jnp.shape(cipher[0]), 0x80800000, jnp.uint32)
    return _unpack(lax.fori_loop(0, 4, block, origin))


def _unpack(packed: Array) -> Stretch:
    x, y, vertical, steps = ((packed >> shift & 0xFF).astype(jnp.int32) for shift in (24, 16, 8, 0))
    return Stretch(x - 128, y - 128, steps, vertical)


def _take(steps: Steps, packed: Array, distances: tuple[Array, ...], most: Array) -> Array:
    """Add to a packed `Stretch` those of `steps` that come before a wall or the limit."""
    dx, dy, taken, _ = _unpack(packed)
    left, right, down, up = (
        (128 - jnp.minimum(distance + moved, _FAR)).astype(jnp.uint32)
        for distance, moved in zip(distances, (dx, -dx, dy, -dy), strict=True)
    )
    walls, allowed = left | right << 8 | down << 16 | up << 24, most - taken
    for number, (step, tally) in enumerate(steps):
        inside = (number < allowed) & (walls & _TOP_BITS == 0)
        walls = jnp.where(inside, walls + step, walls)
        packed = jnp.where(inside, packed + tally, packed)
    return packed + ((walls >> 8 & 0xFF) - right << 24) + ((walls >> 24) - up << 16)


def _simple_steps(words: list[Array]) -> Steps:
    steps: Steps = []
    for word in words:
        for shift in range(0, 32, 2):
            vertical, forward = (word & np.uint32(bit << shift) != 0 for bit in (1, 2))
            up_or_down, across = jnp.where(forward, _UP, _DOWN), jnp.where(forward, _RIGHT, _LEFT)
            steps.append((jnp.where(vertical, up_or_down, across), np.uint32(1)))
    return steps


def _drifting_steps(words: list[Array], drift: tuple[Array, Array]) -> Steps:
    right, up = (
        ((share + rounded_drift(part)) * _RESOLUTION).astype(jnp.uint32)
        for share, part in zip((0.25, 0.75), drift, strict=True)
    )
    steps: Steps = []
    for word in words:
        for draw in (word >> 16, word & 0xFFFF):
            vertical = draw >= _RESOLUTION // 2
            up_or_down = jnp.where(draw < up, _UP, _DOWN)
            across = jnp.where(draw < right, _RIGHT, _LEFT)
            tally = jnp.where(vertical, np.uint32(0x101), np.uint32(1))
            steps.append((jnp.where(vertical, up_or_down, across), tally))
    return steps


def check_grid(size: int | Sequence[int], start: Any) -> tuple[tuple[int, int], Array]:
    """The grid's width and height, and a start strictly inside it."""
    sides = np.asarray(size, float)
    if sides.shape not in ((), (2,)) or not np.all((sides >= 2) & (sides % 1 == 0)):
        raise ValueError(
            f"size must be a whole number of at least 2, or (width, height); got {size!r}."
        )
    width, height = (int(side) for side in np.broadcast_to(sides, 2))
    point, values = jnp.asarray(start), known(start)
    if point.shape != (2,) or not (values is None or np.all(values % 1 == 0)):
        raise ValueError(f"start must be a lattice point (x, y) in whole steps; got {start!r}.")
    if values is not None and not np.all((values > 0) & (values < sides)):
        raise ValueError(
            f"start={start!r} is not inside the grid: x must be from 1 to {width - 1} "
            f"and y from 1 to {height - 1}."
        )
    return (width, height), point.astype(jnp.int32)


def step_limit(width: int, height: int) -> int:
    """Steps within which a walk leaves the grid, but for a chance below 1e-40."""
    return min(1000 + 40 * min(width, height) ** 2, 2**31 - 1)
