"""The data sites of a NumPyro function, as a simulator."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.arguments import suggest
from jaxabc.core.data import precision
from jaxabc.core.model.inputs import as_inputs
from jaxabc.core.priors.prior import Params
from jaxabc.core.settings import usual_settings
from jaxabc.core.sites.prior import prior_of
from jaxabc.core.sites.program import Program, Roles, dependents
from jaxabc.core.sites.running import Plan
from jaxabc.core.status import ModelError, warn
from jaxabc.core.types import Key, PyTree


def parts_of(
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    observed: str | Collection[str] | None,
) -> dict[str, Any]:
    """The fields of the `Model` of the call `function(*args, **kwargs)`."""
    program = Program.of(function, args, kwargs)
    if observed is not None and not len(
        observed := [observed] if isinstance(observed, str) else observed
    ):
        raise ModelError("observed is empty; name the sites that are the data.")
    roles = program.roles(observed)
    inputs = _covariates(program, roles)
    return {
        "prior": prior_of(program, roles.parameters),
        "simulator": Simulator(program, roles, tuple(inputs)),
        "record": _records if roles.records else None,
        "inputs": inputs or None,
    }


@jax.tree_util.register_pytree_with_keys_class
class _Data(dict[str, Any]):
    """The data sites. The records ride along as far as `record`, and are no part of the pytree."""

    records: dict[str, Any]

    def tree_flatten_with_keys(self) -> Any:
        return [(jax.tree_util.DictKey(name), x) for name, x in self.items()], tuple(self)

    def tree_flatten(self) -> Any:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Any, values: Any) -> dict[str, Any]:
        return dict(zip(names, values, strict=True))


def _records(data: _Data) -> dict[str, Any]:
    return data.records


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """Runs the function at given parameters. `covariates` are the arguments that may change."""

    program: Program
    roles: Roles
    covariates: tuple[str, ...]

    @property
    def __name__(self) -> str:
        return getattr(self.program.function, "__name__", type(self.program.function).__name__)

    def __call__(self, key: Any, params: Params, inputs: PyTree = None) -> dict[str, Any]:
        self._check({} if inputs is None else inputs)
        given = {name: params[name] for name in self.roles.parameters}
        sites = self.program.run(key, Plan(given), **(inputs or {}))
        data = _Data({name: jnp.asarray(sites[name]["value"]) for name in self.roles.data})
        data.records = {name: sites[name]["value"] for name in self.roles.records}
        return data

    def _check(self, inputs: PyTree) -> None:
        remedy = "To change that, call Model.from_numpyro again."
        if not isinstance(inputs, Mapping):
            raise ModelError(f"inputs must be a dict of the arguments {list(self.covariates)}.")
        for name, value in inputs.items():
            if name not in self.program.arguments:
                raise ModelError(f"{name!r} is not an input. {suggest(name, self.covariates)}")
            if name not in self.covariates:
                raise ModelError(
                    f"The argument {name!r} is not an input: the prior depends on it, or the "
                    f"function needs it as a plain value, or the data do not read it. {remedy}"
                )
            old, new = (jax.tree.map(np.shape, x) for x in (self.program.arguments[name], value))
            if old != new:
                raise ModelError(
                    f"The input {name!r} has shape {new}, but the model is for {old}. {remedy}"
                )


@usual_settings()
def _covariates(program: Program, roles: Roles) -> dict[str, Any]:
    """The arguments that can be inputs: arrays that reach the simulation but not the prior."""
    found = {}
    for name, value in program.arguments.items():
        if (reached := _reached_by(program, name)) is None:
            continue
        sites = {site for kind, site in reached if kind == "value"}
        if not sites or sites & set(roles.parameters):
            continue
        found[name] = value
        is_data = name in roles.data or any(kind == "obs" for kind, _ in reached)
        if is_data and sites & set(roles.data):
            warn(
                f"The NumPyro function reads the data {name!r} outside obs=, so simulations use "
                "the real values there, not their own. For a time series, use scan, and carry the "
                "value that numpyro.sample returns."
            )
    return found


def _reached_by(program: Program, name: str) -> set[tuple[str, str]] | None:
    """The "value" and "obs" of the sites that depend on an argument; None if it must stay as is."""
    value = program.arguments[name]
    leaves = list(value.values()) if isinstance(value, dict) else [value]
    if not leaves or not all(map(_is_plain, leaves)):
        return None

    def entries(value: Any, key: Key) -> dict[tuple[str, str], Any]:
        sites = program.run(key, Plan(), **{name: value})
        return {(kind, n): site.get(kind) for n, site in sites.items() for kind in ("value", "obs")}

    try:
        return dependents(entries, as_inputs(value))
    except Exception:  # It ran with the plain value, so it needs that: for NumPy, say, or a shape.
        return None


def _is_plain(value: object) -> bool:
    """Whether JAX can hold it without loss. NumPy might centre a timestamp before rounding it."""
    if type(value) is np.ndarray:
        return value.dtype.kind in "biuf" and not precision.is_at_risk(value)
    return isinstance(value, jax.Array | float)
