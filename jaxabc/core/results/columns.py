"""A posterior's draws as named NumPy columns, for tables and plots."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxabc.core.arguments import suggest
from jaxabc.core.data.vectors import element_names
from jaxabc.core.results.posterior import Posterior, check_finished


def draw_weights(posterior: Any) -> np.ndarray:
    """The weights of one finished run in float64; an error for anything else."""
    if not isinstance(posterior, Posterior):
        raise TypeError(f"Expected a Posterior; got {type(posterior).__name__}.")
    check_finished(posterior)
    log_weights = np.asarray(posterior.log_weights, float)
    if not np.any(log_weights > -np.inf):
        raise ValueError(f"The posterior has no draw: {posterior.status.message}.")
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def chain_rows(posterior: Posterior) -> np.ndarray:
    """The rows that `posterior.chains` takes, with axes (chain, draw)."""
    rows = np.arange(len(posterior.log_weights))
    return posterior.replace(samples={"row": rows}).chains("row")


def unused_name(name: str, taken: Any) -> str:
    """`name`, with as many underscores after it as make it new."""
    return unused_name(name + "_", taken) if name in taken else name


def draw_table(posterior: Posterior) -> dict[str, np.ndarray]:
    """The draws that have weight: every element, `weight`, `distance`, and for MCMC `chain`."""
    weights, table = draw_weights(posterior), columns(posterior.samples)
    added = {"weight": weights, "distance": np.asarray(posterior.distances)}
    if posterior.info.num_chains:
        rows = chain_rows(posterior)
        added["chain"] = np.append(rows // rows.shape[1], np.arange(len(weights) - rows.size))
    for name, column in added.items():
        table[unused_name(name, table)] = column
    return {name: column[weights > 0] for name, column in table.items()}


def columns(
    samples: dict[str, Any], names: str | Iterable[str] | None = None
) -> dict[str, np.ndarray]:
    """A column for each element, such as `mu[0]`. `names` may hold whole arrays or elements."""
    groups = {
        name: dict(
            zip(
                element_names(name, np.shape(draws)[1:]),
                np.asarray(draws).reshape(len(draws), -1).T,
                strict=True,
            )
        )
        for name, draws in samples.items()
    }
    every = {element: column for group in groups.values() for element, column in group.items()}
    if names is None:
        return every
    chosen: dict[str, Any] = {}
    for name in [names] if isinstance(names, str) else names:
        if name not in groups and name not in every:
            raise ValueError(f"No parameter or record {name!r}. {suggest(name, groups)}")
        chosen |= groups[name] if name in groups else {name: every[name]}
    return chosen
