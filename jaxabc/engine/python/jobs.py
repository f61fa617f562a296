"""The user's functions, in the form in which they reach another process."""

import contextlib
import functools
import hashlib
import importlib
import io
import pickle
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

from jaxabc.core.extras import require
from jaxabc.core.status import ModelError
from jaxabc.engine.python import worker

EXTRA = "python"
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_REGISTRY = threading.Lock()


def is_users(module: Any) -> bool:
    """Whether `module` is a file of the user's own, rather than an installed library."""
    if not isinstance(module, ModuleType):
        return False
    path = vars(module).get("__file__") or ""
    is_ours = module.__name__.partition(".")[0] == "jaxabc"
    return path.endswith(".py") and not (
        is_ours or path.startswith(_LIBRARIES) or "-packages" in path
    )


def _is_facade(entry: Any) -> bool:
    return entry is not None and type(entry) not in (ModuleType, type)


def _by_value(value: Any, modules: Iterable[ModuleType]) -> bytes:
    cloudpickle = require("cloudpickle", EXTRA)
    # Some packages put an object of their own in place of their module, which cloudpickle refuses.
    facades = {id(x): name for name, x in list(sys.modules.items()) if _is_facade(x)}

    class Pickler(cloudpickle.Pickler):  # type: ignore[name-defined]
        def reducer_override(self, item: Any) -> Any:
            if id(item) in facades:
                return importlib.import_module, (facades[id(item)],)
            return super().reducer_override(item)

    with _REGISTRY, contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        Pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()


class Shipped:
    """Unpickles as a function of `worker`, without importing jaxabc."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __reduce__(self) -> Any:
        return pickle.loads, (_shipped(self.function),)


@functools.cache
def _shipped(function: Callable[..., Any]) -> bytes:
    return _by_value(function, [worker])


class Job:
    """The user's functions, with the values that they read as those are when it is first sent."""

    def __init__(self, simulator: Any, summary: Any, record: Any, batched: bool) -> None:
        self.run = functools.partial(worker.run, simulator, summary, record, batched)

    @functools.cached_property
    def pickled(self) -> tuple[str, bytes]:
        """A token, and the payload that it stands for.

        Functions in the user's own files go by value if they can, so that a worker needs neither
        the file nor what else it imports, and sees its globals as they are now.
        """
        functions = (getattr(function, "func", function) for function in self.run.args[:3])
        modules = {sys.modules.get(getattr(f, "__module__", "")) for f in functions}
        try:
            payload = _by_value(self.run, [worker, *filter(is_users, modules)])  # type: ignore[list-item]
        except ModuleNotFoundError:
            raise
        except Exception:
            try:
                payload = _by_value(self.run, [worker])
            except Exception as error:
                raise ModelError(
                    f"The simulator or summary cannot be sent to another process: {error}. Open "
                    "files, locks and libraries inside the function, or run it in this process "
                    "with executor=concurrent.futures.ThreadPoolExecutor(1)."
                ) from error
        return hashlib.sha256(payload).hexdigest(), payload
