"""Cuts calls of a simulator into tasks for an executor, and waits for every one of them."""

import contextlib
import dataclasses
import functools
import itertools
import math
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

from jaxabc.core.machine import cpu_cores
from jaxabc.core.status import ModelError, SamplingError
from jaxabc.engine.programs import threads
from jaxabc.engine.python import children
from jaxabc.engine.python.jobs import Job
from jaxabc.engine.python.worker import Task

# A task should outlast the cost of sending it, and be short enough that no worker ends far later.
_LOCAL_SECONDS, _REMOTE_SECONDS, _LONGEST_SECONDS = 0.02, 0.05, 0.5
_WAVE_SHARE = 0.75
_GUESSED_WORKERS = 16
_MOST_ATTEMPTS = 4

Deliver = Callable[[int, dict[str, Any]], None]
"""Takes the number of a task's first call, and its result."""


@dataclasses.dataclass
class _Parcel:
    """A task as an executor gets it. One that is sent to another process is always watched, since
    a crash would end an MPI job or a process pool, and Dask does not always replace its worker."""

    job: Job
    task: Task
    is_watched: bool
    timeout: float | None
    stop: threading.Event

    def __call__(self) -> Any:
        if not self.is_watched:
            return self.job.run(self.task)
        return children.supervise(*self.job.pickled, self.task, self.timeout, self.stop)

    def __reduce__(self) -> Any:
        return functools.partial, (children.supervise, *self.job.pickled, self.task, self.timeout)


class Dispatcher:
    """An executor, and how it is used.

    The default is a thread for each worker, which watches a child process. Another executor's
    workers do the same, unless they are threads of this process and there is no timeout.

    Attributes:
        seconds: The time of a call, as last measured.
    """

    def __init__(self, executor: Any, workers: int | None, timeout: float | None) -> None:
        self._executor, self._workers, self._timeout = executor, workers, timeout
        self._is_watched = executor is None or timeout is not None
        self.seconds = math.inf

    def _known_workers(self) -> int | None:
        if self._workers or self._executor is None:
            return self._workers or cpu_cores()
        executor = self._executor  # The first is mpi4py's, the second the standard library's.
        return getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)

    @property
    def workers(self) -> int:
        """How many calls run at once; a guess, for an executor that does not say."""
        return self._known_workers() or _GUESSED_WORKERS

    def start(self, job: Job) -> None:
        """Have the local processes get ready for a run."""
        children.retire()
        if self._executor is None:
            children.start(self.workers, *job.pickled)

    def run(self, job: Job, task: Task, deliver: Deliver) -> None:
        """Make every call of `task`. After Ctrl-C, what had finished is still delivered."""
        total, stop = len(task["sizes"]), threading.Event()
        running: dict[futures.Future[Any], tuple[int, int, int]] = {}
        ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        tasks, window = self._tasks(total), 2 * (self._known_workers() or total)

        def submit(first: int, last: int, attempt: int) -> None:
            part = children.part_of(task, first, last)
            executor = threads("python", self.workers) if self._executor is None else self._executor
            future = executor.submit(_Parcel(job, part, self._is_watched, self._timeout, stop))
            running[future] = (first, last, attempt)
            future.add_done_callback(ended.put)

        try:
            while True:
                for first, last in itertools.islice(tasks, max(window - len(running), 0)):
                    submit(first, last, 1)
                if not running:
                    return
                future = next_of(ended)
                first, last, attempt = running[future]
                try:
                    result = future.result()
                except (Exception, futures.CancelledError) as error:
                    self._check_retry(error, attempt)
                    submit(first, last, attempt + 1)
                else:
                    self._measure(result["seconds"] / (last - first))
                    deliver(first, result)
                del running[future]
        except BaseException:
            stop.set()
            self._wind_up(running, deliver)
            raise

    def _tasks(self, total: int) -> Iterator[tuple[int, int]]:
        """The first and last call of each task. They come in waves of one for each worker, which
        get smaller toward the end, so that the workers finish together."""
        shortest, sent = _LOCAL_SECONDS if self._executor is None else _REMOTE_SECONDS, 0
        while sent < total:
            share = (total - sent) / self.workers
            if (1 - _WAVE_SHARE) * share * self.seconds > shortest:
                share = min(math.floor(_WAVE_SHARE * share), _LONGEST_SECONDS / self.seconds)
            size = max(math.ceil(share), 1)
            end = min(sent + self.workers * size, total)
            yield from ((first, min(first + size, end)) for first in range(sent, end, size))
            sent = end

    def _measure(self, seconds: float) -> None:
        seconds = max(seconds, 1e-7)
        self.seconds = seconds if self.seconds > 8 * seconds else (self.seconds + seconds) / 2

    def _check_retry(self, error: BaseException, attempt: int) -> None:
        """Raise, unless a lost task should be sent again, as when a cluster has lost a node."""
        if isinstance(error, ModelError | ImportError) or self._executor is None:
            raise error
        if attempt >= _MOST_ATTEMPTS:
            raise SamplingError(
                f"The executor failed to run a task {attempt} times: {error!r}. A run with "
                "checkpoint= goes on from where it stopped."
            ) from error

    def _wind_up(self, running: dict[futures.Future[Any], Any], deliver: Deliver) -> None:
        for future in running:
            future.cancel()
        is_ours = self._executor is None or isinstance(self._executor, futures.ThreadPoolExecutor)
        for future, (first, *_) in running.items():
            if future.done() or (is_ours and self._is_watched):
                with contextlib.suppress(BaseException):
                    deliver(first, future.result())
        children.retire(everyone=True)


def next_of(items: queue.SimpleQueue[Any]) -> Any:
    """`get`, which Ctrl-C interrupts on any system, and whichever thread the signal went to."""
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=0.1)
