import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxabc import models
from jaxabc.models.genetics.dna.alignments import SUMMARIES
from tests.models.dna.reference import f84_generator, plain_summaries


@jax.jit
def summaries(bases):
    alignment = models.Alignment.from_bases(bases)
    return [getattr(alignment, name) for name in SUMMARIES]


@given(arrays(np.int8, (7, 5), elements=st.integers(0, 3)))
def test_summaries_of_any_alignment(bases):
    variable, haplotypes, diversity, tajima, spectrum = summaries(bases)
    np.testing.assert_allclose([variable, haplotypes, diversity], plain_summaries(bases), rtol=1e-6)
    commonest = np.array([np.bincount(column).max() for column in bases.T])
    assert spectrum.tolist() == [np.isin(commonest, [k, 7 - k]).sum() for k in (1, 2, 3)]
    assert np.isfinite(tajima) and (variable > 0 or tajima == 0)


def test_summaries_agree_with_tskit_on_infinite_sites():
    msprime = pytest.importorskip("msprime")
    ancestry = msprime.sim_ancestry(15, ploidy=1, sequence_length=1, random_seed=1)
    sample = msprime.sim_mutations(ancestry, 6, discrete_genome=False, random_seed=1)
    variable, _, diversity, tajima, spectrum = summaries(sample.genotype_matrix().T)
    assert variable == sample.segregating_sites()
    np.testing.assert_allclose([diversity, tajima], [sample.diversity(), sample.Tajimas_D()], 1e-4)
    np.testing.assert_array_equal(spectrum, sample.allele_frequency_spectrum()[1:8])


@given(arrays(float, 4, elements=st.floats(0.01, 1)), st.floats(0, 1000))
def test_f84_is_the_stated_chain(weights, kappa):
    frequencies = weights / weights.sum()
    expected = f84_generator(frequencies, kappa) * (1 - np.eye(4))
    np.testing.assert_allclose(models.f84(frequencies, kappa).rates, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((5, 3), int), r"Use sequences\(num_sequences=5, num_sites=3\)"),
        (np.full((3, 5), 4), "Sequence 0 has 4 at site 0"),
        (np.full((3, 5), np.nan), "Drop the sites that have gaps"),
        (["AGCTA"] * 3, "must be an integer array"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        models.sequences(3, 5).summarize(data)
