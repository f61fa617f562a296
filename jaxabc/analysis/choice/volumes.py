"""The kernel's normalising constant (Didelot et al. 2010, equations 13 to 15)."""

import math
from collections.abc import Sequence

import numpy as np

from jaxabc.core.arguments import suggest
from jaxabc.core.results.posterior import Posterior
from jaxabc.distances import NAMES

_ORDERS = {"euclidean": 2, "mahalanobis": 2, "manhattan": 1}
_MOST_POINTS = 10**7
_GAUSSIAN_REACH = 8


def log_kernel_volume(posterior: Posterior, *, discrete: bool | Sequence[str] = False) -> float:
    """log Z, where Z is the integral of a run's kernel over the summaries.

    `posterior.log_evidence` is a probability of acceptance. Less log Z, it estimates the density,
    or the probability, of the observed summaries. Z cancels from Bayes factors.

    Args:
        posterior: The run, whose distance, tolerance and kernel are read.
        discrete: True if the summaries are all integers, or the names of those that are. Z then
            sums over their lattice points instead of integrating.

    Returns:
        log Z.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> posterior = table.reject({"x": 0.0}, epsilon=0.25)
        >>> round(float(np.exp(jaxabc.log_kernel_volume(posterior))), 3)  # From −0.25 to 0.25.
        0.5
    """
    distance, names = posterior.distance, posterior.info.summary_names
    if distance.name not in (*NAMES, "mahalanobis") or np.isnan(posterior.epsilon):
        raise ValueError("The kernel's volume is known only for a tolerance on a named distance.")
    for name in () if isinstance(discrete, bool) else discrete:
        if name not in names:
            raise ValueError(f"There is no summary {name!r}. {suggest(name, names)}")
    whole = np.array([discrete if isinstance(discrete, bool) else n in discrete for n in names])
    observed, epsilon = np.asarray(posterior.observed, float), float(posterior.epsilon)
    order, kernel = _ORDERS.get(distance.name, math.inf), posterior.info.kernel
    if distance.name == "mahalanobis":
        if whole.any():
            raise ValueError("Lattice points are not counted for the Mahalanobis distance.")
        scales = 1 / np.linalg.svd(np.asarray(distance.scale, float), compute_uv=False)
    elif distance.name == "relative":
        scales = np.abs(observed)
    else:
        scales = (
            np.ones(len(names)) if distance.scale is None else np.asarray(distance.scale, float)
        )
    if not np.isfinite(scales).all():
        raise ValueError("A summary of weight zero makes the kernel's volume infinite.")
    size = int(np.sum(~whole))
    log_unit = _log_unit_ball(size, order) + np.log(scales[~whole]).sum()
    with np.errstate(divide="ignore"):
        if not whole.any():
            return float(log_unit + size * np.log(epsilon) + _log_shape_factor(kernel, size))
        if size and kernel != "uniform":
            raise ValueError("For both integer and real summaries, the kernel must be uniform.")
        reach = epsilon * (_GAUSSIAN_REACH if kernel == "gaussian" else 1 + 1e-6)
        axes = [
            _gaps(x, scale, reach) for x, scale in zip(observed[whole], scales[whole], strict=True)
        ]
        if order == math.inf and kernel == "uniform":
            lattice = sum(np.log(len(axis)) for axis in axes)
            return float(lattice + log_unit + (size * np.log(epsilon) if size else 0))
        distances = _lattice_distances(axes, order, reach)
        if size:  # Each lattice point leaves a ball of smaller radius to the real summaries.
            radii = np.maximum(epsilon**order - distances**order, 0) ** (1 / order)
            return float(log_unit + np.log(np.sum(radii**size)))
        ratios = distances / epsilon if epsilon else distances
        heights = {
            "gaussian": np.exp(-(ratios**2) / 2),
            "epanechnikov": np.maximum(1 - ratios**2, 0),
        }
        return float(np.log(np.sum(heights.get(kernel, np.ones_like(ratios)))))


def _log_unit_ball(size: int, order: float) -> float:
    return size * (math.log(2) + math.lgamma(1 + 1 / order)) - math.lgamma(1 + size / order)


def _log_shape_factor(kernel: str, size: int) -> float:
    """log ∫ K(r) d(rⁿ): the kernel's volume relative to the uniform kernel's."""
    if kernel == "gaussian":
        return size / 2 * math.log(2) + math.lgamma(size / 2 + 1)
    return math.log(2 / (size + 2)) if kernel == "epanechnikov" else 0.0


def _too_many() -> ValueError:
    return ValueError("There are too many lattice points to count; the volume is as good here.")


def _gaps(centre: float, scale: float, reach: float) -> np.ndarray:
    """The scaled gaps from `centre` to the integers within `reach`."""
    if 2 * reach * scale > _MOST_POINTS:
        raise _too_many()
    integers = np.arange(math.ceil(centre - reach * scale), math.floor(centre + reach * scale) + 1)
    return np.abs(integers - centre) / scale


def _lattice_distances(axes: list[np.ndarray], order: float, reach: float) -> np.ndarray:
    distances = np.zeros(1)
    for axis in axes:
        if len(distances) * len(axis) > _MOST_POINTS:
            raise _too_many()
        pairs = np.stack(np.broadcast_arrays(distances[:, None], axis))
        distances = np.linalg.norm(pairs, order, axis=0).ravel()
        distances = distances[distances <= reach]
    return distances
