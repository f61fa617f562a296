"""Checks of arguments that may be traced, as they are when a sampler varies a process."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.pytrees import is_traced


def known(value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None if they are traced and so cannot be checked."""
    if is_traced(value):
        return None
    return np.asarray(value, float)


def positive(name: str, value: Any, shape: tuple[int, ...] = ()) -> jax.Array:
    """`value` as a float array of that shape; an error unless it is positive and finite."""
    array, values = jnp.asarray(value, float), known(value)
    wanted = f"{shape[0]} positive numbers" if shape else "a positive number"
    if array.shape != shape or not (values is None or np.all(np.isfinite(values) & (values > 0))):
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")
    return array
