"""Compiles a whole loop for a CPU as one kernel.

XLA otherwise dispatches each small operation of each step, which only hundreds of lanes repay.
In one kernel a few dozen lanes are as fast, and fewer are idle while the longest ones end. XLA does
this by itself for tiny loops, and marks them as is done here. Its code generator for them lacks
sorting, scatters and library calls, so only operations that are known to work are let in.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxabc.core.pytrees import is_traced
from jaxabc.core.rng.keys import is_typed, key_words

ONE_KERNEL = "one_kernel"
"""The name of such a call in a jaxpr."""

_LARGEST_REDUCTION = 4000  # XLA hands a larger one to a library.
_LARGEST_COPIED = 2**16
_REDUCTIONS = "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin"
_REDUCTIONS += " cumsum cumprod cummax cummin"
_PLAIN = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cosh sinh
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp clz
    closed_call concatenate cond convert_element_type copy cos custom_jvp_call digamma div
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg
    nextafter not or pad pjit population_count pow random_bits random_fold_in random_seed
    random_split random_unwrap random_wrap rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tan tanh threefry2x32 transpose unstack while xla_metadata_value
    xor""".split()  # noqa: SIM905
)


def can_fuse(jaxpr: Any) -> bool:
    """Whether every operation, at any depth, can be part of such a kernel."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _REDUCTIONS.split():
            if equation.invars[0].aval.size > _LARGEST_REDUCTION:
                return False
        elif name not in _PLAIN or equation.params.get("name") == ONE_KERNEL:
            return False
        if any("rbg" in str(getattr(v.aval, "dtype", "")) for v in equation.outvars):
            return False
        if not all(map(can_fuse, core.jaxprs_in_params(equation.params))):
            return False
    return True


def fused(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, as one kernel."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    values = [*closed.consts, *jax.tree.leaves(args)]
    passed = {i: x for i, x in enumerate(values) if is_traced(x) or i >= len(closed.consts)}

    def one_kernel(passed: dict[int, Any]) -> Any:
        # The mark goes on one result, which must be a plain array and must not be dropped. It reads
        # every argument, since XLA aborts the process on a kernel with one that goes unused.
        # A large state is used anyway, and would be copied if it were read beside its loop.
        states = [x.shape for x in closed.out_avals if x.size > _LARGEST_COPIED]
        firsts = [
            key_words(x).ravel()[0] == 0
            for x in passed.values()
            if x.size and x.shape not in states
        ]
        inputs, count = [passed.get(i, x) for i, x in enumerate(values)], len(closed.consts)
        results = jax.core.eval_jaxpr(closed.jaxpr, inputs[:count], *inputs[count:])
        return functools.reduce(jax.lax.ne, firsts, jax.numpy.bool_(True)), results

    # A constant would be moved inside, and leave its argument unused.
    done, results = jax.jit(one_kernel)(jax.lax.optimization_barrier(passed))
    results = jax.tree.unflatten(jax.tree.structure(shapes), results)
    done = set_xla_metadata(done, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(lambda leaf: jax.lax.select(done, leaf, leaf), results)


def kept_apart(value: jax.Array) -> jax.Array:
    """`optimization_barrier` for such a kernel: `value` is computed once, and stored."""
    return value if is_typed(value) else set_xla_metadata(_copy(value), inlineable="false")


_copy = jax.jit(jax.numpy.copy)
