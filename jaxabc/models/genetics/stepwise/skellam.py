"""The net change of a repeat number along a branch, drawn without visiting its mutations.

After a Poisson number of steps of ±1, with mean λ, the net change X has the Skellam distribution
P(X = k) = exp(−λ) Iₖ(λ). Each draw inverts it at one random word: the lowest bit is the sign, and
the others are a uniform u, with |X| the largest k for which P(|X| ≥ k) > u. Every probability
P(|X| ≥ k) that these functions use is within 1e-6 of the true one.
"""

import functools
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

QUICK_MEAN = 3.0
"""The largest mean that `quick_changes` handles."""

QUICK_SIZE = 6
"""`quick_changes` resolves every change smaller than this."""

# Up to this mean the tails are power series; no uniform draw is below the tail at _SERIES_SIZE.
_SERIES_MEAN, _SERIES_SIZE = 10.0, 24
_DEGREE = 7


def quick_changes(words: Sequence[Array], mean: Array) -> list[Array]:
    """For each array of words, the changes; ±`QUICK_SIZE` stands for that or any larger size."""
    series = _tail_series(QUICK_MEAN, QUICK_SIZE)
    scaled, total = mean * (1 / QUICK_MEAN), jnp.exp(mean)
    tails = [scaled**k * _horner(row[k:].tolist(), scaled) for k, row in enumerate(series) if k]
    return [_signed(word, _count_above(tails, _uniform(word) * total)) for word in words]


def changes(words: Array, mean: Array) -> Array:
    """The changes, for a vector of means of any size along the last axis of `words`."""
    series = _tail_series(_SERIES_MEAN, _SERIES_SIZE).astype(mean.dtype)
    scaled = jnp.clip(mean * (1 / _SERIES_MEAN), 1e-30, 1)
    powers = jnp.exp(jnp.arange(series.shape[1])[:, None] * jnp.log(scaled))
    total, *tails = jnp.matmul(series, powers, precision="highest")
    level = _uniform(words)
    small = _count_above(tails, level * total)
    return _signed(words, jnp.where(mean <= _SERIES_MEAN, small, _large_size(level, mean)))


def _uniform(word: Array) -> Array:
    return ((word >> 1).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31


def _signed(word: Array, size: Array) -> Array:
    return jnp.where(word & 1, size, -size)


def _count_above(tails: Sequence[Array], level: Array) -> Array:
    count = jnp.zeros(level.shape, jnp.int32)
    for tail in tails:
        count = jnp.where(tail > level, count + 1, count)
    return count


def _horner(coefficients: Sequence[Any], x: Array) -> Array:
    return functools.reduce(lambda total, term: total * x + term, coefficients[::-1])


@functools.cache
def _tail_series(largest_mean: float, largest_size: int) -> np.ndarray:
    """Row k is exp(λ) P(|X| ≥ k) in powers of λ / `largest_mean`: a term for each step count."""
    weights = [1.0]
    while weights[-1] * math.exp(-largest_mean) > 1e-10:
        weights.append(weights[-1] * largest_mean / len(weights))

    def beyond(size: int, steps: int) -> float:
        ways = (math.comb(steps, up) for up in range(steps + 1) if abs(2 * up - steps) >= size)
        return sum(ways) / 2**steps

    sizes = range(largest_size + 1)
    return np.array([[w * beyond(k, steps) for steps, w in enumerate(weights)] for k in sizes])


def _large_size(level: Array, mean: Array) -> Array:
    """|X| as a normal quantile z √λ times a correction that vanishes as λ grows."""
    z = _normal_size(level)
    depth, smallness = _correction_variables(z, mean)
    correction = _horner([_horner(row, depth) for row in _correction()], smallness)
    return (z * jnp.sqrt(mean) * (1 + correction) + 0.5).astype(jnp.int32)


def _normal_size(level: Array) -> Array:
    """The z with P(|Z| ≥ z) = `level`: one polynomial, where `ndtri` is eight CPU kernels."""
    return (1 - level) * _horner(_normal_polynomial(), _normal_variable(level, jnp))


def _normal_variable(level: Any, xp: Any) -> Any:
    """A function of the level in which z / (1 − level) is smooth; it lies in [−1, 1]."""
    return xp.log(3 - xp.log(level * (2 - level))) * 0.95 - 2.04


@functools.cache
def _normal_polynomial() -> list[float]:
    sizes = np.linspace(0.01, 6.4, 400)
    levels = np.array([math.erfc(z / math.sqrt(2)) for z in sizes])
    variable, weight = _normal_variable(levels, np), np.exp(-(sizes**2) / 2) + 1e-4
    return np.polyfit(variable, sizes / (1 - levels), 10, w=weight)[::-1].tolist()


def _correction_variables(z: Array, mean: Array) -> tuple[Any, Any]:
    return z * z / (z * z + 3 * mean), _SERIES_MEAN / mean


@functools.cache
def _correction() -> list[list[float]]:
    """The polynomial that takes the normal quantile of each exact tail at k to k − ½.

    Least squares in the error of probability, which comes out below 3e-8 at every mean.
    """
    means = _SERIES_MEAN / np.linspace(0.02, 1, 30)
    mean, size, z = np.transpose([point for mean in means for point in _exact_quantiles(mean)])
    depth, smallness = _correction_variables(z, mean)
    powers = [(j, i) for j in range(5) for i in range(_DEGREE + 1) if 0 < i + 2 * j <= _DEGREE + 1]
    design = np.transpose([smallness**j * depth**i for j, i in powers])
    weight = z * (np.exp(-z * z / 2) + 1e-4)
    target = (size - 0.5) / (z * np.sqrt(mean)) - 1
    fitted = np.linalg.lstsq(design * weight[:, None], target * weight)[0]
    rows: list[list[float]] = [[0.0], [], [], [], []]
    for (j, _), coefficient in zip(powers, fitted.tolist(), strict=True):
        rows[j].append(coefficient)
    return rows


def _exact_quantiles(mean: float) -> list[tuple[float, int, float]]:
    """(λ, k, z) with P(|Z| ≥ z) = P(|X| ≥ k), from the recurrence Iₖ₋₁ = Iₖ₊₁ + 2k Iₖ / λ."""
    masses = [0.0, 1.0]
    for k in range(int(9 * math.sqrt(mean)) + 20, 0, -1):
        masses.append(masses[-2] + 2 * k / mean * masses[-1])
    one_sided = np.cumsum(masses[:-1])[::-1] / (2 * sum(masses) - masses[-1])
    quantile = NormalDist().inv_cdf
    return [(mean, k, -quantile(tail)) for k, tail in enumerate(one_sided, 1) if tail > 5e-11]
