"""The tree and its mutations as the state of a Markov chain (Marjoram et al. 2003).

Write t_k for the time during which there are k lineages, m_k for the events in that time, and
ρ = θ × sites × (the rate of the `Jumps`) / 2. The prior of the state is proportional to

    Π_k exp(−t_k (k (k − 1) / 2 + k ρ)) (ρ t_k)^m_k,

with the topology, and each event's site, lineage and seed, uniform and independent. Every move
below is reversible for it, given the log ratio that it returns.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core import random
from jaxabc.core.priors import Params
from jaxabc.core.pytrees import Struct
from jaxabc.models._lanes import running_sum
from jaxabc.models.dna.alignments import Sample
from jaxabc.models.dna.events import EMPTY, Events, align, gammas_by_epoch
from jaxabc.models.dna.substitution import Jumps
from jaxabc.models.trees import Tree, coalescent, merger_rates

_REGRAFT, _RETIME, _SUPERPOSE, _RELOCATE, _REPLACE = range(5)
_CYCLE = np.array(
    [_RELOCATE, _REGRAFT, _SUPERPOSE, _RELOCATE, _REPLACE, _REGRAFT, _SUPERPOSE, _RETIME], np.int32
)

# A superposition that would add or drop more events is not made; nor, then, is its reverse.
_MOST_EDITS = 4

# The streams of a key; a tree uses lower ones.
_CHOICES, _STEP, _GAPS, _SUBKEY, _EDITS = range(8, 13)


class Genealogy(Struct):
    """The latent state: a tree, its events, and a key for the bases of sites that have none."""

    tree: Tree
    events: Events
    background: Array


class _Proposal(Struct):
    """A move's result, before its events are edited: how many to drop, and how many to add."""

    theta: Array
    tree: Tree
    log_ratio: Array
    drops: Array
    adds: Array


@dataclasses.dataclass(frozen=True, eq=False)
class GenealogyMoves:
    """The `Augmentation` of the sequence model. `max_events` is the length of its list."""

    num_sequences: int
    num_sites: int
    jumps: Jumps
    max_events: int

    @property
    def moves_per_sweep(self) -> int:
        """Enough moves to propose a new parent for each lineage about twice."""
        return len(_CYCLE) * self.num_sequences

    def init(self, key: Any, params: Params) -> Genealogy:
        """A tree from the coalescent, with a Poisson number of events on it."""
        tree, slots = coalescent(key, self.num_sequences), jnp.arange(self.max_events)
        mean = self._event_rate(params["theta"]) * tree.length
        arrivals = random.exponential(key, self.max_events + 1, stream=_GAPS).cumsum()
        count = jnp.where(mean >= 0, (arrivals < mean).sum(), len(arrivals)).astype(jnp.int32)
        words = random.bits(key, (4, self.max_events), stream=_EDITS)
        events = Events(count, words[0], words[3], self.num_sequences)
        site = random.to_index(words[0], self.num_sites)
        places = events.encode(site, *_point_on(_epoch_ends(tree), words[1], words[2]))
        places = lax.sort(jnp.where(slots < count, places, EMPTY), is_stable=False)
        return Genealogy(tree, events.replace(places=places), random.bits(key, 2, stream=_SUBKEY))

    def data(self, params: Params, latent: Genealogy) -> Sample:
        """The sample that the state determines. It is invalid if the events overflow their list."""
        parts = latent.background, latent.tree, latent.events, self.jumps
        return Sample(latent.tree, align(*parts, num_sites=self.num_sites))

    def move(
        self, key: Any, params: Params, latent: Genealogy, step: Any
    ) -> tuple[Params, Genealogy, Array]:
        """Propose the move whose turn it is."""
        kind, theta = jnp.asarray(_CYCLE)[step % len(_CYCLE)], jnp.asarray(params["theta"], float)
        none = jnp.int32(0)
        stay = _Proposal(theta, latent.tree, jnp.zeros_like(theta), none, none)
        one = jnp.minimum(latent.events.count, 1)
        branches: list[Callable[[], _Proposal]] = [
            lambda: stay.replace(tree=_regraft(key, latent.tree)),
            lambda: self._retime(key, stay, latent.events),
            lambda: self._superpose(key, stay, latent.events.count),
            lambda: stay.replace(drops=one, adds=one),
        ]
        proposal = lax.switch(kind, branches)
        events = self._edit(key, proposal, latent.events, kind)
        # No built-in summary sees the unchanging sites, but a user's might.
        renew = step % (8 * len(_CYCLE)) == 0
        background = jnp.where(renew, random.bits(key, 2, stream=_SUBKEY), latent.background)
        state = Genealogy(proposal.tree, events, background)
        return {**params, "theta": proposal.theta}, state, proposal.log_ratio

    def _event_rate(self, theta: Array) -> Array:
        return theta * (self.num_sites * self.jumps.rate / 2)

    def _retime(self, key: Any, stay: _Proposal, events: Events) -> _Proposal:
        """A step in log θ with the times integrated out, then all the times from their law given θ.

        That law is t_k ~ Gamma(1 + m_k, rate k (k − 1) / 2 + k ρ). The sequences do not change.
        """
        counts, gammas = gammas_by_epoch(random.bits(key, 2, stream=_SUBKEY), events)
        step = _log_step(key, 0.1, 1.0)
        theta, lineages = stay.theta * jnp.exp(step), jnp.arange(2, self.num_sequences + 1)
        old, new = (
            merger_rates(self.num_sequences) + lineages * self._event_rate(value)
            for value in (stay.theta, theta)
        )
        log_ratio = step + (counts * step - (counts + 1) * jnp.log(new / old)).sum()
        tree = stay.tree.replace(ages=running_sum(gammas / new, reverse=True))
        return stay.replace(theta=theta, tree=tree, log_ratio=log_ratio)

    def _superpose(self, key: Any, stay: _Proposal, count: Array) -> _Proposal:
        """Multiply θ by c: add Poisson((c − 1) ρ L) events, or keep each with probability c.

        Either way the events have their prior law at the new θ, and only c is left in the ratio.
        """
        step = _log_step(key, 0.01, 0.1)
        mean = self._event_rate(stay.theta) * stay.tree.length * jnp.expm1(step)
        gaps = random.exponential(key, _MOST_EDITS + 1, stream=_GAPS)
        # Arrivals of a Poisson process; or the dropped events' numbers, a geometric step apart.
        gaps = jnp.where(step > 0, gaps, jnp.ceil(gaps / -step))
        edits = (gaps.cumsum() <= jnp.where(step > 0, mean, count)).sum().astype(jnp.int32)
        step = jnp.where(edits <= _MOST_EDITS, step, 0)
        return stay.replace(
            theta=stay.theta * jnp.exp(step),
            log_ratio=step,
            drops=jnp.where(step < 0, edits, 0),
            adds=jnp.where(step > 0, edits, 0),
        )

    def _edit(self, key: Any, proposal: _Proposal, events: Events, kind: Array) -> Events:
        """Drop events chosen uniformly, and add events drawn from the prior.

        A relocation gives the new event the site and the seed of the dropped one.
        """
        ends = _epoch_ends(proposal.tree)

        def edit(number: Array, events: Events) -> Events:
            words = random.bits(key, 6, stream=_EDITS + number)
            chosen = random.to_index(words[0], events.count)
            site, seed = events.decode(events.places[chosen])[0], events.seeds[chosen]
            site = jnp.where(kind == _RELOCATE, site, random.to_index(words[1], self.num_sites))
            place = events.encode(site, *_point_on(ends, words[2], words[3]))
            return events.exchange(
                jnp.where(number < proposal.drops, chosen, events.count),
                jnp.where(number < proposal.adds, place, EMPTY),
                jnp.where(kind == _RELOCATE, seed, words[4]),
                words[5],
            )

        return lax.fori_loop(0, jnp.array([0, 0, _MOST_EDITS, 1, 1])[kind], edit, events)


def _regraft(key: Any, tree: Tree) -> Tree:
    """Cut the right-hand clade from a merger, and join it at the same age to a uniform lineage.

    The clade takes its events with it. Two members of the sample also change places.
    """
    words, size = random.bits(key, 4, stream=_CHOICES), tree.num_leaves
    merger = random.to_index(words[0], size - 1)
    older = jnp.arange(size - 1) < merger

    def end_of(start: Array) -> Array:
        return jnp.where(older & (tree.splits > start), tree.splits, size).min()

    first, parent = tree.splits[merger], random.to_index(words[1], merger + 1)
    stop, target = end_of(first), end_of(jnp.where(parent > 0, tree.splits[parent - 1], 0))
    # The run of leaves from `first` to `stop` moves to just before the leaf at `target`.
    splits = tree.splits
    passed = ((splits >= target) & (splits < first)) * 1 - ((splits >= stop) & (splits < target))
    distance = jnp.where(target >= stop, target - stop, target - first)
    splits += jnp.where((splits >= first) & (splits < stop), distance, passed * (stop - first))
    one, other = random.to_index(words[2:], size)
    swapped = (tree.labels == one) | (tree.labels == other)
    labels = jnp.where(swapped, tree.labels ^ one ^ other, tree.labels)
    return tree.replace(splits=splits.astype(jnp.int32), labels=labels)


def _log_step(key: Any, smallest: float, largest: float) -> Array:
    """A symmetric step whose size is log-uniform, so that no tuning is needed."""
    chance = 2 * random.uniform(key, stream=_STEP) - 1
    return jnp.copysign(smallest * jnp.exp(jnp.abs(chance) * np.log(largest / smallest)), chance)


def _epoch_ends(tree: Tree) -> Array:
    return running_sum(tree.durations * jnp.arange(2, tree.num_leaves + 1))


def _point_on(ends: Array, epoch_word: Array, lineage_word: Array) -> tuple[Array, Array]:
    """The epoch and the lineage of a uniform point on a tree's branches."""
    epoch = jnp.searchsorted(ends[:-1], random.to_uniform(epoch_word) * ends[-1])
    return epoch, random.to_index(lineage_word, epoch + 2)


def events_needed(prior: Any, num_sequences: int, rate_per_theta: float) -> int:
    """A length of list that about one prior draw in a million overflows, up to 16,400.

    Half a tree's length is the largest of n − 1 unit exponentials, which bounds its tail.
    """
    with jax.ensure_compile_time_eval():
        keys = jax.random.split(jax.random.key(0), 1000)
        theta = np.asarray(jax.vmap(prior.sample)(keys)["theta"], float).clip(1e-30)
    # Odd multiples of 16: lists a power of two apart would compete for the same cache lines.
    lengths = np.arange(48, 16_401, 32)
    reach = (lengths - 3 * np.sqrt(lengths))[:, None] / (2 * rate_per_theta * theta)
    overflows = np.minimum((num_sequences - 1) * np.exp(-reach), 1).mean(1)
    return int(lengths[min((overflows > 1e-6).sum(), len(lengths) - 1)])
