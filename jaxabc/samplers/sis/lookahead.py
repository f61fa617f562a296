"""Pass several stopping times in one go, where no resampling is expected at them.

With hundreds of short stages, handing each to the workers costs more than the steps in it. So the
particles run on through several, leaving a `Trail` of their weights at each. If that shows that
they should have been resampled on the way, the stretch is run again, with the same keys, up to
there. The result is therefore the same however far they look ahead.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc.samplers.sis import stages as sis_stages
from jaxabc.samplers.sis.paths import ENDED, Trail
from jaxabc.samplers.sis.stages import Ledger, Schedule

MOST_SKIPPED = 7
MOST_PARTICLES = 2**16  # Beyond this, a stage is long enough by itself.
_UNUSABLE = -1


def settle(schedule: Schedule, ledger: Ledger, trail: Trail, skipped: Array) -> tuple[Any, ...]:
    """`sis_stages.settle` after `skipped` more stages; and how many of them could be skipped."""
    places = jnp.arange(MOST_SKIPPED)
    cv2, due = jax.vmap(sis_stages.unevenness, (None, 1))(schedule, trail.log_weights)
    harmless = trail.stopped.any(axis=0) & ~due & (places < skipped)
    allowed = jnp.where(harmless, MOST_SKIPPED, places).min()
    tallies = ledger.tallies
    goal = ledger.goal._replace(stage=ledger.goal.stage + skipped)
    overlong = (tallies.stage != ENDED) & (tallies.steps >= schedule.max_steps)
    plain = ~jnp.any(goal.moves(tallies) | overlong | ~(tallies.log_weight < jnp.inf))
    rows = jnp.where(places < skipped, ledger.num_stages + places, len(ledger.cv2))
    ledger = ledger.replace(
        goal=goal,
        num_stages=ledger.num_stages + skipped,
        cv2=ledger.cv2.at[rows].set(cv2, mode="drop"),
    )
    allowed = jnp.where(plain | (skipped == 0), allowed, _UNUSABLE)
    return *sis_stages.settle(schedule, ledger), allowed


class Pace:
    """Chooses how many stages to skip, from how fast log(1 + cv²) has been growing."""

    def __init__(self, schedule: Schedule) -> None:
        self.skipped = 0
        self._enabled = True
        self._bound = math.log1p(schedule.cv2_bound)
        self._level = self._slope = 0.0

    def accepts(self, allowed: Any, cv2: Any, resampled: Any) -> bool:
        """Whether the last stretch stands. Either way, `skipped` is set for the next."""
        allowed, level = int(np.asarray(allowed)), math.log1p(np.asarray(cv2))
        if allowed < self.skipped:
            self._enabled &= allowed != _UNUSABLE
            self.skipped = max(allowed, 0)
            return False
        self._slope = max((level - self._level) / (self.skipped + 1), self._slope / 2)
        self._level = 0.0 if np.asarray(resampled) else level
        room = (self._bound - self._level) / max(self._slope, 1e-9) / 2
        most = min(MOST_SKIPPED, 2 * self.skipped + 1)
        self.skipped = int(min(room, most)) if self._enabled and room > 0 else 0
        return True
