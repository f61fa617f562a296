"""A NumPyro function with its arguments, and the part that each of its sites plays."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax.custom_batching import custom_vmap

from jaxabc.core.arguments import suggest
from jaxabc.core.model.inspection import explained
from jaxabc.core.priors.families import unwrapped
from jaxabc.core.settings import usual_settings
from jaxabc.core.sites.running import Plan, Site, run
from jaxabc.core.status import ModelError
from jaxabc.core.types import Key

ANY_KEY = jax.ShapeDtypeStruct((2,), np.uint32)


@dataclasses.dataclass(frozen=True)
class Roles:
    """The names of the sites, in the order in which they come.

    Attributes:
        parameters: The sample sites that do not depend on the data.
        records: What else is not data: deterministic and `Delta` sites, and draws that follow from
            the data, such as a forecast.
    """

    parameters: tuple[str, ...]
    data: tuple[str, ...]
    records: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function, and its arguments by name. The first `positional` of them go by position."""

    function: Callable[..., Any]
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    positional: int = 0

    @classmethod
    def of(cls, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> "Program":
        """The program of the call `function(*args, **kwargs)`."""
        if not callable(function):
            raise ModelError(f"Expected a NumPyro function; got {type(function).__name__}.")
        signature = inspect.signature(function)
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            raise ModelError(
                f"The NumPyro function cannot be called with the arguments given: {error}. Pass "
                "them to Model.from_numpyro; or, for a prior, bind them with functools.partial."
            ) from None
        names = [n for n, x in signature.parameters.items() if x.kind <= x.POSITIONAL_OR_KEYWORD]
        names += [f"args[{i}]" for i in range(len(args))]
        return cls(function, {**dict(zip(names, args, strict=False)), **kwargs}, len(args))

    def run(self, key: Any, plan: Plan, **changed: Any) -> dict[str, Site]:
        """The sites of one run, with some arguments `changed`."""
        items = list((self.arguments | changed).items())
        args, kwargs = [x for _, x in items[: self.positional]], dict(items[self.positional :])
        return run(lambda: self.function(*args, **kwargs), key, plan)

    @usual_settings()
    def roles(self, observed: Collection[str] | None) -> Roles:
        """The roles, if the `observed` sites are the data; by default those with obs=, or "y"."""
        sites: dict[str, Site] = {}

        def trace(key: Key) -> None:
            sites.update(explained("NumPyro function", self.run, key, Plan()))

        jax.eval_shape(trace, ANY_KEY)
        sites = {name: site for name, site in sites.items() if not site.get("fixed")}
        data = _data_among(sites, observed)
        drawn = [
            name
            for name, site in sites.items()
            if site["type"] == "sample" and name not in data
            if not isinstance(unwrapped(site["fn"]), dist.Delta)
        ]

        def values(mark: Any, key: Key) -> dict[str, Any]:
            found = self.run(key, Plan(marked=data, mark=mark))
            return {name: found[name]["value"] for name in drawn}

        is_last = set(list(sites)[: len(drawn)]) == set(drawn) and not any(
            site.get("_control_flow_done") for site in sites.values()
        )
        following = set() if is_last or not data else dependents(values, np.True_)
        parameters = tuple(name for name in drawn if name not in following)
        if not parameters:
            raise ModelError(
                "The NumPyro function has no parameter: no numpyro.sample site apart from the data "
                "and what follows from them."
            )
        return Roles(parameters, data, tuple(n for n in sites if n not in (*parameters, *data)))


def _data_among(sites: dict[str, Site], observed: Collection[str] | None) -> tuple[str, ...]:
    conditioned = [name for name, site in sites.items() if site.get("is_observed")]
    if observed is None:
        observed = conditioned or [name for name in sites if name == "y"]
        if not observed:
            raise ModelError(
                f"Say which of the sites {list(sites)} are the data, as observed=[...]; none was "
                "given obs=."
            )
    for name in observed:
        if name not in sites:
            raise ModelError(f"The NumPyro function has no site {name!r}. {suggest(name, sites)}")
    for name in conditioned:
        if name not in observed:
            raise ModelError(
                f"The site {name!r} is given obs=, but is not among the data, so that would be "
                "ignored. Name it in observed= of Model.from_numpyro; or, to hold a parameter "
                "fixed, use numpyro.handlers.substitute."
            )
    return tuple(dict.fromkeys(observed))


def dependents(function: Callable[[Any, Any], dict[Any, Any]], value: Any) -> set[Any]:
    """The entries of `function(value, key)` that depend on `value`. Nothing is computed: they are
    those to which `vmap` gives an axis, which it works out through loops and branches too."""
    found: set[Any] = set()

    @custom_vmap
    def look(entries: dict[Any, Any]) -> dict[Any, Any]:
        return entries

    @look.def_vmap
    def note(size: int, batched: Any, entries: dict[Any, Any]) -> Any:
        found.update(name for name, own in batched[0].items() if any(jax.tree.leaves(own)))
        return entries, batched[0]

    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), value)
    jax.eval_shape(jax.vmap(lambda *args: look(function(*args)), (0, None)), batch, ANY_KEY)
    return found
