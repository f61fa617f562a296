"""A history with its defaults filled in, and the order that its events must keep."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxabc.core.extras import require
from jaxabc.core.formulas import Formula
from jaxabc.core.status import ModelError
from jaxabc.core.words import listing
from jaxabc.models.genetics.structure.template import Quantity, Template, value_of


class Epoch(NamedTuple):
    """Times run back from the present, so an epoch ends at its most recent moment."""

    end_time: Quantity
    start_size: Quantity
    end_size: Quantity


class Deme(NamedTuple):
    """Its epochs come oldest first. `ancestors` pairs a deme's number with its proportion."""

    name: str
    start_time: Quantity
    epochs: tuple[Epoch, ...]
    ancestors: tuple[tuple[int, Quantity], ...]

    @property
    def end_time(self) -> Quantity:
        return self.epochs[-1].end_time


class Migration(NamedTuple):
    """Forward in time. A time of None leaves it to last while both demes do."""

    source: int
    dest: int
    rate: Quantity
    start_time: Quantity | None
    end_time: Quantity | None


class Pulse(NamedTuple):
    """Forward in time. `sources` pairs a deme's number with its proportion."""

    time: Quantity
    dest: int
    sources: tuple[tuple[int, Quantity], ...]


class Sample(NamedTuple):
    """Gene copies from one deme at one time."""

    name: str
    copies: int
    deme: int
    time: Quantity


class _Standing(float):
    """A number that stands for a formula while `demes` checks a history and fills it in."""

    formula: Formula

    def __deepcopy__(self, memo: Any) -> "_Standing":
        return self


def _written(number: float) -> Quantity:
    return getattr(number, "formula", float(number))


@dataclasses.dataclass(frozen=True)
class History:
    """Pulses are in the order that they happen, where their times are the same."""

    demes: tuple[Deme, ...]
    migrations: tuple[Migration, ...]
    pulses: tuple[Pulse, ...]
    generation_time: Quantity

    @classmethod
    def of(cls, template: Template, draws: Iterable[Mapping[str, float]]) -> "History":
        """As `demes` resolves it for the first of the `draws` that it accepts."""
        graph = _accepted(template, draws)
        number = {deme.name: i for i, deme in enumerate(graph.demes)}

        def shares(names: list[str], proportions: list[float]) -> tuple[Any, ...]:
            return tuple(zip(map(number.get, names), map(_written, proportions), strict=True))

        def epochs(deme: Any) -> Iterator[Epoch]:
            for epoch in deme.epochs:
                refused = [
                    name for name in ("selfing_rate", "cloning_rate") if getattr(epoch, name)
                ]
                if epoch.size_function not in ("constant", "exponential"):
                    refused.append(f"the size_function {epoch.size_function!r}")
                if refused:
                    raise ModelError(
                        f"{template.title}: deme {deme.name} has {refused[0]}, which is not "
                        "covered. Mating is random, and sizes are constant or exponential."
                    )
                yield Epoch(*map(_written, (epoch.end_time, epoch.start_size, epoch.end_size)))

        demes = [
            Deme(
                x.name, _written(x.start_time), tuple(epochs(x)), shares(x.ancestors, x.proportions)
            )
            for x in graph.demes
        ]
        pulses = [
            Pulse(_written(x.time), number[x.dest], shares(x.sources, x.proportions))
            for x in graph.pulses
        ]
        # Read as written: which deme bounds a migration may differ from one draw to the next.
        defaults, migrations = template.content.get("defaults", {}).get("migration", {}), []
        for entry in (defaults | x for x in template.content.get("migrations", ())):
            one_way = [(entry.get("source"), entry.get("dest"))]
            times = entry.get("start_time"), entry.get("end_time")
            for pair in itertools.permutations(entry["demes"], 2) if "demes" in entry else one_way:
                migrations.append(
                    Migration(number[pair[0]], number[pair[1]], entry["rate"], *times)
                )
        history = cls(
            tuple(demes), tuple(migrations), tuple(pulses), _written(graph.generation_time)
        )
        history._check_common_ancestor(template.title)
        return history

    def _check_common_ancestor(self, title: str) -> None:
        roots = [i for i, deme in enumerate(self.demes) if deme.start_time == math.inf]
        reached = {i: {i} for i in roots}
        lasting = [x for x in self.migrations if x.start_time in (None, math.inf) and x.rate != 0]
        for _, x in itertools.product(roots, lasting):
            if x.dest in reached and x.source in reached:
                reached[x.dest] |= reached[x.source]
        if not set.intersection(*reached.values()):
            raise ModelError(
                f"{title}: lineages in {listing(self.demes[i].name for i in roots)} can never "
                "meet. Give them an ancestor, or migration with no start_time."
            )

    def span(self, migration: Migration, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """When it starts and ends."""
        pair = self.demes[migration.source], self.demes[migration.dest]
        start = jnp.minimum(*(value_of(deme.start_time, values) for deme in pair))
        end = jnp.maximum(*(value_of(deme.end_time, values) for deme in pair))
        given = migration.start_time, migration.end_time
        start, end = (
            y if x is None else value_of(x, values)
            for x, y in zip(given, (start, end), strict=True)
        )
        return start, end

    def allows(self, samples: Iterable[Sample], values: Mapping[str, Any]) -> Array:
        """Whether the events can happen in this order, with these sizes and proportions."""
        return functools.reduce(jnp.logical_and, self._conditions(samples, values), jnp.bool_(True))

    def _conditions(self, samples: Iterable[Sample], values: Mapping[str, Any]) -> Iterator[Any]:
        at = functools.partial(value_of, values=values)

        def lives(deme: int, time: Quantity) -> Any:
            start, end = at(self.demes[deme].start_time), at(self.demes[deme].end_time)
            return (start > at(time)) & (at(time) >= end)

        yield at(self.generation_time) > 0
        for deme in self.demes:
            times = [at(deme.start_time), *(at(epoch.end_time) for epoch in deme.epochs)]
            yield from (older > newer for older, newer in itertools.pairwise(times))
            yield times[-1] >= 0
            sizes = [at(size) for epoch in deme.epochs for size in epoch[1:]]
            yield from ((size > 0) & (size < math.inf) for size in sizes)
            yield from (lives(i, deme.start_time) & (at(share) >= 0) for i, share in deme.ancestors)
            yield not deme.ancestors or abs(sum(at(x) for _, x in deme.ancestors) - 1) < 1e-4
        for pulse in self.pulses:
            dest = self.demes[pulse.dest]
            yield (at(dest.start_time) >= at(pulse.time)) & (at(pulse.time) > at(dest.end_time))
            yield from (lives(i, pulse.time) & (at(share) >= 0) for i, share in pulse.sources)
            yield sum(at(share) for _, share in pulse.sources) <= 1 + 1e-6
        for migration in self.migrations:
            start, end = self.span(migration, values)
            first, last = self.span(migration._replace(start_time=None, end_time=None), values)
            yield (first >= start) & (start > end) & (end >= last)
            yield (at(migration.rate) >= 0) & (at(migration.rate) < math.inf)
        for one, other in itertools.combinations(self.migrations, 2):
            if one[:2] == other[:2]:
                (start, end), (first, last) = self.span(one, values), self.span(other, values)
                yield (end >= first) | (last >= start)
        yield from (lives(sample.deme, sample.time) for sample in samples)


def _accepted(template: Template, draws: Iterable[Mapping[str, float]]) -> Any:
    demes = require("demes", "populations")
    complaint: Exception | None = None

    def number(values: Mapping[str, float], field: str, quantity: Quantity) -> float:
        # Demes caps a rate of migration at 1, which a rescaled history may pass.
        found = 1e-9 if field == "rate" else float(value_of(quantity, values))
        if not isinstance(quantity, Formula):
            return min(quantity, found)
        standing = _Standing(found)
        standing.formula = quantity
        return standing

    for values in draws:
        try:
            return demes.Graph.fromdict(template.mapped(functools.partial(number, values)))
        except (ValueError, ArithmeticError) as error:
            complaint = complaint or error
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            complaint = error
            break
    raise ModelError(
        f"{template.title} is not a valid Demes model for any draw of the prior: "
        f"{str(complaint).strip(chr(34))}"
    )
