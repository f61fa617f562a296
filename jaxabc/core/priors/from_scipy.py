"""SciPy's frozen distributions as their equals in NumPyro.

They are known by their attributes, since `scipy.stats` is slow to import. The arguments may be
tracers, as those of a proposal around a particle are.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import DTypeLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import AffineTransform

from jaxabc.core.pytrees import float_dtype, is_traced
from jaxabc.core.status import ModelError
from jaxabc.core.types import Array, Key, Scalar

Maker = Callable[..., Distribution]
_MOST_LISTED = 10_000


class Shifted(Distribution):
    """A distribution of whole numbers, plus a whole number."""

    pytree_data_fields = ("unshifted", "shift")

    def __init__(self, unshifted: Distribution, shift: Any) -> None:
        self.unshifted, self.shift = unshifted, shift
        super().__init__(np.broadcast_shapes(unshifted.batch_shape, np.shape(shift)))

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        own = self.unshifted.support
        low = getattr(own, "lower_bound", 0) + self.shift
        if own is constraints.boolean or hasattr(own, "upper_bound"):
            return constraints.integer_interval(low, getattr(own, "upper_bound", 1) + self.shift)
        return constraints.integer_greater_than(low)

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.unshifted.expand(self.batch_shape).sample(key, sample_shape) + self.shift

    def log_prob(self, value: Array) -> jax.Array:
        return self.unshifted.log_prob(value - self.shift)


def _is(value: object, number: float) -> bool:
    return not is_traced(value) and bool(np.all(np.asarray(value) == number))


def _moved(base: Distribution, loc: Scalar, scale: Scalar = 1.0) -> Distribution:
    """That of loc + scale × a draw of `base`."""
    if _is(loc, 0) and _is(scale, 1):
        shapes = (base.batch_shape, np.shape(loc), np.shape(scale))
        return (
            base
            if base.batch_shape == np.broadcast_shapes(*shapes)
            else base.expand(np.broadcast_shapes(*shapes))
        )
    transform = AffineTransform(loc, scale, domain=base.support)
    if isinstance(base, dist.FoldedDistribution):  # Bare, its fold would be taken for a bijection.
        base = dist.Independent(base, 0)
    return dist.TransformedDistribution(base, transform)


def _standard(make: Maker, sign: int = 1) -> Maker:
    """From a maker of the standard form, which takes only the shapes; or of its mirror image."""
    return lambda *args: _moved(make(*args[:-2]), args[-2], sign * args[-1])


def _scaled(make: Maker) -> Maker:
    """From a maker that takes the shapes and the scale."""
    return lambda *args: _moved(make(*args[:-2], args[-1]), args[-2])


def _truncated_normal(a: Scalar, b: Scalar, loc: Scalar, scale: Scalar) -> Distribution:
    low, high = (None if _is(abs(x), math.inf) else loc + scale * x for x in (a, b))
    return dist.TruncatedNormal(loc, scale, low=low, high=high)


def _von_mises(kappa: Scalar, loc: Scalar, scale: Scalar) -> Distribution:
    if not _is(scale, 1):
        raise ValueError("on a circle, the scale must be 1")
    return dist.VonMises(loc, kappa)


# Each takes SciPy's shapes, in SciPy's order, and then loc and scale.
_CONTINUOUS: dict[str, Maker] = {
    "arcsine": _standard(lambda: dist.Beta(0.5, 0.5)),
    "beta": _standard(dist.Beta),
    "burr": _scaled(lambda c, d, scale: dist.Dagum(d, c, scale)),
    "cauchy": dist.Cauchy,
    "chi2": _scaled(lambda df, scale: dist.Gamma(df / 2, 0.5 / scale)),
    "erlang": _scaled(lambda a, scale: dist.Gamma(a, 1 / scale)),
    "expon": _scaled(lambda scale: dist.Exponential(1 / scale)),
    "fisk": _scaled(lambda c, scale: dist.Dagum(1.0, c, scale)),
    "foldcauchy": _scaled(lambda c, s: dist.FoldedDistribution(dist.Cauchy(c * s, s))),
    "foldnorm": _scaled(lambda c, s: dist.FoldedDistribution(dist.Normal(c * s, s))),
    "gamma": _scaled(lambda a, scale: dist.Gamma(a, 1 / scale)),
    "gibrat": _scaled(lambda scale: dist.LogNormal(jnp.log(scale), 1.0)),
    "gompertz": _scaled(lambda c, scale: dist.Gompertz(c, 1 / scale)),
    "gumbel_l": _standard(dist.Gumbel, -1),
    "gumbel_r": dist.Gumbel,
    "halfcauchy": _scaled(dist.HalfCauchy),
    "halfnorm": _scaled(dist.HalfNormal),
    "hypsecant": dist.SoftLaplace,
    "invgamma": _scaled(dist.InverseGamma),
    "laplace": dist.Laplace,
    "laplace_asymmetric": lambda kappa, loc, scale: dist.AsymmetricLaplace(loc, scale, kappa),
    "levy": dist.Levy,
    "logistic": dist.Logistic,
    "lognorm": _scaled(lambda s, scale: dist.LogNormal(jnp.log(scale), s)),
    "loguniform": _scaled(lambda a, b, scale: dist.LogUniform(a * scale, b * scale)),
    "lomax": lambda c, loc, scale: _moved(dist.Pareto(scale, c), loc - scale),
    "norm": dist.Normal,
    "pareto": _scaled(lambda b, scale: dist.Pareto(scale, b)),
    "powerlaw": _standard(lambda a: dist.Beta(a, 1.0)),
    "rayleigh": _scaled(lambda scale: dist.Weibull(2**0.5 * scale, 2.0)),
    "reciprocal": _scaled(lambda a, b, scale: dist.LogUniform(a * scale, b * scale)),
    "t": dist.StudentT,
    "truncnorm": _truncated_normal,
    "truncpareto": _scaled(lambda b, c, s: dist.DoublyTruncatedPowerLaw(-b - 1, s, c * s)),
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "vonmises": _von_mises,
    "weibull_max": _standard(lambda c: dist.Weibull(1.0, c), -1),
    "weibull_min": _scaled(lambda c, scale: dist.Weibull(scale, c)),
}


def _whole(value: Any) -> Any:
    if is_traced(value):
        return value.astype(int)
    if np.any(np.asarray(value) % 1):
        raise ValueError(f"{value} must be a whole number")
    return np.asarray(value).astype(np.int32)


def _shifted(make: Maker, first: int = 0) -> Maker:
    """From a maker, which takes the shapes, of the distribution that counts from 0 not `first`."""

    def shifted(*args: Any) -> Distribution:
        base, shift = make(*args[:-1]), _whole(args[-1] + first)
        return base if _is(shift, 0) and not np.ndim(shift) else Shifted(base, shift)

    return shifted


# Each takes SciPy's shapes and then loc.
_DISCRETE: dict[str, Maker] = {
    "bernoulli": _shifted(dist.BernoulliProbs),
    "betabinom": _shifted(lambda n, a, b: dist.BetaBinomial(a, b, _whole(n))),
    "betanbinom": _shifted(lambda n, a, b: dist.BetaNegativeBinomial(b, a, n)),
    "binom": _shifted(lambda n, p: dist.BinomialProbs(p, _whole(n))),
    "geom": _shifted(dist.GeometricProbs, first=1),
    "nbinom": _shifted(lambda n, p: dist.GammaPoisson(n, p / (1 - p))),
    "planck": _shifted(lambda rate: dist.GeometricProbs(-jnp.expm1(-rate))),
    "poisson": _shifted(dist.Poisson),
    "randint": lambda low, high, loc: dist.DiscreteUniform(
        _whole(low + loc), _whole(high + loc) - 1
    ),
}


def _root(matrix: Array) -> np.ndarray:
    return np.linalg.cholesky(np.atleast_2d(matrix))


def _normal(frozen: Any) -> Distribution:
    root = _root(frozen.cov)
    if frozen.dim == 1:  # SciPy's draws are then numbers.
        return dist.Normal(frozen.mean[0], root[0, 0])
    return dist.MultivariateNormal(frozen.mean, scale_tril=root)


# Each takes the object itself, and is found by the name of its class.
_OTHERS: dict[str, Maker] = {
    "dirichlet": lambda x: dist.Dirichlet(np.asarray(x.alpha, float)),
    "dirichlet_multinomial": lambda x: dist.DirichletMultinomial(
        np.asarray(x.alpha, float), _whole(x.n)
    ),
    "invwishart": lambda x: dist.InverseWishart(float(x.df), scale_tril=_root(x.scale)),
    "matrix_normal": lambda x: dist.MatrixNormal(x.mean, _root(x.rowcov), _root(x.colcov)),
    "multinomial": lambda x: dist.MultinomialProbs(np.asarray(x.p, float), _whole(x.n)),
    "multivariate_normal": _normal,
    "multivariate_t": lambda x: dist.MultivariateStudentT(float(x.df), x.loc, _root(x.shape)),
    "wishart": lambda x: dist.Wishart(float(x.df), scale_tril=_root(x.scale)),
    "Binomial": lambda x: dist.BinomialProbs(x.p, _whole(x.n)),
    "Logistic": lambda x: dist.Logistic(0.0, 1.0),
    "Normal": lambda x: dist.Normal(x.mu, x.sigma),
    "StandardNormal": lambda x: dist.Normal(0.0, 1.0),
    "Uniform": lambda x: dist.Uniform(x.a, x.b),
}


def is_from_scipy(value: object) -> bool:
    """Whether `value` is one of SciPy's distributions, frozen or not."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def translated(value: Any, what: str) -> Any:
    """The NumPyro distribution that equals a frozen SciPy one; any other `value` as it is.

    Raises:
        ModelError: If it has no equal. `what` begins the message, as in "The prior of 'mu'".
    """
    if not is_from_scipy(value):
        return value
    is_fixed = not is_traced((getattr(value, "args", ()), getattr(value, "kwds", {})))
    try:
        with jax.ensure_compile_time_eval():
            return (_remembered if is_fixed else _translated)(value, float_dtype())
    except ValueError as error:
        raise ModelError(f"{what} is scipy.stats.{_name(value)}: {error}.") from None


def _name(value: Any) -> str:
    name = getattr(getattr(value, "dist", value), "name", None)
    return name or type(value).__name__.removesuffix("_frozen").removesuffix("_gen")


def _translated(value: Any, precision: DTypeLike) -> Distribution:
    name, family = _name(value), getattr(value, "dist", value)
    is_own = type(family).__module__.startswith("scipy.stats")
    if is_own and hasattr(family, "xk"):
        return _listed(family, _arguments(value, ["loc"])[0] if family is not value else 0)
    if is_own and type(value).__name__.endswith("_gen"):
        raise ValueError(f"call it with its arguments, as in scipy.stats.{name}(...)")
    if is_own and name in _CONTINUOUS:
        return _CONTINUOUS[name](*_arguments(value, ["loc", "scale"]))
    if is_own and name in _DISCRETE:
        return _DISCRETE[name](*_arguments(value, ["loc"]))
    if is_own and name in _OTHERS:
        return _OTHERS[name](value)
    raise ValueError(
        "NumPyro has no equal of it. Choose another, or give the prior as an object with "
        "sample(key) and log_prob(params), written in JAX"
    )


_remembered = functools.lru_cache(maxsize=256)(_translated)  # So that nothing compiles twice.


def _arguments(frozen: Any, more: list[str]) -> list[Any]:
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), *more]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    if not is_traced(given) and np.isnan(frozen.support()).any():
        shown = ", ".join(f"{name}={given[name]}" for name in names)
        raise ValueError(f"it is not defined for {shown}")
    return [x if is_traced(x) else np.asarray(x, float)[()] for x in map(given.get, names)]


def _listed(family: Any, loc: Scalar) -> Distribution:
    """That of `rv_discrete(values=...)`."""
    values = _whole(family.xk)
    if np.ptp(values) >= _MOST_LISTED:
        raise ValueError("its values are too far apart; draw an index, and look the value up")
    chances = np.bincount(values - values.min(), family.pk)
    return _shifted(dist.CategoricalProbs)(chances, loc + values.min())
