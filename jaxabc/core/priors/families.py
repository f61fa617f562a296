"""What jaxabc knows of NumPyro's distributions: their true supports, point masses and densities.

NumPyro declares the support of a mixture to be that of its first component, and of a transformed
distribution to be all that the transform can reach; and a density need not vanish outside either.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms
from numpyro.distributions.constraints import Constraint

from jaxabc import random
from jaxabc.core.arguments import check_fraction
from jaxabc.core.priors.from_scipy import translated
from jaxabc.core.pytrees import is_traced
from jaxabc.core.rng.distributions import sample_distribution
from jaxabc.core.rng.keys import derive
from jaxabc.core.types import Array, Key

_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
_MIXTURES = (dist.MixtureGeneral, dist.MixtureSameFamily)
_MONOTONE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)
# Light tails, and no mass within rounding of a bound: always, or while these arguments are large.
_REGULAR: dict[type, tuple[str, ...]] = {
    dist.Normal: (),
    dist.MultivariateNormal: (),
    dist.LogNormal: (),
    dist.HalfNormal: (),
    dist.Exponential: (),
    dist.Laplace: (),
    dist.Logistic: (),
    dist.Uniform: (),
    dist.LogUniform: (),
    dist.DiscreteUniform: (),
    dist.BernoulliProbs: (),
    dist.CategoricalProbs: (),
    dist.Poisson: (),
    dist.Gamma: ("concentration",),
    dist.Beta: ("concentration1", "concentration0"),
    dist.Dirichlet: ("concentration",),
}
_LEAST_REGULAR, _WIDEST_LOG_NORMAL = 0.75, 10.0

HAS_ATOMS = constraints.dependent(is_discrete=False, event_dim=0)
"""A set with a point mass has no smooth parametrisation."""


@dataclasses.dataclass(frozen=True, eq=False)
class PointMassMixture:
    """A prior that is exactly `value` with probability `weight`, and `distribution` otherwise.

    It nests a simpler model in a larger one (Didelot et al. 2010, section 2.2.1). The posterior
    odds of `value`, divided by its prior odds, are the Bayes factor for the simpler model.

    Examples:
        >>> growth = jaxabc.PointMassMixture(dist.Normal(0, 1), value=0.0, weight=0.25)
        >>> round(float(jnp.exp(growth.log_prob(0.0))), 2)
        0.25
    """

    distribution: dist.Distribution
    value: float = 0.0
    weight: float = 0.5

    def __post_init__(self) -> None:
        check_fraction("weight", self.weight)
        object.__setattr__(self, "distribution", translated(self.distribution, "distribution"))
        if self.distribution.shape() or self.distribution.support.is_discrete:
            raise ValueError("PointMassMixture needs a continuous distribution of one number.")

    @property
    def support(self) -> Constraint:
        """A set with an atom has no smooth parametrisation."""
        return HAS_ATOMS

    def sample(self, key: Key) -> jax.Array:
        """Draw once.

        Args:
            key: A PRNG key.

        Returns:
            A number, which is `value` with probability `weight`.
        """
        draw = sample_distribution(self.distribution, key, stream=0)
        return jnp.where(random.uniform(key, stream=1) < self.weight, self.value, draw)

    def log_prob(self, value: Array) -> jax.Array:
        """The log density, with respect to length plus a unit atom at the point mass.

        Args:
            value: Where to evaluate it.

        Returns:
            log `weight` at the point mass, and elsewhere the log of (1 − `weight`) times the
            density.
        """
        return log_density(self, value)


Family: TypeAlias = dist.Distribution | PointMassMixture


def unwrapped(family: Any) -> Any:
    """The distribution inside any `expand`, `to_event`, `mask` or censoring, which is what is
    drawn from."""
    while type(family) in _WRAPPERS or type(family).__name__.endswith("CensoredDistribution"):
        family = family.base_dist
    return family


def draw(family: Family, key: Any, *, stream: int) -> jax.Array:
    """One draw, from one stream of `key`."""
    if isinstance(family, PointMassMixture):
        return family.sample(derive(key, stream))
    return sample_distribution(family, key, stream=stream)


def is_regular(family: Family) -> bool:
    """Whether the usual map onto its support is known to suit Gaussian proposals."""
    base = unwrapped(family)
    if type(base) is dist.LogNormal and not is_traced(base.scale):
        return bool(np.max(np.asarray(base.scale)) <= _WIDEST_LOG_NORMAL)
    shapes = [getattr(base, name) for name in _REGULAR.get(type(base), ())]
    return (
        type(base) in _REGULAR
        and not is_traced(shapes)
        and all(np.min(np.asarray(shape)) >= _LEAST_REGULAR for shape in shapes)
    )


class Atoms(NamedTuple):
    """Point masses at `values`, and `rest` (if any) otherwise. `chances` has one for each."""

    values: list[Any]
    rest: dist.Distribution | None
    chances: list[Any]


def atoms_of(family: Family) -> Atoms | None:
    """The point masses of a distribution of real numbers, element by element; None without any."""
    base = unwrapped(family)
    if isinstance(base, PointMassMixture):
        return Atoms([base.value], base.distribution, [base.weight, 1 - base.weight])
    with jax.ensure_compile_time_eval():
        if hasattr(base, "gate") and not base.support.is_discrete:  # A hurdle.
            return Atoms([0.0], base.base_dist, [base.gate, 1 - base.gate])
        if type(base) not in _MIXTURES or base.event_shape:
            return None
        same = type(base) is dist.MixtureSameFamily
        parts = [base.component_distribution] if same else base.component_distributions
        fixed = [i for i, part in enumerate(parts) if type(unwrapped(part)) is dist.Delta]
        if not fixed:
            return None
        chances = base.mixing_distribution.probs
        if same:
            places = jnp.broadcast_to(unwrapped(parts[0]).v, parts[0].shape())
            return Atoms(
                list(jnp.moveaxis(places, -1, 0)), None, list(jnp.moveaxis(chances, -1, 0))
            )
        values = [unwrapped(parts[i]).v for i in fixed]
        own, others = [chances[..., i] for i in fixed], np.setdiff1d(range(len(parts)), fixed)
        if not len(others):
            return Atoms(values, None, own)
        share, rest = chances[..., others].sum(axis=-1), parts[others[0]]
        if len(others) > 1:
            mixing = dist.Categorical(chances[..., others] / share[..., None])
            rest = dist.MixtureGeneral(mixing, [parts[i] for i in others], support=constraints.real)
        return Atoms(values, rest, [*own, share])


def bounds_of(constraint: Constraint) -> tuple[Any, Any]:
    """The lower and upper bound of each element; infinite where there is none."""
    constraint = innermost(constraint)
    return getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)


def innermost(constraint: Constraint) -> Constraint:
    """The constraint on each element, for one that holds element by element."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def support_of(family: Family) -> Constraint:
    """The smallest of NumPyro's constraints that is known to hold every draw."""
    base = unwrapped(family)
    if atoms_of(family) is not None:
        return HAS_ATOMS
    if type(base) is dist.MixtureGeneral:
        parts = [support_of(part) for part in base.component_distributions]
        ends = [bounds_of(part) for part in parts]
    elif type(base) is dist.MixtureSameFamily:
        parts = [support_of(base.component_distribution)]
        shape, axis = base.component_distribution.shape(), base.mixture_dim
        if is_traced(bounds_of(parts[0])):
            return constraints.integer if parts[0].is_discrete else constraints.real
        pair = (np.moveaxis(np.broadcast_to(x, shape), axis, 0) for x in bounds_of(parts[0]))
        ends = list(zip(*pair, strict=True))
    elif type(base) is dist.TransformedDistribution and _is_monotone(base):
        parts = [support_of(base.base_dist)]
        with jax.ensure_compile_time_eval():
            through = transforms.ComposeTransform(base.transforms)
            images = [through(jnp.asarray(x, float)) for x in bounds_of(parts[0])]
        ends = [(images[0], images[0]), (images[1], images[1])]
    else:
        return base.support
    if is_traced(ends):
        return family.support if len(parts) == 1 else constraints.real
    if all(innermost(part) == innermost(family.support) for part in parts) and (
        type(base) in _MIXTURES and all(np.ndim(x) == 0 for x in bounds_of(parts[0]))
    ):
        return family.support
    low = functools.reduce(np.minimum, [np.asarray(end[0]) for end in ends])
    high = functools.reduce(np.maximum, [np.asarray(end[1]) for end in ends])
    whole = all(part.is_discrete for part in parts) and type(base) in _MIXTURES
    return (constraints.integer_interval if whole else constraints.interval)(low, high)


def _is_monotone(distribution: dist.TransformedDistribution) -> bool:
    return all(isinstance(transform, _MONOTONE) for transform in distribution.transforms)


def log_density(family: Family, value: Array) -> jax.Array:
    """The summed log density of one parameter; −inf outside its support."""
    total = jnp.sum(_log_densities(family, jnp.asarray(value)))
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _log_densities(family: Family, value: jax.Array) -> jax.Array:
    """One for each event of the distribution inside the wrappers."""
    base = unwrapped(family)
    if (atoms := atoms_of(base)) is not None:
        mass = sum(p * (value == x) for x, p in zip(atoms.values, atoms.chances, strict=False))
        rest = -jnp.inf if atoms.rest is None else _log_densities(atoms.rest, value)
        return jnp.where(mass > 0, jnp.log(mass), jnp.log(atoms.chances[-1]) + rest)
    if type(base) in _MIXTURES:
        if type(base) is dist.MixtureGeneral:
            each = [_events(part, value) for part in base.component_distributions]
            terms = jnp.stack(each, axis=-1)
        else:
            terms = _events(base.component_distribution, jnp.expand_dims(value, base.mixture_dim))
        return jax.nn.logsumexp(terms + jax.nn.log_softmax(base.mixing_distribution.logits), -1)
    inside = base.support(value)
    if type(base) is dist.TransformedDistribution:
        origin = transforms.ComposeTransform(base.transforms).inv(value)
        allowed = _log_densities(base.base_dist, origin) > -jnp.inf
        inside &= allowed.reshape(*inside.shape, -1).all(axis=-1)
    found = base.log_prob(value)
    return jnp.where(inside & ~jnp.isnan(found), found, -jnp.inf)


def _events(distribution: dist.Distribution, value: jax.Array) -> jax.Array:
    """One for each event of the distribution itself."""
    extra = distribution.event_dim - unwrapped(distribution).event_dim
    return _log_densities(distribution, value).sum(axis=tuple(range(-extra, 0)))
