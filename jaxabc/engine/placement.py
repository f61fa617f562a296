"""Where arrays lie on a mesh of devices, and how each device works on its own lanes."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, Sharding

from jaxabc.core.pytrees import take
from jaxabc.core.rng.keys import is_typed
from jaxabc.core.types import Array, Device, PyTree

Task = Callable[[PyTree, PyTree], PyTree]
"""`task(shared, part)`: pure, hashable, and compiled once for each set of shapes."""

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("workers")


def mesh_of(devices: tuple[Device, ...]) -> Mesh:
    """The devices in a row."""
    return Mesh(np.array(devices), ("workers",), axis_types=(AxisType.Auto,))


@dataclasses.dataclass(frozen=True)
class Layout:
    """On a mesh, an array with a row for each of `lanes` is split evenly among the devices, if it
    can be. Every other array is whole on each of them."""

    place: Device | Mesh
    lanes: int = 0

    @property
    def is_mesh(self) -> bool:
        """Whether it has several devices."""
        return isinstance(self.place, Mesh)

    @property
    def device(self) -> Device:
        """One of its devices."""
        return self.place.devices.flat[0] if isinstance(self.place, Mesh) else self.place

    def sharding(self, shape: tuple[int, ...]) -> Sharding:
        """Where an array of this shape lies."""
        if not isinstance(self.place, Mesh):
            make = getattr(jax.sharding, "make_single_device_sharding", None)  # After JAX 0.10.
            return (make or jax.sharding.SingleDeviceSharding)(self.place)
        has_lanes = shape[:1] == (self.lanes,) and math.prod(shape) > 0
        splits = has_lanes and self.lanes % self.place.size == 0
        return NamedSharding(self.place, _SPLIT if splits else _WHOLE)

    def constrain(self, tree: PyTree) -> PyTree:
        """Inside a program: `tree`, laid out like this."""
        if not self.is_mesh:
            return tree
        return jax.tree.map(
            lambda x: jax.lax.with_sharding_constraint(x, self.sharding(np.shape(x))), tree
        )

    def holds(self, leaf: Array) -> bool:
        """Whether `leaf` already lies where it should."""
        return isinstance(leaf, jax.Array) and leaf.sharding.is_equivalent_to(
            self.sharding(leaf.shape), leaf.ndim
        )

    def put(self, leaf: Array) -> jax.Array:
        """`leaf`, laid out like this. A device is sent only what it is to hold."""
        sharding = self.sharding(np.shape(leaf))
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            whole = NamedSharding(leaf.sharding.mesh, _WHOLE)  # type: ignore[attr-defined]
            leaf = _moving_to(whole)(leaf).addressable_data(0)
        if sharding.is_fully_addressable:
            return jax.device_put(leaf, sharding)
        # Every host has the same value, which `device_put` would spend a collective to check.
        if hasattr(leaf, "dtype") and is_typed(leaf):
            words = self.put(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        value = np.asarray(leaf, jax.dtypes.result_type(leaf))
        return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])


@functools.lru_cache(maxsize=16)
def _moving_to(sharding: Sharding) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda x: x, out_shardings=sharding)


def largest(mesh: Mesh, values: list[float]) -> list[float]:
    """The largest of each value over the hosts of a mesh."""
    rows = np.tile(np.array(values, np.float32), (mesh.size, 1))
    own = Layout(mesh, mesh.size).put(rows)
    return np.asarray(_moving_to(NamedSharding(mesh, _WHOLE))(own)).max(axis=0).tolist()


def length(lanes: PyTree) -> int:
    """How many lanes there are."""
    return len(jax.tree.leaves(lanes)[0])


def padded(lanes: PyTree, unit: int) -> PyTree:
    """`lanes`, with the last repeated up to a multiple of `unit`."""
    count = length(lanes)
    if count % unit == 0:
        return lanes
    return take(lanes, np.minimum(np.arange(count + -count % unit), count - 1))


def over_lanes(task: Task, shared: PyTree, lanes: PyTree) -> PyTree:
    """`vmap(task, (None, 0))`. One lane runs without `vmap`, so that its loops update their state
    in place, and its conditions take one branch."""
    if length(lanes) > 1:
        return jax.vmap(task, (None, 0))(shared, lanes)
    results = task(shared, jax.tree.map(lambda x: x[0], lanes))
    return jax.tree.map(lambda x: jax.lax.expand_dims(x, (0,)), results)


@dataclasses.dataclass(frozen=True)
class OnShards:
    """`task(shared, shard)` for each device's shard of the lanes. The results stay there."""

    task: Task
    mesh: Mesh | None

    def __call__(self, shared: PyTree, lanes: PyTree) -> PyTree:
        if self.mesh is None:
            return self.task(shared, lanes)
        on_each = jax.shard_map(
            self.task, mesh=self.mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
        )
        return take(on_each(shared, padded(lanes, self.mesh.size)), slice(length(lanes)))


@dataclasses.dataclass(frozen=True)
class OnOnlyRow:
    """`task`, for a shard of one row."""

    task: Task

    def __call__(self, shared: PyTree, parts: PyTree) -> PyTree:
        return take(self.task(shared, take(parts, 0)), None)


@dataclasses.dataclass(frozen=True)
class InBlocks:
    """`vmap(task, (None, 0))`, on `block` lanes at a time."""

    task: Task
    block: int

    def __call__(self, shared: PyTree, lanes: PyTree) -> PyTree:
        def each(lanes: PyTree) -> PyTree:
            return over_lanes(self.task, shared, lanes)

        count, lanes = length(lanes), padded(lanes, self.block)
        total = length(lanes)
        if total == self.block:
            return take(each(lanes), slice(count))
        shape = (total // self.block, self.block)
        results = jax.lax.map(each, jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), lanes))
        return jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[:count], results)
