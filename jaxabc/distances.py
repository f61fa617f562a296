"""Distances between a simulated and the observed summary vector.

Every sampler takes `distance=`: one of the names "euclidean", "manhattan", "chebyshev" and
"relative" (the largest |s − obs| / |obs|), an object made here, or any JAX function
`(simulated, observed)`. Leave it out unless the tolerance must mean something: without `epsilon`
the default is `scaled()`, which suits summaries in different units.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.arguments import check_choice, check_count, check_positive
from jaxabc.core.data import sample_distances
from jaxabc.core.data.scaling import robust_scale, robust_whitening, rounding
from jaxabc.core.pytrees import Struct, float_dtype, fold, is_traced, static
from jaxabc.core.types import Array, ArrayLike, DistanceLike

__all__ = ["Distance", "energy", "mahalanobis", "mmd", "scaled", "wasserstein", "weighted"]

NORMS = ("euclidean", "manhattan", "chebyshev")
NAMES = (*NORMS, "relative")


class Distance(Struct):
    """A callable `(simulated, observed)`. A result's own is `posterior.distance`.

    Attributes:
        name: A named distance, "mahalanobis", or a description of `function`.
        scale: A vector that divides the differences, a matrix that whitens them, or None.
        learns: Whether a sampler fits `scale` to its simulations.
        function: The function, for a distance that has no name here.

    Examples:
        >>> distance = jaxabc.distances.Distance("manhattan")
        >>> float(distance([1, 2], [4, 6]))
        7.0
    """

    name: str = static()
    scale: Any = None
    learns: bool = static(default=False)
    function: Callable[[Any, Any], Any] | None = static(default=None)

    def __call__(self, simulated: Any, observed: Any) -> jax.Array:
        simulated, observed = (jnp.asarray(x, float_dtype()) for x in (simulated, observed))
        if self.function is not None:
            value = jnp.asarray(self.function(simulated, observed), float_dtype())
            if value.size != 1:
                raise ValueError(f"A distance must give one number; got shape {value.shape}.")
            return value.reshape(())
        if self.name not in (*NAMES, "mahalanobis"):
            raise ValueError(f"The distance {self.name} is not saved with a result; pass it again.")
        difference = differences(simulated, observed)
        if self.name == "relative":
            difference = difference / observed
        elif self.scale is not None and self.name == "mahalanobis":
            difference = jnp.matmul(self.scale, difference, precision="highest")
        elif self.scale is not None:
            difference = difference / self.scale
        if self.name in ("chebyshev", "relative") or difference.size == 1:
            return fold(jnp.maximum, jnp.abs(difference))
        if self.name == "manhattan":
            return fold(jnp.add, jnp.abs(difference))
        return jnp.sqrt(fold(jnp.add, difference**2))

    def fit(self, summaries: Array, observed: Array, usable: Array | None = None) -> "Distance":
        """Fit the scale to simulations, if this distance `learns`.

        Args:
            summaries: Summary vectors, a row each.
            observed: The observed summary vector.
            usable: A mask of the rows to use; by default all that are finite.

        Returns:
            The fitted distance.
        """
        if not self.learns:
            return self
        finite = jnp.isfinite(summaries).all(axis=1)
        usable = finite if usable is None else usable & finite
        if self.name == "mahalanobis":
            return self.replace(scale=robust_whitening(summaries, usable, observed))
        return self.replace(scale=robust_scale(summaries, usable, observed, self.scale))

    def fixed(self) -> "Distance":
        """Stop samplers from refitting the scale.

        Returns:
            A copy whose `learns` is False.
        """
        return self.replace(learns=False)


def differences(simulated: Array, observed: Array) -> Array:
    """The differences, with 0 for those that rounding alone makes; never for two whole numbers.

    A compiled `x.sum() / 20` may differ in its last bit from the same sum made step by step, and a
    variance from that of the same values in another order. They must still match at ε = 0.
    """
    gaps = simulated - observed
    xp: Any = np if isinstance(gaps, np.ndarray) else jnp
    return xp.where(abs(gaps) <= xp.minimum(rounding(observed), 0.25), 0, gaps)


def weighted(weights: ArrayLike, norm: str = "euclidean") -> Distance:
    """The norm of weights × (simulated − observed).

    Args:
        weights: One for each summary, none negative. A weight of 0 drops its summary.
        norm: "euclidean", "manhattan" or "chebyshev".

    Returns:
        The distance, for a sampler's `distance=`.

    Examples:
        >>> distance = jaxabc.distances.weighted([1, 2, 0])
        >>> round(float(distance([3, 2, 99], [0, 0, 0])), 3)
        5.0
    """
    check_choice("norm", norm, NORMS)
    if is_traced(weights):
        return Distance(norm, 1 / jnp.asarray(weights, float_dtype()))
    weights = np.asarray(weights, float_dtype())
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("weights must be finite and not negative, and at least one above zero.")
    with np.errstate(divide="ignore"):
        return Distance(norm, 1 / weights)


def scaled(norm: str = "euclidean") -> Distance:
    """The norm of the differences, each divided by a robust spread of its summary.

    The spread is 1.4826 × the median absolute deviation of simulations. `rejection` takes it from
    the prior; `smc` takes it afresh from each generation's proposals (Prangle 2017).

    Args:
        norm: "euclidean", "manhattan" or "chebyshev".

    Returns:
        The distance, for a sampler's `distance=`.

    Examples:
        >>> summaries = np.random.default_rng(0).normal(0, [1, 100], (2000, 2))
        >>> distance = jaxabc.distances.scaled("manhattan").fit(summaries, np.zeros(2))
        >>> round(float(distance([1, 100], [0, 0])))
        2
    """
    return Distance(check_choice("norm", norm, NORMS), learns=True)


def mahalanobis(covariance: ArrayLike | None = None) -> Distance:
    """√(dᵀ Σ⁻¹ d) for the difference d between the simulated and the observed summaries.

    Args:
        covariance: Σ, symmetric and positive definite. By default a sampler estimates it from
            simulations.

    Returns:
        The distance, for a sampler's `distance=`.

    Examples:
        >>> distance = jaxabc.distances.mahalanobis(np.diag([1.0, 4.0]))
        >>> round(float(distance([3, 8], [0, 0])), 3)
        5.0
    """
    if covariance is None:
        return Distance("mahalanobis", learns=True)
    xp: Any = jnp if is_traced(covariance) else np
    matrix = xp.atleast_2d(xp.asarray(covariance, float))
    try:
        if xp is np and not np.allclose(matrix, matrix.T, rtol=1e-4, atol=0):
            raise ValueError
        whitening = xp.linalg.inv(xp.linalg.cholesky(matrix))
    except ValueError:
        raise ValueError("covariance must be a symmetric, positive definite matrix.") from None
    return Distance("mahalanobis", whitening.astype(float_dtype()))


def wasserstein(order: float = 1, *, dimension: int = 1) -> Distance:
    """The Wasserstein distance between two raw samples of points with `dimension` coordinates.

    Bernton et al. (2019) use it in place of summaries. It is exact for one coordinate, by sorting.
    For more it is the *sliced* Wasserstein distance, over 64 fixed directions: a different metric,
    never larger than the full one.

    Args:
        order: The power of the distances between matched points; at least 1.
        dimension: The coordinates of each point; the summary vector is (points, dimension),
            flattened.

    Returns:
        The distance, for a sampler's `distance=`.

    Examples:
        >>> round(float(jaxabc.distances.wasserstein()([3, 1, 2], [2, 3, 4])), 3)
        1.0
    """
    if check_positive("order", order) < 1:
        raise ValueError(f"order must be at least 1; got {order}.")
    return _named(sample_distances.Wasserstein(check_count("dimension", dimension), float(order)))


def energy(*, dimension: int = 1) -> Distance:
    """The energy distance between two raw samples, √(2 E|X − Y| − E|X − X'| − E|Y − Y'|).

    Nguyen et al. (2020) use it in place of summaries.

    Args:
        dimension: The coordinates of each point; the summary vector is (points, dimension),
            flattened.

    Returns:
        The distance, for a sampler's `distance=`.

    Examples:
        >>> round(float(jaxabc.distances.energy()([0, 0], [2, 2])), 3)
        2.0
    """
    return _named(sample_distances.Energy(check_count("dimension", dimension)))


def mmd(bandwidth: float | None = None, *, dimension: int = 1) -> Distance:
    """The maximum mean discrepancy between two raw samples, for exp(−|x − y|² / 2 bandwidth²).

    Park, Jitkrittum and Sejdinovic (2016) use it in place of summaries.

    Args:
        bandwidth: By default the median of the non-zero distances between observed points.
        dimension: The coordinates of each point; the summary vector is (points, dimension),
            flattened.

    Returns:
        The distance, for a sampler's `distance=`.

    Examples:
        >>> distance = jaxabc.distances.mmd(bandwidth=1.0)
        >>> round(float(distance([0, 0], [9, 9])), 2)  # √2 for samples that are far apart.
        1.41
    """
    bandwidth = None if bandwidth is None else check_positive("bandwidth", bandwidth)
    return _named(sample_distances.MeanDiscrepancy(check_count("dimension", dimension), bandwidth))


def _named(function: Any) -> Distance:
    return Distance(repr(function), function=function)


def resolve_distance(
    distance: DistanceLike, observed: Array, names: Sequence[str], *, has_epsilon: bool
) -> Distance:
    """The `Distance` that a sampler's argument stands for, checked against the observation."""
    if distance is None:
        distance = Distance("euclidean", learns=not has_epsilon)
    elif isinstance(distance, str):
        distance = Distance(check_choice("distance", distance, NAMES))
    elif any(distance is maker for maker in (scaled, mahalanobis, wasserstein, energy, mmd)):
        raise TypeError(f"Call it to make the distance: distance={distance.__name__}().")
    elif not callable(distance):
        raise TypeError(f"distance must be a name or a function; got {type(distance).__name__}.")
    elif not isinstance(distance, Distance):
        name = getattr(distance, "__qualname__", type(distance).__name__)
        distance = Distance(f"function {name}", function=distance)
    size = len(names)
    shape = (size, size) if distance.name == "mahalanobis" else (size,)
    if distance.learns and distance.scale is None:  # NaN stands for "not yet fitted".
        distance = distance.replace(scale=np.full(shape, np.nan, float_dtype()))
    if distance.scale is not None and np.shape(distance.scale) != shape:
        raise ValueError(
            f"The distance's weights or covariance have shape {np.shape(distance.scale)}, but "
            f"there are {size} summaries."
        )
    if distance.name == "relative" and not is_traced(observed) and not np.all(observed):
        raise ValueError(
            f"The relative distance divides by the observed summaries, and "
            f"{names[int(np.argmin(np.abs(observed)))]!r} is zero. Use another distance, such as "
            "jaxabc.distances.scaled('chebyshev')."
        )
    return distance
