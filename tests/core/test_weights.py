import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc.core import weights

copies = st.lists(st.integers(0, 5), min_size=8, max_size=8).filter(any)
values = st.lists(st.integers(-100, 100), min_size=8, max_size=8)


@given(values, copies, st.sampled_from([0.0, 0.13, 0.5, 0.77, 1.0]))
def test_weighted_statistics_are_those_of_repeated_draws(draws, copies, q):
    copies, repeated = np.array(copies), np.repeat(draws, copies)
    draws, shares = np.where(copies > 0, draws, np.nan), copies / copies.sum()
    assert weights.weighted_mean(draws, shares) == pytest.approx(repeated.mean(), abs=1e-4)
    assert weights.weighted_std(draws, shares) == pytest.approx(repeated.std(), abs=1e-4)
    expected = np.quantile(repeated, q, method="inverted_cdf")
    assert weights.weighted_quantile(draws, shares, q) == expected


def test_extreme_log_weights():
    np.testing.assert_allclose(weights.normalize(np.array([-1e4, -1e4, -np.inf])), [0.5, 0.5, 0])
    assert weights.effective_sample_size(np.full(3, -np.inf)) == 0


@pytest.mark.parametrize("scheme", weights.SCHEMES)
def test_resampling_is_unbiased_and_no_noisier_than_its_scheme_allows(scheme):
    shares, count, repeats = np.array([0, 0.03, 0.37, 0, 0.15, 0.45, 0]), 10, 4000
    with np.errstate(divide="ignore"):
        draw = jax.vmap(lambda key: weights.resample(key, np.log(shares), count, scheme))
        chosen = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), repeats)))
    gaps = (chosen[..., None] == np.arange(7)).sum(axis=1) - count * shares
    variance = count * shares * (1 - shares)
    assert np.all(np.abs(gaps.mean(axis=0)) <= 4.5 * np.sqrt(variance / repeats))
    if scheme == "multinomial":
        np.testing.assert_allclose(gaps.var(axis=0), variance, rtol=0.15)
    else:
        assert gaps.min() > (-2 if scheme == "stratified" else -1)
        assert scheme != "systematic" or gaps.max() < 1
