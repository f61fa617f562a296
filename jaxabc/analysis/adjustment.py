"""Regression adjustment: move each draw to where it would be had its summaries been observed."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.analysis.fitting.conditional import Conditional, Family
from jaxabc.analysis.fitting.coordinates import Coordinates
from jaxabc.analysis.fitting.networks import generator, num_held_out
from jaxabc.analysis.fitting.regression import Design, outside_range
from jaxabc.analysis.fitting.transport import Transport
from jaxabc.core.arguments import check_choice, suggest
from jaxabc.core.kernels import KERNELS, log_kernel
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import IndependentPrior
from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import float_dtype, is_traced, select
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.results.verdict import warn_of
from jaxabc.core.rng.keys import check_key
from jaxabc.core.settings import usual_settings
from jaxabc.core.space.warps import Squash
from jaxabc.core.status import warn
from jaxabc.core.types import Array, Key, Params
from jaxabc.core.weights import effective_sample_size, normalize

METHODS = ("linear", "ridge", "neural")

_FEWEST_DRAWS = {"linear": 5, "ridge": 5, "neural": 50}
_DRAWS_FOR_ONE_NETWORK, _MOST_NETWORKS = 10_000, 5


@usual_settings()
def adjust(
    posterior: Posterior,
    method: str = "linear",
    *,
    heteroscedastic: bool = True,
    kernel: str | None = None,
    supports: Mapping[str, Any] | None = None,
    key: Key | None = None,
) -> Posterior:
    """Correct a posterior for the gap between its draws' summaries and the observation.

    With the conditional mean m and sd σ fitted to the weighted draws, a draw θ with summaries s
    becomes m(observed) + (θ − m(s)) σ(observed) / σ(s) (Beaumont et al. 2002; Blum and François
    2010). This is done on the unconstrained scale of each support, so no draw leaves it,
    and heavy tails are drawn in first.
    Continuous records are adjusted too; discrete quantities are only reweighted.

    Args:
        posterior: From any sampler or table, or from `load`.
        method: "linear"; "ridge", with its penalty chosen by leave-one-out error, for many
            summaries; or "neural". The first two work under `jax.jit` and `jax.vmap`.
        heteroscedastic: Whether to correct the spread as well as the location.
        kernel: Weights that favour near draws: "epanechnikov", "gaussian" or "uniform" (none).
            By default the first, unless the sampler already used a smooth kernel.
        supports: NumPyro constraints by name, in place of the prior's. A quantity with neither is
            kept positive if all its draws are, and is taken as discrete if it has tied values.
        key: For the network's training; fixed by default.

    Returns:
        A posterior with the adjusted draws and their new weights.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> wide = table.reject({"x": 2.0}, num_samples=4000)
        >>> abs(float(jaxabc.adjust(wide).mean("mu")) - 1) < 0.1  # The exact mean is 1.
        True
    """
    check_choice("method", method, METHODS)
    _check_posterior(posterior, method)
    if kernel is None:
        kernel = "epanechnikov" if posterior.info.kernel == "uniform" else "uniform"
    check_choice("kernel", kernel, KERNELS)
    samples, summaries, observed = posterior.samples, posterior.summaries, posterior.observed
    coordinates = _coordinates(posterior, supports or {})
    log_weights = _kernel_weights(kernel, posterior.log_weights, posterior.distances)
    if method == "neural":
        rng = generator(jax.random.key(0) if key is None else check_key(key))
        moved, flags = _by_network(rng, coordinates, posterior, log_weights, heteroscedastic)
    else:
        options = (coordinates, method == "ridge", bool(heteroscedastic))
        moved, flags = _by_regression(*options, samples, summaries, observed, log_weights)
    samples, log_weights, lost = _keep_in_support(posterior.model, samples, moved, log_weights)
    kept = [name for name in samples if name not in coordinates.names]
    note = f"adjusted by {'heteroscedastic ' if heteroscedastic else ''}{method} regression"
    note += f"; left as drawn: {', '.join(kept)}" if kept else ""
    share = effective_sample_size(log_weights) / effective_sample_size(posterior.log_weights)
    adjusted = posterior.replace(
        samples=samples,
        log_weights=log_weights,
        ess=posterior.ess * jnp.minimum(share, 1),
        diagnostics={**posterior.diagnostics, "extrapolated": flags[0].any() | flags[1]},
        info=posterior.info.replace(notes=(*posterior.info.notes, note)),
    )
    if not is_traced(adjusted):
        warn_of(adjusted, tolerance=bool(heteroscedastic))
        _warn_of(flags[2], lost)
    return adjusted


def _check_posterior(posterior: object, method: str) -> None:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"adjust takes a Posterior; got {type(posterior).__name__}. For a table, write "
            "adjust(table.reject(observed, num_samples=1000))."
        )
    if "extrapolated" in posterior.diagnostics:
        raise ValueError("This posterior is already adjusted; adjust the sampler's own result.")
    if np.ndim(posterior.log_weights) != 1:
        raise ValueError("This is a batch of posteriors; write jax.vmap(adjust)(posteriors).")
    if is_traced(posterior):
        if method == "neural":
            raise TypeError("method='neural' cannot run under jax.jit or jax.vmap; use 'ridge'.")
    elif (count := np.isfinite(posterior.log_weights).sum()) < _FEWEST_DRAWS[method]:
        raise ValueError(
            f"The {method} adjustment needs at least {_FEWEST_DRAWS[method]} draws; got {count}. "
            "Raise num_samples."
        )


def _coordinates(posterior: Posterior, chosen: Mapping[str, Any]) -> Coordinates:
    supports, samples, summaries = posterior.supports, posterior.samples, posterior.summaries
    for name, item in chosen.items():
        if name not in samples:
            raise ValueError(f"supports has the unknown name {name!r}. {suggest(name, samples)}")
        supports[name] = item if isinstance(item, Support) else Support.of(item)
    if not is_traced(posterior):
        live = np.isfinite(posterior.log_weights)
        samples = {name: np.asarray(draws)[live] for name, draws in samples.items()}
        summaries = np.asarray(summaries)[live]
        for name in chosen:
            transform = supports[name].transform()
            if not np.all(transform.codomain(samples[name])):
                raise ValueError(f"Some draws of {name!r} lie outside the support given for it.")
    coordinates = Coordinates.of(samples, supports, summaries)
    if not coordinates.parts:
        raise ValueError(
            "There is no continuous parameter to adjust. If one is, name its support: "
            "supports={'name': numpyro.distributions.constraints.positive}."
        )
    return coordinates


@functools.partial(jax.jit, static_argnums=0)
def _kernel_weights(kernel: str, log_weights: Array, distances: Array) -> jax.Array:
    widest = jnp.where(jnp.isfinite(log_weights), distances, 0).max()
    bandwidth = widest * (0.5 if kernel == "gaussian" else 1.001)
    weighted = log_weights + log_kernel(kernel, distances, bandwidth)
    # When nearly every distance is tied at the largest, a kernel would leave almost no draw.
    enough = effective_sample_size(weighted) >= 0.2 * effective_sample_size(log_weights)
    return jnp.where(enough, weighted, log_weights)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _by_regression(
    coordinates: Coordinates,
    ridge: bool,
    heteroscedastic: bool,
    samples: Params,
    summaries: Array,
    observed: Array,
    log_weights: Array,
) -> tuple[Any, Any]:
    weights = normalize(log_weights)
    design = Design.of(summaries, observed, weights)
    crowded = 2 * design.rank > effective_sample_size(log_weights)
    points = coordinates.flatten(samples, weights)
    squash = Squash.fit(jnp.where(weights[:, None] > 0, points, jnp.nan))
    fitted, residuals = design.fit(squash.forward(points), ridge | crowded)
    if heteroscedastic:
        residuals *= design.spread_ratio(residuals)
    reach = jnp.sum(design.scores**2, axis=1)
    remote = (reach[-1] > 1.5 * reach[:-1].max()) & ~crowded
    flags = outside_range(summaries, observed, weights > 0), remote, crowded & (not ridge)
    return coordinates.restore(squash.back(fitted[-1] + residuals)[0]), flags


def _by_network(
    rng: np.random.Generator,
    coordinates: Coordinates,
    posterior: Posterior,
    log_weights: Array,
    heteroscedastic: bool,
) -> tuple[Any, Any]:
    summaries, observed, weights = jax.device_get(
        (posterior.summaries, posterior.observed, normalize(log_weights))
    )
    points = np.array(coordinates.flatten(posterior.samples, weights))
    live = np.flatnonzero(weights > 0)
    squash = Squash.fit(points[live])
    points = squash.forward(points)
    # Copies of a draw are merged, or they would be on both sides of the held-out split.
    _, first, group = np.unique(points[live], axis=0, return_index=True, return_inverse=True)
    masses = np.bincount(group.ravel(), weights[live])
    # A network soon fits the noise of a small sample, so several learn slowly and are averaged.
    count = int(np.clip(_DRAWS_FOR_ONE_NETWORK // len(first), 1, _MOST_NETWORKS))

    def move() -> np.ndarray:
        order = rng.permutation(len(first))
        rows, moved = live[first[order]], points.copy()
        data = (summaries[rows], points[rows], masses[order])
        network = Conditional.start(rng, Family(points.shape[1]), *data, hidden=(32, 32))
        network, _ = network.train(rng, *data, max_steps=3000, pace=1 / count)
        transport = Transport.to(rng, network, observed)
        moved[live] = transport.move(summaries[live], points[live], heteroscedastic)
        return _undo_overfitting(moved, rows, data[2])

    points = np.mean([move() for _ in range(count)], axis=0)
    flags = outside_range(summaries, observed, weights > 0), np.False_, np.False_
    return coordinates.restore(squash.back(jnp.asarray(points, float_dtype()))[0]), flags


def _undo_overfitting(points: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Widen the draws if those held out from training are clearly wider than the rest."""
    held, mean = num_held_out(len(rows)), np.average(points[rows], axis=0, weights=weights)
    squares = (points[rows] - mean) ** 2
    squares /= np.maximum(np.average(squares, axis=0, weights=weights), np.finfo(mean.dtype).tiny)
    ratio = np.average(squares[:held].mean(axis=1), weights=weights[:held])
    error = np.sqrt(2 * np.sum(weights[:held] ** 2) / points.shape[1]) / weights[:held].sum()
    return mean + (points - mean) * np.sqrt(ratio) if ratio > 1 + 2 * error else points


@jax.jit
def _keep_in_support(
    model: Model | None, samples: Any, moved: Any, log_weights: Any
) -> tuple[Any, jax.Array, jax.Array]:
    """Drop the draws that left a support of no known shape; if none is left, move none. One
    parameter that mostly leaves its own, as a sum to zero does, stays as drawn."""
    moved = {name: moved.get(name, draws).astype(draws.dtype) for name, draws in samples.items()}
    live = inside = jnp.isfinite(log_weights)
    parts = [] if model is None else [(model.prior, model.parameter_names)]
    if parts and isinstance(parts[0][0], IndependentPrior):
        parts = [(IndependentPrior({name: x}), (name,)) for name, x in parts[0][0].items()]
    for prior, names in parts:
        old, new = ({name: rows[name] for name in names} for rows in (samples, moved))
        before, after = (jax.vmap(prior.log_prob)(rows) for rows in (old, new))
        stays = (after > -jnp.inf) | ~(before > -jnp.inf)  # It may have overflowed already.
        rigid = (len(parts) > 1) & (jnp.sum(stays & live) < 0.5 * live.sum())
        moved |= select(rigid, old, new)
        inside &= stays | rigid
    lost = jnp.sum(jnp.where(live & ~inside, normalize(log_weights), 0))
    log_weights = jnp.where(inside | ~inside.any(), log_weights, -jnp.inf)
    return select(inside, moved, samples), log_weights, lost


def _warn_of(crowded: Array, lost: Array) -> None:
    if crowded:
        warn("There are too few draws for so many summaries, so a ridge penalty was added.")
    if lost > 0.05:
        outcome = "the draws are left as they were" if lost > 0.999 else "those were dropped"
        warn(f"The adjustment moved {lost:.0%} of the draws out of the prior's support; {outcome}.")
