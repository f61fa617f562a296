"""The rounds of `infer`: simulate, learn, move the nearest draws, and propose again."""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np

from jaxabc.analysis.conditional import Conditional, Family
from jaxabc.analysis.draws import Source
from jaxabc.analysis.inference import weighting
from jaxabc.analysis.inference.pool import Pool, Targets, join, measure
from jaxabc.analysis.proposals import Proposal
from jaxabc.analysis.transport import Transport
from jaxabc.core.pytrees import float_dtype, select, take
from jaxabc.core.status import SamplingError, Status

FEWEST_ROWS = 100
SMALLEST_GAIN = 0.01
"""In nats: a network that gains less over a linear regression is not used."""

_HIDDEN = (64, 64, 64)
_MOST_ROWS, _MOST_NUMBERS = 300_000, 30_000_000
_MOST_SEARCHES = 12
_FEWEST_FOCUSED = 2500
# Proposals follow the draws more than their weights, so that strays cannot keep them broad.
_LARGEST_GUIDING_WEIGHT = 6.0
_MOST_INVALID = 5000
_MOST_RECORDS = 12
_EPOCHS = 60
_BATCH_SIZE = 512


class Plan(NamedTuple):
    """One round's shares of the simulations and of the time that are left, and its other limits."""

    simulations: float
    time: float
    steps: float
    most_simulations: float = math.inf


# Searching rounds are cheap. They, and the first refining round, repeat while the posterior
# shrinks. The last round only simulates.
SEARCH = Plan(simulations=0.06, time=0.08, steps=400, most_simulations=20_000)
REFINE = (Plan(0.25, 0.25, 1200), Plan(0.6, 0.8, 4500), Plan(1.0, 1.0, 0))


class Record(NamedTuple):
    """What one round did. `drawn` counts the points from `proposal`; None is the prior."""

    proposal: Proposal | None
    drawn: int
    made: int
    kept: int
    radius: float
    ess: float


class State(NamedTuple):
    """After a whole round.

    Attributes:
        stage: 0 while searching, then the number of the next round of `REFINE`, from 1.
        log_volume: Of the posterior so far: minus the mean log density of `proposal` on it.
        settled: Whether the last round shrank that volume only a little.
        gain: The network's held-out gain in log density over a linear regression.
    """

    status: Any = Status.RUNNING
    rounds: tuple[Record, ...] = ()
    pool: Any = None
    transport: Any = None
    proposal: Proposal | None = None
    stage: int = 0
    log_volume: float = math.inf
    settled: bool = False
    gain: float = 0.0

    def is_remote(self) -> bool:
        """Whether the network finds the observation far stranger than any row of the pool."""
        inputs = self.transport.network.scaler(self.pool.summaries[:20_000])
        return bool(np.sum(self.transport.inputs**2) > 1.2 * np.sum(inputs**2, axis=1).max())


@dataclasses.dataclass
class Run:
    """A run's fixed inputs and its budget."""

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

    def step(self, state: State) -> State:
        """One round."""
        plan = REFINE[state.stage - 1] if state.stage else SEARCH
        left, now = self.max_simulations - self.source.made, time.monotonic()
        reserve = min(0.1 * self.max_seconds, 0.5 + 2e-4 * self.num_samples)  # For the result.
        seconds = max(self.deadline - now - reserve, 0) * plan.time
        count = min(max(left * plan.simulations, min(1000, left / 2)), plan.most_simulations)
        pool, drawn = self._simulate(state, count, seconds * (0.3 if plan.steps else 1))
        if not state.stage:
            pool = pool.around(self.observed, max(len(pool) // 5, _FEWEST_FOCUSED))
        if plan.steps:
            state = self._learn(state, pool, plan, now + seconds)
            pool = measure(self.source.simulations.engine, state.transport, pool)
        record = Record(state.proposal, drawn, self.source.made, len(pool), math.nan, math.nan)
        state = state._replace(pool=pool, rounds=(*state.rounds, record))
        if not plan.steps:
            return state._replace(status=Status.SUCCESS)
        state = self._propose(state)
        if len(state.rounds) == 1:  # Compiling counts, but leaves half the time for the work.
            self.deadline = max(self.deadline, time.monotonic() + self.max_seconds / 2)
        repeats = state.stage < 2 and not state.settled and len(state.rounds) < _MOST_SEARCHES
        late = time.monotonic() > self.deadline or left - count < 2 * FEWEST_ROWS
        return state._replace(stage=len(REFINE) if late else state.stage + (not repeats))

    def _simulate(self, state: State, count: float, seconds: float) -> tuple[Pool, int]:
        """The pool with new simulations, less the rows that are now too far to be of use.

        Rows are only ever chosen by their summaries, which leaves the distribution of the
        parameters given the summaries as it was.
        """
        parts = [state.pool] if state.rounds else []
        radius, drawn, size, made = math.inf, 0, 256, self.source.made
        deadline, recent = math.inf, list[Any]()
        while (room := count - (self.source.made - made)) >= 1 and drawn < 20 * count:
            began = time.monotonic()
            if began >= deadline and sum(map(len, parts)) >= 2 * FEWEST_ROWS:
                break
            if not state.rounds and drawn >= _MOST_INVALID and not sum(map(len, parts)):
                break
            size = int(min(size, room))
            new, drawn = self._draw(state, size), drawn + size
            now = time.monotonic()
            deadline = min(deadline, now + seconds)  # The first call may have compiled.
            size = np.clip(size * min(0.25, seconds / 4) / (now - began), 64, 2**17)
            recent.append(new.ranks[: 2**12 if len(recent) < 64 else 0])
            parts.append(new.within(radius))
            if sum(map(len, parts)) > 1.5 * self.capacity:
                parts = [join(parts).nearest(self.capacity)]
                radius = parts[0].ranks[-1]
        pool = join(parts)
        if state.rounds and sum(map(len, recent)) >= FEWEST_ROWS:
            pool = pool.within(np.quantile(np.concatenate(recent), 0.95, method="higher"))
        self.source.check_enough(len(pool), 1 if state.rounds else FEWEST_ROWS // 2)
        return pool.nearest(self.capacity).shuffled(), drawn

    def _draw(self, state: State, count: int) -> Pool:
        points, rows = self.source.draw(count, state.proposal)
        lots = self.source.rng.random((len(points), 2), np.float32)
        new = Pool(points, rows.records, rows.summaries, lots, np.zeros(len(points), float_dtype()))
        return (
            measure(self.source.simulations.engine, state.transport, new) if state.rounds else new
        )

    def _learn(self, state: State, pool: Pool, plan: Plan, deadline: float) -> State:
        rng = self.source.rng
        self.targets = self.targets or Targets.of(pool, _MOST_RECORDS)
        data = (pool.summaries, self.targets.gather(rng, pool), np.ones(len(pool), float_dtype()))
        network = Conditional.start(rng, _family(data[1].shape[1]), *data, hidden=_HIDDEN)
        linear, linear_loss = network.linear(*data)
        if state.settled and state.stage > 1 and state.gain > SMALLEST_GAIN:
            network = state.transport.network  # Its scales still suit the pool.
        timed = state.stage and self.max_seconds < math.inf
        steps = min(math.inf if timed else plan.steps, max(_EPOCHS * len(pool) / _BATCH_SIZE, 400))
        deadline = deadline if state.rounds else math.inf
        network, loss = network.train(
            rng, *data, max_steps=steps, batch_size=_BATCH_SIZE, deadline=deadline
        )
        gain = linear_loss - loss
        chosen = network if gain > SMALLEST_GAIN else linear
        return state._replace(transport=Transport.to(rng, chosen, self.observed), gain=gain)

    def _propose(self, state: State) -> State:
        if state.is_remote():  # Approach it by plain rejection, until the network can be trusted.
            near = state.pool.around(self.observed, max(len(state.pool) // 10, FEWEST_ROWS))
            log_weights = np.zeros(len(near))
        else:
            near, log_weights = self.adjusted(state, np.clip(len(state.pool) // 5, 1000, 6000))
        weights = weighting.capped(log_weights, _LARGEST_GUIDING_WEIGHT)[0]
        proposal = self.source.around(near.points, weights)
        log_volume = -float(weights @ proposal.log_prob(near.points))
        settled = state.log_volume - log_volume < 0.2 * near.points.shape[1]
        settled &= not state.is_remote()
        ess, radius = weighting.effective_size(weights), float(near.distances.max())
        rounds = (*state.rounds[:-1], state.rounds[-1]._replace(radius=radius, ess=ess))
        return state._replace(
            proposal=proposal, log_volume=log_volume, settled=settled, rounds=rounds
        )

    def adjusted(self, state: State, count: int) -> tuple[Pool, np.ndarray]:
        """The nearest rows moved to the observation, the nearest first, and their log weights.

        The moved draws follow the posterior under the mixture g of all rounds' proposals. So each
        is weighted by prior / g at the place that it was moved to. A stray is left as drawn.
        """
        near, rng = state.pool.nearest(count), self.source.rng
        targets = state.transport.move(near.summaries, self.targets.gather(rng, near))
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
