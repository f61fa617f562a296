"""The rounds of `infer`: simulate, learn, move the nearest draws, and propose again."""

import dataclasses
import functools
import math
import threading
import time
from typing import Any, NamedTuple

import numpy as np

from jaxabc.analysis.fitting.networks import in_threads
from jaxabc.analysis.fitting.screening import MARGIN, informative
from jaxabc.analysis.fitting.transport import Transport
from jaxabc.analysis.inference import weighting
from jaxabc.analysis.inference.pool import Pool, Targets, join, measure
from jaxabc.analysis.inference.routes import Fit, Lesson, Likelihood, View, choose_share
from jaxabc.analysis.inference.scouting import is_unusual, scout
from jaxabc.analysis.inference.source import Source
from jaxabc.analysis.inference.surrogate import Surrogate
from jaxabc.analysis.inference.tempering import Proposal
from jaxabc.core.pytrees import select, take
from jaxabc.core.status import SamplingError, Status
from jaxabc.core.weights import effective_size

FEWEST_ROWS = 100

_MOST_ROWS, _MOST_NUMBERS = 300_000, 30_000_000
_MOST_SEARCHES, _SEARCHING_SHARE = 24, 0.6
_SCOUTING_SHARE, _MOST_SCOUTING = 0.3, 150_000
_FEWEST_FOCUSED = 2500
# Proposals follow the draws more than their weights, so that strays cannot keep them broad.
_LARGEST_GUIDING_WEIGHT = 6.0
_MOST_INVALID, _LARGEST_CHUNK = 5000, 2**16
_MOST_RECORDS = 12
_MOST_SMALL = 20_000  # Of a budget or a pool, which then gets small batches or more networks.


class Plan(NamedTuple):
    """One round's shares of the simulations and of the time that are left, and its other limits."""

    simulations: float
    time: float
    steps: float
    most_simulations: float = math.inf


# Searching rounds are cheap. They, and the first refining round, repeat while the posterior
# shrinks. The last round trains an ensemble.
SEARCH = Plan(simulations=0.06, time=0.08, steps=400, most_simulations=20_000)
REFINE = (Plan(0.25, 0.2, 1200), Plan(0.4, 0.25, 2000), Plan(1.0, 1.0, 6000))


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


class State(NamedTuple):
    """After a whole round.

    Attributes:
        pool: The simulations near the observation.
        simulated: A fair sample of all the simulations.
        fits: One; or at the end several, whose differences show how much a result owes to chance.
            The rows fall into `folds`, and fit i has not learned from fold i.
        used: Which summaries the networks see; None for all.
        stage: 0 while searching, then the number of the next round of `REFINE`, from 1.
        log_volume: Of the posterior so far: minus the mean log density of `proposal` on it.
        narrowing: How much the last round shrank that, for each coordinate.
        scouted: The simulations spent on finding where to start.
    """

    status: Any = Status.RUNNING
    rounds: tuple[Record, ...] = ()
    pool: Any = None
    simulated: Any = None
    fits: tuple[Fit, ...] = ()
    folds: int = 1
    used: np.ndarray | None = None
    likelihood: Likelihood | None = None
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
    def share(self) -> float:
        """The power of the learned likelihood in the posterior."""
        return self.likelihood.share if self.likelihood else 0.0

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
    """A run's fixed inputs and its budget. Without `max_seconds`, nothing reads the clock.

    Attributes:
        start: Valid draws of the prior that serve as the pilot, and how many were drawn for them.
    """

    source: Source
    observed: np.ndarray
    num_samples: int
    max_simulations: float
    max_seconds: float
    start: tuple[Pool, int] | None = None
    targets: Any = None

    def __post_init__(self) -> None:
        self.started = time.monotonic()
        self.deadline = self.started + self.max_seconds
        self.capacity = max(most_rows(len(self.observed)), min(10 * self.num_samples, 10**6))

    @property
    def left(self) -> float:
        """The simulations that may still be made."""
        return self.max_simulations - self.source.made

    def step(self, state: State) -> State:
        """One round."""
        plan, now = REFINE[state.stage - 1] if state.stage else SEARCH, time.monotonic()
        reserve = min(0.1 * self.max_seconds, 0.5 + 2e-4 * self.num_samples)  # For the result.
        seconds = max(self.deadline - now - reserve, 0) * plan.time
        fewest = min(1000, self.max_simulations / (6 if state.rounds else 4), self.left)
        count = min(max(self.left * plan.simulations, fewest), plan.most_simulations)
        invalid = self.source.invalid
        if self.start and not state.rounds:
            whole = simulated = self.start[0].shuffled()
            latest, drawn = whole.points, self.start[1]
            invalid -= drawn - len(whole)
        else:
            whole, simulated, latest, drawn = self._simulate(state, count, 0.3 * seconds)
        record = Record(state.proposal, drawn, self.source.made, len(whole))
        state = state._replace(pool=whole, simulated=simulated, rounds=(*state.rounds, record))
        # A likelihood that is learned from the valid simulations would not know of the others.
        state = self._learn(
            state, latest if self.source.invalid == invalid else None, plan, now + seconds
        )
        state = self._propose(state)
        if plan is REFINE[-1]:
            return state._replace(status=Status.SUCCESS)
        if len(state.rounds) == 1:  # Compiling counts, but leaves half the time for the work.
            self.deadline = max(self.deadline, time.monotonic() + self.max_seconds / 2)
            state = self._scout(state, whole)
        return state._replace(stage=self._next_stage(state))

    def _next_stage(self, state: State) -> int:
        if time.monotonic() > self.deadline or self.left < min(1500, self.max_simulations / 4):
            return len(REFINE)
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

    def _simulate(
        self, state: State, count: float, seconds: float
    ) -> tuple[Pool, Pool, np.ndarray, int]:
        """The pool with new simulations, less the rows that are now too far to be of use; the fair
        sample; some of the new points; and the number drawn.

        Rows are only ever chosen by their summaries, which leaves the distribution of the
        parameters given the summaries as it was.
        """
        parts, timed = [state.pool] if state.rounds else [], seconds < math.inf
        radius, drawn, made = math.inf, 0, self.source.made
        size = 64 if timed else _LARGEST_CHUNK if state.rounds else _MOST_INVALID
        deadline, recent = math.inf, list[Any]()
        fair, latest = [state.simulated] if state.rounds else [], list[Any]()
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
            fair.append(new)
            latest += [new.points[: 2**12]] * (len(latest) < 8)
            if sum(map(len, fair)) > 1.5 * self.capacity:
                fair = [join(fair).shuffled(self.capacity)]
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
        simulated = join(fair).shuffled(self.capacity)
        points = np.concatenate([simulated.points[:0], *latest])
        return pool.nearest(self.capacity).shuffled(), simulated, points, drawn

    def _draw(self, state: State, count: int) -> tuple[Pool, int]:
        points, rows, drawn = self.source.draw(count, state.proposal)
        new = Pool.of(self.source.rng, points, rows.records, rows.summaries)
        if state.measures:
            new = measure(self.source.simulations.engine, state.transport, new)
        return new, drawn

    def _learn(self, state: State, latest: np.ndarray | None, plan: Plan, deadline: float) -> State:
        """The state with new networks, and the pool as they measure it."""
        self.targets = self.targets or Targets.of(state.pool, _MOST_RECORDS)
        simulated, is_last = state.simulated, plan is REFINE[-1]
        used = informative(simulated.points, simulated.summaries)
        used = None if is_last and state.used is None else used
        pool = state.pool
        if not state.stage:
            pool = pool.around(self.observed, max(len(pool) // 4, _FEWEST_FOCUSED), used)
        count = (4 if len(pool) <= _MOST_SMALL else 2) if is_last else 1
        folds = 5 if len(pool) <= _MOST_SMALL else 10
        choices = [used] * count if is_last or used is None else [used, None]
        fit = functools.partial(Fit.of, pool, self.targets, self.observed)
        jobs: list[Any] = [(functools.partial(fit, x), i % count) for i, x in enumerate(choices)]
        view = None
        is_worthwhile = not is_last or state.share or len(pool) <= _MOST_SMALL / 4
        if latest is not None and len(latest) > 20 and not pool.records and is_worthwhile:
            view = View.of(simulated, latest, self.source.space.logits, used)
        if view:
            jobs += [(functools.partial(view.learn, simulated), i) for i in range(count)]
        timed = state.stage and self.max_seconds < math.inf
        limits = (math.inf if timed else plan.steps, deadline if state.fits else math.inf)
        found = self._train(jobs, folds, *limits)
        fits, networks = found[: len(choices)], found[len(choices) :]
        if len(choices) > count:  # Those that were screened out must earn their place.
            fits, used = (
                (fits[1:], None) if fits[1].loss < fits[0].loss - MARGIN else (fits[:1], used)
            )
        pool = measure(self.source.simulations.engine, fits[0].transport, pool)
        rounds = (*state.rounds[:-1], state.rounds[-1]._replace(kept=len(pool)))
        state = state._replace(
            pool=pool, rounds=rounds, fits=tuple(fits), folds=folds, used=used, likelihood=None
        )
        if not view or state.is_remote():
            return state
        likelihood, near = Likelihood(view, networks), pool.nearest(_MOST_SMALL)
        share = choose_share(
            fits, likelihood, near, folds, simulated.points, lambda x: self._log_terms(state, x)[1]
        )
        return state._replace(likelihood=likelihood._replace(share=share))

    def _train(self, jobs: list[Any], folds: int, steps: float, deadline: float) -> list[Any]:
        """Run each function of a `Lesson` for its fold, two at a time."""
        now, batch_size = time.monotonic(), 128 if self.max_simulations <= _MOST_SMALL else 512

        def run(number: int, rng: np.random.Generator, stop: threading.Event) -> Any:
            function, fold = jobs[number]
            end = now + (deadline - now) * (number // 2 + 1) / -(-len(jobs) // 2)
            return function(Lesson(rng, fold, folds, steps, batch_size, end, stop))

        return in_threads(run, self.source.rng, len(jobs))

    def surrogate(self, state: State) -> Surrogate:
        """The posterior as this state's networks give it."""
        return Surrogate(
            [fit.transport for fit in state.fits],
            state.likelihood,
            self.observed,
            functools.partial(self._log_terms, state),
            state.pool.points.shape[1],
            _box(state.simulated if state.share else state.pool),
        )

    def draws(self, state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of targets from the surrogate, and their weights."""
        broad = state.rounds[-1].proposal
        if state.share and broad is None:
            points = self.source.prior_points()
            broad = self.source.around(points, np.ones(len(points)))
        return self.surrogate(state).draw(self.source.rng, count, broad if state.share else None)

    def _propose(self, state: State) -> State:
        near = state.pool.nearest(np.clip(len(state.pool) // 5, 1000, 6000))
        if state.is_remote():  # Approach it by plain rejection, until the network can be trusted.
            count = max(len(state.pool) // 10, FEWEST_ROWS)
            near = state.pool.around(self.observed, count, state.used)
            points, weights = near.points, np.full(len(near), 1 / len(near))
        elif state.share:
            points, weights = self.draws(state, 2000)
        else:
            near, log_weights = self.adjusted(state, near)
            points, weights = near.points, weighting.capped(log_weights, _LARGEST_GUIDING_WEIGHT)[0]
        proposal = self.source.around(points, weights)
        log_volume = -float(weights @ proposal.log_prob(points))
        narrowing = (state.log_volume - log_volume) / points.shape[1]
        ess, radius = float(effective_size(weights)), float(near.distances.max())
        spreads = np.sqrt(weights @ (points - weights @ points) ** 2)
        rounds = (
            *state.rounds[:-1],
            state.rounds[-1]._replace(radius=radius, ess=ess, spreads=spreads),
        )
        return state._replace(
            proposal=proposal, log_volume=log_volume, narrowing=narrowing, rounds=rounds
        )

    def adjusted(self, state: State, near: Pool, fit: int | None = None) -> tuple[Pool, np.ndarray]:
        """Rows moved to the observation, and their log weights: by one `fit`, or each by a fit
        that did not learn from it, as far as there is one.

        The moved draws follow the posterior under the mixture g of all rounds' proposals. So each
        is weighted by prior / g at the place that it was moved to. A stray is left as drawn.
        """
        targets, count = self.targets.gather(self.source.rng, near), len(state.fits)
        movers = near.side(state.folds) % count if fit is None else np.full(len(near), fit)
        for i in np.unique(movers):
            own = movers == i
            targets[own] = state.fits[i].transport.move(near.summaries[own], targets[own])
        moved = self.targets.scatter(near, targets)
        moved = moved.replace(points=moved.points.clip(*_box(state.pool)))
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
        with np.errstate(invalid="ignore"):
            return np.subtract(*self._log_terms(state, points))

    def _log_terms(self, state: State, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log densities of the prior, and of all proposals up to a constant."""
        log_prior = self.source.decode(points)[1].astype(float)
        terms = [
            math.log(past.drawn)
            + (log_prior if past.proposal is None else past.proposal.log_prob(points))
            for past in state.rounds
            if past.drawn
        ]
        return log_prior, np.logaddexp.reduce(terms, axis=0)


def most_rows(num_summaries: int) -> int:
    """How many simulations a pool holds, unless very many draws are wanted."""
    return min(_MOST_ROWS, _MOST_NUMBERS // num_summaries)


def _box(pool: Pool) -> tuple[np.ndarray, np.ndarray]:
    """Beyond all that was simulated, a network has nothing to go on."""
    low, high = pool.points.min(axis=0), pool.points.max(axis=0)
    return low - (high - low) / 4, high + (high - low) / 4
