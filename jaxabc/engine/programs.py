"""Compiled programs, cached by function and shapes, so that a second run compiles nothing."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxabc.core.pytrees import float_dtype
from jaxabc.engine.resources import cpu_cores

_CPU_OPTIONS: dict[str, Any] = {
    # LLVM stops at 256-bit vectors unless told; narrower processors are unaffected.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": min(cpu_cores(), 8),
}
# Where XLA still has its older code generator, that one compiles in half the time. Its loops run
# several times slower, so it serves only the bookkeeping between simulations, on small arrays.
_QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_MOST_QUICK_ELEMENTS = 200_000


@dataclasses.dataclass(frozen=True)
class Bound:
    """`functools.partial` of one hashable argument, but equal to another made from equal parts."""

    function: Callable[..., Any]
    setup: Any

    def __call__(self, *args: Any) -> Any:
        return self.function(self.setup, *args)


def compiled(function: Callable[..., Any], args: Any, sharding: Any, *, is_hot: bool) -> Any:
    """`function`, compiled for arguments shaped like `args` and placed by `sharding`.

    A program that `is_hot` is compiled to run fast; any other, to be ready soon.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((np.shape(leaf), _dtype(leaf)) for leaf in leaves)
    settings = (float_dtype(), jax.config.jax_default_prng_impl)  # type: ignore[attr-defined]
    quick = not is_hot and sum(math.prod(shape) for shape, _ in shapes) <= _MOST_QUICK_ELEMENTS
    return _compile(function, structure, shapes, sharding, quick, settings)


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)


@functools.lru_cache(maxsize=256)
def _compile(
    function: Any, structure: Any, shapes: Any, sharding: Any, quick: bool, settings: Any
) -> Any:
    def abstract(shape: Any, dtype: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    args = jax.tree.unflatten(structure, [abstract(*shape) for shape in shapes])
    lowered = jax.jit(function).lower(*args)
    if next(iter(sharding.device_set)).platform != "cpu":
        return lowered.compile()
    while True:
        options = _CPU_OPTIONS | (_QUICK_OPTIONS if quick else {})
        try:
            return lowered.compile(compiler_options=options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if f"compile option: '{name}'" in str(error)]
            if not unknown:
                raise
            for known in (_CPU_OPTIONS, _QUICK_OPTIONS):  # This version of XLA does not have it.
                known.pop(unknown[0], None)
