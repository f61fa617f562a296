"""A progress bar on standard error, or in a notebook. Short runs never show it."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any


class Progress:
    """Shows a fraction done and a line of text."""

    def __init__(self, label: str, enabled: bool) -> None:
        self._label, self._enabled = label, enabled
        live = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._interval = 0.1 if live else 10.0  # A log file wants few lines.
        self._due = time.monotonic() + 0.5
        self._bar: Any = None

    def show(self, describe: Callable[[], tuple[float, str]]) -> None:
        """Redraw, if it is time to."""
        if not self._enabled or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + self._interval
        fraction, text = describe()
        if self._bar is None:
            with warnings.catch_warnings():  # Without widgets, tqdm warns and falls back to text.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1, desc=self._label, bar_format=layout, leave=False)
        self._bar.n = min(max(fraction, 0.0), 1.0)
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.refresh()

    def close(self) -> None:
        """Take the bar away."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
