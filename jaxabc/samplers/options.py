"""What the ABC samplers share: their budget, their engine, and what a checkpoint must match."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax

from jaxabc.algorithms.problem import Problem
from jaxabc.core import counts
from jaxabc.core.arguments import check_count
from jaxabc.core.model.inputs import digest
from jaxabc.core.model.inspection import working_bytes
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.settings import usual_settings
from jaxabc.core.simulation import Rows
from jaxabc.distances import Distance
from jaxabc.engine.packing import Packing
from jaxabc.engine.recognition import nudged
from jaxabc.engine.resources import check_memory
from jaxabc.engine.runner import Engine
from jaxabc.engine.simulation import Simulations, probe
from jaxabc.io import archive

UNLIMITED = 2**55


def packing_of(problem: Problem, point: Any = None) -> Packing:
    """The packing of a `Row`."""
    return Packing.of(problem.row_shapes(point))


def is_unsurveyed(checkpoint: Any) -> bool:
    """Whether a run resumes a checkpoint whose points are those of format version 1."""
    return archive.version_at(checkpoint) == 1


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
        needed = rows * 4 * (packing_of(problem).width + 4) * copies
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
