"""A history as it is written: Demes (Gower et al. 2022), with formulas in place of numbers."""

import copy
import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from jaxabc.core.arguments import suggest
from jaxabc.core.extras import require
from jaxabc.core.formulas import Formula
from jaxabc.core.status import ModelError
from jaxabc.core.types import PathLike

Quantity = float | Formula

READY = ("isolation", "isolation_with_migration", "secondary_contact", "admixture")

_NUMERIC = {"start_time", "end_time", "start_size", "end_size", "proportions", "rate", "time"}
_NUMERIC |= {"generation_time", "selfing_rate", "cloning_rate"}
_LARGEST_FILE = 2**20


def quantity(written: Any, known: Collection[str], title: str) -> Quantity:
    """A number, or a formula of the `known` names."""
    if isinstance(written, str):
        if written.strip() in ("Infinity", "inf", ".inf"):
            return math.inf
        formula = Formula.parse(written, known, title)
        return formula if formula.names else float(formula({}))
    try:
        return float(written)
    except (TypeError, ValueError):
        raise ModelError(f"{title} must be a number or a formula; got {written!r}.") from None


def value_of(quantity: Quantity, values: Mapping[str, Any]) -> Any:
    return quantity(values) if isinstance(quantity, Formula) else quantity


@dataclasses.dataclass(frozen=True)
class Template:
    """The content of a history's file, with the priors that it gives set apart."""

    title: str
    content: dict[str, Any]
    priors: dict[str, Any]
    is_ready: bool

    @classmethod
    def read(cls, history: PathLike | Mapping[str, Any]) -> "Template":
        """From a dict, a YAML file, the name of a ready history, or a `demes.Graph`."""
        is_ready = isinstance(history, str) and history in READY
        if isinstance(history, Mapping):
            title, content = "The history", copy.deepcopy(dict(history))
        elif hasattr(history, "asdict_simplified"):
            title, content = "The history", history.asdict_simplified()
        else:
            ready = resources.files(__package__) / "histories" / f"{history}.yaml"
            title, content = str(history), _load(Path(str(ready) if is_ready else history))
        metadata = content.get("metadata")
        priors: dict[str, Any] = {}
        for place in (metadata if isinstance(metadata, dict) else {}, content):
            for word in ("priors", "prior"):
                if not isinstance(given := place.pop(word, {}), Mapping):
                    raise ModelError(f"{title}: write each prior as in 'size: Uniform(100, 1e4)'.")
                priors |= given
        content.setdefault("time_units", "generations")
        return cls(title, content, priors, is_ready)

    @property
    def names(self) -> set[str]:
        """Those that its formulas use."""
        words: list[str] = []
        self.mapped(lambda _, x: words.extend(re.findall(r"\b[^\W\d]\w*", str(x))))
        return set(words)

    def parsed(self, known: Collection[str]) -> "Template":
        """The same, with a `Quantity` wherever Demes wants a number."""

        def parse(field: str, written: Any) -> Quantity:
            return quantity(written, known, f"{self.title}: a {field.removesuffix('s')}")

        return dataclasses.replace(self, content=self.mapped(parse))

    def mapped(self, function: Callable[[str, Any], Any]) -> dict[str, Any]:
        """The content, with `function(field, value)` in place of each number."""

        def walk(field: str, part: Any) -> Any:
            if isinstance(part, Mapping) and field != "metadata":
                return {name: walk(name, item) for name, item in part.items()}
            if isinstance(part, list | tuple):
                return [walk(field, item) for item in part]
            return function(field, part) if field in _NUMERIC else part

        return walk("", self.content)

    def graph(self, values: Mapping[str, Any]) -> Any:
        """The `demes.Graph` for these values of the parameters."""
        content = self.mapped(lambda _, quantity: float(value_of(quantity, values)))
        for deme in content["demes"]:  # They sum to 1 only within single precision.
            if total := sum(deme.get("proportions", ())):
                deme["proportions"] = [share / total for share in deme["proportions"]]
        return require("demes", "populations").Graph.fromdict(content)


def _load(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no history file {path}. {suggest(path.name, READY)}")
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is too large to be a history.")
    demes = require("demes", "populations")
    content = path.read_bytes()
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return demes.loads_asdict(content.decode(encoding, "replace").replace("\xa0", " "))
    except Exception as error:  # The parser and the checks raise many kinds.
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"{path} is not a history in the YAML of Demes: {cause}") from None
