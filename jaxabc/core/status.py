"""Why a run ended, as a value that survives `jax.jit`; and the library's errors and warnings."""

import contextlib
import enum
import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from jaxabc.core.pytrees import is_traced

GUIDE = "docs/simulators.md"


class Status(enum.IntEnum):
    """How a run ended. Inside `jit` or `vmap` it is an integer array: compare it with these.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> table.reject({"x": 0.0}).status == jaxabc.Status.SUCCESS
        True
        >>> print(jaxabc.Status.MAX_SECONDS)
        max_seconds
    """

    SUCCESS = 0
    MAX_SIMULATIONS = 1
    MAX_SECONDS = 2
    INTERRUPTED = 3
    LOW_ACCEPTANCE = 4
    ALL_INVALID = 5
    ALL_DIED = 6
    STEP_LIMIT = 7
    MAX_GENERATIONS = 8
    RUNNING = -1

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_MESSAGES = {
    Status.SUCCESS: "finished",
    Status.MAX_SIMULATIONS: "the budget of simulations ran out; raise max_simulations or epsilon",
    Status.MAX_SECONDS: "the time ran out; raise max_seconds to go further",
    Status.INTERRUPTED: "interrupted; the work finished so far is kept",
    Status.LOW_ACCEPTANCE: "almost nothing was accepted any more; raise epsilon, or lower "
    "min_acceptance",
    Status.ALL_INVALID: "every simulation gave NaN or infinity; mend the simulator or the prior",
    Status.ALL_DIED: "every particle ended with weight zero; use more particles or a better "
    "proposal",
    Status.STEP_LIMIT: "some paths reached the step limit before they ended; raise max_steps",
    Status.MAX_GENERATIONS: "the limit on generations was reached; raise max_generations or "
    "epsilon",
    Status.RUNNING: "not finished",
}


def as_status(code: Any) -> Any:
    """The `Status` for one known code; a traced or batched code stays an array."""
    return code if is_traced(code) or np.ndim(code) else Status(int(code))


class ModelError(ValueError):
    """The prior, simulator or summary cannot be used as written.

    Examples:
        >>> jaxabc.Model({"mu": 0.5}, lambda key, params: params["mu"])
        Traceback (most recent call last):
        jaxabc...ModelError: The prior of 'mu' must be a NumPyro distribution, ...
    """


class SamplingError(RuntimeError):
    """A run ended with nothing to return.

    Examples:
        >>> table = jaxabc.Table.from_arrays({"mu": np.arange(9.0)}, {"x": np.arange(9.0)})
        >>> try:
        ...     table.reject({"x": 100.0}, epsilon=1)
        ... except jaxabc.SamplingError:
        ...     print("No row is that near.")
        No row is that near.
    """


class JaxabcWarning(UserWarning):
    """A result was returned, but needs a second look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jaxabc.JaxabcWarning)  # Stop at any doubt.
        ...     table = jaxabc.Table.from_arrays({"mu": np.arange(500.0)}, {"x": np.arange(500.0)})
        ...     jaxabc.checks.goodness_of_fit(jax.random.key(0), table, {"x": 9000.0})
        Traceback (most recent call last):
        jaxabc...JaxabcWarning: The model does not produce data like the observation ...
    """


def warn(message: str) -> None:
    """Raise a `JaxabcWarning` that points at the user's own line."""
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = sys._getframe()
    level = outermost = 1
    decorators = contextlib.__file__
    while frame is not None:
        source = frame.f_code.co_filename
        if source.startswith(package) or (source == decorators and outermost == level - 1):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxabcWarning, stacklevel=outermost + 1)
