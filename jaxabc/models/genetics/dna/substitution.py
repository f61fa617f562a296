"""How one site's base changes along a branch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc.core.pytrees import Struct, is_traced
from jaxabc.core.types import ArrayLike, Scalar
from jaxabc.models.arguments import known


class Substitution(Struct):
    """A Markov chain on the bases A, G, C, T (0, 1, 2, 3), in equilibrium.

    Attributes:
        frequencies: The chain's stationary distribution, from which ancestral bases are drawn.
        rates: `rates[a, b]`, the rate at which a becomes b, with zeros on the diagonal.

    Examples:
        >>> chain = jaxabc.models.f84([0.3, 0.2, 0.3, 0.2], kappa=2.0)
        >>> round(float(chain.frequencies @ chain.rates.sum(axis=1)), 3)  # The rate of change.
        1.0
    """

    frequencies: Array
    rates: Array


class Jumps(Struct):
    """A substitution chain in uniform time: events come at one rate, and some change nothing.

    Attributes:
        frequencies: The stationary distribution.
        rate: The rate of events: the largest at which a base that can occur changes.
        thresholds: An event's uniform number takes base b to b ^ 3 if it is below
            `thresholds[0, b]`, else to b ^ 2 if below `thresholds[1, b]`, else to b ^ 1 if below
            `thresholds[2, b]`. The rare changes come first, where floats are densest.
    """

    frequencies: Array
    rate: Array
    thresholds: Array

    @classmethod
    def of(cls, substitution: Substitution) -> "Jumps":
        """The jumps of a chain."""
        xp, base = _arrays_for(substitution), np.arange(4)
        frequencies, rates = (xp.asarray(part, float) for part in jax.tree.leaves(substitution))
        totals = rates[base, base ^ np.array([[3], [2], [1]])].cumsum(0)
        rate = xp.where(frequencies > 0, totals[-1], 0).max()
        return cls(frequencies, rate, totals / rate)


def f84(base_frequencies: ArrayLike, kappa: Scalar) -> Substitution:
    """Felsenstein's F84 model, scaled to one change of base per unit of time.

    Events at rate g draw a new base from π; events at rate κ g draw it from π within the purines
    (A, G) or the pyrimidines (C, T). So 1 / g = 1 − Σ π² + 2 κ (π_A π_G / π_R + π_C π_T / π_Y).
    With κ = 0 and equal frequencies it is the model of Jukes and Cantor.

    Args:
        base_frequencies: π, in the order A, G, C, T.
        kappa: κ, zero or more. Either argument may be traced, and so be a parameter.

    Returns:
        The chain of bases, for `mutate`.

    Examples:
        >>> jukes_cantor = jaxabc.models.f84([0.25] * 4, kappa=0.0)
        >>> [round(float(rate), 2) for rate in jukes_cantor.rates[0]]
        [0.0, 0.33, 0.33, 0.33]
    """
    _check(base_frequencies, kappa)
    xp = _arrays_for(base_frequencies, kappa)
    frequencies = xp.asarray(base_frequencies, float)
    frequencies = frequencies / frequencies.sum()
    group = np.arange(4) // 2
    group_frequencies = frequencies.reshape(2, 2).sum(1)[group]
    within = frequencies / xp.where(group_frequencies > 0, group_frequencies, 1)
    rates = (frequencies + within * (group == group[:, None]) * kappa) * (1 - np.eye(4))
    return Substitution(frequencies, rates / (frequencies * rates.sum(1)).sum())


def _arrays_for(*values: Any) -> Any:
    """NumPy for numbers that are known, so that making a model compiles nothing."""
    return jnp if is_traced(values) else np


def _check(base_frequencies: ArrayLike, kappa: Scalar) -> None:
    values = known(base_frequencies)
    if values is not None and not (
        values.shape == (4,)
        and (values >= 0).all()
        and (values > 0).sum() > 1
        and abs(values.sum() - 1) < 0.021
    ):
        raise ValueError(
            "base_frequencies must be the shares of A, G, C and T: four numbers that sum to 1, "
            f"none negative and at least two positive; got {base_frequencies!r}."
        )
    value = known(kappa)
    if value is not None and not (value.shape == () and 0 <= value < np.inf):
        raise ValueError(f"kappa must be a finite number, zero or more; got {kappa!r}.")
