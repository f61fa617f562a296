"""Writes that a crash or a full disk cannot leave half done, and locks that end with a process."""

import contextlib
import errno
import glob
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replace(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is whole and on the disk."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unnamed = _open_unnamed(path.parent)
        with unnamed or open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if unnamed:
                _give_name(file, partial)
        os.replace(partial, path)
    except OSError as error:
        advice = "; free some space and run again" if error.errno == errno.ENOSPC else ""
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror or error}{advice}. "
            "What was saved before is intact.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    _sync_folder(path.parent)


def _open_unnamed(folder: Path) -> BinaryIO | None:
    """A file that no reader sees and no kill leaves behind, where the system has them."""
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    except (AttributeError, OSError):
        return None


def _give_name(file: BinaryIO, path: Path) -> None:
    try:
        # Passing a descriptor, which an absolute path ignores, selects the call that follows links.
        source = f"/proc/self/fd/{file.fileno()}"
        os.link(source, path, src_dir_fd=file.fileno(), follow_symlinks=True)
    except OSError:
        file.seek(0)
        with open(path, "xb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())


def remove_partial(path: PathLike) -> None:
    """Remove what killed writers of `path` left behind. Hold its lock while calling this."""
    path = Path(path)
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def lock(path: PathLike, *, what: PathLike | None = None, patience: float = 0.0) -> Iterator[None]:
    """Be the only writer of `path`, or raise `RuntimeError` after `patience` seconds.

    The operating system holds the lock, on an empty hidden file beside `path`, so it ends with
    the process however that dies. `what` names the locked thing in the message.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    marker = path.with_name(f".{path.name}.lock")
    deadline = time.monotonic() + patience
    while (descriptor := _acquire(marker)) is None and time.monotonic() < deadline:
        time.sleep(0.05)
    if descriptor is None:
        raise RuntimeError(
            f"Another run is writing {what or path}. Wait for it to end, or choose another path."
        )
    try:
        remove_partial(path)
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
        os.close(descriptor)


def _acquire(marker: Path) -> int | None:
    while True:
        descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        if not _try_lock(descriptor):
            os.close(descriptor)
            return None
        # The last holder may have removed the file between our opening it and locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), marker.stat()):
                return descriptor
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some cluster file systems have no locks. Writes are atomic there all the same.
        return error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, where the platform can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
