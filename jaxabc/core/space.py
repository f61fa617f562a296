"""Parameters as one unconstrained vector, on which a Gaussian proposal suits any prior."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints

from jaxabc.core import random
from jaxabc.core.keys import derive
from jaxabc.core.model import Model
from jaxabc.core.priors import IndependentPrior, Params, PointMassMixture, log_density
from jaxabc.core.pytrees import float_dtype, fold
from jaxabc.core.sampling import sample_distribution
from jaxabc.core.smoothing import unconstrain


class _Continuous:
    """Real values, through the bijection onto their support."""

    def __init__(self, shape: tuple[int, ...], constraint: Any) -> None:
        try:
            self.transform = biject_to(constraint)
        except NotImplementedError:
            self.transform = biject_to(constraints.real)
        self.free_shape = tuple(self.transform.inverse_shape(shape))
        self.size = math.prod(self.free_shape)

    def encode(self, key: Any, value: Any) -> jax.Array:
        return unconstrain(self.transform, value).ravel()

    def decode(self, point: jax.Array) -> jax.Array:
        return self.transform(point.reshape(self.free_shape))

    def log_factor(self, point: jax.Array) -> Any:
        free = point.reshape(self.free_shape)
        return jnp.sum(self.transform.log_abs_det_jacobian(free, self.transform(free)))


class _Integer:
    """Each integer stands for the unit interval around it, over which its mass is spread."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.size = shape, math.prod(shape)

    def encode(self, key: Any, value: Any) -> jax.Array:
        return jnp.ravel(value) + (random.uniform(key, self.size) - 0.5) * 0.9999

    def decode(self, point: jax.Array) -> jax.Array:
        return jnp.round(point).reshape(self.shape)

    def log_factor(self, point: jax.Array) -> Any:
        return 0.0


class _Fixed:
    """A parameter whose prior is one point needs no coordinate."""

    size = 0

    def __init__(self, value: Any) -> None:
        self.value = value

    def encode(self, key: Any, value: Any) -> jax.Array:
        return jnp.zeros(0)

    def decode(self, point: jax.Array) -> jax.Array:
        return jnp.asarray(self.value)

    def log_factor(self, point: jax.Array) -> Any:
        return 0.0


class _PointMass:
    """A standard normal switch, negative at the atom, beside the continuous part.

    At the atom the continuous part keeps its own prior, which integrates to one.
    """

    size = 2

    def __init__(self, prior: PointMassMixture) -> None:
        self.prior, self.spread = prior, _Continuous((), prior.distribution.support)

    def encode(self, key: Any, value: Any) -> jax.Array:
        at_atom = value == self.prior.value
        switch = jnp.abs(random.normal(key, 1)) * jnp.where(at_atom, -1, 1)
        value = jnp.where(
            at_atom, sample_distribution(self.prior.distribution, key, stream=1), value
        )
        return jnp.concatenate([switch, self.spread.encode(key, value)])

    def decode(self, point: jax.Array) -> jax.Array:
        return jnp.where(point[0] < 0, self.prior.value, self.spread.decode(point[1:]))

    def log_factor(self, point: jax.Array) -> Any:
        switch = jnp.log(2 / jnp.pi) / 2 - point[0] ** 2 / 2
        unused = log_density(self.prior.distribution, self.spread.decode(point[1:]))
        return switch + jnp.where(point[0] < 0, unused, 0) + self.spread.log_factor(point[1:])


@dataclasses.dataclass(frozen=True)
class Space:
    """The map between a model's parameters and *points*, with the prior's density on points."""

    model: Model

    def _parts(self) -> dict[str, Any]:
        prior, parts = self.model.prior, dict[str, Any]()
        declared = getattr(prior, "support", {})
        for name, x in self.model.signature().params.items():
            item = prior[name] if isinstance(prior, IndependentPrior) else None
            constraint = declared.get(name, constraints.real)
            if isinstance(item, PointMassMixture):
                parts[name] = _PointMass(item)
            elif isinstance(item, dist.Delta):
                parts[name] = _Fixed(jnp.broadcast_to(item.v, x.shape))
            elif not jnp.issubdtype(x.dtype, jnp.floating) or constraint.is_discrete:
                parts[name] = _Integer(x.shape)
            elif name not in declared and x.ndim and _sums_to_one(self.model, name):
                parts[name] = _Continuous(x.shape, constraints.simplex)
            else:
                parts[name] = _Continuous(x.shape, constraint)
        return parts

    def _pieces(self, point: jax.Array) -> list[tuple[str, Any, jax.Array]]:
        pieces, start = [], 0
        for name, part in self._parts().items():
            pieces.append((name, part, point[start : start + part.size]))
            start += part.size
        return pieces

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return _size(self)

    def encode(self, key: Any, params: Params) -> jax.Array:
        """A point for `params`; where several stand for them, one drawn as the prior would."""
        parts = enumerate(self._parts().items())
        pieces = [part.encode(derive(key, i), params[name]) for i, (name, part) in parts]
        return jnp.concatenate(pieces).astype(float_dtype())

    def decode(self, point: jax.Array) -> Params:
        """The parameters at a point."""
        return self.cast({name: part.decode(piece) for name, part, piece in self._pieces(point)})

    def cast(self, params: Params) -> Params:
        """`params` with the types and shapes of the prior's own draws."""
        shapes = self.model.signature().params
        return {
            name: jnp.asarray(params[name]).astype(x.dtype).reshape(x.shape)
            for name, x in shapes.items()
        }

    def log_prior(self, params: Params) -> jax.Array:
        """The prior's log density of the parameters; −inf, never NaN, outside the support."""
        value = jnp.sum(self.model.prior.log_prob(params)).astype(float_dtype())
        return jnp.where(self._inside(params) & jnp.isfinite(value), value, -jnp.inf)

    def log_density(self, point: jax.Array) -> jax.Array:
        """The prior's log density of a point."""
        pieces = self._pieces(point)
        value = self.log_prior(self.decode(point))
        value += sum(part.log_factor(piece) for _, part, piece in pieces)
        shapes = self.model.signature().params
        for name, part, piece in pieces:  # Casting must not fold other integers onto these.
            if isinstance(part, _Integer):
                whole = part.decode(piece)
                value = jnp.where(
                    jnp.all(whole.astype(shapes[name].dtype) == whole), value, jnp.nan
                )
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def contains(self, params: Params) -> jax.Array:
        """Whether the prior allows `params`, at less cost than its density where that can be."""
        if isinstance(self.model.prior, IndependentPrior):
            return self._inside(params)
        return self.log_prior(params) > -jnp.inf

    def _inside(self, params: Params) -> jax.Array:
        inside = jnp.array(True)
        declared = getattr(self.model.prior, "support", {})
        for name, value in params.items():
            inside &= fold(jnp.logical_and, jnp.ravel(jnp.isfinite(value)))
            if name in declared and not constraints.is_dependent(declared[name]):
                inside &= fold(jnp.logical_and, jnp.ravel(declared[name](value)))
        return inside


@functools.lru_cache(maxsize=64)
def _size(space: Space) -> int:
    found: list[int] = []  # Making a transform may do arithmetic; tracing keeps it uncompiled.
    jax.eval_shape(lambda: found.extend(part.size for part in space._parts().values()))
    return sum(found)


@functools.lru_cache(maxsize=64)
def _sums_to_one(model: Model, name: str) -> bool:
    """Whether a prior object that declares no support draws this vector on the simplex."""
    if model.signature().traced:
        return False
    with jax.ensure_compile_time_eval():
        draws = jnp.stack([model.prior.sample(jax.random.key(i))[name] for i in range(4)])
        return bool(jnp.all(draws >= 0) & jnp.all(jnp.abs(draws.sum(axis=-1) - 1) < 1e-5))
