"""What a traced simulation costs, as far as can be told without running it."""

import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jax.extend import core

# The loops of these packages draw random numbers, or belong to models that set their own batch.
_SHORT_LOOPS = tuple(f"{os.sep}{name}" for name in (f"jax{os.sep}_src", f"numpyro{os.sep}"))
_PACKAGE = f"{Path(__file__).parents[2]}{os.sep}"
_USUAL_TURNS = 4


@dataclasses.dataclass(frozen=True)
class Cost:
    """The cost of one simulation.

    Attributes:
        operations: The array elements that it computes, if each `while_loop` is short.
        loops: Whether it has a `while_loop` of the user's, which may be of any length.
        calls_back: Whether it calls Python each time, and not just on a rare branch.
        prints: Whether it uses `jax.debug`, which `vmap` writes out once for each lane.
        pools: Whether it has a loop in which finished lanes make way, and so wants many lanes.
    """

    operations: float = 0
    loops: bool = False
    calls_back: bool = False
    prints: bool = False
    pools: bool = False

    @classmethod
    def of(cls, jaxpr: Any) -> "Cost":
        """The cost of a traced function."""
        steps = list(_equations(jaxpr, 1, True))
        names = {(equation.primitive.name, always) for equation, _, always in steps}
        return cls(
            operations=sum(turns * _operations(equation) for equation, turns, _ in steps),
            loops=any(_is_users_loop(equation) for equation, _, _ in steps),
            pools=any(step.params.get("name") == "pooled_loop" for step, _, _ in steps),
            calls_back=not names.isdisjoint([("pure_callback", True), ("io_callback", True)]),
            prints=any(name in ("debug_print", "debug_callback") for name, _ in names),
        )


def _equations(jaxpr: Any, turns: float, always: bool) -> Iterator[tuple[Any, float, bool]]:
    """Each equation at any depth, how often it runs, and whether it is on no branch."""
    for equation in jaxpr.eqns:
        yield equation, turns, always
        name = equation.primitive.name
        repeats = {"scan": equation.params.get("length"), "while": _USUAL_TURNS}.get(name, 1)
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner, turns * repeats, always and name != "cond")


def _operations(equation: Any) -> int:
    """The size of its results; for a product or factorisation, times the length summed over."""
    name, first = equation.primitive.name, next(iter(equation.invars), None)
    if name in ("dynamic_update_slice", "scatter", "scatter-add"):  # These work in place.
        return math.prod(equation.invars[1 if name == "dynamic_update_slice" else 2].aval.shape)
    size = sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
    if name == "dot_general" and first is not None:
        summed = equation.params["dimension_numbers"][0][0]
        return size * math.prod(first.aval.shape[axis] for axis in summed)
    if name in ("cholesky", "eigh", "lu", "qr", "svd") and first is not None:
        return size * first.aval.shape[-1]
    return 0 if next(core.jaxprs_in_params(equation.params), None) else size


def _is_users_loop(equation: Any) -> bool:
    if equation.primitive.name != "while":
        return False
    source = equation.params["body_jaxpr"].jaxpr.debug_info.func_src_info or ""
    return not any(place in source for place in (*_SHORT_LOOPS, _PACKAGE))
