"""A two-state process with Weibull sojourns, seen only at visits (Chen, Xie and Liu 2005, §5).

A sojourn in state j has survivor function S_j(t) = exp(-(t / b_j)^c_j), with scale b_j and shape
c_j, and mean m_j = b_j Γ(1 + 1/c_j). The process is in equilibrium at the first visit, so it
starts in state j with a remaining sojourn t with density S_j(t) / (m_0 + m_1).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.tree_util import Partial

from jaxabc import random
from jaxabc.core import arguments
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import replace_prior
from jaxabc.core.process import Process
from jaxabc.core.types import ArrayLike, Key, PriorLike
from jaxabc.models.arguments import known, positive

__all__ = ["panel_paths", "panel_visits"]

Params = Mapping[str, Array]
_MAX_TRANSITIONS = 100_000


class Visits(NamedTuple):
    """The observations, with look-up tables indexed by a path's next visit."""

    first_state: Array
    times: Array  # from the first visit
    deadline: Array  # [state, i]: the first visit from i on that shows the other state
    changes: Array  # [i]: how many neighbouring visits up to i differ


class Path(NamedTuple):
    """A path just after a transition.

    Time is kept as the wait until the next visit, which stays accurate however short it is.
    """

    state: Array
    next_visit: Array
    wait: Array
    sojourn: Array  # the length of the sojourn just left
    transitions: Array


def panel_paths(
    states: ArrayLike, scale: ArrayLike, shape: ArrayLike, times: ArrayLike | None = None
) -> Process:
    """Paths that agree with the states seen at the visits; `sis` gives their likelihood.

    This is Algorithm 1 of Chen, Xie and Liu (2005): each sojourn is a Weibull truncated to end
    before the next visit that shows the other state. A stopping time is the first transition
    between two neighbouring visits that differ.

    Args:
        states: The 0 or 1 seen at each visit, as a sequence or a string such as `"0111001"`.
        scale: `(b_0, b_1)`, named `scale_0` and `scale_1` in likelihood curves.
        shape: `(c_0, c_1)`, named `shape_0` and `shape_1`.
        times: Increasing times of the visits; by default 0, 1, 2, ...

    Returns:
        The process, for `sis` or `likelihood_curve`.

    Examples:
        >>> process = jaxabc.models.panel_paths("01", scale=(1.0, 1.0), shape=(1.0, 1.0))
        >>> result = jaxabc.sis(jax.random.key(0), process, num_particles=2000, progress=False)
        >>> round(float(result.estimate), 1)  # (1 − e⁻²) / 4, since the sojourns are exponential.
        0.2
    """
    seen = _check_states(states)
    visits = _tabulate(seen, _check_times(times, len(seen)))
    scales, shapes = positive("scale", scale, (2,)), positive("shape", shape, (2,))
    return Process(
        start=Partial(_start, visits),
        step=Partial(_step, visits),
        stage=Partial(_stage, visits),
        done=Partial(_done, visits),
        log_density=Partial(_log_density, visits),
        start_log_density=_start_log_density,
        params={
            "scale_0": scales[0],
            "scale_1": scales[1],
            "shape_0": shapes[0],
            "shape_1": shapes[1],
        },
    )


def _check_states(states: ArrayLike) -> Array:
    if isinstance(states, str):
        states = ["01".find(letter) for letter in states.strip()]
    seen, values = jnp.asarray(states), known(states)
    if seen.ndim != 1 or len(seen) < 2:
        raise ValueError(f"states must list at least two visits; got shape {seen.shape}.")
    if values is not None and not np.isin(values, (0, 1)).all():
        visit = np.flatnonzero(~np.isin(values, (0, 1)))[0]
        raise ValueError(
            f"states must all be 0 or 1, but states[{visit}] is not. For a missed visit, "
            "leave it out of both states and times."
        )
    return seen.astype(jnp.int32)


def _check_times(times: Any, num_visits: int) -> Array:
    if times is None:
        return jnp.arange(num_visits, dtype=float)
    if np.shape(times) != (num_visits,):
        raise ValueError(
            f"times must hold one time for each of the {num_visits} visits; "
            f"got shape {np.shape(times)}."
        )
    values = known(times)
    if values is None:
        return jnp.asarray(times, float) - times[0]
    elapsed = (values - values[0]).astype(jnp.result_type(float))
    ordered = (np.diff(elapsed) > 0) & np.isfinite(elapsed[1:])
    if not ordered.all():
        i = np.flatnonzero(~ordered)[0]
        raise ValueError(
            f"times must be finite and strictly increasing, but times[{i}] = {values[i]:g} is "
            f"followed by {values[i + 1]:g}. Sort the visits by time and drop repeated ones."
        )
    return jnp.asarray(elapsed)


@jax.jit
def _tabulate(seen: Array, times: Array) -> Visits:
    end = len(seen)
    differs = seen != jnp.arange(2)[:, None]
    deadline = lax.cummin(jnp.where(differs, jnp.arange(end), end), axis=1, reverse=True)
    changes = jnp.cumsum(jnp.diff(seen, prepend=seen[0], append=seen[-1]) != 0)
    return Visits(seen[0], times, deadline.astype(jnp.int32), changes)


def _weibull(params: Params, state: Array) -> tuple[Array, Array]:
    return (
        jnp.where(state == 0, params["scale_0"], params["scale_1"]),
        jnp.where(state == 0, params["shape_0"], params["shape_1"]),
    )


def _power(base: Array, exponent: Array) -> Array:
    """Unlike `**`, this is vectorised on a CPU."""
    return jnp.exp(exponent * jnp.log(base))


def _log_mean_sojourns(params: Params) -> Array:
    scale, shape = _weibull(params, jnp.arange(2))
    return jnp.log(scale) + lax.lgamma(1.0 + 1.0 / shape)


def _log_weibull(time: Array, scale: Array, shape: Array) -> Array:
    log_time = jnp.log(time) - jnp.log(scale)
    return jnp.log(shape / scale) + (shape - 1) * log_time - jnp.exp(shape * log_time)


def _sojourn(
    key: Key, visits: Visits, path: Path, scale: Array, shape: Array
) -> tuple[Path, Array]:
    """Draw a truncated Weibull by inversion; return the new path and the log mass kept."""
    times, end = visits.times, len(visits.times)
    deadline = visits.deadline[path.state, path.next_visit]
    origin = times[path.next_visit]
    limit = times[jnp.minimum(deadline, end - 1)] - origin + path.wait
    mass = jnp.where(deadline == end, 1.0, -jnp.expm1(-_power(limit / scale, shape)))
    tiny = jnp.finfo(times.dtype).tiny
    sojourn = scale * _power(-jnp.log1p(-mass * random.uniform(key)), 1 / shape)
    sojourn = jnp.maximum(sojourn, tiny)

    overshoot = sojourn - path.wait
    reached = jnp.searchsorted(times, origin + overshoot, side="right", method="scan_unrolled")
    next_visit = jnp.where(overshoot < 0, path.next_visit, jnp.minimum(reached, deadline))
    wait = times[jnp.minimum(next_visit, end - 1)] - origin - overshoot
    moved = Path(1 - path.state, next_visit, jnp.maximum(wait, tiny), sojourn, path.transitions + 1)
    return moved, jnp.log(mass)


def _start(visits: Visits, key: Key, params: Params) -> tuple[Path, Array]:
    # With a shape above 1 the Weibull itself would rarely propose the short first sojourns that
    # the equilibrium favours, and from shape 2 the weights would have infinite variance.
    scale, shape = _weibull(params, visits.first_state)
    shape = jnp.minimum(shape, 1)
    first = visits.times[1]
    path = Path(visits.first_state, jnp.int32(1), first, first, jnp.int32(0))
    path, log_mass = _sojourn(key, visits, path, scale, shape)
    log_proposal = _log_weibull(path.sojourn, scale, shape) - log_mass
    return path, _start_log_density(params, path) - log_proposal


def _step(visits: Visits, key: Key, params: Params, path: Path) -> tuple[Path, Array]:
    return _sojourn(key, visits, path, *_weibull(params, path.state))


def _stage(visits: Visits, params: Params, path: Path) -> Array:
    return visits.changes[path.next_visit]


def _done(visits: Visits, params: Params, path: Path) -> Array:
    return path.next_visit == len(visits.times)


def _start_log_density(params: Params, path: Path) -> Array:
    scale, shape = _weibull(params, 1 - path.state)
    return -_power(path.sojourn / scale, shape) - jax.nn.logsumexp(_log_mean_sojourns(params))


def _log_density(visits: Visits, params: Params, before: Path, after: Path) -> Array:
    """The density of a sojourn; for the last, only the chance that it outlasts the visits."""
    _, shape = _weibull(params, before.state)
    remaining = visits.times[-1] - visits.times[before.next_visit] + before.wait
    last = _done(visits, params, after)
    log_time = jnp.log(jnp.where(last, remaining, after.sojourn)) - _log_scale(params, before.state)
    log_shape = jnp.where(before.state == 0, jnp.log(params["shape_0"]), jnp.log(params["shape_1"]))
    log_hazard = log_shape + shape * log_time
    return jnp.where(last, 0.0, log_hazard) - jnp.exp(shape * log_time)


def _log_scale(params: Params, state: Array) -> Array:
    return jnp.where(state == 0, jnp.log(params["scale_0"]), jnp.log(params["scale_1"]))


def panel_visits(
    times: ArrayLike = 35, *, num_subjects: int = 1, prior: PriorLike | None = None
) -> Model:
    """The forward simulator of the process behind `panel_paths`, for ABC.

    From section 5 of Chen, Xie and Liu (2005). The data are the states seen, of shape
    `(num_subjects, visits)`. The summaries count, over all subjects, the visits in state 1, the
    changes between neighbouring visits, and the patterns 101 and 010. A subject with more than
    100,000 transitions makes the simulation invalid.

    Args:
        times: Increasing times of the visits, or a number of visits at 0, 1, 2, ...
        num_subjects: Independent subjects, all seen at those times.
        prior: Replaces some or all of the default: `scale_0`, `scale_1`, `shape_0` and
            `shape_1`, each log-normal with median 1 and log-scale sd 0.5.

    Returns:
        The model.

    Examples:
        >>> model = jaxabc.models.panel_visits(5)
        >>> model.summarize(np.array([[0, 1, 0, 1, 1]])).tolist()
        [3.0, 3.0, 1.0, 1.0]
    """
    if np.ndim(times) == 0:
        times = np.arange(arguments.check_count("times", times, minimum=2))
    visit_times = np.asarray(_check_times(times, len(times)))  # type: ignore[arg-type]
    num_subjects = arguments.check_count("num_subjects", num_subjects)

    def simulate(key: Key, params: Params) -> Array:
        keys = jax.random.split(key, num_subjects)
        return jax.vmap(_observe, (0, None, None))(keys, params, jnp.asarray(visit_times))

    names = ("scale_0", "scale_1", "shape_0", "shape_1")
    default = {name: dist.LogNormal(0.0, 0.5) for name in names}
    return Model(replace_prior(default, prior), simulate, _summarize)


def _observe(key: Key, params: Params, times: Array) -> Array:
    state = random.uniform(key) < jax.nn.softmax(_log_mean_sojourns(params))[1]
    scale, shape = _weibull(params, state)
    first = scale * _power(random.gamma(key, 1 / shape, stream=1), 1 / shape)

    def running(carry: tuple[Array, ...]) -> Array:
        return (carry[1] <= times[-1]) & (carry[0] < _MAX_TRANSITIONS)

    def switch(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, time, state, seen = carry
        scale, shape = _weibull(params, ~state)
        sojourn = scale * _power(random.exponential(key, stream=count + 2), 1 / shape)
        return count + 1, time + sojourn, ~state, seen ^ (times > time)

    start: tuple[Any, ...] = (jnp.int32(0), first, state, jnp.full(times.shape, state))
    _, time, _, seen = lax.while_loop(running, switch, start)
    return jnp.where(time > times[-1], seen, jnp.nan)


def _summarize(states: Array) -> dict[str, Array]:
    seen = jnp.asarray(_check_states(states) if isinstance(states, str) else states, float)
    before, now, after = seen[..., :-2], seen[..., 1:-1], seen[..., 2:]
    return {
        "ones": seen.sum(),
        "changes": jnp.abs(jnp.diff(seen)).sum(),
        "lone_zeros": (before * (1 - now) * after).sum(),
        "lone_ones": ((1 - before) * now * (1 - after)).sum(),
    }
