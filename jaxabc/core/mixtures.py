"""Gaussian mixtures shaped to a weighted cloud of points, for proposals and smoothing.

These have a component for each of a fixed number of points, so that they run in traced programs;
`infer` fits a varying few by NumPy on the host, in `analysis/inference/tempering.py`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.core.pytrees import Struct, fold, varying
from jaxabc.core.types import Array, PyTree, Scalar
from jaxabc.core.weights import weighted_mean, weighted_std

_NEGLIGIBLE = -80.0  # Far below rounding beside 1, but above the slow subnormal numbers.
_BLOCK_ELEMENTS = 2**21
# A CPU is faster on smaller blocks, but a GPU would suffer from very many.
_CACHED_ELEMENTS, _MOST_CACHED_BLOCKS = 2**18, 16


def times(matrix: Array, vector: Array) -> jax.Array:
    """matrix @ vector over the last axes, as a sum that fuses and keeps full precision."""
    return fold(jnp.add, matrix * vector[..., None, :])


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower Cholesky factor, over the last two axes; rounding cannot make it NaN.

    This and `invert_lower` are plain loops over the rows: batches of small matrices then need
    neither LAPACK, which is slow to load, nor a GPU solver.
    """
    size = matrix.shape[-1]
    index = jnp.arange(size)
    floor = 8 * jnp.finfo(matrix.dtype).eps

    def add_column(j: int | Array, factor: jax.Array) -> jax.Array:
        column = matrix[..., j] - times(factor, factor[..., j, :])
        pivot = jnp.sqrt(jnp.maximum(column[..., j], floor * matrix[..., j, j]))[..., None]
        column = jnp.where(index > j, column / pivot, jnp.where(index == j, pivot, 0))
        return jnp.where(index == j, column[..., None], factor)

    return jax.lax.fori_loop(0, size, add_column, jnp.zeros_like(matrix))


def invert_lower(factor: jax.Array) -> jax.Array:
    """The inverse of a lower triangular matrix, over the last two axes."""
    index = jnp.arange(factor.shape[-1])

    def add_row(i: int | Array, inverse: jax.Array) -> jax.Array:
        known = jnp.sum(factor[..., i, :, None] * inverse, axis=-2)
        row = ((index == i) - known) / factor[..., i, i, None]
        return jnp.where(index[:, None] == i, row[..., None, :], inverse)

    return jax.lax.fori_loop(0, len(index), add_row, jnp.zeros_like(factor))


def log_determinant(factor: jax.Array) -> jax.Array:
    """The log determinant of a triangular matrix, over the last two axes."""
    size = factor.shape[-1]
    return fold(jnp.add, jnp.log(factor.reshape(*factor.shape[:-2], size**2)[..., :: size + 1]))


class Frame(Struct):
    """The affine map that gives a cloud mean 0 and covariance I."""

    mean: Any
    factor: Any
    inverse: Array

    @classmethod
    def fit(cls, points: Array, weights: Array, ess: Scalar) -> "Frame":
        """Fit it on each coordinate's own scale. With a small `ess` it drops the correlations."""
        size = points.shape[1]
        mean, spread = weighted_mean(points, weights), weighted_std(points, weights)
        eps = jnp.finfo(points.dtype).eps
        spread = jnp.maximum(spread, 4 * eps * jnp.abs(mean))
        spread = jnp.where(spread > 0, spread, 1)
        standard = jnp.where(weights[:, None] > 0, (points - mean) / spread, 0)
        correlation = jnp.matmul(standard.T * weights, standard, precision="highest")
        shrink = jnp.clip((2 * size / ess) ** 4, 16 * size * eps, 1)
        factor = cholesky(jnp.where(jnp.eye(size, dtype=bool), 1, (1 - shrink) * correlation))
        return cls(mean, spread[:, None] * factor, invert_lower(factor) / spread)

    def whiten(self, points: Array) -> jax.Array:
        """To the standard scale."""
        return times(self.inverse, points - self.mean)

    def colour(self, points: Any) -> jax.Array:
        """From the standard scale."""
        return self.mean + times(self.factor, points)


def local_covariances(centres: Array, points: Array, share: Scalar) -> jax.Array:
    """The covariance about each centre of its nearest `points`; all are whitened.

    The neighbours are about `share` of the points: the radius is found by bisection, not sorting.
    """
    size = points.shape[1]
    wanted = jnp.maximum(share * len(points), 2 * size + 2)
    columns = points.T

    def around(centre: jax.Array) -> jax.Array:
        gaps = columns - centre[:, None]
        squared = jnp.sum(gaps**2, axis=0)

        def refine(i: int | Array, log_radius: Scalar) -> Scalar:
            enough = jnp.sum(squared <= jnp.exp(log_radius - 16 * 0.5**i)) >= wanted
            return jnp.where(enough, log_radius - 16 * 0.5**i, log_radius)

        widest = varying(jnp.asarray(12, gaps.dtype), gaps, wanted)
        near = squared <= jnp.exp(jax.lax.fori_loop(0, 8, refine, widest))
        count = jnp.maximum(near.sum(), 1)
        covariance = jnp.einsum("ik,jk", gaps * near, gaps, precision="highest") / count
        ridge = jnp.trace(covariance) * 1e-3 / size + 1e-8
        return covariance + ridge * jnp.eye(size)

    return map_in_blocks(around, centres, columns.size)


def map_in_blocks(function: Any, rows: PyTree, elements_per_row: int) -> PyTree:
    """`vmap` over as many rows at once as keep memory small, compiling one block only."""
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count * elements_per_row // _BLOCK_ELEMENTS)
    blocks = max(blocks, min(count * elements_per_row // _CACHED_ELEMENTS, _MOST_CACHED_BLOCKS))
    size = -(-count // max(min(blocks, count), 1))
    if size == count:
        return jax.vmap(function)(rows)
    index = jnp.minimum(jnp.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    padded = jax.lax.map(jax.vmap(function), jax.tree.map(lambda x: x[index], rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], padded)


class Mixture(Struct):
    """Equally weighted Gaussians, each with its own covariance, in a whitened frame."""

    frame: Frame
    centres: Array
    factors: Any

    def sample(self, component: int | Array, normal: Array) -> jax.Array:
        """The draw from one component that a standard normal vector stands for."""
        return self.frame.colour(self.centres[component] + times(self.factors[component], normal))

    def log_prob(self, points: Array) -> jax.Array:
        """The log density at each row of `points`: a sum over all components, in blocks."""
        count, size = self.centres.shape
        log_scales = log_determinant(self.factors)
        constant = log_determinant(self.frame.factor) + size / 2 * math.log(2 * math.pi)
        inverses = invert_lower(self.factors) / 2**0.5
        shifts = times(inverses, self.centres)[..., None]
        # One product takes a point, with a 1 appended, to each component's own standard scale.
        maps = jnp.concatenate([inverses, -shifts], axis=2).transpose(1, 2, 0)
        points = jnp.pad(self.frame.whiten(points), ((0, 0), (0, 1)), constant_values=1)

        def at(point: jax.Array) -> jax.Array:
            squares = (jnp.matmul(point, rows, precision="highest") ** 2 for rows in maps)
            costs = functools.reduce(jnp.add, squares, log_scales)
            least = jnp.min(costs)
            return jnp.log(jnp.sum(jnp.exp(jnp.maximum(least - costs, _NEGLIGIBLE)))) - least

        return map_in_blocks(at, points, 4 * count) - constant - jnp.log(count)
