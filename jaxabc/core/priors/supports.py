"""Where a parameter lives, in a form that can be saved with a result."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from jaxabc.core.priors.families import innermost
from jaxabc.core.pytrees import float_dtype, is_traced

_SHAPED = (
    "simplex",
    "corr_cholesky",
    "corr_matrix",
    "positive_definite",
    "lower_cholesky",
    "ordered_vector",
    "positive_ordered_vector",
)


@dataclasses.dataclass(frozen=True)
class Support:
    """The set that a parameter lies in.

    Attributes:
        kind: "real", "interval", "greater_than", "less_than", "integer", "circular" (an angle from
            −π to π), one of NumPyro's shaped constraints (such as "simplex"), or "unknown" for any
            other set.
        low, high: Bounds, as floats or nested tuples of floats; None where there is none.
    """

    kind: str = "real"
    low: Any = None
    high: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", _frozen(self.low))
        object.__setattr__(self, "high", _frozen(self.high))

    @classmethod
    def of(cls, constraint: Any) -> "Support":
        """The support that a NumPyro constraint describes."""
        constraint = innermost(constraint)
        low = getattr(constraint, "lower_bound", None)
        high = getattr(constraint, "upper_bound", None)
        if is_traced((low, high)):
            return cls("integer" if constraint.is_discrete else "unknown")
        if constraint.is_discrete:
            return cls("integer", low, high)
        if constraint is constraints.circular:
            return cls("circular", low, high)
        for kind in _SHAPED:
            if isinstance(constraint, type(getattr(constraints, kind))):
                return cls(kind)
        low, high = (None if b is None or np.isinf(b).all() else b for b in (low, high))
        if low is not None:
            return cls("greater_than" if high is None else "interval", low, high)
        if high is not None:
            return cls("less_than", None, high)
        known = isinstance(constraint, type(constraints.real)) or hasattr(constraint, "lower_bound")
        return cls("real" if known else "unknown")

    @classmethod
    def among(cls, declared: Mapping[str, Any], name: str, dtype: DTypeLike) -> "Support":
        """A parameter's support: from the `declared` constraints, or else what its type tells."""
        if name in declared:
            return cls.of(declared[name])
        return cls("integer" if np.dtype(dtype).kind in "biu" else "unknown")

    @property
    def is_continuous(self) -> bool:
        """Whether a small change on the scale of `transform` is sure to stay in the support."""
        return self.kind not in ("integer", "unknown")

    def transform(self) -> Transform:
        """The bijection from unconstrained numbers to the support; else the identity."""
        if self.kind == "simplex":
            return _LogRatios()
        if self.kind in _SHAPED:
            return biject_to(getattr(constraints, self.kind))
        if self.kind in ("interval", "circular", "greater_than", "less_than"):
            bounds = [np.asarray(b, float_dtype()) for b in (self.low, self.high) if b is not None]
            if np.isinf(bounds[0]).any() or np.isinf(bounds[-1]).any():  # For some elements only.
                return biject_to(constraints.real)
            kind = "interval" if self.kind == "circular" else self.kind
            return biject_to(getattr(constraints, kind)(*bounds))
        return biject_to(constraints.real)


class _LogRatios(Transform):
    """Shares from the logs of their ratios to the last. Unlike breaking a stick, which subtracts,
    it keeps the precision of tiny shares."""

    domain, codomain = constraints.real_vector, constraints.simplex

    def __call__(self, x: jax.Array) -> jax.Array:
        return jax.nn.softmax(jnp.concatenate([x, jnp.zeros_like(x[..., :1])], axis=-1))

    def _inverse(self, y: jax.Array) -> jax.Array:
        logs = jnp.log(jnp.maximum(y, jnp.finfo(y.dtype).tiny))
        return logs[..., :-1] - logs[..., -1:]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> jax.Array:
        return jnp.log(y).sum(axis=-1)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)

    def tree_flatten(self) -> Any:
        return (), ((), {})


def _frozen(bound: Any) -> Any:
    if bound is None:
        return None
    return tuple(map(_frozen, np.asarray(bound))) if np.ndim(bound) else float(bound)
