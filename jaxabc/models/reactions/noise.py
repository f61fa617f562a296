"""How counts are observed: a draw of the observation, and where there is one its density."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from jaxabc import random
from jaxabc.core.arguments import suggest
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.rng.distributions import sample_distribution
from jaxabc.core.rng.keys import derive
from jaxabc.core.status import ModelError
from jaxabc.core.types import Key, Params

Seen = dict[str, Array]
Kind = str | tuple[str, float | str] | None
NoiseLike = Kind | Mapping[str, Kind] | Callable[..., Any]

_KINDS = {"poisson": 1.0, "binomial": "p", "normal": "sigma"}


@dataclasses.dataclass(frozen=True)
class Named:
    """For each observed quantity, a kind of noise or None, and its one argument."""

    kinds: Mapping[str, tuple[str | None, float | str]]

    def _each(self, counts: Seen, params: Params) -> Any:
        for name, (kind, value) in self.kinds.items():
            yield name, kind, counts[name], params[value] if isinstance(value, str) else value

    def sample(self, key: Key, counts: Seen, params: Params) -> Seen:
        """The observations at all times."""
        seen = {}
        for stream, (name, kind, count, value) in enumerate(self._each(counts, params)):
            if kind == "poisson":
                count = random.poisson(key, value * count, stream=stream)
            elif kind == "binomial":
                count = random.binomial(key, count, value, stream=stream)
            elif kind == "normal":
                count = count + value * random.normal(key, count.shape, stream=stream)
            is_count = kind in ("poisson", "binomial")
            seen[name] = jnp.where(count < 0, jnp.nan, count) if is_count else count
        return seen

    def log_density(self, seen: Seen, counts: Seen, params: Params) -> Seen:
        """Of each observation at one time."""
        found = {}
        for name, kind, count, value in self._each(counts, params):
            x = seen[name]
            if kind == "poisson":
                found[name] = xlogy(x, value * count) - value * count - gammaln(x + 1)
            elif kind == "binomial":
                ways = gammaln(count + 1) - gammaln(x + 1) - gammaln(count - x + 1)
                chance = ways + xlogy(x, value) + xlog1py(count - x, -value)
                found[name] = jnp.where(x <= count, chance, -jnp.inf)
            elif kind == "normal":
                found[name] = jax.scipy.stats.norm.logpdf(x, count, value)
            else:
                found[name] = jnp.where(x == count, 0.0, -jnp.inf)
        return found


@dataclasses.dataclass(frozen=True)
class Distributed:
    """A function `(counts, params)` that gives distributions."""

    function: Callable[[Seen, Params], Any]

    def sample(self, key: Key, counts: Seen, params: Params) -> Seen:
        """The observations at all times."""
        found = _by_name(self.function(counts, params), counts)
        if not all(isinstance(x, dist.Distribution) for x in found.values()):
            raise ModelError(
                "noise(counts, params) must give NumPyro distributions. To draw the observations "
                "yourself, write noise(key, counts, params)."
            )
        pairs = enumerate(found.items())
        return {name: sample_distribution(x, derive(key, i), stream=0) for i, (name, x) in pairs}

    def log_density(self, seen: Seen, counts: Seen, params: Params) -> Seen:
        """Of each observation at one time."""
        found = _by_name(self.function(counts, params), counts)
        return {name: x.log_prob(seen[name]) for name, x in found.items()}


@dataclasses.dataclass(frozen=True)
class Drawn:
    """A function `(key, counts, params)` that gives the observations."""

    function: Callable[[Key, Seen, Params], Any]

    def sample(self, key: Key, counts: Seen, params: Params) -> Seen:
        """The observations at all times."""
        return _by_name(self.function(key, counts, params), counts)

    def log_density(self, seen: Seen, counts: Seen, params: Params) -> Seen:
        """There is none."""
        raise ModelError(
            "A particle filter needs the density of the noise. Write noise(counts, params) to "
            "give NumPyro distributions."
        )


Noise = Named | Distributed | Drawn


def _by_name(result: Any, counts: Seen) -> dict[str, Any]:
    if isinstance(result, Mapping):
        return dict(result)
    if len(counts) > 1:
        raise ModelError(f"noise must give a dict, since {list(counts)} are observed.")
    return dict.fromkeys(counts, result)


def as_noise(noise: NoiseLike, observed: Sequence[str], parameters: Collection[str]) -> Noise:
    """Check the user's `noise=`."""
    if callable(noise):
        needed = [p for p in inspect.signature(noise).parameters.values() if p.default is p.empty]
        if len(needed) not in (2, 3):
            raise ModelError("Write noise(key, counts, params), or noise(counts, params).")
        return Drawn(noise) if len(needed) == 3 else Distributed(noise)
    kinds = noise if isinstance(noise, Mapping) else dict.fromkeys(observed, noise)
    for name in kinds.keys() - set(observed):
        raise ModelError(f"noise names {name!r}, which is not observed. {suggest(name, observed)}")
    return Named({name: _kind(kinds.get(name), parameters) for name in observed})


def _kind(noise: Any, parameters: Collection[str]) -> tuple[str | None, float | str]:
    if noise is None:
        return None, 0.0
    is_pair = isinstance(noise, tuple | list) and len(noise) == 2
    kind = str(noise[0] if is_pair else noise).lower()
    if kind not in _KINDS:
        raise ModelError(f"Unknown noise {noise!r}. {suggest(kind, _KINDS)}")
    value: Any = noise[1] if is_pair else _KINDS[kind]
    if isinstance(value, str) and value not in parameters:
        raise ModelError(
            f"The {kind} noise needs the parameter {value!r}, which the prior lacks. Write "
            f"noise=({kind!r}, VALUE), with a number or one of {list(parameters)}."
        )
    largest = 1 if kind == "binomial" else float(jnp.finfo(float_dtype()).max)
    if not (
        isinstance(value, str) or (isinstance(value, numbers.Real) and 0 < float(value) <= largest)
    ):
        raise ModelError(f"The {kind} noise cannot have the argument {value!r}.")
    return kind, value if isinstance(value, str) else float(value)
