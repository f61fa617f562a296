"""Runs a program that calls hosts, and answers its callbacks in the caller's own thread.

XLA would swallow what a callback raises, and hold Ctrl-C back until the program had ended. So the
program runs on another thread, and each callback waits there for the caller to do its work.
"""

import contextlib
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxabc.core.pytrees import float_dtype
from jaxabc.engine.programs import threads
from jaxabc.engine.python.dispatch import next_of
from jaxabc.engine.python.host import Host

_MOST_RUNS = 32


def serve(hosts: Sequence[Host], program: Callable[..., Any], *args: Any) -> Any:
    """`program(*args)`. Runs that share a host take turns."""
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    wide, has_failed = float_dtype() == np.float64, False

    def ask(work: Callable[[], Any]) -> Any:
        reply: Future[Any] = Future()
        requests.put((work, reply))
        while not has_failed:
            with contextlib.suppress(TimeoutError):
                return reply.result(0.05)
        return None  # The rest of the program gets NaN, and its result is dropped.

    def run() -> Any:
        with jax.enable_x64(wide):  # The setting belongs to each thread.
            return jax.block_until_ready(program(*args))

    with contextlib.ExitStack() as stack:
        for host in sorted(hosts, key=id):
            stack.enter_context(host.served_by(ask))
        running = threads("program", _MOST_RUNS).submit(run)
        try:
            running.add_done_callback(lambda _: requests.put(None))
            while request := next_of(requests):
                request[1].set_result(request[0]())
        except BaseException:
            has_failed = True
            while not running.done():
                with contextlib.suppress(KeyboardInterrupt):
                    running.exception()
            raise
    return running.result()
