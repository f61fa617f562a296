"""Everything public is documented in full, in the field's words, with an example that runs."""

import doctest
import functools
import inspect
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc

PRIVATE_WORDS = re.compile(
    r"\b(reach(es|ed|ing)?|cut(s|ting)?|siev\w+|rehears\w+|bookkeeping|lanes?"
    r"|(Markov|MCMC|transition|proposal|perturbation|vectorised|fused|XLA|XLA's)\s+kernels?)\b",
    re.IGNORECASE,
)
PYTREE_HOOKS = ("tree_flatten", "tree_flatten_with_keys", "tree_unflatten")


def exported(module):
    """A namespace and all that it exports, by dotted name, with the namespaces within it."""
    found = {module.__name__: module}
    for name in getattr(module, "__all__", ()):
        item = getattr(module, name)
        if inspect.ismodule(item):
            found |= exported(item)
        elif callable(item) and item.__module__.startswith("jaxabc"):
            found[f"{module.__name__}.{name}"] = item
    return found


def members(cls):
    """The public methods and properties that the package gives a class, inherited ones too."""
    own = [base for base in reversed(cls.__mro__) if base.__module__.startswith("jaxabc")]
    return {
        name: getattr(item, "__func__", item)
        for base in own
        for name, item in vars(base).items()
        if not name.startswith("_") and name not in PYTREE_HOOKS
        if inspect.isroutine(item) or isinstance(item, property | functools.cached_property)
    }


EXPORTED = exported(jaxabc)
CLASSES = {name: item for name, item in EXPORTED.items() if inspect.isclass(item)}
FUNCTIONS = {name: item for name, item in EXPORTED.items() if callable(item)}
FUNCTIONS = {name: item for name, item in FUNCTIONS.items() if name not in CLASSES}
MEMBERS = {f"{name}.{k}": x for name, cls in CLASSES.items() for k, x in members(cls).items()}
METHODS = {name: item for name, item in MEMBERS.items() if callable(item)}
DOCS = {name: inspect.cleandoc(x.__doc__ or "") for name, x in (EXPORTED | MEMBERS).items()}


def section(doc, title):
    found = re.search(rf"^{title}:\n((?: .*\n|\n)*)", doc + "\n", re.MULTILINE)
    return found[1].strip("\n") if found else ""


def documented_arguments(doc):
    heads = re.findall(r"^    ([*\w]+(?:,\s+[*\w]+)*):\s+\S", section(doc, "Args"), re.MULTILINE)
    return [name for head in heads for name in re.findall(r"\w+", head)]


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_documents_each_argument_and_the_result(name):
    signature, doc = inspect.signature((FUNCTIONS | METHODS)[name]), DOCS[name]
    arguments = [each for each in signature.parameters if each not in ("self", "cls")]
    assert doc
    assert sorted(documented_arguments(doc)) == sorted(arguments)
    if signature.return_annotation not in (None, "None"):
        assert section(doc, "Returns") or section(doc, "Yields")


@pytest.mark.parametrize("name", FUNCTIONS | CLASSES)
def test_has_an_example_with_checked_output(name):
    examples = doctest.DocTestParser().get_examples(section(DOCS[name], "Examples"))
    assert any(example.want for example in examples)


def test_no_example_is_skipped():
    assert [name for name, doc in DOCS.items() if "+SKIP" in doc] == []


def test_uses_no_private_word():
    used = {name: found[0] for name, doc in DOCS.items() if (found := PRIVATE_WORDS.search(doc))}
    assert used == {}


@pytest.mark.examples
@pytest.mark.parametrize("name", [name for name, doc in DOCS.items() if ">>>" in doc])
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"jax": jax, "jnp": jnp, "np": np, "dist": dist, "jaxabc": jaxabc}
    names["__name__"] = "example"
    test = doctest.DocTestParser().get_doctest(DOCS[name], names, name, None, None)
    report = []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE | doctest.FAIL_FAST
    result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(test, out=report.append)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    if result.failed:
        pytest.fail("".join(report), pytrace=False)
