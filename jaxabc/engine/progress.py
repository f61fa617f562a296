"""Progress on standard error: a bar in a terminal or notebook, and plain lines in a file.

Short runs never show it.
"""

import datetime
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax


class Progress:
    """Shows a fraction done and a line of text; on several hosts, the first alone does."""

    def __init__(self, label: str, enabled: bool) -> None:
        self._label = label
        self._enabled = enabled and sys.stderr is not None and jax.process_index() == 0
        self._is_live = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._started = time.monotonic()
        self._due = self._started + (0.5 if self._is_live else 10)
        self._bar: Any = None

    def show(self, describe: Callable[[], tuple[float, str]]) -> None:
        """Redraw, if it is time to."""
        now = time.monotonic()
        if not self._enabled or now < self._due:
            return
        fraction, text = describe()
        fraction, elapsed = min(max(fraction, 0.0), 1.0), now - self._started
        if self._is_live:
            self._due = now + 0.1
            self._draw(fraction, text)
            return
        self._due = now + min(max(elapsed / 10, 10), 600)
        clock = datetime.timedelta(seconds=int(elapsed))
        line = ", ".join(filter(None, [f"{self._label} {fraction:.0%} after {clock}", text]))
        print(line, file=sys.stderr, flush=True)

    def _draw(self, fraction: float, text: str) -> None:
        if self._bar is None:
            with warnings.catch_warnings():  # Without widgets, tqdm warns and falls back to text.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1, desc=self._label, bar_format=layout, leave=False)
        self._bar.n = fraction
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.refresh()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Take the bar away."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
