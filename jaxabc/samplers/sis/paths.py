"""Run particles to their next stopping time without waiting for the slowest.

Paths differ widely in length, so a plain `vmap` of a loop spends nearly all its time on lanes that
have finished. Here a fixed number of lanes works through a queue of particles: once a quarter of
the lanes are idle, their particles are put back and the next in the queue take their place.

A step's key depends only on the run's key, the number of resamplings, the particle's slot and its
count of steps. So the number of lanes and of workers does not change the result.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxabc.core.process import Process
from jaxabc.core.pytrees import select
from jaxabc.core.rng.threefry import as_key

ENDED = 2**31 - 1
"""The stage of a path that is done or dead."""

_TURNS = 4096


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


def advance(leg: Leg, slots: Array, particles: Particles, num_lanes: int) -> Particles:
    """Take particles towards the end of the leg, at most `num_lanes` at a time.

    It returns after a bounded amount of work, so that the caller can watch the clock; some
    particles may then be still moving.
    """
    total = len(slots)
    if leg.passed is not None:
        particles = particles._replace(trail=Trail.of(particles.tallies, leg.passed))
    turns = jnp.int32(_TURNS + 8 * (total // num_lanes))
    if total <= num_lanes:
        return _run(leg, slots, particles, 0, turns)[0]

    def refill(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        particles, held, queued, turns = carry
        lanes = jax.tree.map(lambda leaf: leaf.at[held].get(mode="clip"), particles)
        stage = jnp.where(held < total, lanes.tallies.stage, ENDED)
        lanes = lanes._replace(tallies=lanes.tallies._replace(stage=stage))
        enough = jnp.where(queued < total, 3 * num_lanes // 4, 0)
        lanes, turns = _run(leg, slots.at[held].get(mode="clip"), lanes, enough, turns)
        particles = jax.tree.map(
            lambda whole, part: whole.at[held].set(part, mode="drop", unique_indices=True),
            particles,
            lanes,
        )
        idle = ~leg.moves(lanes)
        places = queued + jnp.cumsum(idle, dtype=jnp.int32)
        return particles, jnp.where(idle, places - 1, held), places[-1], turns

    first = (particles, jnp.arange(num_lanes, dtype=jnp.int32), jnp.int32(num_lanes), turns)
    return lax.while_loop(lambda carry: (carry[1].min() < total) & (carry[3] > 0), refill, first)[0]


def _run(
    leg: Leg, slots: Array, lanes: Particles, enough: Array | int, turns: Array
) -> tuple[Particles, Array]:
    """Step all lanes while more than `enough` of them are moving and turns are left."""
    return lax.while_loop(
        lambda carry: (leg.moves(carry[0]).sum() > enough) & (carry[1] > 0),
        lambda carry: (jax.vmap(step, (None, 0, 0))(leg, slots, carry[0]), carry[1] - 1),
        (lanes, turns),
    )


def step(leg: Leg, slot: Array, old: Particles) -> Particles:
    """Move one particle by a step or a leap, unless it has stopped."""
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
    new = Particles(Paths(state, log_ratios), tallies, trail)
    return jax.tree.map(lambda a, b: lax.select(leg.moves(old), a, b), new, old)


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
