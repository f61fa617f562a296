"""Maps from unconstrained vectors onto the set that one parameter lives in.

A layout goes from a *point* to *features*, and from those to the value. The features are the logs
of the value's distances to its bounds, so they still tell apart what rounding has put on a bound.
For most layouts they are the point itself.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint

from jaxabc import random
from jaxabc.core.priors.families import bounds_of, innermost
from jaxabc.core.pytrees import float_dtype, is_traced
from jaxabc.core.results.smoothing import unconstrain
from jaxabc.core.types import Array, Key, Scalar

_NEAREST, _FURTHEST = 1e-30, 1e18  # The square of the second is still a float.
_ROUNDINGS = 16
_LONG_STEP, _SHORT_STEP = 20.0, 1.5
_LOG_RADIUS_SD = 0.1


class Limits(NamedTuple):
    """The range in which each feature gives a value that floats can resolve, and at each end a
    step inwards over which to measure the density's slope."""

    low: Array
    high: Array
    low_step: Array
    high_step: Array


class Layout:
    """A parameter of some `shape`, as `size` numbers. This one is the identity."""

    def __init__(self, shape: tuple[int, ...], size: int | None = None) -> None:
        self.shape = shape
        self.size = self.num_features = math.prod(shape) if size is None else size
        self.logits: Any = np.zeros(self.size, bool)

    def features(self, point: jax.Array) -> jax.Array:
        return point

    def point(self, features: jax.Array) -> jax.Array:
        return features

    def value(self, features: jax.Array) -> jax.Array:
        return features.reshape(self.shape)

    def features_of(self, key: Key, value: Array) -> jax.Array:
        """The inverse of `value`; where it has several, one drawn as the prior would."""
        return jnp.ravel(value)

    def log_jacobian(self, features: jax.Array) -> Scalar:
        """What turns the density of the value into that of the point."""
        return 0.0

    def limits(self) -> Limits:
        return Limits(*(np.full(self.num_features, x) for x in (-np.inf, np.inf, 0.0, 0.0)))


class Fixed(Layout):
    """One value, which needs no coordinate."""

    def __init__(self, shape: tuple[int, ...], value: Any) -> None:
        super().__init__(shape, 0)
        self._value = value

    def value(self, features: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self._value, self.shape)

    def features_of(self, key: Key, value: Array) -> jax.Array:
        return jnp.zeros(0)


class Integers(Layout):
    """Each integer stands for the unit interval around it, over which its mass is spread."""

    def value(self, features: jax.Array) -> jax.Array:
        return jnp.round(features).reshape(self.shape)

    def features_of(self, key: Key, value: Array) -> jax.Array:
        return jnp.ravel(value) + (random.uniform(key, self.size) - 0.5) * 0.9999


class Box(Layout):
    """Real numbers: by a logit between two finite bounds, and by a logarithm from one."""

    def __init__(
        self, shape: tuple[int, ...], low: Scalar = -np.inf, high: Scalar = np.inf
    ) -> None:
        super().__init__(shape)
        self._bounds = (low, high)
        self._xp: Any = jnp if is_traced(self._bounds) else np
        if self._xp is np:
            self.logits = np.isfinite(self._ends()).all(axis=0)

    def _ends(self) -> list[Any]:
        xp = self._xp
        return [
            xp.broadcast_to(xp.asarray(x, float_dtype()), self.shape).ravel() for x in self._bounds
        ]

    def _by_case(self, both: Any, lower: Any, upper: Any, neither: Any) -> Any:
        """Each element's own of four functions `(low, high)`; none is called in vain."""
        xp, (low, high) = self._xp, self._ends()
        has_low, has_high = xp.isfinite(low), xp.isfinite(high)
        cases = [has_low & has_high, has_low & ~has_high, ~has_low & has_high, ~has_low & ~has_high]
        result = None
        for case, function in zip(cases, (both, lower, upper, neither), strict=True):
            if xp is jnp or case.any():
                own = function(xp.where(case & has_low, low, 0), xp.where(case & has_high, high, 1))
                result = own if result is None else jnp.where(case, own, result)
        return jnp.zeros(0) if result is None else result

    def value(self, features: jax.Array) -> jax.Array:
        info = jnp.finfo(float_dtype())

        def between(low: Array, high: Array) -> jax.Array:
            root = jnp.exp(-jnp.abs(features) / 2)  # The sigmoid itself could underflow.
            gap = (high - low) * root * (root / (1 + root * root))
            return jnp.where(features < 0, low + beyond(low, gap), high - beyond(high, gap))

        def beyond(bound: Any, gap: jax.Array) -> jax.Array:
            return jnp.clip(gap, self._xp.maximum(abs(bound) * info.epsneg, info.tiny), info.max)

        return self._by_case(
            between,
            lambda low, _: low + beyond(low, jnp.exp(features)),
            lambda _, high: high - beyond(high, jnp.exp(features)),
            lambda *_: features,
        ).reshape(self.shape)

    def features_of(self, key: Key, value: Array) -> jax.Array:
        value, info = jnp.ravel(value).astype(float_dtype()), jnp.finfo(float_dtype())

        def log_gap(bound: Any, gap: jax.Array) -> jax.Array:
            least = self._xp.maximum(abs(bound) * info.epsneg / 2, info.tiny)
            return jnp.log(jnp.clip(gap, least, info.max))

        return self._by_case(
            lambda low, high: log_gap(low, value - low) - log_gap(high, high - value),
            lambda low, _: log_gap(low, value - low),
            lambda _, high: log_gap(high, high - value),
            lambda *_: value,
        )

    def log_jacobian(self, features: jax.Array) -> Scalar:
        def between(low: Array, high: Array) -> jax.Array:
            size = jnp.abs(features)
            return self._xp.log(high - low) - size - 2 * jnp.log1p(jnp.exp(-size))

        def one_sided(*_: Any) -> jax.Array:
            return features

        return jnp.sum(self._by_case(between, one_sided, one_sided, lambda *_: 0 * features))

    def limits(self) -> Limits:
        xp, (low, high) = self._xp, self._ends()
        has_low, has_high = xp.isfinite(low), xp.isfinite(high)
        near, far = xp.where(has_low, low, xp.where(has_high, high, 0)), xp.where(has_high, high, 0)
        both, either = has_low & has_high, has_low | has_high
        log_width = xp.log(xp.where(both, far - near, 1))
        resolution = _ROUNDINGS * jnp.finfo(float_dtype()).eps
        log_near, log_far = (xp.log(xp.maximum(resolution * abs(x), _NEAREST)) for x in (near, far))
        return Limits(
            xp.where(either, log_near - log_width, -np.inf),
            xp.where(both, log_width - log_far, xp.where(either, math.log(_FURTHEST), np.inf)),
            xp.where(near == 0, _LONG_STEP, _SHORT_STEP),
            xp.where(both & (far != 0), _SHORT_STEP, _LONG_STEP),
        )


class Simplex(Layout):
    """Parts that sum to 1 on the last axis, by breaking a stick. The features are their logs."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, math.prod(shape[:-1]) * (shape[-1] - 1))
        self.num_features = math.prod(shape)
        self._offsets = np.log(np.arange(shape[-1] - 1, 0, -1, dtype=np.float32))

    def features(self, point: jax.Array) -> jax.Array:
        logits = point.reshape(-1, self.shape[-1] - 1) - self._offsets[None]
        taken = jnp.pad(jax.nn.log_sigmoid(logits), ((0, 0), (0, 1)))
        left = jnp.pad(jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=1), ((0, 0), (1, 0)))
        return jnp.ravel(taken + left)

    def point(self, features: jax.Array) -> jax.Array:
        logs = features.reshape(-1, self.shape[-1])
        later = jax.lax.cumlogsumexp(logs[:, 1:], axis=1, reverse=True)
        return jnp.ravel(logs[:, :-1] - later + self._offsets[None])

    def value(self, features: jax.Array) -> jax.Array:
        info = jnp.finfo(features.dtype)
        parts = jnp.exp(features).reshape(self.shape)
        return jnp.clip(parts / parts.sum(axis=-1, keepdims=True), info.tiny, 1 - info.eps)

    def features_of(self, key: Key, value: Array) -> jax.Array:
        return jnp.log(jnp.maximum(jnp.ravel(value), jnp.finfo(float_dtype()).tiny))

    def log_jacobian(self, features: jax.Array) -> Scalar:
        return jnp.sum(features)

    def limits(self) -> Limits:
        ends = (math.log(_NEAREST), np.inf, _LONG_STEP, 0.0)
        return Limits(*(np.full(self.num_features, x) for x in ends))


class Sphere(Layout):
    """Unit vectors on the last axis, each stretched by a radius that has a prior of its own."""

    def value(self, features: jax.Array) -> jax.Array:
        vectors = features.reshape(self.shape)
        return vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True)

    def features_of(self, key: Key, value: Array) -> jax.Array:
        return jnp.ravel(
            value * jnp.exp(_LOG_RADIUS_SD * random.normal(key, (*self.shape[:-1], 1)))
        )

    def log_jacobian(self, features: jax.Array) -> Scalar:
        logs = jnp.log(jnp.linalg.norm(features.reshape(self.shape), axis=-1))
        radial = jax.scipy.stats.norm.logpdf(logs, 0, _LOG_RADIUS_SD)
        return jnp.sum(radial - self.shape[-1] * logs)


class Bijected(Layout):
    """Any other set onto which NumPyro has a bijection, such as correlation matrices."""

    def __init__(self, shape: tuple[int, ...], constraint: Constraint) -> None:
        self._transform = biject_to(constraint)
        self._free_shape = tuple(self._transform.inverse_shape(shape))
        super().__init__(shape, math.prod(self._free_shape))

    def value(self, features: jax.Array) -> jax.Array:
        return self._transform(features.reshape(self._free_shape))

    def features_of(self, key: Key, value: Array) -> jax.Array:
        return unconstrain(self._transform, value[None]).ravel()

    def log_jacobian(self, features: jax.Array) -> Scalar:
        free = features.reshape(self._free_shape)
        return jnp.sum(self._transform.log_abs_det_jacobian(free, self._transform(free)))


class Partial(Layout):
    """An array of which only the elements at `free` vary freely, by `inner`.

    The others are as in `template`; or, given `totals`, the last of each row makes up its total.
    """

    def __init__(self, inner: Layout, free: np.ndarray, template: np.ndarray, totals: Any) -> None:
        super().__init__(template.shape, inner.size)
        self._inner, self._free, self._template, self._totals = inner, free, template, totals

    def value(self, features: jax.Array) -> jax.Array:
        flat = jnp.asarray(self._template.ravel(), float_dtype())
        value = flat.at[self._free].set(self._inner.value(features)).reshape(self.shape)
        if self._totals is None:
            return value
        return value.at[..., -1].set(self._totals - value[..., :-1].sum(axis=-1))

    def features_of(self, key: Key, value: Array) -> jax.Array:
        return self._inner.features_of(key, jnp.ravel(value)[self._free])

    def log_jacobian(self, features: jax.Array) -> Scalar:
        return self._inner.log_jacobian(features)

    def limits(self) -> Limits:
        return self._inner.limits()


def layout_of(form: jax.ShapeDtypeStruct, constraint: Constraint) -> Layout:
    """The layout for a declared support."""
    inner = innermost(constraint)
    if not jnp.issubdtype(form.dtype, jnp.floating) or inner.is_discrete:
        return Integers(form.shape)
    if isinstance(inner, type(constraints.simplex)):
        return Simplex(form.shape)
    if isinstance(inner, type(constraints.sphere)):
        return Sphere(form.shape)
    if not constraints.is_dependent(inner) and inner.event_dim:
        try:
            return Bijected(form.shape, inner)
        except NotImplementedError:
            pass
    return Box(form.shape, *bounds_of(inner))
