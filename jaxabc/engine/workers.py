"""Where compiled work runs: inline while tracing, on a thread a CPU core, or on a device mesh."""

import contextlib
import dataclasses
import functools
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxabc.core.arguments import check_count
from jaxabc.core.machine import cpu_cores
from jaxabc.core.pytrees import float_dtype, take
from jaxabc.core.rng.keys import is_typed
from jaxabc.core.settings import usual_settings
from jaxabc.core.status import GUIDE, ModelError
from jaxabc.engine.programs import Use, program, threads
from jaxabc.engine.python.desk import serve

Task = Callable[[Any, Any], Any]
"""`task(shared, part)`: pure, hashable, and compiled once for each set of shapes."""


def resolve_devices(devices: Any) -> tuple[Any, ...]:
    """The devices that `devices=` stands for: None for all, a number of them, one, or a list."""
    if devices is None:
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        if default is None or isinstance(default, str):
            return tuple(jax.devices(default))
        return (default,)
    if isinstance(devices, jax.Device):
        return (devices,)
    if isinstance(devices, int | np.integer):
        if check_count("devices", devices) > jax.device_count():
            raise ValueError(f"devices is {devices}, but JAX sees {jax.device_count()}.")
        return tuple(jax.devices()[:devices])
    listed = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else ()
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a number, or a list from jax.devices(); got {devices!r}.")
    return listed


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """For work on programs: JAX's usual settings, and the remedy for a solver that gives up."""
    try:
        with usual_settings():
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        found = re.search(r"EquinoxRuntimeError: (.*)", str(error))
        if found is None:
            raise
        raise ModelError(
            f"One simulation raised an error, which ends the whole run: {found[1]}\nFor a diffrax "
            "or optimistix solver, pass throw=False and return NaN unless solution.result == "
            f"RESULTS.successful. That draw is then rejected, and counted. See {GUIDE}."
        ) from None


class Workers:
    """Runs one task on several parts at once; a CPU takes them one by one if they are `in_order`.

    A model's `hosts` have workers of their own, so its programs run one at a time on one device.

    Attributes:
        count: How many parts run at once.
        device: The local device for work that is not spread.
        compile_seconds: The time spent waiting for the compiler so far.
        rehearsing: While set, work gives zeros, and its programs compile in the background.
    """

    def __init__(
        self, devices: Any, *, traced: bool, in_order: bool = False, hosts: Sequence[Any] = ()
    ) -> None:
        chosen = resolve_devices(devices)
        local = [device for device in chosen if device.process_index == jax.process_index()]
        if not local:
            raise ValueError("devices must include one of this process's own.")
        if hosts:
            chosen, in_order = (local[0],), True
        self.traced, self.device, self.hosts = traced, local[0], hosts
        self.spans_hosts = len(local) < len(chosen)
        spread = len(chosen) > 1 and not (traced and devices is None)
        self.mesh = Mesh(np.array(chosen), ("workers",)) if spread else None
        self.threaded = self.device.platform == "cpu" and not (traced or spread)
        self.count = len(chosen) if spread else cpu_cores() if self.threaded and not in_order else 1
        self.compile_seconds, self.rehearsing = 0.0, False
        self._is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
        self._sharding = _on_one_device(self.device)

    @guarded()
    def call(self, function: Callable[..., Any], *args: Any, use: Use = Use.BOOKKEEPING) -> Any:
        """`function(*args)`, on one device."""
        if self.traced:
            return function(*jax.tree.map(jnp.asarray, args))
        return self._ready(function, args, self._sharding, use)(*self._here(args))

    @guarded()
    def spread(self, task: Task, shared: Any, parts: Any) -> Any:
        """`task(shared, part)` for each row of `parts`, stacked. Threads take any number of rows;
        other workers take exactly `count`."""
        if self.mesh is not None:
            return self._on_mesh(task, shared, parts)
        if not self.threaded:
            return self.call(_Alone(task), shared, parts, use=Use.HOT)
        parts = jax.tree.map(np.asarray, parts)
        rows = [take(parts, i) for i in range(len(jax.tree.leaves(parts)[0]))]
        results = self.on_threads(self.bind(task, shared, rows[0]), rows)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def bind(self, task: Task, shared: Any, part: Any) -> Callable[[Any], Any]:
        """`task` on the CPU, as a function from a part shaped like `part` to NumPy arrays."""
        shared = self._here(shared)
        ready = self._ready(task, (shared, part), self._sharding, Use.HOT)
        return lambda part: jax.tree.map(np.asarray, ready(shared, part))

    def on_threads(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """`work(item)` for each item, with a thread for each core."""
        wide = float_dtype() == np.float64

        def run(item: Any) -> Any:
            with jax.enable_x64(wide):  # The setting belongs to each thread.
                return work(item)

        pool = threads("work", self.count)
        if len(items) > self.count:
            return list(pool.map(run, items))
        others = pool.map(run, items[1:])  # Waking a thread takes as long as a small item does.
        return [work(items[0]), *others]

    def agree(self, value: float) -> float:
        """The largest of the hosts' values, so that every host decides alike by the clock."""
        if not self.spans_hosts:
            return value
        own = np.full(self.count, value, np.float32)
        return float(self._on_mesh(_own_part, (), own).max())

    def _ready(self, function: Any, args: Any, sharding: Any, use: Use) -> Any:
        started = time.monotonic()
        found = program(function, args, sharding, use)
        ready = (lambda *_: found.zeros()) if self.rehearsing else found.executable.result()
        self.compile_seconds += time.monotonic() - started
        if self.hosts and use != Use.BOOKKEEPING and not self.rehearsing:
            return functools.partial(serve, self.hosts, ready)
        return ready

    def _here(self, tree: Any) -> Any:
        def is_away(leaf: Any) -> bool:
            is_jax = not isinstance(leaf, np.ndarray) and isinstance(leaf, jax.Array)
            return is_jax and leaf.devices() != {self.device}

        if self._is_alone or not any(map(is_away, jax.tree.leaves(tree))):
            return tree
        return jax.tree.map(lambda x: jax.device_put(x, self.device) if is_away(x) else x, tree)

    def _on_mesh(self, task: Task, shared: Any, parts: Any) -> Any:
        assert self.mesh is not None
        sharded = _Sharded(task, self.mesh)
        if self.traced:
            return sharded(shared, parts)
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        args = jax.tree.map(lambda leaf: _replicate(leaf, everywhere), (shared, parts))
        results = self._ready(sharded, args, everywhere, Use.HOT)(*args)
        if self.rehearsing:
            return results
        return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), results)


def _on_one_device(device: Any) -> Any:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # Newer than JAX 0.10.
    return (make or jax.sharding.SingleDeviceSharding)(device)


def _own_part(shared: Any, part: Any) -> Any:
    return part


def _replicate(leaf: Any, sharding: NamedSharding) -> jax.Array:
    if hasattr(leaf, "dtype") and is_typed(leaf):
        words = _replicate(jax.random.key_data(leaf), sharding)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    value = np.asarray(leaf, jax.dtypes.result_type(leaf))
    return jax.make_array_from_callback(value.shape, sharding, lambda index: value)


@dataclasses.dataclass(frozen=True)
class _Alone:
    task: Task

    def __call__(self, shared: Any, parts: Any) -> Any:
        return take(self.task(shared, take(parts, 0)), None)


@dataclasses.dataclass(frozen=True)
class _Sharded:
    """Each device works on its own part, and all of them receive every result."""

    task: Task
    mesh: Mesh

    def __call__(self, shared: Any, parts: Any) -> Any:
        def on_device(shared: Any, parts: Any) -> Any:
            result = self.task(shared, take(parts, jax.lax.axis_index("workers")))
            return jax.tree.map(lambda leaf: jax.lax.all_gather(leaf, "workers"), result)

        whole = PartitionSpec()
        return jax.shard_map(
            on_device, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False
        )(shared, parts)
