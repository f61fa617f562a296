"""Parameters as one unconstrained vector, on which a Gaussian proposal suits any prior.

`layouts` maps vectors onto each kind of support, and `charts` puts the prior's density on them.
The common distributions need no more. For any other prior, `survey` fits the chart to its draws.
"""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxabc.core.model.model import Model, template_of, with_arrays
from jaxabc.core.priors import families
from jaxabc.core.priors.families import Family, PointMassMixture
from jaxabc.core.priors.prior import IndependentPrior, Params, draws_of, family_draws
from jaxabc.core.pytrees import float_dtype, fold
from jaxabc.core.rng.keys import derive
from jaxabc.core.space.charts import AtomChart, Chart, DensityChart
from jaxabc.core.space.layouts import Fixed, layout_of
from jaxabc.core.space.survey import surveyed
from jaxabc.core.types import Key

_UNSURVEYED = "_unsurveyed"


def _traced_once(method: Callable[..., Any]) -> Callable[..., Any]:
    """A prior can take a second to trace, and a run has a dozen programs that read it."""

    @functools.wraps(method)
    def cached(space: "Space", *args: Any) -> Any:
        cache, name = vars(space.model).setdefault("_charts", {}), (method, float_dtype())
        if name not in cache:
            cache[name] = jax.jit(functools.partial(method, space))
        return cache[name](*args)

    return cached


@dataclasses.dataclass(frozen=True)
class Space:
    """The map between a model's parameters and *points*, with the prior's density on points."""

    model: Model

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", template_of(self.model))

    @property
    def _charts(self) -> dict[tuple[str, ...], Chart]:
        cache = vars(self.model).setdefault("_charts", {})
        if float_dtype() not in cache:
            cache[float_dtype()] = _make_charts(self.model)
        return cache[float_dtype()]

    def _pieces(self, point: jax.Array) -> Iterator[tuple[Chart, jax.Array]]:
        start = 0
        for chart in self._charts.values():
            yield chart, point[start : (start := start + chart.size)]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(chart.size for chart in self._charts.values())

    @property
    def logits(self) -> np.ndarray:
        """Which coordinates are just the logit of a parameter's place between two bounds."""
        return np.concatenate([chart.logits for chart in self._charts.values()])

    @property
    def spreads(self) -> np.ndarray:
        """The prior's sd in each coordinate that was surveyed, and infinity in the others."""
        each = [(getattr(chart, "spreads", None), chart.size) for chart in self._charts.values()]
        return np.concatenate([np.full(size, np.inf) if x is None else x for x, size in each])

    @_traced_once
    def encode(self, key: Key, params: Params) -> jax.Array:
        """A point for `params`; where several stand for them, one drawn as the prior would."""
        keys = (derive(key, i) for i in itertools.count())
        pieces = [
            chart.encode([next(keys) for _ in names], params)
            for names, chart in self._charts.items()
        ]
        return jnp.concatenate(pieces).astype(float_dtype())

    @_traced_once
    def decode(self, point: jax.Array) -> Params:
        """The parameters at a point."""
        parts = (chart.decode(piece).items() for chart, piece in self._pieces(point))
        return self.cast(dict(itertools.chain(*parts)))

    def cast(self, params: Params) -> Params:
        """`params` with the types and shapes of the prior's own draws."""
        shapes = self.model.signature().params
        return {
            name: jnp.asarray(params[name]).astype(x.dtype).reshape(x.shape)
            for name, x in shapes.items()
        }

    @_traced_once
    def log_prior(self, params: Params) -> jax.Array:
        """The prior's log density of the parameters; −inf, never NaN, outside the support."""
        value = _log_prob(self.model.prior, params)
        if isinstance(self.model.prior, IndependentPrior):
            return value
        return value - sum(getattr(chart, "log_constant", 0) for chart in self._charts.values())

    @_traced_once
    def log_density(self, point: jax.Array) -> jax.Array:
        """The prior's log density of a point."""
        value = sum(chart.log_density(piece) for chart, piece in self._pieces(point))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf).astype(float_dtype())

    def contains(self, params: Params, point: jax.Array | None = None) -> jax.Array:
        """Whether the prior allows `params`, at less cost than its density where that can be.

        Their `point`, if they have one, still tells where their own density has overflowed.
        """
        prior = self.model.prior
        if _is_regular(prior):
            return _inside(prior, params)
        return (_log_prob(prior, params) if point is None else self.log_density(point)) > -jnp.inf


def unsurveyed(model: Model) -> Model:
    """`model` with each parameter on the plain map onto its declared support, as the points in a
    checkpoint of format version 1 are."""
    if _is_regular(model.prior):
        return model
    plain = copy.copy(template_of(model))
    vars(plain).update({_UNSURVEYED: True, "_charts": {}})
    return with_arrays(plain, jax.tree.leaves(model))


def _is_regular(prior: Any) -> bool:
    return isinstance(prior, IndependentPrior) and all(map(families.is_regular, prior.values()))


def _inside(prior: Any, params: Params) -> jax.Array:
    inside = jnp.array(True)
    declared = getattr(prior, "support", {})
    for name, value in params.items():
        inside &= fold(jnp.logical_and, jnp.ravel(jnp.isfinite(value)))
        if name in declared and not constraints.is_dependent(declared[name]):
            inside &= fold(jnp.logical_and, jnp.ravel(declared[name](value)))
    return inside


def _log_prob(prior: Any, params: Params) -> jax.Array:
    """A density may be infinite at a bound, but never NaN."""
    value = jnp.sum(prior.log_prob(params)).astype(float_dtype())
    return jnp.where(_inside(prior, params) & ~jnp.isnan(value), value, -jnp.inf)


def _make_charts(model: Model) -> dict[tuple[str, ...], Chart]:
    prior, forms, plain = model.prior, model.signature().params, _UNSURVEYED in vars(model)
    if isinstance(prior, IndependentPrior):
        return {(name,): _of_family(name, form, prior[name], plain) for name, form in forms.items()}
    with jax.ensure_compile_time_eval():
        declared = dict(getattr(prior, "support", {}))
    vectors = [name for name, form in forms.items() if form.ndim and name not in declared]
    if plain and vectors and (draws := draws_of(prior.sample, 4)) is not None:
        for name in vectors:
            if draws[name].min() >= 0 and np.allclose(draws[name].sum(axis=-1), 1):
                declared[name] = constraints.simplex
    layouts = {n: layout_of(x, declared.get(n, constraints.real)) for n, x in forms.items()}
    chart = DensityChart(forms, layouts, functools.partial(_log_prob, prior))
    declared = {name: x for name, x in declared.items() if not constraints.is_dependent(x)}
    return {tuple(forms): chart if plain else surveyed(chart, draws_of(prior.sample), declared)}


def _of_family(name: str, form: jax.ShapeDtypeStruct, family: Family, plain: bool) -> Chart:
    base = family if plain else families.unwrapped(family)
    atoms = families.atoms_of(family)
    if atoms is not None and (isinstance(family, PointMassMixture) or not plain):
        rest = atoms.rest and _of_family(name, form, atoms.rest.expand(form.shape), plain)
        return AtomChart(name, form, atoms, rest)
    if isinstance(base, dist.Delta):
        return DensityChart({name: form}, {name: Fixed(form.shape, base.v)}, lambda _: 0.0)
    with jax.ensure_compile_time_eval():
        support = family.support if plain else families.support_of(family)
    layouts = {name: layout_of(form, support)}
    chart = DensityChart({name: form}, layouts, lambda x: families.log_density(family, x[name]))
    if plain or families.is_regular(family):
        return chart
    draws = family_draws(family)
    return surveyed(chart, None if draws is None else {name: draws}, {name: support})
