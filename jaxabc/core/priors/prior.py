"""Priors: a dict of distributions, a NumPyro function, or an object of the user's own."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import DTypeLike

from jaxabc.core.arguments import suggest
from jaxabc.core.priors.families import (
    Family,
    bounds_of,
    draw,
    is_regular,
    log_density,
    support_of,
    unwrapped,
)
from jaxabc.core.priors.from_scipy import is_from_scipy, translated
from jaxabc.core.pytrees import evaluate_now, float_dtype, is_traced
from jaxabc.core.rng.threefry import as_key
from jaxabc.core.settings import usual_settings
from jaxabc.core.status import ModelError
from jaxabc.core.types import Key, PriorLike

Params = dict[str, Any]

_SURVEYED, _MOST_WRONG = 8192, 0.005


class IndependentPrior(Mapping[str, Any]):
    """Independent named distributions. It reads like the dict that it was made from."""

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        if not distributions:
            raise ModelError("The prior has no parameter. Write, say, {'mu': dist.Normal(0, 1)}.")
        distributions = {n: translated(x, f"The prior of {n!r}") for n, x in distributions.items()}
        for name, item in distributions.items():
            if not isinstance(name, str):
                raise ModelError(f"Parameter names must be strings; got {name!r}.")
            if not isinstance(item, Family):
                raise ModelError(
                    f"The prior of {name!r} must be a NumPyro distribution, or a frozen SciPy one, "
                    f"such as numpyro.distributions.Normal(0, 1); got {item!r}."
                )
        self._distributions, self._checked = dict(distributions), False

    def __getitem__(self, name: str) -> Any:
        return self._distributions[name]

    def __iter__(self) -> Any:
        return iter(self._distributions)

    def __len__(self) -> int:
        return len(self._distributions)

    def __hash__(self) -> int:
        return hash(tuple(self.items()))

    @property
    def support(self) -> dict[str, Any]:
        """The NumPyro constraint of each parameter."""
        return {name: support_of(item) for name, item in self.items()}

    def check(self) -> None:
        """Refuse, by name, a distribution that cannot be drawn from as it is written."""
        if not self._checked:
            for name, item in self.items():
                check_arguments(name, item)
                if not is_regular(item) and type(unwrapped(item)) not in (dist.Delta, dist.Gamma):
                    _check_draws(name, item)
        self._checked = True

    def sample(self, key: Key) -> Params:
        """One draw of every parameter."""
        return {name: draw(item, key, stream=i) for i, (name, item) in enumerate(self.items())}

    def log_prob(self, params: Params) -> jax.Array:
        """The joint log density; −inf outside the support."""
        return sum((log_density(item, params[name]) for name, item in self.items()), jnp.zeros(()))


@usual_settings()
def draws_of(sample: Callable[[Any], Any], count: int = _SURVEYED) -> Any:
    """NumPy draws of `sample(key)`, always the same; None if it closes over tracers."""
    words = np.random.default_rng(0).integers(0, 2**32, (count, 2), np.uint32)
    return evaluate_now(jax.vmap(lambda words: sample(as_key(words))), words)


def family_draws(family: Family) -> np.ndarray | None:
    """`draws_of` one distribution."""
    return _family_draws(family, float_dtype())


@functools.lru_cache(maxsize=32)
def _family_draws(family: Family, precision: DTypeLike) -> np.ndarray | None:
    return draws_of(functools.partial(draw, family, stream=0))


def check_arguments(name: str, family: Family) -> None:
    """Refuse a distribution that is improper, or whose bounds are in the wrong order."""
    base = unwrapped(family)
    if isinstance(base, dist.ImproperUniform | dist.Unit):
        raise ModelError(
            f"The prior of {name!r} is {type(base).__name__}, which cannot be drawn from, and ABC "
            "starts by simulating draws of the prior. Use a wide proper one, such as "
            "dist.Normal(0, 100) or dist.LogUniform(1e-6, 1e6)."
        )
    low, high = getattr(base, "low", None), getattr(base, "high", None)
    if low is None or high is None or is_traced((low, high)):
        return
    low, high = np.asarray(low), np.asarray(high)
    if not np.all(low <= high):
        raise ModelError(
            f"The prior of {name!r} has low={low} above high={high}, so its draws leave its "
            "support. NumPyro's Uniform takes the two ends, not SciPy's start and width."
        )
    if isinstance(base, dist.Uniform | dist.LogUniform) and not np.isfinite(high - low).all():
        raise ModelError(f"The prior of {name!r} is uniform over no finite range; give it one.")


def _check_draws(name: str, family: Family) -> None:
    try:
        draws = family_draws(family)
    except NotImplementedError:
        raise ModelError(
            f"The prior of {name!r}, {type(unwrapped(family)).__name__}, cannot be drawn from."
        ) from None
    low, high = bounds_of(support_of(family))
    if draws is None or is_traced((low, high)):
        return
    low, high = np.asarray(low), np.asarray(high)
    slack = 1e-5 * np.abs(draws)
    with np.errstate(invalid="ignore"):
        wrong = np.isnan(draws) | (draws + slack < low) | (draws - slack > high)
    if wrong.mean() > _MOST_WRONG:
        raise ModelError(
            f"The draws of the prior of {name!r} leave its support, from {low} to {high}: "
            f"{wrong.mean():.0%} are outside it, such as {draws[wrong][0]:.6g}. Check its "
            "arguments; NumPyro cannot draw from the far tail of a truncated distribution."
        )


def as_prior(prior: Any) -> Any:
    """An object with `sample(key)` and `log_prob(params)`."""
    from jaxabc.core.sites.prior import SitePrior, prior_from  # It builds on this module.

    if isinstance(prior, SitePrior):
        return prior.current()
    if isinstance(prior, dist.Distribution) or is_from_scipy(prior):
        raise ModelError("Name the prior's parameters: write prior={'theta': distribution}.")
    if all(callable(getattr(prior, name, None)) for name in ("sample", "log_prob")):
        return prior
    if isinstance(prior, Mapping):
        return IndependentPrior(prior)
    if callable(prior):
        return prior_from(prior).current()
    raise ModelError(
        "The prior must be a dict of distributions, a NumPyro function, or an object with "
        f"sample(key) and log_prob(params); got {type(prior).__name__}."
    )


def replace_prior(default: Mapping[str, Any], prior: PriorLike | None) -> PriorLike:
    """A built-in model's prior: `default`, with the entries of a dict `prior` in place of its own.

    A prior object replaces the whole of it.
    """
    if prior is None:
        return dict(default)
    if not isinstance(prior, Mapping):
        return prior
    for name in prior:
        if name not in default:
            raise ModelError(f"The model has no parameter {name!r}. {suggest(name, default)}")
    return {**default, **prior}
