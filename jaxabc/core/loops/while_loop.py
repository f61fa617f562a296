"""A loop whose length differs from one simulation to the next."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxabc.core.arguments import check_count
from jaxabc.core.loops import queue
from jaxabc.core.machine import TRACING_FOR_CPU
from jaxabc.core.pytrees import is_traced
from jaxabc.core.rng.keys import is_typed, key_of_type, key_words
from jaxabc.core.settings import jit_is_disabled, usual_settings
from jaxabc.core.types import Scalar

State = TypeVar("State")

_LONGEST_SHORT = 16


def while_loop(
    cond: Callable[[State], Any], body: Callable[[State], State], init: State, *, max_steps: Scalar
) -> tuple[State, Array]:
    """`jax.lax.while_loop` with a limit, for loops whose length differs between simulations.

    Under `vmap`, JAX's loop runs every simulation for as long as the longest, and copies the state
    at each step. Here a simulation that has ended makes way for one that is waiting, and a large
    array that a step changes in a few places is not copied. docs/events.md has the details.

    Args:
        cond: `cond(state)` says whether to take another step.
        body: `body(state)` gives the next state. Both may read values from outside.
        init: The first state: any pytree.
        max_steps: The most steps to take, below 2**31. It may be traced.

    Returns:
        The last state, and whether the loop `finished`: False if `max_steps` ended it. Return NaN
        from the simulator then, and the run is counted as invalid.

    Examples:
        >>> halve = lambda x: jaxabc.while_loop(lambda x: x > 1, lambda x: x / 2, x, max_steps=5)
        >>> last, finished = jax.vmap(halve)(jnp.array([6.0, 1000.0]))
        >>> last.tolist(), finished.tolist()
        ([0.75, 31.25], [True, False])
    """
    if not (callable(cond) and callable(body)):
        raise TypeError("Write while_loop(cond, body, init, max_steps=...), with two functions.")
    if not is_traced(max_steps) and check_count("max_steps", max_steps, 0) >= 2**31:
        raise ValueError(f"max_steps must be below 2**31; got {max_steps!r}.")
    limit = jnp.asarray(max_steps if is_traced(max_steps) else int(max_steps)).astype(jnp.int32)

    def goes_on(carry: tuple[State, Array]) -> Array:
        return _truth(cond(carry[0])) & (carry[1] > 0)

    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        return body(carry[0]), carry[1] - 1

    if jit_is_disabled():  # The functions then see plain values.
        state, _ = lax.while_loop(goes_on, step, (init, limit))
        return state, ~_truth(cond(state))
    structure: Any
    first, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, (init, limit)))

    def carry_of(pieces: Sequence[Array]) -> tuple[State, Array]:
        return structure.unflatten(_joined(pieces, first))

    def traced() -> Any:
        """The step, on the pieces of the state; or None if it changes the form of the state."""
        fits = []

        def whole_step(*leaves: Array) -> Any:
            new = jax.tree.map(jnp.asarray, step(carry_of(leaves)))
            fits.append(jax.tree.structure(new) == structure and _forms(new) == _forms(first))
            return fits[0] and (_pieces(jax.tree.leaves(new)), goes_on(new))

        closed = jax.make_jaxpr(whole_step)(*_pieces(first))
        return closed if fits[0] else None

    if (closed := traced()) is None:  # JAX explains the fault, or widens the numbers of `init`.
        forms = jax.tree.leaves((jax.eval_shape(lambda: lax.while_loop(cond, body, init)), limit))
        first = [x if is_typed(x) else x.astype(y.dtype) for x, y in zip(first, forms, strict=True)]
        closed = traced()
    alive = goes_on(structure.unflatten(first))
    with usual_settings():
        constants = list(map(jnp.asarray, closed.consts))
        loop = queue.Loop(closed.jaxpr, (False,) * len(constants))
        last = _batchable(loop, has_items=False)([*constants, *_pieces(first)], alive)
    state, _ = carry_of(last)
    return state, ~_truth(cond(state))


def _pieces(leaves: Sequence[Array]) -> list[Array]:
    """Keys as their words, and short arrays as their elements: a short axis is not vectorised."""
    arrays: Any = map(key_words, leaves)
    return [piece for x in arrays for piece in (jnp.unstack(x.ravel()) if _is_short(x) else [x])]


def _joined(pieces: Sequence[Array], like: Sequence[Array]) -> list[Array]:
    """The inverse of `_pieces`."""
    rest, leaves = iter(pieces), []
    for leaf in like:
        form = jax.eval_shape(key_words, leaf) if is_typed(leaf) else leaf
        if _is_short(form):
            array = jnp.stack([next(rest) for _ in range(form.size)]).reshape(form.shape)
        else:
            array = next(rest)
        leaves.append(key_of_type(array, leaf.dtype) if is_typed(leaf) else array)
    return leaves


def _is_short(array: Array) -> bool:
    return array.ndim > 0 and 0 < array.size <= _LONGEST_SHORT


def _truth(value: Any) -> Array:
    value = jnp.asarray(value)
    if value.shape or value.dtype != bool:
        raise TypeError(f"cond must give one boolean; got {value.dtype}{list(value.shape)}.")
    return value


def _forms(tree: Any) -> list[Any]:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


def _batchable(loop: queue.Loop, *, has_items: bool) -> Callable[..., list[Array]]:
    """The loop for one item, or for many. Each further `vmap` adds its items to the same queue."""

    def pooled_loop(values: Sequence[Array], alive: Array) -> list[Array]:
        if has_items:
            return queue.run(loop, values, alive)
        constants, first = values[: len(loop.own)], list(values[len(loop.own) :])

        def step(carry: list[Array]) -> list[Array]:
            return list(jax.core.eval_jaxpr(loop.step, constants, *carry[:-1]))

        return lax.while_loop(lambda carry: carry[-1], step, [*first, alive])[:-1]

    run = jax.custom_batching.custom_vmap(lambda *args: jax.jit(pooled_loop)(*args))

    @functools.cache
    def wider(own: tuple[bool, ...], for_cpu: bool) -> Callable[..., list[Array]]:
        return _batchable(queue.Loop(loop.step, own), has_items=True)

    @run.def_vmap
    def merge(size: int, batched: Any, values: Sequence[Array], alive: Array) -> Any:
        had = [*loop.own, *[has_items] * (len(loop.step.invars) + 1)]
        count = alive.shape[-1] if has_items else 1

        def items(leaf: Array, is_batched: bool, had_items: bool) -> Array:
            leaf = leaf if is_batched else jnp.asarray(leaf)[None]
            leaf = leaf if had_items else leaf[:, None]
            return lax.collapse(jnp.broadcast_to(leaf, (size, count, *leaf.shape[2:])), 0, 2)

        marks = [*batched[0], batched[1]]
        own = tuple(old or new for old, new in zip(loop.own, marks, strict=False))
        *values, alive = (
            leaf if i < len(own) and not own[i] else items(leaf, marks[i], had[i])
            for i, leaf in enumerate([*values, alive])
        )
        last = wider(own, TRACING_FOR_CPU.get())(values, alive)
        last = [x.reshape(size, count, *x.shape[1:]) if has_items else x for x in last]
        return last, [True] * len(last)

    return run
