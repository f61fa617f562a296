"""The likelihood of a network's observations, by a particle filter (Gordon et al. 1993)."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.arguments import check_count
from jaxabc.core.data.labels import as_array, columns_of
from jaxabc.core.model.model import Model
from jaxabc.core.process import Process
from jaxabc.core.pytrees import float_dtype, take
from jaxabc.core.rng.keys import derive
from jaxabc.core.rng.threefry import threefry_key
from jaxabc.core.types import ArrayLike, Key, Params
from jaxabc.core.weights import resample
from jaxabc.models.reactions.exact import Stretch
from jaxabc.models.reactions.model import System

State = tuple[Stretch, Array]


def reaction_process(model: Model, data: Mapping[str, ArrayLike], params: Params) -> Process:
    """A network as a process for `sis`, which is then a particle filter.

    Each observation is a stopping time, and weights a path by the density of its noise.

    Args:
        model: From `reactions`.
        data: The observations by species, as a dict or data frame. NaN marks a missing one.
        params: The values of the parameters. They may be traced.

    Returns:
        A process whose normalising constant is the likelihood.

    Examples:
        >>> model = jaxabc.models.reactions(
        ...     {"X -> 0": "k"}, {"X": 20}, [1, 2], prior={"k": dist.Uniform()}, noise="poisson"
        ... )
        >>> process = jaxabc.models.reaction_process(model, {"X": [12, 7]}, {"k": 0.5})
        >>> round(float(jaxabc.sis(jax.random.key(0), process, num_particles=2000).log_estimate))
        -4
    """
    paths = _Paths.of(model, data)
    return Process(
        **_functions(paths),
        params=dict(params) | model._derived(params),
        max_steps=len(paths.system.durations),
    )


def reaction_likelihood(
    model: Model, data: Mapping[str, ArrayLike], *, num_particles: int = 200
) -> Callable[[Key, Params], Array]:
    """An unbiased estimate of a network's likelihood, with which `mcmc` is exact.

    It is the filter of `reaction_process`, resampled at every observation, in one small program.

    Args:
        model: From `reactions`.
        data: The observations by species, as a dict or data frame. NaN marks a missing one.
        num_particles: Chains mix best with enough for the estimate's log to have an sd near 1.

    Returns:
        A function `(key, params)` that gives the estimate's log, for `mcmc(likelihood=...)`.

    References:
        Andrieu, Doucet and Holenstein (2010).

    Examples:
        >>> model = jaxabc.models.reactions(
        ...     {"X -> 0": "k"}, {"X": 20}, [1, 2], prior={"k": dist.Uniform()}, noise="poisson"
        ... )
        >>> estimate = jaxabc.models.reaction_likelihood(model, {"X": [12, 7]})
        >>> round(float(jax.jit(estimate)(jax.random.key(0), {"k": 0.5})))
        -4
    """
    paths, count = _Paths.of(model, data), check_count("num_particles", num_particles)

    @jax.jit  # Each of a sampler's programs then reuses the trace.
    def particle_filter(key: Key, params: Params) -> Array:
        params, key = params | model._derived(params), threefry_key(key)

        def to_next(stretches: Stretch, number: Array) -> tuple[Stretch, Array]:
            own = derive(key, 16 + number.astype(jnp.uint32))
            keys = jax.vmap(derive, (None, 0))(own, jnp.arange(count + 1, dtype=jnp.uint32))
            (stretches, _), log_weights = jax.vmap(paths.step, (0, None, (0, None)))(
                keys[1:], params, (stretches, number)
            )
            log_mean = jax.nn.logsumexp(log_weights) - np.log(count).item()
            survivors = take(stretches, resample(keys[0], log_weights))
            return survivors._replace(is_valid=survivors.is_valid & (log_mean > -jnp.inf)), log_mean

        first = jax.tree.map(lambda x: jnp.broadcast_to(x, count), paths.system.start(params))
        numbers = jnp.arange(len(paths.system.durations), dtype=jnp.int32)
        return lax.scan(to_next, first, numbers)[1].sum()

    return particle_filter


@functools.lru_cache(maxsize=16)
def _functions(paths: "_Paths") -> dict[str, Any]:
    return {
        "start": paths.start,
        "step": paths.step,
        "stage": lambda _, x: x[1],
        "done": paths.done,
    }


@dataclasses.dataclass(frozen=True)
class _Paths:
    """It is compared by value, so that the same model and data compile once."""

    system: System
    data: tuple[tuple[str, bytes], ...]

    @classmethod
    def of(cls, model: Any, data: Any) -> "_Paths":
        system = getattr(model, "simulator", None)
        if not isinstance(system, System):
            raise TypeError("model must come from jaxabc.models.reactions.")
        columns = data if isinstance(data, Mapping) else columns_of(data) or {}
        found = []
        for name in system.readings:
            values = as_array(columns[name]).astype(float) if name in columns else np.zeros(0)
            if values.shape != system.durations.shape:
                raise ValueError(
                    f"data must have {name!r}, with a value for each of {len(system.durations)} "
                    f"times; got {values.size}."
                )
            found.append((name, values.tobytes()))
        return cls(system, tuple(found))

    def start(self, key: Key, params: Params) -> tuple[State, float]:
        return (self.system.start(params), jnp.int32(0)), 0.0

    def step(self, key: Key, params: Params, state: State) -> tuple[State, Array]:
        stretch, number = self.system.follow(key, params, *state), state[1]
        seen = {name: jnp.asarray(np.frombuffer(x), float_dtype())[number] for name, x in self.data}
        known = {name: jnp.nan_to_num(x) for name, x in seen.items()}
        each = self.system.noise.log_density(known, self.system.read(stretch.counts), params)
        total = sum(jnp.where(jnp.isnan(seen[name]), 0, x) for name, x in each.items())
        return (stretch, number + 1), jnp.where(
            stretch.is_valid & ~jnp.isnan(total), total, -jnp.inf
        )

    def done(self, params: Params, state: State) -> Array:
        return state[1] >= len(self.system.durations)
