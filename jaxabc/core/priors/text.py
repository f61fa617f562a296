"""A distribution as it is typed in a file or on a command line. Nothing here evaluates code."""

import ast
import inspect
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxabc.core.arguments import suggest


def distribution(name: str, text: str) -> dist.Distribution:
    """A NumPyro distribution from its call, such as `Gamma(10, rate=12500)`."""
    known = {
        title.lower(): maker
        for title, maker in vars(dist).items()
        if callable(maker) and title[0].isupper()
    }
    try:
        call: Any = ast.parse(text, mode="eval").body
        title = ast.unparse(call.func).rpartition(".")[2]
        arguments = [_array(node) for node in call.args]
        keywords = {keyword.arg: _array(keyword.value) for keyword in call.keywords}
    except (AttributeError, SyntaxError, TypeError, ValueError):
        raise ValueError(
            f"Cannot read the prior {text!r}. Write it in quotes, as in '{name}=Uniform(0, 1)'."
        ) from None
    maker = known.get(title.lower().replace("_", ""))
    if maker is None:
        hint = suggest(title, known).partition("Choose")[0]
        raise ValueError(f"NumPyro has no distribution {title!r}. {hint}")
    try:
        made = maker(*arguments, **keywords, validate_args=True)
        if not np.all(getattr(made, "low", -np.inf) < getattr(made, "high", np.inf)):
            raise ValueError("low must be below high")
        return maker(*arguments, **keywords, validate_args=False)
    except (TypeError, ValueError, AssertionError) as error:
        signature = inspect.signature(maker.__init__ if isinstance(maker, type) else maker)  # type: ignore[misc]
        takes = ", ".join(n for n in signature.parameters if n not in ("self", "validate_args"))
        cause = str(error).rstrip(".")
        raise ValueError(
            f"The prior of {name} is not valid: {cause}. {title} takes {takes}."
        ) from None


def _array(node: ast.expr) -> Any:
    value = ast.literal_eval(node)
    return value if isinstance(value, int | float) else np.asarray(value, float)
