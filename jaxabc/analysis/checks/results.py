"""What the results of all checks share."""

import importlib
from typing import Any, ClassVar

from jaxabc.core.display import Reported


class Result(Reported):
    """Prints as a table, and plots with the function of `jaxabc.plots` that `_plot` names."""

    _plot: ClassVar[str]

    def plot(self, **options: Any) -> Any:
        """A matplotlib figure of the result."""
        return getattr(importlib.import_module("jaxabc.analysis.plots"), self._plot)(
            self, **options
        )
