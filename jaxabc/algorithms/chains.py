"""Many Metropolis chains side by side: their keys, their counts and their recorded draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabc.algorithms.differential import Walk
from jaxabc.algorithms.likelihoods import Level
from jaxabc.algorithms.metropolis import STEP_CYCLE, Particle, Tally, Target, Transition
from jaxabc.algorithms.problem import Problem, Row
from jaxabc.core import counts
from jaxabc.core.pytrees import Struct, float_dtype, varying
from jaxabc.core.rng.keys import Stream, derive, key_at

NO_RECORDS = 2**30
"""A thinning interval that is never reached."""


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
class Steps:
    """What one chain does in a call."""

    transition: Transition

    def __call__(self, shared: "Shared", lane: Any) -> Any:
        """`shared.steps` steps of one chain, with a draw recorded at every `shared.thin`-th."""
        particle, tally, index = lane

        def key_of(step: Any) -> Any:
            offset = (step * shared.count + index) * self.transition.likelihood.replicates
            return key_at(
                shared.target.problem.key, Stream.SIMULATOR, counts.advance(shared.cursor, offset)
            )

        def one_step(step: Any, carry: Any) -> Any:
            particle, tally, key = carry
            turn = (shared.step + step) % STEP_CYCLE
            return *self.transition.step(shared.target, key, particle, tally, turn), key_of(
                step + 1
            )

        def to_next_draw(slot: Any, carry: Any) -> Any:
            first = slot * shared.thin - shared.since
            last = jnp.minimum(first + shared.thin, shared.steps)
            state = lax.fori_loop(jnp.maximum(first, 0), last, one_step, carry[0])
            row = state[0].row(derive(state[2], Stream.POPULATION), shared.target.level)
            return state, jax.tree.map(lambda rows, x: rows.at[slot].set(x), carry[1], row)

        start = varying((particle, tally.replace(invalid=jnp.int32(0)), key_of(0)))
        if not self.transition.slots:
            return *lax.fori_loop(0, shared.steps, one_step, start)[:2], None
        row = jax.eval_shape(particle.row, start[2], shared.target.level)
        rows = jax.tree.map(lambda x: jnp.zeros((self.transition.slots, *x.shape), x.dtype), row)
        segments = -(-(shared.since + shared.steps) // shared.thin)
        (particle, tally, _), rows = lax.fori_loop(0, segments, to_next_draw, (start, rows))
        return particle, tally, rows


class Shared(Struct):
    """What all the chains of a call share."""

    target: Target
    cursor: counts.Count
    count: Any
    step: Any
    steps: Any
    thin: Any
    since: Any

    @classmethod
    def of(
        cls,
        problem: Problem,
        chains: Chains,
        steps: Any,
        thin: Any = NO_RECORDS,
        since: Any = 0,
        tolerance_prior: Any = None,
    ) -> "Shared":
        """For `steps` steps of `chains`, `since` steps after their last recorded draw."""
        target = Target(problem, chains.level, chains.walk, tolerance_prior)
        return cls(target, chains.cursor, np.int32(len(chains)), chains.step, steps, thin, since)


def counted(cursor: Any, invalid: Any, step: Any, new_invalid: Any, steps: Any, cost: Any) -> Any:
    """The chains' three counts after `steps` steps, each of `cost` simulations."""
    cursor, invalid = (
        counts.advance(cursor, steps * cost),
        counts.advance(invalid, new_invalid.sum()),
    )
    return cursor, invalid, (step + steps) % STEP_CYCLE


def affordable_steps(chains: Chains, transition: Transition, budget: counts.Count) -> jax.Array:
    """How many more steps of every chain the budget pays for; never an overestimate."""
    cost = len(chains) * transition.likelihood.replicates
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


def moves_per_sweep(problem: Problem, transition: Transition) -> int:
    """About how many steps can renew a chain's whole state."""
    augmentation = problem.model.augmented
    return int(augmentation.moves_per_sweep) if transition.augmented and augmentation else 1
