"""A network, its starting counts and the way that it is observed, as a model."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.arguments import check_choice, check_count, check_fraction, suggest
from jaxabc.core.data.labels import as_array
from jaxabc.core.formulas import Formula
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import as_prior, draws_of
from jaxabc.core.pytrees import evaluate_now, float_dtype
from jaxabc.core.rng.keys import derive
from jaxabc.core.status import ModelError
from jaxabc.core.types import ArrayLike, Key, Params, PriorLike
from jaxabc.models.reactions import exact, leaping
from jaxabc.models.reactions.exact import Stretch
from jaxabc.models.reactions.network import Counts, Network, Rate
from jaxabc.models.reactions.noise import Noise, NoiseLike, Seen, as_noise

Start = int | str | Callable[[Params], Any]
Reading = Callable[[dict[str, Array]], Any]

_FIRST_STRETCH, _NOISE = 16, 15  # Streams below these have other uses.
_CHECKED_DRAWS = 512


def reactions(
    reactions: Mapping[str, Rate],
    initial: Mapping[str, Start],
    times: ArrayLike,
    *,
    prior: PriorLike,
    observe: str | Sequence[str] | Mapping[str, Reading] | None = None,
    noise: NoiseLike = None,
    max_events: float = 1_000_000,
    method: str = "exact",
    tolerance: float | None = None,
    summary: Callable[[Seen], Any] | None = None,
) -> Model:
    """A network of reactions among counts, simulated exactly; see docs/events.md.

    Args:
        reactions: Maps text such as "S + I -> 2 I" or "I -> 0" to a rate. A number or a parameter's
            name is the constant of mass action: it is multiplied by the number of ways to choose
            the reactants. A function `(counts, params)` gives the whole rate. A formula, such
            as "beta / 763", is a constant, unless it names a species: then it is the whole rate.
        initial: Each species' count at time 0: a number, a parameter's name, a formula or a
            function of `params`. Real values are rounded.
        times: The times of observation, from 0 on and in order.
        prior: As for `Model`.
        observe: The species that are seen; by default all. Or functions of the counts, by name.
        noise: "poisson", ("poisson", scale), ("binomial", chance) or ("normal", sd), each with a
            number or a parameter's name; or a dict of those by species. Or a function
            `(counts, params)` that gives NumPyro distributions, or `(key, counts, params)` that
            gives the observations.
        max_events: A run with more events than this is invalid: rejected, and counted.
        method: "exact", or "tau_leaping": an approximation that is faster for large counts.
        tolerance: For "tau_leaping": the most that a rate may change in a leap; by default 0.03.
        summary: As for `Model`. By default all the observations.

    Returns:
        A model whose data are a dict with an array for each observed species.

    References:
        Gillespie (1977); for tau-leaping, Cao, Gillespie and Petzold (2006).

    Examples:
        >>> model = jaxabc.models.reactions(
        ...     {"S + I -> 2 I": "beta", "I -> 0": 0.5},
        ...     {"S": 99, "I": 1},
        ...     times=[1, 2, 4],
        ...     prior={"beta": dist.Uniform(0, 0.03)},
        ...     observe=["I"],
        ... )
        >>> jaxabc.simulate(jax.random.key(0), model, 10).summaries.shape
        (10, 3)
    """
    prior = as_prior(prior)
    draws = draws_of(prior.sample, _CHECKED_DRAWS)
    derived: Any = getattr(prior, "derive", lambda params: {})
    shapes = jax.eval_shape(prior.sample, jax.random.key(0))
    names = [*shapes, *jax.eval_shape(derived, shapes)]
    starts = _starts(initial, names)
    network = Network.parse(reactions, list(starts), names)
    readings = _readings(observe, network.species)
    if check_count("max_events", max_events) > 2**30:
        raise ValueError(f"max_events must be at most 2**30; got {max_events!r}.")
    advance: Any = exact.advance
    if check_choice("method", method, ("exact", "tau_leaping")) == "tau_leaping":
        tolerance = check_fraction("tolerance", 0.03 if tolerance is None else tolerance)
        advance = functools.partial(leaping.advance, tolerance)
    elif tolerance is not None:
        raise ValueError("tolerance is an option of method='tau_leaping'.")
    parts = (_durations(times), readings, as_noise(noise, list(readings), names), int(max_events))
    system = System(network, starts, *parts, advance)
    if draws is not None:
        _check_draws(system, draws | jax.vmap(derived)(draws))
    return Model(prior, system, summary)


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """The simulator of `reactions`."""

    network: Network
    starts: Mapping[str, Start]
    durations: np.ndarray
    readings: Mapping[str, Reading]
    noise: Noise
    max_events: int
    method: Callable[..., Stretch]

    def first_values(self, params: Params) -> list[Any]:
        """The starting counts as they are given."""
        return [x(params) if callable(x) else x for x in self.starts.values()]

    def start(self, params: Params) -> Stretch:
        """The state at time 0."""
        values = [jnp.round(jnp.asarray(x).reshape(())) for x in self.first_values(params)]
        is_valid = functools.reduce(jnp.logical_and, [(x >= 0) & (x < 2.0**31) for x in values])
        return Stretch(tuple(x.astype(jnp.int32) for x in values), jnp.int32(0), is_valid)

    def follow(self, key: Key, params: Params, state: Stretch, number: Array) -> Stretch:
        """The state at observation `number`, from that at the one before."""
        duration = jnp.where(state.is_valid, jnp.asarray(self.durations, float_dtype())[number], 0)
        most = self.max_events - state.events
        new = self.method(self.network, key, params, state.counts, duration, most)
        fits = functools.reduce(jnp.logical_and, [count >= 0 for count in new.counts])
        return Stretch(new.counts, state.events + new.events, state.is_valid & new.is_valid & fits)

    def read(self, counts: Counts) -> Seen:
        """What is observed of the counts, before noise."""
        named = {n: x.astype(float_dtype()) for n, x in zip(self.starts, counts, strict=True)}
        return {name: jnp.asarray(read(named)) for name, read in self.readings.items()}

    def __call__(self, key: Key, params: Params) -> Seen:
        def to_next(state: Stretch, number: Array) -> tuple[Stretch, tuple[Seen, Array]]:
            own = derive(key, _FIRST_STRETCH + number.astype(jnp.uint32))
            state = self.follow(own, params, state, number)
            return state, (self.read(state.counts), state.is_valid)

        numbers = jnp.arange(len(self.durations), dtype=jnp.int32)
        counts, valid = lax.scan(to_next, self.start(params), numbers)[1]
        counts = {name: jnp.where(valid, counts[name], 0) for name in self.readings}
        seen = self.noise.sample(derive(key, _NOISE), counts, params)
        # All is NaN if any is, so that no summary can hide that a run was stopped.
        return {
            name: jnp.where(valid[-1], x, jnp.nan).astype(float_dtype()) for name, x in seen.items()
        }


def _starts(initial: Any, parameters: Collection[str]) -> dict[str, Start]:
    if not isinstance(initial, Mapping) or not initial:
        raise ModelError('initial must be a dict of starting counts, such as {"S": 99, "I": 1}.')
    starts: dict[str, Start] = {}
    for name, start in initial.items():
        start = start.item() if getattr(start, "shape", None) == () else start
        if isinstance(start, str):
            start = Formula.parse(start, parameters, f"The starting count of {name!r}")
        elif isinstance(start, int | float) and 0 <= start < 2**31 and start % 1 == 0:
            start = int(start)
        elif not callable(start):
            raise ModelError(f"{name!r} must start at a whole number below 2**31; got {start!r}.")
        starts[name] = start
    return starts


def _readings(observe: Any, species: Sequence[str]) -> dict[str, Reading]:
    observe = species if observe is None else [observe] if isinstance(observe, str) else observe
    wanted = dict(observe) if isinstance(observe, Mapping) else {name: name for name in observe}
    if not wanted:
        raise ModelError("observe must name at least one species.")
    for name in wanted.values():
        if not callable(name) and name not in species:
            raise ModelError(f"There is no species {name!r} to observe. {suggest(name, species)}")
    return {
        name: x if callable(x) else functools.partial(_count_of, x) for name, x in wanted.items()
    }


def _count_of(name: str, counts: dict[str, Array]) -> Array:
    return counts[name]


def _durations(times: Any) -> np.ndarray:
    times = np.atleast_1d(as_array(list(times) if isinstance(times, range) else times))
    if times.dtype.kind not in "iuf" or times.ndim != 1 or not times.size:
        raise ModelError("times must be a list of numbers.")
    durations = np.diff(times.astype(float), prepend=0)
    if not np.all((durations >= 0) & np.isfinite(durations)):
        raise ModelError(
            f"times must be finite, from 0 on and in order; got {times.tolist()[:20]}."
        )
    return durations


def _check_draws(system: System, draws: Params) -> None:
    """Refuse a prior under which a starting count or a first rate is negative."""

    def at(params: Params) -> tuple[list[Any], list[Array]]:
        counts = system.start(params).counts
        # Mass action hides a negative constant for as long as a reactant is lacking.
        plenty = system.network.rates(tuple(jnp.full_like(x, 100) for x in counts), params)
        each = zip(
            system.network.reactions, system.network.rates(counts, params), plenty, strict=True
        )
        rates = [other if reaction.is_mass_action else first for reaction, first, other in each]
        return [jnp.round(jnp.asarray(x)) for x in system.first_values(params)], rates

    counts, rates = evaluate_now(jax.vmap(at), draws) or ([], [])
    titles = [f"The starting count of {name!r}" for name in system.starts]
    titles += [f"The rate of {reaction.text!r}" for reaction in system.network.reactions]
    for title, values in zip(titles, [*counts, *rates], strict=False):
        if (wrong := values.ravel() < 0).any():
            example = {name: x[np.argmax(wrong)].tolist() for name, x in draws.items()}
            raise ModelError(
                f"{title} is negative for {wrong.mean():.1%} of the prior's draws, such as "
                f"{example}. Use a prior that keeps it at zero or more."
            )
