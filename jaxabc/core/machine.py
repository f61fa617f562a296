"""The cores and the memory that this process may use."""

import contextlib
import contextvars
import ctypes
import functools
import math
import os
import re
import sys
from pathlib import Path, PurePosixPath

USABLE_SHARE = 0.8
"""A request for more than this share of the memory is refused."""

TRACING_FOR_CPU = contextvars.ContextVar("tracing_for_cpu", default=False)
"""Set while a program is traced that only a CPU will run. Its form for a GPU need not be traced."""

_ROOT = Path("/")


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


@functools.cache
def _control_groups(root: Path, controller: str) -> list[Path]:
    """The folders of this process's control groups, of versions 1 and 2, and of their ancestors.

    A scheduler such as SLURM sets its limits on the job, some levels above the process.
    """
    own = re.findall(r"^\d+:([^:]*):(.*)$", _read(root / "proc/self/cgroup"), re.MULTILINE)
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$"
    mounts = re.findall(pattern, _read(root / "proc/self/mountinfo"), re.MULTILINE)
    usual = [
        ("/", "/sys/fs/cgroup", "2", ""),
        ("/", f"/sys/fs/cgroup/{controller}", "", controller),
    ]
    folders = []
    for top, place, is_unified, options in mounts or usual:
        if not is_unified and controller not in options.split(","):
            continue
        name = "" if is_unified else controller
        group = PurePosixPath(next((path for names, path in own if name in names.split(",")), top))
        # A container mounts only its own part of the tree.
        inner = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        folders += [root / place.lstrip("/") / level for level in (inner, *inner.parents)]
    return folders


def _limit(folder: Path, *names: str) -> list[int]:
    """The numbers in some files of a control group; none where it sets no limit."""
    words = [word for name in names for word in _read(folder / name).split()]
    return [int(word) for word in words] if all(map(str.isdecimal, words)) else []


def cpu_cores() -> int:
    """The cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return int(min(len(affinity(0)) if affinity else os.cpu_count() or 1, _cpu_quota(_ROOT)))


@functools.cache
def _cpu_quota(root: Path) -> float:
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = [_limit(folder, *files) for folder in _control_groups(root, "cpu")]
    return min((math.ceil(q[0] / q[1]) for q in quotas if len(q) == 2), default=math.inf)


def host_memory_bytes() -> int:
    """The memory of the machine, or the tightest limit on this process's job or container."""
    files = ("memory.max", "memory.limit_in_bytes")
    limits = [n for folder in _control_groups(_ROOT, "memory") for n in _limit(folder, *files)]
    return min([_physical_bytes(), *limits])


def _physical_bytes() -> int:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    if found := re.search(r"MemTotal:\s*(\d+) kB", _read(_ROOT / "proc/meminfo")):
        return 1024 * int(found[1])
    status = (ctypes.c_uint64 * 8)(64)  # Windows's MEMORYSTATUSEX: its own size, then the memory.
    if (windows := getattr(ctypes, "windll", None)) and windows.kernel32.GlobalMemoryStatusEx(
        status
    ):
        return int(status[1])
    return sys.maxsize  # Unknown, so nothing is refused on a guess.
