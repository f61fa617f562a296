"""One simulation: the draw from the prior, the data, and what is kept of them."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.core.model.hosts import HostedSimulator, spare_unless
from jaxabc.core.model.model import Model, extra_arguments
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import Struct
from jaxabc.core.rng.keys import Stream, derive
from jaxabc.core.space import Space
from jaxabc.core.types import Array, Key, PyTree


class Rows(Struct):
    """One simulation, or many along a leading axis. `data` is None unless it was asked for."""

    params: Params
    records: dict[str, Any]
    summaries: Any
    data: PyTree = None


def sample_prior(model: Model, key: Any) -> Params:
    """The draw from the prior that goes with a simulation's key."""
    return Space(model).cast(model.prior.sample(derive(key, Stream.PARAMETERS)))


def simulate_one(model: Model, key: Key, params: Params, keep_data: bool = False) -> Rows:
    """One simulation at `params`."""
    derived = model._derived(params)
    if keep_data and isinstance(model.simulator, HostedSimulator):
        made = model.simulator(key, params | derived, keep_data=True)
        summaries, records = model.observe(made)
        return Rows(params, derived | records, summaries, model.simulator.data_of(made))
    data = model.simulator(key, params | derived, *extra_arguments(model))
    summaries, records = model.observe(data)
    kept = jax.tree.map(jnp.asarray, data) if keep_data else None
    return Rows(params, derived | records, summaries, kept)


def skipped_unless(wanted: Array, model: Model, key: Key) -> Any:
    """The key to simulate with. Unless the result is `wanted`, it calls no Python simulator."""
    return spare_unless(wanted, key) if model.signature().hosts else key
