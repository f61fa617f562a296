"""A broad Gaussian mixture around weighted draws: where to simulate next. NumPy, on the host."""

import dataclasses
import math

import numpy as np

_COMPONENTS = (1, 2, 4, 8)
_EM_STEPS = 25
_MOST_POINTS = 3000
_TRIMMED = 0.01
_TEMPERATURE = 3.0
_TAIL_SHARE, _TAIL_WIDTH = 0.1, 2.0


@dataclasses.dataclass(frozen=True)
class Proposal:
    """Gaussians with these shares, means and lower Cholesky factors of their covariances."""

    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    @classmethod
    def around(
        cls, rng: np.random.Generator, points: np.ndarray, weights: np.ndarray
    ) -> "Proposal":
        """A mixture fitted to the draws, raised to the power 1/3, and given wider tails.

        The power triples each covariance and evens out the shares, so that minor modes and broad
        shoulders are visited often enough to bear small importance weights. The number of
        components is chosen by BIC.
        """
        chosen = rng.permutation(np.flatnonzero(weights > 0))[:_MOST_POINTS]
        points, weights = np.asarray(points[chosen], float), weights[chosen] / weights[chosen].sum()
        # Tempering would magnify a component that is fitted to a few strays.
        density = _expectation_maximization(rng, points, weights, 2).log_prob(points)
        core = density >= np.quantile(density, _TRIMMED, weights=weights, method="inverted_cdf")
        points, weights = points[core], weights[core] / weights[core].sum()
        size, effective = points.shape[1], 1 / np.sum(weights**2)
        cost = (size + 1) * (size + 2) / 4 * math.log(effective) / effective
        fits = [_expectation_maximization(rng, points, weights, k) for k in _COMPONENTS]
        best = max(fits, key=lambda fit: weights @ fit.log_prob(points) - cost * len(fit.shares))
        log_shares = (np.log(best.shares) + (_TEMPERATURE - 1) * best.log_volumes) / _TEMPERATURE
        shares = np.exp(log_shares - np.logaddexp.reduce(log_shares))
        factors = best.factors * math.sqrt(_TEMPERATURE)
        return cls(
            np.concatenate([(1 - _TAIL_SHARE) * shares, _TAIL_SHARE * shares]),
            np.concatenate([best.means, best.means]),
            np.concatenate([factors, _TAIL_WIDTH * factors]),
        )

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
        return _log_sum(self._log_terms(points))

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        squares = [
            np.sum((inverse @ (points - mean).T) ** 2, axis=0)
            for mean, inverse in zip(self.means, np.linalg.inv(self.factors), strict=True)
        ]
        constant = points.shape[1] / 2 * math.log(2 * math.pi)
        return (np.log(self.shares) - self.log_volumes - constant)[:, None] - np.stack(squares) / 2


def _log_sum(terms: np.ndarray) -> np.ndarray:
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def _expectation_maximization(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, components: int
) -> Proposal:
    size, effective = points.shape[1], 1 / np.sum(weights**2)
    centre = weights @ points
    variances = np.maximum(weights @ (points - centre) ** 2, (1e-7 * centre) ** 2 + 1e-60)
    standard = (points - centre) / np.sqrt(variances)
    gaps = [np.sum((standard - standard[rng.choice(len(points), p=weights)]) ** 2, axis=1)]
    for _ in range(components - 1):  # k-means++ seeds
        chances = weights * np.min(gaps, axis=0) + 1e-300
        seed = standard[rng.choice(len(points), p=chances / chances.sum())]
        gaps.append(np.sum((standard - seed) ** 2, axis=1))
    belonging = np.argmin(gaps, axis=0) == np.arange(components)[:, None]
    for _ in range(_EM_STEPS if components > 1 else 1):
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
