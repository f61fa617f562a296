"""The description of a random path that `sis` follows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

_REQUIRED = ("start", "step", "stage", "done")
_OPTIONAL = ("log_density", "start_log_density", "leap", "sign")
_CHILDREN = (*_REQUIRED, *_OPTIONAL, "params")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Process:
    """One particle's path, as pure functions of a `state` (any pytree of fixed shape).

    A path is drawn from a proposal q and weighted towards an unnormalised target p, one step at
    a time. The mean of the weights p/q estimates the normalising constant of p.

    Attributes:
        start: `(key, params) -> (state, log_weight)`.
        step: `(key, params, state) -> (state, log_weight)`, with log(p/q) of that one step.
            A log weight of minus infinity kills the path.
        stage: `(params, state) -> integer`, the number of stopping times passed so far.
        done: `(params, state) -> bool`, whether the path has ended.
        params: A dict of numbers and arrays, handed to every function. They may be traced, and
            new values do not compile again.
        log_density: `(params, before, after) -> log p` of one step, up to terms free of
            `params`. Only likelihood curves need it.
        start_log_density: `(params, state) -> log p` of the start, if that depends on `params`.
        leap: `(key, params, state, limit) -> (state, log_weight, steps)`, a faster way to take
            from 1 to `limit` steps at once. It must stop at a stopping time and at the end.
        sign: `(params, state) -> 1 or -1` of an ended path, for a target with negative values.
        max_steps: Paths that have not ended by then are dropped, counted and warned of.

    A function may be a `jax.tree_util.Partial` that carries arrays; those too can change without
    compiling again.

    Examples:
        >>> def step(key, params, height):  # A fair walk, so the target is the proposal.
        ...     return height + jax.random.rademacher(key, ()), 0.0
        >>> walk = jaxabc.Process(
        ...     start=lambda key, params: (0, 0.0),
        ...     step=step,
        ...     stage=lambda params, height: 0,
        ...     done=lambda params, height: abs(height) == 3,
        ... )
        >>> result = jaxabc.sis(jax.random.key(0), walk, num_particles=100, progress=False)
        >>> np.unique(result.states).tolist(), round(float(result.estimate), 2)
        ([-3, 3], 1.0)
    """

    start: Callable[..., tuple[Any, Any]]
    step: Callable[..., tuple[Any, Any]]
    stage: Callable[..., Any]
    done: Callable[..., Any]
    params: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    log_density: Callable[..., Any] | None = None
    start_log_density: Callable[..., Any] | None = None
    leap: Callable[..., tuple[Any, Any, Any]] | None = None
    sign: Callable[..., Any] | None = None
    max_steps: int = 100_000

    def __post_init__(self) -> None:
        for name in (*_REQUIRED, *_OPTIONAL):
            function = getattr(self, name)
            if function is None and name in _OPTIONAL:
                continue
            if not callable(function):
                raise TypeError(f"Process({name}=...) must be a function; got {function!r}.")
            if not isinstance(function, jax.tree_util.Partial):
                object.__setattr__(self, name, jax.tree_util.Partial(function))
        if not isinstance(self.params, Mapping):
            raise TypeError('Process(params=...) must be a dict, such as {"rate": 2.0}.')
        params = {name: jnp.asarray(value) for name, value in self.params.items()}
        object.__setattr__(self, "params", params)
        if not (1 <= self.max_steps < 2**31 and self.max_steps == int(self.max_steps)):
            raise ValueError(
                f"max_steps must be a whole number from 1 to 2**31 - 1; got {self.max_steps!r}."
            )
        object.__setattr__(self, "max_steps", int(self.max_steps))

    def replace(self, **changes: Any) -> Process:
        """A copy with some fields changed, such as `process.replace(max_steps=10**6)`.

        Args:
            **changes: New values of the attributes, by name.

        Returns:
            The copy.
        """
        return dataclasses.replace(self, **changes)

    def tree_flatten(self) -> tuple[list[Any], int]:
        return [getattr(self, name) for name in _CHILDREN], self.max_steps

    @classmethod
    def tree_unflatten(cls, max_steps: int, children: Any) -> Process:
        process = object.__new__(cls)
        vars(process).update(zip(_CHILDREN, children, strict=True), max_steps=max_steps)
        return process
