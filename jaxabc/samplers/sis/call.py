"""Sequential importance sampling with stopping-time resampling (Chen, Xie and Liu 2005).

Choose it when paths can be drawn so that they always fit the data, and weighted: it then gives
the likelihood itself, with no summaries and no tolerance. Describe the paths as a `Process`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.arguments import check_choice, check_count, suggest
from jaxabc.core.process import Process
from jaxabc.core.pytrees import float_dtype, is_traced, select
from jaxabc.core.rng.keys import check_key
from jaxabc.core.settings import usual_settings
from jaxabc.core.status import SamplingError, Status, warn
from jaxabc.core.weights import SCHEMES
from jaxabc.engine.programs import Bound
from jaxabc.engine.resources import memory_bytes
from jaxabc.engine.runner import Engine
from jaxabc.samplers.sis import lookahead as sis_lookahead
from jaxabc.samplers.sis import paths as sis_lanes
from jaxabc.samplers.sis import stages as sis_stages
from jaxabc.samplers.sis.lookahead import MOST_SKIPPED
from jaxabc.samplers.sis.paths import ENDED, Goal, Leg, Particles
from jaxabc.samplers.sis.results import LikelihoodCurve, SISResult
from jaxabc.samplers.sis.stages import Inputs, Schedule, State


def sis(
    key: Any,
    process: Process,
    *,
    num_particles: int,
    resample: str = "stopping_times",
    cv2_bound: Any = 1.0,
    scheme: str = "systematic",
    every: int | None = None,
    max_steps: int | None = None,
    history_length: int = 1024,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Any = None,
    checkpoint: Any = None,
    progress: bool = True,
) -> SISResult:
    """Estimate the normalising constant of a process, and weight its paths.

    Every particle runs to its next stopping time. There, if the squared coefficient of variation
    cv² of the living particles' weights exceeds `cv2_bound`, they are resampled and all take the
    mean weight. So they are if under a quarter, and under 1 / (1 + `cv2_bound`), are alive.
    The estimate is the mean final weight over all particles, dead ones included.

    Args:
        key: A PRNG key. With the settings above `max_seconds`, it decides the result.
        process: The paths and their weights.
        num_particles: How many paths are followed side by side.
        resample: When cv² is checked: at `"stopping_times"`, after `every` so many `"steps"`,
            or `"never"`.
        cv2_bound: The paper's B. Infinity records cv² by stage without ever resampling.
        scheme: `"systematic"`, `"stratified"`, `"residual"` or `"multinomial"`.
        every: The steps between checks with `resample="steps"`; by default 1.
        max_steps: Replaces the process's limit on the length of a path.
        history_length: For how many stages cv² is kept.
        max_seconds: A limit on the time. A run that it ends gives no estimate.
        batch_size: The particles that a core or device moves at once; chosen by default.
        devices: A number or list of devices; by default all that JAX sees.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        progress: Whether a long run shows a progress bar.

    Returns:
        A `SISResult`: the estimate with its standard error, and the weighted final states.

    Raises:
        SamplingError: If every weight was NaN. Inside `jit` or `vmap`, read `status` instead.

    References:
        Chen, Xie and Liu (2005), "Stopping-time resampling for sequential Monte Carlo methods".

    Examples:
        The chance that five uniform numbers all fall below 0.8 is 0.8⁵ = 0.328.

        >>> process = jaxabc.Process(
        ...     start=lambda key, params: (0, 0.0),
        ...     step=lambda key, params, n: (n + 1, jnp.log(jax.random.uniform(key) < 0.8)),
        ...     stage=lambda params, n: n,
        ...     done=lambda params, n: n == 5,
        ... )
        >>> result = jaxabc.sis(jax.random.key(0), process, num_particles=2000)
        >>> bool(abs(result.estimate - 0.8**5) < 4 * result.estimate_se)
        True
    """
    inputs = _inputs(
        key,
        process,
        num_particles=num_particles,
        resample=resample,
        cv2_bound=cv2_bound,
        scheme=scheme,
        every=every,
        max_steps=max_steps,
        history_length=history_length,
    )
    options = {"max_seconds": max_seconds, "batch_size": batch_size, "devices": devices}
    return _run(inputs, **options, checkpoint=checkpoint, progress=progress)


def likelihood_curve(
    key: Any, process: Process, grid: Mapping[str, Any], *, num_particles: int, **options: Any
) -> LikelihoodCurve:
    """The likelihood over a grid of parameters, from one run at the process's own parameters.

    Each particle carries p(path | θ) / p(path | θ₀) for every θ of the grid, through resampling
    too, and the estimate at θ is the mean of the weights times those ratios (equations 10 and 15
    of Chen, Xie and Liu 2005). It warns of points too far from the driving value θ₀ to trust.

    Args:
        key: A PRNG key.
        process: A process that has a `log_density`.
        grid: Values by name, such as `{"theta": jnp.linspace(2, 20, 50)}`. Several names are
            varied together, so their arrays must be equally long; flatten a mesh for a surface.
        num_particles: As in `sis`.
        **options: Any other options of `sis`.

    Returns:
        A `LikelihoodCurve`: the log-likelihood at each point, its standard error, and the maximum.

    References:
        Chen, Xie and Liu (2005), "Stopping-time resampling for sequential Monte Carlo methods".

    Examples:
        One wait at rate 1 is drawn, and kept if it exceeds 1. At rate r that has chance exp(−r).

        >>> def wait(key, params, _):
        ...     time = jax.random.exponential(key) / params["rate"]
        ...     return time, jnp.log(time > 1)
        >>> process = jaxabc.Process(
        ...     start=lambda key, params: (0.0, 0.0),
        ...     step=wait,
        ...     stage=lambda params, time: 0,
        ...     done=lambda params, time: time > 0,
        ...     params={"rate": 1.0},
        ...     log_density=lambda params, _, time: jnp.log(params["rate"]) - params["rate"] * time,
        ... )
        >>> grid = {"rate": np.array([1.0, 2.0])}
        >>> curve = jaxabc.likelihood_curve(jax.random.key(0), process, grid, num_particles=2000)
        >>> np.round(curve.log_likelihood).tolist()
        [-1.0, -2.0]
    """
    defaults = dict(sis.__kwdefaults__ or {})
    for name in options:
        if name not in defaults:
            raise TypeError(f"Unknown option {name!r}. {suggest(name, defaults)}")
    settings = defaults | options
    running = ("max_seconds", "batch_size", "devices", "checkpoint", "progress")
    engine_options = {name: settings.pop(name) for name in running}
    inputs = _inputs(key, process, num_particles=num_particles, **settings)
    return _run(inputs.replace(grid=_check_grid(process, grid)), **engine_options)


def _inputs(
    key: Any,
    process: Process,
    *,
    num_particles: int,
    resample: str,
    cv2_bound: Any,
    scheme: str,
    every: int | None,
    max_steps: int | None,
    history_length: int,
) -> Inputs:
    check_key(key)
    if not isinstance(process, Process):
        hint = "; call it first, as in models.dirichlet_walk()" if callable(process) else ""
        raise TypeError(f"process must be a jaxabc.Process; got {type(process).__name__}{hint}.")
    check_choice("resample", resample, ("stopping_times", "steps", "never"))
    if every is not None and resample != "steps":
        raise ValueError('every counts the steps between resamplings: add resample="steps".')
    if np.ndim(cv2_bound) or not (is_traced(cv2_bound) or cv2_bound >= 0):
        raise ValueError(f"cv2_bound must be one number, zero or more; got {cv2_bound!r}.")
    every = check_count("every", 1 if every is None else every)
    every = {"stopping_times": 0, "steps": every, "never": ENDED}[resample]
    max_steps = check_count("max_steps", process.max_steps if max_steps is None else max_steps)
    schedule = Schedule(
        key=key,
        every=np.int32(min(every, ENDED)),
        max_steps=np.int32(min(max_steps, ENDED)),
        cv2_bound=(jnp if is_traced(cv2_bound) else np).asarray(cv2_bound, float_dtype()),
        num_particles=check_count("num_particles", num_particles),
        scheme=check_choice("scheme", scheme, SCHEMES),
        history_length=check_count("history_length", history_length),
    )
    return Inputs(schedule, process)


def _check_grid(process: Process, grid: Mapping[str, Any]) -> dict[str, Any]:
    if process.log_density is None:
        raise ValueError(
            "A likelihood curve needs the density of a step at other parameters: give the "
            "Process a log_density(params, before, after)."
        )
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError(f"grid must be a dict of values by name, from {list(process.params)}.")
    checked = {}
    for name, values in grid.items():
        if name not in process.params:
            raise ValueError(
                f"The process has no parameter {name!r}. {suggest(name, process.params)}"
            )
        points, shape = jnp.asarray(values, float), jnp.shape(process.params[name])
        if points.ndim == 0 or points.shape[1:] != shape or not len(points):
            raise ValueError(
                f"grid[{name!r}] must list values of shape {shape}; got shape {points.shape}."
            )
        checked[name] = points
    if len({len(points) for points in checked.values()}) > 1:
        raise ValueError("The arrays of a grid are varied together, so they must be equally long.")
    return checked


@usual_settings()
def _run(inputs: Inputs, **options: Any) -> Any:
    engine = _engine(inputs, options)
    result = engine.run(_sample, engine, inputs, options["batch_size"] and engine.batch_size)
    return result if engine.traced else _report(result)


def _sample(engine: Engine, inputs: Inputs, batch_size: int | None) -> SISResult | LikelihoodCurve:
    schedule, task = inputs.schedule, Bound(_advance, batch_size)
    slots = engine.indices(schedule.num_particles)

    def advance(state: State, goal: Goal, passed: Any = None) -> Particles:
        leg = Leg(inputs.process, inputs.grid, goal, passed)
        return engine.map_shards(task, leg, (slots, Particles(state.paths, state.ledger.tallies)))

    def follow(paths: Any, ledger: Any, resampled: Any, chosen: Any) -> State:
        paths = engine.cond(resampled, lambda old: engine.take(old, chosen), lambda old: old, paths)
        return State(paths, ledger, ledger.outcome)

    def one_stage(state: State) -> State:
        paths, tallies, _ = advance(state, state.ledger.goal)
        ledger = state.ledger.replace(tallies=tallies)
        return follow(paths, *engine.call(sis_stages.settle, schedule, ledger))

    def several_stages(state: State) -> State:
        goal = state.ledger.goal
        stages = np.minimum(int(goal.stage) + np.arange(MOST_SKIPPED + 1), ENDED).astype(np.int32)
        skipped = stages[pace.skipped] - stages[0]
        paths, tallies, trail = advance(state, goal._replace(stage=stages[skipped]), stages[:-1])
        ledger, resampled, chosen, allowed = engine.call(
            sis_lookahead.settle, schedule, state.ledger.replace(tallies=tallies), trail, skipped
        )
        stands = pace.accepts(allowed, ledger.last_cv2, resampled)
        return follow(paths, ledger, resampled, chosen) if stands else state

    step = one_stage
    if not engine.traced and len(slots) <= sis_lookahead.MOST_PARTICLES:
        step, pace = several_stages, sis_lookahead.Pace(schedule)
    paths, tallies, _ = engine.map_shards(sis_stages.start, inputs, slots)
    state = State(paths, engine.call(sis_stages.init, schedule, tallies), np.int32(Status.RUNNING))
    state = engine.drive(step, state, _describe, lanes=len(slots))
    return engine.call(sis_stages.result, inputs, state)


def _engine(inputs: Inputs, options: dict[str, Any]) -> Engine:
    schedule, count = inputs.schedule, inputs.schedule.num_particles
    probe = jax.make_jaxpr(_probe)(inputs)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in probe.out_avals) // _PROBED

    def identity() -> dict[str, Any]:
        return {
            "key": schedule.key,
            "process": jax.tree.leaves(inputs.process),
            "model": jax.jit(_probe)(inputs.replace(grid=None)),
            "grid": inputs.grid,
            "resample, every or max_steps": (schedule.every, schedule.max_steps),
            "cv2_bound": schedule.cv2_bound,
            "num_particles": count,
            "scheme": schedule.scheme,
        }

    traceable = (inputs, probe.consts)  # The functions may close over traced values.
    engine = Engine(traceable, label="sis", working_bytes=8 * size, identity=identity, **options)
    if 8 * (size + 16) * count > memory_bytes(engine.workers.device) or count > 2**30:
        raise MemoryError(
            f"{count:,} particles would need about {8 * (size + 16) * count / 1e9:,.1f} GB of "
            "memory. Average the estimates of several smaller runs instead."
        )
    return engine


_PROBED = 16


def _probe(inputs: Inputs) -> Particles:
    """One step of a few particles: it shows their size, and tells one process from another."""
    slots = jnp.arange(_PROBED, dtype=jnp.int32)
    leg = Leg(inputs.process, inputs.grid, Goal(inputs.schedule.seed(1, 0), ENDED, ENDED, 0))
    first = sis_stages.start(inputs, slots)
    return select(
        leg.moves(first), jax.vmap(sis_lanes.step, (None, 0, 0))(leg, slots, first), first
    )


def _advance(batch_size: int | None, leg: Leg, lanes: tuple[Any, Particles]) -> Particles:
    return sis_lanes.advance(leg, *lanes, batch_size)


def _describe(state: State) -> tuple[float, str]:
    ledger = state.ledger
    ended = float((ledger.tallies.stage == ENDED).mean())
    return ended, f"stage {int(ledger.num_stages):,}, {int(ledger.num_resamplings):,} resamplings"


def _report(result: SISResult | LikelihoodCurve) -> SISResult | LikelihoodCurve:
    run = result.run if isinstance(result, LikelihoodCurve) else result
    if run.status == Status.ALL_INVALID:
        raise SamplingError(
            "Every path's weight became NaN or infinite. Check the log weights that the process's "
            "start and step return, and that its parameters are in range."
        )
    for problem in result.problems():
        warn(problem)
    kept = slice(int(run.num_stages))
    run = run.replace(cv2=np.asarray(run.cv2)[kept], resampled=np.asarray(run.resampled)[kept])
    return result.replace(run=run) if isinstance(result, LikelihoodCurve) else run
