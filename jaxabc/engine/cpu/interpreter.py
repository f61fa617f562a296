"""Runs a small traced program with NumPy, so that it need not be compiled.

The bookkeeping between simulations is hundreds of operations on a few thousand numbers. XLA takes
seconds to compile that for a CPU, and NumPy milliseconds to run it. The results are the same up to
float rounding. A program that is too much work, or that has an operation with no rule in
`numpy_rules`, is left to the compiler.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxabc.core.rng.keys import is_typed, key_of_type
from jaxabc.engine.cpu import numpy_rules

Flat = Callable[..., Sequence[Any]]

# Work is counted in array elements; a NumPy call costs about as much as 4,000 of them.
_CALL_WORK, _MOST_WORK = 4000, 2e8
_USUAL_TURNS, _MOST_TURNS = 8, 2000
_LARGEST_CONSTANT = 2**16
# The primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_vmap_call": "call"} | dict.fromkeys(
    ("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
)


class UnsuitableError(Exception):
    """The program is one for the compiler."""


def interpret(closed: Any) -> Flat:
    """A function of the flat arguments of a closed jaxpr, which gives NumPy arrays and JAX keys.

    Raises:
        UnsuitableError: At once; or, from the function, if a loop turns out to be long.
    """
    try:
        with np.errstate(all="ignore"):
            tape = _Tape(closed)
    except (KeyError, NotImplementedError, TypeError, ValueError) as error:  # An unknown form.
        raise UnsuitableError(f"No rule for {error}.") from error
    if tape.work > _MOST_WORK:
        raise UnsuitableError("It is too much work.")

    takes, gives = closed.in_avals, closed.out_avals

    def function(*args: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            results = tape.run(*map(_to_numpy, args, takes))
        return list(map(_from_numpy, results, gives))

    return function


def _to_numpy(value: Any, aval: Any) -> Any:
    if is_typed(aval):
        return numpy_rules.wrap_key(np.asarray(jax.random.key_data(value)))
    return np.asarray(value, aval.dtype)[()]


def _from_numpy(value: Any, aval: Any) -> Any:
    if is_typed(aval):
        return key_of_type(jax.device_put(value["words"]), aval.dtype)
    return np.asarray(value)


class _Step(NamedTuple):
    apply: Callable[..., Any]
    inputs: tuple[int, ...]
    outputs: list[int]
    gives_many: bool
    work: float


class _Tape:
    """A jaxpr as one list of steps on numbered values, with its calls written out.

    What is constant is worked out here, and what is repeated is done once.
    """

    def __init__(self, closed: Any) -> None:
        self.arguments = range(len(closed.in_avals))
        self.values: list[Any] = [None] * len(self.arguments)
        self.steps: list[_Step] = []
        self._seen: dict[Any, list[int]] = {}
        self.results = self._add_call(closed, self.arguments)
        live, needed = set(self.results), []
        for step in reversed(self.steps):
            if not live.isdisjoint(step.outputs):
                needed.append((step, set(step.inputs) - live))
                live.update(step.inputs)
        self.work = sum(step.work for step, _ in needed)
        self._needed = needed[::-1]

    @functools.cached_property
    def run(self) -> Flat:
        """The steps as one Python function; a loop over them would cost as much as small ones."""

        def names(places: Iterable[int]) -> str:
            return "".join(f"v{i}, " for i in places)

        scope = {f"v{i}": value for i, value in enumerate(self.values) if value is not None}
        lines = [f"def run({names(self.arguments)}):"]
        for number, (step, spent) in enumerate(self._needed):
            scope[f"step{number}"] = step.apply
            written = f"({names(step.outputs)})" if step.gives_many else f"v{step.outputs[0]}"
            lines.append(f"{written} = step{number}({names(step.inputs)})")
            if step.work > 2 * _CALL_WORK:  # Freeing a large array keeps the next ones in cache.
                lines += [f"del v{i}" for i in spent if self.values[i] is None]
        exec("\n ".join([*lines, f"return [{names(self.results)}]"]), scope)
        return scope["run"]

    def _new(self, value: Any = None) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        value = _to_numpy(value, aval)
        if value.ndim:
            return self._new(value)
        return self._seen.setdefault((value.dtype, value.tobytes()), [self._new(value)])[0]

    def _add_call(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        constants = zip(jaxpr.constvars, closed.consts, strict=True)
        places = {v: self._constant(value, v.aval) for v, value in constants}
        places.update(zip(jaxpr.invars, inputs, strict=True))

        def place(v: Any) -> int:
            return self._constant(v.val, v.aval) if isinstance(v, core.Literal) else places[v]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, tuple(map(place, equation.invars)))
            places.update(zip(equation.outvars, outputs, strict=True))
        return list(map(place, jaxpr.outvars))

    def _add(self, equation: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if equation.effects:
            raise NotImplementedError("a side effect")
        if name in _CALLS:
            return self._add_call(params[_CALLS[name]], inputs)
        if name == "cond" and (index := self.values[inputs[0]]) is not None:
            return self._add_call(_branch(params["branches"], index), inputs[1:])
        if numpy_rules.changes_nothing(equation):
            return inputs
        if name in _CONTROL:
            return self._add_step(equation, inputs, *_CONTROL[name](equation))
        label = (name, inputs, *params.items())
        if label not in self._seen:
            size = max(v.aval.size for v in (*equation.invars, *equation.outvars))
            apply, known = numpy_rules.rule(equation), [self.values[i] for i in inputs]
            if size <= _LARGEST_CONSTANT and all(value is not None for value in known):
                results = apply(*known) if equation.primitive.multiple_results else [apply(*known)]
                self._seen[label] = [self._new(value) for value in results]
            else:
                self._seen[label] = self._add_step(equation, inputs, apply, _CALL_WORK + size)
        return self._seen[label]

    def _add_step(self, equation: Any, inputs: Any, apply: Any, work: float) -> list[int]:
        outputs = [self._new() for _ in equation.outvars]
        self.steps.append(_Step(apply, inputs, outputs, equation.primitive.multiple_results, work))
        return outputs


def _branch(branches: Sequence[Any], index: Any) -> Any:
    return branches[min(max(int(index), 0), len(branches) - 1)]


def _cond(equation: Any) -> tuple[Flat, float]:
    branches = list(map(_Tape, equation.params["branches"]))
    work = max(branch.work for branch in branches)
    return lambda index, *args: _branch(branches, index).run(*args), work


def _while(equation: Any) -> tuple[Flat, float]:
    params = equation.params
    goes_on, body = _Tape(params["cond_jaxpr"]), _Tape(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def run(*args: Any) -> Sequence[Any]:
        carry: Sequence[Any] = args[second:]
        for _ in range(_MOST_TURNS):
            (active,) = goes_on.run(*args[:first], *carry)
            if not active.any():
                return carry
            new = body.run(*args[first:second], *carry)
            # Under vmap each lane has its own test, and one that has ended keeps its state.
            carry = [_where_leading(active, *pair) for pair in zip(new, carry, strict=True)]
        raise UnsuitableError("A loop is too long.")

    return run, _USUAL_TURNS * (goes_on.work + body.work)


def _where_leading(active: Any, new: Any, old: Any) -> Any:
    if not active.ndim:
        return new
    return np.where(active.reshape(active.shape + (1,) * (new.ndim - active.ndim)), new, old)


def _scan(equation: Any) -> tuple[Flat, float]:
    params = equation.params
    body = _Tape(params["jaxpr"])
    # The scanned arguments and the stacked results are those with one more axis than the body's.
    carried = _count_same_rank(equation.outvars, params["jaxpr"].out_avals)
    fixed = _count_same_rank(equation.invars, params["jaxpr"].in_avals) - carried
    turns = range(params["length"])[:: -1 if params["reverse"] else 1]
    stacked = [(v.aval.shape, numpy_rules.dtype_of(v.aval)) for v in equation.outvars[carried:]]

    def run(*args: Any) -> Sequence[Any]:
        carry: Sequence[Any] = args[fixed : fixed + carried]
        columns = [np.empty(*form) for form in stacked]
        for turn in turns:
            rows = (x[turn, ...] for x in args[fixed + carried :])
            results = body.run(*args[:fixed], *carry, *rows)
            carry = results[:carried]
            for column, value in zip(columns, results[carried:], strict=True):
                column[turn] = value
        return [*carry, *columns]

    return run, len(turns) * body.work


def _count_same_rank(variables: Any, avals: Any) -> int:
    return sum(v.aval.ndim == aval.ndim for v, aval in zip(variables, avals, strict=True))


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
