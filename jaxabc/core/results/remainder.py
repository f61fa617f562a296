"""Estimates how far a posterior would still move if its tolerance went to zero.

While draws depend on how their summaries differ from the observation, the tolerance matters. A
ridge regression on those differences gives the mean and the spread that the draws would have at
the observation itself. Only what stands clear of the regression's own noise is reported.
"""

from typing import NamedTuple

import numpy as np

_PENALTIES = np.array([1e-4, 1e-2, 0.1, 1, 10, 1e9])
_ERRORS = 2.5
_MOST_ROWS, _MOST_SQUARED = 2000, 100
_NEAREST_SHARES = (0.25, 0.06)
_FEWEST_NEAREST = 20


class Remainder(NamedTuple):
    """For each column: its sd over that at the observation, and its mean's shift in those sds."""

    widths: np.ndarray
    shifts: np.ndarray


def remainder(
    columns: np.ndarray, gaps: np.ndarray, distances: np.ndarray, weights: np.ndarray
) -> Remainder:
    """From a row for each draw: its parameters, its summaries less the observed, its distance."""
    # Copies of one draw would predict each other perfectly.
    marks = np.cos(np.arange(1, columns.shape[1] + 1)) @ _standard(columns, weights).T + distances
    _, rows, group = np.unique(marks + gaps[:, 0], return_index=True, return_inverse=True)
    most = _MOST_ROWS if gaps.shape[1] <= _MOST_SQUARED else _MOST_ROWS // 2
    kept = np.argsort(rows)[:: -(-len(rows) // most)]
    masses = np.bincount(group, weights)[kept]
    rows, weights = rows[kept], masses / masses.sum()
    targets, gaps, distances = _standard(columns[rows], weights), gaps[rows], distances[rows]
    sizes = np.quantile(np.abs(gaps), 0.9, axis=0)
    gaps = np.arcsinh(gaps / 3 / np.where(sizes > 0, sizes, np.abs(gaps).max(axis=0) + 1e-300))
    features = [gaps, distances[:, None]] + [gaps**2] * (gaps.shape[1] <= _MOST_SQUARED)
    ridge = _Ridge(np.concatenate(features, axis=1), weights)
    shifts, errors, residuals = ridge.fit(targets)
    squares = np.minimum(residuals**2, 25 * (weights @ residuals**2))
    fitted, noise, _ = ridge.fit(squares)
    overall = weights @ residuals**2
    bounds = [overall, np.maximum(fitted, 0) + _ERRORS * noise + overall - weights @ squares]
    kurtosis = weights @ (residuals**2 / (overall + 1e-300) - 1) ** 2
    order = np.argsort(distances, kind="stable")
    for share in _NEAREST_SHARES:
        near = order[: int(share * len(order))]
        own = weights[near] / max(weights[near].sum(), 1e-300)
        if (
            own.any()
            and 1 / (own @ own) >= _FEWEST_NEAREST
            and distances[near[-1]] < distances.max()
        ):
            mean = own @ residuals[near] ** 2
            relative = np.sqrt(own**2 @ (residuals[near] ** 2 - mean) ** 2) / (mean + 1e-300)
            # A rare large value is likely to be missing from a few draws.
            relative = np.maximum(relative, np.sqrt(own @ own * kurtosis))
            bounds.append(
                mean * np.exp(np.minimum((_ERRORS + 0.5) * relative, 50)) + (relative > 0.5)
            )
    spread = np.sqrt(np.clip(np.min(bounds, axis=0), 1e-8, 1))
    varies = targets.any(axis=0)
    # A tolerance biases a mean by about its square, which fewer features estimate more precisely.
    curve = (distances[:, None] / (distances.max() + 1e-300)) ** 2
    fits = [(shifts, errors)]
    fits += [_Ridge(x, weights).fit(targets)[:2] for x in (curve, np.hstack([gaps, curve]))]
    shifts = np.max([np.maximum(np.abs(x) - _ERRORS * error, 0) for x, error in fits], 0) / spread
    return Remainder(np.where(varies, 1 / spread, 1), np.where(varies, shifts, 0))


def _standard(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    gaps = values - values[0]
    gaps -= weights @ gaps
    return gaps / (np.sqrt(weights @ gaps**2) + 1e-300)


class _Ridge:
    """Weighted ridge regression, each target with the penalty of least leave-one-out error."""

    def __init__(self, features: np.ndarray, weights: np.ndarray) -> None:
        rows = _standard(np.vstack([features, np.zeros(features.shape[1])]), np.append(weights, 0))
        rows = np.where(np.ptp(features, axis=0) > 0, rows, 0)
        roots = np.sqrt(weights)[:, None] * rows[:-1]
        if roots.shape[1] <= len(roots):
            variances, axes = np.linalg.eigh(roots.T @ roots)
        else:
            variances, duals = np.linalg.eigh(roots @ roots.T)
            axes = roots.T @ duals / np.sqrt(np.maximum(variances, 1e-12))
        scores = rows @ axes
        self._scores, self._target, self._weights = scores[:-1], scores[-1], weights
        self._variances = np.maximum(variances, 0)

    def fit(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value where all features are zero, its standard error, and the held-out residuals."""
        weights, scores, mean = self._weights, self._scores, self._weights @ targets
        moments = (scores.T * weights) @ (targets - mean)
        shrinkage = 1 / (self._variances + _PENALTIES[:, None])
        free = np.maximum(1 - weights * (1 + shrinkage @ (scores**2).T), 1e-9)
        residuals = (targets - mean - scores @ (shrinkage[..., None] * moments)) / free[..., None]
        best, each = np.argmin(weights @ residuals**2, axis=0), np.arange(targets.shape[1])
        residuals = residuals[best, :, each].T
        influence = (weights * (1 + (shrinkage * self._target) @ scores.T))[best].T
        errors = np.sqrt(np.sum((influence * residuals) ** 2, axis=0))
        return np.sum(influence * targets, axis=0), errors, residuals
