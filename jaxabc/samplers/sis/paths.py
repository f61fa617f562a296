"""Runs particles to their next stopping time.

A step's key depends only on the run's key, the number of resamplings, the particle's slot and its
count of steps. So the number of lanes and of workers does not change the result.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxabc.core.loops.while_loop import while_loop
from jaxabc.core.process import Process
from jaxabc.core.pytrees import select
from jaxabc.core.rng.threefry import as_key

ENDED = 2**31 - 1
"""The stage of a path that is done or dead."""

_MOST_STEPS, _STEPS_IN_A_CALL = 4096, 2**27


class Paths(NamedTuple):
    """What resampling copies without looking at."""

    state: Any
    log_ratios: Any  # log p(path | grid point) - log p(path | driving value), or None


class Tallies(NamedTuple):
    log_weight: Array
    stage: Array
    steps: Array


class Trail(NamedTuple):
    """What a particle would have shown had its goal been each of the next few `stages`."""

    log_weights: Array
    stopped: Array  # whether it was at exactly that stage

    @classmethod
    def of(cls, tallies: Tallies, stages: Array) -> Trail:
        stopped = (tallies.stage[..., None] == stages) & (stages != ENDED)
        return cls(jnp.broadcast_to(tallies.log_weight[..., None], stopped.shape), stopped)


class Particles(NamedTuple):
    paths: Paths
    tallies: Tallies
    trail: Trail | None = None


class Goal(NamedTuple):
    """Each particle goes until it reaches `stage` or has taken `steps`, with keys from `seed`.

    A stage is `every` so many steps; or, if that is 0, the process's own.
    """

    seed: Any
    stage: Any
    steps: Any
    every: Any

    def moves(self, tallies: Tallies) -> Array:
        return (tallies.stage < self.stage) & (tallies.steps < self.steps)


class Leg(NamedTuple):
    """One stretch of a run."""

    process: Process
    grid: Mapping[str, Array] | None
    goal: Goal
    passed: Any = None  # the stages at which to leave a trail

    def moves(self, particles: Particles) -> Array:
        return self.goal.moves(particles.tallies)


def start(leg: Leg, slot: Array) -> Particles:
    """Start the particle of one slot."""
    process, steps = leg.process, jnp.int32(0)
    output = process.start(_key(leg.goal.seed, slot, steps), process.params)
    state, log_weight = _unpack("start", output)
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
    log_ratios = _log_ratios(leg, process.start_log_density or (lambda *_: 0.0), state)
    tallies = Tallies(log_weight, _stage(leg, state, log_weight, steps), steps)
    return Particles(Paths(state, log_ratios), tallies)


def advance(leg: Leg, slots: Array, particles: Particles, batch_size: int | None) -> Particles:
    """Take particles towards the end of the leg, at most `batch_size` at a time.

    It returns after a bounded amount of work, so that the caller can watch the clock; some
    particles may then be still moving.
    """
    if leg.passed is not None:
        particles = particles._replace(trail=Trail.of(particles.tallies, leg.passed))
    most = min(max(_STEPS_IN_A_CALL // len(slots), 16), _MOST_STEPS)

    def follow(lane: tuple[Array, Particles]) -> Particles:
        return while_loop(leg.moves, lambda old: step(leg, lane[0], old), lane[1], max_steps=most)[
            0
        ]

    if batch_size is None:
        return jax.vmap(follow)((slots, particles))
    return lax.map(follow, (slots, particles), batch_size=min(batch_size, len(slots)))


def step(leg: Leg, slot: Array, old: Particles) -> Particles:
    """Move one particle by a step or a leap."""
    (before, log_ratios), (log_weight, stage, steps), trail = old
    process, key = leg.process, _key(leg.goal.seed, slot, steps)
    left_in_stage = jnp.where(leg.goal.every > 0, (stage + 1) * leg.goal.every - steps, ENDED)
    if process.leap is None or leg.grid is not None:
        output, taken = process.step(key, process.params, before), 1
    else:
        limit = jnp.maximum(jnp.minimum(leg.goal.steps - steps, left_in_stage), 1)
        *leapt, taken = process.leap(key, process.params, before, limit)
        output = tuple(leapt)
    state, increment = _unpack("step", output)
    state, log_weight = _conform(state, before), log_weight + increment
    if log_ratios is not None:
        log_ratios += _log_ratios(leg, process.log_density, before, state)
    reached = _stage(leg, state, log_weight, stage + (taken >= left_in_stage))
    steps += jnp.maximum(taken, 1).astype(jnp.int32)
    tallies = Tallies(log_weight, jnp.maximum(reached, stage), steps)
    if trail is not None:
        trail = select(stage < leg.passed, Trail.of(tallies, leg.passed), trail)
    return Particles(Paths(state, log_ratios), tallies, trail)


def _key(seed: Array, slot: Array, steps: Array) -> Array:
    """The cipher makes any two distinct keys independent, so adding counters is enough."""
    words = jnp.stack([seed[0] + slot.astype(jnp.uint32), seed[1] + steps.astype(jnp.uint32)])
    return as_key(words)


def _stage(leg: Leg, state: Any, log_weight: Array, by_steps: Array) -> Array:
    process = leg.process
    stage = _scalar("stage", process.stage(process.params, state), jnp.int32)
    stage = jnp.where(leg.goal.every > 0, by_steps, stage)
    done = _scalar("done", process.done(process.params, state), bool)
    return jnp.where(done | ~jnp.isfinite(log_weight), ENDED, stage)


def _log_ratios(leg: Leg, log_density: Any, *states: Any) -> Array | None:
    if leg.grid is None:
        return None

    def at(point: Mapping[str, Array]) -> Array:
        return _scalar("log_density", log_density({**leg.process.params, **point}, *states), float)

    return jax.vmap(at)(leg.grid) - at({})


def _unpack(name: str, output: Any) -> tuple[Any, Array]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"A process's {name} must return a pair: `return state, log_weight`.")
    return output[0], _scalar(f"log weight from {name}", output[1], float)


def _scalar(name: str, value: Any, dtype: type) -> Array:
    if jnp.shape(value) != ():
        raise ValueError(
            f"A process's {name} must be one number, not shape {jnp.shape(value)}. "
            "Write the process for a single particle; sis vectorises it."
        )
    return jnp.asarray(value).astype(dtype)


def _conform(new: Any, old: Any) -> Any:
    """`new` with the types of `old`; an error if that would change a shape or lose a fraction."""
    new = jax.tree.map(jnp.asarray, new)

    def fits(a: Array, b: Array) -> bool:
        return a.shape == b.shape and (a.dtype == b.dtype or _kind(a) == _kind(b))

    structure: Any = jax.tree.structure(new)
    if structure != jax.tree.structure(old) or not all(
        map(fits, jax.tree.leaves(new), jax.tree.leaves(old))
    ):
        before, after = (jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", s) for s in (old, new))
        raise TypeError(
            f"A process's step must keep the state's structure, shapes and types, but start gives "
            f"{before} and step gives {after}. Start a real number as 0.0, not 0."
        )
    return jax.tree.map(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, old)


def _kind(array: Array) -> tuple[bool, bool]:
    return jnp.issubdtype(array.dtype, jnp.integer), jnp.issubdtype(array.dtype, jnp.floating)
