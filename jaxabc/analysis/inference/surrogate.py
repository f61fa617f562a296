"""The posterior as the networks give it, and any number of draws from it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxabc.analysis.fitting.transport import Transport
from jaxabc.analysis.inference import weighting
from jaxabc.analysis.inference.routes import Likelihood
from jaxabc.analysis.inference.tempering import Proposal
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.status import SamplingError
from jaxabc.core.weights import effective_size

_BATCH, _KEPT_SHARE, _MOST_STAGES = 8192, 0.15, 16
_MOST_TRIED = 40  # For each draw that is wanted.


@dataclasses.dataclass(frozen=True)
class Surrogate:
    """prior × (q / g)^(1 − share) × likelihood^share, over rows of the networks' targets.

    q is the posterior that was learned under the mixture g of all proposals. The networks of a
    route are joined by their geometric mean, which averages their errors and keeps their width.

    Attributes:
        log_terms: Gives log prior and log g of points.
        size: The length of a point: the rest of a row holds records.
        box: The least and greatest rows that simulations bear out.
    """

    transports: Sequence[Transport]
    likelihood: Likelihood | None
    observed: np.ndarray
    log_terms: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    size: int
    box: tuple[np.ndarray, np.ndarray]

    @functools.cached_property
    def _mixtures(self) -> list[Proposal]:
        return [Proposal(*transport.gaussians()) for transport in self.transports]

    @functools.cached_property
    def _largest_log_weight(self) -> float:
        rows = Proposal.join(self._mixtures).sample(np.random.default_rng(0), 2048, float_dtype())
        log_prior, log_proposal = self.log_terms(rows[:, : self.size])
        found = (log_prior - log_proposal)[log_prior > -np.inf]
        return float(np.quantile(found, 0.99) + np.log(4)) if len(found) else np.inf

    def log_densities(self, rows: np.ndarray) -> np.ndarray:
        """Up to a constant, with a row for each member of the ensemble."""
        points, share = rows[:, : self.size], self.likelihood.share if self.likelihood else 0.0
        log_prior, log_proposal = self.log_terms(points)
        inside = np.all((points >= self.box[0]) & (points <= self.box[1]), axis=1)
        total = np.zeros((1, len(rows)))
        with np.errstate(invalid="ignore"):
            if share < 1:
                # Where nothing was proposed, prior / g would make much of the network's least leak.
                log_weights = log_prior - log_proposal
                log_weights = np.minimum(log_weights, 2 * self._largest_log_weight - log_weights)
                total = (1 - share) * ([q.log_prob(rows) for q in self._mixtures] + log_weights)
            if self.likelihood and share:
                total = total + share * (
                    self.likelihood.log_values(self.observed, points) + log_prior
                )
                inside &= self.likelihood.view.contains(points)
        return np.where(inside & np.isfinite(total).all(axis=0), total, -np.inf)

    def draw(
        self, rng: np.random.Generator, count: int, broad: Proposal | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` different rows and their nearly equal weights, by importance sampling.

        The mixture that proposes them is refitted until it has reached the target, each time to
        weights that are flattened enough to leave many draws. It starts from q and from `broad`.
        """
        start = Proposal.join([Proposal.join(self._mixtures), *([broad] if broad else [])])
        proposal, arrived = start, 0
        for _ in range(_MOST_STAGES):
            rows, log_weights = self._weighted(rng, proposal, _BATCH)
            power = weighting.flattening(log_weights, _KEPT_SHARE)
            arrived += power == 1
            if arrived == 2 or effective_size(weighting.capped(log_weights)[0]) > _BATCH / 2:
                break
            proposal = Proposal.close_to(rng, rows, weighting.capped(power * log_weights)[0], start)
        while len(rows) < _MOST_TRIED * max(count, 2000):
            reached = effective_size(weighting.capped(log_weights)[0])
            if reached >= 2.5 * count:
                break
            more = min(len(rows) * (2.8 * count / reached - 1), 4 * len(rows))
            new = self._weighted(rng, proposal, int(more) + 1)
            rows, log_weights = map(np.concatenate, zip((rows, log_weights), new, strict=True))
        chosen, weights = weighting.thin(rng, weighting.capped(log_weights, 100)[0], count)
        order = rng.permutation(len(chosen))
        return rows[chosen[order]], weights[order]

    def _weighted(
        self, rng: np.random.Generator, proposal: Proposal, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = rng.permutation(proposal.sample(rng, count, float_dtype()))
        log_weights = self.log_densities(rows).mean(axis=0) - proposal.log_prob(rows)
        if not np.isfinite(log_weights).any():
            raise SamplingError(
                "The observation is so far from all simulations that the networks give it no "
                "posterior. See jaxabc.checks.prior_predictive."
            )
        return rows, log_weights
