"""Answers a program's callbacks: it calls the simulator once for each lane that counts.

It leaves out spare lanes, which are marked by their key or repeat another; and simulations that it
has already made, which are a run's first, and those of a step that Ctrl-C cut short.
"""

import contextlib
import itertools
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxabc.core.model.captures import Captures, captures, changes
from jaxabc.core.model.hosts import SPARE_WORD
from jaxabc.core.rng.keys import key_words
from jaxabc.core.status import ModelError, warn
from jaxabc.engine.python import identity
from jaxabc.engine.python.dispatch import Dispatcher
from jaxabc.engine.python.jobs import Job
from jaxabc.engine.python.layouts import Layout

GUIDE = "docs/python.md"
Params = dict[str, np.ndarray]
FirstLanes = Callable[[Any, int, int], tuple[np.ndarray, Params]]
"""From a run's key, a start and a count, the words and parameters of its simulations."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# A model is given up once so many calls have failed; or the fewer, and they took that long.
_MOST_TRIES, _FEWEST_TRIES, _TRYING_SECONDS = 1000, 20, 10


class NotMadeError(Exception):
    """A simulation was asked of a host that may only give those it has."""


def _mixed(words: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014), a bijection."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _numbers_of(words: np.ndarray) -> np.ndarray:
    """A 64-bit number for each key; for keys of two words, a different one."""
    wide, numbers = words.astype(np.uint64), np.zeros(len(words), np.uint64)
    for i in range(0, words.shape[1], 2):
        numbers = _mixed(numbers + (wide[:, i] << np.uint64(32) | wide[:, i + 1]))
    return numbers


class _Calls:
    """The calls that some lanes need.

    Attributes:
        sources: For each lane, the row that answers it; −1 for a spare lane.
        starts: The first row of each call, and then the number of rows.
    """

    def __init__(self, words: np.ndarray, params: Params, batch: int) -> None:
        count, numbers = len(words), _numbers_of(words)
        _, firsts, groups = np.unique(numbers, return_index=True, return_inverse=True)
        same = np.ones(count, bool)
        for values in params.values():
            same &= (values == values[firsts[groups]]).reshape(count, -1).all(axis=1)
        originals = np.where(same, firsts[groups], np.arange(count))
        wanted = (words != SPARE_WORD).any(axis=1)
        is_live = wanted & (originals == np.arange(count))
        lanes = np.flatnonzero(is_live)
        self.sources = np.where(wanted, np.cumsum(is_live)[originals] - 1, -1)
        self.params = {name: values[lanes] for name, values in params.items()}
        self.starts = np.r_[np.flatnonzero(np.diff(lanes // batch, prepend=-1)), len(lanes)]
        self.sizes = np.diff(self.starts)
        self._seeds = np.add.reduceat(numbers[lanes], self.starts[:-1])

    def __len__(self) -> int:
        return len(self.sizes)

    def rows_of(self, call: int) -> slice:
        return slice(*self.starts[call : call + 2])

    def among(self, seeds: Any) -> np.ndarray:
        """The calls that have one of these seeds."""
        return np.flatnonzero(np.isin(self._seeds, np.fromiter(seeds, np.uint64)))

    def tag(self, call: int) -> tuple[int, bytes]:
        """Its seed and its parameters, which decide a call's result."""
        values = (x[self.rows_of(call)].tobytes() for x in self.params.values())
        return int(self._seeds[call]), b"".join(values)

    def task(self, chosen: np.ndarray, simplexes: Sequence[str]) -> dict[str, Any]:
        """The seeds, sizes and parameters of the calls in the mask `chosen`."""
        rows, params = np.repeat(chosen, self.sizes), {}
        for name, values in self.params.items():
            wide = {"f": np.float64, "i": np.int64}.get(values.dtype.kind, values.dtype)
            params[name] = values[rows].astype(wide)
            if name in simplexes:  # NumPy's samplers want a sum of 1 to 64 bits.
                params[name] /= params[name].sum(axis=-1, keepdims=True)
        seeds = _mixed(self._seeds[chosen, None] + _GOLDEN * np.arange(1, 5, dtype=np.uint64))
        return {"seeds": seeds, "sizes": self.sizes[chosen].tolist(), "params": params}


class Host:
    """The simulations of one model.

    Attributes:
        batch: The lanes of one call.
        layout: Known from the first simulation that is valid.
        stand_in: While set, the result of `first`, which answers every lane.
        replays: While set, no simulation is made.
        finished: While it is a list, what is made is noted there, for `remember`.
        watch: While set, it is told how many simulations each finished task made.
    """

    def __init__(
        self,
        functions: tuple[Any, Any, Any],
        batch: int | None,
        dispatcher: Dispatcher,
        first_lanes: FirstLanes,
        simplexes: Sequence[str],
    ) -> None:
        self.functions, self.batch, self.dispatcher = functions, batch or 1, dispatcher
        self._is_batched, self._first_lanes, self._simplexes = bool(batch), first_lanes, simplexes
        self._job = Job(*functions, self._is_batched)
        self.layout: Layout | None = None
        self.stand_in: tuple[np.ndarray, int | None] | None = None
        self.replays = False
        self.finished: list[Any] | None = None
        self.watch: Callable[[int], None] | None = None
        self._made: dict[int, tuple[bytes, np.ndarray]] = {}
        self._firsts: dict[bytes, tuple[np.ndarray, int | None]] = {}
        self._captures: Captures = {}
        self._ask: Callable[[Callable[[], Any]], Any] | None = None
        self._turn = threading.RLock()
        self._has_warned = False

    def begin(self) -> None:
        """Get ready for a run, which sees the values that the functions read as they are now."""
        with self._turn:
            if self._captures and changes(self._captures, captures(*self.functions)):
                self._captures, self._firsts, self._made = {}, {}, {}
            self._job = Job(*self.functions, self._is_batched)
            self.dispatcher.start(self._job)

    @contextlib.contextmanager
    def served_by(self, ask: Callable[[Callable[[], Any]], Any]) -> Iterator[None]:
        """Meanwhile a callback has `ask` do its work; see `desk`."""
        with self._turn:
            self._ask = ask
            try:
                yield
            finally:
                self._ask = None

    def answer(self, words: np.ndarray, params: Params, keep_data: bool) -> np.ndarray:
        """A row for each lane."""
        assert self.layout is not None
        width = self.layout.width(keep_data)
        if self.stand_in is not None:
            (row, checksum), numbers = self.stand_in, _numbers_of(words)[:, None]
            if checksum is None:
                return np.tile(row[:width], (len(words), 1))
            return np.where(numbers % 2, row[:width], _mixed(numbers + np.uint64(checksum)) % 1000)

        def work() -> np.ndarray:
            return self._rows(_Calls(words, params, self.batch), keep_data)

        rows = work() if self._ask is None else self._ask(work)
        return np.full((len(words), width), np.nan) if rows is None else rows

    def _rows(self, calls: _Calls, keep_data: bool) -> np.ndarray:
        assert self.layout is not None
        width = self.layout.width(keep_data)
        rows, done = np.full((calls.starts[-1] + 1, width), np.nan), np.zeros(len(calls), bool)
        for call in calls.among(self._made) if self._made else ():
            seed, values = calls.tag(call)
            if self._made[seed][0] == values and self._made[seed][1].shape[1] >= width:
                rows[calls.rows_of(call)], done[call] = self._made[seed][1][:, :width], True
                if not self.replays:
                    del self._made[seed]
        if self.replays and not done.all():
            raise NotMadeError
        if self.finished is not None:
            self.finished.append((calls, rows, done))
        wanted, places = np.flatnonzero(~done), np.flatnonzero(np.repeat(~done, calls.sizes))
        task = calls.task(~done, self._simplexes)
        task |= {"forms": self.layout.forms_for(keep_data), "width": width}
        starts = np.cumsum([0, *task["sizes"]])

        def deliver(first: int, result: dict[str, Any]) -> None:
            start, stop = starts[first], starts[first] + len(result["rows"])
            rows[places[start:stop]] = result["rows"]
            done[wanted[first : np.searchsorted(starts, stop)]] = True
            if result["failure"]:
                self._report(self._explained(task, start, *result["failure"]))
            if self.watch:
                self.watch(int(stop - start))

        self.dispatcher.run(self._job, task, deliver)
        return rows[calls.sources]

    def remember(self) -> None:
        """Keep the simulations in `finished`, so that their step can be gone through again."""
        for calls, rows, done in self.finished or ():
            for call in np.flatnonzero(done):
                seed, values = calls.tag(call)
                self._made[seed] = (values, rows[calls.rows_of(call)])
        self.finished = None

    def forget(self) -> None:
        """Drop the simulations that were kept."""
        self._made.clear()

    def first(self, key: Any) -> tuple[np.ndarray, int | None]:
        """The row of the first valid simulation of a run with `key`; and, if that may not tell this
        model from another, a checksum of its code.

        The calls that it takes are kept, so the run does not make them again.
        """
        with jax.ensure_compile_time_eval():
            name = np.asarray(key_words(key)).tobytes()
        with self._turn:
            if name not in self._firsts:
                before, row = captures(*self.functions), self._find_first(key)
                self._captures = captures(*self.functions)
                checksum = identity.checksum(before, self._captures)
                self._firsts = {name: (row, None if identity.is_telling(row) else checksum)}
            return self._firsts[name]

    def _find_first(self, key: Any) -> np.ndarray:
        self.begin()
        tried, failure, began = [], None, None
        for number in itertools.count():
            calls = _Calls(*self._first_lanes(key, number * self.batch, self.batch), self.batch)
            began = began or time.monotonic()
            task = calls.task(np.ones(1, bool), self._simplexes) | {"forms": None, "width": 0}
            result: dict[str, Any] = {}
            self.dispatcher.run(self._job, task, lambda _, found, into=result: into.update(found))  # type: ignore[misc]
            values = result.get("values", [None] * self.batch)
            tried.append((calls.tag(0), values))
            if result["failure"] and not failure:
                failure = self._explained(task, 0, *result["failure"])
            valid: Any = next(filter(_is_valid, values), None)
            if valid:
                break
            is_slow = number >= _FEWEST_TRIES and time.monotonic() - began > _TRYING_SECONDS
            if is_slow or number + 1 >= max(_MOST_TRIES // self.batch, _FEWEST_TRIES):
                example = _parameters(task, 0)
                raise ModelError(
                    f"All of the first {len(tried) * self.batch:,} simulations were invalid. "
                    + (failure or f"They gave None or NaN, as for {example}. See {GUIDE}.")
                )
        if self.layout is None:
            self.layout = Layout.of(valid, self.functions[1] is not None)
            _check_randomness(result)
        for (seed, params), values in tried:
            self._made[seed] = (params, np.stack(list(map(self.layout.pack, values))))
        if failure:
            self._report(failure)
        return self.layout.pack(valid)

    def _explained(self, task: dict[str, Any], offset: int, row: int, size: int, what: Any) -> str:
        misfit, text = what
        which = "The batch that begins with" if size > 1 else "The simulation with"
        message = f"{which} {_parameters(task, offset + row)} {text}"
        if misfit == "batch":
            raise ModelError(message)
        if misfit == "data":
            raise ModelError(f"keep_data needs data of one size. {message}")
        return message

    def _report(self, failure: str) -> None:
        """Show the first failure of each call that the user makes."""
        shown = _notes_of_call()
        if not (self._has_warned if shown is None else self.functions[0] in shown):
            self._has_warned = True
            if shown is not None:
                shown.append(self.functions[0])
            warn(f"{failure}\nIt counts as invalid, as will any others that fail. See {GUIDE}.")


def _notes_of_call() -> list[Any] | None:
    """A list that lasts as long as the user's call of the library; None inside a callback."""
    frame: Any = sys._getframe()
    outermost = frame
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith("jaxabc."):
            outermost = frame
        frame = frame.f_back
    if outermost.f_globals["__package__"] == __package__:
        return None
    return outermost.f_locals.setdefault("(failures shown)", [])


def _parameters(task: dict[str, Any], row: int) -> dict[str, Any]:
    return {name: values[row].tolist() for name, values in task["params"].items()}


def _is_valid(values: dict[str, Any] | None) -> bool:
    def has_number(part: Any) -> bool:
        if isinstance(part, dict | list):
            return any(map(has_number, part.values() if isinstance(part, dict) else part))
        return isinstance(part, str) or not np.isnan(part).all()

    return values is not None and has_number(values["summary"])


def _check_randomness(result: dict[str, Any]) -> None:
    if result["uses_global"] or result["ignores_rng"]:
        habit = "draws from np.random" if result["uses_global"] else "did not use its generator"
        warn(
            f"The simulator {habit}, so the key may not decide its results, and a checkpoint or "
            "sweep may not know it again. Draw from its first argument, rng, and seed other code "
            f"with rng.integers(1, 2**31). See {GUIDE}."
        )
