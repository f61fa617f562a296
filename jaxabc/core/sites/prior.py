"""The parameter sites of a NumPyro function, as a prior."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from jaxabc.core.model.captures import captures, changes
from jaxabc.core.priors.families import log_density, support_of
from jaxabc.core.priors.prior import IndependentPrior, Params
from jaxabc.core.pytrees import float_dtype, is_traced
from jaxabc.core.settings import usual_settings
from jaxabc.core.sites.program import ANY_KEY, Program
from jaxabc.core.sites.running import Plan, Site
from jaxabc.core.types import Key

_UNUSED_KEY = np.zeros(2, np.uint32)


class SitePrior:
    """The prior of the sites `names`. `derived` are those that `derive` gives."""

    def __init__(self, program: Program, names: tuple[str, ...], derived: tuple[str, ...]) -> None:
        self.program, self.names, self.derived = program, names, derived
        self._seen = captures(program), float_dtype()

    def _sites(self, params: Params, names: tuple[str, ...]) -> dict[str, Site]:
        given = {name: params[name] for name in self.names}
        return self.program.run(_UNUSED_KEY, Plan(given, until=names))

    def derive(self, params: Params) -> Params:
        """The deterministic sites' values at these parameters."""
        sites = self._sites(params, self.derived) if self.derived else {}
        return {name: jnp.asarray(sites[name]["value"]) for name in self.derived}

    def current(self) -> "SitePrior":
        """This prior; or a new one, if a value that its function reads has changed."""
        seen, precision = self._seen
        if precision == float_dtype() and not changes(seen, captures(self.program)):
            return self
        return prior_of(self.program, self.names, self.derived)


class DependentSites(SitePrior):
    """Sites that depend on each other. `support` leaves out those whose bounds do."""

    support: dict[str, Any]

    def sample(self, key: Key) -> Params:
        """One draw of every parameter."""
        sites = self.program.run(key, Plan(until=self.names))
        return {name: sites[name]["value"] for name in self.names}

    def log_prob(self, params: Params) -> jax.Array:
        """The joint log density; −inf outside the support."""
        sites = self._sites(params, self.names)
        terms = [log_density(sites[name]["fn"], params[name]) for name in self.names]
        total = sum(terms, jnp.zeros(()))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


class IndependentSites(SitePrior, IndependentPrior):
    """Sites that do not, and so are served as a dict of distributions is."""

    def __init__(
        self, program: Program, families: dict[str, Distribution], derived: tuple[str, ...]
    ) -> None:
        SitePrior.__init__(self, program, tuple(families), derived)
        IndependentPrior.__init__(self, families)


@usual_settings()
def prior_of(program: Program, names: tuple[str, ...], derived: tuple[str, ...] = ()) -> SitePrior:
    """The prior of these sites."""
    families: dict[str, Distribution] = {}
    supports: dict[str, Any] = {}

    def trace(key: Key) -> None:
        with jax.ensure_compile_time_eval():  # Then only what depends on a draw is a tracer.
            sites = program.run(key, Plan(until=names))
            families.update({name: sites[name]["fn"] for name in names})
            supports.update({name: support_of(family) for name, family in families.items()})

    jax.eval_shape(trace, ANY_KEY)
    if not is_traced(families):
        return IndependentSites(program, families, derived)
    prior = DependentSites(program, names, derived)
    prior.support = {name: own for name, own in supports.items() if not is_traced(own)}
    return prior


@functools.lru_cache(maxsize=16)
def prior_from(function: Callable[[], Any]) -> SitePrior:
    """The prior that is all of a function; cached, so that using it again compiles nothing."""
    program = Program.of(function, (), {})
    roles = program.roles(observed=())
    return prior_of(program, roles.parameters, roles.records)
