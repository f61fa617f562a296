"""Under the user's `vmap`, has a CPU run one data set after another.

Side by side, every `cond` would run both branches, and every loop would wait for the slowest data
set and copy its state at each turn. One run has lanes enough to fill a CPU's vectors. And since no
`vmap` then gets inside the run, it can be rewritten for the CPU as an eager one is.
"""

import functools
from collections.abc import Callable, Sequence

import jax
from jax import lax
from jax.extend import core

from jaxabc.core.settings import PLAIN_SWITCH, is_set
from jaxabc.core.types import PyTree
from jaxabc.engine.cpu.rewriting import rewrite


def in_sequence(work: Callable[[], PyTree]) -> PyTree:
    """`work()`; but under any `vmap` of the values that it closes over, it is looped over."""
    closed, shapes = jax.make_jaxpr(work, return_shape=True)()
    is_traced = [isinstance(value, jax.core.Tracer) for value in closed.consts]
    constants = [None if traced else x for traced, x in zip(is_traced, closed.consts, strict=True)]

    rewritten = closed if is_set(PLAIN_SWITCH) else rewrite(closed, fence=True)

    def run(jaxpr: core.Jaxpr, *tracers: jax.Array) -> list[jax.Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, _merged(is_traced, tracers, constants)))()

    plain, for_cpu = (functools.partial(run, form.jaxpr) for form in (closed, rewritten))

    @jax.custom_batching.custom_vmap
    def looped(*tracers: jax.Array) -> list[jax.Array]:
        return lax.platform_dependent(*tracers, cpu=for_cpu, default=plain)  # It may be exported.

    @looped.def_vmap
    def each(size: int, batched: list[bool], *tracers: jax.Array) -> tuple[PyTree, PyTree]:
        rows = _chosen(batched, tracers)
        results = lax.map(lambda row: looped(*_merged(batched, row, tracers)), rows)
        return results, [True] * len(results)

    # Rewritten functions work on bits, which have no derivative.
    one = jax.custom_jvp(lambda *tracers: looped(*tracers))
    one.defjvp(functools.partial(jax.jvp, plain))
    return jax.tree.unflatten(jax.tree.structure(shapes), one(*_chosen(is_traced, closed.consts)))


def _chosen(flags: Sequence[bool], values: Sequence[PyTree]) -> list[PyTree]:
    return [value for flag, value in zip(flags, values, strict=True) if flag]


def _merged(flags: Sequence[bool], new: Sequence[PyTree], old: Sequence[PyTree]) -> list[PyTree]:
    """`old`, with `new` in the places that are flagged."""
    rest = iter(new)
    return [next(rest) if flag else value for flag, value in zip(flags, old, strict=True)]
