"""Every public name, argument and flag of a release keeps working.

`python -m tests.release.test_interface` writes the imported version's list. Never rewrite a
released one.
"""

import dataclasses
import enum
import inspect
import json
from pathlib import Path

import pytest

import jaxabc
from jaxabc.cli.parser import make_parser

HERE = Path(__file__).parent
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "required"


def arguments(function):
    """Each argument as "name kind default"."""

    def default(value):
        return (
            REQUIRED
            if value is inspect.Parameter.empty
            else getattr(value, "__name__", repr(value))
        )

    parameters = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in parameters]


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxabc")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    special = ("__call__", "__len__", "__getitem__", "__iter__")
    return sorted(name for name in names if not name.startswith("_") or name in special)


def public(name, value):
    """The names under `value`, each with its arguments if it can be called."""
    if inspect.ismodule(value):
        listed = getattr(value, "__all__", None) or [n for n in vars(value) if n.isupper()]
        for part in listed:
            yield from public(f"{name}.{part}", getattr(value, part))
    elif inspect.isclass(value):
        is_made = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
        is_made |= inspect.isfunction(value.__init__) and not getattr(value, "_is_protocol", False)
        yield name, arguments(value) if is_made and not issubclass(value, enum.Enum) else []
        for part in members(value):
            member = getattr(value, part, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            yield f"{name}.{part}", arguments(member) if is_method else []
    else:
        yield name, arguments(value) if callable(value) else []


def flags():
    return {
        f"{name} {flag}": {
            "nargs": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for name, command in make_parser().commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def interface():
    return {"names": dict(public("jaxabc", jaxabc)), "flags": flags()}


def broken_calls(old, new):
    """Why a call that suited the arguments `old` might not suit `new`."""
    old, new = ([text.split(" ", 2) for text in side] for side in (old, new))
    found = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in found:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = found.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is {new_kind}"
        if kind in POSITIONAL and new_place != place:
            yield f"{name} has moved"
        if default not in (REQUIRED, new_default):
            yield f"{name} defaults to {new_default}"
    for name, (_, kind, default) in found.items():
        if default == REQUIRED and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@pytest.fixture(params=sorted(HERE.glob("interface-*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_released_name_takes_its_released_arguments(released):
    names = interface()["names"]
    assert [name for name in released["names"] if name not in names] == []
    faults = {name: list(broken_calls(old, names[name])) for name, old in released["names"].items()}
    assert {name: found for name, found in faults.items() if found} == {}


def test_every_released_flag_is_taken_as_it_was(released):
    now = flags()
    for name, old in released["flags"].items():
        assert name in now
        new = now[name]
        assert new["default"] == old["default"], name
        assert new["nargs"] == old["nargs"] or (old["nargs"], new["nargs"]) == (None, "?"), name
        assert new["required"] <= old["required"], name
        assert not new["choices"] or set(old["choices"] or [None]) <= set(new["choices"]), name
    added = {name: new for name, new in now.items() if name not in released["flags"]}
    commands = {name.split()[0] for name in released["flags"]}
    assert not [n for n, new in added.items() if new["required"] and n.split()[0] in commands]


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, d=3, b=1, *, c=2: 0, True),
        (lambda a, b=2, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_a_change_that_breaks_a_call_is_noticed(new, is_broken):
    old = arguments(lambda a, b=1, *, c=2: 0)
    assert any(broken_calls(old, arguments(new))) == is_broken


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in found.items())
        + "\n}"
        for part, found in interface().items()
    ]
    (HERE / f"interface-{jaxabc.__version__}.json").write_text("{" + ",\n".join(parts) + "}\n")
