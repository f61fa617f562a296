"""Keeps the command's compiled programs on disk, so that a second run need not compile them."""

import contextlib
import hashlib
import os
import platform
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxabc.core.settings import is_set

OFF_SWITCH = "JAXABC_NO_CACHE"
"""The environment variable that does what --no-cache does."""

_MOST_BYTES = 2**28
_TROUBLE = "Error (reading|writing) persistent compilation cache"


@contextlib.contextmanager
def compiled_programs(*, wanted: bool) -> Iterator[None]:
    """Meanwhile JAX keeps what it compiles in the user's cache, unless it has its own setting."""
    config = jax.config
    if not wanted or is_set(OFF_SWITCH):
        with _settings(jax_enable_compilation_cache=False):
            yield
        return
    folder = None if config.jax_compilation_cache_dir else _writable_folder()  # type: ignore[attr-defined]
    if folder is None:
        yield
        return
    settings = _settings(
        jax_compilation_cache_dir=str(folder), jax_persistent_cache_min_compile_time_secs=0
    )
    with warnings.catch_warnings(), settings:
        show = warnings.showwarning

        def mend(message: Warning | str, *more: object, **named: object) -> None:
            if not re.match(_TROUBLE, str(message)):
                return show(message, *more, **named)  # type: ignore[arg-type]
            # A full disk or a kill leaves half a file, which JAX would never write again.
            if name := re.search(r"entry for '([\w.<>-]+)'", str(message)):
                _remove(*folder.glob(f"{re.sub(r'[<>]', '', name[1])}*-cache"))

        warnings.showwarning = mend
        try:
            yield
        finally:
            _trim(folder.parent)


@contextlib.contextmanager
def _settings(**values: object) -> Iterator[None]:
    before = {name: getattr(jax.config, name) for name in values}

    def update(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    update(values)
    try:
        yield
    finally:
        update(before)


def _writable_folder() -> Path | None:
    """A folder for this kind of processor: a cluster's nodes share a home, but not machine code."""
    features = platform.machine() + platform.processor()
    with contextlib.suppress(OSError):
        found = re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
        features += found[0] if found else ""
    try:
        own = _user_cache() / "jaxabc"
        own.mkdir(0o700, parents=True, exist_ok=True)
        folder = own / "compiled" / hashlib.sha256(features.encode()).hexdigest()[:12]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # The second if there is no home.
        return None
    return folder


def _user_cache() -> Path:
    if os.path.isabs(given := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(given)
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}
    return Path.home() / usual.get(sys.platform, ".cache")


def _trim(root: Path) -> None:
    """Remove the programs that were used longest ago, until the rest fit."""
    found = []
    for path in root.glob("*/*-cache"):
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > _MOST_BYTES:
            _remove(path)


def _remove(*paths: Path) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
