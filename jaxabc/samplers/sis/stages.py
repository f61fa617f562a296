"""The pure parts of `sis`: its state, and what happens when every particle has stopped."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.process import Process
from jaxabc.core.pytrees import Struct, select, static, take
from jaxabc.core.rng.threefry import as_key, threefry_key
from jaxabc.core.status import Status
from jaxabc.core.weights import normalize, resample
from jaxabc.samplers.sis import paths as sis_lanes
from jaxabc.samplers.sis.paths import ENDED, Goal, Leg, Particles, Paths, Tallies
from jaxabc.samplers.sis.results import Families, LikelihoodCurve, SISResult, total

_START, _MOVE, _RESAMPLE = range(3)

# A grid point is trusted if this many families, and this share of the driving value's effective
# sample size, stand behind it.
_FEWEST_FAMILIES = 25
_SMALLEST_SHARE = 0.1


class Schedule(Struct):
    """When and how to resample. It is data, so that all three choices share compiled programs."""

    key: Any
    every: Any  # the steps between checks of cv²: 0 for stopping times, ENDED for never
    max_steps: Any
    cv2_bound: Any
    num_particles: int = static()
    scheme: str = static()
    history_length: int = static()

    def seed(self, use: int, number: Any) -> Array:
        """Two words for one use of randomness, after `number` resamplings."""
        return jax.random.key_data(jax.random.fold_in(threefry_key(self.key), 3 * number + use))


class Inputs(Struct):
    schedule: Schedule
    process: Process
    grid: dict[str, Any] | None = None


class Ledger(Struct):
    """All of a run's state but the paths themselves, so it is the same for every process."""

    tallies: Tallies
    families: Families
    goal: Goal
    log_scale: Any  # the factor taken out of all weights by resampling
    num_stages: Any
    num_resamplings: Any
    num_truncated: Any
    num_invalid: Any
    last_cv2: Any
    cv2: Any
    resampled: Any
    outcome: Any  # the status that the run earned, which the clock and Ctrl-C do not overwrite


class State(Struct):
    paths: Paths
    ledger: Ledger
    status: Any


def start(inputs: Inputs, slots: Array) -> Particles:
    """The first particle of each slot."""
    goal = Goal(inputs.schedule.seed(_START, 0), ENDED, ENDED, inputs.schedule.every)
    return jax.vmap(sis_lanes.start, (None, 0))(Leg(inputs.process, inputs.grid, goal), slots)


def init(schedule: Schedule, tallies: Tallies) -> Ledger:
    count, zero = schedule.num_particles, jnp.int32(0)
    return Ledger(
        tallies=tallies,
        families=Families(jnp.arange(count, dtype=jnp.int32), jnp.full(count, 1 / count, float)),
        goal=_next_goal(schedule, tallies, zero),
        log_scale=jnp.zeros((), float),
        num_stages=zero,
        num_resamplings=zero,
        num_truncated=zero,
        num_invalid=zero,
        last_cv2=jnp.zeros((), float),
        cv2=jnp.full(schedule.history_length, jnp.nan, float),
        resampled=jnp.zeros(schedule.history_length, bool),
        outcome=jnp.int32(Status.RUNNING),
    )


def _next_goal(schedule: Schedule, tallies: Tallies, num_resamplings: Array) -> Goal:
    stage = jnp.minimum(tallies.stage.min(), ENDED - 1) + 1
    return Goal(schedule.seed(_MOVE, num_resamplings), stage, schedule.max_steps, schedule.every)


def settle(schedule: Schedule, ledger: Ledger) -> tuple[Ledger, Array, Array]:
    """Close the stage, unless some particle is still on its way.

    Also gives whether the particles were resampled, and if so which paths they now hold.
    """
    closing = ~ledger.goal.moves(ledger.tallies).any() & (ledger.outcome == Status.RUNNING)
    closed, resampling = _close(schedule, _drop_failures(schedule, ledger))
    ledger, resampling = select(closing, closed, ledger), closing & resampling
    ledger, chosen = lax.cond(
        resampling,
        functools.partial(_resample, schedule),
        lambda ledger: (ledger, ledger.families.ancestors),
        ledger,
    )
    goal = _next_goal(schedule, ledger.tallies, ledger.num_resamplings)
    return ledger.replace(goal=select(closing, goal, ledger.goal)), resampling, chosen


def _drop_failures(schedule: Schedule, ledger: Ledger) -> Ledger:
    log_weight, stage, steps = ledger.tallies
    invalid = ~(log_weight < jnp.inf)
    truncated = (stage != ENDED) & (steps >= schedule.max_steps)
    log_weight = jnp.where(invalid | truncated, -jnp.inf, log_weight)
    return ledger.replace(
        tallies=Tallies(log_weight, jnp.where(truncated, ENDED, stage), steps),
        num_truncated=ledger.num_truncated + truncated.sum(dtype=jnp.int32),
        num_invalid=ledger.num_invalid + invalid.sum(dtype=jnp.int32),
    )


def unevenness(schedule: Schedule, log_weights: Array) -> tuple[Array, Array]:
    """The cv² of the living particles' weights, and whether they are due for resampling."""
    alive, count = jnp.sum(log_weights > -jnp.inf), schedule.num_particles
    spread = jnp.where(log_weights > -jnp.inf, normalize(log_weights) * alive - 1, 0)
    cv2 = jnp.where(alive > 0, jnp.sum(spread**2) / jnp.maximum(alive - 1, 1), jnp.nan)
    # Deaths alone leave the living particles' cv² at zero, so they need a rule of their own.
    depleted = alive * jnp.maximum(4, 1 + schedule.cv2_bound) < count
    return cv2, (cv2 > schedule.cv2_bound) | depleted


def _close(schedule: Schedule, ledger: Ledger) -> tuple[Ledger, Array]:
    """Record the stage's cv², and decide whether to resample and whether the run has ended."""
    log_weights, number = ledger.tallies.log_weight, ledger.num_stages
    cv2, due = unevenness(schedule, log_weights)
    ended, survived = jnp.all(ledger.tallies.stage == ENDED), jnp.any(log_weights > -jnp.inf)
    resampling = ~ended & due
    outcome = jnp.where(survived, Status.SUCCESS, Status.ALL_DIED)
    outcome = jnp.where(ledger.num_truncated > 0, Status.STEP_LIMIT, outcome)
    all_invalid = ~survived & (ledger.num_invalid >= schedule.num_particles)
    outcome = jnp.where(all_invalid, Status.ALL_INVALID, outcome)
    ledger = ledger.replace(
        num_stages=number + 1,
        last_cv2=cv2,
        cv2=ledger.cv2.at[number].set(cv2, mode="drop"),
        resampled=ledger.resampled.at[number].set(resampling, mode="drop"),
        outcome=jnp.where(ended, outcome, Status.RUNNING).astype(jnp.int32),
    )
    return ledger, resampling


def _resample(schedule: Schedule, ledger: Ledger) -> tuple[Ledger, Array]:
    log_weights = ledger.tallies.log_weight
    key = as_key(schedule.seed(_RESAMPLE, ledger.num_resamplings))
    chosen = resample(key, log_weights, scheme=schedule.scheme).astype(jnp.int32)
    log_mean = jax.nn.logsumexp(log_weights) - np.log(len(chosen)).item()
    ledger = ledger.replace(
        tallies=take(ledger.tallies, chosen)._replace(log_weight=jnp.zeros_like(log_weights)),
        families=ledger.families.resampled(log_weights, chosen),
        log_scale=ledger.log_scale + log_mean,
        num_resamplings=ledger.num_resamplings + 1,
    )
    return ledger, chosen


def result(inputs: Inputs, state: State) -> SISResult | LikelihoodCurve:
    process, ledger = inputs.process, state.ledger
    log_weights, signs = ledger.tallies.log_weight, jnp.ones(())
    if process.sign is not None:
        signs = jax.vmap(process.sign, (None, 0))(process.params, state.paths.state)
    log_scale = jnp.where(ledger.outcome == Status.RUNNING, jnp.nan, ledger.log_scale)
    found = total(log_weights, signs, ledger.families).times(log_scale)
    run = SISResult(
        log_estimate=found.log_value,
        log_estimate_se=found.relative_se,
        estimate=found.sign * jnp.exp(found.log_size),
        estimate_se=jnp.exp(found.log_se),
        states=state.paths.state,
        log_weights=log_weights + ledger.log_scale,
        ancestors=ledger.families.ancestors,
        effective_families=found.effective_families,
        num_stages=ledger.num_stages,
        num_resamplings=ledger.num_resamplings,
        cv2=ledger.cv2,
        resampled=ledger.resampled,
        num_truncated=ledger.num_truncated,
        num_invalid=ledger.num_invalid,
        status_code=state.status,
    )
    if inputs.grid is None:
        return run

    def at(log_ratios: Array) -> Any:
        moved = jnp.where(log_weights > -jnp.inf, log_weights + log_ratios, -jnp.inf)
        return total(moved, signs, ledger.families).times(log_scale)

    curve = jax.vmap(at, 1)(state.paths.log_ratios)
    enough = curve.effective_families >= _FEWEST_FAMILIES
    return LikelihoodCurve(
        grid=inputs.grid,
        driving={name: process.params[name] for name in inputs.grid},
        log_likelihood=curve.log_value,
        log_likelihood_se=curve.relative_se,
        effective_families=curve.effective_families,
        trusted=enough & (curve.ess >= _SMALLEST_SHARE * found.ess) & jnp.isfinite(curve.log_value),
        run=run,
    )
