"""The default proposal of Markov chains: differences between frozen reference points.

A step is γ (a − b) plus a little noise, for two points a and b of a reference sample (ter Braak
2006). It is symmetric, has the posterior's shape and each parameter's scale, and with γ = 1 it
carries a chain from one mode to another. The reference never changes while chains move.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc import random
from jaxabc.core.mixtures import Frame, times
from jaxabc.core.pytrees import Struct, float_dtype, fold

REFERENCE_POINTS = 512
_LADDER = 2.0 ** np.array([-1, -0.5, 0, 0.5, 1])
RUNGS = len(_LADDER) + 1
"""Steps take turns: five sizes around the tuned one, then a jump with γ = 1."""


class Walk(Struct):
    """The reference points, whitened by `frame`, and the tuned γ.

    Too few distinct points would confine the chains to their span, so then noise is added to each
    coordinate: `blur` times its `spread`, which shrinks only slowly.
    """

    frame: Frame
    reference: Any
    scale: Any
    spread: Any
    blur: Any

    @classmethod
    def blank(cls, size: int) -> "Walk":
        """A placeholder, with the γ that is best for a Gaussian."""
        vector, matrix = np.zeros(size, float_dtype()), np.zeros((size, size), float_dtype())
        reference = np.zeros((REFERENCE_POINTS, size), float_dtype())
        scale = np.asarray(2.38 / np.sqrt(2 * max(size, 1)), float_dtype())
        return cls(
            Frame(vector, matrix, matrix), reference, scale, vector, np.zeros((), float_dtype())
        )

    def refitted(self, points: Any, ess: Any, pool: Any) -> "Walk":
        """The walk around other, equally weighted, points, which were resampled from `pool`."""
        frame = Frame.fit(points, jnp.full(len(points), 1 / len(points), points.dtype), ess)
        spaced = np.arange(REFERENCE_POINTS) * len(points) // REFERENCE_POINTS
        spread = jnp.fmax(pool.std(axis=0), 0.8 * self.spread)
        blur = jnp.minimum(2 * points.shape[1] / ess, 1) ** 4
        return Walk(frame, frame.whiten(points[spaced]), self.scale, spread, blur)

    def retuned(self, jumps: Any) -> "Walk":
        """The walk centred on the rung whose accepted squared steps, `jumps`, added up to most."""
        totals = jumps.sum(axis=0)[:-1]
        best = jnp.asarray(_LADDER, totals.dtype)[jnp.argmax(totals)]
        return self.replace(
            scale=jnp.clip(self.scale * jnp.where(totals.any(), best, 0.7), 0.02, 3)
        )

    def propose(self, key: Any, point: Any, step: Any) -> tuple[jax.Array, jax.Array]:
        """A new point, and the squared length of the step, in its rung's place."""
        rung = step % RUNGS
        sizes = jnp.append(self.scale * jnp.asarray(_LADDER, point.dtype), 1)
        a, b = (random.to_index(random.bits(key, stream=i), REFERENCE_POINTS) for i in (0, 1))
        normal = random.normal(key, len(point), stream=2)
        noise = jnp.where(rung % 2 == 0, 0.3, 0.02) * normal
        white = sizes[rung] * (self.reference[a] - self.reference[b] + noise)
        length = jnp.minimum(fold(jnp.add, white**2), 4 * len(point))
        jump = jnp.where(jnp.arange(RUNGS) == rung, length, 0)
        blurred = point + sizes[rung] * self.blur * self.spread * normal
        return blurred + times(self.frame.factor, white), jump
