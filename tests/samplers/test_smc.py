import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Status
from tests.samplers import known
from tests.samplers.known import NORMAL, assert_evidence, assert_moments, run

pytestmark = pytest.mark.usefixtures("quick_compiler")
both = pytest.mark.parametrize("method", ["population", "moves"])


def assert_exact(posterior, observed):
    mean, sd, log_evidence = known.normal_answer(observed, float(posterior.epsilon))
    assert_moments(posterior, "mu", mean, sd)
    assert_evidence(posterior, log_evidence)


def test_leaving_out_the_weights_fails_the_test_of_the_posterior():
    posterior = run("population", 0, NORMAL, [1.5], epsilon=0.05)
    with pytest.raises(AssertionError):
        assert_exact(posterior.replace(log_weights=np.zeros(1000)), 1.5)


@both
def test_follows_a_list_of_tolerances_and_keeps_their_history(method):
    posterior = run(method, 0, NORMAL, [1.5], epsilon=[1, 0.5, 0.1])
    history = posterior.history
    np.testing.assert_allclose(history["epsilon"], [1, 0.5, 0.1])
    assert history["num_simulations"].sum() == posterior.num_simulations
    exact = [known.normal_answer(1.5, epsilon)[2] for epsilon in (1, 0.5, 0.1)]
    np.testing.assert_allclose(history["log_evidence"], exact, atol=4.5 * posterior.log_evidence_se)
    assert_exact(posterior, 1.5)
    with pytest.raises(ValueError, match="decreasing"):
        run(method, 0, NORMAL, [1.5], epsilon=[0.1, 0.5])


@both
def test_stops_on_a_floor_on_acceptance_or_a_limit_on_generations(method):
    with pytest.warns(JaxabcWarning, match="min_acceptance"):
        posterior = run(method, 0, NORMAL, [1.5], epsilon=1e-6, min_acceptance=0.05)
    assert posterior.status == Status.LOW_ACCEPTANCE
    assert posterior.num_simulations < 300_000
    assert_exact(posterior, 1.5)
    with pytest.warns(JaxabcWarning, match="max_generations"):
        posterior = run(method, 0, NORMAL, [1.5], epsilon=0.01, max_generations=2)
    assert len(posterior.history["epsilon"]) == 2


@both
def test_a_finished_run_goes_on_from_its_checkpoint_to_a_smaller_tolerance(method, tmp_path):
    wide = run(method, 0, NORMAL, [1.5], epsilon=0.3, checkpoint=tmp_path / "run")
    narrow = run(method, 0, NORMAL, [1.5], epsilon=0.05, checkpoint=tmp_path / "run")
    done = len(wide.history["epsilon"])
    np.testing.assert_array_equal(narrow.history["epsilon"][:done], wide.history["epsilon"])
    assert narrow.epsilon == np.float32(0.05)
    assert_exact(narrow, 1.5)


def test_goes_on_from_an_earlier_posterior():
    wide = run("rejection", 0, NORMAL, [2.5], epsilon=0.2)
    narrow = run("population", 1, NORMAL, [2.5], epsilon=0.05, start=wide)
    assert len(narrow.history["epsilon"]) <= 2
    assert_exact(narrow, 2.5)


@pytest.mark.slow
def test_global_covariance_an_ess_schedule_and_residual_resampling():
    options = {"proposal": "global", "schedule": "ess", "scheme": "residual"}
    assert_exact(run("population", 0, NORMAL, [2.5], epsilon=0.05, **options), 2.5)


def drifting(params):
    return {"mu": dist.Normal(0.8 * params["mu"] + 0.5, 0.5)}


def test_the_users_own_asymmetric_proposal():
    assert_exact(run("population", 0, NORMAL, [1.5], epsilon=0.05, proposal=drifting), 1.5)
    with pytest.raises(jaxabc.ModelError, match="every parameter"):
        run("population", 0, NORMAL, [1.5], proposal=lambda params: {"nu": dist.Normal()})


@pytest.mark.slow
def test_moves_with_replicates_a_smooth_kernel_and_an_ess_schedule():
    options = {"replicates": 5, "kernel": "gaussian", "schedule": "ess", "scheme": "multinomial"}
    posterior = run("moves", 0, NORMAL, [1.5], epsilon=0.2, **options)
    width = np.hypot(known.NOISE, 0.2)
    likelihood = stats.norm.pdf(1.5, known.GRID, width) * 0.2 * (2 * np.pi) ** 0.5
    mean, sd, log_evidence = known.on_grid(likelihood)
    assert_moments(posterior, "mu", mean, sd)
    assert_evidence(posterior, log_evidence)
    slope = known.NOISE**2 / (1 + width**2)  # The record is regressed on the observation too.
    assert_moments(posterior, "noise", 1.5 * slope, known.NOISE * (1 - slope) ** 0.5)


class Ordered:
    """0 < low < high < 1, with no declared support."""

    def sample(self, key):
        pair = jax.random.uniform(key, (2,))
        return {"low": pair.min(), "high": pair.max()}

    def log_prob(self, params):
        inside = (params["low"] > 0) & (params["low"] < params["high"]) & (params["high"] < 1)
        return jnp.where(inside, jnp.log(2.0), -jnp.inf)


def test_a_dependent_prior_whose_posterior_is_almost_collinear():
    model = jaxabc.Model(
        Ordered(), lambda key, p: p["high"] - p["low"] + 0 * jaxabc.random.normal(key)
    )
    posterior = run("population", 0, model, [0.0], epsilon=1e-3)
    assert np.all(posterior.samples["low"] < posterior.samples["high"])
    assert_moments(posterior, "low", 0.5, 12**-0.5)
    assert_evidence(posterior, np.log(2e-3 - 1e-6))


@both
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
@pytest.mark.slow
def test_more_parameters_than_the_particles_can_show(method):
    model = jaxabc.Model(
        {"x": dist.Normal(0, 1).expand([8])}, lambda key, p: p["x"] + jaxabc.random.normal(key, 8)
    )
    posterior = run(method, 0, model, np.ones(8), num_samples=10, epsilon=2.5, max_simulations=1e5)
    assert posterior.status == Status.SUCCESS
    assert np.isfinite(posterior.log_weights).all()
    assert np.isfinite(posterior.log_evidence)
    assert posterior.std("x").min() > 0.05


def test_importance_sampling_from_any_proposal_or_any_posterior():
    key, options = jax.random.key(7), {"num_simulations": 50_000, "num_samples": 1000}
    fixed = {"mu": dist.StudentT(4, 1.0, 0.5)}
    posterior = jaxabc.importance_sampling(
        key, NORMAL, [1.5], proposal=fixed, epsilon=0.1, **options
    )
    assert posterior.num_simulations == 50_000
    assert_exact(posterior, 1.5)
    assert_exact(
        jaxabc.importance_sampling(jax.random.key(8), NORMAL, [1.5], proposal=posterior, **options),
        1.5,
    )


@pytest.mark.slow
def test_a_thousand_summaries():
    model = jaxabc.Model(NORMAL.prior, lambda key, p: p["mu"] + jaxabc.random.normal(key, 1000))
    posterior = run("population", 0, model, np.full(1000, 1.0), max_simulations=1e5)
    assert abs(posterior.mean("mu") - 1) < 4.5 * posterior.std("mu") / posterior.ess**0.5 + 0.05
    assert posterior.std("mu") < 0.3
