"""Arithmetic on names, as it is written in a model's file. Nothing here runs the text as code."""

import ast
import dataclasses
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp

from jaxabc.core.arguments import suggest
from jaxabc.core.status import ModelError

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    ("exp", 1): jnp.exp,
    ("log", 1): jnp.log,
    ("sqrt", 1): jnp.sqrt,
    ("min", 2): jnp.minimum,
    ("max", 2): jnp.maximum,
}
_LONGEST = 2000


@dataclasses.dataclass(frozen=True)
class Formula:
    """Numbers and `names`, joined by + - * / ** (or ^), brackets, exp, log, sqrt, min and max."""

    text: str
    names: frozenset[str]
    _value: Callable[[Mapping[str, Any]], Any] = dataclasses.field(compare=False, repr=False)

    @classmethod
    def parse(cls, text: str, known: Collection[str], title: str) -> "Formula":
        """The formula; or an error that starts with `title`, such as "The rate of ..."."""
        if (name := text.strip()) in known:  # It may be a word that Python keeps, such as lambda.
            return cls(text, frozenset([name]), operator.itemgetter(name))
        names: set[str] = set()

        def build(node: ast.AST) -> Callable[[Mapping[str, Any]], Any]:
            if isinstance(node, ast.Constant) and type(node.value) in (int, float):
                number = float(node.value)  # type: ignore[arg-type]
                return lambda values: number
            if isinstance(node, ast.Name):
                name = node.id.replace("λambda", "lambda")
                if name not in known:
                    raise ModelError(
                        f"{title} is {text!r}, and {name!r} is unknown. {suggest(name, known)}"
                    )
                names.add(name)
                return operator.itemgetter(name)
            function, parts = None, []
            if isinstance(node, ast.BinOp):
                function, parts = _OPERATORS.get(type(node.op)), [node.left, node.right]
            elif isinstance(node, ast.UnaryOp):
                function, parts = _OPERATORS.get(type(node.op)), [node.operand]
            elif isinstance(node, ast.Call) and not node.keywords:
                function, parts = (
                    _FUNCTIONS.get((ast.unparse(node.func), len(node.args))),
                    node.args,
                )
            if function is None:
                raise SyntaxError
            built = list(map(build, parts))
            return lambda values: function(*(part(values) for part in built))

        try:
            source = text.strip().replace("^", "**").replace("lambda", "λambda")
            value = build(ast.parse(source if len(source) <= _LONGEST else "", mode="eval").body)
            if not names:
                value({})
        except ModelError:
            raise
        except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
            raise ModelError(
                f"{title} is {text[:100]!r}, which cannot be read. Use numbers, names, + - * / **, "
                "brackets, exp, log, sqrt, min and max."
            ) from None
        return cls(text, frozenset(names), value)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._value(values)
