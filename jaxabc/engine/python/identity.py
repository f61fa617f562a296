"""Tells one Python model from another, for a stored run, with a single simulation.

That is enough if the simulation has real numbers or many different ones. A few counts may well be
the same under another model, so then the names and numbers in its code count too.
"""

import types
import zlib
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from jaxabc.core.model.captures import Captures, changes

_ENOUGH_VALUES, _LARGEST_DENOMINATOR = 8, 10_000


def is_telling(row: np.ndarray) -> bool:
    """Whether another model would hardly give this row."""
    values = np.unique(row[np.isfinite(row)]).tolist()
    return len(values) > _ENOUGH_VALUES or any(
        float(Fraction(x).limit_denominator(_LARGEST_DENOMINATOR)) != x for x in values
    )


def checksum(before: Captures, after: Captures) -> int:
    """Of the numbers that some functions read and the names and numbers in their code, from looks
    before and after a call. What the call changed, such as a count of calls, is left out."""
    restless, found = changes(before, after), list[str]()
    for path, token in before.items():
        if any(path[:length] in restless for length in range(len(path) + 1)):
            continue
        if isinstance(function := getattr(token, "value", None), types.FunctionType):
            is_library = "-packages" in function.__code__.co_filename
            found += [] if is_library else _words(function.__code__)
        elif isinstance(token, tuple) or (
            isinstance(token, str) and not token.endswith(("'", '"'))
        ):
            found.append(f"{path[-1]}={token}")
    return zlib.crc32(" ".join(sorted(set(found))).encode())


def _words(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _words(constant)
        elif isinstance(constant, int | float):
            yield repr(constant)
