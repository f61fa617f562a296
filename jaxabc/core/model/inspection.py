"""Traces a model without running it, to learn its shapes and to explain what is wrong with it."""

import contextlib
import dataclasses
import inspect
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxabc.core.arguments import suggest
from jaxabc.core.data.datasets import form_of
from jaxabc.core.data.vectors import Layout, named_leaves
from jaxabc.core.model.costs import Cost
from jaxabc.core.model.hosts import inspecting
from jaxabc.core.model.inputs import filled, shapes_of
from jaxabc.core.settings import usual_settings
from jaxabc.core.status import GUIDE, ModelError, warn
from jaxabc.core.types import Key, PyTree

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class Signature:
    """The shapes of one simulation.

    Attributes:
        params, records: Shape and type by name, in the order written.
        key: The kind of key that it was traced with.
        data: The form of the simulator's data; see `datasets.form_of`.
        summaries: The layout of the summary vector.
        working_bytes: A rough size of the arrays that one simulation holds at once.
        cost: What else decides how many simulations run at once.
        traced: Whether the model closes over tracers.
        programs: The traces of the prior and of a simulation.
        constants: Checksums of their constants, which the user may later change in place.
        hosts: Those of the simulators outside JAX that it calls; see `hosts`.
    """

    params: dict[str, jax.ShapeDtypeStruct]
    records: dict[str, jax.ShapeDtypeStruct]
    key: jax.ShapeDtypeStruct
    data: PyTree
    summaries: Layout
    working_bytes: int
    cost: Cost
    traced: bool
    programs: tuple[Any, ...] = dataclasses.field(default=(), repr=False)
    constants: tuple[int, ...] = ()
    hosts: tuple[Any, ...] = ()

    def computes_like(self, other: "Signature") -> bool:
        """Whether two traces of a model are the same program, with the same constants."""

        def text(closed: Any) -> str:
            return re.sub("0x[0-9a-f]+", "", str(closed.jaxpr))

        same_text = list(map(text, self.programs)) == list(map(text, other.programs))
        return same_text and self.constants == other.constants


@usual_settings()
def inspect_model(model: Any, key: Any) -> Signature:
    """Trace one simulation, with the kind of key that the user has, and check it."""
    with inspecting(key) as hosts:
        return dataclasses.replace(_inspect_with(model, key), hosts=tuple(hosts))


def _inspect_with(model: Any, key: Key) -> Signature:
    if key is not None:
        return _inspect(model, jax.ShapeDtypeStruct(key.shape, key.dtype))
    try:
        return _inspect(model, jax.eval_shape(lambda: jax.random.key(0)))
    except (TypeError, IndexError, ValueError):
        with contextlib.suppress(Exception):  # It may be written for raw keys alone.
            return _inspect(model, jax.eval_shape(lambda: jax.random.PRNGKey(0)))
        raise


def _inspect(model: Any, key: jax.ShapeDtypeStruct) -> Signature:
    found: dict[str, Any] = {"key": key}
    # Tracing is cached by function, so each lambda traces afresh.
    prior = jax.make_jaxpr(lambda key: _draw(model, found, key))(key)
    _check_arguments(model)

    def simulate(key: Key, params: dict[str, Any], arrays: list[Any]) -> list[Any]:
        return _simulate(model, found, key, params, filled(model.inputs, arrays))

    shapes = (key, found["params"], shapes_of(model.inputs))
    first, second = (jax.make_jaxpr(lambda *args: simulate(*args))(*shapes) for _ in range(2))
    _check_outputs(found)
    _check_randomness(first, second)
    traced = any(isinstance(c, jax.core.Tracer) for c in (*prior.consts, *first.consts))
    return Signature(
        **found,
        working_bytes=working_bytes(first.jaxpr),
        cost=Cost.of(first.jaxpr),
        traced=traced,
        programs=() if traced else (prior, first),
        constants=_checksums(prior, first),
    )


def inspect_by_running(model: Any, key: Any) -> Signature:
    """The shapes of a model that cannot be traced, as one that is being debugged, from one run."""
    key = jax.random.key(0) if key is None else key
    found: dict[str, Any] = {"key": jax.ShapeDtypeStruct(key.shape, key.dtype)}
    _simulate(model, found, key, _draw(model, found, key), model.inputs)
    _check_outputs(found)
    return Signature(**found, working_bytes=16, cost=Cost(), traced=False)


def _draw(model: Any, found: dict[str, Any], key: Key) -> dict[str, Any]:
    params = explained("prior", model.prior.sample, key)
    found["params"] = _shapes("prior's sample(key)", params)
    return dict(params)


def _check_arguments(model: Any) -> None:
    names = ["key", "params"] + ["inputs"] * (model.inputs is not None)
    try:
        inspect.signature(model.simulator, follow_wrapped=False).bind(*names)
    except ValueError:  # Python cannot tell what it takes.
        return
    except TypeError as error:
        raise ModelError(
            f"The simulator cannot be called as simulator({', '.join(names)}): {error}. It gets a "
            "third argument if, and only if, the model has inputs=."
        ) from None


def _simulate(
    model: Any, found: dict[str, Any], key: Key, params: dict[str, Any], inputs: PyTree
) -> list[Any]:
    given = () if inputs is None else (inputs,)
    derived = model._derived(params)
    data = explained("simulator", model.simulator, key, _Parameters(params | derived), *given)
    found["data"] = form_of(data)
    summary = data if model.summary is None else explained("summary", model.summary, data)
    leaves = list(named_leaves(summary))
    found["summaries"] = tuple((name, tuple(leaf.shape)) for name, leaf in leaves)
    records = {} if model.record is None else explained("record", model.record, data)
    found["records"] = _shapes("prior", derived) | _shapes("record(data)", records)
    return [leaf for _, leaf in leaves]


@jax.tree_util.register_pytree_node_class
class _Parameters(dict[str, Any]):
    """The parameters, with a helpful error for a misspelt name."""

    def __missing__(self, name: str) -> Any:
        raise ModelError(
            f"The simulator reads the parameter {name!r}, which the prior lacks. "
            + suggest(name, self)
        )

    def tree_flatten(self) -> Any:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Any, values: Any) -> "_Parameters":
        return cls(zip(names, values, strict=True))


def explained(part: str, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with the remedy if it cannot be traced."""
    try:
        return function(*args)
    except jax.errors.TracerBoolConversionError as error:
        raise ModelError(
            f"The {part} has a Python `if` or `while` on a value that JAX is tracing. Use "
            f"jnp.where, jax.lax.cond or jax.lax.while_loop. See the guide, {GUIDE}."
        ) from error
    except _UNTRACEABLE as error:
        raise ModelError(
            f"The {part} needs the value of an array that JAX is tracing: it passes it to NumPy "
            "or to Python's float, int or range, or takes a shape from it. Use jax.numpy and "
            "jax.random, and pad arrays to a fixed shape; or make the model with "
            f"Model.from_python. See the guide, {GUIDE}."
        ) from error


def _shapes(part: str, values: Any) -> dict[str, jax.ShapeDtypeStruct]:
    if not isinstance(values, Mapping):
        raise ModelError(f"The {part} must return a dict of arrays; got {type(values).__name__}.")
    arrays = {name: jnp.asarray(value) for name, value in values.items()}
    return {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in arrays.items()}


def _check_outputs(found: dict[str, Any]) -> None:
    if not sum(math.prod(shape) for _, shape in found["summaries"]):
        raise ModelError("The summary is empty. Do the simulator and the summary return a value?")
    for name in found["records"].keys() & found["params"].keys():
        raise ModelError(f"The record {name!r} has the name of a parameter; rename it.")


def _check_randomness(first: Any, second: Any) -> None:
    if any(a != b for a, b in zip(_checksums(first), _checksums(second), strict=False)):
        raise ModelError(
            "The simulator gives other constants each time it is traced, so it seems to use "
            "NumPy's or Python's random generator. Compiling would freeze those draws: every "
            f"simulation would share them. Draw with jax.random and the key. See {GUIDE}."
        )
    random = {first.jaxpr.invars[0]}
    for equation in first.jaxpr.eqns:
        if any(not isinstance(v, core.Literal) and v in random for v in equation.invars):
            random.update(equation.outvars)
    if not any(not isinstance(v, core.Literal) and v in random for v in first.jaxpr.outvars):
        warn(
            "The simulator ignores its key, so its summaries have no randomness. Unless that is "
            f"meant, draw with jax.random and the key that it is given. See the guide, {GUIDE}."
        )


def _checksums(*traces: Any) -> tuple[int, ...]:
    return tuple(zlib.crc32(x.tobytes()) for closed in traces for x in _constants(closed))


def _constants(closed: Any) -> Iterator[np.ndarray]:
    literals = (
        v.val
        for jaxpr in _nested(closed.jaxpr)
        for v in (*(v for equation in jaxpr.eqns for v in equation.invars), *jaxpr.outvars)
        if isinstance(v, core.Literal)
    )
    for value in (*closed.consts, *literals):
        dtype = getattr(value, "dtype", np.dtype(float))
        if not isinstance(value, jax.core.Tracer) and isinstance(dtype, np.dtype):
            yield np.asarray(value)


def _nested(jaxpr: Any) -> Iterator[Any]:
    yield jaxpr
    for inner in core.subjaxprs(jaxpr):
        yield from _nested(inner)


def working_bytes(jaxpr: Any) -> int:
    """The bytes of the four largest arrays that a traced function makes."""
    sizes = [
        math.prod(v.aval.shape) * v.aval.dtype.itemsize
        for inner in _nested(jaxpr)
        for equation in inner.eqns
        for v in equation.outvars
        if hasattr(v.aval, "dtype")
    ]
    return max(sum(sorted(sizes)[-4:]), 16)
