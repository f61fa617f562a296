"""A prior that is cut down to the draws that meet a condition."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.priors.prior import Params, draws_of
from jaxabc.core.rng.keys import derive
from jaxabc.core.status import ModelError
from jaxabc.core.types import Key

_COUNTED, _FEWEST_ALLOWED = 2**18, 100


class RestrictedPrior:
    """`base`, given that `allows(params)`. It is normalised by the `share` of draws that are
    allowed, so a model's evidence is not lowered by the others."""

    def __init__(self, base: Any, allows: Callable[[Params], Array], share: float) -> None:
        self.base, self.allows, self.share = base, allows, share
        self.support = getattr(base, "support", {})

    def sample(self, key: Key) -> Params:
        """One draw of every parameter."""

        def again(state: tuple[Array, Params]) -> tuple[Array, Params]:
            return state[0] + 1, self.base.sample(derive(key, state[0]))

        start = again((jnp.uint32(0), {}))
        drawn = lax.while_loop(lambda state: ~self.allows(state[1]), again, start)[1]
        return {name: drawn[name] for name in start[1]}

    def log_prob(self, params: Params) -> Array:
        """The joint log density; −inf outside the support."""
        inside = self.base.log_prob(params) - math.log(self.share)
        return jnp.where(self.allows(params), inside, -jnp.inf)


def restricted(prior: Any, allows: Callable[[Params], Array], condition: str) -> Any:
    """`prior` itself if it meets the condition anyway. The share that does is counted in 262,144
    draws, so its logarithm is good to 0.002 / √share."""
    count = np.count_nonzero(draws_of(lambda key: allows(prior.sample(key)), _COUNTED))
    if count < _FEWEST_ALLOWED:
        raise ModelError(
            f"Only {count} of {_COUNTED:,} draws of the prior {condition}. Narrow the priors, or "
            "write some values as sums, such as 't1 + gap'."
        )
    return prior if count == _COUNTED else RestrictedPrior(prior, allows, count / _COUNTED)
