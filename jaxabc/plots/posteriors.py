"""Plots of weighted draws."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxabc.core.model.model import Model
from jaxabc.core.priors.families import log_density
from jaxabc.core.results.columns import columns, draw_weights
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.types import AxesLike, Figure
from jaxabc.core.weights import effective_size
from jaxabc.plots import canvas
from jaxabc.plots.canvas import ACCENT, MUTED, Bins

Names = str | Sequence[str] | None
_PRIOR_DRAWS = 100_000


def marginals(
    posterior: Posterior | Mapping[str, Posterior],
    *,
    names: Names = None,
    prior: bool | Model = True,
    truth: Mapping[str, Any] | None = None,
    bins: int | None = None,
    axes: AxesLike = None,
) -> Figure:
    """A weighted histogram of each parameter and record, against the prior's density.

    Args:
        posterior: One result, or a dict of them by label to draw over each other.
        names: The parameters, records or elements (such as `"mu[0]"`) to show; by default all.
        prior: False leaves the prior out. A result loaded from a file has no model: pass it here.
        truth: Values to mark, by name.
        bins: The number of bins; by default it follows the effective sample size.
        axes: Existing matplotlib axes to draw in, one for each name.

    Returns:
        The matplotlib figure.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> figure = jaxabc.plots.marginals(table.reject({"x": 2.0}), truth={"mu": 1.2})
        >>> len(figure.axes)
        1
    """
    runs = posterior if isinstance(posterior, Mapping) else {"posterior": posterior}
    weights = {label: draw_weights(run) for label, run in runs.items()}
    tables = {label: columns(run.samples) for label, run in runs.items()}
    merged = {name: draws for run in runs.values() for name, draws in run.samples.items()}
    shown, first = canvas.first_few(columns(merged, names)), next(iter(runs.values()))
    model = prior if isinstance(prior, Model) else first.model if prior else None
    marks, entries = _marks(truth, merged), {}
    figure, panels = canvas.panels(len(shown), axes)
    for panel, name in zip(panels, shown, strict=True):
        draws = {label: (t[name], weights[label]) for label, t in tables.items() if name in t}
        pooled = map(np.concatenate, zip(*draws.values(), strict=True))
        bounds = _bounds(list(runs.values()), name)
        layout = Bins(*pooled, count=bins, include=marks.get(name, ()), bounds=bounds)
        for label, (values, masses) in draws.items():
            colour = f"C{list(runs).index(label)}"
            entries[label] = canvas.histogram(panel, layout, values, masses, colour)
        panel.set_ylim(0, panel.get_ylim()[1])
        if model is not None and (line := _draw_prior(panel, layout, model, name)):
            entries["prior"] = line
        if name in marks:
            entries["truth"] = panel.axvline(marks[name][0], color="black", linestyle=":")
        layout.label(panel.xaxis, name)
        canvas.hide_height(panel)
    canvas.legend(panels, entries, inside=axes is not None)
    return figure


def _marks(truth: Mapping[str, Any] | None, samples: dict[str, Any]) -> dict[str, np.ndarray]:
    columns(samples, truth or ())
    return columns({name: np.asarray(value, float)[None] for name, value in (truth or {}).items()})


def _bounds(runs: list[Posterior], element: str) -> tuple[float, float]:
    """The widest that the supports of the runs let one element be."""
    lows, highs = [], []
    for run in runs:
        for name, support in run.supports.items():
            low, high = (0, 1) if support.kind == "simplex" else (support.low, support.high)
            ends = [-np.inf if low is None else low, np.inf if high is None else high]
            both = np.stack([np.broadcast_to(end, run.samples[name].shape[1:]) for end in ends])
            if (found := columns({name: both}).get(element)) is not None:
                lows.append(found[0])
                highs.append(found[1])
    return min(lows, default=-np.inf), max(highs, default=np.inf)


def _draw_prior(panel: Any, bins: Bins, model: Model, name: str) -> Any:
    """The exact density where there is one to hand, else a histogram of draws."""
    style = {"color": MUTED, "linestyle": "--", "linewidth": 1.4}
    distribution = model.prior.get(name) if isinstance(model.prior, Mapping) else None
    if distribution is not None and model.supports[name].is_continuous and not bins.whole:
        spaced: Any = np.geomspace if bins.log else np.linspace
        points = spaced(bins.edges[0], bins.edges[-1], 401)[1::2]
        heights = np.exp(_prior_log_density(model, name, points))
        return panel.plot(points, heights * (points if bins.log else 1), **style)[0]
    if not any(name == whole or name.startswith(f"{whole}[") for whole in model.parameter_names):
        return None
    draws = columns(_prior_draws(model))[name]
    density = bins.density(draws, np.ones(len(draws)))
    return panel.stairs(density, bins.edges, baseline=None, **style)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _prior_log_density(model: Model, name: str, points: Any) -> jax.Array:
    return jax.vmap(functools.partial(log_density, model.prior[name]))(points)


@functools.lru_cache(maxsize=1)
def _prior_draws(model: Model) -> dict[str, Any]:
    size = sum(int(np.prod(leaf.shape)) for leaf in model.signature().params.values())
    keys = jax.random.split(jax.random.key(0), min(_PRIOR_DRAWS, 10**7 // size))
    return jax.device_get(jax.jit(jax.vmap(model.prior.sample))(keys))


def pairs(
    posterior: Posterior, *, names: Names = None, truth: Mapping[str, Any] | None = None
) -> Figure:
    """Weighted histograms of every pair of parameters, with the marginals on the diagonal.

    Args:
        posterior: A result from any sampler or table.
        names, truth: As for `marginals`, but records are shown only if named.

    Returns:
        The matplotlib figure.

    Examples:
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 5000))
        >>> table = jaxabc.Table.from_arrays({"a": a, "b": b}, {"x": a + b + noise})
        >>> figure = jaxabc.plots.pairs(table.reject({"x": 1.0}))
        >>> figure.axes[-1].get_xlabel()
        'b'
    """
    weights, marks = draw_weights(posterior), _marks(truth, posterior.samples)
    wanted = posterior.info.parameter_names if names is None else names
    table = canvas.first_few(columns(posterior.samples, wanted), 8)
    count = int(np.clip(np.sqrt(effective_size(weights, 1)), 12, 60))
    layouts = {
        name: Bins(
            draws,
            weights,
            count=count,
            include=marks.get(name, ()),
            bounds=_bounds([posterior], name),
        )
        for name, draws in table.items()
    }
    side = 3.0 if len(table) <= 2 else 2.0
    figure, axes = canvas.grid(len(table), len(table), (side, side))
    order = list(table)
    for (row, column), panel in np.ndenumerate(axes):
        x, y = order[column], order[row]
        if column > row:
            panel.remove()
            continue
        if x == y:
            canvas.histogram(panel, layouts[x], table[x], weights)
            canvas.hide_height(panel)
        else:
            edges = [layouts[x].edges, layouts[y].edges]
            mass = np.histogram2d(table[x], table[y], edges, weights=weights)[0].T
            panel.pcolormesh(
                *edges, np.ma.masked_equal(mass, 0), cmap="Blues", vmin=-mass.max() / 6
            )
            layouts[y].label(panel.yaxis, y)
        layouts[x].label(panel.xaxis, x)
        if x in marks:
            panel.axvline(marks[x][0], color=ACCENT, linewidth=1)
        if y in marks and x != y:
            panel.axhline(marks[y][0], color=ACCENT, linewidth=1)
        panel.label_outer()
    return figure
