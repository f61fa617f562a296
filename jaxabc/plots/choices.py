"""Plots of model choice."""

import numpy as np

from jaxabc.analysis.choice.comparison import Comparison
from jaxabc.checks.choice import Confusion
from jaxabc.core.types import AxesLike, Figure
from jaxabc.plots import canvas
from jaxabc.plots.canvas import PLAIN, plain


def model_probabilities(comparison: Comparison, *, axes: AxesLike = None) -> Figure:
    """A bar for each model, with two standard errors; for one with no draw, its upper bound.

    Args:
        comparison: The result of `choose_model`, `compare` or `compare_tables`.
        axes: Existing matplotlib axes to draw in.

    Returns:
        The matplotlib figure.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> def table(centre):
        ...     mu = rng.normal(centre, 1, 5000)
        ...     return jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> comparison = jaxabc.compare_tables({"near": table(0), "far": table(2)}, {"x": 0.0})
        >>> len(jaxabc.plots.model_probabilities(comparison).axes)
        1
    """
    canvas.expect(comparison, Comparison, "compare or choose_model")
    shares, bounds = comparison.probabilities, comparison.bounds
    values = [float(share) for share in shares.values()]
    errors = [0 if name in bounds else 2 * comparison.probability_ses[name] for name in shares]
    labels = [f"< {bounds[n]:.2g}" if n in bounds else f"{shares[n]:.3g}" for n in shares]
    figure, (panel,) = canvas.panels(1, axes, (5.0, 0.6 + 0.4 * len(values)))
    bars = panel.barh(range(len(values)), values, xerr=errors, color=canvas.MAIN, alpha=0.7)
    panel.bar_label(bars, labels, padding=4, fontsize="small")
    panel.set_yticks(range(len(values)), [plain(name) for name in shares], **PLAIN)
    panel.set(xlim=(0, 1), ylim=(len(values) - 0.4, -0.6), xlabel="posterior probability")
    return figure


def confusion(check: Confusion, *, axes: AxesLike = None) -> Figure:
    """How often each model was chosen for data simulated from each.

    Args:
        check: The result of `checks.confusion`.
        axes: Existing matplotlib axes to draw in.

    Returns:
        The matplotlib figure.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> def table(centre):
        ...     mu = rng.normal(centre, 1, 5000)
        ...     return jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> check = jaxabc.checks.confusion(jax.random.key(0), {"low": table(0), "high": table(2)})
        >>> figure = jaxabc.plots.confusion(check)
        >>> [label.get_text() for label in figure.axes[0].get_xticklabels()]
        ['low', 'high']
    """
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
