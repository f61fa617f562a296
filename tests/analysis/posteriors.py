"""Posteriors made by hand, so that what a plot or a table must show is known exactly."""

import numpy as np

from jaxabc import Posterior, Status
from jaxabc.core import counts
from jaxabc.core.priors.supports import Support
from jaxabc.core.results.posterior import Info


def posterior_of(samples, weights=None, *, num_chains=None, supports=None, **fields):
    size = len(next(iter(samples.values())))
    weights = np.ones(size) if weights is None else np.asarray(weights, float)
    supports = supports or (Support(),) * len(samples)
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights).astype(np.float32)
    values = {
        "summaries": np.arange(2.0 * size).reshape(size, 2),
        "distances": np.arange(size) / size,
        "epsilon": 1.0,
        "observed": np.array([3.0, 4.0]),
        "distance": None,
        "ess": weights.sum() ** 2 / np.sum(weights**2),
        "log_evidence": np.nan,
        "log_evidence_se": np.nan,
        "simulation_count": counts.from_int(5000),
        "invalid_count": counts.from_int(0),
        "status_code": np.int32(Status.SUCCESS),
        "history": {},
        "diagnostics": {},
        "info": Info("hand", tuple(samples), ("a", "b"), supports, num_chains=num_chains),
    }
    return Posterior(samples=samples, log_weights=log_weights, **values | fields)
