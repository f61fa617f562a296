"""What every algorithm is given, and one simulation scored against the observation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc import random
from jaxabc.core import counts
from jaxabc.core.arguments import check_choice
from jaxabc.core.data.observations import follow_distance, resolve_observed
from jaxabc.core.kernels import KERNELS, reach
from jaxabc.core.model.model import Model, check_model
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import Struct, float_dtype, fold, static
from jaxabc.core.rng.keys import Stream, derive
from jaxabc.core.simulation import simulate_one, skipped_unless
from jaxabc.core.space import unsurveyed
from jaxabc.distances import Distance, resolve_distance


class Scored(Struct):
    """A simulation and how near it came.

    Attributes:
        distance: NaN if the simulation is invalid.
        stretch: Its reach for each unit of distance; see `jaxabc.core.kernels`.
    """

    records: dict[str, Any]
    summaries: Any
    distance: Any
    stretch: Any

    @property
    def reach(self) -> Any:
        """The smallest tolerance that accepts it."""
        return self.distance * self.stretch


class Row(Struct):
    """What a search keeps of a simulation. `point` is the proposal's own form of `params`."""

    params: Params
    scored: Scored
    point: Any = None


class Problem(Struct):
    """The arguments that every ABC sampler takes. New values in its arrays compile nothing."""

    key: Any
    observed: Any
    distance: Distance
    budget: counts.Count
    model: Model
    kernel: str = static()

    def score(self, key: Any, summaries: Any, records: Any, distance: Distance) -> Scored:
        """Score one simulation, whose key is `key`."""
        uniform = random.uniform(derive(key, Stream.KERNEL))
        stretch = reach(self.kernel, jnp.ones((), float_dtype()), uniform)
        return Scored(records, summaries, self.measure(summaries, distance), stretch)

    def measure(self, summaries: Any, distance: Distance) -> jax.Array:
        """The distance of one summary vector: NaN unless both are finite, and never negative."""
        value = distance(summaries, self.observed)
        valid = jnp.isfinite(value)
        if distance.function is not None or distance.name in ("chebyshev", "relative"):
            valid &= all_finite(summaries)  # A sum passes NaN on; these may not.
        if distance.function is not None:
            valid &= value > -1e-4  # Rounding may take a distance just below zero, no further.
        return jnp.where(valid, jnp.maximum(value, 0), jnp.nan)

    def remeasure(self, scored: Scored, distance: Distance) -> Scored:
        """Any batch of simulations, under another distance."""
        measure = jnp.vectorize(lambda row: self.measure(row, distance), signature="(k)->()")
        return scored.replace(distance=measure(scored.summaries))

    def simulate(self, key: Any, params: Params, distance: Distance, wanted: Any = True) -> Scored:
        """Simulate at `params`, and score the result, which means nothing unless `wanted`."""
        rows = simulate_one(self.model, skipped_unless(wanted, self.model, key), params)
        # Without the barrier XLA simulates twice: for the distance, and for the row that is kept.
        return self.score(key, jax.lax.optimization_barrier(rows.summaries), rows.records, distance)

    def spent_at(self, cursor: counts.Count) -> "Problem":
        """The same problem with no budget beyond `cursor`: a step then winds the run up."""
        return self.replace(budget=cursor)

    def row_shapes(self, point: Any = None) -> Row:
        """The shapes and types of a `Row`."""
        signature, dtype = self.model.signature(), float_dtype()
        number = jax.ShapeDtypeStruct((), dtype)
        summaries = jax.ShapeDtypeStruct(self.observed.shape, dtype)
        return Row(signature.params, Scored(signature.records, summaries, number, number), point)


def make_problem(
    key: Any,
    model: Any,
    observed: Any,
    *,
    distance: Any,
    kernel: str,
    has_epsilon: bool = True,
    budget: int = 0,
    missing: str = "error",
    surveyed: bool = True,
) -> Problem:
    """Check the arguments that the samplers share. Go on with the problem's own model, which lacks
    the summaries that are left out. The `key` is None where each step brings its own."""
    check_choice("kernel", kernel, KERNELS)
    model = check_model(model, key)
    names = model.summary_names
    model, observed = resolve_observed(model, observed, missing)
    if not surveyed:
        model = unsurveyed(model)
    distance = follow_distance(distance, names, model.summary_names)
    distance = resolve_distance(distance, observed, model.summary_names, has_epsilon=has_epsilon)
    return Problem(key, observed, distance, counts.from_int(budget), model, kernel)


def scalar(value: Any) -> np.ndarray:
    """A float of the default precision, made without compiling anything."""
    return np.asarray(value, float_dtype())


def all_finite(values: Any) -> jax.Array:
    """Whether everything on the last axis is finite."""
    return fold(jnp.logical_and, jnp.isfinite(values))
