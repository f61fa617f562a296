"""The observation that a run is given, and the model and distance that go with its gaps."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.arguments import check_choice
from jaxabc.core.data import sample_distances
from jaxabc.core.data.vectors import Selection, check_observed
from jaxabc.core.model.model import Model, template_of, with_arrays
from jaxabc.core.pytrees import is_traced
from jaxabc.core.types import DistanceLike, Observed
from jaxabc.distances import Distance

MISSING = ("error", "omit")
_SAMPLE_DISTANCES = (
    sample_distances.Wasserstein,
    sample_distances.Energy,
    sample_distances.MeanDiscrepancy,
)


def resolve_observed(model: Model, observed: Observed, missing: str) -> tuple[Model, Any]:
    """The checked observation as a vector, and the model that has just its summaries.

    With `missing="omit"`, those that are NaN, masked or null are left out of both. The same gaps
    give the same model object, so nothing compiles twice. Pass a distance to `follow_distance`.
    """
    names, vector = present(observed, model.summary_names, missing)
    return keep_summaries(model, names), vector


def present(observed: Observed, names: Sequence[str], missing: str) -> tuple[tuple[str, ...], Any]:
    """The names of the summaries to use, and their observed values."""
    omits = check_choice("missing", missing, MISSING) == "omit"
    if omits and is_traced(observed):
        raise ValueError(
            'missing="omit" must see which summaries are missing, so observed cannot be an '
            "argument of jax.jit or jax.vmap. Close over it, or give those a weight of 0."
        )
    vector = check_observed(observed, names, allow_missing=omits)
    if not omits:
        return tuple(names), vector
    kept = np.flatnonzero(~np.isnan(vector))
    if not len(kept):
        raise ValueError("Every summary in observed is missing, so there is nothing to fit.")
    return tuple(names[i] for i in kept.tolist()), vector[kept]


def places_of(kept: Sequence[str], names: Sequence[str]) -> tuple[int, ...]:
    """Where each of `kept` stands among `names`."""
    places = {name: i for i, name in enumerate(names)}
    return tuple(places[name] for name in kept)


def keep_summaries(model: Model, names: Sequence[str]) -> Model:
    """The model with only these of its summaries."""
    if tuple(names) == model.summary_names:
        return model
    return with_arrays(_reduced(template_of(model), tuple(names)), jax.tree.leaves(model))


@functools.lru_cache(maxsize=64)
def _reduced(model: Model, names: tuple[str, ...]) -> Model:
    reduced = model.replace(summary=Selection(model, places_of(names, model.summary_names), names))
    reduced.signature(model.signature().key)
    return reduced


def follow_distance(
    distance: DistanceLike, names: Sequence[str], kept: Sequence[str]
) -> DistanceLike:
    """A sampler's `distance` argument, written for the summaries `names`, for those `kept`.

    Weights and covariances lose the others' entries. A function still gets whole vectors, which
    agree in the missing places. A distance that already suits those kept passes as it is.
    """
    if len(kept) == len(names) or not callable(distance):
        return distance
    places = places_of(kept, names)
    if not isinstance(distance, Distance):
        if getattr(distance, "__module__", None) == Distance.__module__:  # A maker, not yet called.
            return distance
        name = getattr(distance, "__qualname__", type(distance).__name__)
        distance = Distance(f"function {name}", function=distance)
    function, scale = distance.function, distance.scale
    if isinstance(function, _SAMPLE_DISTANCES):
        points = {place // function.dimension for place in places}
        if len(points) * function.dimension != len(places):
            raise ValueError("A distance between samples can leave out only whole points.")
        return distance
    if function is not None and not isinstance(function, _Filled):
        return distance.replace(function=_Filled(function, places, len(names)))
    if scale is None or np.shape(scale)[:1] != (len(names),):
        return distance
    index = np.array(places)
    if np.ndim(scale) == 1:
        if not is_traced(scale) and np.isinf(np.asarray(scale)[index]).all():
            raise ValueError("Every summary that has a weight is missing from observed.")
        return distance.replace(scale=scale[index])
    xp: Any = jnp if is_traced(scale) else np
    root = xp.linalg.inv(xp.asarray(scale, float))[index]
    whitening = xp.linalg.inv(xp.linalg.qr(root.T, mode="r").T)  # Of the marginal covariance.
    return distance.replace(scale=whitening.astype(scale.dtype))


@dataclasses.dataclass(frozen=True)
class _Filled:
    """A function of whole summary vectors, given some of their places and 1 in the others."""

    function: Callable[[Any, Any], Any]
    places: tuple[int, ...]
    size: int

    def __call__(self, simulated: jax.Array, observed: jax.Array) -> Any:
        sources = np.full(self.size, len(self.places))
        sources[list(self.places)] = np.arange(len(self.places))
        return self.function(*(jnp.append(x, 1)[sources] for x in (simulated, observed)))
