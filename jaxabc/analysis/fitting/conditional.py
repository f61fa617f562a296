"""A mixture density network (Bishop 1994) for targets given summaries."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc import random
from jaxabc.analysis.fitting.networks import (
    MOST_HELD_OUT,
    Layers,
    Scaler,
    apply_layers,
    as_floats,
    make_layers,
    num_held_out,
    train,
)
from jaxabc.core.mixtures import invert_lower
from jaxabc.core.pytrees import Struct, static
from jaxabc.core.settings import full_precision
from jaxabc.core.types import Key

SMALLEST_GAIN = 0.01
"""In nats: a network that gains less over a linear regression is not used."""


class Components(NamedTuple):
    """Gaussians for each example: the last two axes are the component and the example.

    The precision is UᵀU for the upper triangular U with diagonal exp(`log_diagonal`).
    """

    log_weights: Any
    means: Any
    log_diagonal: Any
    upper: Any


@dataclasses.dataclass(frozen=True)
class Family:
    """Mixtures of `components` Gaussians in `size` dimensions. Called, it is the training loss."""

    size: int
    components: int = 1
    correlated: bool = False

    @classmethod
    def of(cls, size: int) -> "Family":
        """As rich a mixture as keeps a network's last layer small."""
        return cls(size, components=8 if size <= 6 else 3, correlated=size <= 16)

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """The row and the column of each free entry above the diagonal of U."""
        return np.triu_indices(self.size if self.correlated else 0, 1)

    @property
    def num_outputs(self) -> int:
        """Of a network that gives such a mixture."""
        return self.components * (1 + 2 * self.size + len(self.pairs[0]))

    def unpack(self, outputs: Any) -> Components:
        """The mixtures that a network's outputs stand for."""
        outputs = outputs.reshape(-1, self.components, outputs.shape[-1])
        logits, means, diagonal, upper = jnp.split(outputs, [1, 1 + self.size, 1 + 2 * self.size])
        log_diagonal = jnp.clip(diagonal, -9, 9)
        if self.correlated:  # In units of the column's own precision, which are easier to learn.
            upper *= _pick(self.pairs[1], jnp.exp(log_diagonal))
        return Components(jax.nn.log_softmax(logits[0], axis=0), means, log_diagonal, upper)

    def factors(self, mixture: Components) -> jax.Array:
        """The matrices U, with the axes (row, column, component, example)."""
        entries = [mixture.log_diagonal[:1] * 0, jnp.exp(mixture.log_diagonal), mixture.upper]
        places = np.diag(1 + np.arange(self.size))
        places[self.pairs] = 1 + self.size + np.arange(len(self.pairs[0]))
        return jnp.concatenate(entries)[places]

    @full_precision()
    def standardize(self, mixture: Components, targets: Any) -> tuple[jax.Array, jax.Array]:
        """U (target − mean) for each component, and the log of its weight times its density."""
        gaps = targets.T[:, None] - mixture.means
        standard = jnp.exp(mixture.log_diagonal) * gaps
        if self.correlated:
            rows, columns = self.pairs
            sums = np.eye(self.size, dtype=gaps.dtype)[:, rows]
            standard += jnp.tensordot(sums, mixture.upper * _pick(columns, gaps), 1)
        return standard, mixture.log_weights + jnp.sum(mixture.log_diagonal - standard**2 / 2, 0)

    def loss(self, outputs: Any, targets: Any) -> jax.Array:
        """Minus the log density of each row of `targets`, up to a constant."""
        return -jax.nn.logsumexp(self.standardize(self.unpack(outputs), targets)[1], axis=0)

    def __call__(self, layers: Layers, inputs: Any, targets: Any) -> jax.Array:
        return self.loss(apply_layers(layers, inputs.T), targets)


@full_precision()
def _pick(index: np.ndarray, values: jax.Array) -> jax.Array:
    # As a product, whose gradient is another product rather than a scatter.
    return jnp.tensordot(np.eye(len(values), dtype=values.dtype)[index], values, 1)


class Trend(Struct):
    """A ridge regression of targets on scaled inputs, with whitened residuals."""

    intercept: Any
    slopes: Any
    whitening: Any

    @classmethod
    def fit(
        cls, inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, held: int | None = None
    ) -> "Trend":
        """Fit it in double precision, with the penalty that best predicts the first `held` rows."""
        every = -(-len(inputs) // 100_000)
        inputs, targets, weights = (
            np.asarray(x[::every], float) for x in (inputs, targets, weights)
        )
        weights = weights / weights.sum()
        centre, mean = weights @ inputs, weights @ targets
        inputs, targets = inputs - centre, targets - mean
        held = -(-held // every) if held else num_held_out(len(inputs))
        weighted = inputs[held:].T * weights[held:]
        values, vectors = np.linalg.eigh(weighted @ inputs[held:])
        moments = vectors.T @ (weighted @ targets[held:])
        fits = [vectors @ (moments / (values[:, None] + 10.0**power)) for power in range(-5, 3)]
        errors = [weights[:held] @ (targets[:held] - inputs[:held] @ fit) ** 2 for fit in fits]
        slopes = np.stack([fits[i][:, j] for j, i in enumerate(np.argmin(errors, axis=0))], axis=1)
        residuals = targets - inputs @ slopes
        spread = np.maximum(np.sqrt(weights @ residuals**2), 1e-4 * np.sqrt(weights @ targets**2))
        spread = np.where(spread > 0, spread, 1)
        correlation = ((residuals / spread).T * weights) @ (residuals / spread)
        ridge = max(1e-6, (2 * len(spread) * np.sum(weights**2)) ** 2)
        factor = np.linalg.cholesky(correlation + ridge * np.eye(len(spread)))
        return as_floats(cls(mean - centre @ slopes, slopes, np.linalg.inv(factor) / spread))

    @property
    def log_jacobian(self) -> float:
        """Of the map from targets to residuals."""
        return float(np.linalg.slogdet(self.whitening)[1])

    @full_precision()
    def predict(self, inputs: Any) -> Any:
        """The fitted targets."""
        return self.intercept + inputs @ self.slopes

    @full_precision()
    def residuals(self, inputs: Any, targets: Any) -> Any:
        """The whitened residual of each row."""
        return (targets - self.predict(inputs)) @ self.whitening.T

    def targets(self, inputs: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The inverse of `residuals`."""
        return self.predict(inputs) + residuals @ np.linalg.inv(self.whitening).T


class Conditional(Struct):
    """A density of targets given summaries: a linear trend, and a network for what that leaves."""

    scaler: Scaler
    trend: Trend
    layers: Layers
    family: Family = static()

    @classmethod
    def start(
        cls,
        rng: np.random.Generator,
        family: Family,
        summaries: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
        hidden: tuple[int, ...],
        held: int | None = None,
        used: np.ndarray | None = None,
    ) -> "Conditional":
        """The linear fit, with a network that as yet changes it little. It is blind to the
        summaries that are not `used`."""
        scaler = Scaler.fit(summaries, used)
        layers = make_layers(rng, (summaries.shape[1], *hidden, family.num_outputs), last_scale=0)
        if family.components > 1:  # Components that start alike would stay so.
            means = layers[-1][1][family.components :][: family.components * family.size]
            means[:] = 0.3 * rng.normal(size=len(means))
        return cls(scaler, Trend.fit(scaler(summaries), targets, weights, held), layers, family)

    def train(
        self,
        rng: np.random.Generator,
        summaries: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
        **limits: Any,
    ) -> tuple["Conditional", float]:
        """Train further; also give the held-out loss, as `linear` does."""
        inputs = self.scaler(summaries)
        residuals = self.trend.residuals(inputs, targets)
        layers, loss = train(rng, self.family, self.layers, [inputs, residuals], weights, **limits)
        return self.replace(layers=layers), loss - self.trend.log_jacobian

    def linear(
        self,
        summaries: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
        held: int | None = None,
    ) -> tuple["Conditional", float]:
        """Its linear fit, with a network that adds nothing; and minus its mean log density on the
        held-out rows, up to a constant."""
        held = min(held or num_held_out(len(weights)), MOST_HELD_OUT)
        residuals = self.trend.residuals(self.scaler(summaries[:held]), targets[:held])
        squares = np.sum(residuals**2, axis=1)
        layers = [*self.layers[:-1], jax.tree.map(np.zeros_like, self.layers[-1])]
        loss = np.average(squares / 2, weights=weights[:held]) - self.trend.log_jacobian
        return self.replace(layers=layers), float(loss)

    def learn(
        self, rng: np.random.Generator, *data: np.ndarray, held: int | None = None, **limits: Any
    ) -> tuple["Conditional", float, float]:
        """The better of `train` and `linear`, its loss, and what the first gained."""
        linear, linear_loss = self.linear(*data, held=held)  # type: ignore[misc, arg-type]
        network, loss = self.train(rng, *data, held=held, **limits)
        gain = linear_loss - loss
        return (network, loss, gain) if gain > SMALLEST_GAIN else (linear, linear_loss, gain)

    def mixture(self, inputs: Any) -> Components:
        """The distribution of the trend's residuals at each row of scaled inputs."""
        return self.family.unpack(apply_layers(self.layers, inputs.T))

    @full_precision()
    def sample(self, key: Key, summaries: Any, count: int) -> jax.Array:
        """`count` rows of targets for each row of summaries."""
        inputs, family, (first, second) = self.scaler(summaries), self.family, jax.random.split(key)
        mixture = self.mixture(inputs)
        levels = random.uniform(first, (len(inputs), count))
        ends = jnp.cumsum(jnp.exp(mixture.log_weights), axis=0)[..., None]

        def chosen(values: jax.Array) -> jax.Array:
            found = values[..., -1, :, None]
            for k in reversed(range(family.components - 1)):
                found = jnp.where(levels < ends[k], values[..., k, :, None], found)
            return found

        noise = random.normal(second, (family.size, *levels.shape))
        scales = chosen(jnp.exp(-mixture.log_diagonal))
        gaps = noise * scales
        if family.correlated:  # Solve U gaps = noise, from the last row up.
            rows = list(gaps)
            for entry, (i, j) in reversed(list(enumerate(zip(*family.pairs, strict=True)))):
                rows[i] -= chosen(mixture.upper[entry]) * rows[j] * scales[i]
            gaps = jnp.stack(rows)
        colouring = invert_lower(jnp.asarray(self.trend.whitening))
        residuals = jnp.einsum("ij,jnc->nci", colouring, chosen(mixture.means) + gaps)
        return self.trend.predict(inputs)[:, None] + residuals

    def log_prob(self, summaries: Any, targets: Any) -> jax.Array:
        """The log density of each row of targets given its row of summaries; either may have only
        one row."""
        inputs = self.scaler(summaries)
        terms = self.family.standardize(self.mixture(inputs), self.trend.residuals(inputs, targets))
        return jax.nn.logsumexp(terms[1], axis=0) + self._log_constant()

    @full_precision()
    def log_prob_pairs(self, summaries: Any, targets: Any) -> jax.Array:
        """The log density given each row of summaries (down), of each row of targets (across)."""
        inputs, trend = self.scaler(summaries), self.trend
        mixture, centre = self.mixture(inputs), targets.mean(axis=0)
        offsets = self.family.standardize(mixture, trend.residuals(inputs, centre))[0]
        white = trend.whitening @ (targets - centre).T

        def add(squares: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            return squares + (jnp.tensordot(row[0], white, (0, 0)) + row[1][..., None]) ** 2, None

        zeros = jnp.zeros((*offsets.shape[1:], len(targets)))
        squares = jax.lax.scan(add, zeros, (self.family.factors(mixture), offsets))[0]
        terms = (mixture.log_weights + mixture.log_diagonal.sum(axis=0))[..., None] - squares / 2
        return jax.nn.logsumexp(terms, axis=0) + self._log_constant()

    def _log_constant(self) -> jax.Array:
        log_jacobian = jnp.log(jnp.diagonal(self.trend.whitening)).sum()  # It is triangular.
        return log_jacobian - self.family.size / 2 * math.log(2 * math.pi)
