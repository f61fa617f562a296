"""Simulations at points drawn from the prior or from a proposal, gathered on the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.analysis.fitting.networks import generator, in_chunks
from jaxabc.analysis.inference.tempering import Proposal
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import float_dtype, take
from jaxabc.core.rng.keys import stage_key
from jaxabc.core.rng.threefry import as_key
from jaxabc.core.simulation import Rows, sample_prior
from jaxabc.core.space import Space
from jaxabc.core.status import GUIDE, SamplingError
from jaxabc.core.types import Array, Devices, Key
from jaxabc.engine.python.steps import watching
from jaxabc.engine.simulation import Simulations

_MOST_DRAWS = 200  # For each simulation, from a proposal that mostly misses the prior's support.


class Source:
    """One run's supply of simulations. Points are a model's parameters, as `Space` lays them out.

    Attributes:
        rng: The run's generator on the host.
        made, invalid: The simulations so far, and those of them that gave NaN or infinity.
        skipped: The key's first simulations that are not used, since a table may hold them.
        watch: It is told how many have been made, now and then while more are.
    """

    def __init__(
        self, key: Key, model: Model, *, batch_size: int | None = None, devices: Devices = None
    ):
        self.simulations = Simulations(key, model, batch_size=batch_size, devices=devices)
        if self.simulations.engine.traced:
            raise TypeError(
                "Training is steered from the host, so it cannot run inside jax.jit or jax.vmap."
            )
        self.space, self.rng = Space(model), generator(stage_key(key, 0))
        self.made = self.invalid = self.skipped = 0
        self.watch: Callable[[int], None] = lambda made: None
        self._first_invalid: Any = None
        self._prior_points: np.ndarray | None = None

    def draw(
        self, count: int, proposal: Proposal | None = None, *, keep_data: bool = False
    ) -> tuple[np.ndarray, Rows, int]:
        """Simulations at `count` points that the prior allows, less those that are invalid; and
        how many points were drawn to get them."""
        found, held, drawn = [], 0, 0
        while held < count and drawn < _MOST_DRAWS * count:
            size = int(min((count - held) * (drawn + 1) / (held + 1) * 1.05 + 8, 4 * count + 4096))
            if proposal is None:
                points = self._from_prior(size)
            else:
                points = self.rng.permutation(proposal.sample(self.rng, size, float_dtype()))
            params, log_prior = self.decode(points)
            allowed = np.flatnonzero(log_prior > -np.inf)[: count - held]
            found.append(take((points, params), allowed))
            held += len(allowed)
            drawn += size if held < count else int(allowed[-1]) + 1
        points, params = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
        valid, rows = self.simulate(params, keep_data=keep_data)
        return points[valid], rows, drawn

    def simulate(self, params: Params, *, keep_data: bool = False) -> tuple[np.ndarray, Rows]:
        """Which rows of `params` simulate to finite summaries, and those simulations."""
        count = len(next(iter(params.values())))
        if not count:
            return np.zeros(0, bool), self._no_rows(params)
        hosts = self.simulations.model.signature().hosts
        with watching(hosts, lambda more: self.watch(self.made + more)):
            rows = self.simulations.rows(self.skipped + self.made, count, params, keep_data)
        valid = np.isfinite(rows.summaries).all(axis=1)
        self.made, self.invalid = self.made + count, self.invalid + int((~valid).sum())
        self.watch(self.made)
        if valid.all():
            return valid, rows
        example = take(params, int(np.argmin(valid)))
        self._first_invalid = self._first_invalid or {k: x.tolist() for k, x in example.items()}
        return valid, take(rows, valid)

    def around(self, points: np.ndarray, weights: np.ndarray) -> Proposal:
        """A proposal that covers these weighted points broadly."""
        return Proposal.around(self.rng, points, weights, self.prior_points())

    def prior_points(self) -> np.ndarray:
        """Some draws of the prior, the same at each call."""
        if self._prior_points is None:
            points = self._from_prior(4096)
            self._prior_points = points[np.isfinite(points).all(axis=1)]
        return self._prior_points

    def decode(self, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The parameters at each point, and the prior's log density of the point."""
        return in_chunks(functools.partial(_decode, self.space), points)

    def encode(self, params: dict[str, Any]) -> np.ndarray:
        """A point for each row of parameters."""
        count = len(next(iter(params.values())))
        return np.asarray(_encode(self.space, self._keys(count), params))

    def check_enough(self, count: int, needed: int) -> None:
        """Raise unless `count` valid simulations are at least those `needed`."""
        if count >= needed:
            return
        cause = "Raise the budget."
        if self.invalid:
            cause = f"The others gave NaN or infinity, as at {self._first_invalid}. See {GUIDE}."
        raise SamplingError(
            f"Only {count:,} of {self.made:,} simulations were valid, and {needed} are needed to "
            f"learn from. {cause}"
        )

    def _from_prior(self, count: int) -> np.ndarray:
        return in_chunks(functools.partial(_from_prior, self.space), self._keys(count))

    def _keys(self, count: int) -> np.ndarray:
        return self.rng.integers(0, 2**32, (count, 2), np.uint32)

    def _no_rows(self, params: dict[str, np.ndarray]) -> Rows:
        model = self.space.model
        records = {
            k: np.zeros((0, *x.shape), x.dtype) for k, x in model.signature().records.items()
        }
        summaries = np.zeros((0, len(model.summary_names)), float_dtype())
        return Rows(take(params, slice(0)), records, summaries)


@functools.partial(jax.jit, static_argnums=0)
def _from_prior(space: Space, words: Any) -> jax.Array:
    def one(key: Key) -> jax.Array:
        # The prior's own key is derived from this one, so encoding takes the words reversed.
        return space.encode(as_key(key[::-1]), sample_prior(space.model, as_key(key)))

    return jax.vmap(one)(words)


@functools.partial(jax.jit, static_argnums=0)
def _encode(space: Space, words: Array, params: Params) -> jax.Array:
    return jax.vmap(space.encode)(as_key(words), params)


@functools.partial(jax.jit, static_argnums=0)
def _decode(space: Space, points: Array) -> tuple[Any, jax.Array]:
    return jax.vmap(space.decode)(points), jnp.asarray(jax.vmap(space.log_density)(points))
