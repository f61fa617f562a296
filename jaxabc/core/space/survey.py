"""Fits a chart to a prior of which little is known, from its own draws.

The draws show its bounds, the elements that are fixed or determined, mass at a bound, funnels and
heavy tails. Last, they are held against its density, which finds a missing constant or a mistake.
Only that constant can change what a sampler converges to; the rest changes how fast it does.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from jaxabc.core.data.vectors import element_names
from jaxabc.core.priors.families import bounds_of
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import evaluate_now, float_dtype
from jaxabc.core.rng.keys import derive
from jaxabc.core.space.charts import DensityChart, Warp
from jaxabc.core.space.layouts import Box, Fixed, Integers, Layout, Partial, Simplex, layout_of
from jaxabc.core.space.warps import Scores, Squash, fit_shears

Draws = dict[str, np.ndarray]

_PROBES = 64
_MOST_LOST, _LARGEST_ATOM, _LARGEST_DISCORD = 0.01, 0.005, 6.5
_MOST_CORRELATED = 64
_MATRICES = ("corr_matrix", "positive_definite", "corr_cholesky", "lower_cholesky")
_REMEDY = "jaxabc.rejection needs only draws of the prior, and so serves any."


def surveyed(
    chart: DensityChart, draws: Draws | None, declared: Mapping[str, Constraint]
) -> DensityChart:
    """`chart`, whose layouts are those of the `declared` supports, fitted to the prior's draws."""
    if draws is None:  # Its arguments are traced, so mass may lie at any bound.
        sizes = [(type(x) is not Integers, x.num_features) for x in chart.layouts.values()]
        bounded = np.concatenate([np.full(size, real) for real, size in sizes])
        return dataclasses.replace(chart, tails=tuple(np.flatnonzero(bounded)))
    draws = {name: draws[name].astype(form.dtype) for name, form in chart.forms.items()}
    try:
        draws = _finite(draws)
        supports = {**_guess_supports(chart, draws, set(draws) - set(declared)), **declared}
        layouts = {n: _layout(chart.forms[n], supports[n], x) for n, x in draws.items()}
        chart = dataclasses.replace(chart, layouts=layouts)
        return _checked(*_warped(_with_tails(chart, draws), draws)) if chart.size else chart
    except _UnservedError as error:
        return dataclasses.replace(chart, refusal=f"{error} {_REMEDY}")


class _UnservedError(Exception):
    """Proposals cannot be made for this prior."""


def _finite(draws: Draws) -> Draws:
    usable = np.ones(len(next(iter(draws.values()))), bool)
    for name, values in draws.items():
        usable &= ~np.isnan(values.reshape(len(usable), -1)).any(axis=1)
        if usable.mean() < 1 - _MOST_LOST:
            raise _UnservedError(
                f"{1 - usable.mean():.0%} of the prior's draws of {name!r} are NaN."
            )
    return {name: values[usable] for name, values in draws.items()}


def _guess_supports(chart: DensityChart, draws: Draws, names: set[str]) -> dict[str, Constraint]:
    """Sets that hold every draw. A bound at 0 or 1 counts only if the density ends there."""
    found: dict[str, Constraint] = {}
    probes = []
    for name in sorted(names):
        values, found[name] = draws[name], constraints.real
        if values.dtype.kind != "f" or (values == values[0]).all():
            continue
        if np.abs(values).max() < 2**23 and (values == values.round()).all():
            found[name] = constraints.integer
        elif (shaped := _shaped(values[:_PROBES])) is not None:
            found[name] = shaped
        else:
            flat = values.reshape(len(values), -1)
            probes += [(name, j, 0.0) for j in np.flatnonzero(flat.min(axis=0) >= 0)]
            probes += [
                (name, j, 1.0) for j in np.flatnonzero(((flat >= 0) & (flat <= 1)).all(axis=0))
            ]
    if not probes:
        return found
    rows = {name: np.repeat(x[None, :_PROBES], len(probes), axis=0) for name, x in draws.items()}
    for i, (name, j, bound) in enumerate(probes):  # Mirror one element in the bound.
        element = rows[name].reshape(len(probes), _PROBES, -1)[i, :, j]
        gaps = np.maximum(np.abs(element - bound), 1e-6 if bound else 1e-30)
        gaps *= np.geomspace(1e-5 if not bound else 1, 1, _PROBES)
        element[:] = bound + (gaps if bound else -gaps)
    logs = evaluate_now(jax.vmap(jax.vmap(lambda row: jnp.sum(chart.log_prob(row)))), rows)
    ends = {name: np.full((2, draws[name][0].size), [[-np.inf], [np.inf]]) for name, *_ in probes}
    for (name, j, bound), row in zip(probes, logs, strict=True):
        column = draws[name].reshape(len(draws[name]), -1)[:, j]
        near = np.abs(column - bound).min() < np.ptp(np.quantile(column, [0.05, 0.95]))
        if near and not np.isfinite(row).any():
            ends[name][int(bound), j] = bound
    for name, (low, high) in ends.items():
        shape = draws[name].shape[1:]
        found[name] = constraints.interval(low.reshape(shape), high.reshape(shape))
    return found


def _shaped(values: np.ndarray) -> Constraint | None:
    if values.ndim < 2 or values.shape[-1] < 2:
        return None
    if values.min() >= 0 and np.allclose(values.sum(axis=-1), 1, rtol=0, atol=1e-5):
        return constraints.simplex
    if values.ndim > 2 and values.shape[-1] == values.shape[-2]:
        with jax.ensure_compile_time_eval():
            for kind in _MATRICES:
                if np.mean(getattr(constraints, kind)(values)) > 0.9:
                    return getattr(constraints, kind)
    is_unit = np.allclose(np.linalg.norm(values, axis=-1), 1, rtol=0, atol=1e-5)
    return constraints.sphere if is_unit else None


def _layout(form: jax.ShapeDtypeStruct, support: Constraint, values: np.ndarray) -> Layout:
    """That of the support, less the elements that are fixed or that make up a fixed total."""
    layout = layout_of(form, support)
    if not isinstance(layout, Box | Integers):
        return layout
    low, high = (np.broadcast_to(x, form.shape) for x in bounds_of(support))
    first, totals = values[0], None
    on_bound = np.isclose(first, low, 1e-5, 1e-30) | np.isclose(first, high, 1e-5, 1e-30)
    # A whole number that did not vary here may still do so rarely.
    free = np.asarray((values != first).any(axis=0) | on_bound | isinstance(layout, Integers))
    if form.ndim and form.shape[-1] > 1 and np.isfinite(values).all():
        sums, spread = (
            values.sum(axis=-1, dtype=float),
            values.std(axis=0, dtype=float).sum(axis=-1),
        )
        counted = isinstance(getattr(support, "base_constraint", support), constraints.multinomial)
        if counted or np.all(np.ptp(sums, axis=0) < 1e-5 * spread):
            totals, free[..., -1] = np.median(sums, axis=0).astype(float_dtype()), False
    if free.all():
        return layout
    if not free.any():
        return Fixed(form.shape, first)
    shape = (int(free.sum()),)
    inner = Box(shape, low[free], high[free]) if isinstance(layout, Box) else Integers(shape)
    return Partial(inner, np.flatnonzero(free), first, totals)


def _over_draws(function: Callable[..., Any], draws: Draws) -> np.ndarray:
    """`function(keys, params)` for each draw."""

    def one(index: Any, params: Params) -> Any:
        key = derive(np.array([1, 2], np.uint32), index)
        return function([derive(key, i) for i in range(len(params))], params)

    count = len(next(iter(draws.values())))
    return evaluate_now(jax.vmap(one), np.arange(count, dtype=np.uint32), draws)


def _with_tails(chart: DensityChart, draws: Draws) -> DensityChart:
    features, limits = _over_draws(chart.features_of, draws), chart.limits()
    beyond = (features < limits.low) | (features > limits.high)
    parts = [isinstance(x, Simplex) for x in chart.layouts.values() for _ in range(x.num_features)]
    names = _names(chart, "num_features")
    for column, own, name, is_part in zip(features.T, beyond.T, names, parts, strict=True):
        # A part of a simplex is 1, whose logarithm is 0, whenever all the others are tiny.
        own = own | (is_part & (column > -1e-5))
        values, counts = np.unique(column[~own], return_counts=True)
        # Rounding repeats values too, but then the neighbouring ones as well.
        counts, values = np.pad(counts, 1), np.pad(values, 1)
        top = int(counts[1:].argmax()) + 1
        beside = counts[top - 1 : top + 2].sum() - counts[top]
        if counts[top] > max(_LARGEST_ATOM * len(column), 5 * beside):
            raise _UnservedError(
                f"The prior of {name} has a point mass: {counts[top] / len(column):.0%} of its "
                "draws are one value, which no proposal would hit. Write the prior as a dict, with "
                "jaxabc.PointMassMixture for this parameter."
                if np.isfinite(values[top])
                else f"The prior of {name} has draws too large for floats; narrow it."
            )
    # One that nears a limit in these draws may pass it in more.
    near = (features < limits.low + 2) | (features > limits.high - 2)
    return dataclasses.replace(chart, tails=tuple(np.flatnonzero(near.sum(axis=0) > 3)))


def _names(chart: DensityChart, count: str) -> list[str]:
    """For each feature or coordinate, what to call it."""
    names = []
    for name, layout in chart.layouts.items():
        own = element_names(name, layout.shape)
        names += own if len(own) == getattr(layout, count) else [name] * getattr(layout, count)
    return [repr(name) for name in names]


def _warped(chart: DensityChart, draws: Draws) -> tuple[DensityChart, np.ndarray]:
    points = _over_draws(chart.encode, draws)
    usable = np.isfinite(points).all(axis=1)
    if usable.mean() < 1 - _MOST_LOST:
        name = _names(chart, "size")[int(np.isfinite(points).mean(axis=0).argmin())]
        raise _UnservedError(
            f"The prior of {name} has draws that floats cannot resolve; narrow it."
        )
    ends = np.cumsum([layout.size for layout in chart.layouts.values()])
    blocks = [block for block in np.split(np.arange(chart.size), ends[:-1]) if len(block)]
    shears, points = fit_shears(points[usable], blocks)
    squash = Squash.fit(points.astype(float_dtype()))
    warps: tuple[Warp, ...] = (*shears, squash) if squash.heavy.any() else (*shears,)
    points = squash.forward(points)
    scores = Scores.fit(points)
    if len(scores.columns):
        warps, points = (*warps, scores), scores.forward(points)
    return dataclasses.replace(chart, warps=warps, spreads=points.std(axis=0)), points


def _checked(chart: DensityChart, points: np.ndarray) -> DensityChart:
    """Bridge sampling (Meng and Wong 1996) between the prior's points and a Gaussian's.

    With the right density, and its integral Z, a point is the Gaussian's with probability
    g / (g + p / Z). The two samples, each weighted by its chance to be the other's, are then alike.
    """
    fitted, own = np.array_split(points, 2)
    mean, spread = fitted.mean(axis=0), fitted.std(axis=0) + 1e-300
    factor = np.eye(chart.size)
    if 1 < chart.size <= _MOST_CORRELATED:
        factor = np.linalg.cholesky(np.corrcoef(fitted, rowvar=False) + 1e-6 * factor)
    factor = spread[:, None] * factor
    normals = np.random.default_rng(0).normal(size=own.shape)
    both = np.stack([own, mean + normals @ factor.T]).astype(float_dtype())
    standard = np.linalg.solve(factor, (both - mean).transpose(0, 2, 1)).transpose(0, 2, 1)
    logs = np.asarray(evaluate_now(jax.vmap(jax.vmap(chart.log_density)), both), float)
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    names = ", ".join(map(repr, chart.layouts))
    if (lost := np.mean(logs[0] == -np.inf)) > _MOST_LOST:
        raise _UnservedError(
            f"The prior of {names} gives no density to {lost:.0%} of its own draws."
        )
    logs += np.sum(standard**2 + np.log(2 * np.pi), axis=2) / 2 + np.log(np.diag(factor)).sum()
    logs, standard = (x[:, logs[0] > -np.inf] for x in (logs, standard))

    def chances(log_constant: float) -> np.ndarray:
        return np.exp(-np.logaddexp(0, [[1], [-1]] * (logs - log_constant)))

    low, high = logs[0].min() - 50, logs[0].max() + 50
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.diff(chances(middle).sum(axis=1)) > 0 else (low, middle)
    weights = chances(low)
    if weights[0].sum() < 50:  # The Gaussian is too unlike the prior to say anything of it.
        return chart
    soft = np.tanh(standard / 2)
    tests = np.concatenate([soft, soft**2, np.tanh((logs - low) / 2)[..., None]], axis=2)
    tests = weights[..., None] * (tests - np.average(tests[0], axis=0, weights=weights[0]))
    noise = np.sqrt(tests.var(axis=1).sum(axis=0) / tests.shape[1]) + 1e-3 * weights[0].mean()
    discord = np.abs(tests[0].mean(axis=0) - tests[1].mean(axis=0)) / noise
    if discord.max() > _LARGEST_DISCORD:
        worst = int(discord[:-1].argmax())
        if discord[worst] > _LARGEST_DISCORD:
            names = _names(chart, "size")[worst % chart.size]
        raise _UnservedError(
            f"The prior's draws of {names} do not follow its log_prob. Check that sample and "
            "log_prob describe one distribution, that log_prob is −inf outside its support, and "
            "that no parameter is a function of the others."
        )
    error = np.sqrt(np.sum(weights.var(axis=1) / weights.mean(axis=1) ** 2) / weights.shape[1])
    return dataclasses.replace(
        chart, log_constant=float(low) if abs(low) > 5 * error + 0.01 else 0.0
    )
