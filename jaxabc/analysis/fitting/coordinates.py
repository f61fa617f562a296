"""Continuous parameters and records as the columns of one unconstrained matrix."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.constraints import positive
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    SoftplusTransform,
    Transform,
)

from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import is_traced
from jaxabc.core.results.smoothing import unconstrain
from jaxabc.core.weights import unwound, wrapped

# exp of this is finite in float32, and exp of its negative is above zero.
_LARGEST_EXPONENT = 85.0


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The name, support and shape of each quantity. It is hashable, so it can be static."""

    parts: tuple[tuple[str, Support, tuple[int, ...]], ...]

    @classmethod
    def of(
        cls, samples: Mapping[str, Any], supports: Mapping[str, Support], summaries: Any
    ) -> "Coordinates":
        """The coordinates of every continuous quantity in `samples`.

        Where no support is declared it is read from the draws: a value that different simulations
        share marks a discrete quantity, and one that is always positive stays so.
        """
        parts = []
        for name, draws in samples.items():
            support = supports.get(name, Support("unknown"))
            if not jnp.issubdtype(draws.dtype, jnp.floating) or not draws.size:
                continue
            if support.kind == "unknown" and not is_traced((draws, summaries)):
                support = _guess_support(np.asarray(draws), np.asarray(summaries))
            if support.is_continuous:
                parts.append((name, support, draws.shape[1:]))
        return cls(tuple(parts))

    @property
    def names(self) -> tuple[str, ...]:
        """The quantities that have columns."""
        return tuple(name for name, _, _ in self.parts)

    @property
    def size(self) -> int:
        """The number of columns."""
        return sum(math.prod(s.transform().inverse_shape(shape)) for _, s, shape in self.parts)

    def flatten(self, samples: Mapping[str, Any], weights: Any = None) -> jax.Array:
        """A row of unconstrained numbers for each draw. An angle needs the draws' `weights`: its
        circle is cut opposite their mean."""
        free = [
            unwound(samples[name], weights)
            if support.kind == "circular"
            else unconstrain(support.transform(), samples[name])
            for name, support, _ in self.parts
        ]
        return jnp.concatenate([x.reshape(len(x), -1) for x in free], axis=1)

    def restore(self, points: Any) -> dict[str, jax.Array]:
        """The draws that rows stand for, each inside its support."""
        return {name: transform(free) for name, transform, free in self._split(points)}

    def log_jacobian(self, points: Any) -> jax.Array:
        """Of `restore`, for each row."""
        each = (t.log_abs_det_jacobian(free, t(free)) for _, t, free in self._split(points))
        return jnp.asarray(sum(x.reshape(len(points), -1).sum(axis=1) for x in each))

    def _split(self, points: Any) -> Iterator[tuple[str, Any, jax.Array]]:
        start = 0
        for name, support, shape in self.parts:
            transform: Any = support.transform()
            free_shape = transform.inverse_shape(shape)
            stop = start + math.prod(free_shape)
            free = points[:, start:stop].reshape(-1, *free_shape)
            if support.kind == "circular":
                transform = wrapped
            elif isinstance(support, _FarFromZero):
                free = jnp.maximum(free, -_LARGEST_EXPONENT / 4)
            elif support.kind in ("positive_definite", "lower_cholesky"):
                is_log = np.arange(free_shape[-1]) >= free_shape[-1] - shape[-1]  # The diagonal.
                largest = _LARGEST_EXPONENT / 2  # It may be squared.
                free = jnp.where(is_log, jnp.clip(free, -largest, largest), free)
            elif support.kind not in ("real", "ordered_vector"):
                free = jnp.clip(free, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            yield name, transform, free
            start = stop


@dataclasses.dataclass(frozen=True)
class _FarFromZero(Support):
    """Positive numbers on their own scale, which a logarithm would bend for no reason."""

    unit: float = 1.0

    def transform(self) -> Transform:
        return ComposeTransform([SoftplusTransform(), AffineTransform(0.0, self.unit, positive)])


def _guess_support(draws: np.ndarray, summaries: np.ndarray) -> Support:
    columns = draws.reshape(len(draws), -1)
    if not np.isfinite(columns).all() or any(_has_atom(x, summaries) for x in columns.T):
        return Support("unknown")
    if not (columns > 0).all():
        return Support("real")
    spread = columns.std(axis=0, dtype=float)
    if (columns.min(axis=0) < 3 * spread).any():
        return Support("greater_than", 0.0)
    return _FarFromZero("softplus", 0.0, unit=2.0 ** np.floor(np.log2(columns.min() / 8)).item())


def _has_atom(column: np.ndarray, summaries: np.ndarray) -> bool:
    if np.abs(column).max() < 1e6 and (column == np.round(column)).all():
        return True
    values, repeats = np.unique(column, return_counts=True)
    sharing = summaries[column == values[repeats.argmax()]]
    # MCMC and resampling repeat a draw too, but together with its summaries.
    return len(np.unique(sharing, axis=0)) > max(2, 0.005 * len(column))
