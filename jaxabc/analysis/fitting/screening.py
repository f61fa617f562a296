"""Finds summaries that seem to have nothing to do with the parameters.

A summary can be useless alone and useful beside another, so this only suggests which to leave out.
Held-out simulations decide.
"""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

MARGIN = 0.05
"""In nats: what the summaries that seem useless must gain to be kept."""

_MOST_ROWS = 8000
_FALSE_ALARMS = 0.05
_FEWEST_DROPPED, _SMALLEST_SHARE = 4, 0.3


def informative(points: np.ndarray, summaries: np.ndarray) -> np.ndarray | None:
    """Which summaries change in place or spread with the place or size of a parameter; None unless
    that would leave out many of them, and keep some."""
    first, second = (_features(x[:_MOST_ROWS]) for x in (summaries, points))
    scores = np.abs(first.T @ second).max(axis=1).reshape(2, -1).max(axis=0)
    level = _FALSE_ALARMS / (2 * first.shape[1] * second.shape[1])
    used = scores / len(first) ** 0.5 > -NormalDist().inv_cdf(level)
    dropped = np.count_nonzero(~used)
    return (
        used
        if used.any() and dropped >= max(_FEWEST_DROPPED, _SMALLEST_SHARE * len(used))
        else None
    )


def screened(
    targets: np.ndarray,
    summaries: np.ndarray,
    loss: Callable[[np.ndarray | None], float],
    margin: float = MARGIN,
) -> np.ndarray | None:
    """The `informative` summaries, unless a trial's held-out `loss` is clearly lower with all."""
    used = informative(targets, summaries)
    return None if used is None or loss(None) < loss(used) - margin else used


def _features(rows: np.ndarray) -> np.ndarray:
    """Each column's ranks, and their distances from the middle, with mean 0 and variance 1."""
    ordered = np.sort(rows.T, axis=1)
    ranks = np.transpose(
        [
            x.searchsorted(y) + x.searchsorted(y, "right")
            for x, y in zip(ordered, rows.T, strict=True)
        ]
    )
    both = np.hstack([ranks, (ranks - len(rows)) ** 2]).astype(np.float32)
    return (both - both.mean(axis=0)) / (both.std(axis=0) + 1e-3)
