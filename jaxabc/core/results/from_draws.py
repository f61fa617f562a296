"""Checks the arrays that a user makes a posterior of."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxabc.core.data.labels import as_array, columns_of
from jaxabc.core.data.vectors import check_observed, element_names
from jaxabc.core.model.model import Model
from jaxabc.core.pytrees import float_dtype, is_traced
from jaxabc.core.types import ArrayLike, NamedArrays
from jaxabc.core.weights import effective_sample_size


def checked(
    samples: NamedArrays,
    weights: ArrayLike | None,
    model: Model | None,
    observed: Any,
    summaries: ArrayLike | None,
    distances: ArrayLike | None,
) -> dict[str, Any]:
    """The fields of a `Posterior` that have a row for each draw, with `observed`, `ess` and
    the summaries' names."""
    columns = samples if isinstance(samples, Mapping) else columns_of(samples)
    if not columns:
        raise TypeError("samples must be a dict of arrays, such as {'mu': draws}.")
    draws = {str(name): _array(x) for name, x in columns.items()}
    shapes = {name: x.shape for name, x in draws.items()}
    if len(lengths := {shape[:1] for shape in shapes.values()}) > 1 or lengths & {(), (0,)}:
        raise ValueError(f"samples must have a row for each draw; their shapes are {shapes}.")
    count = lengths.pop()[0]
    for name, wanted in (model.signature().params if model else {}).items():
        if shapes.get(name) != (count, *wanted.shape):
            raise ValueError(
                f"samples[{name!r}] must have the shape {(count, *wanted.shape)}; got "
                f"{shapes.get(name)}. Join several chains with reshape."
            )
    weights = _rows("weights", jnp.ones(count) if weights is None else weights, count, 1)
    if not is_traced(weights) and not (np.all(weights >= 0) and 0 < np.sum(weights) < np.inf):
        raise ValueError("weights must be finite, not negative and not all zero; not logarithms.")
    if (observed is None) != (summaries is None) and model is None:
        raise ValueError("Give observed and summaries together.")
    names = model.summary_names if model else ()
    if summaries is None:
        summaries = jnp.full((count, len(names)), jnp.nan)
    summaries = _rows("summaries", summaries, count, 2)
    names = names or tuple(element_names("s", summaries.shape[1:]))
    if summaries.shape[1] != len(names):
        raise ValueError(f"The model has {len(names)} summaries; got {summaries.shape[1]}.")
    unknown = jnp.full(len(names), jnp.nan, float_dtype())
    observed = unknown if observed is None else check_observed(observed, names)
    if distances is None:
        distances = jnp.linalg.norm(summaries - observed, axis=1)
    return {
        "samples": draws,
        "log_weights": jnp.log(weights),
        "summaries": summaries,
        "distances": _rows("distances", distances, count, 1),
        "observed": observed,
        "ess": effective_sample_size(jnp.log(weights)),
        "summary_names": names,
    }


def _array(values: Any) -> Any:
    return jnp.asarray(values if is_traced(values) else as_array(values))


def _rows(name: str, values: Any, count: int, axes: int) -> Any:
    values = _array(values).astype(float_dtype())
    values = values[:, None] if values.ndim == 1 < axes else values
    if values.ndim != axes or len(values) != count:
        raise ValueError(f"{name} must have a row for each of {count:,} draws; got {values.shape}.")
    return values
