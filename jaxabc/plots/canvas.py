"""What the plots share: a grid of panels, colours, bins, and labels that stay plain text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxabc.core.extras import require
from jaxabc.core.status import warn
from jaxabc.core.types import Axes
from jaxabc.core.weights import effective_size
from jaxabc.core.words import printable

MAIN, ACCENT, MUTED = "C0", "C3", "0.55"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Options for any text that holds a name, so that `$` and `_` in it mean nothing."""

_MOST_PANELS = 36
_LONGEST_NAME = 48


def expect(result: object, kind: type, source: str) -> None:
    """An error unless `result` is what the plot draws."""
    if not isinstance(result, kind):
        raise TypeError(f"Expected a result of {source}; got {type(result).__name__}.")


def plain(name: object) -> str:
    """A name on one line, short enough to leave room for the plot."""
    return printable(name, _LONGEST_NAME)


def first_few(items: dict[str, Any], most: int = _MOST_PANELS) -> dict[str, Any]:
    """As many items as fit in a figure, with a warning if that is not all."""
    if not items:
        raise ValueError("There is nothing to plot: names is empty.")
    if len(items) > most:
        warn(f"Only the first {most} of {len(items)} are plotted; choose others with names=[...].")
    return dict(list(items.items())[:most])


def grid(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """A new figure and its 2-D array of panels, each of about `size` inches."""
    figure, axes = require("matplotlib.pyplot", "plot").subplots(
        rows,
        columns,
        figsize=(size[0] * columns + 0.4, size[1] * rows + 0.4),
        squeeze=False,
        layout="constrained",
        **options,
    )
    figure.get_layout_engine().set(wspace=0.06, hspace=0.06)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panels(count: int, axes: Any = None, size: tuple[float, float] = (3.2, 2.4)) -> tuple[Any, Any]:
    """A figure and a flat list of `count` panels: the caller's `axes`, or new ones."""
    if axes is not None:
        given = list(np.ravel(axes))
        if len(given) < count:
            raise ValueError(f"This plot needs {count} axes; got {len(given)}.")
        return given[0].figure, given[:count]
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 6)
    figure, new = grid(math.ceil(count / columns), columns, size)
    for spare in new.flat[count:]:
        spare.remove()
    return figure, list(new.flat[:count])


def legend(axes: Sequence[Any], entries: dict[str, Any], *, inside: bool) -> None:
    """A legend of artists by name: in the first panel, or above the whole figure."""
    handles, labels = list(entries.values()), [plain(name) for name in entries]
    options = {"frameon": False, "fontsize": "small"}
    if inside:
        box = axes[0].legend(handles, ["-"] * len(labels), **options)
    else:
        options |= {"loc": "outside upper center", "ncols": min(len(labels), 1 + len(axes))}
        box = axes[0].figure.legend(handles, ["-"] * len(labels), **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN)


def quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Weighted quantiles of the finite values."""
    kept = np.isfinite(values) & (weights > 0)
    if not kept.any():
        return np.zeros(len(levels))
    draws = values[kept].astype(float)
    return np.quantile(draws, levels, weights=weights[kept], method="inverted_cdf")


class Bins:
    """Bins that suit weighted draws: whole numbers get one each, wide positive ones a log scale."""

    def __init__(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        *,
        count: int | None = None,
        include: Sequence[float] | np.ndarray = (),
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        low, lower, median, high = quantiles(values, weights, (0.001, 0.01, 0.5, 0.999))
        low, high = min([low, *include]), max([high, *include])
        finite = values[np.isfinite(values)].astype(float)
        self.whole = bool(np.all(finite % 1 == 0)) and max(-low, high) < 2**23
        self.log = bool(low > 0 and high > 30 * median and median > 3 * lower and not self.whole)
        if count is None:
            count = int(np.clip(2.7 * effective_size(weights) ** (1 / 3), 10, 60))
        low, high = (np.log(low), np.log(high)) if self.log else (low, high)
        margin = 0.15 * (high - low) or (2 if self.whole else 0.1 * abs(low) or 1)
        low, high = low - margin, high + margin
        low, high = (np.exp(low), np.exp(high)) if self.log else (low, high)
        if finite.min(initial=0) == 0:  # Draws that are never negative get no negative bins.
            bounds = (max(bounds[0], 0), bounds[1])
        low, high = max(low, min([bounds[0], *include])), min(high, max([bounds[1], *include]))
        if self.whole:
            width = math.ceil((high - low + 1) / max(count, 40))
            self.edges = np.arange(math.floor(low), math.ceil(high) + width + 1, width) - 0.5
        else:
            self.edges = (np.geomspace if self.log else np.linspace)(low, high, count + 1)

    @property
    def widths(self) -> np.ndarray:
        """As drawn, so that areas on the page are probabilities."""
        return np.diff(np.log(self.edges) if self.log else self.edges)

    def density(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each bin's share of all the weight, over its width."""
        mass = np.histogram(values.astype(float), self.edges, weights=weights)[0]
        return mass / weights.sum() / self.widths

    def label(self, axis: Any, name: str) -> None:
        """Give a matplotlib axis the name, scale and limits of these bins."""
        axis.set_label_text(plain(name), **PLAIN)
        letter = axis.axis_name
        axis.axes.set(**{f"{letter}scale": "log"} if self.log else {})
        axis.axes.set(**{f"{letter}lim": self.edges[[0, -1]]})
        if not self.log:
            axis.axes.locator_params(letter, nbins=5, integer=self.whole)
            axis.axes.ticklabel_format(axis=letter, scilimits=(-3, 5))


def histogram(panel: Axes, bins: Bins, values: Any, weights: Any, colour: str = MAIN) -> Any:
    """Draw a weighted density, and return its artist."""
    shade = require("matplotlib.colors", "plot").to_rgba(colour, 0.35)
    density = bins.density(values, weights)
    return panel.stairs(density, bins.edges, fill=True, fc=shade, ec=colour, linewidth=1.2)


def hide_height(panel: Axes) -> None:
    """The height of a density says little, and its labels take room."""
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
