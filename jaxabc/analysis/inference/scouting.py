"""Finds where to start, when next to nothing from the prior looks like the observation.

A network can only extrapolate to such an observation, and one Gaussian cannot follow the ridges
and plateaus that lead there. So a population of Markov chains walks in: each step drops those
furthest by `RankDistance`, and moves the rest by differences between them (ter Braak 2006), within
the prior and that distance. It only suggests a proposal; no result rests on its having mixed.
"""

import time

import numpy as np

from jaxabc.analysis.fitting.regression import outside_range
from jaxabc.analysis.inference.ranks import RankDistance
from jaxabc.analysis.inference.source import Source

_FEWEST_CHAINS, _MOST_CHAINS, _STEPS = 100, 1000, 150
_MOST_DROPPED, _STALLED, _LEAPS = 0.4, 0.05, 0.1


def is_unusual(summaries: np.ndarray, observed: np.ndarray) -> bool:
    """Whether the observation is unlike these simulations."""
    outside = outside_range(summaries, observed, np.ones(len(summaries), bool)).any()
    return bool(outside) or RankDistance(summaries, observed).finds_unusual(summaries)


def scout(
    source: Source,
    points: np.ndarray,
    summaries: np.ndarray,
    observed: np.ndarray,
    *,
    budget: float,
    deadline: float,
) -> np.ndarray | None:
    """Points whose simulations are like the observation, or as nearly so as the budget allows,
    starting from draws of the prior; None if the budget is too small to try."""
    count = int(min(budget / _STEPS, _MOST_CHAINS, len(points) / 2))
    if count < _FEWEST_CHAINS:
        return None
    rng, stop, recent = source.rng, source.made + budget, summaries
    chosen = np.argsort(RankDistance(summaries, observed)(summaries), kind="stable")[:count]
    points, summaries, rate = points[chosen], summaries[chosen], _MOST_DROPPED
    log_priors = source.decode(points)[1]
    for _ in range(1, 4 * _STEPS):
        if source.made + count > stop or rate < _STALLED or time.monotonic() > deadline:
            break
        distance = RankDistance(recent, observed)
        distances = distance(summaries)
        # No more are dropped than the moves replace, or a few would soon be all that is left.
        kept = np.argsort(distances, kind="stable")[: round(count * (1 - min(rate, _MOST_DROPPED)))]
        rows = np.concatenate([kept, rng.choice(kept, count - len(kept))])
        points, summaries, log_priors = points[rows], summaries[rows], log_priors[rows]
        proposed, log_ratios = _propose(rng, points, source.space.logits)
        params, new_priors = source.decode(proposed)
        tried = np.flatnonzero(-rng.exponential(size=count) < new_priors - log_priors + log_ratios)
        valid, found = source.simulate({name: x[tried] for name, x in params.items()})
        near = distance(found.summaries) <= distances[kept[-1]]
        moved = tried[valid][near]
        points[moved], log_priors[moved] = proposed[moved], new_priors[moved]
        summaries[moved] = found.summaries[near]
        rate += (len(moved) / count - rate) / 2
        recent = np.concatenate([found.summaries, recent])[: max(len(found.summaries), count)]
    return points


def _propose(
    rng: np.random.Generator, points: np.ndarray, logits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New points, and the log Hastings ratios. A parameter between two bounds moves on its own
    scale, on which a ridge that is straight stays so."""
    count, size = points.shape
    own = np.where(logits, np.tanh(points.astype(float) / 2), points)
    moving = rng.random((count, size)) < rng.choice([1.5 / size, 0.3, 1], (count, 1))
    moving[np.arange(count), rng.integers(size, size=count)] = True
    lengths = 2.38 / np.sqrt(2 * moving.sum(axis=1)) * 2 ** rng.uniform(-2, 0, count)
    leaps = rng.random(count) < _LEAPS  # A whole difference carries a chain to another mode.
    moving[leaps], lengths[leaps] = True, 1
    first, second = own[rng.integers(count, size=(2, count))]
    new = own + moving * lengths[:, None] * (first - second)
    inside = np.all(np.abs(new[:, logits]) < 1, axis=1) & np.all(np.abs(own[:, logits]) < 1, axis=1)
    new[~inside] = own[~inside] = 0
    log_ratios = np.sum(np.log1p(-(own[:, logits] ** 2)) - np.log1p(-(new[:, logits] ** 2)), axis=1)
    new[:, logits] = 2 * np.arctanh(new[:, logits])
    return new.astype(points.dtype), np.where(inside, log_ratios, -np.inf)
