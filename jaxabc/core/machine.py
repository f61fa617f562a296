"""The cores and the memory that this process may use."""

import contextlib
import contextvars
import math
import os
from pathlib import Path

USABLE_SHARE = 0.8
"""A request for more than this share of the memory is refused."""

TRACING_FOR_CPU = contextvars.ContextVar("tracing_for_cpu", default=False)
"""Set while a program is traced that only a CPU will run. Its form for a GPU need not be traced."""


def _control_group(name: str) -> list[int]:
    """A container's limit; empty where there is none."""
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):
        return []


def cpu_cores() -> int:
    """The cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    quota = _control_group("cpu.max")
    return min(cores, math.ceil(quota[0] / quota[1])) if quota else cores


def host_memory_bytes() -> int:
    """The memory of the machine, or of its container."""
    total = 2**33
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *_control_group("memory.max")])
