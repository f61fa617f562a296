"""Calls the user's functions. It is sent to workers by value and imports only NumPy, so that they
start quickly, without JAX.

A *call* is one call of the simulator: a simulation, or a batch of them. Each simulation fills a
row of floats. A *form* says how: it is a dict or list of forms, or a tuple (start, stop, shape).
"""

import contextlib
import mmap
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

Task = dict[str, Any]
"""`seeds` and `sizes` of the calls, `params` by row, the `forms` of the parts of a row, its
`width`, and perhaps the path of a `journal`. Without forms, it asks for one call's own values."""

PARTS = ("summary", "record", "data")
HEADER = PROCESS, DONE, STARTED = range(3)
"""A journal has these before its rows: the calls finished, and when the present one began or 0."""
NOTE = 4096
"""And room for so many floats after them, in which the first failure is pickled."""

_MOST_JOBS = 8
_PLAIN = (np.ndarray, np.float64, np.int64)


def enter(token: str, payload: bytes | None, task: Task | None) -> Any:
    """Do `task` with the pickled job `payload`, which a process loads once. None if it must be
    sent again."""
    jobs = vars(sys).setdefault("_jaxabc_jobs", {})  # Sent by value, this module has no state.
    job = jobs.get(token)
    if job is None and payload is not None:
        for old in list(jobs)[:-_MOST_JOBS]:
            jobs.pop(old, None)
        job = jobs[token] = pickle.loads(payload)
    return job and task and job(task)


def detach(parent: int) -> None:
    """Lead a process group, so that a kill reaches the programs started here; and end with
    `parent`, however that ends."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.killpg(0, signal.SIGKILL)

    if os.name == "posix":
        os.setsid()
        threading.Thread(target=watch, daemon=True).start()


class _Seeds(ISpawnableSeedSequence):
    """Seeds a generator with four well-mixed words, far sooner than a `SeedSequence` would."""

    def __init__(self, words: np.ndarray) -> None:
        self.words, self.full = words, None

    def _in_full(self) -> Any:
        self.full = self.full or np.random.SeedSequence(self.words.tolist())  # type: ignore[assignment]
        return self.full

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        if n_words == 4 and dtype is np.uint64:
            return self.words
        return self._in_full().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._in_full().spawn(n_children)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._in_full(), name)

    def __reduce__(self) -> Any:
        return self._in_full().__reduce__()


class _MisfitError(ValueError):
    """A value has another form than in the first simulation."""


def run(
    simulator: Callable[..., Any], summary: Any, record: Any, batched: bool, task: Task
) -> dict[str, Any]:
    """The `rows` of a task, NaN where a call failed; its first `failure`, as a row, a size and
    what happened; and the `seconds` that it took."""
    if task["forms"] is None:
        return _first(simulator, summary, record, batched, task)
    began, sizes, forms = time.perf_counter(), task["sizes"], task["forms"]
    header, rows, note = _journal(task.get("journal"), sum(sizes), task["width"])
    steps = [
        (function, forms[part], part)
        for function, part in zip((summary, record, None), PARTS, strict=True)
        if part in forms
    ]
    columns, failure, start = list(task["params"].items()), None, 0
    is_vectorised = batched and summary is None and record is None
    for call, (words, size) in enumerate(zip(task["seeds"], sizes, strict=True)):
        place = slice(start, start + size) if batched else start
        rng = np.random.Generator(np.random.PCG64(_Seeds(words)))  # type: ignore[arg-type]
        header[STARTED] = time.monotonic()
        try:
            data = simulator(rng, {name: column[place] for name, column in columns})
            if not batched:
                _observe(steps, data, rows[start])
            elif not (is_vectorised and _fill_batch(steps, data, rows[place])):
                for row, one in zip(range(start, start + size), _split(data, size), strict=True):
                    try:
                        _observe(steps, one, rows[row])
                    except Exception as error:
                        failure = failure or (row, 1, _describe(error))
        except (Exception, SystemExit) as error:
            rows[place] = np.nan
            failure = failure or (start, size, _describe(error))
        if failure and note is not None:
            pickled = pickle.dumps(failure)
            note[: len(pickled)], note = pickled, None
        header[STARTED], header[DONE] = 0, call + 1
        start += size
    return {"rows": np.array(rows), "failure": failure, "seconds": time.perf_counter() - began}


def _journal(path: str | None, count: int, width: int) -> tuple[Any, np.ndarray, Any]:
    if path is None:
        return [0.0] * len(HEADER), np.full((count, width), np.nan), None
    with open(path, "r+b") as file:
        memory = mmap.mmap(file.fileno(), 0)
    with contextlib.suppress(OSError):
        os.unlink(path)
    header = memoryview(memory).cast("d")
    header[PROCESS] = os.getpid()  # type: ignore[call-overload]
    rows = np.frombuffer(memory)[len(HEADER) : -NOTE].reshape(count, width)
    return header, rows, memoryview(memory)[-8 * NOTE :]


def _observe(steps: list[Any], data: Any, row: np.ndarray) -> None:
    """Fill a row of NaN from a data set, unless the simulator or summary gives nothing."""
    if _is_nothing(data):
        return
    try:
        for function, form, part in steps:
            value = data if function is None else function(data)
            if part == "summary" and _is_nothing(value):
                return
            try:
                _fill(form, value, row)
            except _MisfitError as error:
                raise _MisfitError(part if function else "simulator", part, *error.args) from None
    except BaseException:
        row[:] = np.nan
        raise


def _is_nothing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def _fill(form: Any, value: Any, row: np.ndarray) -> None:
    """Also for a batch: `row` and the arrays in `value` then have a leading axis."""
    if type(form) is tuple:
        start, stop, shape = form
        if row.ndim == 1 and len(shape) < 2 and type(value) in _PLAIN and value.shape == shape:
            row[start:stop] = value  # The usual case, in a fraction of the time.
            return
        array = _floats(value)
        if array.shape != row.shape[:-1] + shape and not _is_nothing(value):
            raise _MisfitError(f"shape {array.shape}", f"shape {shape}")
        row[..., start:stop] = array.reshape(*array.shape[: row.ndim - 1], -1)
        return
    parts = value if type(value) is type(form) else _parts(value)
    names = form.keys() if type(form) is dict else range(len(form))
    if type(parts) is not type(form) or names != (
        parts.keys() if type(parts) is dict else range(len(parts))
    ):
        raise _MisfitError(_outline(parts), _outline(form))
    for name in names:
        _fill(form[name], parts[name], row)


def _fill_batch(steps: list[Any], data: Any, rows: np.ndarray) -> bool:
    """Fill all the rows at once, if the data are arrays of the usual shapes."""
    if isinstance(data, list):
        return False
    try:
        for _, form, _ in steps:
            _fill(form, data, rows)
    except ValueError:
        rows[:] = np.nan
        return False
    return True


def _outline(parts: Any) -> str:
    if isinstance(parts, dict):
        return f"the names {list(parts)}"[:1000]
    return f"{len(parts)} parts" if isinstance(parts, list) else "one array"


def _floats(value: Any) -> np.ndarray:
    if hasattr(value, "_mask") and hasattr(value, "filled"):
        value = value.astype(float).filled(np.nan)
    return np.asarray(value, float)


def _parts(value: Any) -> Any:
    """A dict or list of the parts of a container; None for an array or a number."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if hasattr(value, "columns"):
        return {name: value[name] for name in value.columns}
    if hasattr(value, "iloc") and all(isinstance(name, str) for name in value.index):
        return dict(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    return None


def numbers(value: Any) -> Any:
    """`value` as dicts and lists of float arrays. Lists of numbers, nested or not, are arrays."""
    parts = _parts(value)
    if isinstance(parts, dict):
        return {name: numbers(part) for name, part in parts.items()}
    if parts is not None:
        with contextlib.suppress(TypeError, ValueError):
            if isinstance(value, list) or all(np.ndim(part) == 0 for part in parts):
                return _floats(value)
        return [numbers(part) for part in parts]
    if isinstance(value, str | bytes) or np.iscomplexobj(value):
        raise TypeError(f"a {type(value).__name__} is not a real number")
    return _floats(value)


def _split(data: Any, size: int) -> list[Any]:
    """The data sets of a batch: a list of them, or arrays with a row for each."""
    if isinstance(data, list) or (parts := _parts(data)) is None:
        if not hasattr(data, "__len__") or len(data) != size:
            raise _MisfitError("simulator", "batch", None, size)
        return list(data)
    if isinstance(parts, dict):
        columns = zip(*(_split(part, size) for part in parts.values()), strict=True)
        if hasattr(data, "_make"):
            return list(map(data._make, columns))
        return [dict(zip(parts, column, strict=True)) for column in columns]
    return list(zip(*(_split(part, size) for part in parts), strict=True))


def _describe(error: BaseException) -> tuple[str | None, str]:
    """The part whose form was wrong, if that is the failure; and the rest of a sentence on it."""
    if not isinstance(error, _MisfitError):
        frames = error.__traceback__
        while frames and frames.tb_next and frames.tb_frame.f_globals is globals():
            frames = frames.tb_next
        text = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
        stderr = getattr(error, "stderr", None)  # What an outside program said.
        if isinstance(stderr, bytes):
            stderr = stderr.decode(errors="replace")
        return None, f"raised an error:\n{text[-5000:]}" + (
            f"\n{str(stderr)[-2000:]}" if stderr else ""
        )
    function, part, found, wanted = error.args
    if part == "batch":
        return part, f"did not give a row, or an item of a list, for each of its {wanted} values."
    return part, (
        f"gave {found} from its {function}, where the first gave {wanted}. Each must give the same "
        "names and shapes: use a summary of fixed size."
    )


def _first(
    simulator: Callable[..., Any], summary: Any, record: Any, batched: bool, task: Task
) -> dict[str, Any]:
    """The `values` of the parts of each simulation of one call, from which forms are made; and
    whether it drew from its generator or from NumPy's own."""
    header, *_ = _journal(task.get("journal"), 0, 0)
    (size,), seeds, began = task["sizes"], _Seeds(task["seeds"][0]), time.perf_counter()
    rng = np.random.Generator(np.random.PCG64(seeds))  # type: ignore[arg-type]
    before = rng.bit_generator.state, pickle.dumps(np.random.get_state())
    params = {name: x if batched else x[0] for name, x in task["params"].items()}
    values: list[Any] = [None] * size
    failure, header[STARTED] = None, time.monotonic()
    try:
        data = simulator(rng, params)
        for row, one in enumerate(_split(data, size) if batched else [data]):
            try:
                values[row] = _values(summary, record, one)
            except Exception as error:
                failure = failure or (row, 1, _describe(error))
    except (Exception, SystemExit) as error:
        failure = (0, size, _describe(error))
    header[STARTED] = 0
    return {
        "values": values,
        "failure": failure,
        "seconds": time.perf_counter() - began,
        "ignores_rng": rng.bit_generator.state == before[0] and seeds.full is None,
        "uses_global": pickle.dumps(np.random.get_state()) != before[1],
    }


def _values(summary: Any, record: Any, data: Any) -> dict[str, Any] | None:
    """Each part as `numbers`; or the name of its type, if it is not made of them."""
    if _is_nothing(data) or _is_nothing(summaries := data if summary is None else summary(data)):
        return None
    found = {}
    parts: list[Any] = [summaries, record(data) if record else {}, data]
    for part, value in zip(PARTS, parts, strict=True):
        try:
            found[part] = numbers(value)
        except Exception:
            found[part] = type(value).__name__
    return found
