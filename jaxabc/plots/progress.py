"""Plots of how a sampler went."""

from collections.abc import Sequence

import numpy as np

from jaxabc.core.arguments import check_count
from jaxabc.core.results.columns import chain_rows, columns, draw_weights
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.types import AxesLike, Figure
from jaxabc.plots import canvas

_HISTORY = {
    "epsilon": "tolerance",
    "acceptance_rate": "acceptance rate",
    "ess": "effective sample size",
    "num_simulations": "simulations",
}


def history(posterior: Posterior, *, axes: AxesLike = None) -> Figure:
    """SMC by generation: tolerance, acceptance rate, effective sample size and simulations.

    Args:
        posterior: A result of `smc`.
        axes: Four existing matplotlib axes to draw in.

    Returns:
        The matplotlib figure.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> posterior = jaxabc.smc(
        ...     jax.random.key(0), model, {"x": 2.0}, num_samples=200, epsilon=0.2, progress=False
        ... )
        >>> len(jaxabc.plots.history(posterior).axes)
        4
    """
    draw_weights(posterior)
    if "epsilon" not in posterior.history:
        raise ValueError(f"Only smc has a history; this result is from {posterior.info.sampler}.")
    reached = ~np.isnan(np.asarray(posterior.history["epsilon"], float))
    figure, panels = canvas.panels(len(_HISTORY), axes)
    for panel, (field, label) in zip(panels, _HISTORY.items(), strict=True):
        values = np.asarray(posterior.history[field], float)[reached]
        panel.plot(np.arange(1, len(values) + 1), values, marker="o", markersize=3)
        panel.set(xlabel="generation", ylabel=label)
        panel.locator_params("x", integer=True)
        finite = values[np.isfinite(values)]
        if len(finite) and finite.max() > 10 * finite.min() > 0:
            panel.set_yscale("log")
        else:
            panel.set_ylim(0, 1.08 * finite.max(initial=0) or 1)
    return figure


def traces(
    posterior: Posterior,
    *,
    names: str | Sequence[str] | None = None,
    max_chains: int = 6,
    axes: AxesLike = None,
) -> Figure:
    """MCMC chains draw by draw, with R-hat over all the chains.

    Args:
        posterior: A result of `mcmc`.
        names: The parameters, records or elements to show; by default all.
        max_chains: The most chains to draw.
        axes: Existing matplotlib axes to draw in, one for each name.

    Returns:
        The matplotlib figure.

    Examples:
        >>> posterior = jaxabc.baselines.metropolis(
        ...     jax.random.key(0),
        ...     {"mu": dist.Normal(0, 1)},
        ...     lambda params: -((2 - params["mu"]) ** 2) / 2,
        ...     progress=False,
        ... )
        >>> len(jaxabc.plots.traces(posterior, names="mu", max_chains=3).axes[0].lines)
        3
    """
    weights, chains = draw_weights(posterior), posterior.info.num_chains
    if not chains:
        raise ValueError(f"Only mcmc has chains; this result is from {posterior.info.sampler}.")
    shown = min(chains, check_count("max_chains", max_chains))
    table = canvas.first_few(columns(posterior.samples, names), 12)
    r_hat = columns({name: np.asarray(value)[None] for name, value in posterior.r_hat.items()})
    if axes is None:
        axes = canvas.grid(len(table), 1, (7.0, 1.7), sharex=True)[1]
    figure, panels = canvas.panels(len(table), axes)
    for panel, (name, draws) in zip(panels, table.items(), strict=True):
        paths = np.where(weights > 0, draws, np.nan)[chain_rows(posterior)[:shown]]
        panel.plot(paths.T, linewidth=0.8, alpha=0.8, marker="." if paths.shape[1] < 30 else None)
        panel.set_ylabel(canvas.plain(name), **canvas.PLAIN)
        if name in r_hat:
            panel.set_title(f"R-hat {r_hat[name][0]:.3f}", loc="right", fontsize="small")
    panels[-1].set_xlabel(f"draw, in {shown} of {chains:,} chains")
    panels[-1].locator_params("x", integer=True)
    return figure
