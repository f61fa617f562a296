"""Rewrites a traced program for the CPU, changing its speed and nothing beyond float rounding.

On a CPU JAX lowers its default generator to a loop of some fifty small kernels. Here each use of it
becomes one vectorised kernel with the same bits, and the functions in `elementary` take the place
of scalar ones. A simulator written with plain `jax.random` runs several times as fast for it.

Batches of matrices are factorised a few at a time. JAX 0.10 shares a larger batch among its threads
and waits for them, which never ends once every thread is itself waiting in such a call.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxabc.core.loops.fusing import ONE_KERNEL, kept_apart
from jaxabc.core.machine import TRACING_FOR_CPU
from jaxabc.core.rng.keys import generator_of
from jaxabc.core.rng.threefry import threefry
from jaxabc.engine.cpu import elementary

_IMPLEMENTATION = "threefry2x32"
_VECTOR_LENGTH = 16
_ELEMENTARY = {"sin": elementary.sin, "cos": elementary.cos, "erf_inv": elementary.erf_inv}
_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
_LAPACK |= {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"}
_UNSHARED_WORK = 4096  # In products of three sides of a matrix: well below what JAX would share.


def for_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, rewritten. It must be applied after any `vmap`."""
    # XLA makes one kernel of a single lane's small loops, and cannot if they hold a barrier.
    is_one_lane = getattr(function, "block", None) == 1

    def rewritten(*args: Any) -> Any:
        token = TRACING_FOR_CPU.set(True)
        try:
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        finally:
            TRACING_FOR_CPU.reset(token)
        outputs = core.jaxpr_as_fun(rewrite(closed, fence=is_one_lane))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    rewritten.__name__ = getattr(function, "__name__", type(function).__name__)
    return rewritten


def rewrite(closed: Any, *, vectorise: bool = True, fence: bool = False) -> Any:
    """A closed jaxpr, rewritten; its elementary functions only if `vectorise`.

    Set `fence` for a program that the user compiles, from which XLA would remove the barriers.
    They become calls, as inside a loop that is one kernel.
    """
    return _Rewriter(vectorise, fence).visit(closed)


class _Rewriter:
    """Inside a loop that is one kernel, a barrier becomes a call: the code generator has none."""

    def __init__(self, vectorise: bool, is_fused: bool = False) -> None:
        self._vectorise, self._is_fused = vectorise, is_fused
        self._done: dict[int, tuple[Any, Any]] = {}

    def visit(self, value: Any) -> Any:
        """Any parameter of an equation, rewritten; the same object if nothing changed."""
        if type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
            items = getattr(value, "_make", tuple)(map(self.visit, value))
            return value if all(a is b for a, b in zip(items, value, strict=True)) else items
        if isinstance(value, core.Jaxpr):
            if id(value) not in self._done:
                equations = list(map(self._equation, value.eqns))
                same = all(a is b for a, b in zip(equations, value.eqns, strict=True))
                self._done[id(value)] = value, value if same else value.replace(eqns=equations)
            return self._done[id(value)][1]
        if isinstance(value, core.ClosedJaxpr):
            inner = self.visit(value.jaxpr)
            return value if inner is value.jaxpr else value.replace(jaxpr=inner)
        return value

    def _equation(self, equation: Any) -> Any:
        if self._is_fused and equation.primitive.name == "optimization_barrier":
            return _replaced(equation, _calls)
        if replacement := _replacement(equation) or (self._vectorise and _vectorised(equation)):
            replaced = _replaced(equation, replacement)
            if not self._is_fused or replaced is equation:
                return replaced
            equation = replaced
        enters = equation.params.get("name") == ONE_KERNEL
        visit = _Rewriter(self._vectorise, True).visit if enters else self.visit
        params = {name: visit(value) for name, value in equation.params.items()}
        if params.get("prevent_cse"):  # That of `jax.checkpoint`, which is one barrier for several.
            params["prevent_cse"] = False
        same = all(params[name] is value for name, value in equation.params.items())
        return equation if same else equation.replace(params=params)


@jax.jit
def _calls(*values: jax.Array) -> list[jax.Array]:
    return list(map(kept_apart, values))


def _replaced(equation: Any, replacement: Callable[..., Any]) -> Any:
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    (call,) = jax.make_jaxpr(replacement)(*shapes).jaxpr.eqns
    pairs = zip((*call.invars, *call.outvars), (*equation.invars, *equation.outvars), strict=True)
    if not all(new.aval.shape == old.aval.shape for new, old in pairs):
        return equation
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _vectorised(equation: Any) -> Callable[..., Any] | None:
    if equation.primitive.name == "pow":
        return _power if _is_long_power(equation) else None
    function = _ELEMENTARY.get(equation.primitive.name)
    if function is None or equation.params.get("accuracy") is not None:
        return None
    suits = equation.invars[0].aval.dtype == np.float32 and equation.invars[0].aval.size > 0
    return functools.partial(_elementwise, function=function) if suits else None


@functools.partial(jax.jit, static_argnames="function")
def _elementwise(x: jax.Array, function: Callable[..., jax.Array]) -> jax.Array:
    return _in_one_kernel(function, x.ravel()).reshape(x.shape)


def _is_long_power(equation: Any) -> bool:
    """Whether it raises a vector for each lane, to a power for which XLA has no short cut."""
    shape, exponent = equation.outvars[0].aval.shape, equation.invars[1]
    if isinstance(exponent, core.Literal) and float(exponent.val) in (-1, -0.5, 0.5, 1, 2, 3):
        return False
    is_single = all(v.aval.dtype == np.float32 for v in equation.invars)
    return is_single and len(shape) > 1 and shape[-1] >= _VECTOR_LENGTH and 0 not in shape


@jax.jit
def _power(x: jax.Array, y: jax.Array) -> jax.Array:
    return _in_one_kernel(elementary.power, x, y)


def _replacement(equation: Any) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    if name == "optimization_barrier" and len(equation.invars) > 1:
        return _barriers
    if name in _LAPACK:
        return _few_at_a_time(equation)
    if name not in ("random_bits", "random_split", "random_fold_in"):
        return None
    is_default = generator_of(equation.invars[0].aval.dtype) == _IMPLEMENTATION
    size = equation.outvars[0].aval.size
    if not (is_default and jax.config.jax_threefry_partitionable and 0 < size < 2**32):  # type: ignore[attr-defined]
        return None
    if name == "random_fold_in":
        return _fold_in
    if name == "random_split":
        return functools.partial(_split, shape=tuple(params["shape"]))
    return (
        functools.partial(_bits, shape=tuple(params["shape"]))
        if params["bit_width"] == 32
        else None
    )


def _few_at_a_time(equation: Any) -> Callable[..., Any] | None:
    batch = equation.invars[0].aval.shape[:-2]
    side = max(size for v in equation.invars for size in v.aval.shape[len(batch) :])
    count, most = math.prod(batch), max(_UNSHARED_WORK // max(side, 1) ** 3, 1)
    if count <= most or any(v.aval.shape[: len(batch)] != batch for v in equation.invars):
        return None
    calls = -(-count // most)
    size = -(-count // calls)

    def in_turn(*operands: jax.Array) -> Any:
        rows = (x.reshape(count, *x.shape[len(batch) :]) for x in operands)
        index = jnp.minimum(jnp.arange(calls * size), count - 1).reshape(calls, size)
        results = lax.map(
            lambda parts: equation.primitive.bind(*parts, **equation.params),
            [x[index] for x in rows],
        )
        return jax.tree.map(
            lambda x: lax.collapse(x, 0, 2)[:count].reshape(*batch, *x.shape[2:]), results
        )

    return jax.jit(in_turn)


def _in_one_kernel(compute: Callable[..., jax.Array], *args: jax.Array) -> jax.Array:
    """Fused with its neighbours, it might be repeated, or put in a loop that is not vectorised."""
    return lax.optimization_barrier(compute(*_barriers(*args)))


@jax.jit
def _barriers(*values: jax.Array) -> list[jax.Array]:
    """A barrier for each. In a tiny loop, one barrier for several crashes JAX 0.10's compiler."""
    return list(map(lax.optimization_barrier, values))


def _flat_words(keys: Any) -> tuple[jax.Array, jax.Array]:
    data = jax.random.key_data(keys).reshape(-1, 2)
    return data[:, 0], data[:, 1]


def _hash(first: Any, second: Any, counter: Any) -> Any:
    return threefry((first, second), (jnp.uint32(0), counter), rounds=20)


@functools.partial(jax.jit, static_argnames="shape")
def _bits(keys: Any, shape: tuple[int, ...]) -> jax.Array:
    size = math.prod(shape)
    lanes_last = size < _VECTOR_LENGTH  # Only the last axis is vectorised.
    layout = (size, keys.size) if lanes_last else (keys.size, size)

    def compute(*words: jax.Array) -> jax.Array:
        first, second = (word if lanes_last else word[:, None] for word in words)
        return jnp.bitwise_xor(
            *_hash(first, second, lax.broadcasted_iota(jnp.uint32, layout, int(not lanes_last)))
        )

    bits = _in_one_kernel(compute, *_flat_words(keys))
    return (bits.T if lanes_last else bits).reshape(*keys.shape, *shape)


def _new_keys(words: tuple[jax.Array, jax.Array], counters: jax.Array, shape: Any) -> Any:
    """The keys for each row of `counters`. Both words come from one kernel, lanes last."""
    layout = (2, len(counters), len(words[0]))

    def compute(first: jax.Array, second: jax.Array, counters: jax.Array) -> jax.Array:
        is_first = lax.broadcasted_iota(jnp.int32, layout, 0) == 0
        left, right = _hash(first, second, jnp.broadcast_to(counters, layout))
        return jnp.where(is_first, left, right)

    data = _in_one_kernel(compute, *words, counters)
    return jax.random.wrap_key_data(data.T.reshape(*shape, 2), impl=_IMPLEMENTATION)


@functools.partial(jax.jit, static_argnames="shape")
def _split(keys: Any, shape: tuple[int, ...]) -> Any:
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32)[:, None]
    return _new_keys(_flat_words(keys), counters, (*keys.shape, *shape))


@jax.jit
def _fold_in(keys: Any, data: jax.Array) -> Any:
    shape = jnp.broadcast_shapes(keys.shape, data.shape)
    counters = jnp.broadcast_to(data, shape).astype(jnp.uint32).reshape(1, -1)
    return _new_keys(_flat_words(jnp.broadcast_to(keys, shape)), counters, shape)
