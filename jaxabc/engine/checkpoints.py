"""Saves a run's state as it goes, and restores it only to the same run."""

import contextlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxabc.core.arguments import same_simulations
from jaxabc.core.rng.keys import is_typed, key_words
from jaxabc.core.status import warn
from jaxabc.core.types import PathLike, PyTree
from jaxabc.engine.recognition import fingerprint, is_same_model
from jaxabc.io import archive, atomic

_SHORTEST_INTERVAL = 1.0
_TIME_SHARE = 0.05
_MODEL = "identity/model"

Nudged = Callable[[], list[dict[str, Any]]]


class Checkpoint:
    """One archive that holds what identifies a run, and the state of each of its stages.

    `identity` maps a name, which errors quote, to text, a number or a pytree of arrays. Of several
    hosts all read the file, and the first writes it. Names that start with "model" hold
    simulations, a row each; `nudged` gives those again, as `recognition` needs them.
    """

    def __init__(
        self,
        path: PathLike,
        identity: Mapping[str, Any],
        *,
        writes: bool,
        nudged: Nudged | None = None,
    ) -> None:
        self.path, self._writes = Path(os.fspath(path)), writes
        self._nudged = nudged
        self._identity = _named_arrays(identity)
        self._settings = json.loads(
            json.dumps({name: x for name, x in identity.items() if not _is_arrays(x)})
        )
        self._arrays = dict(self._identity)
        self._version = archive.version_at(self.path)  # A resumed run keeps its file's version.
        self._due = 0.0
        self._written = self._warned = False

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the file against other runs, and read it if it is there."""
        if self._writes:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with atomic.lock(self.path) if self._writes else contextlib.nullcontext():
            if self.path.exists() and not self._written:
                _, settings, arrays = archive.read(self.path, "checkpoint")
                self._compare(settings, arrays)
                self._arrays = arrays
            yield

    def _compare(self, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        different = [name for name in self._settings if settings.get(name) != self._settings[name]]
        unequal = [
            name
            for name, value in self._identity.items()
            if name not in arrays or not _matches(name, arrays[name], value)
        ]
        if different or (unequal and not self._is_rounding(unequal, arrays)):
            different += [name.split("/")[1] for name in unequal]
            raise ValueError(
                f"The checkpoint {self.path} belongs to a run with a different {different[0]}. "
                "Nothing was overwritten: use the same arguments, or another path."
            )

    def _is_rounding(self, unequal: list[str], arrays: dict[str, np.ndarray]) -> bool:
        params = [name for name in self._identity if name.startswith(f"{_MODEL}/params.")]
        outputs = [n for n in self._identity if n.startswith(_MODEL) and n not in params]
        if self._nudged is None or not set(unequal) <= set(outputs) <= set(arrays):
            return False
        stored, fresh, *others = (
            fingerprint(found[name] for name in params + outputs)
            for found in (arrays, self._identity, *map(_named_arrays, self._nudged()))
        )
        return is_same_model(stored, fresh, others, sum(arrays[name][0].size for name in params))

    def restore(self, stage: int, state: PyTree) -> PyTree:
        """The saved state of a stage, shaped like `state`; or `state`, if none was saved."""
        prefix = f"state/{stage}/"
        if not any(name.startswith(prefix) for name in self._arrays):
            return state
        fresh = _flatten(prefix, state)
        for name, value in fresh.items():
            saved = self._arrays.get(name)
            if saved is None or (saved.shape, saved.dtype) != (value.shape, value.dtype):
                raise ValueError(
                    f"The checkpoint {self.path} belongs to a run with other settings or another "
                    f"float precision ({name} differs). Nothing was overwritten."
                )
        leaves, structure = jax.tree.flatten(state)
        restored = [
            jax.random.wrap_key_data(
                jax.device_put(self._arrays[name]), impl=jax.random.key_impl(leaf)
            )
            if _is_key(leaf)
            else self._arrays[name]
            for name, leaf in zip(fresh, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, restored)

    def is_due(self) -> bool:
        """Whether it is time to write again."""
        return self._writes and time.monotonic() >= self._due

    def save(self, stage: int, state: PyTree) -> None:
        """Write `state`. A disk that fills up during the run does not end it."""
        started = time.monotonic()
        if not self._writes:
            return
        self._arrays |= _flatten(f"state/{stage}/", state)
        try:
            archive.write(self.path, "checkpoint", self._settings, self._arrays, self._version)
        except OSError as error:
            if not self._written:
                raise
            if not self._warned:
                warn(f"Could not update the checkpoint {self.path}; the run goes on. {error}")
            self._warned = True
        self._written = True
        now = time.monotonic()
        self._due = now + max(_SHORTEST_INTERVAL, (now - started) / _TIME_SHARE)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and is_typed(leaf)


def _flatten(prefix: str, tree: PyTree) -> dict[str, np.ndarray]:
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(
            key_words(leaf) if _is_key(leaf) else leaf
        )
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def _is_arrays(value: object) -> bool:
    return all(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(value) or [None])


def _named_arrays(identity: Mapping[str, Any]) -> dict[str, np.ndarray]:
    parts = (_flatten(f"identity/{name}/", x) for name, x in identity.items() if _is_arrays(x))
    return {name: array for part in parts for name, array in part.items()}


def _matches(name: str, saved: np.ndarray, value: np.ndarray) -> bool:
    """Arguments must be equal; simulations of the model, equal up to rounding."""
    is_float = value.dtype.kind == "f"
    if is_float and name.startswith(_MODEL):
        return same_simulations(saved, value)
    return np.array_equal(saved, value, equal_nan=is_float)
