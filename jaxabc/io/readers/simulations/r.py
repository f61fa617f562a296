"""R's own files: a data frame or matrix from `saveRDS`, or several from `save`."""

import bz2
import contextlib
import lzma
import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from jaxabc.core.extras import require
from jaxabc.core.words import listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.simulations.delimited import Found
from jaxabc.io.readers.text import read_bytes

_WORKSPACE, _OBJECT = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"), (b"X\n\x00\x00",)


def _start(path: PathLike) -> bytes:
    start = read_bytes(path, 6)
    for signature, module in ((b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if start.startswith(signature):
            with contextlib.suppress(OSError, EOFError, lzma.LZMAError), module.open(path) as file:
                return bytes(file.read(6))
    return start


def is_r_file(path: PathLike) -> bool:
    return _start(path).startswith(_WORKSPACE + _OBJECT)


def read_r(path: PathLike, notes: list[str]) -> Found:
    """The columns of the longest objects, side by side, as parameters and summaries are saved."""
    rdata = require("rdata", "r")
    read = rdata.read_rda if _start(path).startswith(_WORKSPACE) else rdata.read_rds
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = read(path)
    except Exception as error:  # It raises many kinds on a damaged file.
        raise ValueError(f"{path} is an R file that cannot be read: {printable(error)}.") from None
    found = list(_columns("", content))
    if not found:
        raise ValueError(f"{path} is an R file with no data frame or matrix.")
    length = max(len(values) for _, _, values in found)
    if short := dict.fromkeys(owner for owner, _, values in found if len(values) < length):
        notes.append(f"Left out the objects with fewer than {length:,} rows: {listing(short)}.")
    found = [column for column in found if len(column[2]) == length]
    names = [name for _, name, _ in found]
    if len(set(names)) < len(names):
        names = [f"{owner}.{name}" if names.count(name) > 1 else name for owner, name, _ in found]
    return names, dict(enumerate(values for _, _, values in found))


def _columns(owner: str, content: object) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each column's object, name and values."""
    if isinstance(content, Mapping):
        for name, part in content.items():
            yield from _columns(str(name), part)
    elif isinstance(content, require("pandas", "r").DataFrame):
        for name, column in content.items():
            numeric = column.dtype.kind in "iufb"
            values = column.to_numpy(float, na_value=np.nan) if numeric else column.to_numpy(str)
            yield owner, str(name), values
    elif hasattr(content, "shape") and len(content.shape) in (1, 2):
        array = content if isinstance(content, np.ma.MaskedArray) else np.asarray(content)
        if array.dtype.kind in "iufb":
            array = np.ma.filled(array.astype(float), np.nan)
        if array.ndim == 1:
            yield owner, owner, array
            return
        dimension = getattr(content, "dims", [None])[-1]
        titles = getattr(content, "coords", {}).get(dimension)
        for position, values in enumerate(array.T):
            default = f"{owner or 'V'}{position + 1}"
            yield owner, default if titles is None else str(titles.values[position]), values
