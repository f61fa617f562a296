"""The rounds of `infer`: simulate, learn, move the nearest draws, and propose again."""

import dataclasses
import math
import threading
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc.analysis.fitting.conditional import Conditional, Family
from jaxabc.analysis.fitting.transport import Transport
from jaxabc.analysis.inference import weighting
from jaxabc.analysis.inference.pool import Pool, Targets, join, measure
from jaxabc.analysis.inference.scouting import is_unusual, scout
from jaxabc.analysis.inference.source import Source
from jaxabc.analysis.inference.tempering import Proposal
from jaxabc.core.pytrees import float_dtype, select, take
from jaxabc.core.settings import usual_settings
from jaxabc.core.status import SamplingError, Status
from jaxabc.core.weights import effective_size
from jaxabc.engine.programs import threads

FEWEST_ROWS = 100
SMALLEST_GAIN = 0.01
"""In nats: a network that gains less over a linear regression is not used."""

_HIDDEN = (64, 64, 64)
_MOST_ROWS, _MOST_NUMBERS = 300_000, 30_000_000
_MOST_SEARCHES, _SEARCHING_SHARE = 24, 0.6
_SCOUTING_SHARE, _MOST_SCOUTING = 0.3, 150_000
_FEWEST_FOCUSED = 2500
# Proposals follow the draws more than their weights, so that strays cannot keep them broad.
_LARGEST_GUIDING_WEIGHT = 6.0
_MOST_INVALID, _LARGEST_CHUNK = 5000, 2**16
_MOST_RECORDS = 12
_EPOCHS = 60
_BATCH_SIZE = 512


class Plan(NamedTuple):
    """One round's shares of the simulations and of the time that are left, and its other limits."""

    simulations: float
    time: float
    steps: float
    most_simulations: float = math.inf
    networks: int = 1


# Searching rounds are cheap. They, and the first refining round, repeat while the posterior
# shrinks. The last round only simulates.
SEARCH = Plan(simulations=0.06, time=0.08, steps=400, most_simulations=20_000)
REFINE = (Plan(0.25, 0.25, 1200), Plan(0.7, 0.8, 4000, networks=2), Plan(1.0, 1.0, 0))


class Record(NamedTuple):
    """What one round did. `drawn` counts the points from `proposal`; None is the prior.
    `spreads` are the sds of the coordinates under the posterior that it ended with."""

    proposal: Proposal | None
    drawn: int
    made: int
    kept: int
    radius: float = math.nan
    ess: float = math.nan
    spreads: np.ndarray | None = None


class Fit(NamedTuple):
    """A trained density, and its held-out gain in log density over a linear regression."""

    transport: Transport
    gain: float


class State(NamedTuple):
    """After a whole round.

    Attributes:
        fits: One; or two, each trained on its own half of the pool, whose differences show how
            much a result owes to chance.
        stage: 0 while searching, then the number of the next round of `REFINE`, from 1.
        log_volume: Of the posterior so far: minus the mean log density of `proposal` on it.
        narrowing: How much the last round shrank that, for each coordinate.
        scouted: The simulations spent on finding where to start.
    """

    status: Any = Status.RUNNING
    rounds: tuple[Record, ...] = ()
    pool: Any = None
    fits: tuple[Fit, ...] = ()
    proposal: Proposal | None = None
    stage: int = 0
    log_volume: float = math.inf
    narrowing: float = math.inf
    scouted: int = 0

    @property
    def transport(self) -> Transport:
        """The one that measures distances."""
        return self.fits[0].transport

    @property
    def measures(self) -> bool:
        """Whether new rows get the learned distance, by which old ones are then dropped. After
        scouting, the network is not trusted with that until the search is over."""
        return bool(self.stage or (self.rounds and not self.scouted))

    @property
    def most_narrowed(self) -> float:
        """The largest factor by which the last training narrowed a coordinate."""
        spreads = [past.spreads for past in self.rounds if past.spreads is not None]
        return float(np.max(spreads[-2] / (spreads[-1] + 1e-300))) if len(spreads) > 1 else 1.0

    def is_remote(self) -> bool:
        """Whether the network finds the observation far stranger than any row of the pool."""
        inputs = self.transport.network.scaler(self.pool.summaries[:20_000])
        return bool(np.sum(self.transport.inputs**2) > 1.2 * np.sum(inputs**2, axis=1).max())


@dataclasses.dataclass
class Run:
    """A run's fixed inputs and its budget. Without `max_seconds`, nothing reads the clock."""

    source: Source
    observed: np.ndarray
    num_samples: int
    max_simulations: float
    max_seconds: float
    targets: Any = None

    def __post_init__(self) -> None:
        self.started = time.monotonic()
        self.deadline = self.started + self.max_seconds
        self.capacity = min(_MOST_ROWS, _MOST_NUMBERS // len(self.observed))
        self.capacity = max(self.capacity, 10 * self.num_samples)

    @property
    def left(self) -> float:
        """The simulations that may still be made."""
        return self.max_simulations - self.source.made

    def step(self, state: State) -> State:
        """One round."""
        plan, now = REFINE[state.stage - 1] if state.stage else SEARCH, time.monotonic()
        reserve = min(0.1 * self.max_seconds, 0.5 + 2e-4 * self.num_samples)  # For the result.
        seconds = max(self.deadline - now - reserve, 0) * plan.time
        count = max(self.left * plan.simulations, min(1000, self.left / 2))
        count = min(count, plan.most_simulations)
        whole, drawn = self._simulate(state, count, seconds * (0.3 if plan.steps else 1))
        pool = whole
        if not state.stage:
            pool = whole.around(self.observed, max(len(whole) // 4, _FEWEST_FOCUSED))
        if plan.steps:
            state = self._learn(state, pool, plan, now + seconds)
            pool = measure(self.source.simulations.engine, state.transport, pool)
        record = Record(state.proposal, drawn, self.source.made, len(pool))
        state = state._replace(pool=pool, rounds=(*state.rounds, record))
        if not plan.steps:
            return state._replace(status=Status.SUCCESS)
        state = self._propose(state)
        if len(state.rounds) == 1:  # Compiling counts, but leaves half the time for the work.
            self.deadline = max(self.deadline, time.monotonic() + self.max_seconds / 2)
            state = self._scout(state, whole)
        return state._replace(stage=self._next_stage(state))

    def _next_stage(self, state: State) -> int:
        if time.monotonic() > self.deadline:
            return len(REFINE)
        if self.left < 4 * FEWEST_ROWS:
            return max(state.stage + 1, len(REFINE) - 1)
        shrinks = abs(state.narrowing) > (0.2 if state.stage else 0.1) or state.is_remote()
        shrinks |= state.stage == 1 and state.most_narrowed > 1.4
        affordable = self.source.made < _SEARCHING_SHARE * self.max_simulations
        repeats = state.stage < 2 and shrinks and affordable and len(state.rounds) < _MOST_SEARCHES
        return state.stage + (not repeats)

    def _scout(self, state: State, pilot: Pool) -> State:
        if len(pilot) < 5 * FEWEST_ROWS or not is_unusual(pilot.summaries, self.observed):
            return state
        made, now = self.source.made, time.monotonic()
        points = scout(
            self.source,
            pilot.points,
            pilot.summaries,
            self.observed,
            budget=min(_SCOUTING_SHARE * self.left, _MOST_SCOUTING),
            deadline=now + _SCOUTING_SHARE * (self.deadline - now),
        )
        if points is None:
            return state
        proposal = self.source.around(points, np.ones(len(points)))
        return state._replace(proposal=proposal, scouted=self.source.made - made)

    def _simulate(self, state: State, count: float, seconds: float) -> tuple[Pool, int]:
        """The pool with new simulations, less the rows that are now too far to be of use.

        Rows are only ever chosen by their summaries, which leaves the distribution of the
        parameters given the summaries as it was.
        """
        parts, timed = [state.pool] if state.rounds else [], seconds < math.inf
        radius, drawn, made = math.inf, 0, self.source.made
        size = 64 if timed else _LARGEST_CHUNK if state.rounds else _MOST_INVALID
        deadline, recent = math.inf, list[Any]()
        while (room := count - (self.source.made - made)) >= 1:
            began, before = time.monotonic(), self.source.made
            if began >= deadline and sum(map(len, parts)) >= 2 * FEWEST_ROWS:
                break
            if not state.rounds and drawn >= _MOST_INVALID and not sum(map(len, parts)):
                break
            size = int(min(size, room))
            new, more = self._draw(state, size)
            drawn, now = drawn + more, time.monotonic()
            recent.append(new.ranks[: 2**12 if len(recent) < 64 else 0])
            parts.append(new.within(radius))
            if self.source.made - before < size:  # The proposal is all but outside the prior.
                break
            deadline = min(deadline, now + seconds)  # The first call may have compiled.
            growth = min(0.25, seconds / 4) / (now - began) if timed else math.inf
            size = int(np.clip(size * growth, 64, _LARGEST_CHUNK))
            if sum(map(len, parts)) > 1.5 * self.capacity:
                parts = [join(parts).nearest(self.capacity)]
                radius = parts[0].ranks[-1]
        pool = join(parts)
        if state.measures and sum(map(len, recent)) >= FEWEST_ROWS:
            pool = pool.within(np.quantile(np.concatenate(recent), 0.95, method="higher"))
        self.source.check_enough(len(pool), 1 if state.rounds else FEWEST_ROWS // 2)
        return pool.nearest(self.capacity).shuffled(), drawn

    def _draw(self, state: State, count: int) -> tuple[Pool, int]:
        points, rows, drawn = self.source.draw(count, state.proposal)
        lots = self.source.rng.random((len(points), 3), np.float32)
        new = Pool(points, rows.records, rows.summaries, lots, np.zeros(len(points), float_dtype()))
        if state.measures:
            new = measure(self.source.simulations.engine, state.transport, new)
        return new, drawn

    def _learn(self, state: State, pool: Pool, plan: Plan, deadline: float) -> State:
        self.targets = self.targets or Targets.of(pool, _MOST_RECORDS)
        timed = state.stage and self.max_seconds < math.inf
        limits = (math.inf if timed else plan.steps, deadline if state.rounds else math.inf)
        count = plan.networks if len(pool) >= 2 * FEWEST_ROWS else 1
        parts = [take(pool, np.flatnonzero(pool.side(count) == i)) for i in range(count)]
        wide, stop = float_dtype() == np.float64, threading.Event()

        def fit(rng: np.random.Generator, part: Pool) -> Fit:
            with jax.enable_x64(wide), usual_settings():  # Settings belong to each thread.
                return self._fit(rng, part, *limits, stop)

        try:
            fits = threads("train", 2).map(fit, self.source.rng.spawn(count), parts)
            return state._replace(fits=tuple(fits))
        finally:
            stop.set()

    def _fit(
        self,
        rng: np.random.Generator,
        pool: Pool,
        steps: float,
        deadline: float,
        stop: threading.Event,
    ) -> Fit:
        data = (pool.summaries, self.targets.gather(rng, pool), np.ones(len(pool), float_dtype()))
        network = Conditional.start(rng, _family(data[1].shape[1]), *data, hidden=_HIDDEN)
        linear, linear_loss = network.linear(*data)
        steps = min(steps, max(_EPOCHS * len(pool) / _BATCH_SIZE, 400))
        network, loss = network.train(
            rng, *data, max_steps=steps, batch_size=_BATCH_SIZE, deadline=deadline, stop=stop
        )
        gain = linear_loss - loss
        return Fit(
            Transport.to(rng, network if gain > SMALLEST_GAIN else linear, self.observed), gain
        )

    def _propose(self, state: State) -> State:
        if state.is_remote():  # Approach it by plain rejection, until the network can be trusted.
            near = state.pool.around(self.observed, max(len(state.pool) // 10, FEWEST_ROWS))
            log_weights = np.zeros(len(near))
        else:
            near = state.pool.nearest(np.clip(len(state.pool) // 5, 1000, 6000))
            near, log_weights = self.adjusted(state, near)
        weights = weighting.capped(log_weights, _LARGEST_GUIDING_WEIGHT)[0]
        proposal = self.source.around(near.points, weights)
        log_volume = -float(weights @ proposal.log_prob(near.points))
        narrowing = (state.log_volume - log_volume) / near.points.shape[1]
        ess, radius = float(effective_size(weights)), float(near.distances.max())
        spreads = np.sqrt(weights @ (near.points - weights @ near.points) ** 2)
        rounds = (
            *state.rounds[:-1],
            state.rounds[-1]._replace(radius=radius, ess=ess, spreads=spreads),
        )
        return state._replace(
            proposal=proposal, log_volume=log_volume, narrowing=narrowing, rounds=rounds
        )

    def adjusted(self, state: State, near: Pool, fit: int | None = None) -> tuple[Pool, np.ndarray]:
        """Rows moved to the observation, and their log weights: by one `fit`, or each by the fit
        that did not learn from it.

        The moved draws follow the posterior under the mixture g of all rounds' proposals. So each
        is weighted by prior / g at the place that it was moved to. A stray is left as drawn.
        """
        targets, count = self.targets.gather(self.source.rng, near), len(state.fits)
        movers = (near.side(count) + 1) % count if fit is None else np.full(len(near), fit)
        for i in np.unique(movers):
            own = movers == i
            targets[own] = state.fits[i].transport.move(near.summaries[own], targets[own])
        # Beyond all that was simulated, the network has nothing to go on.
        low, high = state.pool.points.min(axis=0), state.pool.points.max(axis=0)
        moved = self.targets.scatter(near, targets)
        moved = moved.replace(
            points=moved.points.clip(low - (high - low) / 4, high + (high - low) / 4)
        )
        before, after = (self._log_weights(state, rows.points) for rows in (near, moved))
        usable = np.isfinite(after)
        if not usable.any():
            raise SamplingError(
                "The observation is so far from all simulations that no draw could be moved to it. "
                "See jaxabc.checks.prior_predictive."
            )
        near, moved, before, after = take((near, moved, before, after), usable)
        stays = weighting.strays(before, after)
        return select(stays, near, moved, xp=np), np.where(stays, before, after)

    def _log_weights(self, state: State, points: np.ndarray) -> np.ndarray:
        log_prior = self.source.decode(points)[1].astype(float)
        terms = [
            math.log(past.drawn)
            + (log_prior if past.proposal is None else past.proposal.log_prob(points))
            for past in state.rounds
            if past.drawn
        ]
        with np.errstate(invalid="ignore"):
            return log_prior - np.logaddexp.reduce(terms, axis=0)


def _family(size: int) -> Family:
    """As rich a mixture as keeps the network's last layer small."""
    return Family(size, components=8 if size <= 6 else 3, correlated=size <= 16)
