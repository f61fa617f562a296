"""A device's memory, and the batch size that suits it."""

import functools
from typing import Any

import jax

from jaxabc.core.machine import USABLE_SHARE, host_memory_bytes

_CPU_CACHE_BYTES = 2**19
_LARGEST_CPU_BATCH = 2048
_LARGEST_TRACED_CPU_BATCH = 256  # A user's own vmap multiplies it.
_LARGEST_GPU_BATCH = 2**17  # Enough lanes to give each of an A100's 108 cores 1,024 threads.


@functools.cache
def memory_bytes(device: Any) -> int:
    """The memory of a local device; for a CPU, of the machine or its container."""
    if device.platform != "cpu":
        return int((device.memory_stats() or {}).get("bytes_limit", 2**33))
    return host_memory_bytes()


def check_memory(needed_bytes: float, what: str, device: Any = None) -> None:
    """Refuse at once a request that cannot fit."""
    available = memory_bytes(device or jax.local_devices()[0])
    if needed_bytes > USABLE_SHARE * available:
        raise MemoryError(
            f"{what} would need about {needed_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. Ask for fewer, or stream simulations to disk with "
            "jaxabc.sweep."
        )


def choose_batch_size(
    working_bytes: int, device: Any, *, workers: int, wanted: int | None, traced: bool
) -> int:
    """How many simulations of `working_bytes` each a worker runs at once.

    A CPU core is fastest while its batch stays in cache; a GPU wants all the lanes that fit.
    Either way a batch, even a `wanted` one, shrinks to stay within a fraction of the memory.
    """
    on_cpu = device.platform == "cpu"
    room = max(memory_bytes(device) // (8 * working_bytes * (workers if on_cpu else 1)), 1)
    if wanted is not None:
        return min(wanted, room)
    size = _LARGEST_GPU_BATCH
    if on_cpu:
        # Eight lanes at least keep a simulator's scalar loops vectorised, unless it is huge.
        size = max(_CPU_CACHE_BYTES // working_bytes, min(8, 2**24 // working_bytes), 1)
        size = min(size, _LARGEST_TRACED_CPU_BATCH if traced else _LARGEST_CPU_BATCH)
    return 1 << (min(size, room).bit_length() - 1)
