import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from tests.analysis import normal

KEY = jax.random.key(0)


def buried(key, params):
    """Two measurements of mu, among 18 numbers that say nothing."""
    return jaxabc.random.normal(key, 20) * 0.5 + params["mu"] * (jnp.arange(20) < 2)


BURIED = jaxabc.Model({"mu": dist.Normal(0.0, 1.0)}, buried)


def summarize_all(model, data):
    return np.asarray(jax.jit(jax.vmap(model.summarize))(data))


def test_a_linear_summary_is_the_sufficient_one():
    learned = jaxabc.learn_summary(KEY, BURIED, method="linear", num_simulations=20_000)
    data = np.random.default_rng(0).normal(0, 0.7, (500, 20))
    found = summarize_all(learned, data)
    assert learned.summary_names == ("location[0]",)
    assert np.corrcoef(found[:, 0], data[:, :2].sum(1))[0, 1] > 0.995
    np.testing.assert_allclose(learned.summary.from_summaries(data[0]), found[0], atol=1e-4)


def noisy_or_not(key, params):
    scale = jnp.exp(jaxabc.random.uniform(key, stream=1) * 2 - 3)
    return jnp.stack([params["mu"] + scale * jaxabc.random.normal(key), scale])


@pytest.mark.parametrize("method", ["linear", pytest.param("neural", marks=pytest.mark.slow)])
def test_spread_is_learned_where_the_width_varies(method):
    model = BURIED.replace(simulator=noisy_or_not)
    learned = jaxabc.learn_summary(KEY, model, method=method, num_simulations=20_000)
    scales = np.exp(np.linspace(-2.8, -1.2, 20))
    found = summarize_all(learned, np.stack([0 * scales, scales], axis=1))
    assert learned.summary_names == ("location[0]", "spread[0]")
    assert np.polyfit(np.log(scales), found[:, 1], 1)[0] == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_pooling_gives_the_exact_posterior_from_raw_data():
    raw = normal.MODEL.replace(summary=None)
    learned = jaxabc.learn_summary(KEY, raw, exchangeable=True, num_simulations=20_000)
    observed = learned.summarize(normal.DATA)
    np.testing.assert_allclose(learned.summarize(normal.DATA[::-1]), observed, atol=1e-3)
    posterior = jaxabc.rejection(KEY, learned, observed, max_simulations=100_000)
    normal.assert_matches(jaxabc.adjust(posterior, "ridge"), normal.exact(), slack=0.05)


@pytest.mark.slow
def test_pooling_learns_what_moments_miss():
    """With Cauchy noise the mean says nothing, and the best estimate has an sd of √(2 / n)."""

    def cauchy(key, params):
        return params["mu"] + jnp.tan(jnp.pi * (jaxabc.random.uniform(key, 50) - 0.5))

    model = BURIED.replace(simulator=cauchy)
    learned = jaxabc.learn_summary(KEY, model, exchangeable=True, num_simulations=20_000)
    table = jaxabc.simulate(jax.random.key(1), learned, 2000)
    assert 1 - np.corrcoef(table.summaries[:, 0], table.params["mu"])[0, 1] ** 2 < 1.5 * 2 / 50


@pytest.mark.slow
def test_a_pilot_makes_a_linear_summary_right_where_it_matters():
    """Which measurement is of use depends on mu, so no one linear summary suits the whole prior."""

    def switching(key, params):
        mu, noise = params["mu"], jaxabc.random.normal(key, 2)
        return mu + noise * jnp.where(mu > 7, jnp.array([0.02, 0.3]), jnp.array([0.3, 0.02]))

    model, data = jaxabc.Model({"mu": dist.Uniform(-10.0, 10.0)}, switching), jnp.array([8.5, 8.7])
    options = {"method": "linear", "spread": False, "num_simulations": 20_000}

    def fit(**more):
        learned = jaxabc.learn_summary(KEY, model, **options, **more)
        return jaxabc.rejection(KEY, learned, learned.summarize(data), max_simulations=2e6)

    pilot = fit()
    assert pilot.std("mu") > 0.04
    normal.assert_matches(fit(pilot=pilot), {"mu": (8.501, 0.02)}, slack=0.15)


def test_mistakes_are_explained():
    scalar = BURIED.replace(simulator=lambda key, params: params["mu"] + jaxabc.random.normal(key))
    for model, options, message in [
        (BURIED, {"method": "network"}, "Unknown method"),
        (BURIED, {"pilot": {"mu": [0.0]}}, "pilot must be a Posterior"),
        (scalar, {"exchangeable": True}, "first axis"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jaxabc.learn_summary(KEY, model, **options)
