"""What the ABC samplers share: their checked arguments, one scored simulation, and their engine."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core import counts, random
from jaxabc.core.checks import check_choice, check_count
from jaxabc.core.distances import Distance, resolve_distance
from jaxabc.core.inputs import digest
from jaxabc.core.inspection import working_bytes
from jaxabc.core.kernels import KERNELS, reach
from jaxabc.core.keys import Stream, check_key, derive
from jaxabc.core.model import Model, check_model
from jaxabc.core.observations import follow_distance, resolve_observed
from jaxabc.core.priors import Params
from jaxabc.core.pytrees import Struct, float_dtype, fold, static
from jaxabc.core.settings import usual_settings
from jaxabc.core.space import unsurveyed
from jaxabc.engine.packing import Packing
from jaxabc.engine.recognition import nudged
from jaxabc.engine.resources import check_memory
from jaxabc.engine.runner import Engine
from jaxabc.engine.simulation import Rows, Simulations, probe, simulate_one, skipped_unless
from jaxabc.io import archive

UNLIMITED = 2**55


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

    def packing(self, point: Any = None) -> Packing:
        """The packing of a `Row`."""
        signature, dtype = self.model.signature(), float_dtype()
        number = jax.ShapeDtypeStruct((), dtype)
        summaries = jax.ShapeDtypeStruct(self.observed.shape, dtype)
        return Packing.of(
            Row(signature.params, Scored(signature.records, summaries, number, number), point)
        )


def make_problem(
    key: Any,
    model: Any,
    observed: Any,
    *,
    distance: Any,
    kernel: str,
    has_epsilon: bool,
    budget: int,
    missing: str = "error",
    checkpoint: Any = None,
) -> Problem:
    """Check the arguments that the samplers share. Go on with the problem's own model, which lacks
    the summaries that are left out."""
    check_key(key)
    check_choice("kernel", kernel, KERNELS)
    model = check_model(model, key)
    names = model.summary_names
    model, observed = resolve_observed(model, observed, missing)
    if archive.version_at(checkpoint) == 1:
        model = unsurveyed(model)
    distance = follow_distance(distance, names, model.summary_names)
    distance = resolve_distance(distance, observed, model.summary_names, has_epsilon=has_epsilon)
    return Problem(key, observed, distance, counts.from_int(budget), model, kernel)


def resolve_budget(
    max_simulations: Any, num_samples: int, *, has_epsilon: bool, timed: bool = False
) -> int:
    """The cap on simulations. By default it is generous with a tolerance, which ends the run, and
    modest without one, since then all of it is spent. A run that is `timed` needs none."""
    if max_simulations is None:
        return UNLIMITED if timed else max(10**8 if has_epsilon else 10**6, 1000 * num_samples)
    budget = check_count("max_simulations", max_simulations)
    if budget < num_samples and not has_epsilon:
        raise ValueError(
            f"max_simulations ({budget:,}) is less than num_samples ({num_samples:,}); "
            "raise the one or lower the other."
        )
    return budget


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """The user's options that the engine takes, none of which changes a draw."""

    max_seconds: float | None = None
    batch_size: int | None = None
    devices: Any = None
    checkpoint: Any = None
    progress: bool = True

    @usual_settings()
    def engine(
        self,
        label: str,
        problem: Problem,
        settings: Mapping[str, Any],
        *,
        rows: int,
        more: Any = None,
    ) -> Engine:
        """The engine for a run that holds `rows` rows. A checkpoint must match `settings`,
        but not the run's other inputs, `more`."""
        engine = Engine(
            (problem, dict(settings), more),
            label=label,
            model=problem.model,
            working_bytes=_distance_bytes(problem.distance.function, problem.observed.shape),
            size=(rows, counts.to_number(problem.budget)),
            identity=lambda: {**_identity(problem), **settings},
            nudged=lambda: _nudged_identities(problem),
            **vars(self),
        )
        copies = 4 + 4 * engine.workers.count
        needed = rows * 4 * (problem.packing().width + 4) * copies
        check_memory(needed, f"Keeping {rows:,} draws", engine.workers.device)
        return engine


def _identity(problem: Problem) -> dict[str, Any]:
    model, distance = problem.model, problem.distance
    return {
        "key": problem.key,
        "observation": problem.observed,
        "kernel": problem.kernel,
        "distance": [distance.name, distance.learns],
        "distance's scale": distance.scale,
        "model's names": [*model.parameter_names, *model.record_names],
        "set of inputs": digest(model.inputs),
        **_simulated(problem, probe(model, problem.key)),
    }


def _simulated(problem: Problem, rows: Rows) -> dict[str, Any]:
    if problem.distance.function is None:
        return {"model": rows}
    distances = jax.vmap(problem.distance, (0, None))(rows.summaries, problem.observed)
    return {"model": rows, "model or distance": distances}


def _nudged_identities(problem: Problem) -> list[dict[str, Any]]:
    if problem.model.signature().hosts:  # Its probes are one simulation, whatever the parameters.
        return [_simulated(problem, probe(problem.model, problem.key))]
    source = Simulations(problem.key, problem.model, devices=jax.local_devices()[0])
    rows = probe(problem.model, problem.key)
    count = len(rows.summaries)
    return [_simulated(problem, source.rows(0, count, params)) for params in nudged(rows.params)]


@functools.lru_cache(maxsize=64)
def _distance_bytes(function: Any, shape: tuple[int, ...]) -> int:
    if function is None:
        return 0
    vector = jax.ShapeDtypeStruct(shape, float_dtype())
    return working_bytes(jax.make_jaxpr(Distance("", function=function))(vector, vector).jaxpr)


def scalar(value: Any) -> np.ndarray:
    """A float of the default precision, made without compiling anything."""
    return np.asarray(value, float_dtype())


def all_finite(values: Any) -> jax.Array:
    """Whether everything on the last axis is finite."""
    return fold(jnp.logical_and, jnp.isfinite(values))
