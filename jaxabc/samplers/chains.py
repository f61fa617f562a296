"""Metropolis-Hastings steps in many chains at once, for `mcmc` and `smc(method="moves")`.

With one simulation and a tolerance, a step is Algorithm F of Marjoram et al. (2003). A chain
keeps its simulations until a proposal replaces them, so with any unbiased estimate of the
likelihood its parameters have exactly the stated target (Andrieu and Roberts 2009).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabc import random
from jaxabc.algorithms.differential import RUNGS, Walk
from jaxabc.algorithms.likelihoods import Level, Likelihood, Outcome
from jaxabc.algorithms.problem import Problem, Row
from jaxabc.core import counts
from jaxabc.core.model.model import extra_arguments
from jaxabc.core.priors.prior import Params, as_prior
from jaxabc.core.pytrees import Struct, float_dtype, select, take
from jaxabc.core.rng.distributions import sample_distribution
from jaxabc.core.rng.keys import Stream, derive, key_at
from jaxabc.core.simulation import sample_prior
from jaxabc.core.space import Space
from jaxabc.engine.runner import Engine

_AUGMENTED_CPU_BLOCK = 128  # The latent states of a block must stay in cache from move to move.
NO_RECORDS = 2**30
"""A thinning interval that is never reached."""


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


class Chains(Struct):
    """A batch of chains. `cursor` counts simulations, and `step` the steps of each chain."""

    particles: Particle
    tally: Tally
    walk: Walk
    level: Level
    cursor: counts.Count
    invalid: counts.Count
    step: Any

    def __len__(self) -> int:
        return len(self.tally.accepted)


@dataclasses.dataclass(frozen=True)
class Kernel:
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

    def start(self, problem: Problem, level: Level, key: Any) -> Particle:
        """A particle from the prior."""
        model = problem.model
        params = sample_prior(model, key)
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

    def step(self, shared: "_Shared", key: Any, old: Particle, tally: Tally, step: Any) -> Any:
        """One Metropolis-Hastings step of one chain."""
        problem, coin = shared.problem, derive(key, Stream.ACCEPT)
        if shared.tolerance_prior is not None:
            old = _renew_tolerance(shared, coin, old)
        level, proposing = old.level(shared.level), derive(key, Stream.PARAMETERS)
        new, log_ratio, jump = self._propose(problem, shared.walk, proposing, old, step)
        inside = new.log_prior > -jnp.inf
        # The simulator never sees parameters that the prior rules out.
        params = new.params if self.augmented else select(inside, new.params, old.params)
        outcome, invalid = self.evaluate(problem, level, key, params, new.latent, inside)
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

    def __call__(self, shared: "_Shared", lane: Any) -> Any:
        """`shared.steps` steps of one chain, with a draw recorded at every `shared.thin`-th."""
        particle, tally, index = lane

        def key_of(step: Any) -> Any:
            offset = (step * shared.count + index) * self.likelihood.replicates
            return key_at(
                shared.problem.key, Stream.SIMULATOR, counts.advance(shared.cursor, offset)
            )

        def one_step(step: Any, carry: Any) -> Any:
            particle, tally, key = carry
            turn = (shared.step + step) % _STEP_CYCLE
            return *self.step(shared, key, particle, tally, turn), key_of(step + 1)

        def to_next_draw(slot: Any, carry: Any) -> Any:
            first = slot * shared.thin - shared.since
            last = jnp.minimum(first + shared.thin, shared.steps)
            state = lax.fori_loop(jnp.maximum(first, 0), last, one_step, carry[0])
            row = state[0].row(derive(state[2], Stream.POPULATION), shared.level)
            return state, jax.tree.map(lambda rows, x: rows.at[slot].set(x), carry[1], row)

        start = (particle, tally.replace(invalid=jnp.int32(0)), key_of(0))
        if not self.slots:
            return *lax.fori_loop(0, shared.steps, one_step, start)[:2], None
        row = jax.eval_shape(particle.row, start[2], shared.level)
        rows = jax.tree.map(lambda x: jnp.zeros((self.slots, *x.shape), x.dtype), row)
        segments = -(-(shared.since + shared.steps) // shared.thin)
        (particle, tally, _), rows = lax.fori_loop(0, segments, to_next_draw, (start, rows))
        return particle, tally, rows


_STEP_CYCLE = 720720 * 1024  # A multiple of every small number, so wrapping skips no kind of move.


class _Shared(Struct):
    problem: Problem
    level: Level
    walk: Walk
    tolerance_prior: Any
    cursor: counts.Count
    count: Any
    step: Any
    steps: Any
    thin: Any
    since: Any


def _renew_tolerance(shared: _Shared, key: Any, old: Particle) -> Particle:
    """Propose the tolerance from its pseudo-prior (Bortot, Coles and Sisson 2007)."""
    epsilon = sample_distribution(shared.tolerance_prior, key, stream=1).astype(float_dtype())
    levels = (shared.level.replace(epsilon=value) for value in (epsilon, old.epsilon))
    new, current = (old.outcome.log_likelihood(level) for level in levels)
    accept = -random.exponential(key, stream=2) < new - current
    return old.replace(epsilon=jnp.where(accept, epsilon, old.epsilon))


def call_without_latents(engine: Engine, function: Callable[..., Any], *args: Any) -> Any:
    """`engine.call` for bookkeeping that may resample one batch of particles.

    Their latent states, which can be large, stay outside the program: it is given their numbers.
    """
    held: list[Any] = []

    def over_particles(change: Callable[[Any], Any], tree: Any) -> Any:
        def visit(node: Any) -> Any:
            has_latent = isinstance(node, Particle) and node.latent is not None
            return node.replace(latent=change(node)) if has_latent else node

        return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Particle))

    def set_aside(particles: Particle) -> Any:
        held.append(jax.tree.map(xp.asarray, particles.latent))
        return np.arange(len(particles.log_prior), dtype=np.int32)

    xp: Any = jnp if engine.traced else np
    result = engine.call(function, *over_particles(set_aside, args))
    return over_particles(lambda particles: take(held[0], xp.asarray(particles.latent)), result)


def block_size(engine: Engine, kernel: Kernel) -> int:
    """The chains that a worker moves at once."""
    if kernel.augmented and engine.workers.device.platform == "cpu":
        return min(engine.batch_size, _AUGMENTED_CPU_BLOCK)
    return max(engine.batch_size // kernel.likelihood.replicates, 1)


def advance(
    engine: Engine,
    kernel: Kernel,
    problem: Problem,
    chains: Chains,
    steps: Any,
    *,
    thin: Any = NO_RECORDS,
    since: Any = 0,
    tolerance_prior: Any = None,
) -> tuple[Chains, Any, Any]:
    """Up to `steps` steps of every chain, `since` steps after the last recorded draw.

    Returns the chains, the steps made, and each chain's rows: the draws that fell due, then, if it
    stopped between two, its current state.
    """
    xp: Any = jnp if engine.traced else np
    count, cost = len(chains), len(chains) * kernel.likelihood.replicates
    steps, thin, since = (xp.asarray(x, np.int32) for x in (steps, thin, since))
    most = counts.LARGEST_STEP // cost
    room = xp.minimum(thin, counts.LARGEST_STEP // max(kernel.slots, 1)) * max(kernel.slots, 1)
    steps = xp.minimum(xp.minimum(steps, most), xp.maximum(room - since, 1))

    def work(limit: Any) -> Any:
        made = xp.minimum(steps, limit)
        targets = (problem, chains.level, chains.walk, tolerance_prior)
        shared = _Shared(*targets, chains.cursor, np.int32(count), chains.step, made, thin, since)
        lanes = (chains.particles, chains.tally, np.arange(count, dtype=np.int32))
        particles, tally, rows = engine.map(kernel, shared, lanes, block=block_size(engine, kernel))
        totals = (chains.cursor, chains.invalid, chains.step)
        cursor, invalid, step = engine.call(_counted, *totals, tally.invalid, made, np.int32(cost))
        moved = chains.replace(particles=particles, tally=tally)
        return (moved.replace(cursor=cursor, invalid=invalid, step=step), made, rows), made

    return engine.paced((kernel, count), 1, work)


def _counted(cursor: Any, invalid: Any, step: Any, new_invalid: Any, steps: Any, cost: Any) -> Any:
    cursor, invalid = (
        counts.advance(cursor, steps * cost),
        counts.advance(invalid, new_invalid.sum()),
    )
    return cursor, invalid, (step + steps) % _STEP_CYCLE


def affordable_steps(chains: Chains, kernel: Kernel, budget: counts.Count) -> jax.Array:
    """How many more steps of every chain the budget pays for; never an overestimate."""
    cost = len(chains) * kernel.likelihood.replicates
    exact = counts.gap(chains.cursor, budget) // cost
    rough = 0.999 * counts.to_float(counts.subtract(budget, chains.cursor)) / cost
    return jnp.maximum(exact, jnp.minimum(rough, counts.LARGEST_STEP).astype(jnp.int32))


def features(rows: Row, leading: int) -> jax.Array:
    """Parameters and records as one float array, whose first `leading` axes are kept."""
    leaves = jax.tree.leaves((rows.params, rows.scored.records))
    flat = [x.reshape(*x.shape[:leading], -1).astype(float_dtype()) for x in leaves]
    return jnp.concatenate(flat, axis=-1)


def largest_correlation(before: Any, after: Any) -> jax.Array:
    """The largest correlation between a column of `before` and the same column of `after`."""

    def standard(values: jax.Array) -> jax.Array:
        gaps = values - values[0]
        gaps -= gaps.mean(axis=0)
        gaps /= jnp.abs(gaps).max(axis=0)
        return gaps / jnp.sqrt(jnp.sum(gaps**2, axis=0))

    return jnp.max(jnp.nan_to_num(jnp.sum(standard(before) * standard(after), axis=0)))


def current_rows(problem: Problem, chains: Chains) -> Row:
    """Every chain's current draw."""
    key = key_at(problem.key, Stream.POPULATION, chains.cursor)
    streams = jnp.arange(len(chains), dtype=jnp.uint32)
    return jax.vmap(lambda i, p: p.row(derive(key, i), chains.level))(streams, chains.particles)


def moves_per_sweep(problem: Problem, kernel: Kernel) -> int:
    """About how many steps can renew a chain's whole state."""
    augmentation = problem.model.augmented
    return int(augmentation.moves_per_sweep) if kernel.augmented and augmentation else 1
