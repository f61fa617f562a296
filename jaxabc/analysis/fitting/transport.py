"""What a fitted density gives for one observation: a distance, and an adjustment of the draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri

from jaxabc.analysis.fitting.conditional import Components, Conditional, Family
from jaxabc.analysis.fitting.networks import as_floats, in_chunks
from jaxabc.core.pytrees import Struct
from jaxabc.core.settings import full_precision

_PROBES = 48
_BISECTIONS = 26
_SMALLEST_TAIL = 1e-30


class Transport(Struct):
    """A conditional density q(θ | s), with its mixture at the observation.

    Attributes:
        inputs: The scaled observation, as a matrix of one row.
        factors: The matrix U of each component there.
        probes, log_densities: Draws of the residuals there, and the log density of each.
    """

    network: Conditional
    inputs: Any
    mixture: Components
    factors: Any
    probes: Any
    log_densities: Any

    @classmethod
    def to(
        cls, rng: np.random.Generator, network: Conditional, observed: np.ndarray
    ) -> "Transport":
        """The transport to `observed`."""
        family, inputs = network.family, network.scaler(observed[None])
        mixture = jax.device_get(_mixture(network, inputs))
        factors = np.exp(mixture.log_diagonal[..., 0].T)[:, :, None] * np.eye(family.size)
        factors[(slice(None), *family.pairs)] = mixture.upper[..., 0].T
        levels = (np.arange(_PROBES) + 0.5) / _PROBES
        ends = np.cumsum(np.exp(mixture.log_weights[:, 0]))
        chosen = np.minimum(np.searchsorted(ends, levels), family.components - 1)
        noise = np.linalg.solve(factors[chosen], rng.normal(size=(_PROBES, family.size, 1)))
        probes = mixture.means[:, chosen, 0].T + noise[..., 0]
        standard = np.einsum("kij,mjk->mki", factors, probes[..., None] - mixture.means[..., 0])
        terms = (mixture.log_weights + mixture.log_diagonal.sum(0)).T - np.sum(standard**2, 2) / 2
        log_densities = np.logaddexp.reduce(terms, axis=1)
        return as_floats(cls(network, inputs, mixture, factors, probes, log_densities))

    def gaussians(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The density at the observation, on the targets' own scale: each component's share, mean
        and lower Cholesky factor."""
        trend = jax.tree.map(lambda x: np.asarray(x, float), self.network.trend)
        shares = np.exp(self.mixture.log_weights[:, 0].astype(float)) + 1e-30
        roots = np.linalg.inv(self.factors.astype(float) @ trend.whitening)
        upper: Any = np.linalg.qr(roots.mT, mode="r")
        factors = upper.mT * np.sign(np.diagonal(upper, axis1=1, axis2=2))[:, None]
        return (
            shares / shares.sum(),
            trend.targets(self.inputs, self.mixture.means[..., 0].T),
            factors,
        )

    @full_precision()
    def distances(self, summaries: Any) -> jax.Array:
        """For each row s, the root mean square of log q(θ | s) − log q(θ | observed) at the probes.

        Near the observation it is √(2 KL): a change of one sd in the posterior's location counts
        1, and changes of spread and shape count too.
        """
        network, family = self.network, self.network.family
        inputs = network.scaler(summaries)
        here = network.mixture(inputs)
        drift = (network.trend.whitening @ network.trend.slopes.T) @ (inputs - self.inputs).T
        # U (probe − mean) is written out as U probe − U mean, which fuses into one pass.
        offsets = family.standardize(here, -drift.T)[0]
        diagonal, probes = jnp.exp(here.log_diagonal), self.probes.T[:, :, None, None]
        if family.correlated:
            rows = [offsets[i] + diagonal[i] * probes[i] for i in range(family.size)]
            for entry, (i, j) in enumerate(zip(*family.pairs, strict=True)):
                rows[i] += here.upper[entry] * probes[j]
            squares = sum(row**2 for row in rows)
        else:
            squares = jnp.sum((offsets[:, None] + diagonal[:, None] * probes) ** 2, axis=0)
        terms = here.log_weights + here.log_diagonal.sum(axis=0) - squares / 2
        changes = jax.nn.logsumexp(terms, axis=1) - self.log_densities[:, None]
        return jnp.sqrt(jnp.mean(changes**2, axis=0))

    def move(self, summaries: np.ndarray, targets: np.ndarray, rescale: bool = True) -> np.ndarray:
        """Each row of targets, moved from its own summaries to the observation.

        A coordinate keeps its quantile given the later ones (the Knothe-Rosenblatt map). With one
        Gaussian that is the adjustment of Blum and François (2010). The result is exact if the
        density is, and also, whatever the density, as the summaries near the observation.
        Without `rescale`, only the mean is corrected.
        """
        function = _match_quantiles if rescale else _match_means
        inputs, trend = self.network.scaler(summaries), self.network.trend
        rows = as_floats((inputs, trend.residuals(inputs, targets)))
        moved = in_chunks(lambda chunk: function(self, *chunk), rows, 1024)
        return as_floats(trend.targets(self.inputs, moved))


_mixture = jax.jit(Conditional.mixture)


def _mean(mixture: Components) -> jax.Array:
    return jnp.sum(jnp.exp(mixture.log_weights) * mixture.means, axis=1).T


_expected_residuals = jax.jit(lambda network, inputs: _mean(network.mixture(inputs)))


def expected_targets(network: Conditional, summaries: np.ndarray) -> np.ndarray:
    """The mean of the targets given each row of summaries."""
    inputs = network.scaler(summaries)
    return network.trend.targets(inputs, np.asarray(_expected_residuals(network, inputs)))


@jax.jit
def _match_means(transport: Transport, inputs: Any, residuals: Any) -> jax.Array:
    return residuals - _mean(transport.network.mixture(inputs)) + _mean(transport.mixture)


@jax.jit
def _match_quantiles(transport: Transport, inputs: Any, residuals: Any) -> jax.Array:
    family: Family = transport.network.family
    here, there = transport.network.mixture(inputs), transport.mixture
    standard = family.standardize(here, residuals)[0]
    if family.components == 1 and not family.correlated:
        return (there.means + standard / jnp.exp(there.log_diagonal))[:, 0].T

    def place(carry: Any, i: Any) -> Any:
        old_weights, new_weights, shifts = carry
        # The smaller tail is the one that keeps its precision.
        side = jnp.where(_tail(old_weights, standard[i]) < 0.5, 1, -1)
        mass = jnp.maximum(_tail(old_weights, side * standard[i]), _SMALLEST_TAIL)
        precision = jnp.exp(there.log_diagonal[i])
        means = there.means[i] - shifts[i] / precision
        value = side * _quantile(new_weights, side * means, precision, mass)
        old_weights += here.log_diagonal[i] - standard[i] ** 2 / 2
        new_weights += there.log_diagonal[i] - (precision * (value - means)) ** 2 / 2
        shifts += transport.factors[:, :, i].T[..., None] * (value - there.means[i])
        return (old_weights, new_weights, shifts), value

    start = (here.log_weights, there.log_weights + 0 * here.log_weights, jnp.zeros_like(standard))
    return jax.lax.scan(place, start, jnp.arange(family.size), reverse=True)[1].T


def _tail(log_weights: Any, standard: Any) -> jax.Array:
    return jnp.sum(jax.nn.softmax(log_weights, axis=0) * erfc(-standard / 2**0.5), axis=0) / 2


def _quantile(log_weights: Any, means: Any, precision: Any, mass: Any) -> jax.Array:
    """A mixture's quantile lies among those of its components; bisection finds it."""
    each, weights = means + ndtri(mass) / precision, jax.nn.softmax(log_weights, axis=0)

    def halve(_: Any, bracket: Any) -> Any:
        low, width = bracket[0], bracket[1] / 2
        masses = weights * erfc((means - (low + width)) * precision / 2**0.5)
        return jnp.where(sum(masses) < 2 * mass, low + width, low), width

    low, width = jax.lax.fori_loop(0, _BISECTIONS, halve, (each.min(0), jnp.ptp(each, axis=0)))
    return low + width / 2
