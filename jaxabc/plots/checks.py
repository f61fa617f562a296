"""Plots of the results of `jaxabc.checks`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxabc.checks.fit import GoodnessOfFit
from jaxabc.checks.predictive import Predictive
from jaxabc.checks.ranks import Calibration
from jaxabc.checks.tolerances import CrossValidation
from jaxabc.core.arguments import check_count
from jaxabc.core.results.columns import columns
from jaxabc.core.types import Array, Axes, AxesLike, Figure
from jaxabc.plots import canvas
from jaxabc.plots.canvas import ACCENT, MAIN, MUTED, PLAIN, Bins, expect

Names = str | Sequence[str] | None


def _by_name(every: Sequence[str], wanted: Names) -> dict[str, int]:
    """The column of each wanted name; `"mu"` stands for all of `mu[0]`, `mu[1]`, ..."""
    places = {name: np.array([i]) for i, name in enumerate(every)}
    if wanted is not None:
        wanted = [
            element
            for name in ([wanted] if isinstance(wanted, str) else wanted)
            for element in [full for full in every if full.startswith(f"{name}[")] or [name]
        ]
    return canvas.first_few({name: i[0] for name, i in columns(places, wanted).items()})


def _against(panel: Axes, simulated: Array, observed: float, name: str, p: float) -> dict[str, Any]:
    values = np.asarray(simulated)
    ones = np.ones(len(values))
    bins = Bins(values, ones, include=[float(observed)])
    artists = {
        "simulated": canvas.histogram(panel, bins, values, ones),
        "observed": panel.axvline(observed, color=ACCENT, linewidth=2),
    }
    bins.label(panel.xaxis, name)
    panel.set_title(f"p = {p:.2g}", loc="right", fontsize="small")
    canvas.hide_height(panel)
    return artists


def predictive(check: Predictive, *, names: Names = None, axes: AxesLike = None) -> Figure:
    """Each observed summary among the simulated ones.

    Args:
        check: The result of `checks.prior_predictive` or `checks.posterior_predictive`.
        names: The summaries to show; by default all.
        axes: Existing matplotlib axes to draw in, one for each name.

    Returns:
        The matplotlib figure.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> check = jaxabc.checks.prior_predictive(jax.random.key(0), model, {"x": 0.5})
        >>> len(jaxabc.plots.predictive(check).axes)
        1
    """
    expect(check, Predictive, "checks.prior_predictive or checks.posterior_predictive")
    shown, p_values = _by_name(check.names, names), check.p_values
    figure, panels = canvas.panels(len(shown), axes)
    for panel, (name, i) in zip(panels, shown.items(), strict=True):
        artists = _against(panel, check.simulated[:, i], check.observed[i], name, p_values[i])
    artists[f"{check.kind} predictive"] = artists.pop("simulated")
    canvas.legend(panels, artists, inside=axes is not None)
    return figure


def goodness_of_fit(check: GoodnessOfFit, *, axes: AxesLike = None) -> Figure:
    """How far the observation is from the simulations, beside how far other simulations are.

    Args:
        check: The result of `checks.goodness_of_fit`.
        axes: Existing matplotlib axes to draw in.

    Returns:
        The matplotlib figure.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> check = jaxabc.checks.goodness_of_fit(jax.random.key(0), table, {"x": 0.5})
        >>> len(jaxabc.plots.goodness_of_fit(check).axes)
        1
    """
    expect(check, GoodnessOfFit, "checks.goodness_of_fit")
    figure, (panel,) = canvas.panels(1, axes, (4.4, 2.8))
    label = "distance to the nearest simulations"
    artists = _against(panel, check.null, check.statistic, label, check.p_value)
    canvas.legend([panel], artists, inside=axes is not None)
    return figure


def calibration(
    check: Calibration, *, names: Names = None, bins: int | None = None, axes: AxesLike = None
) -> Figure:
    """Histograms of the truth's rank in the posterior, which are flat if it is calibrated.

    A U shape means posteriors that are too narrow, a hump too wide, and a slope a bias. Each bar
    of a calibrated sampler lies in the grey band 99 times in 100.

    Args:
        check: The result of `checks.calibration`.
        names: The parameters, records or elements to show; by default all.
        bins: The number of bins; by default it follows the number of data sets.
        axes: Existing matplotlib axes to draw in, one for each name.

    Returns:
        The matplotlib figure.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> table = jaxabc.simulate(jax.random.key(0), model, 5000, progress=False)
        >>> check = jaxabc.checks.calibration(jax.random.key(1), model, table)
        >>> len(jaxabc.plots.calibration(check).axes)
        1
    """
    expect(check, Calibration, "checks.calibration")
    shown, total = _by_name(check.names, names), len(check.ranks)
    count = int(np.clip(total // 20, 4, 20)) if bins is None else check_count("bins", bins, 2)
    low, high = _binomial_interval(total, 1 / count)
    figure, panels = canvas.panels(len(shown), axes)
    for panel, (name, i) in zip(panels, shown.items(), strict=True):
        band = panel.axhspan(low, high, color="0.88", zorder=0)
        panel.axhline(total / count, color=MUTED, linewidth=0.8)
        panel.hist(
            check.ranks[:, i], count, range=(0, 1), color=MAIN, alpha=0.55, edgecolor="white"
        )
        panel.set(xlim=(0, 1), ylabel="data sets")
        panel.set_xlabel(f"rank of {canvas.plain(name)}", **PLAIN)
        panel.set_title(f"p = {check.p_values[i]:.2g}", loc="right", fontsize="small")
    canvas.legend(panels, {"99% band if calibrated": band}, inside=axes is not None)
    return figure


def _binomial_interval(trials: int, chance: float) -> np.ndarray:
    counts = np.arange(1, trials + 1)
    log_ratios = np.log((trials - counts + 1) / counts * chance / (1 - chance))
    log_mass = trials * np.log1p(-chance) + np.append(0, np.cumsum(log_ratios))
    return np.searchsorted(np.cumsum(np.exp(log_mass)), [0.005, 0.995])


def cross_validation(
    check: CrossValidation, *, names: Names = None, axes: AxesLike = None
) -> Figure:
    """The error and the coverage on left-out data sets, against the number of rows kept.

    Args:
        check: The result of `checks.cross_validation`.
        names: The parameters, records or elements to show; by default all.
        axes: Two existing matplotlib axes to draw in.

    Returns:
        The matplotlib figure.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> check = jaxabc.checks.cross_validation(jax.random.key(0), table, num_samples=[50, 4000])
        >>> len(jaxabc.plots.cross_validation(check).axes)
        2
    """
    expect(check, CrossValidation, "checks.cross_validation")
    figure, panels = canvas.panels(2, axes, (3.8, 2.8))
    artists = {}
    for name, i in _by_name(check.names, names).items():
        for panel, values in zip(panels, (check.errors, check.coverage), strict=True):
            (artists[name],) = panel.plot(check.num_samples, values[:, i], marker="o", markersize=3)
    for panel, label in zip(panels, ("error / prior variance", "90% coverage"), strict=True):
        panel.set(xscale="log", xlabel="rows kept", ylabel=label)
    panels[0].set_ylim(bottom=0)
    panels[1].axhline(0.9, color=MUTED, linestyle="--", linewidth=1)
    panels[1].set_ylim(min(0.5, check.coverage.min()), 1.02)
    canvas.legend(panels, artists, inside=axes is not None)
    return figure
