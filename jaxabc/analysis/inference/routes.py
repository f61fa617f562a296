"""The two densities that `infer` can learn, and how held-out simulations choose between them.

The posterior route learns the parameters given the summaries (Papamakarios and Murray 2016), and
the likelihood route the summaries given the parameters (Papamakarios, Sterratt and Murray 2019).
Either can be far simpler than the other.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc.analysis.fitting.conditional import SMALLEST_GAIN, Conditional, Family
from jaxabc.analysis.fitting.networks import Scaler, in_chunks
from jaxabc.analysis.fitting.transport import Transport
from jaxabc.analysis.inference.pool import Pool, Targets
from jaxabc.core.pytrees import float_dtype, take

MOST_SUMMARIES = 24
"""The likelihood of more is not learned."""

_HIDDEN = (64, 64, 64)
_EPOCHS, _FEWEST_STEPS = 100, 400
_SHARES = np.linspace(0, 1, 5)
_JUDGED, _RIVALS = 256, 1792


class Lesson(NamedTuple):
    """The limits of one network's training. It never learns from the rows of its own `fold`."""

    rng: np.random.Generator
    fold: int
    folds: int
    steps: float
    batch_size: int
    deadline: float
    stop: threading.Event

    def split(self, pool: Pool) -> tuple[Pool, int]:
        """The rows with those held out first, and how many those are."""
        learned = pool.side(self.folds) != self.fold
        held = int(np.clip(np.count_nonzero(~learned), 1, len(pool) - 1))
        return take(pool, np.argsort(learned, kind="stable")), held

    def learn(
        self, family: Family, given: np.ndarray, targets: np.ndarray, held: int, used: Any = None
    ) -> tuple[Conditional, float, float]:
        """The density, its held-out loss, and what a network gains over a linear regression."""
        data = (given, targets, np.ones(len(given), float_dtype()))
        network = Conditional.start(self.rng, family, *data, hidden=_HIDDEN, held=held, used=used)
        steps = min(self.steps, max(_EPOCHS * len(given) / self.batch_size, _FEWEST_STEPS))
        return network.learn(
            self.rng,
            *data,
            held=held,
            max_steps=steps,
            batch_size=self.batch_size,
            deadline=self.deadline,
            stop=self.stop,
        )


class Fit(NamedTuple):
    """A density of the parameters, its held-out loss, and its gain over a linear regression."""

    transport: Transport
    loss: float
    gain: float

    @classmethod
    def of(
        cls, pool: Pool, targets: Targets, observed: np.ndarray, used: Any, lesson: Lesson
    ) -> "Fit":
        """Learn it from the summaries that are `used`."""
        pool, held = lesson.split(pool)
        rows = targets.gather(lesson.rng, pool)
        network, *scores = lesson.learn(Family.of(rows.shape[1]), pool.summaries, rows, held, used)
        return cls(Transport.to(lesson.rng, network, observed), *scores)


class View(NamedTuple):
    """How the likelihood's networks see a simulation.

    Attributes:
        logits: The coordinates that are put back between their bounds, as a simulator sees them.
        low, high: The box of such inputs that is learned. Choosing rows by their parameters leaves
            the likelihood as it is, as choosing them by their summaries leaves the posterior.
        columns: The summaries that are learned.
        steps: The spacing of each that lies on a grid, over which it is spread; otherwise 0.
    """

    logits: np.ndarray
    low: np.ndarray
    high: np.ndarray
    columns: np.ndarray
    steps: np.ndarray
    scaler: Any

    @classmethod
    def of(
        cls, simulated: Pool, latest: np.ndarray, logits: np.ndarray, used: Any
    ) -> "View | None":
        """The view of the box around the `latest` points; None if there is no use in it."""
        none = np.zeros(0)
        view = cls(logits, none, none, none, none, None)
        low, high = (extreme(view.inputs(latest), axis=0) for extreme in (np.min, np.max))
        view = view._replace(low=low - (high - low) / 10, high=high + (high - low) / 10)
        summaries = simulated.summaries[view.contains(simulated.points)][:20_000]
        columns = np.flatnonzero((np.ptp(summaries, axis=0) > 0) & (used is None or used))
        if not 0 < len(columns) <= MOST_SUMMARIES:
            return None
        steps = np.array([_spacing(x) for x in summaries.T[columns]], float_dtype())
        view = view._replace(columns=columns, steps=steps)
        spread = view.spread(np.random.default_rng(0), summaries)
        return view._replace(scaler=Scaler.fit(spread, reach=8.0))

    def inputs(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.logits, np.tanh(points / 2), points).astype(float_dtype())

    def contains(self, points: np.ndarray) -> np.ndarray:
        inputs = self.inputs(points)
        return np.all((inputs >= self.low) & (inputs <= self.high), axis=1)

    def spread(self, rng: np.random.Generator, summaries: np.ndarray) -> np.ndarray:
        noise = rng.random((len(summaries), len(self.columns)), np.float32) - 0.5
        return summaries[:, self.columns] + self.steps * noise

    def targets(self, summaries: np.ndarray) -> np.ndarray:
        return self.scaler(summaries[:, self.columns])

    def learn(self, simulated: Pool, lesson: Lesson) -> Conditional:
        """A density of the summaries."""
        pool, held = lesson.split(take(simulated, self.contains(simulated.points)))
        size, targets = len(self.columns), self.scaler(self.spread(lesson.rng, pool.summaries))
        family = Family(size, 8 if size <= 4 else 3 if size <= 12 else 1, correlated=True)
        return lesson.learn(family, self.inputs(pool.points), targets, held)[0]


def _spacing(column: np.ndarray) -> float:
    values = np.unique(column)
    gaps = np.diff(values)
    return float(gaps.min()) if len(values) < 0.8 * len(column) else 0.0


class Likelihood(NamedTuple):
    """The networks of the summaries, and the power of their part in the posterior."""

    view: View
    networks: Sequence[Conditional]
    share: float = 0.0

    def log_values(self, observed: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The log likelihood at each point, up to a constant: a row for each network."""
        target, inputs = self.view.targets(observed[None]), self.view.inputs(points)
        return np.array(
            [
                in_chunks(functools.partial(_log_prob, n, targets=target), inputs)
                for n in self.networks
            ]
        )


_log_prob, _log_pairs = jax.jit(Conditional.log_prob), jax.jit(Conditional.log_prob_pairs)


def choose_share(
    fits: Sequence[Fit],
    likelihood: Likelihood,
    near: Pool,
    folds: int,
    rivals: np.ndarray,
    log_proposal: Callable[[np.ndarray], np.ndarray],
) -> float:
    """The power of the likelihood route, from 0 to 1; the posterior route has the rest.

    Each held-out simulation near the observation must pick its own parameters from among `rivals`,
    which were proposed alike. The log probability of doing so is a proper score for either route,
    and needs no normalising constant. The likelihood gets the least share that is not clearly worse
    than the best.
    """
    view, scores = likelihood.view, []
    rivals = rivals[view.contains(rivals)]
    rivals = rivals[np.arange(_RIVALS) % len(rivals)]
    known = log_proposal(rivals)
    for fold, (fit, network) in enumerate(zip(fits, likelihood.networks, strict=False)):
        held = np.flatnonzero((near.side(folds) == fold) & view.contains(near.points))
        count = min(max(len(held) // 2, min(len(held), _JUDGED // 2)), 2 * _JUDGED)
        for start in range(0, count, _JUDGED):
            rows = take(near, held[np.arange(start, start + _JUDGED) % count])
            points = np.concatenate([rows.points, rivals])
            direct = np.asarray(_log_pairs(fit.transport.network, rows.summaries, points))
            direct = direct - np.append(log_proposal(rows.points), known).astype(direct.dtype)
            other = _log_pairs(network, view.inputs(points), view.targets(rows.summaries)).T
            scores.append(np.asarray(_log_chances(direct, other))[:, : count - start])
    each = np.hstack(scores) if scores else np.zeros((len(_SHARES), 0))
    each = each[:, np.isfinite(each).all(axis=0)]
    if each.shape[1] < 20:
        return 0.0
    losses = each[each.mean(axis=1).argmax()] - each
    margins = losses.std(axis=1) / each.shape[1] ** 0.5 + SMALLEST_GAIN
    return float(_SHARES[np.argmax(losses.mean(axis=1) <= margins)])


@jax.jit
def _log_chances(direct: jax.Array, other: jax.Array) -> jax.Array:
    def at(share: jax.Array) -> jax.Array:
        logs = (1 - share) * direct + share * other
        own = logs.diagonal()
        return own - jax.numpy.logaddexp(own, jax.nn.logsumexp(logs[:, _JUDGED:], axis=1))

    return jax.lax.map(at, _SHARES.astype(direct.dtype))
