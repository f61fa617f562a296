"""A device's kind and memory, and the batch size that suits it."""

import dataclasses
import functools

from jaxabc.core.machine import USABLE_SHARE, host_memory_bytes
from jaxabc.core.model.costs import Cost
from jaxabc.core.settings import is_set
from jaxabc.core.types import Device

ACCELERATOR_SWITCH = "JAXABC_AS_ACCELERATOR"
"""The environment variable that has CPU devices run as accelerators do, to test that path."""

_CPU_CACHE_BYTES = 2**19
_LARGEST_CPU_BATCH = 2048
_LARGEST_TRACED_CPU_BATCH = 512  # One size must serve small rounds too.
_LARGEST_GPU_BATCH = 2**17  # Enough lanes to give each of an A100's 108 cores 1,024 threads.
_FELT_OPERATIONS = 2**28  # In a batch: about a tenth of a second of one core.
_BLOCKS_IN_A_SEARCH = 256  # Its rounds, a few dozen, each leave half a block spare on average.
_GROWTH = 8
_POOLED_CPU_BATCH, _POOLED_TRACED_CPU_BATCH = 8192, 1024
_LARGE_STATE_BYTES = 2**14


def runs_as_cpu(device: Device) -> bool:
    """Whether a device gets a CPU's treatment: small batches, threads, NumPy and rewriting."""
    return device.platform == "cpu" and not is_set(ACCELERATOR_SWITCH)


@functools.cache
def memory_bytes(device: Device) -> int:
    """The memory of a local device; for a CPU, of the machine or its container."""
    if device.platform != "cpu":
        return int((device.memory_stats() or {}).get("bytes_limit", 2**33))
    return host_memory_bytes()


def check_memory(needed_bytes: float, what: str, device: Device | None = None) -> None:
    """Refuse at once a request that cannot fit on `device`; by default, in the host's memory."""
    available = host_memory_bytes() if device is None else memory_bytes(device)
    if needed_bytes > USABLE_SHARE * available:
        raise MemoryError(
            f"{what} would need about {needed_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. Ask for fewer, or stream simulations to disk with "
            "jaxabc.sweep."
        )


def largest_batch_size(working_bytes: int, device: Device, workers: int) -> int:
    """The most simulations of `working_bytes` each that stay within a fraction of the memory."""
    sharing = workers if runs_as_cpu(device) else 1
    return max(memory_bytes(device) // (8 * working_bytes * sharing), 1)


def choose_batch_size(
    working_bytes: int,
    device: Device,
    *,
    workers: int,
    wanted: int | None,
    traced: bool,
    cost: Cost | None = None,
) -> int:
    """How many simulations of `working_bytes` each a worker runs at once, before any is timed.

    A CPU core is fastest while its batch stays in cache; a GPU wants all the lanes that fit.
    Either way a batch, even a `wanted` one, shrinks to stay within a fraction of the memory.
    """
    on_cpu, room = runs_as_cpu(device), largest_batch_size(working_bytes, device, workers)
    if wanted is not None:
        return min(wanted, room)
    size = _LARGEST_GPU_BATCH
    if on_cpu and cost and cost.pools:
        size = _POOLED_TRACED_CPU_BATCH if traced else _POOLED_CPU_BATCH
    elif on_cpu and cost and cost.loops and working_bytes >= _LARGE_STATE_BYTES:
        size = 1  # Under `vmap` a loop copies its whole state at every turn.
    elif on_cpu:
        # Eight lanes at least keep a simulator's scalar loops vectorised, unless it is huge.
        size = max(_CPU_CACHE_BYTES // working_bytes, min(8, 2**24 // working_bytes), 1)
        size = min(size, _LARGEST_TRACED_CPU_BATCH if traced else _LARGEST_CPU_BATCH)
    return 1 << (min(size, room).bit_length() - 1)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """How far below the batch size a run's blocks go, so that a tenth of their lanes at most are
    spare. Each size is a program, so a cheap simulator keeps the batch size.

    These sizes follow from counts alone. A long run on a CPU goes on to measure; see `tuning`.

    Attributes:
        is_costly: Whether spare lanes are known to be felt, which is worth a second program.
        may_be_costly: Whether they could be, which is worth a smaller first one.
        pools: Whether the simulator wants all the lanes at hand, even if more are then spare.
    """

    batch_size: int
    is_costly: bool = False
    may_be_costly: bool = False
    pools: bool = False

    @classmethod
    def of(cls, cost: Cost, batch_size: int, *, is_tuned: bool) -> "Blocks":
        """For a simulator. With a batch that `is_tuned`, only a call to Python is felt."""
        if cost.pools and not (is_tuned or cost.calls_back):
            return cls(batch_size, may_be_costly=True, pools=True)
        is_heavy = cost.operations * batch_size > _FELT_OPERATIONS and not is_tuned
        is_costly = cost.calls_back or is_heavy
        return cls(batch_size, is_costly, is_costly or (cost.loops and not is_tuned))

    def for_count(self, count: int) -> int:
        """The block for `count` simulations that are made in one go."""
        if not self.may_be_costly or count >= 10 * self.batch_size:
            return self.batch_size
        if self.pools:
            return min(1 << (max(count // 2, 1) - 1).bit_length(), self.batch_size)
        return 1 << (max(count // 10, 1).bit_length() - 1) // 2 * 2

    def for_search(self, kept: int, budget: int, reached: int) -> int:
        """The block for a search for `kept` draws, whose present round ends at `reached`."""
        if not self.may_be_costly:
            return self.batch_size
        if self.pools:
            return self.for_count(budget // 4)
        likely = min(budget, 10 * kept) if self.is_costly else budget
        block = 1 << max(likely // _BLOCKS_IN_A_SEARCH, 1).bit_length() - 1
        while _GROWTH * block * _BLOCKS_IN_A_SEARCH <= reached:
            block *= _GROWTH
        return min(block, self.batch_size)


def dividing(count: int, block: int, workers: int) -> int:
    """`block`, halved until `count` lanes fill nine tenths of a whole number for each worker."""
    while block > 1 and -count % (workers * block) > count / 10:
        block = -(-block // 2)
    return block
