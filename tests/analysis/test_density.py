"""A posterior's `hdi`, `mode`, `log_prob`, `as_prior`, batches and populations."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxabc
from jaxabc import Posterior, random
from jaxabc.core.weights import shortest_interval

KEY = jax.random.key(0)
PRIOR = {"rate": dist.Gamma(1.0, 1.0), "n": dist.DiscreteUniform(0, 6), "x": dist.Normal(0.0, 5.0)}
MODEL = jaxabc.Model(PRIOR, lambda key, p: p["x"] + random.normal(key))
RATE, COUNT = stats.gamma(4, scale=0.5), stats.binom(6, 0.3)


def two_modes(x):
    return 0.7 * stats.norm.pdf(x, -2, 0.5) + 0.3 * stats.norm.pdf(x, 2, 0.5)


@pytest.fixture(scope="module")
def posterior():
    rng, size = np.random.default_rng(0), 40_000
    x = rng.normal(0, 2.5, size)
    draws = {"rate": RATE.rvs(size, rng), "n": COUNT.rvs(size, rng), "x": x}
    return Posterior.from_draws(draws, two_modes(x) / stats.norm.pdf(x, 0, 2.5), model=MODEL)


@given(st.lists(st.tuples(st.integers(-20, 20), st.integers(0, 9)), min_size=8, max_size=8))
def test_the_interval_is_the_shortest_that_holds_the_mass(pairs):
    values, weights = np.array([(0, 1), *pairs]).T
    weights = weights / weights.sum()
    low, high = jax.jit(shortest_interval)(values, weights, 0.613)

    def holds(low, high):
        return weights[(values >= low) & (values <= high)].sum() >= 0.613

    assert holds(low, high)
    assert high - low == min(b - a for a in values for b in values if holds(a, b))


def test_the_interval_and_the_mode_of_a_skewed_posterior(posterior):
    tail = optimize.minimize_scalar(lambda p: RATE.ppf(p + 0.9) - RATE.ppf(p), bounds=(0, 0.1)).x
    np.testing.assert_allclose(posterior.hdi("rate", 0.9), RATE.ppf([tail, tail + 0.9]), atol=0.1)
    mode = posterior.mode()
    assert (mode["rate"], mode["x"]) == pytest.approx((1.5, -2), abs=0.25) and mode["n"] in (1, 2)


def test_the_density_is_near_the_true_one_and_is_that_of_the_priors_draws(posterior):
    prior = posterior.as_prior()
    draws = jax.device_get(jax.vmap(prior.sample)(jax.random.split(KEY, 8000)))
    exact = RATE.logpdf(draws["rate"]) + COUNT.logpmf(draws["n"]) + np.log(two_modes(draws["x"]))
    gaps = np.asarray(jax.jit(posterior.log_prob)(draws)) - exact
    ratios = np.exp(-gaps)
    assert -0.005 < gaps.mean() < 0.03
    assert ratios.mean() == pytest.approx(1, abs=0.005 + 4 * ratios.std() / 8000**0.5)
    for outside in ({"rate": -1.0}, {"n": 7}, {"n": 1.5}):
        assert posterior.log_prob({"rate": 1.0, "n": 1, "x": 2.0} | outside) == -np.inf


def test_a_posterior_serves_as_the_next_prior(posterior):
    updated = jaxabc.smc(KEY, MODEL.replace(prior=posterior.as_prior()), [1.0], epsilon=0.1)
    x = np.linspace(-5, 5, 2001)
    mass = two_modes(x) * stats.norm.pdf(1, x)
    error = 4 / float(updated.ess) ** 0.5
    assert updated.mean("x") == pytest.approx(mass @ x / mass.sum(), abs=error)
    assert updated.mean("rate") == pytest.approx(2, abs=error)
    assert updated.mean("n") == pytest.approx(1.8, abs=1.2 * error)


def test_a_point_mass_is_refused_and_a_fixed_value_is_kept():
    x = np.random.default_rng(0).normal(size=1000)
    with pytest.raises(ValueError, match="share one value"):
        Posterior.from_draws({"x": np.maximum(x, 0)}).mode()
    assert Posterior.from_draws({"x": x, "c": np.full(1000, 2.5)}).mode()["c"] == 2.5


def test_a_batch_is_indexed():
    draws = np.arange(300.0).reshape(3, 100)
    batch = jax.vmap(lambda x: Posterior.from_draws({"x": x}))(draws)
    assert [float(each.mean("x")) for each in batch] == pytest.approx([49.5, 149.5, 249.5])
    assert len(batch[1:]) == 2 and batch.hdi("x", 0.5).shape == (3, 2) and batch[-1]
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match="not a batch"):
        batch[0][0]
    with pytest.raises(TypeError, match="samples"):
        batch["x"]


@pytest.mark.parametrize("method", ["population", "moves"])
def test_smc_keeps_its_populations(method, tmp_path):
    model = MODEL.replace(prior={"x": PRIOR["x"]})
    options = {"epsilon": [4.0, 2.0, 0.5], "method": method, "distance": "euclidean"}
    last = jaxabc.smc(KEY, model, [1.0], keep_populations=True, **options)
    last.save(tmp_path / "saved")
    populations = jaxabc.load(tmp_path / "saved").populations
    np.testing.assert_array_equal(populations[-1].samples["x"], last.samples["x"])
    x = np.linspace(-20, 20, 4001)
    for each, epsilon in zip(populations[-3:], options["epsilon"], strict=True):
        mass = stats.norm.pdf(x, 0, 5) * np.subtract(
            *stats.norm.cdf([[1 + epsilon], [1 - epsilon]], x)
        )
        sd = np.cov(x, aweights=mass, ddof=0) ** 0.5
        assert each.epsilon == epsilon
        assert each.std("x") == pytest.approx(sd, rel=4 / float(each.ess) ** 0.5)
    with pytest.raises(ValueError, match="keep_populations"):
        _ = Posterior.from_draws({"x": x}).populations
