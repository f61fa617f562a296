"""The only calls from a layer to one above it.

A method such as `posterior.save` or `result.plot` belongs to a value in a low layer, and its work
to a higher one. Each is declared here, and imported when it is first called.
"""

import importlib
from collections.abc import Callable
from typing import Any

from jaxabc.core.types import Figure


def _later(module: str, name: str) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        return getattr(importlib.import_module(f"jaxabc.{module}"), name)(*args, **options)

    return call


save_posterior = _later("io.results", "save_posterior")
posterior_to_arviz = _later("io.export", "to_arviz")
posterior_to_pandas = _later("io.export", "to_pandas")
fit_density = _later("analysis.density", "fit_density")
restore_estimator = _later("analysis.amortised.estimator", "restore_estimator")
calibration_of = _later("checks.ranks", "calibration_of")
confusion_of = _later("checks.choice", "Confusion")
read_table = _later("io.foreign", "read_table")
table_to_pandas = _later("io.parquet", "to_pandas")
python_simulator = _later("engine.python.simulator", "python_simulator")


def plot(name: str, result: Any, **options: Any) -> Figure:
    """The figure that the function `name` of `jaxabc.plots` draws."""
    return _later("plots", name)(result, **options)
