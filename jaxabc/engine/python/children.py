"""Runs a task in a child process that is watched, so that a call which overruns or crashes costs
that call alone.

Each child is a pool of one from loky, since a pool fails as a whole. It writes its rows and its
progress to a file that both processes map, the journal, which outlasts it.
"""

import atexit
import contextlib
import functools
import mmap
import multiprocessing.util
import os
import pickle
import re
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent import futures
from typing import Any

import numpy as np

from jaxabc.core.extras import require
from jaxabc.engine.python import worker
from jaxabc.engine.python.jobs import EXTRA, Shipped, is_users
from jaxabc.engine.python.worker import DONE, HEADER, NOTE, PROCESS, STARTED, Task

_IDLE_SECONDS = 300
_POLL_SECONDS = 0.05
_MOST_FALSE_STARTS = 3
# Every core has a process. The last keeps each crash from printing a traceback of its own.
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "NUMBA_NUM_THREADS": "1",
    "PYTHONFAULTHANDLER": "",
}

_LOCK = threading.Lock()
_IDLE: list["_Child"] = []
_INHERITED: list["_Child"] = []


def _after_fork() -> None:
    global _LOCK
    _LOCK, _INHERITED[:], _IDLE[:] = threading.Lock(), _INHERITED + _IDLE, []


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _end_with(process: int) -> None:
    """Otherwise a worker of a process pool, as it exits, would wait for its idle children."""
    multiprocessing.util.Finalize(None, retire, (True,), exitpriority=100)
    atexit.register(_IDLE.clear)  # loky's finalisers fail once the modules are being torn down.


def _surroundings() -> Any:
    environment = {name: x for name, x in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    return os.getcwd(), list(sys.path), environment


class _Child:
    def __init__(self) -> None:
        _end_with(os.getpid())
        self.born, self.surroundings, self.tokens = time.time(), _surroundings(), set[str]()
        self.pool = require("loky", EXTRA).ProcessPoolExecutor(
            1,
            timeout=_IDLE_SECONDS,
            initializer=Shipped(worker.detach),
            initargs=(os.getpid(),),
            env={name: x for name, x in _ENVIRONMENT.items() if name not in os.environ},
        )

    def submit(self, token: str, payload: bytes, task: Task | None) -> futures.Future[Any]:
        sent = None if token in self.tokens else payload
        self.tokens.add(token)
        process = multiprocessing.current_process()
        if not process.daemon:
            return self.pool.submit(Shipped(worker.enter), token, sent, task)
        # A daemon, as Dask's workers are, may have no child lest it be orphaned. This one is not.
        with _LOCK:
            process._config["daemon"] = False  # type: ignore[attr-defined]
            try:
                return self.pool.submit(Shipped(worker.enter), token, sent, task)
            finally:
                process._config["daemon"] = True  # type: ignore[attr-defined]

    def kill(self, process: int = 0) -> None:
        """End it, and the programs that it started."""
        if process and os.name == "posix":
            with contextlib.suppress(OSError):
                os.killpg(process, signal.SIGKILL)
        self.pool.shutdown(wait=True, kill_workers=True)


def _take() -> _Child:
    with _LOCK:
        return _IDLE.pop() if _IDLE else _Child()


def retire(everyone: bool = False) -> None:
    """End the idle children; by default only those that a new process would differ from."""
    if not _IDLE:
        return
    edited, now = 0.0, _surroundings()
    for module in filter(is_users, list(sys.modules.values())):
        with contextlib.suppress(OSError):
            edited = max(edited, os.path.getmtime(str(module.__file__)))
    with _LOCK:
        stale = [c for c in _IDLE if everyone or c.surroundings != now or c.born < edited]
        _IDLE[:] = [child for child in _IDLE if child not in stale]
    for child in stale:
        child.kill()


def start(count: int, token: str, payload: bytes) -> None:
    """Have `count` children load a job, without waiting for them."""
    children = [_take() for _ in range(count)]
    for child in children:
        with contextlib.suppress(futures.BrokenExecutor):
            if token not in child.tokens:
                child.submit(token, payload, None)
            _IDLE.append(child)


@contextlib.contextmanager
def _journal(count: int, width: int) -> Iterator[tuple[str, np.ndarray]]:
    handle, path = tempfile.mkstemp(prefix="jaxabc-")
    try:
        with open(handle, "r+b") as file:
            file.write(bytes(8 * len(HEADER)) + np.full(count * width, np.nan).tobytes())
            file.truncate(file.tell() + 8 * NOTE)
            file.flush()
            values = np.frombuffer(mmap.mmap(handle, 0))
        yield path, values
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)


def part_of(task: Task, first: int, last: int | None = None) -> Task:
    """The task of some consecutive calls."""
    sizes = task["sizes"][first:last]
    start = sum(task["sizes"][:first])
    params = {name: x[start : start + sum(sizes)] for name, x in task["params"].items()}
    return task | {"seeds": task["seeds"][first:last], "sizes": sizes, "params": params}


def supervise(
    token: str, payload: bytes, task: Task, timeout: float | None, stop: Any = None
) -> dict[str, Any]:
    """The result of `worker.run`, where a call that overruns or kills its process has failed too.
    Once the event `stop` is set, it has just the rows that were finished."""
    pieces: list[np.ndarray] = []
    failure, false_starts, began = None, 0, time.perf_counter()
    seconds = 0.0
    while task["sizes"] and not (stop and stop.is_set()):
        result, calls = _attempt(token, payload, task, timeout, stop)
        if "values" in result:
            return result
        false_starts = 0 if calls else false_starts + 1
        if false_starts > _MOST_FALSE_STARTS:
            raise futures.BrokenExecutor(
                "A worker process keeps ending before it begins to simulate; see what it printed."
            )
        if result["failure"] and not failure:
            row, *rest = result["failure"]
            failure = (row + sum(map(len, pieces)), *rest)
        pieces.append(result["rows"])
        seconds += result["seconds"] or time.perf_counter() - began
        task, began = part_of(task, calls), time.perf_counter()
    rows = np.concatenate([np.empty((0, task["width"])), *pieces])
    return {"rows": rows, "failure": failure, "seconds": seconds}


def _attempt(
    token: str, payload: bytes, task: Task, timeout: float | None, stop: Any
) -> tuple[dict[str, Any], int]:
    """A result for as many calls as one child gets through, and their number."""
    child, sizes, width = _take(), task["sizes"], task["width"]
    with _journal(sum(sizes), width) as (path, journal):
        overran, reason = None, None
        try:
            running = child.submit(token, payload, task | {"journal": path})
            while not futures.wait([running], _POLL_SECONDS).done:
                call, started = journal[DONE], journal[STARTED]
                if timeout and started and time.monotonic() - started > timeout:
                    overran = call
                if overran is not None or (stop and stop.is_set()):
                    break
            else:
                result = running.result()
                _IDLE.append(child)
                if result is not None:
                    return result, len(sizes)
                child.tokens.clear()  # loky has replaced its process.
                return {"rows": np.empty((0, width)), "failure": None, "seconds": 0}, 0
        except futures.BrokenExecutor as error:
            code = re.search(r"exit codes of the workers are {(.+?)}", str(error))
            reason = f"killed its process{f' with {code[1]}' if code else ''}."
        except BaseException:
            child.kill(int(journal[PROCESS]))
            raise
        child.kill(int(journal[PROCESS]))
        calls, note = int(journal[DONE]), journal[-NOTE:].tobytes()
        failure = pickle.loads(note) if note[0] else None
        finished = sum(sizes[:calls])
        rows = journal[len(HEADER) : -NOTE].reshape(sum(sizes), width).copy()
        if overran == calls:
            reason = f"was stopped after timeout={timeout:g} seconds."
        if reason and journal[STARTED]:
            failure, rows[finished:] = failure or (finished, sizes[calls], (None, reason)), np.nan
            calls += 1
        return {"rows": rows[: sum(sizes[:calls])], "failure": failure, "seconds": 0}, calls
