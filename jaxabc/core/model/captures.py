"""A quick look at the values that functions read from outside, to notice when one changes.

Tracing freezes those values, and is too slow to repeat for every run.
"""

import dis
import functools
import sysconfig
import types
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

Captures = dict[tuple[Hashable, ...], Hashable]
"""A token of each value, by the path that leads to it."""

_MOST_VALUES, _DEEPEST = 2000, 12
_PLAIN = (bool, int, float, complex, str, bytes, np.generic, type(None))
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def captures(*roots: Any) -> Captures:
    """The globals, closed-over variables and attributes that these functions or objects reach."""
    found: Captures = {}
    seen: set[int] = set()
    queue: list[tuple[tuple[Hashable, ...], Any]] = [((i,), root) for i, root in enumerate(roots)]
    for path, value in queue:
        if isinstance(value, _PLAIN):
            found[path] = repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            found[path] = value.shape, value.dtype, zlib.crc32(value.tobytes())
        else:
            found[path] = _Same(value)
            if id(value) not in seen and len(path) < _DEEPEST:
                seen.add(id(value))
                room = range(_MOST_VALUES - len(queue))
                parts = zip(room, _parts(value), strict=False)
                queue += [((*path, name), part) for _, (name, part) in parts]
    return found


def changes(old: Captures, new: Captures) -> set[tuple[Hashable, ...]]:
    """The paths at which two looks differ. A container that changed size stands for its items."""
    moved = {path for path in old.keys() & new.keys() if old[path] != new[path]}
    return moved | {path[:-1] for path in old.keys() ^ new.keys()}


class _Same:
    """Equal to another of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def _parts(value: Any) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(value, dict):
        yield from list(value.items())
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, types.FunctionType):
        yield from _read_by(value)
    elif not isinstance(value, jax.Array | types.ModuleType):
        owner = value if isinstance(value, type) else type(value)
        if owner.__module__.partition(".")[0] not in ("jax", "numpy", "numpyro", "builtins"):
            own = getattr(value, "__dict__", {}).items()
            hidden = _is_ours(owner)  # Our own objects keep their caches under private names.
            skipped = "_" if hidden else "__"
            yield from [(n, x) for n, x in own if n == "__call__" or not n.startswith(skipped)]
            if not hidden:
                yield "class", owner


def _read_by(function: types.FunctionType) -> Iterator[tuple[Hashable, Any]]:
    yield "defaults", function.__defaults__
    for place, cell in enumerate(function.__closure__ or ()):
        try:
            yield place, cell.cell_contents
        except ValueError:  # It is not yet assigned.
            continue
    if function.__code__.co_filename.startswith(_LIBRARIES) or _is_ours(function):
        return
    names, attributes = _names(function.__code__)
    for name in names:
        value = function.__globals__.get(name)
        yield name, value
        if isinstance(value, types.ModuleType) and not _is_library(value):
            yield from [((name, part), vars(value).get(part)) for part in attributes]


def _is_ours(value: types.FunctionType | type) -> bool:
    return (value.__module__ or "").partition(".")[0] == "jaxabc"


def _is_library(module: types.ModuleType) -> bool:
    return (vars(module).get("__file__") or "").startswith(_LIBRARIES)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that some code reads, and every name that it uses."""
    steps = dis.get_instructions(code)
    names, every = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}, {*code.co_names}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names, every = names | _names(inner)[0], every | _names(inner)[1]
    return frozenset(names), frozenset(every)
