"""A broad Gaussian mixture around weighted draws: where to simulate next.

It is not the `Mixture` of `core/mixtures.py`, because it drops components as it fits them and
chooses how many to have, which NumPy on the host can do and a traced program cannot.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxabc.analysis.inference.weighting import thin
from jaxabc.core.weights import effective_size

_COMPONENTS = (1, 2, 4, 8)
_EM_STEPS = 25
_MOST_POINTS, _BLOCK = 3000, 512
_TRIMMED = 0.01
_ALLOWED_COST = 2.0
_POWER, _TAIL_POWER, _TAIL_SHARE = 1 / 3, 1 / 12, 0.1


@dataclasses.dataclass(frozen=True)
class Proposal:
    """Gaussians with these shares, means and lower Cholesky factors of their covariances."""

    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    @classmethod
    def around(
        cls, rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, prior: np.ndarray
    ) -> "Proposal":
        """About posterior^(1/3) × prior^(2/3), given weighted draws of one and draws of the other.

        That triples the variance where the data decide it, and leaves it where the prior does. It
        also evens out the modes, so that minor ones and broad shoulders are visited often enough
        to bear small importance weights. A tenth of the mass has the power 1/12, for the tails.
        Of mixtures of several sizes, the simplest that is not much less efficient is chosen, since
        a network has to learn every bump of it.
        """
        chosen = rng.permutation(np.flatnonzero(weights > 0))[:_MOST_POINTS]
        points, weights = np.asarray(points[chosen], float), weights[chosen] / weights[chosen].sum()
        # Tempering would magnify a component that is fitted to a few strays.
        density = _expectation_maximization(rng, points, weights, 2).log_prob(points)
        core = density >= np.quantile(density, _TRIMMED, weights=weights, method="inverted_cdf")
        points, weights = points[core], weights[core] / weights[core].sum()
        evenly = np.full(len(prior), 1 / len(prior))
        broad = _expectation_maximization(rng, prior.astype(float), evenly, 1)
        fits = [_expectation_maximization(rng, points, weights, k) for k in _COMPONENTS]
        proposals = [fit._widened(broad) for fit in fits]
        # The simulations per effective draw go with the posterior mean of prior / proposal.
        logs = np.log(weights) + broad.log_prob(points)
        costs = np.array([_log_sum(logs - each.log_prob(points)) for each in proposals])
        return proposals[int(np.argmax(costs <= costs.min() + math.log(_ALLOWED_COST)))]

    @classmethod
    def close_to(
        cls, rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, broad: "Proposal"
    ) -> "Proposal":
        """A close fit to weighted draws, with tails and a little of `broad` for safety."""
        chosen, weights = thin(rng, weights, _MOST_POINTS)
        size, weights = points.shape[1], weights / weights.sum()
        count = int(np.clip(effective_size(weights, 1) / (size + 3) ** 2, 1, 16))
        fit = _expectation_maximization(rng, points[chosen].astype(float), weights, count)
        wider = (
            dataclasses.replace(fit, factors=fit.factors * (1 + x / size**0.5)) for x in (0.15, 1.5)
        )
        return cls.join([*wider, broad], [0.8, 0.15, 0.05])

    @classmethod
    def fitted(
        cls, rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, ess: float
    ) -> "Proposal":
        """The mixture that Schwarz's criterion prefers, for draws of this effective size."""
        chosen, weights = thin(rng, weights, 4 * _MOST_POINTS)
        points, weights, size = (
            points[chosen].astype(float),
            weights / weights.sum(),
            points.shape[1],
        )
        ess, fits = min(ess, effective_size(weights, 1)), list[tuple[float, Proposal]]()
        for count in (1, 2, 3, 4, 6, 9, 14, 20, 32):
            fit = _expectation_maximization(rng, points, weights, count, 4 * _EM_STEPS)
            penalty = len(fit.shares) * (size + 1) * (size + 2) / 4 * math.log(ess)
            fits.append((ess * weights @ fit.log_prob(points) - penalty, fit))
            if np.argmax([score for score, _ in fits]) < len(fits) - 2:
                break
        return max(fits, key=lambda pair: pair[0])[1]

    @classmethod
    def join(cls, parts: Sequence["Proposal"], shares: Sequence[float] | None = None) -> "Proposal":
        """The mixture of several, by default in equal shares."""
        shares = shares or [1 / len(parts)] * len(parts)
        return cls(
            np.concatenate([x * part.shares for x, part in zip(shares, parts, strict=True)]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.factors for part in parts]),
        )

    def _widened(self, prior: "Proposal") -> "Proposal":
        parts = [self._tempered(power, prior) for power in (_POWER, _TAIL_POWER)]
        return Proposal.join(parts, [1 - _TAIL_SHARE, _TAIL_SHARE])

    def _tempered(self, power: float, prior: "Proposal") -> "Proposal":
        """Each component to this power, times the rest of the power of a Gaussian `prior`."""
        # Worked on each component's own standard scale, where its precision is I.
        relative = np.linalg.solve(prior.factors, self.factors)
        gaps = np.linalg.solve(prior.factors, (prior.means - self.means)[..., None])
        precision = power * np.eye(self.means.shape[1]) + (1 - power) * relative.mT @ relative
        pull = (1 - power) * relative.mT @ gaps
        shifts = np.linalg.solve(precision, pull)
        factors = self.factors @ np.linalg.cholesky(np.linalg.inv(precision))
        overlaps = (pull.mT @ shifts - (1 - power) * gaps.mT @ gaps)[:, 0, 0] / 2
        mixture = Proposal(self.shares, self.means + (self.factors @ shifts)[..., 0], factors)
        logs = power * (np.log(self.shares) - self.log_volumes) + mixture.log_volumes + overlaps
        # The prior may be far from Gaussian, so no component is starved on its word alone.
        shares = 0.9 * np.exp(logs - _log_sum(logs)) + 0.1 * self.shares
        return dataclasses.replace(mixture, shares=shares)

    @property
    def log_volumes(self) -> np.ndarray:
        """Half the log determinant of each covariance."""
        return np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)

    def sample(self, rng: np.random.Generator, count: int, dtype: np.dtype) -> np.ndarray:
        """Independent draws, in the order of their components."""
        parts = [
            rng.standard_normal((number, len(mean)), dtype) @ factor.T.astype(dtype)
            + mean.astype(dtype)
            for number, mean, factor in zip(
                rng.multinomial(count, self.shares), self.means, self.factors, strict=True
            )
        ]
        return np.concatenate(parts)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        """The log density at each row."""
        blocks = np.array_split(points, len(points) // _BLOCK + 1)
        return np.concatenate([_log_sum(self._log_terms(block)) for block in blocks])

    @functools.cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.factors)

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        standard = self._inverses @ (points - self.means[0]).T
        standard -= self._inverses @ (self.means - self.means[0])[..., None]
        squares = np.einsum("kin,kin->kn", standard, standard)
        constant = points.shape[1] / 2 * math.log(2 * math.pi)
        return (np.log(self.shares) - self.log_volumes - constant)[:, None] - squares / 2


def _log_sum(terms: np.ndarray) -> np.ndarray:
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def _expectation_maximization(
    rng: np.random.Generator,
    points: np.ndarray,
    weights: np.ndarray,
    components: int,
    steps: int = _EM_STEPS,
) -> Proposal:
    size, effective = points.shape[1], effective_size(weights, 1)
    centre = weights @ points
    variances = np.maximum(weights @ (points - centre) ** 2, (1e-7 * centre) ** 2 + 1e-60)
    standard = (points - centre) / np.sqrt(variances)
    gaps = [np.sum((standard - standard[rng.choice(len(points), p=weights)]) ** 2, axis=1)]
    for _ in range(components - 1):  # k-means++ seeds
        chances = weights * np.min(gaps, axis=0) + 1e-300
        seed = standard[rng.choice(len(points), p=chances / chances.sum())]
        gaps.append(np.sum((standard - seed) ** 2, axis=1))
    belonging = np.argmin(gaps, axis=0) == np.arange(components)[:, None]
    for _ in range(steps if components > 1 else 1):
        masses = belonging * weights
        masses = masses[masses.sum(axis=1) >= min((size + 2) / effective, 0.5 / components)]
        shares = masses.sum(axis=1)
        means = masses @ points / shares[:, None]
        centred = points - means[:, None]
        scatters = (centred.transpose(0, 2, 1) * masses[:, None]) @ centred
        # One imagined draw of the pooled spread, and a small ridge, keep each covariance full.
        pooled = scatters.sum(axis=0)
        pooled += np.diag(np.diag(pooled) * size / effective + 1e-8 * variances * effective)
        covariances = (scatters + pooled / effective) / (shares + 1 / effective)[:, None, None]
        fit = Proposal(shares / shares.sum(), means, np.linalg.cholesky(covariances))
        terms = fit._log_terms(points)
        belonging = np.exp(terms - _log_sum(terms))
    return fit
