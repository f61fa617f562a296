"""The model: a prior, a simulator, and what is kept of each simulated data set."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxabc.core import upward
from jaxabc.core.arguments import check_count
from jaxabc.core.data import datasets
from jaxabc.core.data.vectors import Selection, flatten, layout_names, named_leaves
from jaxabc.core.model.captures import Captures, captures, changes
from jaxabc.core.model.hosts import HostedSimulator
from jaxabc.core.model.inputs import (
    Inputs,
    arrays_of,
    as_inputs,
    filled,
    form_of,
    same_form,
    shapes_of,
)
from jaxabc.core.model.inspection import Signature, inspect_by_running, inspect_model
from jaxabc.core.priors.prior import IndependentPrior, Params, as_prior
from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.settings import jit_is_disabled, usual_settings
from jaxabc.core.sites.prior import SitePrior
from jaxabc.core.sites.simulator import parts_of
from jaxabc.core.status import ModelError
from jaxabc.core.types import Array, Key, PriorLike, PyTree

_MOST_FORMS = 16


@runtime_checkable
class Augmentation(Protocol):
    """A simulator's latent state, with local moves (Marjoram et al. 2003).

    `mcmc` and `smc(method="moves")` keep the latent state with the parameters, and change it a
    little at a time instead of simulating afresh. If the model has `inputs`, each method gets them
    as a further, last argument.

    Examples:
        >>> class Noise:  # The latent state of x = mu + noise is the noise.
        ...     moves_per_sweep = 1
        ...     def init(self, key, params):
        ...         return jax.random.normal(key)
        ...     def data(self, params, latent):
        ...         return params["mu"] + latent
        ...     def move(self, key, params, latent, step):  # Trade noise for mu; x stays.
        ...         shift = jax.random.normal(key)
        ...         moved = latent - shift
        ...         return {"mu": params["mu"] + shift}, moved, (latent**2 - moved**2) / 2
        >>> isinstance(Noise(), jaxabc.Augmentation)
        True
    """

    @property
    def moves_per_sweep(self) -> int:
        """About how many moves renew the latent state once."""

    def init(self, key: Key, params: Params) -> PyTree:
        """Draw the latent state from p(latent | params).

        Args:
            key: A PRNG key.
            params: The parameters by name.

        Returns:
            The latent state: any pytree of fixed shape.
        """

    def data(self, params: Params, latent: PyTree) -> PyTree:
        """The data that the state determines.

        Args:
            params, latent: The parameters and the latent state.

        Returns:
            The data, as `summary` and `record` take them.
        """

    def move(
        self, key: Key, params: Params, latent: PyTree, step: int | Array
    ) -> tuple[Params, Any, Any]:
        """Propose new parameters and a new state.

        Args:
            key: A PRNG key.
            params, latent: The current parameters and latent state.
            step: The count of moves. It is the same in all chains, so `lax.switch(step % kinds,
                ...)` runs only one kind of move.

        Returns:
            The new parameters, the new state, and the log of the ratio p(latent' | params') q(back)
            / (p(latent | params) q(forth)). The sampler adds the prior of the parameters.
        """


@dataclasses.dataclass
class _Traces:
    """What tracing has found out about a model.

    Attributes:
        signatures: By the type of floats.
        untraced: Under `jax.disable_jit`, the signature of a model that cannot be traced.
        captures: The outside values that its functions read, when it was last found unchanged.
        restless: The paths of those that tracing itself changes, such as a count of calls.
        idle: The paths of those that have changed to no effect.
        successor: The copy that runs in its place, once such a value has changed what it does.
        relatives: The templates that differ from its own only in the form of their inputs.
    """

    signatures: dict[Any, Signature] = dataclasses.field(default_factory=dict)
    untraced: Signature | None = None
    captures: Captures = dataclasses.field(default_factory=dict)
    restless: set[Any] = dataclasses.field(default_factory=set)
    idle: set[Any] = dataclasses.field(default_factory=set)
    successor: "Model | None" = None
    relatives: list["Model"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A prior and a simulator. Make it once: compiled programs are cached by the object.

    It is a pytree, whose leaves are the arrays of its `inputs`.

    Attributes:
        prior: A dict of NumPyro or frozen SciPy distributions. For dependent parameters, a NumPyro
            function of no arguments; or an object with `sample(key) -> dict` and
            `log_prob(params)`, which must be −inf outside the support.
            That object may also have `support`, a dict of NumPyro constraints.
        simulator: `simulator(key, params) -> data`: a pure JAX function that gives any pytree.
        summary: `summary(data)` gives a vector, or a dict of named values, flattened in the order
            written. By default, the data themselves. If it has a method `prepare(data)`,
            `summarize` leaves it to that to check observed data and put them in form.
        record: `record(data) -> dict`: latent values to keep with each draw.
        augmented: An `Augmentation`, for samplers that can move the latent state.
        cpu_batch_size: How many simulations a CPU core runs at once. By default it is guessed from
            the simulator's memory, and a long run measures it.
        inputs: Covariates and large constants, as any pytree. The simulator is then called as
            `simulator(key, params, inputs)`. `replace(inputs=...)` with the same shapes and types
            compiles nothing, and works under `jax.vmap`.

    Examples:
        >>> def simulator(key, params):
        ...     return params["mu"] + jax.random.normal(key, (20,))
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator, lambda x: {"mean": x.mean()})
        >>> model.parameter_names, model.summary_names
        (('mu',), ('mean',))
        >>> model.summarize(np.ones(20)).round(3).tolist()
        [1.0]
    """

    prior: Any
    simulator: Callable[..., Any]
    summary: Callable[[Any], Any] | None = None
    record: Callable[[Any], Mapping[str, Any]] | None = None
    _: dataclasses.KW_ONLY
    augmented: Augmentation | None = None
    cpu_batch_size: int | None = None
    inputs: Inputs = None

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __post_init__(self) -> None:
        object.__setattr__(self, "prior", as_prior(self.prior))
        object.__setattr__(self, "_traces", _Traces())
        if isinstance(self.prior, IndependentPrior):
            self.prior.check()
        for name in ("simulator", "summary", "record"):
            part = getattr(self, name)
            if not callable(part) and (part is not None or name == "simulator"):
                raise ModelError(f"{name} must be a function; got {type(part).__name__}.")
        if isinstance(self.simulator, HostedSimulator):
            vars(self).update(self.simulator.parts_for(self))
        if self.augmented is not None and not isinstance(self.augmented, Augmentation):
            raise ModelError("augmented must have init, data, move and moves_per_sweep.")
        if self.cpu_batch_size is not None:
            check_count("cpu_batch_size", self.cpu_batch_size)
        inputs = as_inputs(self.inputs)
        object.__setattr__(self, "inputs", form_of(inputs))
        template = copy.copy(self) if arrays_of(inputs) else self
        vars(self)["_traces"].relatives.append(template)
        vars(self).update(vars(with_arrays(template, arrays_of(inputs))))

    @classmethod
    def from_numpyro(
        cls,
        function: Callable[..., Any],
        /,
        *args: Any,
        observed: str | Collection[str] | None = None,
        summary: Callable[[Any], Any] | None = None,
        **kwargs: Any,
    ) -> "Model":
        """The model that a NumPyro function describes; see docs/other-libraries.md.

        Args:
            function: A NumPyro model. It may have plates, `scan` and `cond`, but no `factor`.
            *args, **kwargs: Its arguments. Arrays that the prior does not read become `inputs`.
            observed: The sites that are the data; by default those given `obs=`, or else "y".
                They are always simulated: `obs=` gives only their shape.
            summary: As for `Model`. It gets a dict of those sites.

        Returns:
            A model whose parameters are the other sample sites, and whose records are the
            deterministic sites and any draws that follow from the data.

        Examples:
            >>> import numpyro
            >>> def regression(x, y=None):
            ...     slope = numpyro.sample("slope", dist.Normal(0, 1))
            ...     numpyro.sample("y", dist.Normal(slope * x, 1), obs=y)
            >>> model = jaxabc.Model.from_numpyro(regression, np.arange(2.0), observed=["y"])
            >>> model.parameter_names, model.summary_names, list(model.inputs)
            (('slope',), ('y[0]', 'y[1]'), ['x'])
        """
        return cls(summary=summary, **parts_of(function, args, kwargs, observed))

    def replace(self, **changes: Any) -> "Model":
        """A new model with some parts changed.

        Args:
            **changes: New values of the attributes, by name.

        Returns:
            The model. If only `inputs` are changed, it shares this one's compiled programs.
        """
        if set(changes) != {"inputs"}:
            return dataclasses.replace(self, **changes)
        inputs, relatives = as_inputs(changes["inputs"]), vars(self)["_traces"].relatives
        form = form_of(inputs)
        template = next((own for own in relatives if same_form(own.inputs, form)), None)
        if template is None:
            template = dataclasses.replace(self, inputs=form)
            relatives[:] = [*relatives[1 - _MOST_FORMS :], template]
            vars(template)["_traces"].relatives = relatives
        return with_arrays(template, arrays_of(inputs))

    @classmethod
    def from_python(
        cls,
        prior: PriorLike,
        simulator: Callable[[np.random.Generator, dict[str, Any]], Any],
        summary: Callable[[Any], Any] | None = None,
        *,
        record: Callable[[Any], Mapping[str, Any]] | None = None,
        executor: Any = None,
        workers: int | None = None,
        timeout: float | None = None,
        batched: bool | int = False,
    ) -> "Model":
        """A model whose simulator is any Python: NumPy, msprime, or a call of another program.

        A simulation that raises, gives None or NaN, overruns or kills its process is invalid; the
        first such failure is shown with its parameters. One call learns the summary's shapes.
        docs/python.md has the details.

        Args:
            prior: As for `Model`.
            simulator: `simulator(rng, params) -> data`. It gets a NumPy `Generator` that comes from
                the simulation's key, and a dict of NumPy values. The data may be any object.
            summary: `summary(data)` gives numbers, arrays or a dict of them, always of the same
                shapes. It is plain Python too, and runs beside the simulator. By default, the data.
            record: `record(data) -> dict` of values to keep with each draw, likewise.
            executor: A `concurrent.futures` executor or a Dask client, on which to simulate. By
                default there is a process for each core.
            workers: The number of processes; or, with `executor`, how many tasks it runs at once.
            timeout: The seconds after which a call of the simulator is killed.
            batched: True, or a size other than 256, if the simulator takes parameters with a row
                for each simulation and gives as many data sets. `summary` still takes one.

        Returns:
            A model for any sampler.

        Examples:
            >>> model = jaxabc.Model.from_python(
            ...     {"rate": dist.Gamma(2, 1)},
            ...     lambda rng, params: rng.poisson(params["rate"], 20),
            ...     summary=lambda counts: {"mean": counts.mean()},
            ... )
            >>> jaxabc.simulate(jax.random.key(0), model, 10).summaries.shape
            (10, 1)
        """
        hosted = upward.python_simulator(simulator, executor, workers, timeout, batched)
        return cls(prior, hosted, summary, record)

    def signature(self, key: Key | jax.ShapeDtypeStruct | None = None) -> Signature:
        """The shapes of one simulation. The first call traces the model and checks it.

        Args:
            key: A PRNG key of the kind that the model will be run with.

        Returns:
            The shapes and types of the parameters, data, summaries and records.
        """
        traces: _Traces = vars(self)["_traces"]
        cache, dtype = traces.signatures, float_dtype()
        if traces.untraced is not None:
            return traces.untraced
        if dtype not in cache:
            before = self._captures()
            try:
                cache[dtype] = inspect_model(template_of(self), key)
            except ModelError as error:
                if not (jit_is_disabled() and isinstance(error.__cause__, TypeError | IndexError)):
                    raise
                traces.untraced = inspect_by_running(self, key)
                return traces.untraced
            after = self._captures()
            traces.restless |= changes(before, after)
            traces.captures = traces.captures or after
        return cache[dtype]

    def _captures(self) -> Captures:
        return captures(self.simulator, self.summary, self.record, self.prior, self.augmented)

    def _current(self) -> "Model":
        """This model; or a copy, if a value that it reads has changed what it computes."""
        traces: _Traces = vars(self)["_traces"]
        traces.untraced = None
        if (template := template_of(self)) is not self:
            if (current := template._current()) is template:
                return self
            self._forget_names()
            return with_arrays(current, jax.tree.leaves(self))
        current = self._retraced() if traces.successor is None else traces.successor._current()
        if current is not self and current is not traces.successor:
            traces.successor, traces.signatures = current, vars(current)["_traces"].signatures
            self._forget_names()
        return current

    def _forget_names(self) -> None:
        for name in ("summary_names", "supports"):
            vars(self).pop(name, None)

    def _retraced(self) -> "Model":
        traces: _Traces = vars(self)["_traces"]
        old = traces.signatures.get(float_dtype())
        if old is None or old.traced:
            return self
        changed = changes(traces.captures, self._captures()) - traces.restless
        if not changed:
            return self
        if not (changed <= traces.idle or old.cost.calls_back or old.cost.prints):
            jax.clear_caches()  # They hold old values too: in loop bodies and inner jits.
        fresh = self.replace()
        if not fresh.signature(old.key).computes_like(old):
            return fresh
        traces.captures, traces.idle = self._captures(), traces.idle | changed
        return self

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

    def summarize(self, data: PyTree) -> jax.Array:
        """The summary vector of a data set: what the samplers take as `observed`.

        Args:
            data: In the form that the simulator gives. For a dict of arrays, a data frame will do,
                and is read by column name. Masked and null values become NaN. Parts that the
                summary does not read may be left out.

        Returns:
            The vector, with an element for each of `summary_names`.

        Raises:
            ValueError: If a name is misspelt, or 32 bits would change the values. Data of another
                size than the simulator's only get a warning.
        """
        if isinstance(self.summary, Selection):
            return self.summary.model.summarize(data)[np.array(self.summary.places)]
        if isinstance(self.simulator, HostedSimulator) and self.simulator.has_parts:
            return self.simulator.summarize(self, data)
        model = self._current()
        form = model.signature().data
        if prepare := getattr(self.summary, "prepare", None):
            data, form = prepare(data), None
        with contextlib.nullcontext() if jit_is_disabled() else usual_settings():
            return datasets.summarize(model._summary_vector, data, form, raw=self.summary is None)

    def _summary_vector(self, data: PyTree) -> jax.Array:
        """The summary vector of a simulated data set, which needs no checking."""
        leaves = dict(named_leaves(data if self.summary is None else self.summary(data)))
        written = [name for name, _ in self.signature().summaries] if len(leaves) > 1 else []
        return flatten([leaves[n] for n in (written if set(written) == set(leaves) else leaves)])

    def _derived(self, params: Params) -> Params:
        """The prior's deterministic sites, which the simulator reads and which are recorded."""
        return self.prior.derive(params) if isinstance(self.prior, SitePrior) else {}

    def observe(self, data: PyTree) -> tuple[jax.Array, dict[str, jax.Array]]:
        """What is kept of one simulated data set. Unlike `summarize`, it checks nothing.

        Args:
            data: What the simulator gave.

        Returns:
            The summary vector, and the records by name.
        """
        records = {} if self.record is None else self.record(data)
        return self._summary_vector(data), {name: jnp.asarray(x) for name, x in records.items()}

    def __repr__(self) -> str:
        name = getattr(self.simulator, "__name__", type(self.simulator).__name__)
        prior = list(self.prior) if isinstance(self.prior, Mapping) else type(self.prior).__name__
        return f"Model(prior={prior}, simulator={name})"


def template_of(model: Model) -> Model:
    """The one object behind all the models that differ only in the values of their inputs.

    It has their form in place of the inputs, so it cannot simulate. Caches and static arguments
    hold it. A model without inputs is its own template.
    """
    return vars(model).get("_template", model)


def extra_arguments(model: Model) -> tuple[Inputs, ...]:
    """The arguments that follow the others in a call of the simulator: the inputs, if any."""
    return () if model.inputs is None else (model.inputs,)


def data_shapes(model: Model) -> PyTree:
    """The shapes and types of a simulated data set, as the simulator's own pytree."""
    return _data_shapes(template_of(model), float_dtype())


@functools.lru_cache(maxsize=16)
def _data_shapes(template: Model, precision: DTypeLike) -> PyTree:
    def simulate(key: Key, params: Params, arrays: list[Any]) -> Any:
        model = with_arrays(template, arrays)
        return model.simulator(key, params | model._derived(params), *extra_arguments(model))

    signature = template.signature()
    return jax.eval_shape(simulate, signature.key, signature.params, shapes_of(template.inputs))


def with_arrays(template: Model, arrays: Iterable[Any]) -> Model:
    """The model of this template whose leaves are `arrays`."""
    if not (arrays := tuple(arrays)):
        return template
    model, inputs = object.__new__(type(template)), filled(template.inputs, arrays)
    vars(model).update(vars(template), inputs=inputs, _arrays=arrays, _template=template)
    return model


def _register(kind: type[Model]) -> None:
    jax.tree_util.register_pytree_node(
        kind, lambda model: (vars(model).get("_arrays", ()), template_of(model)), with_arrays
    )


_register(Model)


def check_model(model: object, key: Key) -> Model:
    """Return `model` once it has been traced with this kind of key; or, if a global that it reads
    has changed since, a copy for which nothing stale is compiled."""
    if not isinstance(model, Model):
        hint = "; call it first, as in models.sequences()" if callable(model) else ""
        raise TypeError(f"model must be a jaxabc.Model; got {type(model).__name__}{hint}.")
    if not same_form(form_of(model.inputs), template_of(model).inputs):  # As after `tree.map`.
        model = model.replace(inputs=model.inputs)
    model = model._current()
    model.signature(key)
    return model
