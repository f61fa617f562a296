"""How much the result of `infer` owes to its key.

Few draws are not the main cause. The networks are, and they make much the same error in every
draw. So two are trained apart, and each moves the same draws: the result uses both, so its error
is about half the difference between them.
"""

import functools
from typing import Any

import numpy as np

from jaxabc.analysis.fitting.networks import in_chunks
from jaxabc.analysis.fitting.transport import expected_targets
from jaxabc.analysis.inference import weighting
from jaxabc.analysis.inference.rounds import Run, State
from jaxabc.core.pytrees import take

_MOST_COMPARED = 4000
# The two share their proposals, and one difference is a noisy measure. See benchmarks/verdicts.py.
_MARGIN = 1.5


def of_means(
    run: Run, state: State, count: int, samples: dict[str, np.ndarray], weights: np.ndarray
) -> dict[str, Any]:
    """Diagnostics for the weighted `samples`, which were made from the nearest `count` rows."""
    weights = weights / weights.sum()
    spreads = {name: _moments(x, weights)[1] for name, x in samples.items()}
    variances = {name: np.full(x.shape, weights @ weights) for name, x in spreads.items()}
    gaps, typical = _disagreement(run, state, count, spreads)
    for name, gap in gaps.items():
        variances[name] += _MARGIN**2 * np.maximum(gap, typical) ** 2 / 4
    own = [variances[name].max(initial=0) for name in run.source.space.model.parameter_names]
    return {f"mean_se/{name}": spreads[name] * variances[name] ** 0.5 for name in samples} | {
        "relative_error": max(own) ** 0.5,
        "narrowing": state.most_narrowed,
    }


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.tensordot(weights, values.astype(float), 1)
    return mean, np.sqrt(np.tensordot(weights, (values - mean) ** 2, 1))


def _disagreement(
    run: Run, state: State, count: int, spreads: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], float]:
    """In posterior sds, the difference between the two fits' means; and its usual size, over the
    parameters and over the nearby summaries that might have been the observation."""
    near = state.pool.nearest(count)
    near = take(near, slice(None, None, -(-len(near) // _MOST_COMPARED)))
    if len(state.fits) < 2:  # The clock stopped the run early, so the error may be anything.
        return {name: np.zeros(x.shape) for name, x in spreads.items()}, 1.0
    means = []
    for fit in (0, 1):
        moved, log_weights = run.adjusted(state, near, fit)
        weights = weighting.capped(log_weights)[0]
        samples = run.source.decode(moved.points)[0] | moved.records
        means.append({name: _moments(x, weights)[0] for name, x in samples.items()})
    gaps = {
        n: np.abs(means[0][n] - means[1][n]) / (x + 1e-300) * (x > 0) for n, x in spreads.items()
    }
    first, second = (
        in_chunks(functools.partial(expected_targets, fit.transport.network), near.summaries)
        for fit in state.fits
    )
    size = near.points.shape[1]
    # A quantile, since the two part widely at a few far rows that weigh next to nothing.
    nearby = np.quantile(np.abs(first - second)[:, :size], 0.68, axis=0)
    nearby /= _moments(moved.points, weights)[1] + 1e-300
    seen = np.concatenate([gaps[name].ravel() for name in run.source.space.model.parameter_names])
    return gaps, float(np.sqrt(max(np.mean(seen**2), np.mean(nearby**2))))
