"""What the results of all checks share."""

from typing import Any, ClassVar

from jaxabc.core import upward
from jaxabc.core.results.display import Reported
from jaxabc.core.types import Figure


class Result(Reported):
    """Prints as a table, and plots with the function of `jaxabc.plots` that `_plot` names."""

    _plot: ClassVar[str]

    def plot(self, **options: Any) -> Figure:
        """Draw the result.

        Args:
            **options: Those of the function of `jaxabc.plots` for this check.

        Returns:
            The matplotlib figure.
        """
        return upward.plot(self._plot, self, **options)
