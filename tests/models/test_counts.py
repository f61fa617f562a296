import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxabc
from jaxabc import models

POISSON, GEOMETRIC = models.poisson_counts(5), models.geometric_counts(5)
summarize = jax.jit(POISSON.summarize)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=8))
def test_evidences_are_the_integrals_of_the_likelihoods(counts):
    counts = np.array(counts)
    by_rate = lambda rate: stats.poisson.pmf(counts, rate).prod() * np.exp(-rate)  # noqa: E731
    by_p = lambda p: np.prod(p * (1 - p) ** counts)  # noqa: E731
    poisson = integrate.quad(by_rate, 0, 40, epsabs=0)[0]
    geometric = integrate.quad(by_p, 0, 1, epsabs=0)[0]
    assert models.poisson_log_evidence(counts) == pytest.approx(np.log(poisson))
    assert models.geometric_log_evidence(counts) == pytest.approx(np.log(geometric))


@given(st.lists(st.integers(0, 20) | st.integers(0, 100_000), min_size=5, max_size=5))
def test_summaries_are_the_total_and_the_log_factorials(counts):
    counts = np.array(counts)
    expected = [counts.sum(), special.gammaln(counts + 1).sum()]
    np.testing.assert_allclose(summarize(counts), expected, rtol=1e-6)


def test_equal_products_of_factorials_match_exactly():
    assert summarize(np.array([10, 0, 0, 1, 1]))[1] == summarize(np.array([0, 3, 7, 5, 1]))[1]


@pytest.mark.parametrize(
    ("model", "exact"),
    [(POISSON, models.poisson_log_evidence), (GEOMETRIC, models.geometric_log_evidence)],
)
@pytest.mark.slow
def test_exact_matches_estimate_the_evidence(model, exact):
    counts, orders = np.array([0, 2, 1, 0, 3]), 60
    posterior = jaxabc.rejection(
        jax.random.key(0), model, model.summarize(counts), epsilon=0, progress=False
    )
    error = posterior.log_evidence - np.log(orders) - exact(counts)
    assert abs(error) < 4 * posterior.log_evidence_se


def test_bad_data_are_explained():
    with pytest.raises(ValueError, match="whole numbers"):
        POISSON.summarize([1, 2, -1, 0, 0])
    with pytest.warns(jaxabc.JaxabcWarning, match="n=3"):
        POISSON.summarize([1, 2, 3])
