"""Frozen SciPy distributions, held against SciPy's own densities and distribution functions."""

import jax
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy import stats

import jaxabc
from jaxabc import Model, ModelError
from jaxabc.core.priors import from_scipy
from jaxabc.core.priors.families import bounds_of
from jaxabc.core.priors.prior import as_prior, draws_of
from jaxabc.core.pytrees import evaluate_now
from tests.samplers.known import assert_moments

SHAPES = {
    **dict.fromkeys(["arcsine", "cauchy", "expon", "gibrat", "gumbel_l", "gumbel_r"], ()),
    **dict.fromkeys(["halfcauchy", "halfnorm", "hypsecant", "laplace", "levy", "logistic"], ()),
    **dict.fromkeys(["norm", "rayleigh", "uniform"], ()),
    **dict.fromkeys(["chi2", "fisk", "foldcauchy", "foldnorm", "gamma", "gompertz"], (2.6,)),
    **dict.fromkeys(["invgamma", "laplace_asymmetric", "lognorm", "lomax", "pareto"], (1.7,)),
    **dict.fromkeys(["powerlaw", "t", "weibull_max", "weibull_min", "erlang"], (3,)),
    **dict.fromkeys(["beta", "burr", "loguniform", "reciprocal", "truncpareto"], (1.5, 4)),
    "truncnorm": (-0.5, 2),
}
COUNTS = {
    **dict.fromkeys(["bernoulli", "geom", "planck", "poisson"], (0.3,)),
    **dict.fromkeys(["betabinom", "betanbinom"], (6, 4.5, 2)),
    **dict.fromkeys(["binom", "nbinom"], (7, 0.3)),
    "randint": (2, 7),
}
SPREAD = np.array([[2.0, 0.6], [0.6, 1.0]])
JOINT = {
    "multivariate_normal": stats.multivariate_normal([1, -1], SPREAD),
    "multivariate_t": stats.multivariate_t([1, -1], SPREAD, df=6),
    "dirichlet": stats.dirichlet([2, 3, 4]),
    "multinomial": stats.multinomial(9, [0.2, 0.3, 0.5]),
    "wishart": stats.wishart(6, SPREAD),
    "invwishart": stats.invwishart(9, SPREAD),
    "matrix_normal": stats.matrix_normal(np.ones((2, 3)), SPREAD, np.eye(3) + 0.5),
}
QUICK = {"uniform", "lognorm", "multivariate_normal"}


def cases(names):
    return [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in names]


def log_densities(prior, values):
    return evaluate_now(jax.vmap(prior.log_prob), {"x": values})


def assert_equal(frozen):
    prior, is_discrete = as_prior({"x": frozen}), hasattr(frozen, "pmf")
    prior.check()
    bounds = (0, 1) if prior.support["x"] is constraints.boolean else bounds_of(prior.support["x"])
    np.testing.assert_allclose(bounds, frozen.support(), 1e-6, 1e-6)
    points = frozen.ppf(np.linspace(0.02, 0.98, 25))
    outside = [x + step for x, step in zip(frozen.support(), (-1, 1), strict=True) if abs(x) < 1e9]
    values = np.append(points, outside).astype(np.int32 if is_discrete else np.float32)
    exact = frozen.logpmf(values) if is_discrete else frozen.logpdf(values.astype(float))
    np.testing.assert_allclose(log_densities(prior, values), exact, rtol=1e-3, atol=1e-3)
    draws = draws_of(prior.sample)["x"]
    assert draws.shape == (8192,)
    gaps = np.mean(draws[:, None] <= points, axis=0) - frozen.cdf(points)
    assert np.abs(gaps).max() < 2.4 / len(draws) ** 0.5  # Kolmogorov's bound, at 2e-5.


def test_every_translation_is_tested():
    assert {*SHAPES, "vonmises"} == set(from_scipy._CONTINUOUS)
    assert set(COUNTS) == set(from_scipy._DISCRETE)


@pytest.mark.parametrize("name", cases(SHAPES))
def test_continuous_distributions_with_a_scale_and_with_a_location(name):
    assert_equal(getattr(stats, name)(*SHAPES[name], scale=2.5))
    assert_equal(getattr(stats, name)(*SHAPES[name], -3, 0.5))


@pytest.mark.parametrize("name", cases(COUNTS))
def test_discrete_distributions_with_and_without_a_location(name):
    assert_equal(getattr(stats, name)(*COUNTS[name]))
    assert_equal(getattr(stats, name)(*COUNTS[name], loc=-4))


@pytest.mark.parametrize("name", cases(JOINT))
def test_multivariate_distributions(name):
    frozen = JOINT[name]
    prior, theirs = as_prior({"x": frozen}), frozen.rvs(4000, random_state=0)
    density = frozen.logpmf if name == "multinomial" else frozen.logpdf
    exact = [density(x) for x in theirs[:20]]
    np.testing.assert_allclose(log_densities(prior, theirs[:20]), exact, rtol=1e-3, atol=1e-3)
    ours = draws_of(prior.sample)["x"]
    assert ours.shape[1:] == theirs.shape[1:]
    mixed = [x.reshape(len(x), -1) @ np.arange(1, x[0].size + 1) for x in (ours, theirs)]
    assert stats.ks_2samp(*mixed).pvalue > 1e-4


@pytest.mark.slow
def test_other_ways_to_write_a_distribution():
    assert_equal(stats.gamma(scale=2, a=3))
    assert_equal(stats.truncnorm(1, np.inf, loc=2, scale=3))
    assert_equal(stats.rv_discrete(values=([-2, 0, 3], [0.2, 0.5, 0.3])))
    assert_equal(stats.rv_discrete(values=([1, 2], [0.4, 0.6]))(loc=3))
    pairs = [
        (stats.vonmises(2, loc=1), -2.5),
        (stats.expon([0, 1, 2], 2), np.array([1.0, 2, 3])),
        (stats.beta(2, 3, loc=[0, 0]), np.array([0.2, 0.7])),
        (stats.poisson(2, loc=[1, 5]), np.array([1, 7])),
        (stats.multivariate_normal(1, 4), 0.5),
        (stats.dirichlet_multinomial([1, 2, 3], 6), np.array([1, 1, 4])),
    ]
    if hasattr(stats, "Logistic"):
        new = [stats.Normal(mu=1, sigma=2), stats.Normal(), stats.Uniform(a=1, b=4)]
        pairs += [(x, 2) for x in (*new, stats.Logistic(), stats.Binomial(n=5, p=0.3))]
    for frozen, value in pairs:
        prior = as_prior({"x": frozen})
        is_whole = prior.support["x"].is_discrete
        exact = np.sum(frozen.logpmf(value) if is_whole else frozen.logpdf(value))
        assert prior.log_prob({"x": value}) == pytest.approx(exact, abs=1e-4)
        assert jax.eval_shape(prior.sample, jax.random.key(0))["x"].shape == np.shape(value)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.skewnorm(2), "'x' is scipy.stats.skewnorm: NumPyro has no equal"),
        (stats.uniform_direction(3), "scipy.stats.uniform_direction: NumPyro has no equal"),
        (stats.norm, r"call it with its arguments, as in scipy.stats.norm\(...\)"),
        (stats.norm(0, -1), "not defined for loc=0, scale=-1"),
        (stats.poisson(2, loc=0.5), "must be a whole number"),
        (stats.vonmises(1, scale=2), "the scale must be 1"),
        (stats.multivariate_normal(cov=np.ones((2, 2)), allow_singular=True), "positive definite"),
    ],
)
def test_what_has_no_equal_is_refused_by_name(given, message):
    with pytest.raises(ModelError, match=message):
        as_prior({"x": given})


@pytest.mark.slow
def test_samplers_take_them_as_priors_and_as_proposals():
    def simulate(key, params):
        count = jaxabc.random.poisson(key, params["rate"] - 1)
        return count, jaxabc.random.binomial(key, params["trials"], 0.5, stream=1)

    model = Model({"rate": stats.gamma(3, loc=1, scale=2), "trials": stats.geom(0.2)}, simulate)
    wide = {"rate": stats.uniform(1, 20), "trials": stats.randint(1, 40)}

    def around(params):
        near = stats.randint(params["trials"] - 4, params["trials"] + 5)
        return {"rate": stats.t(5, params["rate"], 2), "trials": near}

    key, trials = jax.random.key(0), np.arange(1, 200)
    mass = stats.geom.pmf(trials, 0.2) * stats.binom.pmf(3, trials, 0.5)
    mean = np.average(trials, weights=mass)
    sd = np.average((trials - mean) ** 2, weights=mass) ** 0.5
    for posterior in (
        jaxabc.smc(key, model, [4, 3], epsilon=0),
        jaxabc.mcmc(key, model, [4, 3], epsilon=0, proposal=around),
        jaxabc.importance_sampling(key, model, [4, 3], epsilon=0, proposal=wide),
    ):
        assert_moments(posterior, "rate", 1 + 7 / 1.5, 7**0.5 / 1.5, kurtosis=4)
        assert_moments(posterior, "trials", mean, sd, kurtosis=5)
