"""Charts: unconstrained coordinates for some parameters, with the prior's density on them."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxabc import random
from jaxabc.core.priors.families import Atoms, draw
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.rng.keys import derive
from jaxabc.core.space.layouts import Integers, Layout, Limits
from jaxabc.core.status import ModelError

_LEAST_SLOPE = 1e-7


class Chart(Protocol):
    """A map from points, vectors of `size` numbers, to parameters."""

    @property
    def size(self) -> int: ...

    @property
    def logits(self) -> np.ndarray:
        """See `Space.logits`."""

    def encode(self, keys: Sequence[Any], params: Params) -> jax.Array:
        """A point for `params`; where several stand for them, one drawn as the prior would."""

    def decode(self, point: jax.Array) -> Params: ...

    def log_density(self, point: jax.Array) -> jax.Array: ...


class Warp(Protocol):
    """A bijection that makes the prior's points more like a Gaussian cloud."""

    def forward(self, point: jax.Array) -> Any: ...

    def back(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The inverse, and the log of its Jacobian."""


@dataclasses.dataclass(frozen=True, eq=False)
class DensityChart:
    """Parameters that have a joint density: each one's layout, and then some warps.

    A vague Gamma or a sparse Dirichlet puts much of its mass nearer to a bound than floats can
    resolve. There a density is a power of the distance to the bound, and so its logarithm is linear
    in the layout's feature. For the features listed in `tails` that line is measured at the last
    resolved value, and continued.

    Attributes:
        forms: The shape and type of each parameter.
        log_constant: The log of the integral of `log_prob`.
        spreads: The prior's sd in each coordinate, if it is known.
        refusal: Why the chart cannot be used, if it cannot.
    """

    forms: dict[str, jax.ShapeDtypeStruct]
    layouts: dict[str, Layout]
    log_prob: Callable[[Params], Any]
    tails: tuple[int, ...] = ()
    warps: tuple[Warp, ...] = ()
    log_constant: float = 0.0
    spreads: np.ndarray | None = None
    refusal: str = ""

    @property
    def size(self) -> int:
        return sum(layout.size for layout in self.layouts.values())

    @property
    def logits(self) -> np.ndarray:
        each = np.concatenate([layout.logits for layout in self.layouts.values()])
        return each & (not self.warps and not self.tails)

    def encode(self, keys: Sequence[Any], params: Params) -> jax.Array:
        self._check()
        features = self.features_of(keys, params)
        if self.tails:
            edge = self._edge(features)
            excess = random.exponential(keys[0], len(self.tails), stream=3) / edge.slopes
            features = edge.features.at[np.array(self.tails)].add(edge.sides * excess)
        point = _joined(layout.point(piece) for _, layout, piece in self._split(features))
        for warp in self.warps:
            point = warp.forward(point)
        return point

    def decode(self, point: jax.Array) -> Params:
        return self._values(self._features(point)[0])

    def log_density(self, point: jax.Array) -> jax.Array:
        self._check()
        features, log_jacobian = self._features(point)
        if not self.tails:
            return self._log_density(features) + log_jacobian - self.log_constant
        edge = self._edge(features)
        excess = jnp.abs(features - edge.features)[np.array(self.tails)]
        return edge.log_density - jnp.sum(edge.slopes * excess) + log_jacobian - self.log_constant

    def features_of(self, keys: Sequence[Any], params: Params) -> jax.Array:
        pairs = zip(keys, self.layouts.items(), strict=True)
        return _joined(layout.features_of(key, params[name]) for key, (name, layout) in pairs)

    def limits(self) -> Limits:
        each = [layout.limits() for layout in self.layouts.values()]
        traced = any(isinstance(x, jax.Array) for limits in each for x in limits)
        return Limits(*((jnp if traced else np).concatenate(x) for x in zip(*each, strict=True)))

    def _check(self) -> None:
        if self.refusal:
            raise ModelError(self.refusal)

    def _split(self, features: jax.Array) -> Iterator[tuple[str, Layout, jax.Array]]:
        start = 0
        for name, layout in self.layouts.items():
            yield name, layout, features[start : (start := start + layout.num_features)]

    def _features(self, point: jax.Array) -> tuple[jax.Array, Any]:
        total: Any = 0.0
        start, pieces = 0, []
        for warp in reversed(self.warps):
            point, log_jacobian = warp.back(point)
            total += log_jacobian
        for layout in self.layouts.values():
            pieces.append(layout.features(point[start : (start := start + layout.size)]))
        return _joined(pieces), total

    def _values(self, features: jax.Array) -> Params:
        return {
            name: layout.value(piece).astype(self.forms[name].dtype)
            for name, layout, piece in self._split(features)
        }

    def _log_density(self, features: jax.Array, values: Params | None = None) -> jax.Array:
        values = values or self._values(features)
        total = jnp.sum(self.log_prob(values))
        for name, layout, piece in self._split(features):
            total += layout.log_jacobian(piece)
            if isinstance(layout, Integers):  # Casting must not fold other integers onto these.
                total = jnp.where(jnp.all(values[name] == layout.value(piece)), total, -jnp.inf)
        return total

    def _edge(self, features: jax.Array) -> "_Edge":
        tails = np.array(self.tails)
        low, high, low_step, high_step = (x[tails].astype(features.dtype) for x in self.limits())
        own = features[tails]
        sides = (own > high).astype(own.dtype) - (own < low)
        inner = features.at[tails].set(jnp.clip(own, low, high))
        steps = -sides * jnp.where(sides > 0, high_step, low_step)
        moves = np.eye(len(tails) + 1, len(tails), -1, dtype=own.dtype) * steps[None]

        def measure(move: jax.Array) -> tuple[jax.Array, jax.Array]:
            # Near a bound the value is coarse, so the Jacobian must be that of the rounded value.
            moved = inner.at[tails].add(move)
            values = self._values(moved)
            keys = [np.zeros(2, np.uint32)] * len(values)
            rounded = self.features_of(keys, values)[tails]
            return self._log_density(moved.at[tails].set(rounded), values), rounded

        logs, places = jax.vmap(measure)(moves)
        slopes = (logs[1:] - logs[0]) / jnp.abs(jnp.diagonal(places[1:]) - places[0])
        return _Edge(
            inner, logs[0], sides, jnp.where(sides != 0, jnp.fmax(slopes, _LEAST_SLOPE), 1)
        )


class _Edge(NamedTuple):
    """The nearest resolved features and the log density there; for each of the tails, the side
    on which it lies beyond them (or 0), and how fast the log density falls."""

    features: jax.Array
    log_density: jax.Array
    sides: jax.Array
    slopes: jax.Array


def _joined(pieces: Any) -> jax.Array:
    return jnp.concatenate([jnp.asarray(piece, float_dtype()) for piece in pieces])


@dataclasses.dataclass(frozen=True, eq=False)
class AtomChart:
    """A parameter with point masses. For each element a standard normal switch chooses among them
    and the continuous rest, which keeps its own prior while it is not chosen."""

    name: str
    form: jax.ShapeDtypeStruct
    atoms: Atoms
    rest: Chart | None

    @property
    def size(self) -> int:
        return self.form.size + (self.rest.size if self.rest else 0)

    @property
    def logits(self) -> np.ndarray:
        return np.zeros(self.size, bool)

    def encode(self, keys: Sequence[Any], params: Params) -> jax.Array:
        value, count = params[self.name], len(self.atoms.chances)
        cell = jnp.full(self.form.shape, count - 1)
        for i, atom in enumerate(self.atoms.values):
            cell = jnp.where(value == atom, i, cell)
        level = (cell + random.uniform(keys[0], self.form.shape) * 0.9998 + 1e-4) / count
        if self.rest is None:
            return ndtri(level).ravel()
        assert self.atoms.rest is not None
        unused = draw(self.atoms.rest.expand(self.form.shape), keys[0], stream=1)
        rest = {self.name: jnp.where(cell == count - 1, value, unused)}
        return _joined([ndtri(level).ravel(), self.rest.encode([derive(keys[0], 0)], rest)])

    def _choose(self, point: jax.Array, options: Sequence[Any]) -> jax.Array:
        switch, chosen = point[: self.form.size].reshape(self.form.shape), options[-1]
        for i in range(len(options) - 1, 0, -1):
            chosen = jnp.where(
                switch < NormalDist().inv_cdf(i / len(options)), options[i - 1], chosen
            )
        return jnp.broadcast_to(chosen, self.form.shape)

    def decode(self, point: jax.Array) -> Params:
        rest = [self.rest.decode(point[self.form.size :])[self.name]] if self.rest else []
        return {self.name: self._choose(point, [*self.atoms.values, *rest]).astype(self.form.dtype)}

    def log_density(self, point: jax.Array) -> jax.Array:
        chances = self._choose(point, self.atoms.chances) * len(self.atoms.chances)
        switches = jax.scipy.stats.norm.logpdf(point[: self.form.size])
        rest = self.rest.log_density(point[self.form.size :]) if self.rest else 0
        return jnp.sum(jnp.log(chances)) + jnp.sum(switches) + rest
