"""The discrete Dirichlet problem by random walks (Chen, Xie and Liu 2005, §3)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxabc.core import arguments
from jaxabc.core.process import Process
from jaxabc.core.types import ArrayLike, Key, Params
from jaxabc.models.arguments import known
from jaxabc.models.paths import lattice

__all__ = ["dirichlet_walk"]

_EDGES = ("left", "right", "bottom", "top")


class Grid(NamedTuple):
    width: Array
    height: Array
    start: Array
    edges: Array  # [edge, place along it]: the boundary values
    drift: Array | None
    heading: Array  # the unit vector that crosses the stopping lines
    spacing: Array


class Walker(NamedTuple):
    x: Array
    y: Array
    lines: Array  # how many stopping lines it has reached


def dirichlet_walk(
    size: int | Sequence[int] = 100,
    start: Sequence[int] = (25, 25),
    drift: ArrayLike = 0.01,
    *,
    boundary: Mapping[str, ArrayLike] | Callable[[Array, Array], Array] | None = None,
    line_spacing: int | None = None,
) -> Process:
    """Walks whose mean weight is u(start), where u is harmonic with given boundary values.

    u(start) is the mean boundary value at the point where a simple walk leaves the grid (Chen, Xie
    and Liu 2005, section 3). The walks drift, and each step is weighted by (1/4) / (its
    probability). They stop at lines that lie across the drift, every `line_spacing` steps from the
    start.

    Args:
        size: The grid has points 0..size each way; or `(width, height)`.
        start: The point `(x, y)`, in lattice steps.
        drift: δ makes steps up and down have probability 1/4 + δ and 1/4 - δ; a pair drifts
            right and up. It is rounded to a multiple of 2**-16, and the weights use the rounded
            value, so the estimate is unbiased. 0 gives plain Monte Carlo, and is fastest.
        boundary: A dict from `"left"`, `"right"`, `"bottom"` and `"top"` to a number, or to a
            value for each point of that edge, corners included; an edge left out is 0. Or a
            function of arrays `(x, y)`, scaled to the unit square. By default `{"top": 1}`.
            If values can be negative, read the result's `estimate`, not its logarithm.
        line_spacing: By default a twentieth of the grid.

    Returns:
        The process, for `sis`.

    Examples:
        >>> process = jaxabc.models.dirichlet_walk(10, start=(5, 5), drift=0.0)
        >>> result = jaxabc.sis(jax.random.key(0), process, num_particles=1000, progress=False)
        >>> abs(float(result.estimate) - 0.25) < 0.1  # One edge in four is the top.
        True
    """
    (width, height), point = lattice.check_grid(size, start)
    if line_spacing is None:
        line_spacing = max(1, round(max(width, height) / 20))
    push = _check_drift(drift)
    grid = Grid(
        width=jnp.int32(width),
        height=jnp.int32(height),
        start=point,
        edges=_tabulate({"top": 1.0} if boundary is None else boundary, width, height),
        drift=push,
        heading=jnp.array([0, 1], jnp.int32) if push is None else _heading(push),
        spacing=jnp.int32(arguments.check_count("line_spacing", line_spacing)),
    )
    return Process(
        start=Partial(_start, grid),
        step=Partial(_step, grid),
        leap=Partial(_leap, grid),
        stage=_stage,
        done=Partial(_done, grid),
        sign=Partial(_sign, grid),
        max_steps=lattice.step_limit(width, height),
    )


def _check_drift(drift: ArrayLike) -> Array | None:
    pair, values = jnp.asarray(drift, float), known(drift)
    if pair.shape not in ((), (2,)) or not (values is None or np.all(np.abs(values) < 0.25)):
        raise ValueError(
            f"drift must be a number, or a pair, strictly between -0.25 and 0.25; got {drift!r}."
        )
    if values is not None and not values.any():
        return None
    return lattice.rounded_drift(pair if pair.ndim else pair * jnp.array([0, 1]))


def _heading(drift: Array) -> Array:
    across = jnp.abs(drift[0]) > jnp.abs(drift[1])
    return (jnp.where(drift < 0, -1, 1) * jnp.stack([across, ~across])).astype(jnp.int32)


def _tabulate(boundary: Any, width: int, height: int) -> Array:
    if callable(boundary):
        x, y = np.linspace(0, 1, width + 1), np.linspace(0, 1, height + 1)
        sides = ((0 * y, y), (0 * y + 1, y), (x, 0 * x), (x, 0 * x + 1))
        boundary = {edge: boundary(*side) for edge, side in zip(_EDGES, sides, strict=True)}
    if not isinstance(boundary, Mapping) or not set(boundary) <= set(_EDGES):
        raise ValueError(
            f"boundary must be a function of (x, y), or a dict with keys among {_EDGES}; "
            f"got {boundary!r}."
        )
    rows = []
    for edge, length in zip(_EDGES, (height, height, width, width), strict=True):
        row = jnp.asarray(boundary.get(edge, 0.0), float)
        values = known(boundary.get(edge, 0.0))
        if row.shape not in ((), (length + 1,)):
            raise ValueError(
                f"The {edge} boundary must be a number or {length + 1} values, corners included; "
                f"got shape {row.shape}."
            )
        if values is not None and not np.isfinite(values if row.ndim == 0 else values[1:-1]).all():
            raise ValueError(f"The {edge} boundary has a value that is NaN or infinite.")
        rows.append(jnp.pad(jnp.broadcast_to(row, length + 1), (0, max(width, height) - length)))
    return jnp.stack(rows)


def _progress(grid: Grid, x: Array, y: Array) -> Array:
    return grid.heading[0] * (x - grid.start[0]) + grid.heading[1] * (y - grid.start[1])


def _start(grid: Grid, key: Key, params: Params) -> tuple[Walker, Array]:
    walker = Walker(grid.start[0], grid.start[1], jnp.int32(0))
    return walker, jnp.where(_done(grid, params, walker), jnp.nan, 0.0)


def _leap(
    grid: Grid, key: Key, params: Params, walker: Walker, limit: Array | int
) -> tuple[Walker, Array, Array]:
    x, y, lines = walker
    line = (lines + 1) * grid.spacing
    ahead = line - _progress(grid, x, y)
    walls = (x, grid.width - x, y, grid.height - y)
    facing = (grid.heading[0] < 0, grid.heading[0] > 0, grid.heading[1] < 0, grid.heading[1] > 0)
    left, right, down, up = (
        jnp.where(faces, jnp.minimum(wall, ahead), wall)
        for wall, faces in zip(walls, facing, strict=True)
    )
    drift = None if grid.drift is None else (grid.drift[0], grid.drift[1])
    stretch = lattice.walk(key, (left, right, down, up), limit, drift)
    x, y = x + stretch.dx, y + stretch.dy
    walker = Walker(x, y, lines + (_progress(grid, x, y) == line))
    log_weight = jnp.where(_done(grid, params, walker), jnp.log(abs(_value(grid, walker))), 0.0)
    if drift is not None:
        log_weight += _log_weight(drift[0], stretch.dx, stretch.steps - stretch.vertical)
        log_weight += _log_weight(drift[1], stretch.dy, stretch.vertical)
    return walker, log_weight, stretch.steps


def _log_weight(drift: Array, displacement: Array, steps: Array) -> Array:
    """Of `steps` along one axis, (steps ± displacement) / 2 go each way."""
    return -0.5 * steps * jnp.log1p(-16 * drift**2) - displacement * jnp.arctanh(4 * drift)


def _step(grid: Grid, key: Key, params: Params, walker: Walker) -> tuple[Walker, Array]:
    return _leap(grid, key, params, walker, 1)[:2]


def _stage(params: Params, walker: Walker) -> Array:
    return walker.lines


def _done(grid: Grid, params: Params, walker: Walker) -> Array:
    return (walker.x <= 0) | (walker.x >= grid.width) | (walker.y <= 0) | (walker.y >= grid.height)


def _value(grid: Grid, walker: Walker) -> Array:
    side = (walker.x == 0) | (walker.x == grid.width)
    edge = jnp.where(side, walker.x > 0, 2 + (walker.y > 0))
    place = edge * grid.edges.shape[1] + jnp.where(side, walker.y, walker.x)
    return grid.edges.ravel().at[place].get(mode="clip")


def _sign(grid: Grid, params: Params, walker: Walker) -> Array:
    return jnp.sign(_value(grid, walker))
