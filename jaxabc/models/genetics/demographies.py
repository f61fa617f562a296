"""Population size through time, as a change of the coalescent's clock.

A pair of lineages merges at rate 1 / N(t), with t in generations before the present and N counting
gene copies. A merger at age τ in the standard coalescent therefore happens at the time t where
∫₀ᵗ du / N(u) = τ (Didelot et al. 2010, Algorithm 9).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

__all__ = ["DEMOGRAPHIES", "Demography", "get_demography"]

Params = Mapping[str, jax.Array]


@dataclass(frozen=True, eq=False)
class Demography:
    """A history of population size, with the prior of its parameters.

    Attributes:
        generations: `generations(ages, params)` maps an array of standard coalescent ages (a pair
            merges at rate 1) to generations before the present, element by element.
        prior: a NumPyro distribution for each parameter that `generations` reads.

    Examples:
        >>> constant = jaxabc.models.Demography(
        ...     lambda ages, params: ages * params["size"], {"size": dist.LogUniform(100, 10_000)}
        ... )
        >>> sorted(jaxabc.models.microsatellites(constant, 10, 2).prior)
        ['mu', 'size']
    """

    generations: Callable[[jax.Array, Params], jax.Array]
    prior: Mapping[str, Any]

    @classmethod
    def from_size(
        cls,
        size: Callable[[jax.Array, Params], jax.Array],
        prior: Mapping[str, Any],
        *,
        jumps: Callable[[Params], Sequence[jax.Array | float]] | None = None,
        time_range: tuple[float, float] = (1e-4, 1e10),
        num_cells: int = 4096,
    ) -> "Demography":
        """The demography of any function N(t).

        N is read at the middle of each cell of a geometric grid, and the coalescent is exact for
        that step function. With the defaults each reading is within 0.4% in t of the times that it
        stands for; where N is smooth the error is of the order of that figure's square. A merger
        beyond the grid gets the time NaN, so its simulation is counted as invalid.

        Args:
            size: `size(t, params)`, the number of gene copies at the scalar time `t`. It may
                overflow to infinity or underflow to zero.
            prior: A NumPyro distribution for each parameter that `size` reads.
            jumps: `jumps(params)`, the times at which N jumps. They become edges of cells, which
                makes a piecewise constant N exact however short its pieces are.
            time_range: The end of the first cell and of the last.
            num_cells: The number of cells.

        Returns:
            The demography, for `microsatellites` or `sequences`.
        """
        if not callable(size):
            raise TypeError("size must be a function size(t, params) that returns N(t).")
        if not 0 < time_range[0] < time_range[1] < np.inf or num_cells < 2:
            raise ValueError(
                "time_range must be two increasing positive times and num_cells at least 2, "
                f"not {time_range} and {num_cells}."
            )
        grid = np.append(0.0, np.geomspace(*time_range, num_cells))

        def generations(ages: jax.Array, params: Params) -> jax.Array:
            edges = jnp.asarray(grid, ages.dtype)
            for time in jumps(params) if jumps else ():
                edges = _insert(edges, time)
            sizes = jax.vmap(size, (0, None))((edges[:-1] + edges[1:]) / 2, params)
            return _through_steps(ages, edges, sizes.astype(ages.dtype))

        return cls(generations, prior)


def _insert(edges: jax.Array, time: jax.Array | float) -> jax.Array:
    """The sorted `edges` with one more, held within their range."""
    return jnp.clip(time, jnp.append(edges[0], edges), jnp.append(edges, edges[-1]))


def _through_steps(ages: jax.Array, edges: jax.Array, sizes: jax.Array) -> jax.Array:
    """Times of `ages` when the size is `sizes[i]` from `edges[i]` to `edges[i + 1]`."""
    widths = jnp.diff(edges)
    spans = jnp.where(widths > 0, widths / sizes, 0)
    # A size that is negative or NaN ends the history: only the mergers after it are invalid.
    reached = jnp.append(0, jnp.cumsum(jnp.where(sizes >= 0, spans, jnp.inf)))
    cell = jnp.clip(jnp.searchsorted(reached, ages) - 1, 0, len(sizes) - 1)
    inside = jnp.where(ages > reached[cell], (ages - reached[cell]) * sizes[cell], 0)
    valid = (ages <= reached[-1]) & (sizes[cell] >= 0)
    return jnp.where(valid, edges[cell] + jnp.minimum(inside, widths[cell]), jnp.nan)


def _constant(ages: jax.Array, params: Params) -> jax.Array:
    """N(t) = size."""
    return ages * params["size"]


def _ancestral_growth(ages: jax.Array, params: Params) -> jax.Array:
    """N(t) = size · exp(r (t_g − t)) until t_g, and size before that (equation 31)."""
    rate, start = params["r"], params["t_g"]
    scaled = ages * params["size"]
    safe_rate = jnp.where(rate == 0, 1, rate)
    growth = safe_rate * start
    # Two forms of one time: the first overflows for strong growth, the second cancels for weak.
    weak = growth < 10
    ratio = jnp.where(weak, jnp.exp(jnp.minimum(growth, 10)), 1) * safe_rate * scaled
    early = jnp.where(weak, jnp.log1p(ratio), growth + jnp.log(ratio + jnp.exp(-growth)))
    growth_span = -jnp.expm1(-growth) / safe_rate
    time = jnp.where(scaled < growth_span, early / safe_rate, start + (scaled - growth_span))
    return jnp.where(rate == 0, scaled, jnp.maximum(time, 0))


def _exponential(ages: jax.Array, params: Params) -> jax.Array:
    """N(t) = size · exp(−r t) (equation 32)."""
    rate, scaled = params["r"], ages * params["size"]
    safe_rate = jnp.where(rate == 0, 1, rate)
    return jnp.where(rate == 0, scaled, jnp.log1p(safe_rate * scaled) / safe_rate)


def _sudden(ages: jax.Array, params: Params) -> jax.Array:
    """N(t) = size until t_g, and size · s before that (equation 33)."""
    scaled, start = ages * params["size"], params["t_g"]
    return jnp.where(scaled < start, scaled, start + (scaled - start) * params["s"])


def _bottleneck(ages: jax.Array, params: Params) -> jax.Array:
    """N(t) = size · s from t_g to t_g + t_b, and size at other times (equation 34)."""
    time, end = _sudden(ages, params), params["t_g"] + params["t_b"]
    return jnp.where(time <= end, time, end + (time - end) / params["s"])


# The priors of Didelot et al., whose "Exp(0.005)" and "Exp(1000)" give means.
_PRIORS: dict[str, Callable[[], dist.Distribution]] = {
    "size": lambda: dist.LogNormal(8.5, 2.0),
    "r": lambda: dist.Exponential(1 / 0.005),
    "t_g": lambda: dist.Exponential(1 / 1000),
    "s": lambda: dist.Uniform(0.0, 1.0),
    "t_b": lambda: dist.Exponential(1 / 1000),
}

_BUILT_IN = {
    "constant": (_constant, ("size",)),
    "ancestral_growth": (_ancestral_growth, ("size", "r", "t_g")),
    "exponential": (_exponential, ("size", "r")),
    "sudden": (_sudden, ("size", "t_g", "s")),
    "bottleneck": (_bottleneck, ("size", "t_g", "s", "t_b")),
}

DEMOGRAPHIES = tuple(_BUILT_IN)


def get_demography(demography: str | Demography) -> Demography:
    """The built-in demography of that name, with the paper's priors; a `Demography` is kept."""
    if isinstance(demography, Demography):
        return demography
    if not isinstance(demography, str) or demography not in _BUILT_IN:
        raise ValueError(
            f"demography must be one of {', '.join(map(repr, DEMOGRAPHIES))}, not {demography!r}. "
            "For your own N(t), pass jaxabc.models.Demography.from_size(size, prior)."
        )
    generations, names = _BUILT_IN[demography]
    return Demography(generations, {name: _PRIORS[name]() for name in names})
