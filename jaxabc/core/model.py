"""The model: a prior, a simulator, and what is kept of each simulated data set."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core import datasets
from jaxabc.core.checks import check_count
from jaxabc.core.inspection import Signature, inspect_model
from jaxabc.core.priors import Params, as_prior
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.status import ModelError
from jaxabc.core.summaries import Selection, flatten, layout_names, named_leaves
from jaxabc.core.supports import Support


@runtime_checkable
class Augmentation(Protocol):
    """A simulator's latent state, with local moves (Marjoram et al. 2003).

    `mcmc` and `smc(method="moves")` keep the latent state with the parameters, and change it a
    little at a time instead of simulating afresh.
    """

    @property
    def moves_per_sweep(self) -> int:
        """About how many moves renew the latent state once."""

    def init(self, key: Any, params: Params) -> Any:
        """A draw of the latent state from p(latent | params)."""

    def data(self, params: Params, latent: Any) -> Any:
        """The data that the state determines, as `summary` and `record` take them."""

    def move(self, key: Any, params: Params, latent: Any, step: Any) -> tuple[Params, Any, Any]:
        """Propose new parameters and a new state, and give the log of the ratio

            p(latent' | params') q(back) / (p(latent | params) q(forth)).

        The sampler adds the prior of the parameters. `step` counts the moves and is the same in
        all chains, so `lax.switch(step % kinds, ...)` runs only one kind of move.
        """


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A prior and a simulator. Make it once: compiled programs are cached by the object.

    Attributes:
        prior: A dict of NumPyro distributions; or, for dependent parameters, an object with
            `sample(key) -> dict` and `log_prob(params)`, which must be −inf outside the support.
            That object may also have `support`, a dict of NumPyro constraints.
        simulator: `simulator(key, params) -> data`: a pure JAX function that gives any pytree.
        summary: `summary(data)` gives a vector, or a dict of named values, flattened in the order
            written. By default, the data themselves.
        record: `record(data) -> dict`: latent values to keep with each draw.
        augmented: An `Augmentation`, for samplers that can move the latent state.
        cpu_batch_size: How many simulations a CPU core runs at once. By default it is chosen from
            the simulator's memory.
    """

    prior: Any
    simulator: Callable[[Any, Params], Any]
    summary: Callable[[Any], Any] | None = None
    record: Callable[[Any], Mapping[str, Any]] | None = None
    _: dataclasses.KW_ONLY
    augmented: Augmentation | None = None
    cpu_batch_size: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "prior", as_prior(self.prior))
        object.__setattr__(self, "_signatures", {})
        for name in ("simulator", "summary", "record"):
            part = getattr(self, name)
            if not callable(part) and (part is not None or name == "simulator"):
                raise ModelError(f"{name} must be a function; got {type(part).__name__}.")
        if self.augmented is not None and not isinstance(self.augmented, Augmentation):
            raise ModelError("augmented must have init, data, move and moves_per_sweep.")
        if self.cpu_batch_size is not None:
            check_count("cpu_batch_size", self.cpu_batch_size)

    def replace(self, **changes: Any) -> "Model":
        """A new model with some parts changed."""
        return dataclasses.replace(self, **changes)

    def signature(self, key: Any = None) -> Signature:
        """The shapes of one simulation. The first call traces the model and checks it."""
        cache: dict[Any, Signature] = vars(self)["_signatures"]
        if float_dtype() not in cache:
            cache[float_dtype()] = inspect_model(self, key)
        return cache[float_dtype()]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters, in the order written."""
        return tuple(self.signature().params)

    @property
    def record_names(self) -> tuple[str, ...]:
        """The records, in the order written."""
        return tuple(self.signature().records)

    @functools.cached_property
    def summary_names(self) -> tuple[str, ...]:
        """A name for each element of the summary vector."""
        if isinstance(self.summary, Selection):
            return self.summary.names
        return layout_names(self.signature().summaries)

    @functools.cached_property
    def supports(self) -> dict[str, Support]:
        """Where each parameter lives."""
        declared = getattr(self.prior, "support", {})
        shapes = self.signature().params
        return {name: Support.among(declared, name, x.dtype) for name, x in shapes.items()}

    def summarize(self, data: Any) -> jax.Array:
        """The summary vector of a data set: what the samplers take as `observed`.

        Args:
            data: In the form that the simulator gives. For a dict of arrays, a data frame will do,
                and is read by column name. Masked and null values become NaN. Parts that the
                summary does not read may be left out.

        Raises:
            ValueError: If a name is misspelt, or 32 bits would change the values. Data of another
                size than the simulator's only get a warning.
        """
        if isinstance(self.summary, Selection):
            return self.summary.model.summarize(data)[np.array(self.summary.places)]
        form = self.signature().data
        return datasets.summarize(self._summary_vector, data, form, raw=self.summary is None)

    def _summary_vector(self, data: Any) -> jax.Array:
        """The summary vector of a simulated data set, which needs no checking."""
        leaves = dict(named_leaves(data if self.summary is None else self.summary(data)))
        written = [name for name, _ in self.signature().summaries] if len(leaves) > 1 else []
        return flatten([leaves[n] for n in (written if set(written) == set(leaves) else leaves)])

    def observe(self, data: Any) -> tuple[jax.Array, dict[str, jax.Array]]:
        """The summary vector and the records of one simulated data set."""
        records = {} if self.record is None else self.record(data)
        return self._summary_vector(data), {name: jnp.asarray(x) for name, x in records.items()}

    def __repr__(self) -> str:
        name = getattr(self.simulator, "__name__", type(self.simulator).__name__)
        prior = list(self.prior) if isinstance(self.prior, Mapping) else type(self.prior).__name__
        return f"Model(prior={prior}, simulator={name})"


def check_model(model: Any, key: Any) -> Model:
    """Return `model` once it has been traced with this kind of key."""
    if not isinstance(model, Model):
        hint = "; call it first, as in models.sequences()" if callable(model) else ""
        raise TypeError(f"model must be a jaxabc.Model; got {type(model).__name__}{hint}.")
    model.signature(key)
    return model
