"""From parameters to a data set: a genealogy for each locus, and its marker."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxabc import random
from jaxabc.core.loops.blocks import in_blocks
from jaxabc.core.loops.lanes import pooled
from jaxabc.core.machine import TRACING_FOR_CPU
from jaxabc.core.pytrees import is_traced, take, varying
from jaxabc.core.types import Key, Params
from jaxabc.models.genetics.structure import markers, urns
from jaxabc.models.genetics.structure.design import Design
from jaxabc.models.genetics.structure.forest import Forest, grow
from jaxabc.models.genetics.structure.history import History, Sample
from jaxabc.models.genetics.structure.template import Quantity, Template, value_of
from jaxabc.models.genetics.structure.timeline import Timeline

_BLOCK, _URN_BLOCK, _CPU_LOCI, _GPU_LOCI = 64, 512, 128, 2**15
_MOST_REDRAWS, _COUNTED = 10_000, 512
_LOCI, _COUNTS = 0, 1  # Streams of the simulation's key,
_MARKER = _RATE = 2**31  # of a locus's, and of its marker's.


@dataclasses.dataclass(frozen=True, eq=False)
class Populations:
    """The simulator of `models.populations`."""

    template: Template
    history: History
    samples: tuple[Sample, ...]
    design: Design
    constants: Mapping[str, float]
    ploidy: float
    kappa: Quantity

    def allows(self, params: Params) -> Array:
        """Whether the parameters make a history that can happen."""
        values = self._values(params)
        rates = values.get("mu", 0.0), value_of(self.kappa, values)
        is_possible = self.history.allows(self.samples, values)
        return is_possible & (jnp.minimum(*rates) >= 0) & (sum(rates) < math.inf)

    def _values(self, params: Params) -> dict[str, Any]:
        return {name: jnp.asarray(x, float) for name, x in params.items()} | dict(self.constants)

    def __call__(self, key: Key, params: Params) -> dict[str, Array]:
        design, values = self.design, self._values(params)
        called = design.called if design.is_biallelic else np.tile(design.copies, (design.loci, 1))
        present = jnp.where(self.allows(params), called.astype(np.int32), 0)
        keys = random.bits(key, (design.loci, 2), stream=_LOCI)
        found, is_whole = jax.vmap(self._for_loci, (0, 0, None))(keys, present, values)
        is_valid = is_whole.all()
        if design.marker == "microsatellites":
            return {"repeats": jnp.where(is_valid & ~design.absent, found.T, jnp.nan)}
        if design.marker == "sequences":
            is_known = is_valid & ~design.absent[..., None]
            return {"bases": jnp.where(is_known, found.swapaxes(0, 1), -1)}
        sites = self._sites(key, found, values)
        return sites | {"weights": jnp.where(is_valid, sites["weights"], jnp.nan)}

    def _sites(self, key: Key, found: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        design = self.design
        if design.marker == "snps":
            return {
                "derived": found,
                "called": design.called,
                "weights": np.ones(design.loci),
            }
        packing = markers.Packing.of(design.copies)
        (packed, lengths), shape = found, [size + 1 for size in design.copies]
        if design.is_complete and math.prod(shape) <= lengths.size:  # Like branches are added up.
            lengths = jnp.zeros(math.prod(shape)).at[packed[0]].add(lengths, mode="drop")
            derived: Any = np.indices(shape, np.int32).reshape(len(shape), -1).T
            called = np.broadcast_to(design.called[0], derived.shape)
        else:
            derived = packing.unpack(packed).reshape(lengths.size, -1)
            called = np.repeat(design.called, lengths.shape[1], axis=0)
        means = values["mu"] * lengths.ravel()
        if is_traced(derived) or len(means) <= _COUNTED:
            counts = _poisson(key, means)
        else:  # The large means are those of rare and private alleles.
            order = np.argsort(np.prod(derived + 1, axis=1), kind="stable").astype(np.uint32)
            counts = take(_poisson(key, take(means, order)), np.argsort(order).astype(np.uint32))
        weights = jnp.where(means < 2e9, counts, jnp.nan)
        return {"derived": derived, "called": called, "weights": weights}

    @property
    def _needs_no_tree(self) -> bool:
        return self.design.marker == "snps" and not self.history.migrations

    @functools.cached_property
    def _for_loci(self) -> Callable[..., Any]:
        design = self.design
        size = _BLOCK if design.num_sites * sum(design.copies) < 2**16 else 8
        size = _URN_BLOCK if self._needs_no_tree else size
        locus = in_blocks(self._block, 4096 // size)
        if design.marker != "snps" or not design.threshold:
            return locus

        def common(key: Array, present: Array, values: Mapping[str, Any]) -> Any:
            found, is_whole = locus(key, present, values)
            return (found, is_whole), ~is_whole | design.passes(found.sum(), present.sum())

        return pooled(
            functools.partial(_until_kept, jax.jit(jax.vmap(common)), max(size, _CPU_LOCI))
        )

    def _block(self, keys: Array, present: Array, values: Mapping[str, Array]) -> tuple[Any, Array]:
        count = len(keys)
        if (
            count >= 8 and count % 8
        ):  # The lanes past a whole vector would take as long as the rest.
            padded = take((keys, present, values), np.arange(count + -count % 8) % count)
            return take(self._block(*padded), slice(count))
        timeline = Timeline.of(self.history, self.samples, self.ploidy, values, count)
        if self._needs_no_tree and urns.can_number(timeline):
            derived, is_whole = urns.carriers(keys, timeline, present)
            return derived.T, is_whole
        forest = grow(keys, timeline, self.design.copies, present)
        keys = random.words(keys[:, None], jnp.arange(2), stream=_MARKER)
        return self._mutate(keys, forest, values), forest.is_whole

    def _mutate(self, keys: Array, forest: Forest, values: Mapping[str, Array]) -> Any:
        design, size = self.design, sum(self.design.copies)
        packing = markers.Packing.of(design.copies)
        if design.marker == "snps":
            return packing.unpack(markers.one_mutation(keys, forest, packing))
        if "mu_spread" in values:  # Each locus has its own rate, with the mean `mu`.
            spread, normal = (
                values["mu_spread"],
                ndtri(random.to_uniform(random.words(keys, 0, stream=_RATE))),
            )
            forest = forest._replace(
                lengths=forest.lengths * jnp.exp(spread * (normal - spread / 2))
            )
        if design.marker == "loci":
            return markers.branches(forest, packing)
        if design.marker == "microsatellites":
            return markers.repeat_numbers(keys, forest, size, values["mu"])
        kappa = jnp.broadcast_to(value_of(self.kappa, values), len(keys))
        return markers.bases(
            keys, forest, size, values["mu"], kappa, design.shares, design.num_sites
        )


def _poisson(key: Key, means: Array) -> Array:
    """A block at a time, since a few large means make all beside them wait for rejection."""
    count = -(-len(means) // _COUNTED)
    blocks = jnp.pad(means, (0, -len(means) % count)).reshape(count, -1)

    def draw(block: tuple[Array, Array]) -> Array:
        return random.poisson(key, block[0], stream=_COUNTS + block[1])

    return lax.map(draw, (blocks, jnp.arange(count))).ravel()[: len(means)]


def _until_kept(
    draw: Callable[..., Any], cpu_width: int, keys: Array, present: Array, values: Any
) -> Any:
    """The first draw of each locus that is kept. A locus has a seat until then, and the next in
    line takes it. Once the line is empty, the lanes of empty seats make the others' next tries."""
    count = len(keys)
    width = min(count, cpu_width if TRACING_FOR_CPU.get() else _GPU_LOCI)
    lanes = jnp.arange(width, dtype=jnp.int32)

    def attempt(items: Array, tries: Array) -> Any:
        own, copies, known = take((keys, present, values), items)
        own = random.words(own[:, None], jnp.arange(2), stream=tries[:, None])
        return draw(own, copies, known)

    def round_(state: Any) -> Any:
        results, items, tries, queued = state
        seated = jnp.maximum(jnp.sum(items < count, dtype=jnp.int32), 1)
        ahead, seats = jnp.divmod(lanes, seated)
        (found, is_whole), kept = attempt(items[seats], tries[seats] + ahead)
        ends = kept | (tries[seats] + ahead >= _MOST_REDRAWS)
        first = jnp.full_like(lanes, width).at[seats].min(jnp.where(ends, lanes, width))
        done, winners = first < width, take((found, is_whole & kept), jnp.minimum(first, width - 1))
        places = jnp.where(done, items, count)
        results = jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), results, winners)
        following = queued + jnp.cumsum(done, dtype=jnp.int32) - 1
        items = jnp.where(done, jnp.minimum(following, count), items)
        served = (width - lanes + seated - 1) // seated  # The lanes that each seat had.
        tries = jnp.where(done, 0, tries + served)
        closed_up = jnp.where(items < count, jnp.cumsum(items < count) - 1, width)
        items, tries = (
            jnp.full_like(lanes, count).at[closed_up].set(x, mode="drop") for x in (items, tries)
        )
        return results, items, tries, jnp.minimum(following[-1] + 1, count)

    shapes = jax.eval_shape(attempt, lanes, lanes)[0]
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    start = varying((blank, lanes, 0 * lanes, jnp.int32(width)), keys)
    return lax.while_loop(lambda state: (state[1] < count).any(), round_, start)[0]
