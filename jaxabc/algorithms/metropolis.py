"""Likelihood-free Metropolis-Hastings: Algorithm F of Marjoram et al. (2003).

A chain keeps its simulations until a proposal replaces them, so with any unbiased estimate of the
likelihood its parameters have exactly the stated target (Andrieu and Roberts 2009).
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxabc import random
from jaxabc.algorithms import proposals
from jaxabc.algorithms.differential import REFERENCE_POINTS, RUNGS, Walk
from jaxabc.algorithms.interface import Algorithm, algorithm_of, check_params
from jaxabc.algorithms.likelihoods import Level, Likelihood, Outcome
from jaxabc.algorithms.problem import Problem, Row, Scored, make_problem, scalar
from jaxabc.core.arguments import check_epsilon
from jaxabc.core.model.model import Model, extra_arguments
from jaxabc.core.priors.prior import Params, as_prior, draws_of
from jaxabc.core.pytrees import Struct, float_dtype, select, take
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.distributions import sample_distribution
from jaxabc.core.rng.keys import Stream, derive
from jaxabc.core.simulation import sample_prior
from jaxabc.core.space import Space
from jaxabc.core.types import Array, ArrayLike, DistanceLike, Key, Observed, Scalar
from jaxabc.core.weights import resample

RECORD_SLOTS = 16
STEP_CYCLE = 720720 * 1024  # A multiple of every small number, so wrapping skips no kind of move.
_OCTAVES = 8  # How far below the prior's spread the steps of an untuned walk go.


class ChainState(NamedTuple):
    """One chain.

    Attributes:
        params: Its parameters, by name.
        records, summaries, distance: Those of the simulation that it holds.
        inner: The rest of what a step needs.
    """

    params: Params
    records: dict[str, Array]
    summaries: Array
    distance: Array
    inner: Any


class ChainInfo(NamedTuple):
    """One step of one chain.

    Attributes:
        is_accepted: Whether the chain moved.
        is_invalid: Whether the proposal's simulation gave NaN or infinity.
    """

    is_accepted: Array
    is_invalid: Array


def metropolis(
    model: Model,
    observed: Observed,
    *,
    epsilon: Scalar,
    proposal: Callable[[Params], Any] | Posterior | None = None,
    distance: DistanceLike = None,
    kernel: str = "uniform",
) -> Algorithm:
    """One Markov chain whose stationary distribution is the ABC posterior.

    A step proposes parameters and simulates at them. If the simulation is accepted, the chain moves
    there with the Metropolis-Hastings probability of the prior. A chain that starts outside the
    tolerance waits for its first accepted simulation, so start from draws of `rejection`, or drop
    the first steps. Nothing is tuned; `jaxabc.mcmc` does that.

    Args:
        model: The model.
        observed: The observed summaries.
        epsilon: The tolerance. It may be traced.
        proposal: A function from `params` to the distribution of new ones, given like a prior. Or
            a `Posterior`, whose spread a random walk then takes. By default, an augmented model's
            own moves; or a random walk with steps of all sizes up to the prior's spread.
        distance: A distance that needs no fitting; by default Euclidean.
        kernel: The acceptance kernel: "uniform", "gaussian" or "epanechnikov".

    Returns:
        `init(key, params) -> ChainState` and `step(key, state) -> (ChainState, ChainInfo)`.

    References:
        Marjoram, Molitor, Plagnol and Tavaré (2003), Algorithm F.

    Examples:
        >>> model = jaxabc.Model(
        ...     {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key)
        ... )
        >>> chain = jaxabc.algorithms.metropolis(model, [1.0], epsilon=0.5)
        >>> def step(state, key):
        ...     state, info = chain.step(key, state)
        ...     return state, state.params["mu"]
        >>> start = chain.init(jax.random.key(0), {"mu": 0.0})
        >>> jax.lax.scan(step, start, jax.random.split(jax.random.key(1), 100))[1].shape
        (100,)
    """
    problem = make_problem(None, model, observed, distance=distance, kernel=kernel)
    if problem.distance.learns:
        raise ValueError("metropolis needs a fixed distance, such as posterior.distance.")
    level = Level(check_epsilon(epsilon), scalar(1), scalar(1), problem.distance)
    shape = proposal if isinstance(proposal, Posterior) else None
    own = None if shape is not None else proposal
    transition = make_transition(problem.model, Likelihood(), own, records=False)
    walk = _walk(problem.model, shape) if transition.walks else None

    def public(particle: Particle, number: Array) -> ChainState:
        scored = take(particle.outcome.scored, 0)
        rest = (scored.stretch, particle.point, particle.log_prior, particle.latent, number)
        return ChainState(particle.params, scored.records, scored.summaries, scored.distance, rest)

    def init(key: Key, params: Mapping[str, ArrayLike] | None = None) -> ChainState:
        start = None if params is None else check_params(problem.model, params)
        return public(transition.start(problem, level, key, start), jnp.int32(0))

    def step(key: Key, state: ChainState) -> tuple[ChainState, ChainInfo]:
        stretch, point, log_prior, latent, number = state.inner
        scored = Scored(state.records, state.summaries, state.distance, stretch)
        old = Particle(state.params, point, log_prior, Outcome(take(scored, None)), latent)
        sized = walk
        if walk is not None and shape is None:
            octave = _OCTAVES * random.uniform(derive(key, Stream.STAGE)) ** 2
            sized = walk.replace(scale=walk.scale * 2**-octave)
        target, none = Target(problem, level, sized), Tally.zero(state.summaries)
        new, tally = transition.step(target, key, old, none, number)
        info = ChainInfo(tally.accepted > 0, tally.invalid > 0)
        return public(new, (number + 1) % STEP_CYCLE), info

    return algorithm_of(init, step)


def _walk(model: Model, posterior: Posterior | None) -> Walk:
    """The walk with the spread of `posterior`, or else of the prior."""
    key = jax.random.key(0)
    if posterior is None:
        keys, ess = jax.random.split(key, REFERENCE_POINTS), REFERENCE_POINTS
        params = draws_of(model.prior.sample, REFERENCE_POINTS)
        params = params or jax.vmap(model.prior.sample)(keys)
    else:
        proposals.check_names(posterior.info.parameter_names, model)
        chosen, ess = resample(key, posterior.log_weights, REFERENCE_POINTS), posterior.ess
        params = {name: posterior.samples[name][chosen] for name in model.parameter_names}
    return _fit_walk(Space(model), key, params, ess)


@functools.partial(jax.jit, static_argnums=0)
def _fit_walk(space: Space, key: Key, params: Params, ess: Scalar) -> Walk:
    points = proposals.encode_all(space, key, params)
    return Walk.blank(space.size).refitted(points, ess, points)


class Particle(Struct):
    """The state of one chain.

    Attributes:
        point: The parameters on the unconstrained scale, if the default walk moves them.
        log_prior: The prior's log density, of `point` if there is one.
        latent: The simulator's state, for an augmented model.
        epsilon: The chain's own tolerance, under a pseudo-prior.
    """

    params: Params
    point: Any
    log_prior: Any
    outcome: Outcome
    latent: Any = None
    epsilon: Any = None

    def level(self, level: Level) -> Level:
        """The target as this chain sees it."""
        return level if self.epsilon is None else level.replace(epsilon=self.epsilon)

    def row(self, key: Any, level: Level) -> Row:
        """The chain's current draw."""
        scored = self.outcome.pick(key, self.level(level))
        if self.epsilon is not None:
            scored = scored.replace(records=scored.records | {"epsilon": self.epsilon})
        return Row(self.params, scored)


class Tally(Struct):
    """What a chain has done since it was last reset. `proposed` is its last proposal's summary."""

    accepted: Any
    invalid: Any
    jumps: Any
    proposed: Any

    @classmethod
    def zero(cls, proposed: Any) -> "Tally":
        """Nothing yet, for one chain or a batch."""
        shape = proposed.shape[:-1]
        none = jnp.zeros(shape, jnp.int32)
        return cls(none, none, jnp.zeros((*shape, RUNGS), proposed.dtype), proposed)


class Target(NamedTuple):
    """What a step aims at, and the walk that it takes by default."""

    problem: Problem
    level: Level
    walk: Any
    tolerance_prior: Any = None


@dataclasses.dataclass(frozen=True)
class Transition:
    """One kind of step.

    Attributes:
        proposal: The user's `params -> distributions`; None for the default walk.
        augmented: Whether the model's own moves change the parameters and its latent state.
        slots: How many draws a chain can record in one call.
    """

    likelihood: Likelihood
    proposal: Callable[[Params], Any] | None
    augmented: bool
    slots: int

    @property
    def walks(self) -> bool:
        """Whether it uses the default walk."""
        return self.proposal is None and not self.augmented

    def place(self, space: Space, key: Any, params: Params) -> tuple[Any, Any]:
        """The `point` and `log_prior` of a particle at `params`."""
        if not self.walks:
            return None, space.log_prior(params)
        point = space.encode(derive(key, Stream.POPULATION), params)
        return point, space.log_density(point)

    def evaluate(
        self,
        problem: Problem,
        level: Level,
        key: Any,
        params: Params,
        latent: Any,
        wanted: Any = True,
    ) -> Any:
        """The `Outcome` of a state, and how many of its simulations were invalid."""
        model = problem.model
        if not self.augmented or model.augmented is None:
            return self.likelihood.evaluate(problem, key, params, level.distance, wanted)
        data = model.augmented.data(params, latent, *extra_arguments(model))
        summaries, records = model.observe(data)
        scored = problem.score(key, summaries, model._derived(params) | records, level.distance)
        return Outcome(take(scored, None)), jnp.isnan(scored.distance)

    def start(
        self, problem: Problem, level: Level, key: Any, params: Params | None = None
    ) -> Particle:
        """A particle at `params`; by default at a draw from the prior."""
        model = problem.model
        params = sample_prior(model, key) if params is None else params
        moves = model.augmented if self.augmented else None
        latent = moves.init(key, params, *extra_arguments(model)) if moves else None
        outcome, _ = self.evaluate(problem, level, key, params, latent)
        return Particle(params, *self.place(Space(model), key, params), outcome, latent)

    def _propose(self, problem: Problem, walk: Walk, key: Any, old: Particle, step: Any) -> Any:
        """A particle that lacks its outcome, the log Hastings ratio, and the walk's jump."""
        model, space = problem.model, Space(problem.model)
        if self.walks:
            point, jump = walk.propose(key, old.point, step)
            new = old.replace(params=space.decode(point), point=point)
            return new.replace(log_prior=space.log_density(point)), 0.0, jump
        if self.proposal is not None:
            forth = as_prior(self.proposal(old.params))
            params, latent = space.cast(forth.sample(key)), None
            back = as_prior(self.proposal(params))
            log_ratio = jnp.sum(back.log_prob(old.params)) - jnp.sum(forth.log_prob(params))
        else:
            assert model.augmented is not None
            params, latent, log_ratio = model.augmented.move(
                key, old.params, old.latent, step, *extra_arguments(model)
            )
            params = space.cast(params)
        new = old.replace(params=params, latent=latent, log_prior=space.log_prior(params))
        return new, log_ratio, 0.0

    def step(self, target: Target, key: Any, old: Particle, tally: Tally, step: Any) -> Any:
        """One Metropolis-Hastings step of one chain."""
        problem, coin = target.problem, derive(key, Stream.ACCEPT)
        if target.tolerance_prior is not None:
            old = _renew_tolerance(target, coin, old)
        level, proposing = old.level(target.level), derive(key, Stream.PARAMETERS)
        new, log_ratio, jump = self._propose(problem, target.walk, proposing, old, step)
        inside = new.log_prior > -jnp.inf
        # The simulator never sees parameters that the prior rules out.
        params = new.params if self.augmented else select(inside, new.params, old.params)
        outcome, invalid = self.evaluate(problem, level, key, params, new.latent, inside)
        # F4: h = min(1, π(θ′) q(θ′ → θ) / π(θ) q(θ → θ′)), times the ratio of the stand-ins for
        # the likelihood. For one simulation that is 1 if it is accepted (F3), and otherwise 0.
        log_ratio += new.log_prior - old.log_prior
        log_ratio += outcome.log_likelihood(level) - old.outcome.log_likelihood(level)
        accept = inside & (-random.exponential(coin) < log_ratio)
        tally = Tally(
            tally.accepted + accept,
            tally.invalid + jnp.where(inside, invalid, 0).astype(jnp.int32),
            tally.jumps + jnp.where(accept, jump, 0),
            outcome.scored.summaries[0],
        )
        return select(accept, new.replace(outcome=outcome), old), tally


def _renew_tolerance(target: Target, key: Any, old: Particle) -> Particle:
    """Propose the tolerance from its pseudo-prior (Bortot, Coles and Sisson 2007)."""
    epsilon = sample_distribution(target.tolerance_prior, key, stream=1).astype(float_dtype())
    levels = (target.level.replace(epsilon=value) for value in (epsilon, old.epsilon))
    new, current = (old.outcome.log_likelihood(level) for level in levels)
    accept = -random.exponential(key, stream=2) < new - current
    return old.replace(epsilon=jnp.where(accept, epsilon, old.epsilon))


def make_transition(
    model: Model, likelihood: Likelihood, proposal: Any, *, records: bool
) -> Transition:
    """The Markov step for a model. Augmented state is used wherever it can be."""
    if proposal is not None:
        if not callable(proposal):
            raise TypeError(
                "For Markov moves, proposal must be a function from params to a dict of "
                f"distributions, or be left out; got {proposal!r}."
            )
        proposals.check_own(proposal, model)
    augmented = model.augmented is not None and proposal is None and likelihood == Likelihood()
    # `mcmc` starts an augmented model with these same moves, so the two share one program.
    return Transition(likelihood, proposal, augmented, RECORD_SLOTS if records or augmented else 0)
