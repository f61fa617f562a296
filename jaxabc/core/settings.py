"""The JAX settings that the library's own code is written for."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxabc.core.pytrees import is_traced

PLAIN_SWITCH = "JAXABC_PLAIN_JAX"
"""The environment variable that leaves every program to JAX as it was written."""

# The settings that change what a function traces to, other than those that are set aside.
_TRACED_WITH = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_high_dynamic_range_gumbel",
)


def is_set(switch: str) -> bool:
    """Whether an environment variable says yes."""
    return os.environ.get(switch, "").lower() not in ("", "0", "false")


def _setting(name: str) -> Any:
    return getattr(jax.config, name, None)


def tracing_settings() -> tuple[Any, ...]:
    """What a cache of programs must be keyed by."""
    return tuple(map(_setting, _TRACED_WITH))


def jit_is_disabled() -> bool:
    """Whether the caller is inside `jax.disable_jit`."""
    return bool(_setting("jax_disable_jit"))


def is_tracing() -> bool:
    """Whether the caller is inside `jax.jit` or a traced loop."""
    return is_traced(jax.device_put(np.float32(0)))


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Products traced meanwhile, and their gradients, keep every bit. It also decorates.

    By default a GPU since Ampere rounds the factors to 10 bits, and a TPU to 7. It is for the
    library's own arithmetic: no function of the user's is called inside it.
    """
    with jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Set aside the caller's `disable_jit`, strict promotion and mesh. It also decorates."""
    with contextlib.ExitStack() as stack:
        if jit_is_disabled():
            stack.enter_context(jax.disable_jit(False))
        if _setting("jax_numpy_rank_promotion") != "allow":
            stack.enter_context(jax.numpy_rank_promotion("allow"))
        if _setting("jax_numpy_dtype_promotion") != "standard":
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
        if not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # Inside `jit` it cannot be set aside.
                stack.enter_context(jax.set_mesh(None))
        yield
