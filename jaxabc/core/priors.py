"""Priors: a dict of NumPyro distributions, or any object with `sample` and `log_prob`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxabc.core import random
from jaxabc.core.checks import check_fraction, suggest
from jaxabc.core.keys import derive
from jaxabc.core.sampling import sample_distribution
from jaxabc.core.status import ModelError

Params = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class PointMassMixture:
    """A prior that is exactly `value` with probability `weight`, and `distribution` otherwise.

    It nests a simpler model in a larger one (Didelot et al. 2010, section 2.2.1). The posterior
    odds of `value`, divided by its prior odds, are the Bayes factor for the simpler model.
    """

    distribution: dist.Distribution
    value: float = 0.0
    weight: float = 0.5

    def __post_init__(self) -> None:
        check_fraction("weight", self.weight)
        if self.distribution.shape() or self.distribution.support.is_discrete:
            raise ValueError("PointMassMixture needs a continuous distribution of one number.")

    @property
    def support(self) -> Any:
        """A set with an atom has no smooth parametrisation."""
        return constraints.dependent(is_discrete=False, event_dim=0)

    def sample(self, key: Any) -> jax.Array:
        """One draw."""
        draw = sample_distribution(self.distribution, key, stream=0)
        return jnp.where(random.uniform(key, stream=1) < self.weight, self.value, draw)

    def log_prob(self, value: Any) -> jax.Array:
        """Log density with respect to length plus a unit atom at `value`."""
        spread = jnp.log1p(-self.weight) + log_density(self.distribution, value)
        return jnp.where(value == self.value, jnp.log(self.weight), spread)


class IndependentPrior(Mapping[str, Any]):
    """Independent named distributions. It reads like the dict that it was made from."""

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        if not distributions:
            raise ModelError("The prior has no parameter. Write, say, {'mu': dist.Normal(0, 1)}.")
        for name, item in distributions.items():
            if not isinstance(name, str):
                raise ModelError(f"Parameter names must be strings; got {name!r}.")
            if not isinstance(item, dist.Distribution | PointMassMixture):
                raise ModelError(
                    f"The prior of {name!r} must be a NumPyro distribution, such as "
                    f"numpyro.distributions.Normal(0, 1); got {item!r}."
                )
        self._distributions = dict(distributions)

    def __getitem__(self, name: str) -> Any:
        return self._distributions[name]

    def __iter__(self) -> Any:
        return iter(self._distributions)

    def __len__(self) -> int:
        return len(self._distributions)

    def __hash__(self) -> int:
        return hash(tuple(self.items()))

    @property
    def support(self) -> dict[str, Any]:
        """The NumPyro constraint of each parameter."""
        return {name: item.support for name, item in self.items()}

    def sample(self, key: Any) -> Params:
        """One draw of every parameter."""
        return {
            name: item.sample(derive(key, i))
            if isinstance(item, PointMassMixture)
            else sample_distribution(item, key, stream=i)
            for i, (name, item) in enumerate(self.items())
        }

    def log_prob(self, params: Params) -> jax.Array:
        """The joint log density; −inf outside the support."""
        return sum((log_density(item, params[name]) for name, item in self.items()), jnp.zeros(()))


def log_density(distribution: Any, value: Any) -> jax.Array:
    """The summed log density of one parameter; −inf outside its support."""
    if isinstance(distribution, PointMassMixture):
        return distribution.log_prob(value)
    inside = jnp.all(distribution.support(value))
    total = jnp.sum(distribution.log_prob(value))
    return jnp.where(inside & ~jnp.isnan(total), total, -jnp.inf)


def as_prior(prior: Any) -> Any:
    """An object with `sample(key)` and `log_prob(params)`."""
    if isinstance(prior, dist.Distribution):
        raise ModelError("Name the prior's parameters: write prior={'theta': distribution}.")
    if all(callable(getattr(prior, name, None)) for name in ("sample", "log_prob")):
        return prior
    if isinstance(prior, Mapping):
        return IndependentPrior(prior)
    raise ModelError(
        "The prior must be a dict of NumPyro distributions, or an object with sample(key) and "
        f"log_prob(params); got {type(prior).__name__}."
    )


def replace_prior(default: Mapping[str, Any], prior: Any) -> Any:
    """A built-in model's prior: `default`, with the entries of a dict `prior` in place of its own.

    A prior object replaces the whole of it.
    """
    if prior is None:
        return dict(default)
    if not isinstance(prior, Mapping):
        return prior
    for name in prior:
        if name not in default:
            raise ModelError(f"The model has no parameter {name!r}. {suggest(name, default)}")
    return {**default, **prior}
