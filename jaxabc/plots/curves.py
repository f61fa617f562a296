"""Plots of likelihood curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxabc.core.pytrees import is_traced
from jaxabc.core.types import Array, AxesLike, Figure
from jaxabc.plots import canvas
from jaxabc.samplers.sis.results import LikelihoodCurve

Curves = LikelihoodCurve | Sequence[LikelihoodCurve]


def likelihood_curves(
    curves: Curves | Mapping[str, Curves], *, log: bool = True, axes: AxesLike = None
) -> Figure:
    """Likelihood against one parameter. A curve is dotted where it is not to be trusted.

    Args:
        curves: The result of `likelihood_curve`, drawn with a band of two standard errors; or a
            list of repeated runs; or a dict of either by label, each label in its own colour.
        log: False draws the likelihood itself, as a multiple of a power of ten.
        axes: An existing matplotlib axes to draw in.

    Returns:
        The matplotlib figure.

    Examples:
        >>> process = jaxabc.models.allele_genealogies([0, 1, 4, 4, 1, 0], theta=2.0)
        >>> grid = {"theta": np.linspace(1.5, 3, 5)}
        >>> curve = jaxabc.likelihood_curve(
        ...     jax.random.key(0), process, grid, num_particles=200, progress=False
        ... )
        >>> jaxabc.plots.likelihood_curves(curve).axes[0].get_xlabel()
        'theta'
    """
    labelled = curves if isinstance(curves, Mapping) else {"estimate": curves}
    groups = {label: _as_list(group) for label, group in labelled.items()}
    every = [curve for group in groups.values() for curve in group]
    name = _parameter(every)
    top = np.max([curve.log_maximum for curve in every])
    power = int(np.floor(top / np.log(10))) if np.isfinite(top) else 0

    def height(values: Array) -> np.ndarray:
        return (
            np.asarray(values, float)
            if log
            else np.exp(np.asarray(values, float) - power * np.log(10))
        )

    figure, (panel,) = canvas.panels(1, axes, (5.0, 3.4))
    entries = {}
    for number, (label, group) in enumerate(groups.items()):
        for curve in group:
            entries[label] = _draw(panel, curve, name, height, f"C{number}", band=len(group) == 1)
    for driving in {float(curve.driving[name]) for curve in every}:
        entries["driving value"] = panel.axvline(driving, color=canvas.MUTED, linestyle="--", lw=1)
    panel.set_xlabel(canvas.plain(name), **canvas.PLAIN)
    panel.set_ylabel("log-likelihood" if log else f"likelihood / 1e{power}")
    canvas.legend([panel], entries, inside=True)
    return figure


def _as_list(group: Any) -> list[LikelihoodCurve]:
    curves = list(group) if isinstance(group, list | tuple) else [group]
    for curve in curves:
        canvas.expect(curve, LikelihoodCurve, "likelihood_curve")
        if is_traced(curve) or np.ndim(curve.log_likelihood) != 1:
            raise ValueError("Plot finished runs, as a list: not the result of jax.vmap.")
    return curves


def _parameter(curves: list[LikelihoodCurve]) -> str:
    found = {(name, np.ndim(values)) for curve in curves for name, values in curve.grid.items()}
    if len(found) != 1 or next(iter(found))[1] != 1:
        raise ValueError(
            "The curves must all vary the same single number. For a surface, plot "
            "curve.log_likelihood against curve.grid yourself."
        )
    return found.pop()[0]


def _draw(
    panel: Any, curve: LikelihoodCurve, name: str, height: Any, colour: str, band: bool
) -> Any:
    order = np.argsort(curve.grid[name])
    fields = (curve.grid[name], curve.log_likelihood, curve.log_likelihood_se, curve.trusted)
    x, y, error, trusted = (np.asarray(field)[order] for field in fields)
    if band:
        low, high = height(y - 2 * error), height(y + 2 * error)
        panel.fill_between(x, low, high, where=trusted, color=colour, alpha=0.2, linewidth=0)
    style = {
        "color": colour,
        "linewidth": 1.8 if band else 0.9,
        "marker": "." if len(x) < 8 else "",
    }
    panel.plot(x, height(y), linestyle=":", **style)
    return panel.plot(x, np.where(trusted, height(y), np.nan), **style)[0]
