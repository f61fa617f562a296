"""How much the result of `infer` owes to its key.

Few draws are not the main cause. The networks are, and they make much the same error in every
draw. So several are trained, each without some of the simulations, and the spread between the means
that they give stands for that error.
"""

import functools
from typing import Any

import numpy as np

from jaxabc.analysis.fitting.networks import in_chunks
from jaxabc.analysis.fitting.transport import expected_targets
from jaxabc.analysis.inference import weighting
from jaxabc.analysis.inference.rounds import Run, State
from jaxabc.core.pytrees import take

Samples = dict[str, np.ndarray]

_MOST_COMPARED = 4000
# The networks share their proposals and most of their rows. See benchmarks/verdicts.py.
_MARGIN = 1.2


def of_means(
    run: Run,
    state: State,
    samples: Samples,
    weights: np.ndarray,
    means: list[Samples],
    usual: float,
) -> dict[str, Any]:
    """Diagnostics for the weighted `samples`, given each network's `means`, and the `usual` spread
    between those in posterior sds, if more is known of it."""
    weights, names = weights / weights.sum(), run.source.space.model.parameter_names
    spreads = {name: _moments(x, weights)[1] for name, x in samples.items()}
    if len(means) < 2:  # Ctrl-C stopped the run early, so the error may be anything.
        means, usual = means * 2, 1.0
    gaps = {
        name: np.std([each[name] for each in means], axis=0, ddof=1) / (x + 1e-300) * (x > 0)
        for name, x in spreads.items()
    }
    usual = max(usual, np.mean(np.concatenate([gaps[name].ravel() for name in names]) ** 2) ** 0.5)
    errors = {
        name: np.hypot(np.linalg.norm(weights), _MARGIN * np.maximum(gap, usual))
        for name, gap in gaps.items()
    }
    return {f"mean_se/{name}": spreads[name] * errors[name] for name in samples} | {
        "relative_error": max(errors[name].max(initial=0) for name in names),
        "narrowing": state.most_narrowed,
    }


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.tensordot(weights, values.astype(float), 1)
    return mean, np.sqrt(np.tensordot(weights, (values - mean) ** 2, 1))


def _means(samples: Samples, weights: np.ndarray) -> Samples:
    return {name: _moments(x, weights)[0] for name, x in samples.items()}


def of_density(
    run: Run, state: State, rows: np.ndarray, samples: Samples, weights: np.ndarray
) -> tuple[list[Samples], float]:
    """The means by each member of the ensemble, from draws of the whole."""
    each = run.surrogate(state).log_densities(rows)
    logs = each - each.mean(axis=0) + np.log(weights)
    return [_means(samples, weighting.capped(x, 100)[0]) for x in logs], 0.0


def of_moves(run: Run, state: State, count: int) -> tuple[list[Samples], float]:
    """The means if each network moves all the nearest `count` rows; and the usual spread between
    the networks, over the nearby summaries that might have been the observation."""
    near = state.pool.nearest(count)
    near = take(near, slice(None, None, -(-len(near) // _MOST_COMPARED)))
    means = []
    for fit in range(len(state.fits)):
        moved, log_weights = run.adjusted(state, near, fit)
        weights = weighting.capped(log_weights)[0]
        means.append(_means(run.source.decode(moved.points)[0] | moved.records, weights))
    expected = [
        in_chunks(functools.partial(expected_targets, fit.transport.network), near.summaries)
        for fit in state.fits
    ]
    apart = np.std(expected, axis=0, ddof=len(means) > 1)[:, : near.points.shape[1]]
    # A quantile, since they part widely at a few far rows that weigh next to nothing.
    nearby = np.quantile(apart, 0.68, axis=0) / (_moments(moved.points, weights)[1] + 1e-300)
    return means, float(np.mean(nearby**2) ** 0.5)
