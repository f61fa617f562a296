"""Accepting simulations in rounds, for rejection, importance sampling and population SMC.

A search keeps the lowest scores. A simulation scores max(reach, ε): those accepted all tie, so the
earliest are kept, and until there are enough of them the nearest misses fill the other places.
The rounds' sizes follow from the counts alone, so the batch size changes no draw and no count.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms.problem import Problem, Scored, all_finite
from jaxabc.core import counts
from jaxabc.core.pytrees import Struct, float_dtype
from jaxabc.core.status import Status
from jaxabc.distances import Distance
from jaxabc.engine.packing import Packing
from jaxabc.engine.search import Search

_ALL_INVALID_AFTER = counts.from_int(10_000)
_SPARE_SHARE = 0.035


def _finite(epsilon: Any) -> jax.Array:
    return jnp.minimum(epsilon, jnp.finfo(float_dtype()).max)


class Cut(Struct):
    """The rule of acceptance. While `piloting`, every valid simulation is kept, to fit the
    distance's scale to; the pilot's simulations are then ranked like any others."""

    epsilon: Any
    distance: Distance
    piloting: Any

    @classmethod
    def first(cls, epsilon: Any, distance: Distance) -> "Cut":
        """The rule before anything has been simulated."""
        return cls(epsilon, distance, np.asarray(distance.learns))

    def rank(self, scored: Scored) -> jax.Array:
        """The score of simulations; NaN if invalid."""
        score = jnp.maximum(scored.reach, _finite(self.epsilon))
        if not self.distance.learns:
            return score
        return jnp.where(self.piloting, jnp.where(all_finite(scored.summaries), 0, jnp.nan), score)

    def pilot_ends(self, search: Search, budget: counts.Count) -> Any:
        """Whether the pilot has filled the search, or the budget."""
        full = is_due(search, budget) & (search.scores[-1] < jnp.inf)
        return self.piloting & (full | is_spent(search, budget))

    def fitted(self, problem: Problem, packing: Packing, search: Search) -> "Cut":
        """The rule once the distance has been fitted to the pilot in `search`."""
        summaries = packing.unpack(search.rows).scored.summaries
        distance = self.distance.fit(summaries, problem.observed, search.scores < jnp.inf)
        return Cut(self.epsilon, distance, jnp.array(False))

    def rerank(self, problem: Problem, packing: Packing, search: Search) -> Search:
        """The search with its rows measured and ranked by this rule."""
        rows = packing.unpack(search.rows)
        scored = problem.remeasure(rows.scored, self.distance)
        usable = (search.scores < jnp.inf) & ~jnp.isnan(scored.distance)
        scores = jnp.where(usable, self.rank(scored), jnp.inf)
        return search.refilled(packing.pack(rows.replace(scored=scored)), scores)

    def next_round(self, search: Search, size: Any, budget: counts.Count, status: Any) -> Search:
        """The search, set to stop `size` further on if a round is due; a pilot only fills it."""
        size = jnp.where(self.piloting, jnp.sum(search.scores == jnp.inf), size)
        stop = counts.add(search.cursor, counts.from_float(size))
        any_valid = counts.less(search.invalid, search.cursor)
        stop = jnp.where(any_valid, stop, counts.minimum(stop, _ALL_INVALID_AFTER))
        stop = counts.minimum(jnp.where(is_due(search, budget), stop, search.stop), budget)
        return search.replace(stop=jnp.where(status == Status.RUNNING, stop, search.cursor))


def is_spent(search: Search, budget: counts.Count) -> Any:
    """Whether the budget is used up."""
    return ~counts.less(search.cursor, budget)


def is_due(search: Search, budget: counts.Count) -> Any:
    """Whether the round is over."""
    return ~counts.less(search.cursor, search.stop) | is_spent(search, budget)


def all_invalid(search: Search, budget: counts.Count) -> Any:
    """Whether enough simulations have been made to say that none will be valid."""
    enough = is_spent(search, counts.minimum(budget, _ALL_INVALID_AFTER))
    return enough & ~counts.less(search.invalid, search.cursor)


def count_accepted(search: Search, epsilon: Any) -> jax.Array:
    """How many simulations were accepted at `epsilon`, kept or not."""
    return search.count_within(_finite(epsilon)).astype(float_dtype())


def round_size(accepted: Any, simulated: Any, wanted: int) -> jax.Array:
    """How many more simulations to make, to accept `wanted` in few rounds with few to spare."""
    missing, simulated = jnp.maximum(wanted - accepted, 1), jnp.maximum(simulated, 1)
    high_rate = jnp.minimum((accepted + 2 * jnp.sqrt(accepted) + 5) / simulated, 1)
    rate = jnp.maximum(accepted, 1) / simulated
    # A round aims past the mark, by the error of its count, only once that error is small.
    error = jnp.sqrt(missing * (1 + missing / jnp.maximum(accepted, 1)) * (1 - rate))
    closes = (error <= _SPARE_SHARE * wanted) | (missing <= wanted / 12)
    size = jnp.where(closes & (accepted > 0), (missing + error) / rate, missing / high_rate)
    return jnp.ceil(jnp.where(accepted > 0, size, jnp.maximum(size, simulated)))
