"""A smooth density for any finished posterior: its `log_prob`, `mode` and `as_prior`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jaxabc.analysis.fitting.codec import Codec
from jaxabc.analysis.fitting.networks import as_floats, in_chunks
from jaxabc.analysis.inference.tempering import Proposal
from jaxabc.core.mixtures import times
from jaxabc.core.pytrees import over_leading
from jaxabc.core.results.posterior import Posterior, check_finished
from jaxabc.core.settings import usual_settings
from jaxabc.core.types import Array, Key, Params

_FEWEST_DRAWS, _CLIMBS = 10, 24


@dataclasses.dataclass(frozen=True, eq=False)
class Density:
    """A Gaussian mixture on the parameters' unconstrained scales. It is a prior."""

    codec: Codec
    mixture: Proposal
    names: tuple[str, ...]

    @classmethod
    def of(cls, posterior: Posterior) -> "Density":
        """The mixture with as many components as the effective draws bear out."""
        check_finished(posterior)
        if not (ess := float(np.asarray(posterior.ess))) >= _FEWEST_DRAWS:
            raise ValueError(
                f"A density needs at least {_FEWEST_DRAWS} effective draws; got {ess:.0f}."
            )
        log_weights = np.asarray(posterior.log_weights, float)
        live, names = log_weights > -np.inf, posterior.info.parameter_names
        draws = {name: np.asarray(posterior.samples[name])[live] for name in names}
        rng, weights = np.random.default_rng(0), np.exp(log_weights[live] - log_weights.max())
        with jax.ensure_compile_time_eval(), usual_settings():
            codec, rows = Codec.fit(rng, draws, posterior.supports)
        for name in codec.atoms(draws):
            raise ValueError(
                f"Many draws of {name!r} share one value, so it has no density. Summarise the "
                "draws at that value and the others apart."
            )
        return cls(codec, Proposal.fitted(rng, rows, weights, ess), names)

    @property
    def support(self) -> dict[str, Any]:
        """The NumPyro constraint of each parameter that varies."""
        found = {}
        for part in self.codec.parts:
            low, high = part.support.low, part.support.high
            found[part.name] = part.support.transform().codomain
            if part.whole and low is not None and high is not None:
                found[part.name] = constraints.integer_interval(
                    np.add(low, 0.5).astype(int), np.add(high, -0.5).astype(int)
                )
            elif part.whole:
                least = np.add(-(2**30) if low is None else low, 0.5).astype(int)
                found[part.name] = constraints.integer_greater_than(least)
        return found

    def sample(self, key: Key) -> Params:
        """One draw."""
        first, second = jax.random.split(key)
        shares, means, factors = map(jnp.asarray, dataclasses.astuple(self.mixture))
        chosen = jax.random.categorical(first, jnp.log(shares))
        row = means[chosen] + times(factors[chosen], jax.random.normal(second, means.shape[1:]))
        values = self.codec.decode(row)
        return {name: values[name] for name in self.names}

    def log_prob(self, params: Params) -> jax.Array:
        """The log density; the values may have leading axes."""
        values, lead = self.codec.check(params)
        return over_leading(self._log_prob, len(lead))(values)

    @functools.cached_property
    def _log_prob(self) -> Any:
        mixture = self.mixture
        constant = mixture.log_volumes + mixture.means.shape[1] / 2 * math.log(2 * math.pi)
        offsets, means, inverses = as_floats(
            (np.log(mixture.shares) - constant, mixture.means, np.linalg.inv(mixture.factors))
        )

        def of_rows(rows: Array) -> jax.Array:
            squares = jnp.sum(times(inverses, rows[:, None] - means) ** 2, axis=-1)
            return jax.nn.logsumexp(offsets - squares / 2, axis=-1)

        return jax.jit(functools.partial(self.codec.log_prob, of_rows))

    def mode(self) -> Params:
        """The highest point, by ever finer random steps from the best of many draws."""
        rng, mixture = np.random.default_rng(0), self.mixture
        height = jax.jit(lambda rows: jax.vmap(self._log_prob)(self.codec.decode(rows)))
        rows = np.concatenate([mixture.means, mixture.sample(rng, 4000, np.dtype(float))])
        for step in range(_CLIMBS + 1):
            best = rows[np.argmax(in_chunks(height, as_floats(rows)))]
            first, second = (rng.permutation(mixture.sample(rng, 4095, best.dtype)) for _ in "ab")
            lengths = 0.8**step * rng.random((4095, 1)) ** 2
            rows = np.vstack([best, best + lengths * (first - second)])
        values = self.codec.decode(as_floats(best))
        return {name: values[name] for name in self.names}


def fit_density(posterior: Posterior) -> Density:
    """`Density.of`, for the layers below."""
    return Density.of(posterior)
