"""The `jaxabc` command: results on standard output, and all else on standard error."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxabc.cli import cache, commands
from jaxabc.cli.output import say
from jaxabc.cli.parser import make_parser
from jaxabc.core.status import JaxabcWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # An ASCII terminal must not lose a result over a ±.
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:  # The process is ours. Tracing makes many objects, and little garbage.
        gc.freeze()
        gc.set_threshold(200_000, 20, 100)
        atexit.register(gc.freeze)
    parser = make_parser()
    options = parser.parse_intermixed(sys.argv[1:] if arguments is None else list(arguments))
    precision = jax.enable_x64(True) if options.float64 else contextlib.nullcontext()
    # check-device reports the seconds that compiling takes.
    programs = cache.compiled_programs(
        wanted=not options.no_cache and options.command != "check-device"
    )
    try:
        with _short_warnings(), _terminate_like_ctrl_c(), precision, programs:
            status = getattr(commands, options.command.replace("-", "_"))(options)
            sys.stdout.flush()
            return status
    except KeyboardInterrupt:
        say("error", "interrupted.")
        return commands.INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if options.debug:
            raise
        say("error", _explain(error, getattr(options, "model", "")))
        return 1


def _explain(error: Exception, model: str) -> str:
    """One line, which points at the user's own code where the error came from there."""
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    else:
        text = str(error.args[0] if isinstance(error, KeyError) and error.args else error)
    text = " ".join(text.strip().partition("\n\n")[0].split())[:600]
    source = Path(model.rpartition(":")[0]).resolve()
    for cause in (error, error.__cause__):
        frames = traceback.extract_tb(cause.__traceback__) if cause else []
        for frame in reversed(frames):
            if Path(frame.filename).resolve() == source:
                return f"{source.name}, line {frame.lineno}: {type(error).__name__}: {text}"
    expected = (ValueError, TypeError, OSError, RuntimeError, MemoryError, ImportError)
    if isinstance(error, expected) and text:
        return text
    return f"{type(error).__name__}: {text} (--debug shows where)"


@contextlib.contextmanager
def _short_warnings() -> Iterator[None]:
    def show(message: Any, *_: Any, **__: Any) -> None:
        say("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxabcWarning)
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def _terminate_like_ctrl_c() -> Iterator[None]:
    """A scheduler ends a job with SIGTERM; that too should keep the finished work."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
