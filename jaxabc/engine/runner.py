"""The one engine: it drives a sampler's steps, eagerly or under `jax.jit` and `jax.vmap`.

A sampler is a state, which is a `Struct` with a `status`, and a step made of `call`, `map` and
`search.advance`. Run eagerly, the loop is Python's: work is spread over cores, devices and hosts,
and between steps come the clock, the progress bar, checkpoints and Ctrl-C. While tracing, the loop
is `lax.while_loop` and the same step is inlined.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Hashable, Mapping
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core import counts
from jaxabc.core.arguments import check_count, check_seconds
from jaxabc.core.model.costs import Cost
from jaxabc.core.model.model import Model
from jaxabc.core.pytrees import is_traced, take
from jaxabc.core.settings import is_tracing
from jaxabc.core.status import Status
from jaxabc.core.types import Array, Devices, PathLike, PyTree
from jaxabc.engine import tuning
from jaxabc.engine.checkpoints import Checkpoint, Nudged
from jaxabc.engine.placement import InBlocks, OnShards, Task, length, padded
from jaxabc.engine.progress import Progress
from jaxabc.engine.python import steps
from jaxabc.engine.resources import (
    Blocks,
    choose_batch_size,
    dividing,
    largest_batch_size,
    runs_as_cpu,
)
from jaxabc.engine.sequential import in_sequence
from jaxabc.engine.workers import Workers, guarded

State = TypeVar("State")
Result = TypeVar("Result")
Describe = Callable[[Any], tuple[float, str]]

_STEP_SECONDS = 0.25
_WAKING_SECONDS = 0.001
_FEWEST_SPLIT_LANES = 16  # A shorter array may be one that the host reads, such as a count.
_FEWEST_LANES_ALONE = 64  # Runs of fewer chains fill a CPU's vectors only side by side.
_FIRST_LOOPING_BLOCK, _FIRST_TIMED_BLOCK, _LARGEST_TRIED_BLOCK = 64, 512, 2**14


class Engine:
    """Runs one call of a sampler.

    Args:
        inputs: The run's arrays. If any is a tracer, or JAX is tracing, the engine traces too.
        label: The sampler's name.
        model: Gives the memory of one simulation, and so the batch size.
        working_bytes: The memory of one lane, beyond the model's.
        size: For a run that searches: the draws that it keeps, and its budget.
        identity, nudged: Give what a checkpoint must match, by name; see `Checkpoint`. By
            default, the `inputs`.
        batch_size, devices, max_seconds, checkpoint, progress: The user's options.

    Attributes:
        traced: Whether the run is inside `jit` or `vmap`.
        xp: `jax.numpy` if so, and otherwise NumPy: for the few scalars that steer a step.
        on_cpu: Whether the devices get a CPU's treatment.
        batch_size: The lanes that a worker runs at once, unless measuring finds a better number.
        progress: The run's bar. `drive` redraws it between steps, and takes it away.
    """

    def __init__(
        self,
        inputs: PyTree,
        *,
        label: str,
        model: Model | None = None,
        working_bytes: int = 0,
        size: tuple[int, int] = (2**56, 2**56),
        identity: Callable[[], Mapping[str, Any]] | None = None,
        nudged: Nudged | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        max_seconds: float | None = None,
        checkpoint: PathLike | None = None,
        progress: bool = False,
    ) -> None:
        self._started = time.monotonic()
        self.traced = (
            is_traced((inputs, model)) or is_tracing() or bool(model and model.signature().traced)
        )
        if self.traced and (max_seconds is not None or checkpoint is not None):
            raise ValueError(
                "max_seconds and checkpoint need the host's clock and disk, so they do not work "
                "inside jax.jit or jax.vmap. Bound the run by its number of simulations there."
            )
        self.xp: ModuleType = jnp if self.traced else np
        self._seconds = check_seconds(max_seconds)
        cost = model.signature().cost if model else Cost()
        self._hosts = model.signature().hosts if model else ()
        self.workers = Workers(devices, traced=self.traced, in_order=cost.prints, hosts=self._hosts)
        self.on_cpu = on_cpu = runs_as_cpu(self.workers.device)
        is_chosen = batch_size is not None
        if is_chosen:
            batch_size = check_count("batch_size", batch_size)
        elif model is not None and on_cpu:
            batch_size = model.cpu_batch_size and int(model.cpu_batch_size)
        working_bytes = max(working_bytes + (model.signature().working_bytes if model else 0), 16)
        is_free = model is not None and (cost.pools or not tuning.is_built_in(model))
        is_free = is_free and not (batch_size or cost.prints or cost.calls_back or self._hosts)
        self.batch_size = choose_batch_size(
            working_bytes,
            self.workers.device,
            workers=self.workers.count,
            wanted=1 if cost.prints else batch_size,
            traced=self.traced,
            cost=cost if is_free else None,
        )
        self._blocks = Blocks(self.batch_size)
        if model is not None and self._hosts:
            wanted = batch_size or (self.batch_size if self.traced else None)
            self.batch_size = steps.block_size(self._hosts, wanted, model.signature().working_bytes)
            self._blocks = Blocks(self.batch_size)
            for host in self._hosts:
                host.begin()
        elif not is_chosen:
            self._blocks = Blocks.of(cost, self.batch_size, is_tuned=bool(batch_size) or not on_cpu)
        self._cost, self._first_block = cost, self.batch_size
        self._tuners: dict[Hashable, tuning.Tuner] | None = None
        if model is not None and is_free and self.workers.threaded:
            self._begin_tuning(model, working_bytes)
        self._size, self._is_cheap = size, model is not None and not self._blocks.may_be_costly
        self._mapped: dict[Any, int] = {}
        self.progress = Progress(label, progress)
        self._checkpoint = None
        if checkpoint is not None:
            named = identity() if identity else {"key or input": inputs}
            writes = not self.workers.spans_hosts or jax.process_index() == 0
            self._checkpoint = Checkpoint(
                checkpoint, {"sampler": label, **named}, writes=writes, nudged=nudged
            )
        self._indices: dict[int, np.ndarray] = {}
        self._stage = -1
        self._stopped: Status | None = None
        self._is_interrupted = False
        self._paces: dict[Any, tuple[int, float, float]] = {}

    def _begin_tuning(self, model: Model, working_bytes: int) -> None:
        cost, device, workers = self._cost, self.workers.device, self.workers.count
        largest = min(largest_batch_size(working_bytes, device, workers), _LARGEST_TRIED_BLOCK)
        usual = choose_batch_size(working_bytes, device, workers=workers, wanted=None, traced=False)
        # With a loop the first guess can be many times too slow. Otherwise it is seldom far off.
        share = 0.3 if cost.loops and not cost.pools else 0.1
        self._account = tuning.Account(workers, largest, usual, share)
        self._tuners = tuning.tuners_of(model)
        if winner := tuning.winner(self._tuners):
            self._first_block = min(winner, largest)
            self._blocks = dataclasses.replace(self._blocks, batch_size=self._first_block)
        elif cost.pools and self._seconds < math.inf:
            self._first_block = min(self.batch_size, _FIRST_TIMED_BLOCK)
        elif cost.loops and not cost.pools:  # Nothing says how long one block will take.
            self._first_block = min(self.batch_size, _FIRST_LOOPING_BLOCK)

    @property
    def tunes(self) -> bool:
        """Whether the run may choose its blocks by measuring them."""
        return self._tuners is not None

    @property
    def first_block(self) -> int:
        """The most lanes that a worker runs at once, before this task has been measured."""
        return self._first_block

    def tuned(
        self,
        task: Hashable,
        first: int,
        count: int,
        work: Callable[[int], tuple[Result, Any]],
        *,
        repeats: int = 1,
    ) -> Result:
        """The result of `work(block) -> (result, lanes run)`, with the block that is measured to
        suit `task`; until then, `first`. The block must not affect the result.

        `count` lanes are at hand, each to be run `repeats` times, of which `work` may do a part.
        """
        if self._tuners is None:
            return work(first)[0]
        workers, tuner = self.workers, self._tuners.setdefault(task, tuning.Tuner())
        if workers.rehearsing:
            return work(tuner.best or first)[0]
        block = tuner.choose(self._account, first, max(count, 1), repeats, self._time_left())
        before = workers.seconds()
        result, lanes = work(block)
        clock, processor, compiling = workers.seconds() - before
        compiling = compiling if tuner.speeds else workers.compile_seconds  # With the rehearsal's.
        if lanes:
            tuner.record(self._account, block, int(lanes), clock, processor, compiling)
        return result

    @property
    def knows_values(self) -> bool:
        """Whether arrays hold real values, so that a step may take a short cut on seeing them."""
        return not (self.traced or self.workers.rehearsing)

    @property
    def _padders(self) -> int:
        """How many workers may each end on a block that is not full."""
        return 1 if self.workers.threaded else self.workers.count

    def block_for(self, count: int) -> int:
        """The lanes that a worker runs at once, for `count` simulations in all."""
        sharing = self.workers.count if self._blocks.pools else self._padders
        return self._at_first(self._blocks.for_count(count // sharing))

    def _at_first(self, block: int) -> int:
        return min(block, self._first_block) if self.tunes else block

    def least_step(self, block: int) -> int:
        """The fewest simulations that keep every worker busy, in blocks of `block`."""
        return steps.fewest_lanes(self._hosts) if self._hosts else self.workers.count * block

    def search_block(self, stop: counts.Count) -> int:
        """The lanes that a worker runs at once, in a round of a search that ends at `stop`."""
        kept, budget = (number // self._padders for number in self._size)
        if self.traced:  # One program must serve the whole run.
            return self._blocks.for_search(budget, budget, 0)
        reached = 0 if self.tunes else counts.to_number(stop) // self._padders
        return self._at_first(self._blocks.for_search(kept, budget, reached))

    @guarded()
    def run(self, work: Callable[..., Any], *args: Any) -> Any:
        """`work(*args)`. It first goes through it on zeros, taking one step of each loop, so
        that all its programs compile side by side."""
        if self.traced:
            return work(*args)
        with self.workers.stopping_together():
            self.workers.rehearsing = True
            try:
                with np.errstate(all="ignore"):
                    work(*args)
            finally:
                self.workers.rehearsing = False
            return work(*args)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`, as bookkeeping. It must be hashable; see `programs.Bound`."""
        return self.workers.call(function, *args)

    def take(self, tree: PyTree, index: Array) -> PyTree:
        """Rows of every leaf, picked where the leaves lie."""
        return (
            take(tree, np.asarray(index)) if self.workers.threaded else self.call(take, tree, index)
        )

    def indices(self, count: int) -> np.ndarray:
        """The numbers of `count` lanes: one array for the run, so a device gets its own once."""
        if count not in self._indices:
            self._indices[count] = np.arange(count, dtype=np.int32)
        return self._indices[count]

    def cond(
        self,
        condition: Array,
        if_true: Callable[[State], State],
        if_false: Callable[[State], State],
        state: State,
    ) -> State:
        """`lax.cond`, or Python's `if`."""
        if self.traced:
            return jax.lax.cond(condition, if_true, if_false, state)
        taken = self.workers.rehearsing or np.asarray(condition)
        return if_true(state) if taken else if_false(state)

    def map(
        self, function: Task, shared: PyTree, lanes: PyTree, *, block: int | None = None
    ) -> PyTree:
        """`vmap(function, (None, 0))(shared, lanes)`, in blocks of at most `block` lanes.

        At most a tenth more lanes are run; unless the model is cheap, and a program for `function`
        that leaves more to spare is already compiled.
        """
        count, workers = length(lanes), self.workers.count
        most = block or self.batch_size
        block = self._mapped.get((function, most), 0)
        is_reused = block and (self._is_cheap or dividing(count, block, self._padders) == block)
        if not is_reused or (count > 64 * workers * block and block < most // 8):
            block = dividing(count, min(most, -(-count // workers)), self._padders)
        self._mapped[function, most] = block
        if self.workers.threaded:  # Free threads take the next block: one program fits any count.
            return self._on_threads(InBlocks(function, block), shared, lanes, block)
        return self.map_shards(InBlocks(function, block), shared, lanes)

    def map_shards(self, function: Task, shared: PyTree, lanes: PyTree) -> PyTree:
        """`function(shared, shard)` for each worker's share of `lanes`, joined again.

        Its outputs have a row for each lane. Shares are made equal by repeating the last lane.
        """
        workers, count = self.workers, length(lanes)
        if workers.threaded:
            return self._on_threads(function, shared, lanes, -(-count // workers.count))
        return workers.call_on_all(OnShards(function, workers.mesh), shared, lanes, lanes=count)

    def _on_threads(self, task: Task, shared: PyTree, lanes: PyTree, size: int) -> PyTree:
        count, lanes = length(lanes), padded(jax.tree.map(np.asarray, lanes), size)
        parts = length(lanes) // size
        lanes = jax.tree.map(lambda x: x.reshape(parts, size, *x.shape[1:]), lanes)
        results = self.workers.spread(task, shared, lanes)
        return jax.tree.map(lambda x: x.reshape(parts * size, *x.shape[2:])[:count], results)

    def paced(self, name: Any, first: int, work: Callable[[Any], tuple[Any, Any]]) -> Any:
        """The result of `work(limit) -> (result, units done)`, for a limit that keeps it short.

        The limit is a multiple of `first`, and follows the speed measured under `name`. It must not
        affect a sampler's final result.
        """
        if not self.knows_values:
            return work(np.int32(counts.LARGEST_STEP))[0]
        most, rate, quickest = self._paces.get(name, (first, math.inf, math.inf))
        # A step must outlast its fixed cost, which is at most the quickest step so far.
        seconds = max(_STEP_SECONDS, quickest + min(3 * quickest, 8 * _STEP_SECONDS))
        seconds = steps.step_seconds(self._hosts) if self._hosts else seconds
        seconds = min(seconds, max(self._time_left(), 0.01))
        limit = int(-self.workers.agree(-max(min(most, rate * seconds), first))) // first * first
        if self._is_interrupted or self.workers.interrupted:
            raise KeyboardInterrupt
        started, compiling = time.monotonic(), self.workers.compile_seconds
        (result, done), self._is_interrupted = steps.salvaging(self._hosts, work, limit, first)
        result, done = self.workers.finish(result), int(np.asarray(done))
        elapsed = time.monotonic() - started - (self.workers.compile_seconds - compiling)
        if done >= limit or 32 * done > most or elapsed > seconds:
            most = min(32 * max(done, first), counts.LARGEST_STEP)
            self._paces[name] = (most, done / max(elapsed, 1e-6), min(quickest, elapsed))
        return result

    def least_share(self, name: Any) -> int:
        """The units of the work `paced` under `name` that are worth waking another thread for."""
        return int(self._paces[name][1] * _WAKING_SECONDS) if name in self._paces else 0

    def _time_left(self) -> float:
        """Compiling counts against max_seconds, but leaves at least half of it for the work."""
        allowed = max(self._seconds, self.workers.compile_seconds + self._seconds / 2)
        return self._started + allowed - time.monotonic()

    def drive(
        self,
        step: Callable[[State], State],
        state: State,
        describe: Describe | None = None,
        *,
        lanes: int = 0,
    ) -> State:
        """Repeat `step` while `state.status` is `Status.RUNNING`.

        The clock or Ctrl-C ends the loop with its own status, and the state of the last whole
        step; later stages of the run then take no step. A restored state runs again even if it had
        ended, so a step from an ended state must end it the same way, unless its inputs changed.
        `describe(state)` gives the progress bar's fraction and text. Between steps the state stays
        on the devices, and a mesh splits its arrays that have a row for each of `lanes`.
        """
        if self.traced:
            return self._traced_loop(step, state, lanes)
        workers = self.workers
        holding = workers.holding(lanes if lanes >= _FEWEST_SPLIT_LANES else 0)
        if workers.rehearsing:
            with holding:
                return step(state)
        self._stage += 1
        if self._stopped is not None:
            return _with_status(state, self._stopped)
        checkpoint = self._checkpoint
        with checkpoint.opened() if checkpoint else contextlib.nullcontext():
            if checkpoint:
                restored = checkpoint.restore(self._stage, state)
                state = state if restored is state else _with_status(restored, Status.RUNNING)
                workers.agree(0)  # Every host has read the file before the first writes it.
                checkpoint.save(self._stage, state)
            try:
                with holding, workers.stopping_together():
                    while self._stopped is None and _is_running(state):
                        state = workers.finish(step(state))
                        self._between_steps(state, describe)
            except KeyboardInterrupt:
                self._stopped = Status.INTERRUPTED
                steps.end_processes()
            finally:
                self.progress.close()
            state = workers.here(state)
            if checkpoint:
                checkpoint.save(self._stage, state)
        if self._stopped is None or not _is_running(state):
            return state
        return _with_status(state, self._stopped)

    def _traced_loop(self, step: Callable[[State], State], state: State, lanes: int) -> State:
        def loop() -> State:
            return jax.lax.while_loop(_is_running, step, jax.tree.map(jnp.asarray, state))

        waits = self._cost.loops and not self._cost.pools
        is_narrow = 0 < lanes < _FEWEST_LANES_ALONE and not waits
        if is_narrow or self._hosts or self.workers.mesh is not None or not self.on_cpu:
            return loop()
        return in_sequence(loop)

    def _between_steps(self, state: Any, describe: Describe | None) -> None:
        def report() -> tuple[float, str]:
            fraction, text = describe(self.workers.in_sight(state)) if describe else (0.0, "")
            return max(fraction, (time.monotonic() - self._started) / self._seconds), text

        self.progress.show(report)
        workers = self.workers
        workers.next_step()
        if self._checkpoint and workers.agree(self._checkpoint.is_due()):
            self._checkpoint.save(self._stage, workers.here(state))
        if workers.agree(-self._time_left()) >= 0:
            self._stopped = Status.MAX_SECONDS
        if self._is_interrupted or workers.interrupted:
            self._stopped = Status.INTERRUPTED


def _is_running(state: Any) -> Array:
    return (state.status if is_traced(state.status) else np.asarray(state.status)) == Status.RUNNING


def _with_status(state: Any, status: Status) -> Any:
    code = np.int32(status)
    return state._replace(status=code) if hasattr(state, "_replace") else state.replace(status=code)
