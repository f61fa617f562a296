"""Importance weights for adjusted draws: capping them, choosing a tolerance, and thinning."""

import numpy as np

from jaxabc.core.weights import effective_size

LARGEST_WEIGHT = 30.0
"""In units of the mean weight."""


def strays(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Which draws were moved to where no simulation bears them out, given their log weights.

    Between two modes, say, the network leaves a little mass and the proposals next to none, so a
    draw that lands there weighs more than any did where it was simulated. If most draws gain
    weight, it is the proposals that missed, and only those far above the rest are strays.
    """
    return after > max(before.max(), np.quantile(after, 0.95) + np.log(4))


def capped(log_weights: np.ndarray, largest: float = LARGEST_WEIGHT) -> tuple[np.ndarray, float]:
    """Weights of sum 1, none above `largest` times the mean; and the share of draws cut.

    One draw from where few proposals reached would otherwise take much of the weight.
    """
    weights = np.exp(np.asarray(log_weights, float) - log_weights.max())
    cap = _level(weights, np.count_nonzero(weights) / largest)
    kept = np.minimum(weights, cap)
    return kept / kept.sum(), float(np.mean(weights > cap))


def _level(weights: np.ndarray, total: float) -> float:
    """The level c at which Σ min(w / c, 1) = total."""
    ordered = np.sort(weights)[::-1]
    above = np.arange(int(np.ceil(total)))
    levels = np.cumsum(ordered[::-1])[::-1][above] / (total - above)
    return float(levels[np.argmax(ordered[above] <= levels * (1 + 1e-12))])


def flattening(log_weights: np.ndarray, share: float) -> float:
    """About the largest power of the weights, up to 1, that leaves this effective share of those
    that are not zero."""
    live, power = log_weights[log_weights > -np.inf] - log_weights.max(), 1.0
    while effective_size(np.exp(power * live)) < share * len(live):
        power *= 0.8
    return power


def fewest_rows(log_weights: np.ndarray, wanted: float) -> int:
    """About the shortest run of first rows with an effective size of `wanted`; or else all."""
    count = int(wanted)
    while count < len(log_weights):
        first = log_weights[:count]
        if first.max() > -np.inf and effective_size(capped(first)[0]) >= wanted:
            return count
        count += count // 10 + 1
    return len(log_weights)


def thin(
    rng: np.random.Generator, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` different rows and their new weights, without bias.

    Rows above a level keep their weight. Of the others a systematic sample is kept, each with the
    level as its weight (Fearnhead and Clifford 2003).
    """
    live = np.flatnonzero(weights > 0)
    if len(live) <= count:
        return live, weights[live]
    level = _level(weights, count)
    ends = np.cumsum(np.minimum(weights[live] / level, 1))
    chosen = live[np.searchsorted(ends, rng.uniform(1e-6, 1 - 1e-6) + np.arange(count))]
    return chosen, np.maximum(weights[chosen], level)
