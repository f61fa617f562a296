"""What a model needs to know of a simulator that runs outside JAX; see `engine/python`.

A compiled program reaches such a simulator by a callback to its *host*.
"""

import abc
import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxabc.core.pytrees import is_traced
from jaxabc.core.rng.keys import is_typed, key_of_type, key_words
from jaxabc.core.types import Array, Key, PyTree

SPARE_WORD = np.uint32(0x5BA2E1A9)
"""Every word of the key of a lane whose simulation nothing will read."""

_INSPECTION: contextvars.ContextVar[tuple[Any, list[Any]]] = contextvars.ContextVar("inspection")


class HostedSimulator(abc.ABC):
    """A JAX function that has its simulations made by a host."""

    @property
    @abc.abstractmethod
    def has_parts(self) -> bool:
        """Whether the host applies a summary or record too, so that JAX does not get the data."""

    @abc.abstractmethod
    def __call__(self, key: Any, params: Any, *, keep_data: bool = False) -> Any:
        """What the model's summary and record take. With `keep_data`, `data_of` it is the data."""

    @abc.abstractmethod
    def data_of(self, simulated: Any) -> Any:
        """The user's data in a result of this simulator."""

    @abc.abstractmethod
    def parts_for(self, model: Any) -> dict[str, Any]:
        """The simulator, summary and record that a new model with this simulator is to have."""

    @abc.abstractmethod
    def summarize(self, model: Any, data: PyTree) -> Any:
        """`model.summarize(data)`, if it `has_parts`."""


def derives_from_model(summary: Callable[..., Any] | None) -> bool:
    """Whether a summary is the library's own function of another model's summaries."""
    return getattr(summary, "derives_from_model", False)


@contextlib.contextmanager
def inspecting(key: Key) -> Iterator[list[Any]]:
    """Gives the hosts that a model calls while it is traced for a run with `key`."""
    found: list[Any] = []
    token = _INSPECTION.set((None if is_traced(key) or not hasattr(key, "T") else key, found))
    try:
        yield found
    finally:
        _INSPECTION.reset(token)


def enlist(host: Any) -> Any:
    """Say that the model being traced calls `host`. Gives the run's key, if that is known."""
    key, found = _INSPECTION.get((None, []))
    if host not in found:
        found.append(host)
    return key


def spare_unless(wanted: Array, key: Key) -> Any:
    """`key`; or, if the simulation is not `wanted`, the key for which a host makes none."""
    words = jnp.where(wanted, key_words(key), SPARE_WORD)
    return key_of_type(words, key.dtype) if is_typed(key) else words
