"""Priors on which a Gaussian proposal on the usual unconstrained scale goes wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxabc
from jaxabc import ModelError, random
from jaxabc.core.space import Space
from jaxabc.core.space.layouts import Box
from jaxabc.core.space.warps import Scores, fit_shears
from tests.samplers.known import run

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning"),
    pytest.mark.usefixtures("quick_compiler"),
]
slow = pytest.mark.slow
KEY = jax.random.key(0)
ALL = ["population", pytest.param("moves", marks=slow), pytest.param("mcmc", marks=slow)]


def noisy(key, params):
    return params["a"] + random.normal(key)


def fit(sampler, prior, simulate, observed, epsilon=0):
    model = jaxabc.Model(prior, simulate)
    return run(sampler, 0, model, observed, epsilon=epsilon, num_samples=4000)


def assert_share(posterior, inside, share):
    found = np.sum(np.asarray(posterior.weights) * np.asarray(inside))
    assert abs(found - share) < 4.5 * (2 * share * (1 - share) / posterior.ess) ** 0.5


def assert_evidence(posterior, exact):
    assert abs(posterior.log_evidence - exact) < 4.5 * posterior.log_evidence_se + 0.005


@pytest.mark.parametrize("sampler", ALL)
def test_a_vague_gamma(sampler):
    prior = {"a": dist.Gamma(0.001, 0.001)}
    posterior = fit(sampler, prior, lambda key, p: random.poisson(key, p["a"]), [0])
    assert_evidence(posterior, 0.001 * np.log(0.001 / 1.001))
    assert_share(posterior, posterior.samples["a"] > 1e-20, special.gammaincc(0.001, 1.001e-20))


@slow
@pytest.mark.parametrize("sampler", ALL)
def test_a_vague_gamma_that_the_data_decide(sampler):
    prior = {"a": dist.Gamma(0.001, 0.001)}
    posterior = fit(sampler, prior, lambda key, p: random.poisson(key, p["a"]), [7])
    assert_evidence(posterior, stats.nbinom.logpmf(7, 0.001, 0.001 / 1.001))
    assert_share(posterior, posterior.samples["a"] > 7, special.gammaincc(7.001, 7.007))


@slow
@pytest.mark.parametrize("sampler", ALL)
def test_a_beta_with_mass_at_both_ends(sampler):
    prior = {"a": dist.Beta(0.1, 0.1)}
    posterior = fit(sampler, prior, lambda key, p: random.binomial(key, 10, p["a"]), [10])
    assert_share(posterior, posterior.samples["a"] > 0.999, stats.beta.sf(0.999, 10.1, 0.1))
    assert_evidence(posterior, stats.betabinom.logpmf(10, 10, 0.1, 0.1))


@slow
@pytest.mark.parametrize("sampler", ALL)
def test_a_sparse_dirichlet(sampler):
    def simulate(key, params):
        return dist.Multinomial(10, params["a"]).sample(key)

    posterior = fit(sampler, {"a": dist.Dirichlet(jnp.full(3, 0.1))}, simulate, [7, 3, 0])
    assert_evidence(posterior, stats.dirichlet_multinomial.logpmf([7, 3, 0], [0.1] * 3, 10))
    assert_share(posterior, posterior.samples["a"][:, 2] < 1e-6, stats.beta.cdf(1e-6, 0.1, 10.2))


def exp_of_uniform():
    base = dist.Uniform(0.0, 1.0, validate_args=False)
    return dist.TransformedDistribution(base, dist.transforms.ExpTransform(), validate_args=False)


def two_pieces():
    pieces = [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 3.0)]
    return dist.MixtureGeneral(dist.Categorical(jnp.array([0.5, 0.5])), pieces)


# A prior, its density, its range, an observation with unit noise, and a value to lie above.
ONE_NUMBER = {
    "infinite bound": (
        lambda: dist.TruncatedNormal(0.0, 1.0, low=0.0, high=jnp.inf),
        stats.halfnorm.pdf,
        (0, 9),
        3.0,
        1.5,
    ),
    "mixture": (two_pieces, lambda x: (abs(x - 1.5) > 0.5) / 2, (0, 3), 1.5, 2.0),
    "transformed": (exp_of_uniform, lambda x: 1 / x, (1, np.e), 30**0.5, 2.5),
}


@slow
@pytest.mark.parametrize("sampler", ALL)
@pytest.mark.parametrize("case", ONE_NUMBER)
def test_a_support_that_is_not_the_declared_one(case, sampler):
    make, density, (low, high), observed, cut = ONE_NUMBER[case]
    posterior = fit(sampler, {"a": make()}, noisy, [observed], 0.1)

    def mass(start):
        def joint(x):
            return density(x) * np.diff(stats.norm.cdf([observed - 0.1, observed + 0.1], x))[0]

        return integrate.quad(joint, start, high, points=[1, 2])[0]

    assert low <= posterior.samples["a"].min() and posterior.samples["a"].max() <= high
    assert_share(posterior, posterior.samples["a"] > cut, mass(cut) / mass(low))
    assert_evidence(posterior, np.log(mass(low)))


@pytest.mark.parametrize("sampler", ALL)
def test_a_fixed_vector_beside_a_free_number(sampler):
    prior = {"fixed": dist.Delta(2.0).expand((2,)), "a": dist.Normal(0.0, 1.0)}
    posterior = fit(sampler, prior, noisy, [1.0], 0.05)
    assert_share(posterior, posterior.samples["a"] > 0.5, 0.5)
    assert np.all(posterior.samples["fixed"] == 2)


def test_a_log_uniform_over_forty_decades():
    model = jaxabc.Model({"a": dist.LogUniform(1e-20, 1e20)}, noisy)
    logs = np.log10(jaxabc.simulate(KEY, model, 4000).params["a"])
    assert stats.kstest(logs, stats.uniform(-20, 40).cdf).pvalue > 1e-4


@slow
def test_an_angle_around_the_cut_is_adjusted_and_averaged_on_the_circle():
    def simulate(key, params):
        seen = params["a"] + 0.2 * random.normal(key)
        return jnp.stack([jnp.cos(seen), jnp.sin(seen)])

    model = jaxabc.Model({"a": dist.VonMises(0.0, 0.01)}, simulate)
    adjusted = jaxabc.adjust(run("rejection", 0, model, [-1.0, 0.0], epsilon=0.5))
    error = 4.5 * 0.2 / adjusted.ess**0.5
    assert np.abs(adjusted.samples["a"]).min() > 2 and np.abs(adjusted.samples["a"]).max() <= np.pi
    assert np.pi - abs(adjusted.mean("a")) < error and abs(adjusted.std("a") - 0.2) < error
    assert "3.1" in repr(adjusted).splitlines()[2].split()[1]


class Written:
    """A prior object from its two functions."""

    def __init__(self, sample, log_prob):
        self.sample, self.log_prob = sample, log_prob


def standard_normal(key):
    return {"a": random.normal(key)}


@pytest.mark.parametrize("sampler", ALL)
def test_a_density_that_lacks_its_constant(sampler):
    prior = Written(standard_normal, lambda p: -(p["a"] ** 2) / 2)
    posterior = fit(sampler, prior, noisy, [1.0], 0.1)
    assert_evidence(posterior, np.log(np.diff(stats.norm.cdf([0.9, 1.1], 0, 2**0.5))[0]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Uniform(5.0, 2.0, validate_args=False), "'a'.* leave its support"),
        (lambda: dist.TruncatedNormal(1.2, 0.01, low=0.0, high=1.0), "'a' leave its support"),
        (lambda: dist.ImproperUniform(dist.constraints.real, (), ()), "'a' is ImproperUniform"),
        (lambda: dist.Uniform(0.0, jnp.inf), "'a' is uniform over no finite range"),
    ],
)
def test_a_distribution_that_cannot_be_drawn_from_is_refused(make, message):
    with pytest.raises(ModelError, match=message):
        jaxabc.Model({"a": make()}, noisy)


def with_square(key):
    return {"a": random.normal(key), "b": random.normal(key) ** 2}


def spike(key):
    return {"a": random.normal(key) * (random.uniform(key, stream=1) < 0.5)}


@pytest.mark.parametrize(
    ("sample", "scale", "message"),
    [
        (standard_normal, 1.5, "'a' do not follow its log_prob"),
        (with_square, 1.0, "function of the others"),
        (spike, 1.0, "'a' has a point mass"),
    ],
)
def test_a_prior_object_that_cannot_be_served_is_refused(sample, scale, message):
    prior = Written(sample, lambda p: dist.Normal(0, scale).log_prob(p["a"]))
    with pytest.raises(ModelError, match=message):
        fit("population", prior, noisy, [1.0], 0.1)


EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools_sample(key):
    keys = jax.random.split(key, 3)
    mu, tau = dist.Normal(0, 5).sample(keys[0]), dist.HalfCauchy(5).sample(keys[1])
    return {"theta": dist.Normal(mu, tau).sample(keys[2], (8,)), "mu": mu, "tau": tau}


def schools_log_prob(p):
    top = dist.Normal(0, 5).log_prob(p["mu"]) + dist.HalfCauchy(5).log_prob(p["tau"])
    return top + dist.Normal(p["mu"], p["tau"]).log_prob(p["theta"]).sum()


@slow
@pytest.mark.parametrize("sampler", [jaxabc.infer, jaxabc.smc])
def test_eight_schools_centred(sampler):
    model = jaxabc.Model(
        Written(schools_sample, schools_log_prob),
        lambda key, p: p["theta"] + ERRORS * random.normal(key, 8),
    )
    posterior = sampler(KEY, model, EFFECTS, progress=False)
    assert posterior.ess > 200
    grid = np.linspace(0.0025, 60, 12_000)
    covariances = 25 + np.eye(8) * (ERRORS**2 + grid[:, None, None] ** 2)
    logs = np.linalg.slogdet(covariances)[1] + np.linalg.solve(covariances, EFFECTS) @ EFFECTS
    cumulative = np.cumsum(np.exp(-logs / 2) * stats.halfcauchy.pdf(grid, scale=5))
    for level in (0.025, 0.5):
        exact = grid[np.searchsorted(cumulative, level * cumulative[-1])]
        assert_share(posterior, posterior.samples["tau"] < exact, level)


def test_normal_scores_flatten_a_spike_and_invert():
    rng = np.random.default_rng(0)
    spiked = np.where(
        rng.random(8000) < 0.5, rng.uniform(-0.5, 0.5, 8000), rng.exponential(1e3, 8000)
    )
    points = np.column_stack([rng.logistic(size=8000), spiked]).astype("f")
    scores = Scores.fit(points)
    assert scores.columns.tolist() == [1]
    assert stats.kstest(scores.forward(points)[:, 1], "norm").statistic < 0.02
    there = jax.vmap(scores.forward)(points)
    np.testing.assert_allclose(there, scores.forward(points), atol=1e-4)
    np.testing.assert_allclose(jax.vmap(scores.back)(there)[0], points, rtol=1e-3, atol=1e-3)


def test_a_funnel_is_found_whatever_the_order():
    rng = np.random.default_rng(0)
    log_scale, centre, noise = 3 * rng.normal(size=(3, 4000))
    points = np.column_stack([centre + np.exp(log_scale) * noise, centre, log_scale])
    _, image = fit_shears(points, list(np.arange(3)[:, None]))
    assert np.corrcoef(image[:, 0], noise)[0, 1] > 0.99


@given(st.floats(-1e3, 1e3), st.floats(-3, 3), st.integers(0, 3), st.floats(-4, 4))
def test_a_box_inverts_and_knows_its_jacobian(low, log_width, kind, feature):
    with jax.enable_x64():
        bounds = [(low, low + 10**log_width), (low, np.inf), (-np.inf, low), (-np.inf, np.inf)]
        box, features = Box((), *bounds[kind]), jnp.array([feature])
        assert box.features_of(KEY, box.value(features)) == pytest.approx(feature, abs=1e-5)
        slope = (box.value(features + 1e-3) - box.value(features - 1e-3)) / 2e-3
        assert box.log_jacobian(features) == pytest.approx(np.log(abs(slope)), abs=1e-3)


def test_a_prior_with_traced_arguments_keeps_its_mass_at_the_bound():
    @jax.jit
    def log_density(shape):
        return Space(jaxabc.Model({"a": dist.Gamma(shape)}, noisy)).log_density(jnp.array([-500.0]))

    assert log_density(0.002) == pytest.approx(stats.loggamma.logpdf(-500, 0.002), abs=0.01)
