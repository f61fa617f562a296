"""Named values as rows of unconstrained numbers, for a density that needs no model."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.analysis.fitting.coordinates import Coordinates
from jaxabc.analysis.fitting.networks import as_floats
from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import Struct, float_dtype, static
from jaxabc.core.space.warps import Squash
from jaxabc.core.types import Array, Params

_CELL_POINTS, _LARGEST_ATOM = 64, 0.1


@dataclasses.dataclass(frozen=True)
class Part:
    """One quantity. A `whole` number is spread over the unit interval around it, and `support` is
    that of the spread values."""

    name: str
    support: Support
    shape: tuple[int, ...]
    dtype: str
    whole: bool

    @classmethod
    def of(cls, name: str, draws: np.ndarray, support: Support) -> "Part":
        low, high, whole = support.low, support.high, support.kind == "integer"
        if support.kind == "unknown":
            whole = bool(np.all(draws % 1 == 0))
            low = 0.0 if (draws >= 0 if whole else draws > 0).all() else None
            high = 1.0 if draws.dtype == bool else None
        if whole:
            low, high = (
                None if x is None or np.isinf(x).any() else np.add(x, half)
                for x, half in ((low, -0.5), (high, 0.5))
            )
        if whole or support.kind in ("unknown", "circular"):
            kinds = (("real", "less_than"), ("greater_than", "interval"))
            support = Support(kinds[low is not None][high is not None], low, high)
        return cls(name, support, draws.shape[1:], jnp.result_type(draws).name, whole)


class Codec(Struct):
    """The map. Quantities that never vary have no columns, and are kept in `fixed`."""

    squash: Squash
    fixed: dict[str, Any]
    parts: tuple[Part, ...] = static()

    @classmethod
    def fit(
        cls, rng: np.random.Generator, values: Mapping[str, Any], supports: Mapping[str, Support]
    ) -> tuple["Codec", np.ndarray]:
        """The map for draws like these, and their rows."""
        values = {name: np.asarray(x) for name, x in values.items()}
        fixed = {name: x[0] for name, x in values.items() if np.all(x == x[0])}
        parts = tuple(
            Part.of(name, x, supports.get(name, Support("unknown")))
            for name, x in values.items()
            if name not in fixed
        )
        if not parts:
            raise ValueError(f"All draws of {', '.join(values)} are the same, so have no density.")
        codec = cls(Squash(*np.zeros((3, 0))), fixed, parts)
        spread = {
            part.name: values[part.name] + rng.uniform(-0.5, 0.5, values[part.name].shape)
            for part in parts
            if part.whole
        }
        free = np.asarray(_flatten(codec.coordinates, as_floats(values | spread)))
        squash = Squash.fit(free[:20_000])
        return codec.replace(squash=squash), squash.forward(free)

    def atoms(self, values: Mapping[str, Any]) -> list[str]:
        """The continuous quantities of which many of these draws share one value."""
        return [
            part.name
            for part in self.parts
            for draws in [np.asarray(values[part.name])[:20_000]]
            if not part.whole
            and part.support.kind in ("real", "interval", "greater_than", "less_than")
            and any(
                np.unique(x, return_counts=True)[1].max() > max(_LARGEST_ATOM * len(x), 20)
                for x in draws.reshape(len(draws), -1).T
            )
        ]

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(tuple((part.name, part.support, part.shape) for part in self.parts))

    def decode(self, rows: Array) -> Params:
        """The values that rows stand for; these may have any leading axes."""
        lead = rows.shape[:-1]
        values = self.coordinates.restore(self.squash.back(rows.reshape(-1, rows.shape[-1]))[0])
        found = {name: jnp.broadcast_to(x, lead + x.shape) for name, x in self.fixed.items()}
        for part in self.parts:
            value, (low, high) = values[part.name], (part.support.low, part.support.high)
            if part.whole:
                bounds = (
                    None if x is None else np.add(x, y) for x, y in ((low, 0.5), (high, -0.5))
                )
                value = jnp.clip(jnp.round(value), *bounds)
            found[part.name] = value.astype(jnp.result_type(part.dtype)).reshape(lead + part.shape)
        return found

    def check(self, params: Params) -> tuple[Params, tuple[int, ...]]:
        """`params` as arrays with the same leading axes, and the lengths of those."""
        shapes = {part.name: part.shape for part in self.parts}
        shapes |= {name: x.shape for name, x in self.fixed.items()}
        if not isinstance(params, Mapping) or not set(shapes) <= set(params):
            raise ValueError(f"params must be a dict with a value for each of {list(shapes)}.")
        values, leads = {name: jnp.asarray(params[name]) for name in shapes}, []
        for name, shape in shapes.items():
            split = max(values[name].ndim - len(shape), 0)
            if values[name].shape[split:] != shape:
                raise ValueError(
                    f"params[{name!r}] must have the shape {shape}, or end in it; got "
                    f"{values[name].shape}."
                )
            leads.append(values[name].shape[:split])
        lead = np.broadcast_shapes(*leads)
        return {name: jnp.broadcast_to(x, lead + shapes[name]) for name, x in values.items()}, lead

    def log_prob(self, of_rows: Callable[[Array], Array], params: Params) -> jax.Array:
        """The log density of one value of each quantity, given that of rows. The probability of
        whole numbers is the mean of the density at 64 points of their unit cell."""
        whole = [part for part in self.parts if part.whole]
        offsets = _cell(sum(math.prod(part.shape) for part in whole))
        values = {
            x.name: jnp.broadcast_to(params[x.name], (len(offsets), *x.shape)) for x in self.parts
        }
        inside = [jnp.all(params[name] == x) for name, x in self.fixed.items()]
        for part in whole:
            own, offsets = np.split(offsets, [math.prod(part.shape)], axis=1)
            values[part.name] = values[part.name] + own.reshape(-1, *part.shape)
            inside.append(jnp.all(params[part.name] * 1.0 % 1 == 0))
        values = {name: x.astype(float_dtype()) for name, x in values.items()}
        inside += [jnp.all(x.support.transform().codomain(values[x.name][0])) for x in self.parts]
        free = self.coordinates.flatten(values)
        rows = self.squash.forward(free)
        logs = of_rows(rows) - self.squash.back(rows)[1] - self.coordinates.log_jacobian(free)
        total = jax.nn.logsumexp(logs) - math.log(len(logs))
        return jnp.where(jnp.array(inside).all() & ~jnp.isnan(total), total, -jnp.inf)


_flatten = jax.jit(Coordinates.flatten, static_argnums=0)


def _cell(size: int) -> np.ndarray:
    """A Latin hypercube around 0, always the same."""
    count = _CELL_POINTS if size else 1
    middles = (np.arange(count) + 0.5) / count - 0.5
    return as_floats(np.random.default_rng(0).permuted(np.tile(middles[:, None], size), axis=0))
