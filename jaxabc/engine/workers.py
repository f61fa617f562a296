"""Where compiled work runs: inline while tracing, on a thread a CPU core, or on a device mesh."""

import contextlib
import functools
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.arguments import check_count
from jaxabc.core.machine import cpu_cores
from jaxabc.core.pytrees import float_dtype, take
from jaxabc.core.settings import usual_settings
from jaxabc.core.status import GUIDE, ModelError
from jaxabc.core.types import Array, Device, Devices, PyTree
from jaxabc.engine import placement
from jaxabc.engine.placement import Layout, OnOnlyRow, OnShards, Task, length
from jaxabc.engine.programs import Use, program, threads
from jaxabc.engine.python.desk import serve
from jaxabc.engine.resources import runs_as_cpu


def resolve_devices(devices: Devices) -> tuple[Device, ...]:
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
        threaded: Whether the workers are threads, and so the state is NumPy's.
        compile_seconds: The time spent waiting for the compiler so far.
        rehearsing: While set, work gives zeros, and its programs compile in the background.
        interrupted: Whether the hosts have agreed that one of them had Ctrl-C.
    """

    def __init__(
        self, devices: Devices, *, traced: bool, in_order: bool = False, hosts: Sequence[Any] = ()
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
        self.mesh = placement.mesh_of(chosen) if spread else None
        self.threaded = runs_as_cpu(self.device) and not (traced or spread)
        self.count = len(chosen) if spread else cpu_cores() if self.threaded and not in_order else 1
        self.compile_seconds, self.rehearsing = 0.0, False
        self._compile_processor_seconds = 0.0
        self._is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
        self._layout = self._home = Layout(self.device)
        self._sent: list[dict[int, tuple[Array, jax.Array]]] = []
        self.interrupted = self._is_signalled = False

    @contextlib.contextmanager
    def holding(self, lanes: int) -> Iterator[None]:
        """Meanwhile all results stay on the devices, and on a mesh each keeps its own `lanes`."""
        if self.threaded or self._sent:
            yield
            return
        self._layout = self._home if self.mesh is None else Layout(self.mesh, lanes)
        self._sent = [{}, {}]
        try:
            yield
        finally:
            self._layout, self._sent = self._home, []

    def finish(self, tree: PyTree) -> PyTree:
        """Wait for the work that gives `tree`, which a device may only have been handed so far."""
        return tree if self.threaded else jax.block_until_ready(tree)

    def seconds(self) -> np.ndarray:
        """The clock and the processor's time, each without the compiler's; and the compiler's."""
        clock, processor = time.monotonic(), time.process_time() - self._compile_processor_seconds
        return np.array([clock - self.compile_seconds, processor, self.compile_seconds])

    def next_step(self) -> None:
        """Let go of what was sent to the devices, unless the last step used it."""
        self._sent = self._sent and [{}, self._sent[0]]

    @guarded()
    def call(self, function: Callable[..., Any], *args: PyTree, use: Use = Use.BOOKKEEPING) -> Any:
        """`function(*args)`: on one device, unless a mesh is `holding` the state."""
        if self.traced:
            return function(*jax.tree.map(jnp.asarray, args))
        ready = self._ready(function, args, use)
        return ready(*(self._send(args) if self._sent else self.here(args)))

    def call_on_all(self, function: Callable[..., Any], *args: PyTree, lanes: int = 0) -> Any:
        """`function(*args)`, for one that shares its work among the devices by `OnShards`."""
        if self.mesh is None or self._sent:
            return self.call(function, *args, use=Use.HOT)
        if self.traced:
            return Layout(self.mesh).constrain(self.call(function, *args))
        with self.holding(lanes):
            return self.here(self.call(function, *args, use=Use.HOT))

    @guarded()
    def spread(self, task: Task, shared: PyTree, parts: PyTree) -> PyTree:
        """`task(shared, part)` for each row of `parts`, stacked. Threads take any number of rows;
        other workers take exactly `count`."""
        if not self.threaded:
            on_each = OnShards(OnOnlyRow(task), self.mesh)
            return self.call_on_all(on_each, shared, parts, lanes=self.count)
        parts = jax.tree.map(np.asarray, parts)
        rows = [take(parts, i) for i in range(length(parts))]
        results = self.on_threads(self.bind(task, shared, rows[0]), rows)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def bind(self, task: Task, shared: PyTree, part: PyTree) -> Callable[[PyTree], PyTree]:
        """`task` on the CPU, as a function from a part shaped like `part` to NumPy arrays."""
        shared = self.here(shared)
        ready = self._ready(task, (shared, part), Use.HOT)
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
        """The largest of the hosts' values, so that every host decides alike by the clock. Each
        also learns whether the run is `interrupted`."""
        if self.mesh is None or not self.spans_hosts:
            return value
        value, signalled = placement.largest(self.mesh, [value, self._is_signalled])
        self.interrupted = bool(signalled)
        return value

    @contextlib.contextmanager
    def stopping_together(self) -> Iterator[None]:
        """Meanwhile, on several hosts, Ctrl-C waits until they next `agree`: one that left at once
        would leave the others waiting in a collective. A second Ctrl-C does not wait."""

        def note(*_: object) -> None:
            if self._is_signalled:
                raise KeyboardInterrupt
            self._is_signalled = True

        with contextlib.ExitStack() as stack:
            if self.spans_hosts and threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    if signal.getsignal(number) is signal.default_int_handler:
                        stack.callback(signal.signal, number, signal.signal(number, note))
            yield

    def here(self, tree: PyTree) -> PyTree:
        """`tree`, whole, on `device` or the host. Every host of a mesh must ask at once."""

        def is_away(leaf: Array) -> bool:
            if isinstance(leaf, np.ndarray) or not isinstance(leaf, jax.Array):
                return False
            return leaf.sharding.device_set != {self.device}

        if self._is_alone or not any(map(is_away, jax.tree.leaves(tree))):
            return tree
        return jax.tree.map(lambda x: self._home.put(x) if is_away(x) else x, tree)

    def in_sight(self, tree: PyTree) -> PyTree:
        """What one device has of `tree`, which a host can read without the others."""
        if self.mesh is None:
            return tree
        return jax.tree.map(
            lambda x: x.addressable_data(0) if isinstance(x, jax.Array) else x, tree
        )

    def _send(self, tree: PyTree) -> PyTree:
        """`tree` on the devices. What every step reads, such as a model's inputs, is sent once."""
        now, before = self._sent

        def send(leaf: Array) -> Array:
            if self._layout.holds(leaf):
                return leaf
            sent = now.get(id(leaf)) or before.get(id(leaf)) or (leaf, self._layout.put(leaf))
            now[id(leaf)] = sent
            return sent[1]

        return tree if self.rehearsing else jax.tree.map(send, tree)

    def _ready(self, function: Callable[..., Any], args: PyTree, use: Use) -> Callable[..., Any]:
        started, processor = time.monotonic(), time.process_time()
        found = program(function, args, self._layout, use)
        ready = (lambda *_: found.zeros()) if self.rehearsing else found.executable.result()
        self.compile_seconds += time.monotonic() - started
        self._compile_processor_seconds += time.process_time() - processor
        if self.hosts and use != Use.BOOKKEEPING and not self.rehearsing:
            return functools.partial(serve, self.hosts, ready)
        return ready
