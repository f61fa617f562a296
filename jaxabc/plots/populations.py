"""A history of populations, and a frequency spectrum beside its fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxabc.core.extras import require
from jaxabc.core.types import ArrayLike, AxesLike, Figure
from jaxabc.plots import canvas
from jaxabc.plots.canvas import ACCENT, MAIN, PLAIN


def demography(graph: Any, *, axes: AxesLike = None) -> Figure:
    """Each deme as a tube whose width is its size, with arrows for ancestry and migration.

    Args:
        graph: A `demes.Graph`, as from `models.history_at`. demesdraw draws it.
        axes: Existing matplotlib axes to draw in.

    Returns:
        The matplotlib figure.

    Examples:
        >>> samples = {"A": 4, "B": 4}
        >>> model = jaxabc.models.populations("isolation", samples, marker="snps", num_loci=10)
        >>> graph = jaxabc.models.history_at(model, dict.fromkeys(model.parameter_names, 500))
        >>> len(jaxabc.plots.demography(graph).axes)
        1
    """
    canvas.expect(graph, require("demes", "populations").Graph, "models.history_at")
    figure, (panel,) = canvas.panels(1, axes, (5.6, 4.0))
    ends = [epoch.end_time for deme in graph.demes for epoch in deme.epochs]
    times = [x for x in (*ends, *(deme.start_time for deme in graph.demes)) if 0 < x < np.inf]
    is_long = bool(times) and max(times) > 50 * min(times) and min(times) > 1
    require("demesdraw", "populations").tubes(
        graph, ax=panel, log_time=is_long, scale_bar=True, seed=1, inf_ratio=0.25
    )
    return figure


def spectrum(
    observed: ArrayLike, fitted: ArrayLike, *, names: Sequence[str] | None = None
) -> Figure:
    """An observed frequency spectrum beside a model's.

    One population gives two curves. More give, for each pair, both spectra and their difference in
    Poisson standard deviations, which linked sites exceed even under the right model.

    Args:
        observed, fitted: Spectra with an axis for each population.
        names: Of the populations.

    Returns:
        The matplotlib figure.

    Examples:
        >>> counts = np.random.default_rng(0).poisson(5.0, (4, 4))
        >>> figure = jaxabc.plots.spectrum(counts, np.full((4, 4), 5.0), names=["A", "B"])
        >>> figure.axes[0].get_title()
        'observed'
    """
    both = np.asarray(observed, float), np.asarray(fitted, float)
    count = both[0].ndim
    labels = [canvas.plain(x) for x in names or [f"population {i + 1}" for i in range(count)]]
    if both[0].shape != both[1].shape or len(labels) != count or not count:
        raise ValueError("The two spectra must have one shape, with an axis for each name.")
    if count == 1:
        figure, (panel,) = canvas.panels(1, None, (4.8, 3.0))
        found, fit = (np.where(x > 0, x, np.nan) for x in both)
        artists = {
            "observed": panel.plot(found, "o", color=ACCENT),
            "fit": panel.plot(fit, color=MAIN),
        }
        panel.set(yscale="log", ylabel="sites")
        panel.set_xlabel(f"copies of the allele in {labels[0]}", **PLAIN)
        canvas.legend([panel], {name: x[0] for name, x in artists.items()}, inside=True)
        return figure
    colours, pairs = require("matplotlib.colors", "plot"), np.transpose(np.triu_indices(count, 1))
    figure, axes = canvas.grid(len(pairs), 3, (3.5, 3.0))
    for row, pair in zip(axes, pairs, strict=True):
        found, fit = (x.sum(axis=tuple(set(range(count)) - set(pair))) for x in both)
        scale = colours.LogNorm(0.5, max(found.max(), fit.max(), 2), clip=True)
        gaps = np.ma.masked_where(found + fit == 0, (found - fit) / np.sqrt(np.maximum(fit, 1)))
        pictures = {
            "observed": (np.ma.masked_equal(found, 0), {"norm": scale}),
            "fit": (np.ma.masked_equal(fit, 0), {"norm": scale}),
            "(observed − fit) / √fit": (gaps, {"cmap": "RdBu_r", "norm": colours.CenteredNorm()}),
        }
        for panel, (title, (values, options)) in zip(row, pictures.items(), strict=True):
            figure.colorbar(panel.imshow(values, origin="lower", aspect="auto", **options))
            panel.set_title(title)
            panel.locator_params(integer=True, nbins=5)
            panel.set_ylabel(f"copies in {labels[pair[0]]}", **PLAIN)
            panel.set_xlabel(f"copies in {labels[pair[1]]}", **PLAIN)
    return figure
