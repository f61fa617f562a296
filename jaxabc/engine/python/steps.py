"""What the engine does differently for a model that has hosts."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxabc.engine.python import children
from jaxabc.engine.python.host import Host, NotMadeError

_LANES, _BATCHES, _BLOCK_BYTES = 4096, 16, 2**26


def grain(hosts: Sequence[Host]) -> int:
    """The lanes that are never parted, so that a batched simulator always gets the same batches."""
    return math.lcm(*(host.batch for host in hosts))


def block_size(hosts: Sequence[Host], wanted: int | None, row_bytes: int) -> int:
    """The lanes of one callback: the most that can run at once. Spare ones cost next to nothing."""
    unit = grain(hosts)
    usual = min(max(_LANES, _BATCHES * unit), max(_BLOCK_BYTES // row_bytes, 1))
    return -(-(wanted or usual) // unit) * unit


def fewest_lanes(hosts: Sequence[Host]) -> int:
    """The lanes that give each worker a call."""
    return grain(hosts) * max(host.dispatcher.workers for host in hosts)


def step_seconds(hosts: Sequence[Host]) -> float:
    """Workers wait for one another at the end of a step, so it should last many calls."""
    call = max(host.dispatcher.seconds for host in hosts)
    return max(1, min(25 * call, max(60, 4 * call))) if call < math.inf else 1


@contextlib.contextmanager
def standing_in(hosts: Sequence[Host], key: Any) -> Iterator[None]:
    """Meanwhile each host gives its first simulation for `key` in place of every other. A stored
    run then knows its model at the cost of that one."""
    try:
        for host in hosts:
            host.stand_in = host.first(key)
        yield
    finally:
        for host in hosts:
            host.stand_in = None


@contextlib.contextmanager
def watching(hosts: Sequence[Host], watch: Callable[[int], None]) -> Iterator[None]:
    """Meanwhile `watch` is told how many simulations the first host has made, as they arrive."""
    made = 0

    def add(count: int) -> None:
        nonlocal made
        made += count
        watch(made)

    try:
        for host in hosts[:1]:
            host.watch = add
        yield
    finally:
        for host in hosts[:1]:
            host.watch = None


def end_processes() -> None:
    """End the processes that wait for another run."""
    children.retire(everyone=True)


def salvaging(
    hosts: Sequence[Host], work: Callable[[Any], Any], limit: int, first: int
) -> tuple[Any, bool]:
    """`work(limit)`, and whether Ctrl-C came. If so, it is `work` of the largest limit for which
    every simulation had finished: to keep later ones too would favour those that are quick."""
    try:
        for host in hosts:
            host.finished = []
        return work(np.int32(limit)), False
    except KeyboardInterrupt:
        if not hosts:
            raise
        end_processes()
        if (result := _finished_part(hosts, work, limit, math.gcd(first, grain(hosts)))) is None:
            raise
        return result, True
    finally:
        for host in hosts:
            host.finished = None


def _finished_part(hosts: Sequence[Host], work: Callable[[Any], Any], limit: int, unit: int) -> Any:
    result, low, high = None, 0, limit // unit + 1
    try:
        for host in hosts:
            host.remember()
            host.replays = True
        while high - low > 1:
            middle = min((low + high) // 2, 4 * low + 1)
            try:
                result, low = work(np.int32(middle * unit)), middle
            except NotMadeError:
                high = middle
    finally:
        for host in hosts:
            host.replays = False
            host.forget()
    return result
