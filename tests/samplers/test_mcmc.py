import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning
from tests.samplers import known
from tests.samplers.known import GRID, NOISE, NORMAL, assert_evidence, assert_moments, run
from tests.samplers.test_smc import drifting

pytestmark = pytest.mark.usefixtures("quick_compiler")
EXACT = known.on_grid(stats.norm.pdf(1.5, GRID, NOISE))


@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_effective_size_matches_the_spread_between_runs():
    runs = [run("mcmc", seed, NORMAL, [1.5], epsilon=0.2, thin=4) for seed in range(30)]
    mean, sd, _ = known.normal_answer(1.5, 0.2)
    assert max(r.ess for r in runs) < 600
    squares = sum((r.mean("mu") - mean) ** 2 * r.ess / sd**2 for r in runs)
    assert stats.chi2.ppf(1e-4, 30) < squares < stats.chi2.ppf(1 - 1e-4, 30)


@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_reports_acceptance_r_hat_and_chains():
    posterior = run("mcmc", 0, NORMAL, [1.5], epsilon=0.2, thin=1, warmup=500)
    chains = np.asarray(posterior.chains("mu"))
    assert chains.shape == (50, 20)
    assert posterior.diagnostics["warmup"] >= 500
    assert posterior.acceptance_rate == pytest.approx(np.mean(np.diff(chains) != 0), abs=0.02)
    assert posterior.r_hat["mu"] > 1.1
    assert "r_hat" in repr(posterior)


def test_warns_of_stuck_chains():
    with pytest.warns(JaxabcWarning, match=r"\d+ of 50 chains are stuck"):
        run("mcmc", 0, NORMAL, [1.5], epsilon=0.005, thin=1)


def test_an_asymmetric_proposal_with_replicates_and_uneven_chains():
    options = {"proposal": drifting, "replicates": 4, "num_chains": 64}
    posterior = run("mcmc", 0, NORMAL, [1.5], epsilon=0.05, **options)
    mean, sd, log_evidence = known.normal_answer(1.5, 0.05)
    assert posterior.samples["mu"].shape == (1000,)
    assert posterior.distances.max() <= 0.05
    assert_moments(posterior, "mu", mean, sd)
    assert_evidence(posterior, log_evidence)


@pytest.mark.slow
def test_any_unbiased_estimate_gives_the_exact_posterior():
    def estimate(key, params):
        spread = 0.3 + 0.3 * jnp.abs(params["mu"])  # The noise depends on the parameter.
        noise = spread * jaxabc.random.normal(key) - spread**2 / 2
        return jax.scipy.stats.norm.logpdf(1.5, params["mu"], NOISE) + noise

    posterior = run("mcmc", 0, dict(NORMAL.prior), None, likelihood=estimate)
    assert_moments(posterior, "mu", *EXACT[:2])
    assert_evidence(posterior, EXACT[2])


@pytest.mark.slow
def test_algorithm_e_with_a_known_likelihood():
    posterior = jaxabc.baselines.metropolis(
        jax.random.key(0), NORMAL.prior, lambda p: jax.scipy.stats.norm.logpdf(1.5, p["mu"], NOISE)
    )
    assert_moments(posterior, "mu", *EXACT[:2])
    assert_evidence(posterior, EXACT[2])


@pytest.mark.parametrize(
    "kind", ["synthetic", pytest.param("kernel_density", marks=pytest.mark.slow)]
)
def test_likelihoods_fitted_to_the_replicates(kind):
    posterior = run("mcmc", 0, NORMAL, [1.5], likelihood=kind, replicates=200)
    bandwidth = 0 if kind == "synthetic" else (4 / 600) ** 0.2
    mean, sd, log_evidence = known.on_grid(
        stats.norm.pdf(1.5, GRID, NOISE * np.hypot(1, bandwidth))
    )
    assert_moments(posterior, "mu", mean, sd)
    assert_evidence(posterior, log_evidence)


def test_the_tolerance_as_part_of_the_chain():
    posterior = run("mcmc", 0, NORMAL, [1.5], epsilon=dist.Exponential(3.0))
    tolerances = np.linspace(0.0025, 5, 1000)[:, None]
    within = stats.norm.cdf(1.5 + tolerances, GRID[::10], NOISE) - stats.norm.cdf(
        1.5 - tolerances, GRID[::10], NOISE
    )
    mass = within * stats.expon.pdf(tolerances, scale=1 / 3) * stats.norm.pdf(GRID[::10])
    for name, values, weights in [
        ("mu", GRID[::10], mass.sum(0)),
        ("epsilon", tolerances[:, 0], mass.sum(1)),
    ]:
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        ess = posterior.diagnostics[f"ess/{name}"]
        assert_moments(posterior.replace(ess=ess), name, mean, sd, kurtosis=6)
    assert np.all(posterior.distances <= posterior.samples["epsilon"])


@dataclasses.dataclass(frozen=True)
class Coins:
    """Thirty tosses whose uniforms are the latent state; a move changes one, or the bias."""

    moves_per_sweep = 60

    def init(self, key, params):
        return jaxabc.random.uniform(key, 30)

    def data(self, params, latent):
        return jnp.sum(latent < params["bias"])

    def move(self, key, params, latent, step):
        u = jaxabc.random.uniform(key, 3)
        redrawn = jnp.where(jnp.arange(30) == (30 * u[0]).astype(int), u[1], latent)
        log_factor = jnp.where(step % 2 == 0, u[2] - 0.5, 0) * 0.4
        factor = jnp.exp(log_factor)
        return {"bias": params["bias"] * factor}, jnp.where(step % 2, redrawn, latent), log_factor


COINS = jaxabc.Model(
    {"bias": dist.Beta(2, 20)},
    lambda key, params: Coins().data(params, Coins().init(key, params)),
    augmented=Coins(),
)


@pytest.mark.parametrize("sampler", ["moves", "mcmc"])
@pytest.mark.slow
def test_a_users_augmented_state_reaches_a_rare_event(sampler):
    posterior = run(sampler, 0, COINS, [24], epsilon=0)
    exact = stats.beta(26, 26)
    assert posterior.distances.max() == 0
    assert_moments(posterior, "bias", exact.mean(), exact.std())
    assert_evidence(posterior, stats.betabinom.logpmf(24, 30, 2, 20), largest_error=0.6)


def test_maximum_likelihood_divides_out_the_prior():
    estimates = [
        jaxabc.maximum_likelihood(run("rejection", seed, NORMAL, [2.0], epsilon=0.1))["mu"]
        for seed in range(20)
    ]
    error = np.std(estimates) / 20**0.5
    assert abs(np.mean(estimates) - 2.0) < 4.5 * error < 2.0 - known.normal_answer(2.0, 0.1)[0]
