"""Saving and loading posteriors."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxabc.core import upward
from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import is_traced
from jaxabc.core.results.posterior import Info, Posterior
from jaxabc.core.results.verdict import Doubt
from jaxabc.distances import Distance
from jaxabc.io import archive
from jaxabc.io.atomic import PathLike

_GROUPS = ("samples", "history", "diagnostics")
_ARRAYS = tuple(
    field.name
    for field in dataclasses.fields(Posterior)  # type: ignore[arg-type]
    if field.name not in (*_GROUPS, "distance", "info", "model")
)


def save_posterior(posterior: Posterior, path: PathLike) -> None:
    """Write everything but the model and a distance's function, which are code."""
    if is_traced(posterior):
        raise TypeError("A posterior cannot be saved inside jit or vmap: return it, then save it.")
    arrays = {name: getattr(posterior, name) for name in _ARRAYS}
    for group in _GROUPS:
        arrays |= {f"{group}/{name}": value for name, value in getattr(posterior, group).items()}
    distance = posterior.distance
    if distance.scale is not None:
        arrays["scale"] = distance.scale
    metadata: dict[str, Any] = {
        "info": dataclasses.asdict(posterior.info),
        "distance": {"name": distance.name, "learns": distance.learns},
    }
    if np.ndim(posterior.log_weights) == 1:  # Some doubts need the prior, which is not saved.
        metadata["verdict"] = posterior.verdict
    archive.write(path, "posterior", metadata, arrays)


def load_result(path: PathLike) -> Any:
    """Read a saved posterior or estimator."""
    kind, metadata, arrays = archive.read(path)
    restore = {"posterior": _restore_posterior, "estimator": upward.restore_estimator}.get(kind)
    if restore is None:
        raise ValueError(f"{path} holds a {kind}, not a posterior or an estimator.")
    try:
        return restore(metadata, arrays)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: it is not a whole {kind} ({error}).") from None


def _restore_posterior(metadata: dict[str, Any], stored: dict[str, np.ndarray]) -> Posterior:
    arrays = {name: _to_device(value) for name, value in stored.items()}
    fields: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    for group in _GROUPS:
        members = (name for name in arrays if name.startswith(f"{group}/"))
        fields[group] = {name.partition("/")[2]: arrays[name] for name in members}
    fields["distance"] = Distance(scale=arrays.get("scale"), **metadata["distance"])
    posterior = Posterior(**fields, info=read_info(metadata["info"]))
    if "verdict" in metadata:
        vars(posterior)["verdict"] = tuple(Doubt(*doubt) for doubt in metadata["verdict"])
    return posterior


def read_info(stored: dict[str, Any]) -> Info:
    """The inverse of `dataclasses.asdict` followed by JSON."""
    fields: dict[str, Any] = stored | {
        name: tuple(x) for name, x in stored.items() if isinstance(x, list)
    }
    fields["supports"] = tuple(Support(**support) for support in stored["supports"])
    fields["labels"] = tuple(map(tuple, stored.get("labels", ())))
    return Info(**fields)


def _to_device(array: np.ndarray) -> Any:
    """A JAX array; but a 64-bit array stays with NumPy while JAX would round it."""
    exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if exact else array
