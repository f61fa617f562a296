"""Bijections, fitted to draws, that take funnels, heavy tails and spikes out of a cloud."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.mixtures import times
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.types import Array

# The range of 99% of the draws over that of half: 3.8 for a normal, 6.6 for a Laplace, 64 for a
# Cauchy.
_HEAVY = 8.0
_SIGNIFICANT, _MOST_PARENTS, _FITS = 6.0, 24, 30
_LARGEST_LOG_SCALE = 60.0
# Between scores of ±2.5, the quantiles' slope varies about 2 times for a logistic distribution.
_UNEVEN, _LAST_SCORE, _SCORE_ERROR, _MOST_KNOTS = 5.0, 3.1, 0.025, 32


class Squash(NamedTuple):
    """asinh((x − centre) / scale) for each coordinate that is `heavy`."""

    heavy: Any
    centre: Array
    scale: Array

    @classmethod
    def fit(cls, points: Array) -> "Squash":
        """Fit it to the rows that are not NaN; NumPy in, NumPy out."""
        xp: Any = np if isinstance(points, np.ndarray) else jnp
        quantile = np.quantile if xp is np and not np.isnan(points).any() else xp.nanquantile
        levels = xp.asarray([0.005, 0.25, 0.4, 0.5, 0.6, 0.75, 0.995], points.dtype)
        first, low, below, centre, above, high, last = quantile(points, levels, axis=0)
        heavy = (last - first > _HEAVY * (high - low)) & (above > below)
        return cls(heavy, xp.where(heavy, centre, 0), xp.where(heavy, 1.5 * (above - below), 1))

    def forward(self, point: Array) -> Any:
        xp: Any = np if isinstance(point, np.ndarray) else jnp
        centre, scale = (xp.broadcast_to(x, point.shape) for x in (self.centre, self.scale))
        heavy = xp.broadcast_to(self.heavy, point.shape)
        return xp.where(heavy, xp.arcsinh((point - centre) / scale), point)

    def back(self, point: Array) -> tuple[jax.Array, jax.Array]:
        heavy, centre, scale = (jnp.broadcast_to(x, point.shape) for x in self)
        log_slopes = jnp.log(scale / 2) + jnp.logaddexp(point, -point)
        restored = jnp.where(heavy, centre + scale * jnp.sinh(point), point)
        return restored, jnp.sum(jnp.where(heavy, log_slopes, 0), axis=-1)


class Scores(NamedTuple):
    """Normal scores, piecewise linear between knots, for the coordinates at `columns`.

    Each row of `values` and `scores` rises; the first and last pieces go on without end.
    """

    columns: np.ndarray
    values: np.ndarray
    scores: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray) -> "Scores":
        """Fit it to the coordinates that have gaps, spikes or a sharp edge."""
        from scipy.special import ndtr

        fine = np.linspace(-_LAST_SCORE, _LAST_SCORE, 621)
        quantiles = np.quantile(points, ndtr(fine), axis=0).T.astype(float_dtype())
        slopes = np.diff(quantiles[:, 60:-60:25], axis=1)
        uneven = slopes.max(axis=1) > _UNEVEN * slopes.min(axis=1)
        columns = np.flatnonzero(uneven & (slopes.min(axis=1) > 0))
        knots = [_knots(quantiles[j], fine) for j in columns]
        size = max(map(len, knots), default=0)
        values, scores = np.zeros((2, len(columns), size), float_dtype())
        for i, (j, own) in enumerate(zip(columns, knots, strict=True)):
            for row, known in ((values[i], quantiles[j, own]), (scores[i], fine[own])):
                extra = np.arange(1, size - len(own) + 1) * (known[-1] - known[-2])
                row[:] = np.append(known, known[-1] + extra)
        return cls(columns, values, scores)

    def _through(self, point: jax.Array, before: np.ndarray, after: np.ndarray) -> Any:
        xp: Any = np if isinstance(point, np.ndarray) else jnp
        own = point[..., self.columns]
        piece = (np.arange(len(before)), xp.sum(own[..., None] >= before[:, 1:-1], axis=-1))
        slope = xp.asarray(np.diff(after) / np.diff(before))[piece]
        moved = xp.asarray(after)[piece] + slope * (own - xp.asarray(before)[piece])
        if xp is jnp:
            return point.at[self.columns].set(moved), slope
        image = point.copy()
        image[..., self.columns] = moved
        return image, slope

    def forward(self, point: Any) -> Any:
        """Of one JAX point, or of each row of a NumPy matrix."""
        return self._through(point, self.values, self.scores)[0]

    def back(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        restored, slope = self._through(point, self.scores, self.values)
        return restored, jnp.sum(jnp.log(slope))


def _knots(values: np.ndarray, scores: np.ndarray) -> list[int]:
    """Few places between which the curve is straight to within its noise, corners included."""
    knots, noise = [0, len(values) - 1], _SCORE_ERROR * np.exp(scores**2 / 5)
    while len(knots) < _MOST_KNOTS:
        errors = np.abs(np.interp(values, values[knots], scores[knots]) - scores) / noise
        errors[np.isin(values, values[knots])] = 0
        if errors.max() < 1:
            break
        knots = sorted([*knots, int(errors.argmax())])
    return knots


class Shear(NamedTuple):
    """(x − location) / exp(log scale) for the coordinates at `children`, where the location and
    the log scale are linear in those at `parents`. It undoes the funnel of a hierarchical prior."""

    children: np.ndarray
    parents: np.ndarray
    origin: np.ndarray
    locations: np.ndarray
    log_scales: np.ndarray

    def _given(self, point: Array) -> tuple[jax.Array, jax.Array]:
        inputs = jnp.append(point[self.parents] - self.origin, 1)
        log_scale = times(self.log_scales, inputs)
        return times(self.locations, inputs), log_scale.clip(
            -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE
        )

    def forward(self, point: jax.Array) -> jax.Array:
        location, log_scale = self._given(point)
        return point.at[self.children].set((point[self.children] - location) * jnp.exp(-log_scale))

    def back(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        location, log_scale = self._given(point)
        restored = location + point[self.children] * jnp.exp(log_scale)
        return point.at[self.children].set(restored), jnp.sum(log_scale)


def fit_shears(points: np.ndarray, blocks: Sequence[np.ndarray]) -> tuple[list[Shear], np.ndarray]:
    """Shears of each block of columns on earlier ones, in the order to apply; and their image.

    Which parameters govern which is not known, so a few orders are tried.
    """
    orders = [blocks, blocks[::-1], sorted(blocks, key=len)]
    orders.append(sorted(blocks, key=lambda block: (len(block), -block[0])))
    distinct = {tuple(block[0] for block in order): order for order in orders}
    fits = [_in_order(np.asarray(points, float), order) for order in distinct.values()]
    return min(fits, key=lambda fit: fit[2])[:2]


def _in_order(points: np.ndarray, blocks: Sequence[np.ndarray]) -> tuple[Any, np.ndarray, float]:
    shears, image, cost = [], points.copy(), 0.0
    for number, children in enumerate(blocks[1:], 1):
        parents = np.concatenate(blocks[:number])[:_MOST_PARENTS]
        origin = np.median(points[:, parents], axis=0).astype(float_dtype())
        inputs = np.column_stack([points[:, parents] - origin, np.ones(len(points))])
        fits = np.array([_location_and_scale(inputs, points[:, j]) for j in children])
        depends = np.any(fits[:, :, :-1], axis=(1, 2))
        if depends.any():
            locations, log_scales = fits[depends].transpose(1, 0, 2).astype(float_dtype())
            shears.append(Shear(children[depends], parents, origin, locations, log_scales))
            logs = (inputs @ log_scales.T).clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
            moved = (points[:, children[depends]] - inputs @ locations.T) / np.exp(logs)
            image[:, children[depends]], cost = moved, cost + logs.sum(axis=1).mean()
    # About the entropy that the coordinates would have if they were now independent.
    gaps = np.diff(np.quantile(image, np.linspace(0.005, 0.995, 100), axis=0), axis=0)
    return shears[::-1], image, cost + np.log(gaps + 1e-300).mean(axis=0).sum()


def _location_and_scale(inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Robust linear fits of both, with every slope that is not clearly needed set to zero."""
    location = np.zeros(inputs.shape[1])
    location[-1] = np.median(values)
    for _ in range(_FITS):
        residuals = np.abs(values - inputs @ location) + 1e-7 * np.abs(values) + 1e-300
        log_scale = _sparse_fit(inputs, np.log(residuals), np.ones(len(values)))
        scales = np.exp((inputs @ log_scale).clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE))
        previous, location = (
            location,
            _sparse_fit(inputs, values, 1 / np.hypot(4 * scales, residuals)),
        )
        if np.quantile(np.abs(inputs @ (location - previous)) / scales, 0.998) < 0.1:
            break
    return np.stack([location, log_scale])


def _sparse_fit(inputs: np.ndarray, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Least squares with each row times its factor, on the last input and those that matter."""
    design, targets = inputs * factors[:, None], values * factors
    sizes = np.sqrt(np.sum(design**2, axis=0)) + 1e-300
    design, slopes = design / sizes, np.zeros(inputs.shape[1])
    gram, moments = design.T @ design, design.T @ targets
    inverse = np.linalg.pinv(gram)
    noise = np.std(targets - design @ (inverse @ moments))
    kept = np.abs(inverse @ moments) > _SIGNIFICANT * noise * np.sqrt(np.abs(np.diag(inverse)))
    kept[-1] = True
    slopes[kept] = np.linalg.pinv(gram[np.ix_(kept, kept)]) @ moments[kept]
    return slopes / sizes
