"""The public call, and the result that it gives."""

import functools
import math
import time
from typing import Any

import jax
import numpy as np

from jaxabc.analysis.fitting.conditional import SMALLEST_GAIN
from jaxabc.analysis.fitting.networks import as_floats
from jaxabc.analysis.fitting.novelty import is_isolated
from jaxabc.analysis.fitting.regression import outside_range
from jaxabc.analysis.inference import errors, several, weighting
from jaxabc.analysis.inference.pool import Pool
from jaxabc.analysis.inference.rounds import FEWEST_ROWS, Run, State
from jaxabc.analysis.inference.source import Source
from jaxabc.analysis.inference.starting import pilot_from
from jaxabc.core import counts
from jaxabc.core.arguments import check_count, check_seconds
from jaxabc.core.data.observations import keep_summaries
from jaxabc.core.model.model import Model, check_model
from jaxabc.core.pytrees import is_traced, take
from jaxabc.core.results.posterior import Info, Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.settings import usual_settings
from jaxabc.core.status import Status
from jaxabc.core.tables.table import Table, check_observations, with_summaries
from jaxabc.core.types import Array, Devices, Key, Observed
from jaxabc.core.weights import effective_size
from jaxabc.core.words import listing
from jaxabc.distances import Distance, differences
from jaxabc.engine.resources import check_memory
from jaxabc.engine.runner import Engine
from jaxabc.samplers.reporting import deliver

_DEFAULT_SIMULATIONS, _MOST_SEARCHED = 200_000, 30_000
_FEWEST_DEFAULT_DRAWS, _MOST_DEFAULT_DRAWS = 1000, 10_000


@usual_settings()
def infer(
    key: Key,
    model: Model | Table,
    observed: Observed,
    *,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    num_samples: int | None = None,
    start: Table | None = None,
    missing: str = "error",
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = True,
) -> Posterior:
    """The posterior, with proposals, summaries, tolerance and adjustment chosen for you.

    It trains small neural networks. After a pilot from the prior, each round learns the parameters
    given the summaries, and the summaries given the parameters. Held-out simulations choose between
    the two, and the posterior so far says where to simulate next. The printed result says what was
    chosen, and its `mean_se` how much another key would change a mean. See docs/infer.md.

    Args:
        key: A PRNG key.
        model: The model; or a table of draws from its prior, if no more can be simulated.
        observed: The observed summaries, as for `rejection`; or a matrix or data frame with a row
            for each observation. They share the budget: each has its own rounds if that leaves it
            20,000 simulations, and otherwise `amortize` trains one network for all.
        max_simulations: A hard cap on all that is simulated; at least 500. By default 200,000,
            or no cap if `max_seconds` is given.
        max_seconds: A limit on the time, which is then used in full unless the simulations run
            out. Compiling counts, but leaves at least half of it. With it, the result depends on
            the machine's speed as well as on the key.
        num_samples: The number of different, weighted draws; by default a tenth of the simulations,
            from 1,000 to 10,000, or fewer if enough match the observation exactly. For a table or
            several observations, 1,000.
        start: A table of draws from the prior, in place of the pilot. It does not count towards
            `max_simulations`; up to 300,000 of its rows are used.
        missing, batch_size, devices, progress: As for `rejection`.

    Returns:
        The posterior. For several observations it has a leading axis: see `batch[i]`.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> posterior = jaxabc.infer(
        ...     jax.random.key(0), model, {"x": 2.0}, max_simulations=2000, progress=False
        ... )
        >>> round(float(posterior.mean("mu")))
        1
    """
    if is_traced((check_key(key), model, observed)):
        raise TypeError(
            "infer cannot run inside jax.jit or jax.vmap; smc and amortize's estimator can."
        )
    model = model if isinstance(model, Table) else check_model(model, key)
    names, matrix, batched = check_observations(observed, model.summary_names, missing)
    seconds = check_seconds(max_seconds)
    budget = _DEFAULT_SIMULATIONS if seconds == math.inf else math.inf
    if max_simulations is not None:
        budget = check_count("max_simulations", max_simulations, minimum=5 * FEWEST_ROWS)
    if num_samples is None:
        fewest = int(min(budget / 10, _FEWEST_DEFAULT_DRAWS))
        num_samples = int(np.clip(budget / 10, _FEWEST_DEFAULT_DRAWS, _MOST_DEFAULT_DRAWS))
    else:
        fewest = num_samples = check_count("num_samples", num_samples)
    if start is not None and not (
        isinstance(start, Table) and start.summary_names == model.summary_names
    ):
        raise ValueError("start must be a Table with the model's summaries, in the same order.")
    start = None if start is None else with_summaries(start, names)
    running: dict[str, Any] = {"batch_size": batch_size, "devices": devices, "progress": progress}
    if isinstance(model, Table):
        return several.from_table(
            key,
            with_summaries(model, names),
            matrix,
            batched,
            max_simulations,
            seconds,
            num_samples if fewest == num_samples else None,
            progress=progress,
        )
    model = keep_summaries(model, names)
    if batched:
        one = functools.partial(infer, start=start, **running)
        wanted = num_samples if fewest == num_samples else None
        return several.infer_each(one, key, model, matrix, budget, seconds, wanted, start, running)
    engine = Engine(key, label="infer", devices=devices, progress=progress)
    if engine.traced:
        raise TypeError(
            "infer cannot run inside jax.jit or jax.vmap; smc and amortize's estimator can."
        )
    source = Source(key, model, batch_size=batch_size, devices=devices)
    pilot = None if start is None else pilot_from(key, source, start)
    run = Run(source, matrix[0], num_samples, budget, seconds, pilot)
    check_memory(4 * run.capacity * source.simulations.row_bytes(), f"{num_samples:,} draws")

    def describe(made: int) -> tuple[float, str]:
        fraction = max(made / budget, (time.monotonic() - run.started) / seconds)
        return fraction, f"{made:,} simulations"

    # A round of a slow simulator can take hours, so the bar does not wait for its end.
    source.watch = lambda made: engine.progress.show(functools.partial(describe, made))
    state = engine.drive(run.step, State(), lambda _: describe(source.made))
    if not state.rounds:
        raise KeyboardInterrupt
    posterior = _result(run, state, fewest)
    return deliver(posterior, f"with an effective size of {float(posterior.ess):,.0f}")


def _result(run: Run, state: State, fewest: int) -> Posterior:
    source, model = run.source, run.source.simulations.model
    rows, weights, count, cut = _from_simulations(run, state, fewest)
    if count:
        samples = source.decode(rows.points)[0] | rows.records
        apart = errors.of_moves(run, state, count)
    else:
        targets, weights = run.draws(state, run.num_samples)
        rows = run.targets.scatter(take(state.pool, np.zeros(len(targets), int)), targets)
        matched = np.tile(run.observed, (len(rows), 1))
        rows = rows.replace(summaries=matched, distances=np.zeros_like(rows.distances))
        samples = source.decode(rows.points)[0] | rows.records
        apart = errors.of_density(run, state, targets, samples, weights)
    epsilon, outside = rows.distances.max(), _is_outside(run, state)
    ess, status = float(effective_size(weights)), Status(int(state.status))
    if status == Status.SUCCESS and ess < fewest / 2:
        spent = source.made >= run.max_simulations
        status = Status.MAX_SIMULATIONS if spent else Status.MAX_SECONDS

    def learned(simulated: Array, observed: Array) -> jax.Array:
        return state.transport.distances(simulated[None])[0]

    floats = {
        "log_weights": np.log(weights),
        "epsilon": epsilon,
        "ess": ess,
        "log_evidence": math.nan,
        "log_evidence_se": math.nan,
    }
    rates = {"acceptance_rate": count / source.made or math.nan, "capped": cut}
    rates |= {"likelihood_share": state.share}
    rates = as_floats(rates | errors.of_means(run, state, samples, weights, *apart))
    return Posterior(
        samples=samples,
        summaries=rows.summaries,
        distances=rows.distances,
        observed=run.observed,
        distance=Distance("learned", function=learned),
        simulation_count=counts.from_int(source.made),
        invalid_count=counts.from_int(source.invalid),
        status_code=np.int32(status),
        history=_history(state, epsilon, ess, run.start[1] if run.start else 0),
        diagnostics={**rates, "extrapolated": np.bool_(outside), "learned": np.bool_(not count)},
        info=Info.of(model, "infer", notes=_choices(run, state, count, cut)),
        model=model,
        **as_floats(floats),
    )


def _from_simulations(run: Run, state: State, fewest: int) -> tuple[Pool, np.ndarray, int, float]:
    """The nearest simulations, moved to the observation; their weights; how many they were thinned
    from, and the share that was capped. The count is 0 if the networks' own draws are better.

    Simulations make up for some of a network's errors, above all in the tails. So they are used if
    there are enough, unless the likelihood is the better route.
    """
    near, log_weights, count = _choose_tolerance(run, state, fewest)
    weights, cut = weighting.capped(log_weights[:count])
    is_exact = not differences(near.summaries[:count], run.observed).any()
    is_short = effective_size(weights) < fewest or count > len(state.pool) / 2
    can_draw = not (_left_as_drawn(run, state) or state.is_remote())
    if can_draw and not is_exact and (state.share >= 0.5 or is_short):
        return near, weights, 0, 0.0
    chosen, weights = weighting.thin(run.source.rng, weights, run.num_samples)
    order = run.source.rng.permutation(len(chosen))
    return take(near, chosen[order]), weights[order], count, cut


def _left_as_drawn(run: Run, state: State) -> list[str]:
    moved = (*run.targets.continuous.names, *run.targets.whole)
    return [name for name in state.pool.records if name not in moved]


def _choose_tolerance(run: Run, state: State, fewest: int) -> tuple[Any, np.ndarray, int]:
    """Enough rows for an effective size of twice `num_samples`, which thins to even weights.

    If that takes over half the pool, a little more than `num_samples` will do. Exact matches
    need no adjusting, so they are used alone if their effective size is at least `fewest`.
    """
    wanted = max(run.num_samples, FEWEST_ROWS)
    near, log_weights = run.adjusted(state, state.pool.nearest(3 * wanted))
    ample = weighting.fewest_rows(log_weights, 2 * wanted)
    if ample == len(near) and len(state.pool) > 3 * wanted:
        reached = float(effective_size(weighting.capped(log_weights)[0]))
        most = int(3 * wanted * min(2.4 * wanted / reached, 4))
        near, log_weights = run.adjusted(state, state.pool.nearest(most))
        ample = weighting.fewest_rows(log_weights, 2 * wanted)
    exact = int(np.cumprod(~differences(near.summaries, run.observed).any(axis=1)).sum())
    if weighting.fewest_rows(log_weights[:exact], fewest) < exact:
        return near, log_weights, exact
    enough = weighting.fewest_rows(log_weights, 1.1 * wanted)
    return near, log_weights, min(ample, max(enough, len(state.pool) // 2))


def _is_outside(run: Run, state: State) -> bool:
    pooled = state.pool.summaries
    outside = outside_range(pooled, run.observed, np.ones(len(pooled), bool))
    if state.is_remote() or (outside.any() and len(pooled) >= 20 * len(run.observed)):
        return True
    # Each summary may be usual, and the network sure, where no simulation has them together.
    return is_isolated(state.pool.shuffled(_MOST_SEARCHED).summaries, run.observed)


def _history(state: State, epsilon: float, ess: float, given: int) -> dict[str, np.ndarray]:
    rounds = [*state.rounds[:-1], state.rounds[-1]._replace(radius=epsilon, ess=ess)]
    made = np.array([past.made for past in rounds])
    columns = {
        "epsilon": [past.radius for past in rounds],
        "num_simulations": made,
        "acceptance_rate": [past.kept for past in rounds] / (made + given),
        "ess": [past.ess for past in rounds],
        "log_evidence": np.full(len(rounds), np.nan),
    }
    return as_floats({name: np.asarray(column) for name, column in columns.items()})


def _choices(run: Run, state: State, count: int, cut: float) -> tuple[str, ...]:
    family, gain = state.transport.network.family, max(fit.gain for fit in state.fits)
    how = f"a linear regression (a network gained {max(gain, 0):.2f} nats on held-out draws)"
    if gain > SMALLEST_GAIN:
        how = (
            f"{f'{len(state.fits)} networks' if len(state.fits) > 1 else 'a network'} of "
            f"{family.components} Gaussians "
            f"({gain:.2f} nats better than a linear regression on held-out draws)"
        )
    notes = [
        f"sampler: {'a table' if run.start else 'a pilot'} of {state.rounds[0].drawn:,} from the "
        "prior, then "
        + (f"{state.scouted:,} to find where to start, then " if state.scouted else "")
        + f"{len(state.rounds) - 1} rounds of importance sampling, all reused"
    ]
    if count:
        notes += [
            f"summaries and adjustment: {how}",
            f"tolerance: the nearest {count:,} simulations"
            + (f"; {cut:.2%} of their weights were capped" if cut else ""),
        ]
    elif state.share:
        notes.append(
            f"draws: {state.share:.0%} from a learned likelihood and {1 - state.share:.0%} from a "
            "learned posterior, as held-out simulations chose"
        )
    else:
        notes.append(f"draws: from a learned posterior, by {how}")
    if state.used is not None:
        names = np.array(run.source.space.model.summary_names)[~state.used].tolist()
        notes.append(f"left out, as they say nothing of the parameters: {listing(names)}")
    if kept := _left_as_drawn(run, state):
        notes.append(f"left as drawn: {', '.join(kept)}")
    return tuple(notes)
