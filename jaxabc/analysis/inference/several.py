"""`infer` for several observations at once, or from a table alone."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxabc.analysis.amortised.estimator import amortize
from jaxabc.analysis.inference.starting import check_columns
from jaxabc.core.model.model import Model
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import stage_key
from jaxabc.core.tables import storage
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Key
from jaxabc.distances import Distance
from jaxabc.engine.tables import simulate

_FEWEST_EACH, _FEWEST_SECONDS = 20_000, 10
_USUAL_DRAWS, _MOST_JOINED = 1000, 2_000_000


def from_table(
    key: Key,
    table: Table | Model,
    matrix: np.ndarray,
    batched: bool,
    budget: float | None,
    seconds: float,
    num_samples: int | None,
    **running: Any,
) -> Posterior:
    """The posteriors by one network."""
    limit = None if seconds == math.inf else seconds
    estimator = amortize(key, table, num_simulations=budget, max_seconds=limit, **running)
    observed = matrix if batched else matrix[0]
    return estimator.posterior(stage_key(key, 4), observed, num_samples=num_samples or _USUAL_DRAWS)


def infer_each(
    infer: Callable[..., Posterior],
    key: Key,
    model: Model,
    matrix: np.ndarray,
    budget: float,
    seconds: float,
    num_samples: int | None,
    start: Table | None,
    running: dict[str, Any],
) -> Posterior:
    """A batch of posteriors, which share the budget and the time."""
    count, cap = len(matrix), None if budget == math.inf else budget
    if count == 1 or (budget / count >= _FEWEST_EACH and seconds / count >= _FEWEST_SECONDS):
        limits = {
            "max_simulations": cap and cap // count,
            "max_seconds": None if seconds == math.inf else seconds / count,
            "num_samples": num_samples or _USUAL_DRAWS,
        }
        return _stacked(
            [infer(stage_key(key, i), model, x, **limits) for i, x in enumerate(matrix)]
        )
    if start is None:
        return from_table(key, model, matrix, True, cap, seconds, num_samples, **running)
    check_columns(model, start)
    new = simulate(stage_key(key, 5), model, cap or _FEWEST_EACH * 10, **running)
    keys, old = (
        list(new.source.shapes),
        np.unique(np.linspace(0, len(start) - 1, _MOST_JOINED).astype(int)),
    )
    rows = storage.join([start.source.take(old, keys), *new.source.blocks(keys)])
    both = Table(storage.MemorySource(rows), new.info, model)
    return from_table(
        key, both, matrix, True, None, seconds, num_samples, progress=running["progress"]
    )


def _stacked(runs: list[Posterior]) -> Posterior:
    """The runs as a batch, without what differs between them in form."""
    size, info = max(len(run.log_weights) for run in runs), runs[0].info.replace(notes=())

    def padded(run: Posterior) -> Posterior:
        index = np.arange(size) % len(run.log_weights)
        fields = {name: getattr(run, name) for name in ("samples", "summaries", "distances")}
        log_weights = np.pad(
            run.log_weights, (0, size - len(run.log_weights)), constant_values=-np.inf
        )
        changes = jax.tree.map(lambda x: np.asarray(x)[index], fields) | {
            "log_weights": log_weights
        }
        return run.replace(**changes, history={}, info=info, distance=Distance("learned"))

    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *map(padded, runs)))
