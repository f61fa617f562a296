"""Reactions from their text, and their rates."""

import dataclasses
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc.core.arguments import suggest
from jaxabc.core.formulas import Formula
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.status import ModelError
from jaxabc.core.types import Params

Rate = float | str | Callable[[dict[str, Array], Params], Any]
Counts = tuple[Array, ...]

_ARROW = re.compile(r"-+>|→|=>")
_TERM = re.compile(r"(\d*)\s*\*?\s*([^\W\d]\w*)")
_NOTHING = ("", "0", "∅")
_FORM = 'Write it as in "S + I -> 2 I" or "I -> 0".'


@dataclasses.dataclass(frozen=True, eq=False)
class Reaction:
    """One reaction: how many of each species it needs, and by how many it changes each."""

    text: str
    rate: float | Formula | Callable[[dict[str, Array], Params], Any]
    is_mass_action: bool
    needs: tuple[int, ...]
    change: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Species, in the order of every tuple of counts, and the reactions among them."""

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]

    @classmethod
    def parse(
        cls, reactions: Mapping[str, Rate], species: Sequence[str], parameters: Collection[str]
    ) -> "Network":
        """The network, or an error that quotes the reaction at fault."""
        if not isinstance(reactions, Mapping) or not reactions:
            raise ModelError('reactions must be a dict of rates, such as {"I -> 0": "gamma"}.')
        parsed = []
        for text, rate in reactions.items():
            needs, makes = sides(text, species)
            change = tuple(after - before for before, after in zip(needs, makes, strict=True))
            parsed.append(Reaction(text, *_checked(text, rate, species, parameters), needs, change))
        return cls(tuple(species), tuple(parsed))

    @property
    def changes(self) -> np.ndarray:
        """A row for each reaction, and a column for each species."""
        return np.array([reaction.change for reaction in self.reactions], np.int32)

    def rates(self, counts: Counts, params: Params) -> list[Array]:
        """Each reaction's rate; zero while there is too little of what it needs."""
        floats = tuple(count.astype(float_dtype()) for count in counts)
        return [self._rate(reaction, floats, params) for reaction in self.reactions]

    def _rate(self, reaction: Reaction, counts: Counts, params: Params) -> Array:
        needed = [(count, n) for count, n in zip(counts, reaction.needs, strict=True) if n]
        if not reaction.is_mass_action:
            rate = _one_number(reaction, self._called(reaction, counts, params))
            for count, number in needed:
                rate = jnp.where(count > number - 1, rate, 0)
            return rate
        constant = reaction.rate(params) if isinstance(reaction.rate, Formula) else reaction.rate
        rate = _one_number(reaction, constant)
        for count, number in needed:  # Mass action: the ways to choose the reactants.
            rate *= count
            for taken in range(1, number):
                rate *= jnp.maximum(count - taken, 0) * (1 / (taken + 1))
        return rate

    def _called(self, reaction: Reaction, counts: Counts, params: Params) -> Any:
        try:
            return reaction.rate(dict(zip(self.species, counts, strict=True)), params)  # type: ignore[operator, call-arg]
        except KeyError as error:
            raise ModelError(
                f"The rate of {reaction.text!r} reads the unknown name {error}. "
                f"{suggest(error.args[0], [*self.species, *params])}"
            ) from None
        except jax.errors.ConcretizationTypeError:
            raise ModelError(
                f"The rate of {reaction.text!r} must be JAX: use jnp.where and jnp.maximum, "
                "not Python's if, max or math."
            ) from None


def sides(text: Any, species: Sequence[str]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """How many of each species stand on the left of a reaction, and on the right."""
    halves = _ARROW.split(text.partition("#")[0]) if isinstance(text, str) else []
    if len(halves) == 2 and halves[0].endswith("<"):
        raise ModelError(f"Write the reaction {text!r} as two, each with its own rate.")
    if len(halves) != 2 or all(half.strip() in _NOTHING for half in halves):
        raise ModelError(f"Cannot read the reaction {text!r}. {_FORM}")

    def counted(half: str) -> tuple[int, ...]:
        found = dict.fromkeys(species, 0)
        for term in [] if half.strip() in _NOTHING else half.split("+"):
            if not (match := _TERM.fullmatch(term.strip())):
                raise ModelError(f"Cannot read {term.strip()!r} in the reaction {text!r}. {_FORM}")
            if match[2] not in found:
                raise ModelError(
                    f"The reaction {text!r} has the species {match[2]!r}, which has no starting "
                    f"count. {suggest(match[2], species)}"
                )
            found[match[2]] += int(match[1] or 1)
        return tuple(found.values())

    return counted(halves[0]), counted(halves[1])


def _checked(
    text: str, rate: Any, species: Sequence[str], parameters: Collection[str]
) -> tuple[Any, bool]:
    """The rate, and whether it is the constant of mass action."""
    if callable(rate):
        return rate, False
    if isinstance(rate, str):
        formula = Formula.parse(rate, [*parameters, *species], f"The rate of {text!r}")
        if both := formula.names & set(species) & set(parameters):
            raise ModelError(
                f"In the rate of {text!r}, {min(both)!r} is a species and a parameter."
            )
        if formula.names.isdisjoint(species):
            return formula, True
        return lambda counts, params: formula({**params, **counts}), False
    value = rate.item() if getattr(rate, "shape", None) == () else rate
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ModelError(
            f"The rate of {text!r} is {rate!r}. It must be a finite number that is not negative, "
            "a parameter's name, or a function (counts, params)."
        )
    return float(value), True


def _one_number(reaction: Reaction, value: Any) -> Array:
    if jnp.size(value) != 1:
        raise ModelError(
            f"The rate of {reaction.text!r} must be one number; got the shape {jnp.shape(value)}."
        )
    return jnp.asarray(value, float_dtype()).reshape(())
