import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Table, checks
from jaxabc.checks.ranks import uniformity

pytestmark = pytest.mark.filterwarnings("error::jaxabc.JaxabcWarning")
KEY = jax.random.key(0)


def twice_measured(key, params):
    return params["mu"] + jaxabc.random.normal(key, 2)


# The posterior is N((x₁ + x₂) / 3, 1 / 3), and x₁ − x₂ is N(0, 2) whatever mu is.
MODEL = jaxabc.Model({"mu": dist.Normal(0.0, 1.0)}, twice_measured)


@pytest.fixture(scope="module")
def table():
    return jaxabc.simulate(KEY, MODEL, 50_000)


@pytest.fixture(scope="module")
def posterior(table):
    return table.reject([1.0, 0.5], num_samples=200)


@pytest.mark.parametrize(
    ("width", "bias", "verdict"),
    [(1, 0, "passed"), (0.7, 0, "too narrow"), (1.5, 0, "too wide"), (1, 0.5, "too high")],
)
def test_calibration_passes_the_exact_posterior_only(posterior, width, bias, verdict):
    def sampler(key, model, observed):
        noise = bias + width * jaxabc.random.normal(key, 200)
        return posterior.replace(samples={"mu": observed.sum() / 3 + noise / 3**0.5})

    result = checks.calibration(jax.random.key(1), MODEL, sampler)
    assert result.passed == (verdict == "passed") and verdict in repr(result)
    assert result.width[0] == pytest.approx(width, rel=0.2)
    assert result.bias[0] == pytest.approx(bias, abs=0.3 / width)
    reach = width * stats.norm.ppf(0.95)
    covered = stats.norm.cdf(bias + reach) - stats.norm.cdf(bias - reach)
    assert result.coverage[1, 0] == pytest.approx(covered, abs=0.12)


def test_uniformity_has_its_size_and_power():
    scores = np.random.default_rng(0).normal(size=(2000, 200))
    right = np.array([uniformity(stats.norm.cdf(z), z) for z in scores])
    assert 0.02 < np.mean(right < 0.05) < 0.065
    assert np.mean([uniformity(stats.norm.cdf(z), z) < 0.01 for z in scores / 0.7]) > 0.99


@pytest.mark.slow
def test_calibration_of_a_table_shows_what_adjustment_mends(table):
    run = functools.partial(checks.calibration, jax.random.key(2), MODEL, table[:1000])
    wide, adjusted = run(num_samples=700), run(num_samples=700, adjust="linear")
    # Ranks alone cannot tell a wide tolerance from a narrow one; the contraction can.
    assert adjusted.passed and adjusted.contraction[0] > wide.contraction[0] + 0.1
    assert adjusted.contraction[0] == pytest.approx(2 / 3, abs=0.1)


@pytest.mark.slow
def test_calibration_of_real_samplers_in_one_batch():
    def sampler(*problem):
        return jaxabc.adjust(jaxabc.smc(*problem, num_samples=200, max_simulations=5000))

    assert checks.calibration(KEY, MODEL, sampler).passed
    discrete = jaxabc.Model(
        {"n": dist.DiscreteUniform(1, 6)}, lambda key, p: jaxabc.random.binomial(key, p["n"], 0.5)
    )
    exact = functools.partial(jaxabc.rejection, epsilon=0, num_samples=100)
    assert checks.calibration(KEY, discrete, exact).passed


def test_cross_validation_finds_the_errors_of_theory(table, tmp_path):
    run = functools.partial(checks.cross_validation, KEY, num_samples=[1, 100, 1900])
    result = run(table[:2000], num_datasets=1000)
    # One neighbour doubles the posterior variance, and nearly all of them give the prior's.
    np.testing.assert_allclose(result.errors[:, 0], [2 / 3, 1 / 3, 0.9], rtol=0.2)
    assert result.best == 100 and "best num_samples is 100" in repr(result)


@pytest.mark.slow
def test_cross_validation_is_the_same_on_disk(tmp_path):
    tables = jaxabc.simulate(KEY, MODEL, 5000), jaxabc.sweep(KEY, MODEL, 5000, tmp_path / "sweep")
    memory, disk = (checks.cross_validation(KEY, table, adjust="ridge") for table in tables)
    np.testing.assert_allclose(memory.errors, disk.errors, rtol=1e-4)
    assert memory.errors[-1, 0] == pytest.approx(1 / 3, rel=0.4)


@pytest.mark.slow
def test_cross_validation_adjusts_a_table_without_supports(table):
    rows = table[:2000]
    foreign = Table.from_arrays({"rate": np.exp(rows.params["mu"] / 10)}, rows.summaries)
    result = checks.cross_validation(KEY, foreign, num_samples=1900, adjust="linear")
    assert result.errors[0, 0] == pytest.approx(1 / 3, rel=0.4)


def coin_tables(sizes):
    rng = np.random.default_rng(0)
    return {
        str(p): Table.from_arrays({"unused": rng.random(size)}, rng.random((size, 1)) < p)
        for p, size in zip((0.2, 0.7), sizes, strict=True)
    }


def test_confusion_counts_ties_and_allows_for_unequal_tables():
    result = checks.confusion(KEY, coin_tables((4000, 16_000)), num_datasets=500)
    np.testing.assert_allclose(result.counts / 500, [[0.8, 0.2], [0.3, 0.7]], atol=0.08)
    assert result.probabilities[0, 0] == pytest.approx(0.8 * 8 / 11 + 0.2 * 2 / 9, abs=0.04)


@pytest.mark.slow
def test_confusion_reaches_the_bayes_rate(table):
    shifted = Table.from_arrays(table.params, table.summaries[::-1] + 2)
    result = checks.confusion(KEY, {"model": MODEL, "shifted": shifted}, num_simulations=50_000)
    assert result.accuracy == pytest.approx(stats.norm.cdf(1 / 1.5**0.5), abs=0.08)
    assert "shifted" in repr(result)


def test_predictive_p_values_are_those_of_theory(posterior):
    prior = checks.prior_predictive(KEY, MODEL, [2.0, -0.5])
    np.testing.assert_allclose(prior.p_values, 2 * stats.norm.sf([2**0.5, 2**-1.5]), atol=0.08)
    later = checks.posterior_predictive(KEY, posterior, observed=[2.0, -0.5])
    expected = 2 * stats.norm.sf(np.array([1.5, 1.0]) / (4 / 3) ** 0.5)
    np.testing.assert_allclose(later.p_values, expected, atol=0.1)
    assert "Posterior predictive" in repr(later)


def test_goodness_of_fit_sees_a_misfit_that_no_one_summary_shows(table, posterior):
    assert checks.goodness_of_fit(KEY, posterior).passed
    assert checks.goodness_of_fit(KEY, MODEL, [2.5, 2.5]).passed
    with pytest.warns(JaxabcWarning, match="no one summary"):
        assert not checks.goodness_of_fit(KEY, table, [2.6, -2.6]).passed


def test_goodness_of_fit_sees_a_change_in_a_constant_summary(table):
    flat = Table.from_arrays(table.params, table.summaries * np.array([1, 0]))
    assert checks.goodness_of_fit(KEY, flat, [0.0, 0.0]).p_value > 0.2
    with pytest.warns(JaxabcWarning, match=r"s\[1\]"):
        checks.goodness_of_fit(KEY, flat, [0.0, 1e-9])


def test_mistakes_are_explained(table, posterior):
    other = MODEL.replace(summary=jnp.square)
    for call, message in [
        (lambda: checks.calibration(KEY, MODEL, "smc"), "function"),
        (lambda: checks.calibration(KEY, MODEL, jaxabc.rejection, adjust="ridge"), "for a table"),
        (lambda: checks.cross_validation(KEY, table, num_samples=10**6), "below the table's"),
        (lambda: checks.confusion(KEY, {"a": MODEL, "b": MODEL.replace(summary=sum)}), "same"),
        (lambda: checks.posterior_predictive(KEY, posterior.replace(model=None)), "pass model="),
        (lambda: checks.posterior_predictive(KEY, posterior, model=other), "pass observed="),
        (lambda: checks.goodness_of_fit(KEY, MODEL), "observed summary"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
