"""The simulator, summary and record of a model from `Model.from_python`."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jaxabc.core.arguments import check_count
from jaxabc.core.data.vectors import flatten, named_leaves
from jaxabc.core.extras import require
from jaxabc.core.model.hosts import HostedSimulator, derives_from_model, enlist
from jaxabc.core.model.model import Model
from jaxabc.core.pytrees import Struct, float_dtype
from jaxabc.core.rng.keys import key_words
from jaxabc.core.status import ModelError
from jaxabc.engine.programs import threads
from jaxabc.engine.python import worker
from jaxabc.engine.python.dispatch import Dispatcher
from jaxabc.engine.python.host import Host
from jaxabc.engine.python.jobs import EXTRA
from jaxabc.engine.simulation import Simulations

_USUAL_BATCH = 256


class Simulated(Struct):
    """What a worker made of a data set. `data` is None unless it was asked for."""

    summary: Any
    record: Any
    data: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Part:
    """The user's summary or record. For a simulation, its worker has already called it."""

    name: str
    function: Callable[[Any], Any] | None

    def __call__(self, data: Any) -> Any:
        if isinstance(data, Simulated):
            return getattr(data, self.name)
        return worker.numbers(data if self.function is None else self.function(data))


def python_simulator(
    function: Callable[..., Any], executor: Any, workers: Any, timeout: Any, batched: Any
) -> "PythonSimulator":
    """Check the arguments of `Model.from_python`."""
    if not callable(function):
        raise ModelError(f"simulator must be a function; got {type(function).__name__}.")
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4); got "
            f"{executor!r}. For a number of processes, write workers=."
        )
    is_time = isinstance(timeout, numbers.Real) and 0 < float(timeout) < math.inf
    if timeout is not None and not is_time:
        raise ValueError(f"timeout must be a positive number of seconds; got {timeout!r}.")
    if timeout is not None or not isinstance(executor, ThreadPoolExecutor):
        require("loky", EXTRA)
    if isinstance(batched, bool | np.bool_):
        batch = _USUAL_BATCH if batched else None
    else:
        batch = check_count("batched", batched)
    workers = None if workers is None else check_count("workers", workers)
    return PythonSimulator(function, _Options(executor, workers, timeout, batch))


@dataclasses.dataclass(frozen=True)
class _Options:
    executor: Executor | None
    workers: int | None
    timeout: float | None
    batch: int | None


class PythonSimulator(HostedSimulator):
    """Gives the data, if they are the summaries; and otherwise what is `Simulated`."""

    def __init__(
        self,
        function: Callable[..., Any],
        options: _Options,
        prior: Any = None,
        parts: tuple[Any, Any] = (None, None),
    ) -> None:
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._function, self._options, self._prior, self._parts = function, options, prior, parts
        self._order: list[str] | None = None
        supports = getattr(prior, "support", {})
        self._host = Host(
            (function, *parts),
            options.batch,
            Dispatcher(options.executor, options.workers, options.timeout),
            _FirstLanes(prior),
            [name for name, x in supports.items() if _base(x) is constraints.simplex],
        )

    @property
    def has_parts(self) -> bool:
        """See `HostedSimulator`."""
        return any(part is not None for part in self._parts)

    def parts_for(self, model: Model) -> dict[str, Any]:
        """See `HostedSimulator`."""
        if getattr(model, "inputs", None) is not None:
            raise ModelError(
                "A Python simulator takes no inputs=; let it read them from a closure."
            )
        prior, summary, record = model.prior, model.summary, model.record
        own = [x.function if isinstance(x, _Part) else x for x in (summary, record)]
        if derives_from_model(summary):
            own[0] = self._parts[0]
        is_same = all(a is b for a, b in zip(own, self._parts, strict=True))
        simulator = self
        if not is_same or prior is not self._prior:
            simulator = PythonSimulator(self._function, self._options, prior, (own[0], own[1]))
            simulator._host.layout = self._host.layout if is_same else None
        if simulator.has_parts and not (derives_from_model(summary) or isinstance(summary, _Part)):
            summary = _Part("summary", summary)
        if record is not None and not isinstance(record, _Part):
            record = _Part("record", record)
        return {"simulator": simulator, "summary": summary, "record": record}

    def __call__(self, key: Any, params: Any, *, keep_data: bool = False) -> Any:
        host = self._host
        run_key = enlist(host)
        if host.layout is None:
            with jax.ensure_compile_time_eval():
                run_key = jax.random.key(0) if run_key is None else run_key
            host.first(run_key)
            self._check_order()
        layout, keep_data = host.layout, keep_data and self._parts[0] is not None
        assert layout is not None
        if keep_data and layout.data_type:
            raise ModelError(f"keep_data needs data made of numbers; got a {layout.data_type}.")
        dtype, names = float_dtype(), tuple(params)
        row = jax.pure_callback(
            functools.partial(_callback, host, names, keep_data, dtype),
            jax.ShapeDtypeStruct((layout.width(keep_data),), dtype),
            key_words(key),
            *(jnp.asarray(params[name]) for name in names),
            vmap_method="broadcast_all",
        )
        if not self.has_parts:
            return layout.unpack("summary", row)
        summary, record = (layout.unpack(part, row) for part in ("summary", "record"))
        data = layout.unpack("data", row) if keep_data else None
        return Simulated(summary, record, summary if self._parts[0] is None else data)

    def data_of(self, simulated: Any) -> Any:
        """See `HostedSimulator`."""
        return simulated.data if self.has_parts else simulated

    def summarize(self, model: Model, data: Any) -> Any:
        """See `HostedSimulator`. The user's summary gets the data as they are, and needs no
        simulation."""
        if self._host.layout is not None or self._parts[0] is None or model.summary is None:
            return model._summary_vector(data)
        leaves = dict(named_leaves(model.summary(data)))
        self._order = list(leaves)
        return flatten(list(leaves.values()))

    def _check_order(self) -> None:
        layout, order = self._host.layout, self._order
        assert layout is not None
        row = np.zeros(layout.width(False))
        names = [name for name, _ in named_leaves(layout.unpack("summary", row))]
        if order is not None and order != names and set(order) == set(names):
            raise ValueError(
                f"The summary gave {order} for the observed data, but gives {names} for simulated "
                "data. Call model.summarize(data) again, which will now follow that order."
            )


def _base(constraint: Any) -> Any:
    return getattr(constraint, "base_constraint", constraint)


def _callback(
    host: Host, names: tuple[str, ...], keep_data: bool, dtype: Any, words: Any, *values: Any
) -> np.ndarray:
    words = np.asarray(words)
    lanes = words.shape[:-1]
    params = {
        name: np.asarray(x).reshape(math.prod(lanes), *x.shape[len(lanes) :])
        for name, x in zip(names, values, strict=True)
    }
    rows = host.answer(words.reshape(-1, words.shape[-1]), params, keep_data)
    with np.errstate(over="ignore"):
        return rows.astype(dtype).reshape(*lanes, -1)


class _FirstLanes:
    """The keys and parameters of a run's simulations from the prior, as the engine makes them."""

    def __init__(self, prior: Any) -> None:
        self._prior = prior

    @functools.cached_property
    def _model(self) -> Model:
        model = Model(
            self._prior, lambda key, _: key_words(key), record=lambda words: {"(key)": words}
        )
        # In Python 3.11 all models share a lock on each of these, which this thread may now hold.
        _ = model.summary_names, model.supports
        return model

    def __call__(self, key: Any, start: int, count: int) -> Any:
        model, wide = self._model, float_dtype() == np.float64

        def draw() -> Any:
            with jax.enable_x64(wide):
                device = jax.local_devices()[0]
                return Simulations(key, model, devices=device).rows(start, count)

        rows = threads("first", 1).submit(draw).result()  # This thread may be tracing.
        derived = dict(rows.records)  # The prior's deterministic sites.
        return derived.pop("(key)"), rows.params | derived
