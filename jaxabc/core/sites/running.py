"""Runs a NumPyro function forwards: every sample site is given a value or drawn, obs= or not."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from jaxabc.core.priors.families import draw
from jaxabc.core.priors.prior import Params, check_arguments
from jaxabc.core.rng.keys import derive
from jaxabc.core.rng.threefry import threefry_key
from jaxabc.core.status import ModelError
from jaxabc.core.types import Key

Site = dict[str, Any]
"""NumPyro's message. `run` adds "fixed", for a value that a handler set, and "obs"."""

_OWN_STREAM = 0x5173  # Clear of the streams that samplers derive from a simulation's key.


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to run a function.

    Attributes:
        given: The values of some sample sites.
        until: The sites after which to stop; by default it runs to the end.
        marked, mark: These sites' values pass through a test of `mark`, which changes nothing, so
            that what depends on them can be followed.
        conditioned, fixed: The sites in a loop or branch that handlers around it have set.
    """

    given: Params = dataclasses.field(default_factory=dict)
    until: Collection[str] | None = None
    marked: Collection[str] = ()
    mark: Any = True
    conditioned: Collection[str] = ()
    fixed: Collection[str] = ()


def run(function: Callable[[], Any], key: Key, plan: Plan) -> dict[str, Site]:
    """The sample and deterministic sites of one run, in order."""
    handler = _Forwards(derive(key, _OWN_STREAM), plan, outermost=True)
    with contextlib.suppress(_Finished), numpyro.handlers.block(), handler:
        function()
    return handler.sites


class _Finished(BaseException):
    """Leaves the function once the sites that were wanted have their values."""


class _Forwards(Messenger):
    """The body of a `scan` or `cond` hides its sites, so it gets a handler of its own. Its sites
    then reach the outermost one, stacked and already finished."""

    def __init__(self, key: Key | None, plan: Plan, *, outermost: bool) -> None:
        super().__init__()
        self.key, self.plan, self.outermost = key, plan, outermost
        self.sites: dict[str, Site] = {}
        self._streams = itertools.count()

    def process_message(self, msg: Site) -> None:
        if msg.get("_control_flow_done"):
            return
        if msg["type"] == "sample":
            self._sample(msg)
        elif msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ModelError(
                f"The plate {msg['name']!r} takes a subsample, but ABC simulates whole data sets. "
                "Leave out subsample_size."
            )
        elif msg["type"] in ("prng_key", "control_flow"):
            if msg["kwargs"]["rng_key"] is None:  # A loop gives each of its steps a key.
                msg["kwargs"]["rng_key"] = threefry_key(derive(self.key, next(self._streams)))
            if msg["type"] == "control_flow":
                self._enter(msg)

    def postprocess_message(self, msg: Site) -> None:
        if not self.outermost or msg["type"] not in ("sample", "deterministic"):
            return
        if msg["name"] in self.sites:
            raise ModelError(f"Two sites are named {msg['name']!r}; give each its own name.")
        self.sites[msg["name"]] = msg
        if self.plan.until is not None and all(name in self.sites for name in self.plan.until):
            raise _Finished

    def _sample(self, msg: Site) -> None:
        name, plan, stream = msg["name"], self.plan, next(self._streams)
        obs = msg["value"] if msg["is_observed"] else None
        msg["is_observed"] |= name in plan.conditioned
        msg["fixed"] = not msg["is_observed"] and (msg["value"] is not None or name in plan.fixed)
        if msg["fixed"]:
            return
        _check(msg)
        family = msg["fn"] = _whole(msg["fn"], msg["kwargs"]["sample_shape"], obs)
        msg["kwargs"]["sample_shape"] = ()
        if self.outermost:
            msg["obs"] = obs
        if name not in plan.given:
            value = draw(family, self.key, stream=stream)
            msg["value"] = jnp.where(plan.mark, value, value) if name in plan.marked else value
        elif self.outermost:  # In a body, NumPyro picks each step's part of the value.
            msg["value"] = jnp.asarray(plan.given[name])

    def _enter(self, msg: Site) -> None:
        stack = msg["kwargs"]["substitute_stack"]

        def named(wanted: str) -> set[str]:
            maps = [data for kind, data in stack if kind == wanted and isinstance(data, Mapping)]
            return {name for data in maps for name, x in data.items() if x is not None}

        plan = dataclasses.replace(
            self.plan,
            conditioned={*self.plan.conditioned, *named("condition")},
            fixed={*self.plan.fixed, *named("substitute")},
        )
        stack[:] = [entry for entry in stack if entry[0] != "condition"]
        stack.append(("substitute", jax.tree.map(jnp.asarray, plan.given)))

        def handled(body: Callable[..., Any]) -> Callable[..., Any]:
            def handled_body(*args: Any) -> Any:
                with _Forwards(numpyro.prng_key(), plan, outermost=False):
                    return body(*args)

            return handled_body

        bodies = (0,) if "history" in msg["kwargs"] else (1, 2)  # Of `scan`, or of `cond`.
        msg["args"] = tuple(handled(x) if i in bodies else x for i, x in enumerate(msg["args"]))


def _whole(family: dist.Distribution, sample_shape: tuple[int, ...], obs: Any) -> dist.Distribution:
    """The distribution of all of a site's value. Without a plate, obs= still gives its size."""
    shape = (*sample_shape, *family.batch_shape)
    if obs is not None:
        shape = np.broadcast_shapes(shape, np.shape(obs)[: np.ndim(obs) - family.event_dim])
    return family if shape == family.batch_shape else family.expand(shape)


def _check(msg: Site) -> None:
    def refuse(fault: str, remedy: str) -> NoReturn:
        raise ModelError(
            f"The site {msg['name']!r} {fault}, and ABC only draws from a model. {remedy}"
        )

    family, scale = msg["fn"], msg["scale"]
    if not isinstance(family, dist.Distribution):
        raise ModelError(
            f"The site {msg['name']!r} needs a NumPyro distribution; got {type(family).__name__}."
        )
    layers = [family]
    while isinstance(getattr(layers[-1], "base_dist", None), dist.Distribution):
        layers.append(layers[-1].base_dist)
    if isinstance(layers[-1], dist.Unit):
        refuse(
            "is a factor statement, which changes the density but no draw",
            "Write it as a sample site, such as a truncated distribution for a constraint.",
        )
    check_arguments(msg["name"], family)
    if any(isinstance(layer, dist.MaskedDistribution) for layer in layers):
        refuse(
            "has a mask, which changes its density but no draw",
            'Leave the mask out. For gaps in the data, observe NaN there, with missing="omit".',
        )
    if isinstance(scale, jax.core.Tracer) or (scale is not None and np.any(np.asarray(scale) != 1)):
        refuse("is scaled, which changes its density but no draw", "Leave out handlers.scale.")
