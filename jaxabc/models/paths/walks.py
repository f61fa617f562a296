"""Random walks on a grid, whose drift is inferred from where and when they leave it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from jaxabc.core import arguments
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import replace_prior
from jaxabc.core.types import Key, PriorLike
from jaxabc.models.paths import lattice

__all__ = ["lattice_walks"]


def lattice_walks(
    size: int | Sequence[int] = 100,
    start: Sequence[int] | None = None,
    *,
    num_walks: int = 20,
    prior: PriorLike | None = None,
) -> Model:
    """Independent walks from `start` to the edge of a grid, with an unknown drift.

    Steps right, left, up and down have probabilities 1/4 + `drift_x`, 1/4 - `drift_x`,
    1/4 + `drift_y` and 1/4 - `drift_y`, each to within 2**-16. A drift beyond ±1/4 makes the
    simulation invalid.

    The data have a row `(x, y, time)` for each walk's exit. The summaries are the total
    displacement along each axis over twice the total time, which estimate the two drifts, and the
    logarithm of the mean time.

    Args:
        size: The grid has points 0..size each way; or `(width, height)`.
        start: The point `(x, y)`; by default a quarter of the way along each side.
        num_walks: Walks in one data set.
        prior: Replaces some or all of the default: each drift uniform on (-0.05, 0.05).

    Returns:
        The model.

    Examples:
        >>> model = jaxabc.models.lattice_walks(20, num_walks=5)
        >>> model.parameter_names, len(model.summary_names)
        (('drift_x', 'drift_y'), 3)
    """
    (width, height), _ = lattice.check_grid(size, (1, 1))
    if start is None:
        start = (max(1, width // 4), max(1, height // 4))
    x0, y0 = lattice.check_grid(size, start)[1].tolist()
    num_walks = arguments.check_count("num_walks", num_walks)

    def simulate(key: Key, params: Mapping[str, Array]) -> Array:
        drift = (params["drift_x"], params["drift_y"])
        valid = (jnp.abs(drift[0]) <= 0.25) & (jnp.abs(drift[1]) <= 0.25)

        # A walk starts as soon as the one before it ends, so lanes finish at similar times.
        def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            block, finished, x, y, time, exits = carry
            walls = (x, width - x, y, height - y)
            stretch = lattice.walk(key, walls, lattice.MOST_STEPS, drift, stream=block)
            x, y, time = x + stretch.dx, y + stretch.dy, time + stretch.steps
            out = (x == 0) | (x == width) | (y == 0) | (y == height)
            exits = exits.at[finished].set(jnp.stack([x, y, time]), mode="drop")
            x, y, time = jnp.where(out, x0, x), jnp.where(out, y0, y), jnp.where(out, 0, time)
            return block + 1, finished + out, x, y, time, exits

        zero = jnp.int32(0)
        first: tuple[Any, ...] = (
            zero,
            zero,
            zero + x0,
            zero + y0,
            zero,
            jnp.zeros((num_walks, 3), jnp.int32),
        )
        exits = lax.while_loop(lambda carry: valid & (carry[1] < num_walks), advance, first)[-1]
        return jnp.where(valid, exits, jnp.nan)

    def summarize(exits: Array) -> dict[str, Array]:
        exits = jnp.asarray(exits, float)
        if exits.shape != (num_walks, 3):
            raise ValueError(
                f"The data must have a row (x, y, time) for each of the {num_walks} walks; got "
                f"shape {exits.shape}. For another number of walks, pass num_walks=."
            )
        x, y, time = exits.mean(axis=0)
        return {
            "speed_x": (x - x0) / (2 * time),
            "speed_y": (y - y0) / (2 * time),
            "log_time": jnp.log(time),
        }

    default = {name: dist.Uniform(-0.05, 0.05) for name in ("drift_x", "drift_y")}
    return Model(replace_prior(default, prior), simulate, summarize)
