"""Runs a traced function without copying the large arrays that it changes in a few places.

Under `vmap`, `where(born, x.at[i].set(v), x)` copies all of `x`, and so does a `cond` around it.
Here such an array is a `Row` of a table and a short list of edits, each of which may be switched
off. A choice between arrays is then a choice between their edits, and reading an element looks
through the edits first. Any other use makes the whole array, which is slow but right.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

Barrier = Callable[[Array], Array]

LARGEST_SMALL = 48
"""Up to this many elements, a pass over an array is quicker than finding a few of them."""

_MOST_EDITED = 32
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr"}
_COMBINE: dict[str, Callable[[Any, Any], Any]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}
_COMBINE |= {name.replace("-", "_"): function for name, function in _COMBINE.items()}


class Edit(NamedTuple):
    """Element `place` of the flattened array becomes `value`, unless `place` is −1."""

    place: Array
    value: Array


class Row:
    """An array of `shape`: row `number` of `table`, after the `edits`."""

    def __init__(
        self, table: Array, number: Any, shape: tuple[int, ...], edits: tuple[Edit, ...] = ()
    ) -> None:
        self.table, self.number, self.shape, self.edits = table, number, shape, edits

    def edited(self, edits: Sequence[Edit]) -> "Row":
        return Row(self.table, self.number, self.shape, tuple(edits))

    def read(self, places: Array) -> Array:
        found = self.table.at[self.number, places]
        values = found.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return _through(self.edits, places, values)

    def whole(self) -> Array:
        values = lax.dynamic_index_in_dim(self.table, self.number, keepdims=False)
        return _through(self.edits, jnp.arange(len(values)), values).reshape(self.shape)


class _Same(NamedTuple):
    """A large array that repeats one value, as the condition of a `where` does."""

    value: Array
    shape: tuple[int, ...]

    def whole(self) -> Array:
        return jnp.broadcast_to(self.value, self.shape)


def _through(edits: Sequence[Edit], places: Array, values: Array) -> Array:
    for place, value in edits:
        values = jnp.where(places == place, value, values)
    return values


def whole(value: Any) -> Any:
    """An ordinary array."""
    return value.whole() if isinstance(value, Row | _Same) else value


def evaluate(
    jaxpr: Any, arguments: Sequence[Any], barrier: Barrier = lax.optimization_barrier
) -> list[Any]:
    """The results of a jaxpr for its constants and then its arguments; any may be a `Row`."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), arguments, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        inputs, primitive = list(map(read, equation.invars)), equation.primitive
        results = _sparingly(equation, inputs, barrier)
        if results is None:
            options = primitive.get_bind_params(equation.params)
            with equation.ctx.manager:
                results = primitive.bind(*map(whole, inputs), **options)
            results = results if primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _call(closed: Any, inputs: Sequence[Any], barrier: Barrier) -> list[Any]:
    return evaluate(closed.jaxpr, [*closed.consts, *inputs], barrier)


def _sparingly(equation: Any, inputs: list[Any], barrier: Barrier) -> list[Any] | None:
    """The equation's results, or None to leave it to JAX."""
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return _call(options[_CALLS[name]], inputs, barrier)
    if name == "optimization_barrier":
        return [barrier(x) if isinstance(x, Array) else x for x in inputs]
    if name == "cond" and not equation.effects:
        branches = options["branches"]
        if options.get("branches_platforms") or not _differs(equation, inputs):
            return None
        found = zip(*(_call(branch, inputs[1:], barrier) for branch in branches), strict=True)
        return [_choose(inputs[0], cases) for cases in found]
    if not inputs or not equation.outvars:
        return None
    first, shape = inputs[0], equation.outvars[0].aval.shape
    if name == "broadcast_in_dim" and math.prod(shape) > LARGEST_SMALL:
        return [_Same(first, shape)] if not equation.invars[0].aval.shape else None
    if name == "select_n" and any(isinstance(case, Row) for case in inputs[1:]):
        which = first.value if isinstance(first, _Same) else first
        return None if isinstance(which, Row) or jnp.ndim(which) else [_choose(which, inputs[1:])]
    if name == "convert_element_type" and isinstance(first, Row):
        return [first] if options["new_dtype"] == first.table.dtype else None
    if name in ("gather", "dynamic_slice", "slice") and isinstance(first, Row):
        return _read(equation, first, inputs[1:])
    if name in _COMBINE or name == "dynamic_update_slice":
        return _write(equation, inputs)
    return None


def _differs(equation: Any, inputs: Sequence[Any]) -> bool:
    """Whether a `cond` is best replaced by all its branches, as `vmap` would mostly do."""
    inner = (step for branch in equation.params["branches"] for step in branch.jaxpr.eqns)
    writes = any(step.primitive.name in (*_COMBINE, "dynamic_update_slice") for step in inner)
    return writes or any(isinstance(value, Row) for value in inputs)


def _choose(which: Any, cases: Sequence[Any]) -> Any:
    first = cases[0]
    if not all(isinstance(case, Row) and case.table is first.table for case in cases):
        return lax.select_n(which, *map(whole, cases))
    shared = 0
    for edits in zip(*(case.edits for case in cases), strict=False):
        if any(edit is not edits[0] for edit in edits):
            break
        shared += 1
    merged, none = list(first.edits[:shared]), Edit(jnp.int32(-1), jnp.zeros((), first.table.dtype))
    for i in range(shared, max(len(case.edits) for case in cases)):
        each = (case.edits[i] if i < len(case.edits) else none for case in cases)
        merged.append(Edit(*(lax.select_n(which, *parts) for parts in zip(*each, strict=True))))
    return first.edited(merged)


def _read(equation: Any, row: Row, indices: Sequence[Any]) -> list[Any] | None:
    options, shape = equation.params, equation.outvars[0].aval.shape
    if equation.primitive.name == "slice":
        if options["strides"] and max(options["strides"]) > 1:
            return None
        indices = options["start_indices"]
    if equation.primitive.name != "gather":
        return [row.read(_window(row.shape, list(map(whole, indices)), shape))]
    numbers = options["dimension_numbers"]
    if numbers.operand_batching_dims:
        return None
    axes = (numbers.offset_dims, numbers.collapsed_slice_dims, numbers.start_index_map)
    places, inside = _places(row.shape, whole(indices[0]), shape, *axes)
    if options["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return [row.read(places)]
    return [jnp.where(inside, row.read(places), np.asarray(options["fill_value"], row.table.dtype))]


def _write(equation: Any, inputs: Sequence[Any]) -> list[Any] | None:
    name, target, aval = equation.primitive.name, inputs[0], equation.invars[0].aval
    new = whole(inputs[1 if name == "dynamic_update_slice" else 2])
    is_plain = isinstance(aval.dtype, np.dtype) and 0 < aval.size <= LARGEST_SMALL
    if not (isinstance(target, Row) or is_plain) or jnp.size(new) > _MOST_EDITED:
        return None
    if name == "dynamic_update_slice":
        places = _window(aval.shape, list(map(whole, inputs[2:])), jnp.shape(new))
    else:
        numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
        own = name == "scatter" and equation.params["update_jaxpr"] is not None
        if numbers.operand_batching_dims or own:
            return None
        axes = (numbers.update_window_dims, numbers.inserted_window_dims)
        starts = numbers.scatter_dims_to_operand_dims
        places, inside = _places(aval.shape, whole(inputs[1]), jnp.shape(new), *axes, starts)
        places = places if mode == lax.GatherScatterMode.CLIP else jnp.where(inside, places, -1)
    combine, everywhere = _COMBINE.get(name, _COMBINE["scatter"]), np.arange(aval.size)
    for place, value in zip(jnp.ravel(places), jnp.ravel(new), strict=True):
        if isinstance(target, Row):
            value = combine(target.read(jnp.maximum(place, 0)), value)
            target = target.edited((*target.edits, Edit(place, value)))
        else:
            target = jnp.where(
                everywhere.reshape(aval.shape) == place, combine(target, value), target
            )
    return [target]


def _window(shape: tuple[int, ...], starts: Sequence[Any], sizes: tuple[int, ...]) -> Array:
    axes = tuple(range(len(shape)))
    corner = jnp.stack([jnp.asarray(start).astype(jnp.int32) for start in starts])
    return _places(shape, corner, sizes, axes, (), axes)[0]


def _places(
    shape: tuple[int, ...],
    indices: Array,
    found: tuple[int, ...],
    window_axes: Sequence[int],
    dropped: Sequence[int],
    started: Sequence[int],
) -> tuple[Array, Array]:
    """For a gather or scatter of the shape `found`: each element's place in the flattened array,
    with its window moved inside if need be; and whether the window was inside already."""
    within = dict(zip((a for a in range(len(shape)) if a not in dropped), window_axes, strict=True))
    places, inside = jnp.zeros(found, jnp.int32), jnp.ones(found, bool)
    for axis, size in enumerate(shape):
        places *= size
        if axis in within:
            places += lax.broadcasted_iota(jnp.int32, found, within[axis])
        if axis in started:
            start = indices[..., list(started).index(axis)].astype(jnp.int32)
            start = lax.expand_dims(start, window_axes)
            moved = jnp.clip(start, 0, size - (found[within[axis]] if axis in within else 1))
            places, inside = places + moved, inside & (moved == start)
    return places, inside
