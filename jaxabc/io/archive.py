"""One file of JSON metadata and arrays: atomic, versioned, checksummed and free of pickle.

An archive is an uncompressed ZIP file. Its first member, `jaxabc.json`, holds the format version,
the kind of content and the metadata. Each array is a `.npy` member, so `numpy.load` opens it too.
"""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxabc.io.atomic import PathLike, replace

FORMAT_VERSION = 2
"""In version 1, a checkpoint's points are on plain coordinates (see `space.unsurveyed`), and a
posterior has no verdict and no circular support."""
_HEADER = "jaxabc.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    KeyError,
    NotImplementedError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def write(
    path: PathLike,
    kind: str,
    metadata: Mapping[str, Any],
    arrays: Mapping[str, Any],
    version: int | None = None,
) -> None:
    """Write an archive. A failure at any point leaves the earlier file at `path` as it was."""
    header = {
        "format": "jaxabc",
        "version": version or FORMAT_VERSION,
        "kind": kind,
        "arrays": list(arrays),
        "metadata": dict(metadata),
    }
    text = json.dumps(header, indent=1, default=_plain)
    with replace(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, value in arrays.items():
            array = np.asarray(value)
            if array.dtype.kind not in "biufc":
                raise TypeError(f"Cannot save {name!r}, of dtype {array.dtype}, in {path}.")
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(
    path: PathLike, kind: str | None = None
) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """Read an archive's kind, metadata and arrays; with `kind`, refuse any other kind.

    Raises:
        ValueError: if the file is foreign, damaged or from a later version.
    """
    path = Path(path)
    with open(path, "rb") as file:
        _check_signature(file, path)
        try:
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(_HEADER))
        except _DAMAGE as error:
            raise _damaged(path, error) from None
        check_header(header, path, kind, FORMAT_VERSION)
        try:
            arrays = {name: _read_array(archive, f"{name}.npy") for name in header["arrays"]}
            return header["kind"], header["metadata"], arrays
        except _DAMAGE as error:
            raise _damaged(path, error) from None


def named_leaves(tree: Any) -> dict[str, Any]:
    """The leaves of a pytree, by their paths."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def filled(blank: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `named_leaves`, for a pytree of the same structure as `blank`."""
    return jax.tree.unflatten(
        jax.tree.structure(blank), [arrays[name] for name in named_leaves(blank)]
    )


def version_at(path: PathLike | None) -> int:
    """The version of the archive at `path`; the newest if there is none that can be read."""
    try:
        with zipfile.ZipFile(path or "") as archive:
            return int(json.loads(archive.read(_HEADER))["version"])
    except _DAMAGE:
        return FORMAT_VERSION


def check_header(header: Any, path: PathLike, kind: str | None, newest: int) -> None:
    """Check the `format`, `version` and `kind` with which every stored file begins."""
    if not isinstance(header, dict) or header.get("format") != "jaxabc":
        raise ValueError(f"{path} is not a jaxabc file.")
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is damaged: it has no format version.")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this jaxabc reads up to version {newest}. "
            "Upgrade jaxabc to read it."
        )
    if kind is not None and header.get("kind") != kind:
        raise ValueError(f"{path} holds a {header.get('kind')}, not a {kind}.")


def _check_signature(file: IO[bytes], path: Path) -> None:
    """Tell a foreign file from a truncated one by the name of the first ZIP member."""
    start = file.read(30 + len(_HEADER))
    if not start:
        raise ValueError(f"{path} is empty: it was truncated, or is not a jaxabc file.")
    if not (b"PK\x03\x04".startswith(start[:4]) and _HEADER.encode().startswith(start[30:])):
        raise ValueError(f"{path} is not a jaxabc file.")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        major, _ = np.lib.format.read_magic(member)
        formats = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
        shape, _, dtype = formats[major](member)
        if dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects, which are never loaded")
        # A damaged shape must not allocate memory, nor stop the read short of the checksum.
        if member.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size:
            raise ValueError(f"{name} has the wrong size")
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _damaged(path: Path, error: Exception) -> ValueError:
    cause = "its end is missing" if "not a zip file" in str(error) else str(error)
    return ValueError(f"{path} is truncated or damaged: {cause}.")


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"Cannot save {value!r} as metadata: use numbers, text, lists and dicts.")
