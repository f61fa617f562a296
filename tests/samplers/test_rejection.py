import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Status
from tests.samplers import known
from tests.samplers.known import GRID, NOISE, NORMAL, assert_evidence, assert_moments, run

pytestmark = pytest.mark.usefixtures("quick_compiler")


def test_keeps_the_first_accepted_or_the_nearest_of_the_same_simulations_as_a_table():
    table = jaxabc.simulate(jax.random.key(0), NORMAL, 50_000)
    draws, gaps = np.asarray(table.params["mu"]), np.abs(np.asarray(table.summaries)[:, 0] - 1)
    first = run("rejection", 0, NORMAL, [1.0], epsilon=0.1)
    np.testing.assert_allclose(first.samples["mu"], draws[gaps <= 0.1][:1000], rtol=1e-5)
    accepted = np.mean(gaps[: first.num_simulations] <= 0.1)
    assert first.log_evidence == pytest.approx(np.log(accepted), abs=1e-3)
    nearest = run("rejection", 0, NORMAL, [1.0], distance="euclidean", max_simulations=5e4)
    np.testing.assert_allclose(nearest.distances, np.sort(gaps)[:1000], atol=1e-6)
    assert nearest.num_simulations == 50_000
    assert nearest.epsilon == nearest.distances[-1]


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_a_smooth_kernel_convolves_the_likelihood(kernel):
    gaps = np.linspace(-6, 6, 601)
    heights = np.exp(-(gaps**2) / 2) if kernel == "gaussian" else np.maximum(1 - gaps**2, 0)
    likelihood = heights @ stats.norm.pdf(1 + 0.6 * gaps[:, None], GRID, NOISE) * 0.6 * 0.02
    mean, sd, log_evidence = known.on_grid(likelihood)
    posterior = run("rejection", 0, NORMAL, [1.0], epsilon=0.6, kernel=kernel)
    assert_moments(posterior, "mu", mean, sd)
    assert_evidence(posterior, log_evidence)


def test_an_infinite_tolerance_gives_the_prior():
    posterior = run("rejection", 0, NORMAL, [1.0], epsilon=np.inf)
    assert_moments(posterior, "mu", 0, 1)
    assert (posterior.num_simulations, posterior.log_evidence) == (1000, 0)


def test_an_exact_match_survives_the_rounding_of_a_summary():
    model = jaxabc.Model(
        {"p": dist.Uniform(0, 1)},
        lambda key, params: 1.0 * jax.random.bernoulli(key, params["p"], (20,)),
        lambda x: [x.sum() / 20, 0.3 * x.sum() + 0.1, x.var()],
    )
    for count in range(21):  # Each count has probability 1/21.
        observed = model.summarize(1.0 * (np.arange(20) < count))
        posterior = run("rejection", count, model, observed, epsilon=0, max_simulations=1e5)
        assert_evidence(posterior, -np.log(21))


def test_a_short_budget_returns_what_was_accepted():
    with pytest.warns(JaxabcWarning, match=r"with \d+ of 1,000 draws"):
        posterior = run("rejection", 0, NORMAL, [1.0], epsilon=0.05, max_simulations=5001)
    assert (posterior.status, posterior.num_simulations) == (Status.MAX_SIMULATIONS, 5001)
    assert len(posterior.weights) == posterior.ess < 1000
    assert_evidence(posterior, known.normal_answer(1.0, 0.05)[2])


@pytest.mark.slow
def test_the_evidence_counts_ties_that_were_not_kept():
    options = {"distance": "euclidean", "max_simulations": 1.5e6}
    nearest = run("rejection", 0, known.MIXED, known.MIXED_OBSERVED, **options)
    exact = run("rejection", 1, known.MIXED, known.MIXED_OBSERVED, epsilon=0)
    assert nearest.epsilon == 0
    error = np.hypot(nearest.log_evidence_se, exact.log_evidence_se)
    assert abs(nearest.log_evidence - exact.log_evidence) < 4.5 * error


def test_the_simulator_gets_the_users_kind_of_key_and_float64_works():
    kinds = []

    def simulate(key, params):
        kinds.append(key.dtype)
        return params["mu"] + NOISE * jax.random.normal(key)

    model = jaxabc.Model(NORMAL.prior, simulate)
    with jax.enable_x64(True):
        key = jax.random.key(0, impl="philox4x32")
        posterior = jaxabc.rejection(key, model, [1.5], epsilon=0.1, progress=False)
        assert posterior.samples["mu"].dtype == np.float64
        assert_moments(posterior, "mu", *known.normal_answer(1.5, 0.1)[:2])
    assert set(kinds) == {key.dtype}


def test_algorithm_a_with_a_known_likelihood():
    def log_likelihood(params):
        return jax.scipy.stats.norm.logpdf(1.5, params["mu"], NOISE)

    key, top = jax.random.key(0), stats.norm.logpdf(0, 0, NOISE)
    posterior = jaxabc.baselines.rejection(key, NORMAL.prior, log_likelihood, log_bound=top)
    mean, sd, log_evidence = known.on_grid(stats.norm.pdf(1.5, GRID, NOISE))
    assert_moments(posterior, "mu", mean, sd)
    assert_evidence(posterior, log_evidence)
    with pytest.raises(ValueError, match="exceeds log_bound"):
        jaxabc.baselines.rejection(key, NORMAL.prior, log_likelihood, log_bound=top - 1)
