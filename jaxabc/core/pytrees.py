"""Frozen dataclasses that JAX can trace, and small operations on pytrees."""

import dataclasses
import functools
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.types import PyTree

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Struct:
    """Subclasses are frozen dataclasses and pytrees, compared by identity."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(
            dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        Args:
            **changes: New values of the fields, by name.

        Returns:
            The copy.
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def select(condition: Any, chosen: T, otherwise: T, *, xp: Any = jnp) -> T:
    """`xp.where` over two pytrees; `condition` matches the leading axes of every leaf."""

    def where(a: jax.Array, b: jax.Array) -> jax.Array:
        extra = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return xp.where(xp.reshape(condition, jnp.shape(condition) + (1,) * extra), a, b)

    return jax.tree.map(where, chosen, otherwise)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def over_leading(function: Any, axes: int) -> Any:
    """`function`, mapped over that many leading axes of its arguments."""
    return over_leading(jax.vmap(function), axes - 1) if axes else function


def fold(operation: Any, values: Any, longest: int = 16) -> jax.Array:
    """Reduce the last axis by a ufunc. A short axis is written out, which XLA runs far faster."""
    if not 0 < values.shape[-1] <= longest:
        return operation.reduce(values, axis=-1)
    return functools.reduce(operation, [values[..., i] for i in range(values.shape[-1])])


def varying(tree: T, *others: PyTree) -> T:
    """`tree`, unchanged. Inside `shard_map` each leaf then counts as differing between devices if
    any leaf of it or of `others` does, as the first state of a loop must."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    leaves = [x for x in jax.tree.leaves((tree, others)) if isinstance(x, jax.core.Tracer)]
    either = jnp.array([False, *(jnp.any(x != x) for x in leaves)]).any()
    return jax.tree.map(lambda x: jnp.where(either, x, x), tree)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, as inside `jax.jit` or `jax.vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def evaluate_now(function: Any, *args: Any) -> PyTree:
    """`function(*args)` as NumPy arrays, even inside `jit`; None if it closes over tracers."""
    with jax.disable_jit(False):
        if is_traced(jax.make_jaxpr(function)(*args).consts):
            return None
        traced = jax.jit(function).trace(*args)
        # It runs once, so optimising would take far longer than it saves.
        program = traced.lower().compile(compiler_options={"xla_backend_optimization_level": 0})
        return jax.device_get(program(*args))


def float_dtype() -> Any:
    """float32, or float64 when JAX has been set to use it."""
    return jax.dtypes.canonicalize_dtype(np.float64)
