"""Has the engine move many Markov chains, for `mcmc` and `smc(method="moves")`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxabc.algorithms.chains import NO_RECORDS, Chains, Shared, Steps, counted
from jaxabc.algorithms.metropolis import Particle, Transition
from jaxabc.algorithms.problem import Problem
from jaxabc.core import counts
from jaxabc.core.pytrees import take
from jaxabc.engine.runner import Engine

_AUGMENTED_CPU_BLOCK = 128  # The latent states of a block must stay in cache from move to move.


def call_without_latents(engine: Engine, function: Callable[..., Any], *args: Any) -> Any:
    """`engine.call` for bookkeeping that may resample one batch of particles.

    Their latent states, which can be large, stay outside the program: it is given their numbers.
    On a device they go through it, so that they move only when the particles are resampled.
    """
    if not (engine.traced or engine.workers.threaded):
        return engine.call(function, *args)
    held: list[Any] = []

    def over_particles(change: Callable[[Any], Any], tree: Any) -> Any:
        def visit(node: Any) -> Any:
            has_latent = isinstance(node, Particle) and node.latent is not None
            return node.replace(latent=change(node)) if has_latent else node

        return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Particle))

    def set_aside(particles: Particle) -> Any:
        held.append(jax.tree.map(xp.asarray, particles.latent))
        return np.arange(len(particles.log_prior), dtype=np.int32)

    xp = engine.xp
    result = engine.call(function, *over_particles(set_aside, args))
    return over_particles(lambda particles: take(held[0], xp.asarray(particles.latent)), result)


def block_size(engine: Engine, transition: Transition) -> int:
    """The chains that a worker moves at once, until that has been measured."""
    if transition.augmented and engine.on_cpu:
        return min(engine.first_block, _AUGMENTED_CPU_BLOCK)
    return max(engine.first_block // transition.likelihood.replicates, 1)


def advance(
    engine: Engine,
    transition: Transition,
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
    xp = engine.xp
    count, cost = len(chains), len(chains) * transition.likelihood.replicates
    steps, thin, since = (xp.asarray(x, np.int32) for x in (steps, thin, since))
    most = counts.LARGEST_STEP // cost
    room = xp.minimum(thin, counts.LARGEST_STEP // max(transition.slots, 1)) * max(
        transition.slots, 1
    )
    steps = xp.minimum(xp.minimum(steps, most), xp.maximum(room - since, 1))

    def work(block: int, limit: Any) -> Any:
        made = xp.minimum(steps, limit)
        shared = Shared.of(problem, chains, made, thin, since, tolerance_prior)
        lanes = (chains.particles, chains.tally, engine.indices(count))
        particles, tally, rows = engine.map(Steps(transition), shared, lanes, block=block)
        totals = (chains.cursor, chains.invalid, chains.step)
        cursor, invalid, step = engine.call(counted, *totals, tally.invalid, made, np.int32(cost))
        moved = chains.replace(particles=particles, tally=tally)
        return (moved.replace(cursor=cursor, invalid=invalid, step=step), made, rows), made

    def in_blocks(block: int) -> Any:
        moved = engine.paced((transition, count, block), 1, functools.partial(work, block))
        return moved, moved[1] * count

    first = block_size(engine, transition)
    if not engine.tunes:
        return in_blocks(first)[0]
    first = min(first, -(-count // engine.workers.count))
    return engine.tuned((transition, count), first, count, in_blocks, repeats=int(steps))
