"""The tree and its mutations as the state of a Markov chain (Marjoram et al. 2003).

Write t_k for the time during which there are k lineages, m_k for the events in that time, and
ρ = θ × sites × (the rate of the `Jumps`) / 2. The prior of the state is proportional to

    Π_k exp(−t_k (k (k − 1) / 2 + k ρ)) (ρ t_k)^m_k,

with the topology, and each event's site, lineage and seed, uniform and independent. Every move
below is reversible for it, given the log ratio that it returns. A regraft changes only the
topology, which no other move reads, so it can go with any of them.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc import random
from jaxabc.core.loops.lanes import running_sum
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import Struct
from jaxabc.core.types import Key, Prior
from jaxabc.models.genetics.dna.alignments import Sample
from jaxabc.models.genetics.dna.events import EMPTY, Events, align, gammas_by_epoch
from jaxabc.models.genetics.dna.substitution import Jumps
from jaxabc.models.genetics.trees import Tree, coalescent, merger_rates

# A superposition that would add or drop more events is not made; nor, then, is its reverse.
_MOST_EDITS = 3

_RETIME, _SUPERPOSE, _RELOCATE, _REPLACE = range(4)
# Each turn's kind of move, and the events that it may edit. Every turn also regrafts a clade.
_TURNS = (
    (_RELOCATE, 2),
    (_SUPERPOSE, _MOST_EDITS),
    (_REPLACE, 1),
    (_SUPERPOSE, _MOST_EDITS),
    (_RETIME, 0),
)

_LOG_THETA_STEP = 0.8

# The streams of a key; a tree uses lower ones.
_WORDS, _GAPS, _BACKGROUND = range(8, 11)


class Genealogy(Struct):
    """The latent state: a tree, its events, and a key for the bases of sites that have none."""

    tree: Tree
    events: Events
    background: Array


class _Proposal(Struct):
    """A move's result, before its events are edited: how many to drop, and how many to add."""

    theta: Array
    ages: Array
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
        """Enough moves to regraft each lineage twice, and to move each of some tens of events."""
        return 2 * self.num_sequences + 128

    def init(self, key: Key, params: Params) -> Genealogy:
        """A tree from the coalescent, with a Poisson number of events on it."""
        tree, slots = coalescent(key, self.num_sequences), jnp.arange(self.max_events)
        mean = self._event_rate(params["theta"]) * tree.length
        arrivals = random.exponential(key, self.max_events + 1, stream=_GAPS).cumsum()
        count = jnp.where(mean >= 0, (arrivals < mean).sum(), len(arrivals)).astype(jnp.int32)
        words = random.bits(key, (4, self.max_events), stream=_WORDS)
        events = Events(count, words[0], words[3], self.num_sequences)
        site = random.to_index(words[0], self.num_sites)
        places = events.encode(site, *_point_on(_epoch_ends(tree), words[1], words[2]))
        places = lax.sort(jnp.where(slots < count, places, EMPTY), is_stable=False)
        background = random.bits(key, 2, stream=_BACKGROUND)
        return Genealogy(tree, events.replace(places=places), background)

    def data(self, params: Params, latent: Genealogy) -> Sample:
        """The sample that the state determines. It is invalid if the events overflow their list."""
        parts = latent.background, latent.tree, latent.events, self.jumps
        return Sample(latent.tree, align(*parts, num_sites=self.num_sites))

    @functools.partial(jax.jit, static_argnums=0)
    def move(
        self, key: Key, params: Params, latent: Genealogy, step: int | Array
    ) -> tuple[Params, Genealogy, Array]:
        """Propose the move whose turn it is."""
        kind, edits = jnp.array(_TURNS, jnp.int32)[step % len(_TURNS)]
        # A row each for the regraft, the proposal, every edit and the background.
        words = random.bits(key, (_MOST_EDITS + 3, 6), stream=_WORDS)
        theta, none = jnp.asarray(params["theta"], float), jnp.int32(0)
        stay = _Proposal(theta, latent.tree.ages, jnp.zeros_like(theta), none, none)
        redrawn = edits * (latent.events.count > 0)
        branches: list[Callable[[Array], _Proposal]] = [
            lambda row: self._retime(row, stay, latent.events),
            lambda row: self._superpose(row, stay, latent),
            lambda row: stay.replace(drops=redrawn, adds=redrawn),
        ]
        proposal = lax.switch(kind, branches, words[1])
        tree = _regraft(words[0], latent.tree).replace(ages=proposal.ages)
        edit = functools.partial(self._edit, words[2:-1], proposal, _epoch_ends(tree), kind)
        events = lax.fori_loop(0, edits, edit, latent.events)
        # No built-in summary sees the unchanging sites, but a user's might.
        renew = step % (16 * len(_TURNS)) == 0
        background = jnp.where(renew, words[-1, :2], latent.background)
        state = Genealogy(tree, events, background)
        return {**params, "theta": proposal.theta}, state, proposal.log_ratio

    def _event_rate(self, theta: Array) -> Array:
        return theta * (self.num_sites * float(self.jumps.rate) / 2)

    def _retime(self, words: Array, stay: _Proposal, events: Events) -> _Proposal:
        """A step in log θ with the times integrated out, then all the times from their law given θ.

        That law is t_k ~ Gamma(1 + m_k, rate k (k − 1) / 2 + k ρ). The sequences do not change.
        """
        counts, gammas = gammas_by_epoch(words[1:3], events)
        step = _LOG_THETA_STEP * (2 * random.to_uniform(words[0]) - 1)
        theta, lineages = stay.theta * jnp.exp(step), jnp.arange(2, self.num_sequences + 1)
        old, new = (
            merger_rates(self.num_sequences) + lineages * self._event_rate(value)
            for value in (stay.theta, theta)
        )
        log_ratio = step + (counts * step - (counts + 1) * jnp.log(new / old)).sum()
        ages = running_sum(gammas / new, reverse=True)
        return stay.replace(theta=theta, ages=ages, log_ratio=log_ratio)

    def _superpose(self, words: Array, stay: _Proposal, latent: Genealogy) -> _Proposal:
        """Add a uniform number to θ. If that multiplies it by c, add Poisson((c − 1) ρ L) events
        to the tree of length L, or keep each event with probability c.

        Either way the events have their prior law at the new θ, so the ratio is 1. The step's
        width makes ρ L change by up to `_MOST_EDITS`.
        """
        change = _MOST_EDITS * (2 * random.to_uniform(words[0]) - 1)
        growth = change / (self._event_rate(stay.theta) * latent.tree.length)
        gaps = -jnp.log(random.to_uniform(words[1 : _MOST_EDITS + 2]))
        # Arrivals of a Poisson process; or the dropped events' numbers, a geometric step apart.
        gaps = jnp.where(change > 0, gaps, jnp.ceil(gaps / -jnp.log1p(growth)))
        reach = jnp.where(change > 0, change, latent.events.count)
        edits = (gaps.cumsum() <= reach).sum().astype(jnp.int32)
        growth = jnp.where((edits <= _MOST_EDITS) & (growth > -1), growth, 0)
        return stay.replace(
            theta=stay.theta * (1 + growth),
            drops=jnp.where(growth < 0, edits, 0),
            adds=jnp.where(growth > 0, edits, 0),
        )

    def _edit(
        self,
        rows: Array,
        proposal: _Proposal,
        ends: Array,
        kind: Array,
        number: Array,
        events: Events,
    ) -> Events:
        """Drop an event chosen uniformly and add one drawn from the prior, as far as proposed.

        A relocation gives the new event the site and the seed of the dropped one.
        """
        words = rows[number]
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


def _regraft(words: Array, tree: Tree) -> Tree:
    """Cut the right-hand clade from a merger, and join it at the same age to a uniform lineage.

    The clade takes its events with it. Two members of the sample also change places.
    """
    size = tree.num_leaves
    # Old mergers, which matter most, are chosen most often.
    squared = random.to_index(words[0], words[0]).astype(jnp.uint32)
    merger = random.to_index(squared, size - 1)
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
    one, other = random.to_index(words[2:4], size)
    swapped = (tree.labels == one) | (tree.labels == other)
    labels = jnp.where(swapped, tree.labels ^ one ^ other, tree.labels)
    return tree.replace(splits=splits.astype(jnp.int32), labels=labels)


def _epoch_ends(tree: Tree) -> Array:
    return running_sum(tree.durations * jnp.arange(2, tree.num_leaves + 1))


def _point_on(ends: Array, epoch_word: Array, lineage_word: Array) -> tuple[Array, Array]:
    """The epoch and the lineage of a uniform point on a tree's branches."""
    epoch = (ends[:-1] < random.to_uniform(epoch_word)[..., None] * ends[-1]).sum(-1)
    return epoch, random.to_index(lineage_word, epoch + 2)


def events_needed(prior: Prior, num_sequences: int, rate_per_theta: float) -> int:
    """A length of list that at most about one prior draw in a million overflows, up to 16,400.

    Half a tree's length is the largest of n − 1 unit exponentials, which bounds its tail.
    """
    bound = float(getattr(getattr(prior, "support", {}).get("theta"), "upper_bound", np.inf))
    theta = np.array([bound]) if bound * rate_per_theta < 64 else _prior_thetas(prior)
    # Odd multiples of 16: lists a power of two apart would compete for the same cache lines.
    lengths = np.arange(48, 16_401, 32)
    reach = (lengths - 3 * np.sqrt(lengths))[:, None] / (2 * rate_per_theta * theta)
    overflows = np.minimum((num_sequences - 1) * np.exp(-reach), 1).mean(1)
    return int(lengths[min((overflows > 1e-6).sum(), len(lengths) - 1)])


def _prior_thetas(prior: Prior) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        keys = jax.random.split(jax.random.key(0), 1000)
        return np.asarray(jax.vmap(prior.sample)(keys)["theta"], float).clip(1e-30)
