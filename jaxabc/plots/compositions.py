"""The ternary diagram of three-part compositions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxabc.core.types import ArrayLike, AxesLike, Figure, NamedArrays
from jaxabc.plots import canvas

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
_LARGEST_AREA, _SINGLE_AREA = 1500.0, 14.0  # in square points


def ternary(
    rows: ArrayLike | NamedArrays,
    *,
    names: Sequence[str] | None = None,
    decimals: int = 2,
    axes: AxesLike = None,
) -> Figure:
    """Compositions in a triangle, as circles whose area is in proportion to their count.

    A point on an edge lacks one part, and a point in a corner has only that part.

    Args:
        rows: An array with three columns of proportions, percentages or counts; or a dict of
            such arrays by title, drawn side by side on one scale.
        names: The three parts; by default a data frame's column names.
        decimals: Proportions that agree to this many decimals, and lack the same parts, share a
            circle.
        axes: Existing matplotlib axes to draw in, one for each array.

    Returns:
        The matplotlib figure.

    Examples:
        >>> rows = np.array([[0.2, 0.3, 0.5], [0.0, 0.4, 0.6], [1.0, 0.0, 0.0]])
        >>> len(jaxabc.plots.ternary(rows, names=["fish", "krill", "squid"]).axes)
        1
    """
    tables = rows if isinstance(rows, Mapping) else {"": rows}
    if names is None:
        names = list(
            getattr(next(iter(tables.values())), "columns", ["part 1", "part 2", "part 3"])
        )
    groups = {title: _group(table, decimals) for title, table in tables.items()}
    if len(names) != 3:
        raise ValueError(f"names must name the three parts; got {names!r}.")
    most = max(counts.max() for _, counts in groups.values())
    unit = min(_SINGLE_AREA, _LARGEST_AREA / most)
    figure, panels = canvas.panels(len(groups), axes, (4.6, 4.2))
    for panel, (title, (points, counts)) in zip(panels, groups.items(), strict=True):
        _frame(panel, names, gap=10 + np.sqrt(unit * most) / 2)
        style = {"alpha": 0.5, "color": canvas.MAIN, "linewidths": 0.6, "clip_on": False}
        panel.scatter(*(points @ _CORNERS).T, s=unit * counts, zorder=3, **style)
        panel.set_title(canvas.plain(title), **canvas.PLAIN)
    sizes = sorted({1, int(np.sqrt(most)), int(most)})
    keys = [panels[-1].scatter([], [], s=unit * size, **style) for size in sizes]
    options = {"frameon": False, "loc": "upper right", "labelspacing": 1.4, "fontsize": "small"}
    panels[-1].legend(
        keys, [f"{size:,}" for size in sizes], title="count", handletextpad=1.5, **options
    )
    return figure


def _group(rows: ArrayLike, decimals: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean composition and the count of each group of near-equal rows."""
    parts = np.asarray(rows, float)
    if parts.ndim != 2 or parts.shape[1] != 3 or not len(parts):
        raise ValueError(
            f"A ternary diagram needs rows of three parts; got shape {parts.shape}. "
            "Choose three columns, or add the smaller parts together."
        )
    valid = np.all((parts >= 0) & np.isfinite(parts), axis=1) & (parts.sum(axis=1) > 0)
    if not valid.all():
        raise ValueError(f"Row {np.argmin(valid)} is all zero, or has a negative or missing part.")
    parts = parts / parts.sum(axis=1, keepdims=True)
    cells = np.hstack([parts.round(decimals), parts == 0])
    _, group, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    totals = np.stack([np.bincount(group.ravel(), column) for column in parts.T], axis=1)
    return totals / counts[:, None], counts


def _frame(panel: Any, names: Sequence[str], gap: float) -> None:
    for corner in range(3):
        apex, *others = np.roll(_CORNERS, -corner, axis=0)
        for share in (0.2, 0.4, 0.6, 0.8):
            panel.plot(*(share * apex + (1 - share) * np.array(others)).T, color="0.9", lw=0.6)
    panel.plot(*_CORNERS[[0, 1, 2, 0]].T, color="0.2", linewidth=1)
    for name, corner, rise in zip(names, _CORNERS, (-gap, -gap, gap), strict=True):
        place = {"xytext": (0, rise), "textcoords": "offset points", "ha": "center", "va": "center"}
        panel.annotate(canvas.plain(name), corner, **place, **canvas.PLAIN)
    panel.set(xlim=(-0.12, 1.12), ylim=(-0.17, 1.04), aspect="equal")
    panel.set_axis_off()
