"""What the results of all checks share."""

from typing import Any, ClassVar

from jaxabc.core import upward
from jaxabc.core.results.display import Reported


class Result(Reported):
    """Prints as a table, and plots with the function of `jaxabc.plots` that `_plot` names."""

    _plot: ClassVar[str]

    def plot(self, **options: Any) -> Any:
        """A matplotlib figure of the result."""
        return upward.plot(self._plot, self, **options)
