"""What every benchmark needs: the C yardstick, timers, peak memory and tables."""

import contextlib
import functools
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxabc.core.machine import cpu_cores

ROOT = Path(__file__).resolve().parents[1]


class Timing(NamedTuple):
    """Simulations a second once compiled, the seconds that compiling took, and C's rate."""

    rate: float
    compile_seconds: float
    in_c: float | None

    @property
    def lead(self) -> float | None:
        """How many times faster than C it is."""
        return self.in_c and self.rate / self.in_c


@functools.cache
def _build_folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="jaxabc-yardstick-")


@functools.cache
def yardstick(source: str) -> Path:
    """Compile yardstick.c or events.c for this processor, and return the program's path."""
    program = Path(_build_folder().name) / source
    code = ROOT / "benchmarks" / f"{source}.c"
    compiler = os.environ.get("CC", "cc")
    subprocess.run([compiler, "-O3", "-march=native", "-o", program, code, "-lm"], check=True)
    return program


def run_yardstick(
    mode: str, model: str, count: float, seed: int = 1, source: str = "yardstick"
) -> str:
    """The output of `yardstick MODE MODEL COUNT SEED`; the top of yardstick.c lists the choices."""
    command = [str(yardstick(source)), mode, model, str(int(count)), str(seed)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def yardstick_rate(model: str, seconds: float) -> float:
    """Simulations a second of the C yardstick on one core, over about `seconds`."""
    rough = float(run_yardstick("time", model, 1000).split()[0])
    return float(run_yardstick("time", model, max(1000, rough * seconds)).split()[0])


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Wall-clock seconds until the result of `function()` is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


@contextlib.contextmanager
def compilations() -> Iterator[list[float]]:
    """Collect the seconds of each XLA compilation made inside the block."""
    seconds: list[float] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def measure(run: Callable[[jax.Array], Any], count: float, *, beside: str | None = None) -> Timing:
    """Time `run(key)`, which makes `count` simulations, and the yardstick's model `beside` it.

    The rates are those of four seconds of turns, with new keys, so that a machine's drift falls on
    both. The compile time is what the first call took beyond their mean, so it includes tracing.
    """
    first, later, in_c = timed(functools.partial(run, jax.random.key(0)))[0], [], []
    while len(later) < 2 or sum(later) < 4:
        later.append(timed(functools.partial(run, jax.random.key(1 + len(later))))[0])
        if beside:
            in_c.append(yardstick_rate(beside, later[-1]))
    mean = statistics.fmean(later)
    return Timing(count / mean, max(first - mean, 0.0), statistics.fmean(in_c) if beside else None)


def in_subprocess(
    arguments: Sequence[Any], *, python: str | Path = sys.executable
) -> dict[str, Any]:
    """Run `python ARGUMENTS` from the checkout in a new process.

    Returns the JSON object on its last line of output, if there is one, with `process_seconds` and
    `peak_megabytes` (the largest resident memory of the process or of a child that it waited for).
    """
    launcher = [sys.executable, "-S", "-c", _LAUNCHER, str(python), *map(str, arguments)]
    done = subprocess.run(launcher, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"python {' '.join(map(str, arguments))} failed:\n{done.stderr[-3000:]}")
    *output, usage = done.stdout.strip().splitlines()
    reported = json.loads(output[-1]) if output and output[-1].startswith("{") else {}
    return reported | json.loads(usage)


# A child's peak memory starts at its parent's, so a small process stands between the two.
_LAUNCHER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:])
seconds = time.perf_counter() - start
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 1e6
print(json.dumps({"process_seconds": seconds, "peak_megabytes": peak}))
sys.exit(code)
"""


def peak_megabytes(code: str) -> float:
    """Peak resident memory of a new Python process that runs `code`."""
    return in_subprocess(["-c", code])["peak_megabytes"]


def hardware() -> str:
    """One line that names the processor, the devices that JAX sees, and the versions."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).split(": ")[1]
    devices = jax.devices()
    return (
        f"{cpu_cores()} cores of {processor}; {len(devices)} × {devices[0].device_kind}; "
        f"JAX {jax.__version__}; Python {platform.python_version()}"
    )


def print_hardware() -> None:
    print(hardware(), flush=True)


def cell(value: Any) -> str:
    """A number to three significant figures, with commas; nothing for None."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, int):
        return f"{value:,}"
    rounded = float(f"{float(value):.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:.3g}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]], *, title: str = "") -> None:
    """Print a Markdown table, ready for the docs."""
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n" if title else "")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)
