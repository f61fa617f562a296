"""Running a few simulations at a time as one flat problem.

XLA compiles a CPU loop of a few scalar reads and writes to plain machine code, at nanoseconds a
step, where the same loop under `vmap` takes a microsecond a step. So on a CPU the trees of a block
of lanes are laid end to end, and one loop walks them all. On a GPU each lane is a block of its own,
and all run at once. The results are the same.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops.lanes import pooled
from jaxabc.core.machine import TRACING_FOR_CPU
from jaxabc.core.types import PyTree

_BLOCK_NODES = 4096  # Small enough for a block's arrays to stay in a core's cache.


def in_blocks(function: Callable[..., Any], num_nodes: int) -> Callable[..., Any]:
    """A function of one lane, from a `function` of arrays whose first axis is the lanes.

    `function` must treat the lanes independently and close over no traced value. `num_nodes`, the
    size of one lane's problem, sets the size of a block.
    """
    function = jax.jit(function)
    size = 1 << max(_BLOCK_NODES // num_nodes, 1).bit_length() - 1

    def single(*lane: Any) -> Any:
        return jax.tree.map(lambda x: x[0], function(*jax.tree.map(lambda x: x[None], lane)))

    def on_cpu(*lanes: Any) -> Any:
        return _block_by_block(function, lanes, size)

    @pooled
    def many(*lanes: Any) -> Any:
        if _length(lanes) == 1:
            return function(*lanes)
        if TRACING_FOR_CPU.get():
            return on_cpu(*lanes)
        return lax.platform_dependent(*lanes, cpu=on_cpu, default=jax.vmap(single))

    return many


def _length(lanes: PyTree) -> int:
    return len(jax.tree.leaves(lanes)[0])


def _split(lanes: PyTree, parts: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(parts, len(x) // parts, *x.shape[1:]), lanes)


def _block_by_block(function: Callable[..., Any], lanes: PyTree, size: int) -> Any:
    count = _length(lanes)
    num_blocks = -(-count // size)
    spare = -count % num_blocks
    padded = jax.tree.map(lambda x: jnp.concatenate([x, x[:spare]]), lanes)
    result = lax.map(lambda block: function(*block), _split(padded, num_blocks))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], result)


def apart(function: Callable[..., Array], *args: Array) -> Array:
    """`function(*args)`, fused with neither what makes its arguments nor what uses its result.

    XLA does not vectorise work that is fused with a reshape, and repeats work that is fused into
    several users. The condition always holds.
    """
    function = jax.jit(function)
    result = jax.eval_shape(function, *args)
    unused = np.zeros(result.shape, result.dtype)
    unused.flat[0] = 1  # XLA would compile a kernel to fill a uniform array.
    return lax.cond(lax.optimization_barrier(True), function, lambda *_: unused, *args)


def read(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, for a scalar index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array, axis: int = 0) -> Array:
    """`array.at[index].set(value)` along an axis, for a scalar index that is not negative."""
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def take(array: Array, indices: Array) -> Array:
    """`array[indices]` for unsigned indices that are in range."""
    return array.at[indices].get(mode="promise_in_bounds")


def tally(indices: Array, size: int) -> Array:
    """How often each number below `size` is in a vector of unsigned `indices`."""

    def by_loop(indices: Array) -> Array:
        # Neighbours are often equal, and adding twice to one count must wait: take distant ones.
        streams = math.gcd(len(indices), 8)
        length = len(indices) // streams

        def add(position: Array, counts: Array) -> Array:
            for start in range(0, len(indices), length):
                index = read(indices, start + position)
                counts = write(counts, index, read(counts, index) + 1)
            return counts

        return for_each(0, length, add, jnp.zeros(size, jnp.int32))

    def by_scatter(indices: Array) -> Array:
        return jnp.zeros(size, jnp.int32).at[indices].add(1, mode="promise_in_bounds")

    return lax.platform_dependent(indices, cpu=by_loop, default=by_scatter)


def for_each(
    start: int, stop: int, step: Callable[[Array, Any], Any], state: PyTree, *, unroll: int = 1
) -> PyTree:
    """`lax.fori_loop` with an unsigned counter."""
    return lax.fori_loop(start, stop, lambda i, x: step(jnp.uint32(i), x), state, unroll=unroll)


def repeat_while(
    unfinished: Callable[[Any], Array], step: Callable[[Any], Any], state: PyTree, *, stride: int
) -> PyTree:
    """`lax.while_loop` that tests every `stride` steps, so spare steps must do no harm.

    Under `vmap` each test copies the whole state.
    """
    return lax.while_loop(
        unfinished, lambda state: for_each(0, stride, lambda _, state: step(state), state), state
    )
