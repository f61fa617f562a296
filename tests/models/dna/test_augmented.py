import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpyro import distributions as dist
from scipy import stats

from jaxabc import models, random
from jaxabc.core.pytrees import select
from jaxabc.models.genetics.dna.events import EMPTY, Events
from tests.models.dna.reference import (
    FREQUENCIES,
    LEVEL,
    plain_alignment,
    plain_summaries,
    same_law,
)

SIZE, SITES, CHAINS, KAPPA = 8, 10, 2000, 10.0
PRIOR = stats.gamma(4, scale=0.05)
MODEL = models.sequences(
    SIZE, SITES, augmented=True, kappa=KAPPA, prior={"theta": dist.Gamma(4, 20)}, max_events=80
)
MOVES = MODEL.augmented


@jax.jit
def start(key, theta):
    params = {"theta": theta}
    return params, jax.vmap(MOVES.init)(jax.random.split(key, CHAINS), params)


def from_prior(seed):
    return start(jax.random.key(seed), np.float32(PRIOR.rvs(CHAINS, random_state=seed)))


@jax.jit
def walk(state, steps, use_ratio=1.0):
    """Metropolis-Hastings with an infinite tolerance: every data set is accepted."""

    def move(step, key, state):
        params, latent, log_ratio = MOVES.move(random.bits(key, 2, stream=step), *state, step)
        log_prior = MODEL.prior.log_prob(params) - MODEL.prior.log_prob(state[0])
        chance = jnp.log(random.to_uniform(random.words(key, 2, stream=step)))
        return select(chance < use_ratio * log_ratio + log_prior, (params, latent), state)

    keys = jax.random.split(jax.random.key(9), CHAINS)
    return lax.fori_loop(0, steps, lambda i, s: jax.vmap(move, (None, 0, 0))(i, keys, s), state)


@functools.cache
def walked():
    return walk(from_prior(0), 400, 1.0)


alignments = jax.jit(lambda state: jax.vmap(MOVES.data)(*state).alignment)


def traits(state):
    params, latent = jax.tree.map(np.asarray, state)
    tree, events = latent.tree, latent.events
    balance = np.minimum(tree.splits[:, 0], SIZE - tree.splits[:, 0])
    cherry = np.abs(tree.splits[:, -1] - tree.splits[:, -2]) == 1
    oldest = ((events.places // SIZE % SIZE == 0) & (events.places != EMPTY)).sum(1)
    return np.c_[params["theta"], tree.height, balance, events.count, cherry, oldest]


def test_moves_leave_the_prior_unchanged():
    before, after = traits(from_prior(0)), traits(walked())
    assert same_law(after, traits(from_prior(1))) > LEVEL / 20
    assert stats.kstest(after[:, 0], PRIOR.cdf).pvalue > LEVEL
    assert abs(after[:, 1].mean() - 2 * (1 - 1 / SIZE)) < 4 * stats.sem(after[:, 1])
    # The chains have really moved.
    assert max(np.corrcoef(a, b)[0, 1] for a, b in zip(before.T, after.T, strict=True)) < 0.3


@pytest.mark.parametrize("use_ratio", [0.0, 3.0])
def test_a_wrong_hastings_ratio_is_caught(use_ratio):
    after = traits(walk(from_prior(0), 150, use_ratio))
    assert same_law(after, traits(from_prior(1))) < LEVEL / 20


def test_the_state_stays_well_formed():
    latent = jax.tree.map(np.asarray, walked()[1])
    assert (np.sort(latent.tree.splits) == np.arange(1, SIZE)).all()
    assert (np.sort(latent.tree.labels) == np.arange(SIZE)).all()
    assert (np.diff(latent.tree.ages) <= 0).all()
    np.testing.assert_array_equal(latent.events.places, np.sort(latent.events.places))
    np.testing.assert_array_equal((latent.events.places != EMPTY).sum(1), latent.events.count)


def test_data_have_the_law_of_a_plain_simulator_before_and_after_moves():
    rng = np.random.default_rng(2)
    thetas = PRIOR.rvs(1000, random_state=rng)
    plain = [plain_alignment(rng, SIZE, SITES, theta, FREQUENCIES, KAPPA) for theta in thetas]

    def describe(sample):
        return [(*plain_summaries(x), (x == 1).sum(), (x[0] != x[1]).sum()) for x in sample]

    for state in (from_prior(0), walked()):
        alignment = alignments(state)
        ours = np.array(describe(np.asarray(alignment.bases)))
        np.testing.assert_array_equal(alignment.variable_sites, ours[:, 0])
        np.testing.assert_array_equal(alignment.haplotypes, ours[:, 1])
        assert same_law(ours, describe(plain)) > LEVEL / 10


def test_an_overflowing_list_is_invalid_not_clipped():
    state = start(jax.random.key(0), np.full(CHAINS, 2.5, np.float32))
    overflowed = np.asarray(state[1].events.count) > 80
    assert 0.1 < overflowed.mean() < 0.9
    np.testing.assert_array_equal(np.isnan(alignments(state).variable_sites), overflowed)


@given(st.lists(st.integers(0, 9), max_size=6), st.integers(0, 6), st.none() | st.integers(0, 9))
def test_exchange_edits_a_sorted_list(places, removed, place):
    pairs = [(place, seed) for seed, place in enumerate(sorted(places))]
    columns = np.uint32(pairs + [(EMPTY, 0)] * (7 - len(pairs))).T
    events = Events(np.int32(len(pairs)), *columns, num_leaves=2)
    new = EMPTY if place is None else np.uint32(place)
    edited = jax.jit(Events.exchange)(events, removed, new, np.uint32(99), np.uint32(2**32 - 1))
    expected = sorted(pairs[:removed] + pairs[removed + 1 :] + [(new, 99)] * (place is not None))
    got = list(zip(edited.places.tolist(), edited.seeds.tolist(), strict=True))
    assert got[: int(edited.count)] == expected
    assert all(place == EMPTY for place, _ in got[len(expected) :])
