"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType

_DISTRIBUTIONS = {"allel": "scikit-allel", "Bio": "biopython", "python_calamine": "python-calamine"}


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the extra named `extra` provides, or say how to install it."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        distribution = _DISTRIBUTIONS.get(package, package)
        raise ModuleNotFoundError(
            f"This needs {distribution}, which is not installed. Run `pip install {distribution}`, "
            f'or `pip install ".[{extra}]"` in the jaxabc checkout.',
            name=package,
        ) from None
    return importlib.import_module(module)
