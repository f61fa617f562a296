"""Proposals for importance sampling and population SMC.

A *proposer* is hashable and fits a *proposal*, a pytree, to a weighted population. A proposal has

- `draw(key) -> (params, point)`, where `point` is whatever else its density needs;
- `allows(params, point)`: whether the prior allows that draw;
- `log_ratio(params, points)`: log prior − log proposal, for a batch;
- `fallback`: valid parameters, simulated in place of a draw outside the prior's support.

The weights use the density of exactly what was drawn from, so no choice here biases a result.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc import random
from jaxabc.core.arguments import check_choice, check_count
from jaxabc.core.mixtures import (
    Frame,
    Mixture,
    cholesky,
    local_covariances,
    log_determinant,
    map_in_blocks,
)
from jaxabc.core.model.model import Model, template_of
from jaxabc.core.priors.prior import Params, as_prior
from jaxabc.core.pytrees import Struct, float_dtype, static, take
from jaxabc.core.rng.keys import derive
from jaxabc.core.space import Space
from jaxabc.core.status import ModelError
from jaxabc.core.weights import effective_sample_size, resample

COVARIANCES = ("local", "global")
_NEIGHBOUR_POINTS = 128
_SMALLER_VOLUME = 0.6


class Proposer(Protocol):
    """Fits proposals."""

    @property
    def point_shape(self) -> Any:
        """The shape and type of a draw's `point`."""

    def fit(self, key: Any, params: Params, log_weights: Any) -> Any:
        """A proposal around a weighted population."""

    def blank(self) -> Any:
        """Zeros in the shape of such a proposal."""


def make_proposer(
    proposal: Any,
    model: Model,
    *,
    num_samples: int,
    num_components: int | None = None,
    scheme: str = "systematic",
) -> Proposer:
    """The proposer for a sampler's `proposal=`: a name, a function, or a proposer."""
    if num_components is None:
        num_components = min(max(num_samples // 4, 100), 2000)
    count, model = check_count("num_components", num_components), template_of(model)
    if callable(proposal):
        check_own(proposal, model)
        return OwnProposer(model, proposal, count, scheme)
    if hasattr(proposal, "fit"):
        return proposal
    local = check_choice("proposal", proposal, COVARIANCES) == "local"
    return GaussianProposer(model, local, count, scheme)


def _blank_params(model: Model, *count: int) -> Params:
    shapes = model.signature().params
    return {name: np.zeros((*count, *x.shape), x.dtype) for name, x in shapes.items()}


def evened(log_weights: Any, wanted: float) -> jax.Array:
    """The weights, flattened if too few draws carry them to show the population's shape."""
    alive = log_weights > -jnp.inf
    powers = jnp.array([1, 0.5, 0.25, 0])[:, None]
    choices = jnp.where(alive, powers * jnp.where(alive, log_weights, 0), -jnp.inf)
    enough = effective_sample_size(choices) >= jnp.minimum(wanted, 0.7 * alive.sum())
    return choices[jnp.argmax(enough)]


def encode_all(space: Space, key: Any, params: Params) -> jax.Array:
    """A point for each row of `params`."""
    streams = jnp.arange(len(jax.tree.leaves(params)[0]), dtype=jnp.uint32)
    return jax.vmap(lambda i, row: space.encode(derive(key, i), row))(streams, params)


@dataclasses.dataclass(frozen=True)
class GaussianProposer:
    """Gaussians on the unconstrained scale, centred on resampled particles.

    A global component has a little more than the population's covariance. With exactly that, the
    simulations for each effective draw are fewest; a little more costs few, and evens the weights.
    With `local`, seven in ten have their neighbours' covariance instead if that is far smaller, as
    on curved ridges and in separate modes. One in ten is wider still, for the tails.
    """

    model: Model
    local: bool
    num_components: int
    scheme: str

    @property
    def point_shape(self) -> Any:
        """A point of the unconstrained space."""
        return jax.ShapeDtypeStruct((Space(self.model).size,), float_dtype())

    def blank(self) -> "GaussianProposal":
        """See `Proposer`."""
        space, count = Space(self.model), self.num_components
        vector, matrix = (np.zeros((space.size,) * axes, float_dtype()) for axes in (1, 2))
        centres, factors = (np.repeat(x[None], count, axis=0) for x in (vector, matrix))
        mixture = Mixture(Frame(vector, matrix, matrix), centres, factors)
        return GaussianProposal(mixture, _blank_params(self.model), space)

    def fit(self, key: Any, params: Params, log_weights: Any) -> "GaussianProposal":
        """See `Proposer`."""
        space, count = Space(self.model), self.num_components
        size = space.size
        log_weights = evened(log_weights, max(4 * size, 20))
        ess = jnp.minimum(effective_sample_size(log_weights), count)
        chosen = take(params, resample(key, log_weights, count, self.scheme))
        points = encode_all(space, key, chosen)
        frame = Frame.fit(points, jnp.full(count, 1 / count, points.dtype), ess)
        centres = frame.whiten(points)
        kind = np.arange(count)[:, None, None] % 10
        variances = np.where(kind == 0, 3, 1) * (1 + 1.2 / max(size, 1) ** 0.5)
        factors = jnp.asarray(variances**0.5 * np.eye(size), points.dtype)
        if self.local:
            others = centres[:: -(-count // max(_NEIGHBOUR_POINTS, 48 * size))]
            share = jnp.clip(8 * size / ess, 0.2, 1)
            near = local_covariances(centres, others, share)
            # Neighbours understate the spread of their mode; a narrow proposal has wild weights.
            near = cholesky(near * jnp.clip(size / jnp.trace(near.mean(axis=0)), 1, 2))
            # In a Gaussian cloud, that share of the points spans about that share of the volume.
            helps = log_determinant(near).mean() < jnp.log(share * _SMALLER_VOLUME)
            factors = jnp.where(helps & (kind % 4 != 0), near, factors)
        if np.isfinite(space.spreads).any():
            frame = _within_prior(frame, space.spreads, 1 + float(variances.mean()))
        return GaussianProposal(Mixture(frame, centres, factors), take(chosen, 0), space)


def _within_prior(frame: Frame, spreads: np.ndarray, inflation: float) -> Frame:
    """The frame, shrunk so that a mixture with `inflation` times its variance is little wider than
    the prior. Where the data say nothing, any excess only makes the weights uneven, and in a
    hierarchy there are many such coordinates."""
    widest = 1 + 1.5 / len(spreads) ** 0.5
    variances = jnp.sum(frame.factor**2, axis=1)
    allowed = widest * jnp.maximum(spreads.astype(variances.dtype) ** 2 / variances, 1)
    shrink = jnp.sqrt(jnp.minimum(allowed / inflation, 1))
    return Frame(frame.mean, shrink[:, None] * frame.factor, frame.inverse / shrink)


class GaussianProposal(Struct):
    """See `GaussianProposer`."""

    mixture: Mixture
    fallback: Params
    space: Space = static()

    def draw(self, key: Any) -> tuple[Params, Any]:
        """One draw, and its point."""
        count, size = self.mixture.centres.shape
        component = random.to_index(random.bits(key), count)
        # Without the barriers XLA draws again in each kernel that reads the point.
        draws = jax.lax.optimization_barrier((component, random.normal(key, size, stream=1)))
        point = jax.lax.optimization_barrier(self.mixture.sample(*draws))
        return self.space.decode(point), point

    def allows(self, params: Params, point: Any) -> jax.Array:
        """Whether the prior does."""
        return self.space.contains(params, point)

    def log_ratio(self, params: Params, points: Any) -> jax.Array:
        """log prior − log proposal."""
        return jax.vmap(self.space.log_density)(points) - self.mixture.log_prob(points)


def check_own(proposal: Callable[[Params], Any], model: Model) -> None:
    """Check a user's proposal, `params -> distributions of the new params`, without compiling."""

    def draw(key: Any, params: Params) -> Any:
        return as_prior(proposal(params)).sample(key)

    key = jax.eval_shape(lambda: jax.random.key(0))
    check_names(jax.eval_shape(draw, key, model.signature().params), model)


def check_names(draw: Any, model: Model) -> None:
    """Check that a proposal's draw has the model's parameters."""
    if set(draw) != set(model.parameter_names):
        raise ModelError(
            f"The proposal gives {sorted(draw)}, but it must give a distribution for every "
            f"parameter: {list(model.parameter_names)}."
        )


@dataclasses.dataclass(frozen=True)
class OwnProposer:
    """The user's own distribution around resampled particles, on the parameters' own scale."""

    model: Model
    around: Callable[[Params], Any]
    num_components: int
    scheme: str
    point_shape = None

    def blank(self) -> "OwnProposal":
        """See `Proposer`."""
        centres = _blank_params(self.model, self.num_components)
        return OwnProposal(centres, _blank_params(self.model), self)

    def fit(self, key: Any, params: Params, log_weights: Any) -> "OwnProposal":
        """See `Proposer`."""
        centres = take(params, resample(key, log_weights, self.num_components, self.scheme))
        return OwnProposal(centres, take(centres, 0), self)


class OwnProposal(Struct):
    """See `OwnProposer`."""

    centres: Params
    fallback: Params
    proposer: OwnProposer = static()

    def draw(self, key: Any) -> tuple[Params, None]:
        """One draw."""
        component = random.to_index(random.bits(key), self.proposer.num_components)
        around = as_prior(self.proposer.around(take(self.centres, component)))
        return Space(self.proposer.model).cast(around.sample(derive(key, 0))), None

    def allows(self, params: Params, point: None) -> jax.Array:
        """Whether the prior does."""
        return Space(self.proposer.model).contains(params)

    def log_ratio(self, params: Params, points: None) -> jax.Array:
        """log prior − log proposal."""
        space, count = Space(self.proposer.model), self.proposer.num_components

        def at(row: Params) -> jax.Array:
            def given(centre: Params) -> jax.Array:
                return jnp.sum(as_prior(self.proposer.around(centre)).log_prob(row))

            mixture = jax.nn.logsumexp(jax.vmap(given)(self.centres)) - jnp.log(count)
            return space.log_prior(row) - mixture

        return map_in_blocks(at, params, count * max(space.size, 1))


class FixedProposal(Struct):
    """One distribution over the parameters, given like a prior."""

    fallback: Params
    space: Space = static()
    source: Model = static()

    def draw(self, key: Any) -> tuple[Params, None]:
        """One draw."""
        return self.space.cast(self.source.prior.sample(key)), None

    def allows(self, params: Params, point: None) -> jax.Array:
        """Whether the prior does."""
        return self.space.contains(params)

    def log_ratio(self, params: Params, points: None) -> jax.Array:
        """log prior − log proposal."""
        density = jax.vmap(lambda row: jnp.sum(self.source.prior.log_prob(row)))(params)
        return jax.vmap(self.space.log_prior)(params) - density
