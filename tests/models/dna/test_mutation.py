import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from jaxabc import models
from jaxabc.models.genetics.dna.clades import Clades
from jaxabc.models.genetics.dna.mutation import find_epoch
from tests.models.dna.reference import (
    LEVEL,
    f84_generator,
    plain_alignment,
    plain_summaries,
    same_law,
)

FREQUENCIES = (0.4, 0.1, 0.2, 0.3)


def simulator(num_sequences, num_sites):
    def simulate(key, theta, kappa):
        tree = models.coalescent(key, num_sequences)
        return models.mutate(key, tree, theta / 2, models.f84(FREQUENCIES, kappa), num_sites)

    return simulate


@functools.cache
def program(num_sequences, num_sites):
    return jax.jit(jax.vmap(simulator(num_sequences, num_sites), (0, 0, None)))


def alignments(theta, kappa=5.0, sizes=(35, 12), count=1501):
    """The default sizes fill a word of leaves and a part of one, and leave the groups uneven."""
    keys = jax.random.split(jax.random.key(0), count)
    thetas = np.resize(np.float32(theta), count)
    return jax.tree.map(np.asarray, program(*sizes)(keys, thetas, kappa))


def check_summaries_are_those_of_the_bases(alignment):
    expected = np.array([plain_summaries(bases) for bases in alignment.bases])
    np.testing.assert_array_equal(alignment.variable_sites, expected[:, 0])
    np.testing.assert_array_equal(alignment.haplotypes, expected[:, 1])
    counts = (alignment.bases[..., None] == np.arange(4)).sum(1)
    np.testing.assert_array_equal(alignment.counts, counts)


def test_summaries_are_those_of_the_bases():
    check_summaries_are_those_of_the_bases(alignments([0, 0.01, 0.1, 1, 30]))


def test_a_large_sample_has_the_summaries_of_its_bases():
    check_summaries_are_those_of_the_bases(alignments([0, 0.02, 0.3, 5], sizes=(130, 9), count=20))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(2, 1), (32, 3), (64, 40), (65, 40), (126, 400), (700, 30)])
def test_summaries_are_those_of_the_bases_at_other_sizes(sizes):
    check_summaries_are_those_of_the_bases(alignments([0, 0.02, 0.3, 5], sizes=sizes, count=40))


@pytest.mark.parametrize(("theta", "kappa"), [(0.05, 100.0), (0.8, 2.0)])
def test_law_is_that_of_a_plain_simulator(theta, kappa):
    rng = np.random.default_rng(0)
    plain = [plain_alignment(rng, 35, 12, theta, FREQUENCIES, kappa) for _ in range(400)]
    ours = alignments(theta, kappa).bases
    assert same_law(*([plain_summaries(x) for x in sample] for sample in (ours, plain))) > LEVEL


@pytest.mark.parametrize(("theta", "kappa"), [(0.1, 3.0), (2.0, 0.0), (40.0, 100.0)])
def test_bases_of_a_pair_have_their_exact_law(theta, kappa):
    # Over a pair's exponential time, the transition matrix averages to (I - theta Q)^-1.
    between = linalg.inv(np.eye(4) - theta * f84_generator(FREQUENCIES, kappa))
    expected = (np.array(FREQUENCIES)[:, None] * between).ravel()
    bases = alignments(theta, kappa).bases
    shares = ((4 * bases[:, 0] + bases[:, 1])[..., None] == np.arange(16)).mean(1)
    assert (np.abs(shares.mean(0) - expected) < 4.5 * stats.sem(shares)).all()


def test_impossible_rates_are_invalid_and_spare_the_other_lanes():
    mixed, clean = alignments([0.1, -0.1, np.nan, np.inf, 1e9]), alignments(0.1)
    invalid = np.arange(1501) % 5 > 0
    for name in ("variable_sites", "haplotypes", "diversity", "tajimas_d", "folded_spectrum"):
        values = jax.jit(lambda alignment, name=name: getattr(alignment, name))(mixed)
        assert np.isnan(values[invalid]).all() and np.isfinite(values[~invalid]).all()
    np.testing.assert_array_equal(mixed.bases[~invalid], clean.bases[~invalid])


@pytest.mark.slow
def test_a_lane_is_the_same_in_a_small_block_under_nested_vmap():
    keys = jax.random.split(jax.random.key(0), 1501)[:3]
    inner = jax.vmap(lambda *lane: simulator(35, 12)(*lane, 5.0).bases, (0, None))
    nested = jax.jit(jax.vmap(inner, (None, 0)))(keys, jnp.array([0.1, 1.0]))
    np.testing.assert_array_equal(nested, [alignments(theta).bases[:3] for theta in (0.1, 1.0)])


@pytest.mark.slow
def test_a_base_that_never_occurs_and_one_lane_alone():
    key, substitution = jax.random.PRNGKey(0), models.f84((0.5, 0.5, 0, 0), 10)
    alignment = models.mutate(key, models.coalescent(key, 10), 1.0, substitution, 200)
    assert set(np.unique(alignment.bases)) == {0, 1}
    assert alignment.variable_sites == plain_summaries(np.asarray(alignment.bases))[0] > 100


@pytest.mark.parametrize("rows", [1, 62, 128, 129, 300])
def test_an_epoch_is_found_in_a_short_table_and_in_a_long_one(rows):
    rng = np.random.default_rng(rows)
    ends = rng.integers(0, 3, (rows, 500)).cumsum(0).astype(np.float32)
    place = (rng.integers(0, 2 * ends[-1] + 4) / 2).astype(np.float32)
    expected = np.minimum((ends <= place).sum(0), rows - 1)
    np.testing.assert_array_equal(jax.jit(find_epoch)(ends, place), expected)


@pytest.mark.parametrize("leaves", [128, 129, 256])
def test_a_clade_ends_where_the_next_lineage_of_its_epoch_starts(leaves):
    rng, lanes = np.random.default_rng(leaves), np.arange(600)
    splits = rng.permuted(np.tile(np.arange(1, leaves, dtype=np.int32)[:, None], 600), axis=0)
    epoch = rng.integers(0, leaves - 1, 600) >> rng.integers(0, 8, 600)
    lineage = rng.integers(0, epoch + 2)
    first, stop = jax.jit(lambda splits: Clades(splits).below(epoch, lineage))(splits)
    np.testing.assert_array_equal(first, np.where(lineage, splits[lineage - 1, lanes], 0))
    later = (np.arange(leaves - 1)[:, None] <= epoch) & (splits > np.asarray(first))
    np.testing.assert_array_equal(stop, np.where(later, splits, leaves).min(0))
