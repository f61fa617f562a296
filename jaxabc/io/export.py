"""A posterior in the containers of pandas and ArviZ."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxabc.core.extras import require
from jaxabc.core.results.columns import chain_rows, draw_table, draw_weights, unused_name
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.types import DataFrame
from jaxabc.core.weights import resample


def to_pandas(posterior: Posterior) -> DataFrame:
    """A data frame with a row a draw: every element, `weight`, `distance`, and for MCMC `chain`.

    Draws of weight zero are left out. Where the model itself has one of those three names, the
    added column gets a trailing underscore.
    """
    return require("pandas", "plot").DataFrame(draw_table(posterior))


def to_arviz(posterior: Posterior) -> Any:
    """`InferenceData` with ArviZ 0.x, and a `DataTree` with ArviZ 1.x.

    ArviZ knows no weights, so unequally weighted draws are resampled, always in the same way.
    ArviZ then takes the copies for independent draws: trust `posterior.ess`, which is among the
    attributes, rather than its own. Chains of equally weighted draws are kept as they are.
    """
    arviz, rows = require("arviz", "plot"), _rows(posterior)
    for name in ("chain", "draw"):
        if name in posterior.samples:
            raise ValueError(f"ArviZ keeps the name {name!r} for itself; rename that parameter.")
    stats = {"distance": posterior.distances, "summaries": posterior.summaries}
    groups = {
        "posterior": {name: np.asarray(draws)[rows] for name, draws in posterior.samples.items()},
        "sample_stats": {name: np.asarray(values)[rows] for name, values in stats.items()},
        "observed_data": {"summaries": np.asarray(posterior.observed)},
    }
    axis = unused_name("summary", posterior.samples)
    labels: dict[str, Any] = {"coords": {axis: list(posterior.info.summary_names)}}
    labels["dims"] = {} if "summaries" in posterior.samples else {"summaries": [axis]}
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when there are more chains than draws, which is usual here.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(**groups, **labels)
        else:
            data = arviz.from_dict(groups, sample_dims=["chain", "draw"], **labels)
    data.posterior.attrs.update(
        inference_library="jaxabc",
        sampler=posterior.info.sampler,
        epsilon=float(posterior.epsilon),
        ess=float(posterior.ess),
        num_simulations=int(posterior.num_simulations),
    )
    return data


def _rows(posterior: Posterior) -> np.ndarray:
    """Indices of equally weighted draws, of shape (chain, draw)."""
    weights, rows = draw_weights(posterior), chain_rows(posterior)
    kept = weights[rows] > 0
    if np.ptp(weights[rows][kept]) == 0 and np.ptp(kept.sum(axis=1)) == 0:
        return rows[kept].reshape(len(rows), -1)
    count = kept.sum() // len(rows)
    chosen = resample(jax.random.key(0), posterior.log_weights, count * len(rows))
    if posterior.info.num_chains:  # The indices are in order, so the chains stay apart.
        return np.asarray(chosen).reshape(len(rows), count)
    return np.random.default_rng(0).permutation(np.asarray(chosen))[None]
