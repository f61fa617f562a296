"""Programs ready to run, cached by function and shapes, so that a second run compiles nothing."""

import contextlib
import dataclasses
import enum
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxabc.core.machine import cpu_cores
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.settings import PLAIN_SWITCH, is_set, tracing_settings
from jaxabc.core.types import PyTree
from jaxabc.engine.cpu.interpreter import UnsuitableError, interpret
from jaxabc.engine.cpu.rewriting import for_cpu, rewrite
from jaxabc.engine.placement import Layout
from jaxabc.engine.resources import runs_as_cpu

_CPU_OPTIONS: dict[str, Any] = {
    # LLVM stops at 256-bit vectors unless told; narrower processors are unaffected.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": min(cpu_cores(), 8),
}
# Every core has a batch of its own, so sharing a kernel among them only makes them wait. And JAX
# 0.10 would remove each `optimization_barrier`, computing a value again wherever it is read.
_PASSES, _SHARING = "xla_disable_hlo_passes", "cpu-parallel-task-assigner"
_HOT_OPTIONS: dict[str, Any] = {
    _PASSES: f"{_SHARING},cse_barrier_expander",
    "xla_cpu_multi_thread_eigen": False,  # Threads that all wait for a shared FFT wait for ever.
}
# Where XLA still has its older code generator, that one compiles in half the time. Its loops run
# several times slower, so it serves only programs that are not hot, on small arrays.
_QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_MOST_QUICK_ELEMENTS = 200_000


class Use(enum.Enum):
    """What a program is for, which decides how a CPU runs it."""

    HOT = enum.auto()
    """Many simulations: it is compiled to run fast."""
    ONCE = enum.auto()
    """A few simulations: it is compiled to be ready soon."""
    BOOKKEEPING = enum.auto()
    """The work between simulations: NumPy does it if it can, and otherwise it is as `ONCE`."""


@dataclasses.dataclass(frozen=True)
class Bound:
    """`functools.partial` of one hashable argument, but equal to another made from equal parts."""

    function: Callable[..., Any]
    setup: Any

    def __call__(self, *args: Any) -> Any:
        return self.function(self.setup, *args)


@dataclasses.dataclass(frozen=True)
class Program:
    """The shapes of a program's results, known at once, and the program, compiled by a thread."""

    shapes: PyTree
    executable: Future[Any]

    def zeros(self) -> PyTree:
        """Stand-ins for its results."""
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.shapes)


def threads(purpose: str, count: int) -> ThreadPoolExecutor:
    """A lasting pool of threads. Each process has its own, since they do not survive a fork."""
    return _threads(os.getpid(), purpose, count)


@functools.cache
def _threads(process: int, purpose: str, count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix=f"jaxabc-{purpose}")


def program(function: Callable[..., Any], args: PyTree, layout: Layout, use: Use) -> Program:
    """`function`, for arguments shaped like `args`. They and its results lie as `layout` says."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(map(_form, leaves))
    is_tuned = runs_as_cpu(layout.device) and not is_set(PLAIN_SWITCH)
    return _program(function, structure, shapes, layout, use, is_tuned, tracing_settings())


def _form(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else ((), np.result_type(leaf))


@functools.lru_cache(maxsize=256)
def _program(
    function: Callable[..., Any],
    structure: Any,
    shapes: tuple[Any, ...],
    layout: Layout,
    use: Use,
    is_tuned: bool,
    settings: tuple[Any, ...],
) -> Program:
    def abstract(shape: Any, dtype: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=layout.sharding(shape))

    def laid_out(*args: PyTree) -> PyTree:
        return layout.constrain(body(*args))

    is_small = sum(math.prod(shape) for shape, _ in shapes) <= _MOST_QUICK_ELEMENTS
    more = _HOT_OPTIONS if use == Use.HOT else _QUICK_OPTIONS if is_small else {}
    options = _CPU_OPTIONS | more if is_tuned else {}
    args = jax.tree.unflatten(structure, [abstract(*shape) for shape in shapes])
    body = for_cpu(function) if is_tuned and use == Use.HOT else function
    traced = jax.jit(laid_out if layout.is_mesh else body).trace(*args)

    @functools.cache
    def compiled() -> Future[Any]:
        compiling = threads("compile", min(cpu_cores(), 4))
        return compiling.submit(_compile, traced.lower(), options, float_dtype() == np.float64)

    if is_tuned and use == Use.BOOKKEEPING and not layout.is_mesh:
        with contextlib.suppress(UnsuitableError):
            return Program(traced.out_info, _interpreted(traced, compiled))
    return Program(traced.out_info, compiled())


def _interpreted(traced: Any, compiled: Callable[[], Future[Any]]) -> Future[Any]:
    flat = interpret(rewrite(traced.lojax.jaxpr, vectorise=False))
    structure = jax.tree.structure(traced.out_info)

    def run(*args: Any) -> Any:
        try:
            return jax.tree.unflatten(structure, flat(*jax.tree.leaves(args)))
        except UnsuitableError:
            return compiled().result()(*args)

    ready: Future[Any] = Future()
    ready.set_result(run)
    return ready


def _compile(lowered: Any, options: dict[str, Any], wide: bool) -> Any:
    try:
        with jax.enable_x64(wide):  # The setting belongs to each thread.
            return lowered.compile(compiler_options=options or None)
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" in str(error) and options.get(_PASSES, _SHARING) != _SHARING:
            return _compile(lowered, options | {_PASSES: _SHARING}, wide)  # One is in a tiny loop.
        unknown = [name for name in options if f"compile option: '{name}'" in str(error)]
        if not unknown:
            raise
    for known in (options, _CPU_OPTIONS, _HOT_OPTIONS, _QUICK_OPTIONS):  # This XLA lacks it.
        known.pop(unknown[0], None)
    return _compile(lowered, options, wide)
