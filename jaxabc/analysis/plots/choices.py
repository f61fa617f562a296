"""Plots of model choice."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxabc.analysis.checks.choice import Confusion
from jaxabc.analysis.plots import canvas
from jaxabc.analysis.plots.canvas import PLAIN, plain


def model_probabilities(comparison: Any, *, axes: Any = None) -> Any:
    """A bar for each model, from `compare`, `choose_model` or a dict of probabilities."""
    shares = getattr(comparison, "probabilities", comparison)
    if not isinstance(shares, Mapping) or not shares:
        raise TypeError(f"Expected a result of compare or choose_model; got {comparison!r}.")
    values = [float(share) for share in shares.values()]
    figure, (panel,) = canvas.panels(1, axes, (5.0, 0.6 + 0.4 * len(values)))
    bars = panel.barh(range(len(values)), values, color=canvas.MAIN, alpha=0.7)
    panel.bar_label(bars, [f"{value:.3g}" for value in values], padding=4, fontsize="small")
    panel.set_yticks(range(len(values)), [plain(name) for name in shares], **PLAIN)
    panel.set(xlim=(0, 1), ylim=(len(values) - 0.4, -0.6), xlabel="posterior probability")
    return figure


def confusion(check: Confusion, *, axes: Any = None) -> Any:
    """How often each model was chosen for data simulated from each."""
    canvas.expect(check, Confusion, "checks.confusion")
    names, side = [plain(name) for name in check.names], 2.2 + 0.5 * len(check.names)
    figure, (panel,) = canvas.panels(1, axes, (side, side))
    shares = check.counts / check.counts.sum(axis=1, keepdims=True)
    panel.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(check.counts):
        colour = "white" if shares[row, column] > 0.6 else "black"
        panel.text(column, row, f"{count:,}", ha="center", va="center", color=colour)
    panel.set_xticks(range(len(names)), names, rotation=30, ha="right", **PLAIN)
    panel.set_yticks(range(len(names)), names, **PLAIN)
    panel.set(xlabel="chosen model", ylabel="true model")
    return figure
