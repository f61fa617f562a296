"""Weighted populations, the history of a run's generations, and the choice of tolerances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms.problem import Problem, Scored, scalar
from jaxabc.core import counts
from jaxabc.core.arguments import check_choice, check_count, check_epsilon, check_fraction
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import Struct, float_dtype, is_traced, static
from jaxabc.core.results.posterior import Info, Posterior
from jaxabc.distances import Distance

SCHEDULES = ("quantile", "ess")
# By method, and whether there is a last tolerance. Long steps reach one for the least, and short
# ones make the most of a small budget.
_QUANTILES = {
    ("population", True): 0.1,
    ("population", False): 0.25,
    ("moves", True): 0.3,
    ("moves", False): 0.3,
}
_HISTORY = ("epsilon", "num_simulations", "acceptance_rate", "ess", "log_evidence")


class Population(Struct):
    """Weighted draws from the ABC posterior at `epsilon`."""

    params: Params
    scored: Scored
    log_weights: Any
    epsilon: Any
    distance: Distance
    ess: Any
    log_evidence: Any
    log_evidence_se: Any
    acceptance_rate: Any

    @classmethod
    def empty(cls, problem: Problem, size: int, *, records: bool = True) -> "Population":
        """A placeholder, in which no draw has weight."""
        rows = jax.tree.map(lambda x: np.zeros((size, *x.shape), x.dtype), problem.row_shapes())
        unknown = scalar(np.nan)
        scored = rows.scored if records else rows.scored.replace(records={})
        log_weights = np.full(size, -np.inf, float_dtype())
        start = (scalar(np.inf), problem.distance, scalar(0), unknown, unknown, unknown)
        return cls(rows.params, scored, log_weights, *start)

    @classmethod
    def of(cls, posterior: Posterior) -> "Population":
        """The population behind a result, as far as a proposal needs it."""
        params = {name: posterior.samples[name] for name in posterior.info.parameter_names}
        stretch = np.ones(posterior.distances.shape, float_dtype())
        records = {name: posterior.samples[name] for name in posterior.info.record_names}
        return cls(
            params,
            Scored(records, posterior.summaries, posterior.distances, stretch),
            posterior.log_weights,
            posterior.epsilon,
            posterior.distance,
            posterior.ess,
            posterior.log_evidence,
            posterior.log_evidence_se,
            posterior.diagnostics.get("acceptance_rate", scalar(np.nan)),
        )

    @property
    def reach(self) -> jax.Array:
        """Each draw's reach; inf for one of no weight."""
        usable = (self.log_weights > -jnp.inf) & ~jnp.isnan(self.scored.distance)
        return jnp.where(usable, self.scored.reach, jnp.inf)

    def posterior(
        self,
        problem: Problem,
        sampler: str,
        *,
        simulations: counts.Count,
        invalid: counts.Count,
        status: Any,
        history: dict[str, Any] | None = None,
    ) -> Posterior:
        """The population as a result."""
        return Posterior(
            samples=self.params | self.scored.records,
            log_weights=self.log_weights,
            summaries=self.scored.summaries,
            distances=self.scored.distance,
            epsilon=self.epsilon,
            observed=problem.observed,
            distance=self.distance.fixed(),
            ess=self.ess,
            log_evidence=self.log_evidence,
            log_evidence_se=self.log_evidence_se,
            simulation_count=simulations,
            invalid_count=invalid,
            status_code=status,
            history=history or {},
            diagnostics={"acceptance_rate": self.acceptance_rate},
            info=Info.of(problem.model, sampler, kernel=problem.kernel),
            model=problem.model,
        )


class History(Struct):
    """A row for each generation so far; NaN beyond them. It may also keep their `draws`."""

    table: Any
    length: Any
    draws: dict[str, Any] | None = None

    @classmethod
    def empty(cls, most: int) -> "History":
        """Room for `most` generations."""
        return cls(np.full((most, len(_HISTORY)), np.nan, float_dtype()), np.int32(0))

    @property
    def is_full(self) -> Any:
        """Whether there is room for no more."""
        return self.length >= len(self.table)

    def appended(self, population: Population, simulations: Any) -> "History":
        """With one more generation, which took `simulations`."""
        row = [simulations if n == "num_simulations" else getattr(population, n) for n in _HISTORY]
        is_next = jnp.arange(len(self.table))[:, None] == self.length
        draws = self.draws and {
            name: jnp.asarray(self.draws[name]).at[self.length].set(x, mode="drop")
            for name, x in _kept_of(population).items()
        }
        return History(jnp.where(is_next, jnp.stack(row), self.table), self.length + 1, draws)

    def keeping(self, like: Population) -> "History":
        """With room for the draws of every generation."""
        room = {
            k: np.zeros((len(self.table), *x.shape), x.dtype) for k, x in _kept_of(like).items()
        }
        return self.replace(draws=room)

    def populations(self, *, trim: bool) -> dict[str, Any]:
        """The draws that were kept, as diagnostics; `trim` is as for `columns`."""
        rows = slice(int(self.length) if trim else None)
        return {f"populations/{name}": x[rows] for name, x in (self.draws or {}).items()}

    def cost(self, back: int) -> jax.Array:
        """The simulations of the generation `back` before the next; at most as far as the first."""
        return self.table[jnp.maximum(self.length - back, 0), _HISTORY.index("num_simulations")]

    def columns(self, *, trim: bool) -> dict[str, Any]:
        """The columns by name; with `trim`, which needs known values, only their filled rows."""
        table = np.asarray(self.table)[: int(self.length)] if trim else self.table
        return {name: table[:, i] for i, name in enumerate(_HISTORY)}


def _kept_of(population: Population) -> dict[str, Any]:
    kept = {"log_weights": population.log_weights, "distances": population.scored.distance}
    return kept | {f"params/{name}": x for name, x in population.params.items()}


class Schedule(Struct):
    """How the tolerance comes down, and when a run stops.

    Attributes:
        listed: The user's tolerances, padded with NaN; all NaN to choose them adaptively.
        target: The last tolerance; 0 if the user gave none.
        quantile: The share of the particles, or of their effective size, that a step keeps.
    """

    listed: Any
    target: Any
    has_target: Any
    quantile: Any
    min_acceptance: Any
    by_ess: bool = static()

    @property
    def is_listed(self) -> Any:
        """Whether the user gave the tolerances."""
        return ~jnp.isnan(self.listed[0])

    def next_listed(self, current: Any, is_first: Any) -> jax.Array:
        """The largest listed tolerance below `current`."""
        below = jnp.max(jnp.where(self.listed < current, self.listed, self.target))
        return jnp.where(is_first, self.listed[0], below)

    def next_adaptive(self, reach: Any, mass: Any, squares: Any, fewest: int = 1) -> Any:
        """The next tolerance, and the one that keeps at least `fewest` of the simulations.

        `reach` is inf for those already out. `mass` and `squares` are what each adds to the sum
        of the weights, and of their squares. The tolerance always falls, even among ties.
        """
        if self.by_ess:
            reach, mass, squares = jax.lax.sort((reach, mass, squares), num_keys=1)
        else:
            reach = jax.lax.sort(reach, is_stable=False)
        alive = reach < jnp.inf
        share = (jnp.arange(len(reach)) + 1) / alive.sum()
        if self.by_ess:
            mass, squares = (jnp.cumsum(jnp.where(alive, x, 0)) for x in (mass, squares))
            share = mass**2 / squares / (mass[-1] ** 2 / squares[-1])
        top = jnp.max(jnp.where(alive, reach, 0))
        below = jnp.max(jnp.where(reach < top, reach, -1))
        lower = jnp.where(below >= 0, below, top * (1 - 4 * jnp.finfo(top.dtype).eps))
        epsilon = jnp.minimum(reach[jnp.argmax(share >= self.quantile)], lower)
        # A last step a little longer than the others is cheaper than two.
        within = jnp.max(jnp.where(reach <= self.target, share, 0))
        epsilon = jnp.where(within >= self.quantile / 2, self.target, epsilon)
        return jnp.maximum(epsilon, self.target), reach[min(fewest, len(reach)) - 1]


def make_schedule(
    epsilon: Any,
    *,
    method: str,
    schedule: str = "quantile",
    quantile: float | None = None,
    min_acceptance: float = 0.0,
    max_generations: int = 200,
) -> Schedule:
    """Check the options that bring the tolerance down."""
    by_ess = check_choice("schedule", schedule, SCHEDULES) == "ess"
    listed: Any = np.full(check_count("max_generations", max_generations), np.nan, float_dtype())
    if isinstance(epsilon, list | tuple) or np.ndim(epsilon):
        xp: Any = jnp if is_traced(epsilon) else np
        given = [check_epsilon(value) for value in epsilon]
        if not given or (xp is np and np.any(np.array(given[1:]) > np.array(given[:-1]))):
            raise ValueError(f"A list of tolerances must be decreasing; got epsilon={epsilon}.")
        listed, target = xp.concatenate([xp.stack(given), listed[len(given) :]]), given[-1]
    else:
        target = scalar(0) if epsilon is None else check_epsilon(epsilon)
    default = _QUANTILES[method, epsilon is not None]
    quantile = check_fraction("quantile", default if quantile is None else quantile)
    floor = check_fraction("min_acceptance", min_acceptance, allow_zero=True)
    return Schedule(
        listed, target, np.asarray(epsilon is not None), scalar(quantile), scalar(floor), by_ess
    )
