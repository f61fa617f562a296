"""What all the algorithms give: a pair of functions, and for a population its draws."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxabc.algorithms.generations import Population
from jaxabc.algorithms.problem import Row
from jaxabc.core import counts
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import Struct, take, varying
from jaxabc.core.rng.keys import Stream, check_key, key_at
from jaxabc.core.space import Space
from jaxabc.core.types import Array, ArrayLike, Key
from jaxabc.core.weights import normalize, ranked


class Algorithm(NamedTuple):
    """Two pure functions.

    Attributes:
        init: Gives the first state from a key.
        step: `step(key, state) -> (state, info)`. Give each step a new key.

    Examples:
        >>> model = jaxabc.Model({"p": dist.Uniform()}, lambda key, p: jax.random.t(key, p["p"]))
        >>> init, step = jaxabc.algorithms.rejection(model, [0.2], num_samples=10)
        >>> state, info = jax.jit(step)(jax.random.key(1), jax.jit(init)(jax.random.key(0)))
        >>> state.params["p"].shape
        (10,)
    """

    init: Callable[..., Any]
    step: Callable[[Key, Any], tuple[Any, Any]]


def algorithm_of(
    init: Callable[..., Any], step: Callable[[Key, Any], tuple[Any, Any]]
) -> Algorithm:
    """The pair, with its keys checked and with states of one type under `shard_map`."""

    def first(key: Key, *args: Any, **named: Any) -> Any:
        return varying(init(check_key(key), *args, **named), key)

    def following(key: Key, state: Any) -> tuple[Any, Any]:
        state, info = step(check_key(key), state)
        return varying(state, key), info

    return Algorithm(functools.wraps(init)(first), following)


class Draws(Struct):
    """The state of `rejection`, `population` and `moves`: weighted draws at one tolerance."""

    _population: Population
    _simulations: counts.Count
    _inner: Any = None

    @property
    def params(self) -> Params:
        """The parameters by name, draws first."""
        return self._population.params

    @property
    def records(self) -> dict[str, Array]:
        """The records by name, draws first."""
        return self._population.scored.records

    @property
    def summaries(self) -> Array:
        """The summaries of each draw's simulation."""
        return self._population.scored.summaries

    @property
    def distances(self) -> Array:
        """Their distances from the observation."""
        return self._population.scored.distance

    @property
    def weights(self) -> Array:
        """They sum to 1, and are zero in places that no draw has filled."""
        return normalize(self._population.log_weights)

    @property
    def epsilon(self) -> Array:
        """The tolerance that the draws meet."""
        return self._population.epsilon

    @property
    def log_evidence(self) -> Array:
        """The log probability that a draw from the prior is accepted at that tolerance."""
        return self._population.log_evidence

    @property
    def log_evidence_se(self) -> Array:
        """Its standard error."""
        return self._population.log_evidence_se

    @property
    def num_simulations(self) -> Any:
        """All simulations so far. An exact int, except inside `jit`."""
        return counts.to_number(self._simulations)


class StepInfo(NamedTuple):
    """One batch or generation.

    Attributes:
        num_simulations, num_invalid: Its simulations, and those that gave NaN or infinity.
        acceptance_rate: The share of its proposals that were accepted.
        is_complete: Whether every place is filled (`rejection`), the generation ended within its
            simulations (`population`), or the particles moved enough (`moves`).
    """

    num_simulations: Array
    num_invalid: Array
    acceptance_rate: Array
    is_complete: Array


def check_params(model: Model, params: Mapping[str, ArrayLike]) -> Params:
    """The user's values for one draw, with the prior's types."""
    if not isinstance(params, Mapping) or not set(model.parameter_names) <= set(params):
        raise ValueError(f"params must be a dict with a value for {list(model.parameter_names)}.")
    for name, wanted in model.signature().params.items():
        if jnp.size(jnp.asarray(params[name])) != wanted.size:
            raise ValueError(
                f"params[{name!r}] must have the shape {wanted.shape}, for one chain; got "
                f"{jnp.asarray(params[name]).shape}. Use jax.vmap for several."
            )
    return Space(model).cast(dict(params))


def batch(draw: Callable[[Key], Any], key: Key, start: int | Array, size: int) -> Any:
    """`draw` for the simulations of `key` that are numbered from `start`."""
    numbers = counts.widen(start + jnp.arange(size, dtype=jnp.int32))
    return jax.vmap(draw)(key_at(key, Stream.SIMULATOR, numbers))


def lowest(size: int, *batches: tuple[Row, Array]) -> tuple[Row, Array]:
    """The `size` rows of lowest score, and those scores; of equal ones, the first."""
    rows, scores = jax.tree.map(lambda *parts: jnp.concatenate(parts), *batches)
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    return take((rows, scores), ranked(scores)[1][:size])
