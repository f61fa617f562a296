import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints

import jaxabc
from jaxabc import JaxabcWarning, Table
from tests.analysis import normal

pytestmark = pytest.mark.filterwarnings("error::jaxabc.JaxabcWarning")
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    mu, sigma = rng.normal(0, 2, 20_000), rng.lognormal(0, 0.7, 20_000)
    data = mu[:, None] + sigma[:, None] * rng.normal(size=(20_000, normal.SIZE))
    summaries = {"mean": data.mean(1), "log_sd": np.log(data.std(1))}
    return Table.from_arrays({"mu": mu, "sigma": sigma}, summaries, prior=normal.PRIOR)


@pytest.fixture(scope="module")
def rough(table):
    return table.reject(normal.OBSERVED, num_samples=2000)


@pytest.mark.parametrize("method", ["linear", "ridge", "neural"])
def test_a_wide_tolerance_is_corrected(rough, method):
    exact = normal.exact()
    assert rough.std("mu") > 2.5 * exact["mu"][1]
    adjusted = jaxabc.adjust(rough, method)
    normal.assert_matches(adjusted, exact, slack=0.05)
    assert method in repr(adjusted) and adjusted.log_evidence == rough.log_evidence


def test_a_loaded_result_adjusts_the_same(rough, tmp_path):
    rough.save(tmp_path / "rough")
    loaded = jaxabc.adjust(jaxabc.load(tmp_path / "rough"))
    np.testing.assert_allclose(loaded.samples["sigma"], jaxabc.adjust(rough).samples["sigma"])


def synthetic(rough, mu, first, second, observed=(0, 0), **changes):
    """A posterior of the same shapes as `rough`, so that nothing is compiled again."""
    return rough.replace(
        samples={**rough.samples, "mu": jnp.asarray(mu, float)},
        summaries=jnp.stack([first, second], axis=1),
        observed=jnp.asarray(observed, float),
        distances=jnp.zeros(2000),
        **changes,
    )


@pytest.mark.parametrize("method", ["linear", "neural"])
def test_importance_weights_are_respected(rough, method):
    """Draws from N(1, 1.5²), weighted to a N(0, 1) prior, and seen with noise of sd 1."""
    rng = np.random.default_rng(2)
    mu = rng.normal(1, 1.5, 2000)
    log_weights = jnp.asarray((mu - 1) ** 2 / 4.5 - mu**2 / 2)
    seen = synthetic(rough, mu, mu + rng.normal(size=2000), 0 * mu, (1, 0), log_weights=log_weights)
    adjusted = jaxabc.adjust(seen.replace(ess=jnp.asarray(1000.0)), method)
    normal.assert_matches(adjusted, {"mu": (0.5, 0.5**0.5)})


def test_the_spread_is_corrected(rough):
    rng = np.random.default_rng(3)
    seen = rng.uniform(-1, 1, 2000)
    posterior = synthetic(rough, np.exp(seen) * rng.normal(size=2000), seen, 0 * seen, (-0.5, 0))
    normal.assert_matches(jaxabc.adjust(posterior), {"mu": (0, np.exp(-0.5))}, slack=0.03)
    assert jaxabc.adjust(posterior, heteroscedastic=False).std("mu") > 1.2


@pytest.mark.parametrize("method", ["linear", "ridge", "neural"])
@pytest.mark.parametrize("kind", ["constant", "usually zero", "repeated", "tiny", "huge"])
def test_degenerate_summaries_lose_nothing(rough, method, kind):
    rng = np.random.default_rng(4)
    mu = rng.normal(size=2000)
    seen = mu + 0.2 * rng.normal(size=2000)
    first, second, observed = {
        "constant": (seen, 0 * seen + 0.1, (1, 0.1)),
        "usually zero": (seen, 1.0 * (np.arange(2000) < 3), (1, 0)),
        "repeated": (seen, seen, (1, 1)),
        "tiny": (1e-12 * seen, rng.normal(size=2000), (1e-12, 0)),
        "huge": (seen, 1e20 * rng.normal(size=2000), (1, 0)),
    }[kind]
    adjusted = jaxabc.adjust(synthetic(rough, mu, first, second, observed), method)
    normal.assert_matches(adjusted, {"mu": (1 / 1.04, 0.2 / 1.04**0.5)}, slack=0.1)


@pytest.mark.parametrize("method", ["linear", "neural"])
@pytest.mark.parametrize("log_sd", [-9.0, -500.0, 500.0])
def test_extrapolation_warns_and_stays_in_the_support(rough, method, log_sd):
    with pytest.warns(JaxabcWarning, match="outside the accepted summaries.*log_sd"):
        adjusted = jaxabc.adjust(rough.replace(observed=jnp.array([0.7, log_sd])), method)
    sigma = np.asarray(adjusted.samples["sigma"])
    assert np.all((sigma > 0) & np.isfinite(sigma)) and adjusted.diagnostics["extrapolated"]


def test_an_observation_off_the_summaries_joint_range_warns(rough):
    seen, noise = np.random.default_rng(5).normal(size=(2, 2000))
    with pytest.warns(JaxabcWarning, match="taken together"):
        jaxabc.adjust(synthetic(rough, seen, seen, seen + 0.05 * noise, (1, -1)))


@pytest.mark.slow
def test_each_kind_of_quantity_keeps_its_kind():
    rng = np.random.default_rng(6)
    shares, count = rng.dirichlet([1, 1, 1], 3000), rng.integers(1, 5, 3000)
    spike = np.where(rng.random(3000) < 0.5, 0, rng.normal(size=3000))
    params = {"shares": shares, "count": count, "spike": spike}
    seen = np.array([rng.multinomial(40, p) for p in shares])
    records = {"odds": shares[:, 0] / shares[:, 1]}
    prior = {"shares": dist.Dirichlet(np.ones(3))}
    table = Table.from_arrays(params, seen, records=records, prior=prior)
    rough = table.reject([20, 12, 8], num_samples=600)
    adjusted = jaxabc.adjust(rough)
    mean = np.array([21, 13, 9]) / 43
    normal.assert_matches(adjusted, {"shares": (mean, np.sqrt(mean * (1 - mean) / 44))}, slack=0.1)
    np.testing.assert_allclose(adjusted.samples["shares"].sum(1), 1, atol=1e-5)
    assert adjusted.samples["odds"].min() > 0 and adjusted.std("odds") < rough.std("odds")
    for name in ("count", "spike"):
        np.testing.assert_array_equal(adjusted.samples[name], rough.samples[name])
    assert "left as drawn: count, spike" in repr(adjusted)


@pytest.mark.slow
def test_more_summaries_than_draws_do_not_collapse_the_posterior():
    rng = np.random.default_rng(7)
    table = Table.from_arrays({"mu": rng.normal(size=200)}, rng.normal(size=(200, 1000)))
    with pytest.warns(JaxabcWarning, match="ridge"):
        adjusted = jaxabc.adjust(table.reject(np.zeros(1000), num_samples=200))
    normal.assert_matches(adjusted, {"mu": (0, 1)})


def test_draws_that_leave_a_dependent_prior_are_dropped(rough):
    class Below:
        def sample(self, key):
            return {"mu": -jaxabc.random.exponential(key), "sigma": jnp.ones(())}

        def log_prob(self, params):
            return jnp.where(params["mu"] < 0, params["mu"], -jnp.inf)

    rng = np.random.default_rng(8)
    mu = -rng.exponential(size=2000)
    model = normal.MODEL.replace(prior=Below())
    posterior = synthetic(
        rough, mu, mu + 0.3 * rng.normal(size=2000), 0 * mu, (0.2, 0), model=model
    )
    with pytest.warns(JaxabcWarning, match="out of the prior's support"):
        assert jaxabc.adjust(posterior).samples["mu"].max() < 0


def test_mistakes_are_explained(table, rough):
    for call, message in [
        (lambda: jaxabc.adjust(table), "table.reject"),
        (lambda: jaxabc.adjust(rough, "lineal"), "Did you mean 'linear'"),
        (lambda: jaxabc.adjust(jaxabc.adjust(rough)), "already adjusted"),
        (lambda: jaxabc.adjust(rough, supports={"mew": constraints.real}), "unknown name"),
        (lambda: jaxabc.adjust(rough, supports={"mu": constraints.unit_interval}), "outside"),
        (lambda: jax.jit(lambda p: jaxabc.adjust(p, "neural"))(rough), "use 'ridge'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("method", ["linear", "ridge", "neural"])
@pytest.mark.slow
def test_the_published_table_gives_its_exact_posterior(real_data, method):
    with pytest.warns(JaxabcWarning, match="Took mu, sigma2 as parameters"):
        table = Table.from_file(real_data / "musigma2_table.csv", params=["mu", "sigma2"])
    adjusted = jaxabc.adjust(table.reject([3.428, -1.9400985], num_samples=1000), method)
    normal.assert_matches(adjusted, {"mu": (3.4196, 0.0574), "sigma2": (0.1678, 0.0346)})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["linear", "neural"])
def test_double_precision(table, method):
    with jax.enable_x64():
        adjusted = jaxabc.adjust(table.reject(normal.OBSERVED, num_samples=2000), method)
        assert adjusted.samples["mu"].dtype == np.float64
        normal.assert_matches(adjusted, normal.exact(), slack=0.05)
