"""Several models as one, whose first parameter says which of them is simulated.

Rejection on it is Algorithm 6 of Didelot et al. (2010); population SMC with `JointProposer` is
their section 2.2.3. A batch runs every model in every lane, so a draw costs as much as one of each.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc import random
from jaxabc.algorithms.proposals import GaussianProposer
from jaxabc.core.model.inputs import shapes_of
from jaxabc.core.model.model import Model, template_of, with_arrays
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import Struct, float_dtype, select, static
from jaxabc.core.rng.keys import derive
from jaxabc.core.simulation import sample_prior, simulate_one, skipped_unless
from jaxabc.core.space import Space, unsurveyed
from jaxabc.core.weights import normalize

INDEX = "model"
_EVEN_SHARE = 0.2


def part(values: dict[str, Any], index: int) -> dict[str, Any]:
    """One model's own parameters or records, under their own names."""
    prefix = f"{index}/"
    return {name[len(prefix) :]: x for name, x in values.items() if name.startswith(prefix)}


def _joined(parts: list[dict[str, Any]]) -> dict[str, Any]:
    return {f"{i}/{name}": x for i, values in enumerate(parts) for name, x in values.items()}


@dataclasses.dataclass(frozen=True)
class _Prior:
    """A uniform index, and every model's parameters; only those of the chosen one matter."""

    models: tuple[Model, ...]

    @property
    def support(self) -> dict[str, Any]:
        return _joined([getattr(model.prior, "support", {}) for model in self.models])

    def sample(self, key: Any) -> Params:
        draws = [sample_prior(model, derive(key, i)) for i, model in enumerate(self.models)]
        return {INDEX: random.to_index(random.bits(key), len(self.models)), **_joined(draws)}

    def log_prob(self, params: Params) -> Any:
        own = (Space(model).log_prior(part(params, i)) for i, model in enumerate(self.models))
        return sum(own) - jnp.log(len(self.models))


def joint_model(models: tuple[Model, ...]) -> Model:
    """The model that holds all of `models`, with equal prior weight."""
    arrays, structure = jax.tree.flatten(models)
    joint = _joint_model(tuple(map(template_of, models)), structure)
    return with_arrays(joint, arrays)


@functools.lru_cache(maxsize=16)
def _joint_model(models: tuple[Model, ...], structure: Any) -> Model:
    def simulate(key: Any, params: Params, arrays: Any = ()) -> Any:
        rows = [
            simulate_one(model, skipped_unless(params[INDEX] == i, model, key), part(params, i))
            for i, model in enumerate(jax.tree.unflatten(structure, arrays))
        ]
        summaries = jnp.stack([row.summaries for row in rows])[params[INDEX]]
        return summaries, _joined([row.records for row in rows])

    sizes = [model.cpu_batch_size for model in models if model.cpu_batch_size]
    joint = Model(
        _Prior(models),
        simulate,
        summary=lambda data: data[0],
        record=lambda data: data[1],
        cpu_batch_size=min(sizes, default=None),
        inputs=shapes_of([model.inputs for model in models]) or None,
    )
    return unsurveyed(joint)  # Each model's own space makes its proposals.


@dataclasses.dataclass(frozen=True)
class JointProposer:
    """Chooses a model by its share of the population, and perturbs one of its particles.

    A fifth of the choice is spread evenly, and a model with too few particles proposes from its
    prior, so that none is lost for good.
    """

    proposers: tuple[GaussianProposer, ...]

    @property
    def point_shape(self) -> Any:
        """A point for each model."""
        return tuple(proposer.point_shape for proposer in self.proposers)

    def blank(self) -> "JointProposal":
        """See `proposals.Proposer`."""
        parts = [proposer.blank() for proposer in self.proposers]
        return self._around(parts, np.zeros(len(parts), float_dtype()), np.zeros(len(parts), bool))

    def fit(self, key: Any, params: Params, log_weights: Any) -> "JointProposal":
        """See `proposals.Proposer`."""
        weights, fitted, shares, enough = normalize(log_weights), [], [], []
        for i, proposer in enumerate(self.proposers):
            own = (params[INDEX] == i) & (log_weights > -jnp.inf)
            enough.append(own.sum() >= 2 * Space(proposer.model).size + 3)
            chosen = jnp.where(enough[-1], jnp.where(own, log_weights, -jnp.inf), log_weights)
            proposal = proposer.fit(derive(key, i), part(params, i), chosen)
            # A few particles show a model's posterior only roughly, so spread further around them.
            width = jnp.sqrt(1 + 20 * Space(proposer.model).size / jnp.maximum(own.sum(), 1))
            mixture = proposal.mixture.replace(factors=width * proposal.mixture.factors)
            fitted.append(proposal.replace(mixture=mixture))
            shares.append(jnp.sum(weights * own))
        chances = (1 - _EVEN_SHARE) * jnp.stack(shares) + _EVEN_SHARE / len(shares)
        return self._around(fitted, chances / chances.sum(), jnp.stack(enough))

    def _around(self, parts: list[Any], chances: Any, fitted: Any) -> "JointProposal":
        fallback = {INDEX: np.int32(0), **_joined([proposal.fallback for proposal in parts])}
        models = tuple(proposer.model for proposer in self.proposers)
        return JointProposal(tuple(parts), chances, fitted, fallback, models)


class JointProposal(Struct):
    """See `JointProposer`."""

    proposals: tuple[Any, ...]
    chances: Any
    fitted: Any
    fallback: Params
    models: tuple[Model, ...] = static()

    def draw(self, key: Any) -> tuple[Params, Any]:
        """One draw; the models not chosen get their fallback values."""
        index = jnp.sum(random.uniform(key) > jnp.cumsum(self.chances)[:-1], dtype=jnp.int32)
        draws, points = [], []
        for i, (model, proposal) in enumerate(zip(self.models, self.proposals, strict=True)):
            params, point = proposal.draw(derive(key, i))
            params = select(self.fitted[i], params, sample_prior(model, derive(key, i)))
            draws.append(select(index == i, params, proposal.fallback))
            points.append(point)
        return {INDEX: index, **_joined(draws)}, tuple(points)

    def allows(self, params: Params, points: Any) -> jax.Array:
        """Whether the chosen model's prior does."""
        each = [x.allows(part(params, i), points[i]) for i, x in enumerate(self.proposals)]
        return (jnp.stack(each) | ~self.fitted)[params[INDEX]]

    def log_ratio(self, params: Params, points: Any) -> jax.Array:
        """log prior − log proposal, for the index and the chosen model's parameters."""
        ratios = [
            jnp.where(self.fitted[i], proposal.log_ratio(part(params, i), points[i]), 0)
            for i, proposal in enumerate(self.proposals)
        ]
        index = params[INDEX]
        own = jnp.stack(ratios)[index, jnp.arange(len(index))]
        return own - jnp.log(len(self.models) * self.chances[index])
