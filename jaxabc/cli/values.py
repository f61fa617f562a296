"""Values as they are typed on a command line. Nothing here evaluates code."""

import ast
import decimal
from argparse import ArgumentTypeError
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_MOST_GRID_POINTS = 10**8


def count(text: str, minimum: int = 1) -> int:
    """A whole number, which may be written 1e8 or 100_000."""
    try:
        number = decimal.Decimal(text)
        if minimum <= number < 2**56 and number == int(number):
            return int(number)
    except decimal.InvalidOperation:
        pass
    raise ArgumentTypeError(f"write a whole number of at least {minimum}, not {text.strip()!r}")


def seed(text: str) -> int:
    if (number := count(text, 0)) >= 2**32:  # JAX would drop the higher bits.
        raise ArgumentTypeError("write a whole number below 2**32")
    return number


def integers(text: str) -> list[int]:
    return [count(part) for part in text.split(",")]


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split() or [""]]
    except ValueError:
        raise ArgumentTypeError(f"write numbers joined by commas, not {text.strip()!r}") from None


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def literal(text: str) -> Any:
    """A number, a truth value or a tuple, if the text is one; otherwise the text."""
    try:
        return ast.literal_eval(text.title() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def observation(text: str) -> list[float] | dict[str, float]:
    """`26,28`, or `variable_sites=26,haplotypes=28`."""
    try:
        if "=" not in text:
            return numbers(text.strip().strip("[]"))
        return {name: numbers(value)[0] for name, value in map(assignment, text.split(","))}
    except ArgumentTypeError as error:
        raise ValueError(f"--observed: {error}.") from None


def grid(axes: Sequence[tuple[str, str]]) -> Mapping[str, np.ndarray]:
    """Every combination of the axes' values; the last axis changes fastest."""
    points = {name: _axis(name, text) for name, text in axes}
    if np.prod([float(len(axis)) for axis in points.values()]) > _MOST_GRID_POINTS:
        raise ValueError(f"The grid has more than {_MOST_GRID_POINTS:,} points, the limit.")
    mesh = np.meshgrid(*points.values(), indexing="ij")
    return {name: axis.ravel() for name, axis in zip(points, mesh, strict=True)}


def _axis(name: str, text: str) -> np.ndarray:
    try:
        if ":" not in text:
            return np.array(numbers(text))
        first, last, size = text.split(":")
        return np.linspace(float(first), float(last), min(count(size), _MOST_GRID_POINTS + 1))
    except (ArgumentTypeError, ValueError):
        raise ValueError(f"--grid: write {name}=1,2,5 or {name}=FIRST:LAST:COUNT.") from None
