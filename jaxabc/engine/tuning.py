"""Finds by measuring how many lanes a CPU core should run at once.

The work that is measured is the run's own, so a trial wastes no simulation. What it costs is a
compile, and perhaps a slow moment. A run pays for trials with a small share of its time.
"""

import dataclasses
import functools
from collections.abc import Hashable, Iterator

from jaxabc.core.model.model import Model, template_of
from jaxabc.core.settings import tracing_settings

_STRIDE = 8  # From one size to the next that is tried.
_TRIAL_SECONDS, _TRIAL_LANES = 0.2, 32  # Fewer say little, when simulations differ in length.
_REMEMBERED_SECONDS = 2.0  # A simulation's cost drifts as a sampler closes in.
_LONGEST_BLOCK_SECONDS = 2.0  # Ctrl-C and the clock wait for a block.
_QUICKEST_COMPILE_SECONDS = 0.5
_CLEAR_GAIN = 1.15
_FINE_SHARE = 0.02  # Of a run's time, for trials that can gain little.
_BUILT_IN = "jaxabc.models."


@dataclasses.dataclass
class Speed:
    """The latest work in blocks of one size. Its seconds are the processor's, which other programs
    disturb less than they do the clock."""

    lanes: float = 0
    seconds: float = 0
    is_known: bool = False
    measured_at: float = 0

    @property
    def rate(self) -> float:
        """Lanes a second."""
        return self.lanes / max(self.seconds, 1e-9)

    def add(self, lanes: int, seconds: float, now: float) -> None:
        """Count more work, in place of the oldest."""
        is_ample = self.seconds > _REMEMBERED_SECONDS and self.lanes > 8 * _TRIAL_LANES
        kept = 0.5 if is_ample else 1
        self.lanes, self.seconds = kept * self.lanes + lanes, kept * self.seconds + seconds
        is_enough = self.lanes >= _TRIAL_LANES or self.seconds > _LONGEST_BLOCK_SECONDS
        self.is_known |= self.seconds >= _TRIAL_SECONDS and is_enough
        self.measured_at = now


@dataclasses.dataclass
class Account:
    """One run's time, in seconds of the clock.

    Attributes:
        workers: How many blocks run at once.
        largest: The largest block that memory allows.
        usual: The block that stays in cache.
        share: Of the run's time, what trials may take.
        worked: Spent on simulations.
        risked: Spent on trials that have not gained.
        wasted: Spent on spare lanes, since a block was last compiled to avoid them.
    """

    workers: int
    largest: int
    usual: int
    share: float
    worked: float = 0
    risked: float = 0
    wasted: float = 0


class Tuner:
    """The speeds of one task of one model, by the size of its blocks. It outlives a run."""

    def __init__(self) -> None:
        self.speeds: dict[int, Speed] = {}
        self.best: int | None = None
        self._trial: int | None = None
        self._compile_seconds = _QUICKEST_COMPILE_SECONDS
        self._clock = self._processor = 0.0

    def choose(self, run: Account, first: int, count: int, repeats: int, time_left: float) -> int:
        """The block for `count` lanes that are at hand, and are to be run `repeats` times.

        It is `first` until there has been enough work to measure.
        """
        if self.best is None:
            return first
        each = -(-count // run.workers)
        ahead = min(repeats * self._seconds(run, self.best, each), time_left)
        if self._trial is None or self._trial > each:
            self._trial = self._next_trial(run, self.best, each, ahead, time_left) or self._trial
        if self._trial is not None and self._trial <= each:
            return self._trial
        quickest = min(self.speeds, key=lambda size: self._seconds(run, size, each))
        if quickest < 2 * each:
            return quickest
        run.wasted += self._seconds(run, quickest, each) * (1 - each / quickest)
        if run.wasted < 2 * self._compile_seconds:
            return quickest
        run.wasted = 0
        return 1 << each.bit_length() - 1

    def record(
        self, run: Account, block: int, lanes: int, clock: float, processor: float, compiling: float
    ) -> None:
        """Take note that `lanes` took so many seconds, after those of `compiling`."""
        if block not in self.speeds and compiling > _QUICKEST_COMPILE_SECONDS:
            self._compile_seconds = compiling
        self._clock, self._processor = self._clock + clock, self._processor + processor
        speed = self.speeds.setdefault(block, Speed())
        speed.add(lanes + -lanes % block, processor, self._clock)
        run.worked += clock
        if block == self._trial and self.best is not None:
            run.risked += compiling + clock * max(1 - speed.rate / self.speeds[self.best].rate, 0)
            self._trial = None if speed.is_known else block
        known = [size for size, speed in self.speeds.items() if speed.is_known]
        best = max(known, key=self._merit, default=None)
        if best == block and self.best not in (None, block):
            run.risked = 0
        self.best = best

    def _merit(self, size: int) -> float:
        return self.speeds[size].rate * (_CLEAR_GAIN if size == self.best else 1)

    def _on_the_clock(self, run: Account, lanes: float, rate: float) -> float:
        """The seconds for which every worker runs `lanes`."""
        return run.workers * lanes / rate * self._clock / max(self._processor, 1e-9)

    def _seconds(self, run: Account, size: int, each: int) -> float:
        return self._on_the_clock(run, each + -each % size, self._merit(size))

    def _next_trial(
        self, run: Account, best: int, each: int, ahead: float, time_left: float
    ) -> int | None:
        rate = self.speeds[best].rate
        for size, share in self._candidates(run, best, min(run.largest, each)):
            block_seconds = self._on_the_clock(run, size, rate)
            cost = block_seconds + (0 if size in self.speeds else self._compile_seconds)
            is_paid = run.risked + cost <= share * (run.worked + ahead) and 4 * cost < time_left
            if is_paid and (size < best or block_seconds <= _LONGEST_BLOCK_SECONDS):
                self.speeds.pop(size, None)
                return size
        return None

    def _candidates(self, run: Account, best: int, most: int) -> Iterator[tuple[int, float]]:
        """Sizes to try, the most promising first, and the share of a run that each is worth."""
        rate = self.speeds[best].rate
        rates = {size: speed.rate for size, speed in self.speeds.items() if speed.is_known}

        def is_open(size: int, gap: float) -> bool:
            """Whether no size like it is known, and none on the way to it is far slower."""
            low, high = sorted((size, best))
            return 1 <= size <= most and not any(
                max(size / other, other / size) < gap or (low < other < high and 4 * own < rate)
                for other, own in rates.items()
            )

        up, down = min(best * _STRIDE, 1 << most.bit_length() - 1), max(best // _STRIDE, 1)
        near = (up, down) if best <= run.usual else (down, up)
        # One lane is run without `vmap`, so it can win or lose whatever its neighbours do.
        far = (1, min(run.usual, _STRIDE**2)) if best <= _STRIDE**2 else ()
        yield from ((size, run.share) for size in (*near, *far) if is_open(size, 3))
        yield from ((size, _FINE_SHARE) for size in (2 * best, best // 2, 1) if is_open(size, 1.5))
        for size, own in rates.items():  # It may have been unlucky, or the costs may have drifted.
            is_old = self._clock - self.speeds[size].measured_at > _TRIAL_SECONDS / _FINE_SHARE
            if size != best and size <= most and is_old and 2 * own > rate:
                yield size, run.share


@functools.lru_cache(maxsize=64)
def _tuners(template: Model, settings: tuple[object, ...]) -> dict[Hashable, Tuner]:
    return {}


def tuners_of(model: Model) -> dict[Hashable, Tuner]:
    """What has been measured of a model, by task."""
    return _tuners(template_of(model), tracing_settings())


def winner(tuners: dict[Hashable, Tuner]) -> int | None:
    """The best block of the latest task for which several were tried."""
    tried = [tuner.best for tuner in tuners.values() if len(tuner.speeds) > 1 and tuner.best]
    return tried[-1] if tried else None


def is_built_in(model: Model) -> bool:
    """Whether its simulator is the package's, whose batch was measured when it was written."""
    simulator = getattr(model.simulator, "func", model.simulator)
    return str(getattr(simulator, "__module__", "")).startswith(_BUILT_IN)
