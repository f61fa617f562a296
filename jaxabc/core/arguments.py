"""Checks of arguments, made before anything is compiled."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxabc.core.pytrees import float_dtype, is_traced
from jaxabc.core.types import ArrayLike


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that lists `choices`, and names the one that `word` may be a slip for."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word).lower(), choices, n=1)
    listed = ", ".join(map(repr, choices[:20])) + (", ..." if len(choices) > 20 else "")
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from {listed}."


def same_simulations(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays, with a row a simulation, are equal up to rounding."""
    size = np.median(np.abs(np.nan_to_num(first)), axis=0) if first.ndim else 0
    return first.shape == second.shape and np.allclose(first, second, 1e-4, 1e-5 * size, True)


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. {suggest(value, choices)}")
    return value


def _number(name: str, value: Any) -> Any:
    if is_traced(value):
        raise TypeError(f"{name} must be a plain number; under jax.jit, make it a static argument.")
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number; got {value!r}.")
    return array.item()


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number as an int; 1e8 is as good as 10**8."""
    number = _number(name, value)
    if not (minimum <= number < 2**56 and number == int(number)):
        raise ValueError(
            f"{name} must be a whole number of at least {minimum}, and below 2**56; got {value!r}."
        )
    return int(number)


def check_positive(name: str, value: Any) -> float:
    """Return a number above zero as a float."""
    number = _number(name, value)
    if not number > 0:
        raise ValueError(f"{name} must be above zero; got {value!r}.")
    return float(number)


def check_seconds(max_seconds: float | None) -> float:
    """Return a limit on the time; infinite for None."""
    return math.inf if max_seconds is None else check_positive("max_seconds", max_seconds)


def check_levels(q: ArrayLike) -> np.ndarray:
    """Return the levels of quantiles as a float array."""
    levels = np.asarray(q, float)
    if not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"q must lie between 0 and 1; got {q}.")
    return levels


def check_fraction(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return a number between 0 and 1 as a float."""
    number = _number(name, value)
    if not (0 < number < 1 or (allow_zero and number == 0)):
        raise ValueError(f"{name} must lie between 0 and 1; got {value!r}.")
    return float(number)


def check_epsilon(epsilon: Any) -> Any:
    """Return one tolerance as a float array. A traced one passes unchecked."""
    if np.ndim(epsilon):
        raise TypeError("epsilon must be one number here; only smc takes a list of tolerances.")
    if is_traced(epsilon):
        return epsilon.astype(float_dtype())
    number = _number("epsilon", epsilon)
    if math.isnan(number) or number < 0:
        raise ValueError(
            f"epsilon, the tolerance, must be zero or more, not negative or NaN; got {epsilon!r}. "
            "Leave it out to get as close as the budget allows."
        )
    return np.asarray(number, float_dtype())
