"""Names for the kinds of value that pass through the whole package."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:  # These are optional, and slow to import.
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
    from pandas import DataFrame as DataFrame
else:
    Axes = Figure = DataFrame = Any

Key: TypeAlias = jax.Array
"""One PRNG key, from `jax.random.key` or `jax.random.PRNGKey`."""

Array: TypeAlias = jax.Array | np.ndarray
"""An array on a device or on the host."""

Scalar: TypeAlias = float | Array
"""One number, which may be traced."""

ArrayLike: TypeAlias = Array | np.generic | float | Sequence[Any]
"""What `asarray` takes: an array, a number or a list."""

PyTree: TypeAlias = Any
"""Arrays in any nesting of dicts, tuples and registered classes."""

Params: TypeAlias = dict[str, Any]
"""The value of each parameter, by name."""

Observed: TypeAlias = ArrayLike | Mapping[str, Any]
"""The observed summaries: a vector, or their values by name."""

NamedArrays: TypeAlias = Mapping[str, ArrayLike] | DataFrame
"""Arrays by name, with a row for each simulation."""

DistanceLike: TypeAlias = str | Callable[[Any, Any], Any] | None
"""A distance's name, an object of `jaxabc.distances`, a function, or None for the default."""

Device: TypeAlias = Any
"""One of `jax.devices()`, whose class a type checker cannot see."""

Devices: TypeAlias = int | jax.Device | Sequence[jax.Device] | None
"""How many of JAX's devices to use, or which; None for all."""

PathLike: TypeAlias = str | os.PathLike[str]
"""A file or a folder."""

AxesLike: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
"""Where a plot draws; None for a new figure."""


class Prior(Protocol):
    """A joint distribution of named parameters."""

    def sample(self, key: Key) -> Params:
        """One draw of every parameter."""

    def log_prob(self, params: Params) -> jax.Array:
        """The joint log density; −inf outside the support."""


PriorLike: TypeAlias = Prior | Mapping[str, Any] | Callable[[], Any]
"""A `Prior`, a dict of NumPyro or frozen SciPy distributions, or a NumPyro function."""
