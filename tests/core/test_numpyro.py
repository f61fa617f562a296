"""NumPyro functions as models and as priors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Model, ModelError
from tests.core.test_inputs import nothing_traced
from tests.samplers.known import assert_moments

pytestmark = pytest.mark.usefixtures("quick_compiler")
KEY = jax.random.key(0)
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin (1981).
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(count, errors, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", count):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=y)


NOT_CENTRED = numpyro.handlers.reparam(schools, {"theta": LocScaleReparam(0)})


def tau_cdf(values):
    """Exact: given τ, the effects are jointly normal."""
    grid = np.geomspace(1e-4, 500, 4000)
    logs = [
        stats.multivariate_normal.logpdf(EFFECTS, cov=np.diag(ERRORS**2 + tau**2) + 25)
        for tau in grid
    ]
    mass = np.exp(logs) * stats.halfcauchy.pdf(grid, scale=5) * grid
    return np.interp(values, grid, np.cumsum(mass) / mass.sum())


@pytest.mark.slow
@pytest.mark.parametrize("function", [schools, NOT_CENTRED], ids=["centred", "not centred"])
@pytest.mark.parametrize(
    "sampler",
    [functools.partial(jaxabc.smc, num_samples=4000, max_simulations=4e6), jaxabc.infer],
    ids=["smc", "infer"],
)
def test_eight_schools_has_the_exact_posterior_of_tau(function, sampler):
    model = Model.from_numpyro(function, 8, ERRORS, y=EFFECTS)
    posterior = sampler(KEY, model, model.summarize({"effects": EFFECTS}))
    levels = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.975])
    np.testing.assert_allclose(tau_cdf([0.125, 2.75]), [0.025, 0.5], rtol=0.02)
    found = tau_cdf(posterior.quantile("tau", levels))
    ess = min(posterior.ess, float(posterior.std("tau") / posterior.mean_se("tau")) ** 2)
    assert ess > 200
    assert np.all(np.abs(found - levels) < 4.5 * np.sqrt(levels * (1 - levels) / ess))


def test_sites_become_parameters_data_records_and_inputs():
    model = Model.from_numpyro(NOT_CENTRED, 8, ERRORS, y=EFFECTS)
    assert model.parameter_names == ("mu", "tau", "theta_decentered")
    assert model.record_names == ("theta",) and list(model.inputs) == ["errors"]
    assert model.supports["tau"].low == 0
    table = jaxabc.simulate(KEY, model, 2000, keep_data=True)
    mu, tau, standard = table.params.values()
    theta = table.records["theta"]
    np.testing.assert_allclose(theta, mu[:, None] + tau[:, None] * standard, rtol=1e-4, atol=1e-3)
    noise = (table.data["effects"] - theta) / ERRORS
    assert list(table.data) == ["effects"]
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
    assert stats.kstest(tau, stats.halfcauchy(scale=5).cdf).pvalue > 1e-4
    assert np.abs(np.corrcoef(np.c_[mu, standard, noise].T) - np.eye(17)).max() < 4.5 / 2000**0.5
    with nothing_traced():
        exact = model.replace(inputs={"errors": np.full(8, 1e-6)})
        summaries = jaxabc.simulate(KEY, exact, 2000, keep_data=True).summaries
    np.testing.assert_allclose(summaries, theta, rtol=1e-4, atol=1e-3)


def test_a_dependent_priors_density_is_numpyros():
    def nested():
        high = numpyro.sample("high", dist.Exponential(1.0))
        low = numpyro.sample("low", dist.Uniform(0, high))
        numpyro.sample("pair", dist.Normal(low, high), sample_shape=(2,))

    prior = Model(nested, lambda key, params: jax.random.normal(key)).prior
    assert set(prior.support) == {"high", "pair"}
    params, density = {"high": 2.0, "low": 0.5, "pair": np.array([0.0, 3])}, jax.jit(prior.log_prob)
    exact = -2 - np.log(2) + stats.norm.logpdf([0, 3], 0.5, 2).sum()
    assert density(params) == pytest.approx(exact, abs=1e-5)
    assert density(params | {"low": 2.5}) == density(params | {"high": -1.0}) == -np.inf


def test_obs_gives_the_shape_and_nothing_else():
    def sample(y):
        mu = numpyro.sample("mu", dist.Normal())
        total = numpyro.sample("y", dist.Normal(mu), obs=y).sum()
        numpyro.sample("next", dist.Normal(total))
        numpyro.sample("twice", dist.Delta(2 * mu))
        numpyro.sample("spare", dist.Normal())

    model = Model.from_numpyro(sample, np.full(3, np.nan), summary=lambda data: data["y"].var())
    assert model.signature().data["y"].shape == (3,) and model.inputs is None
    assert (model.parameter_names, model.record_names) == (("mu", "spare"), ("next", "twice"))
    assert Model.from_numpyro(sample, None).summary_names == ("y",)
    assert Model.from_numpyro(sample, None, observed="next").parameter_names == ("mu", "y", "spare")


def test_only_arguments_that_leave_the_prior_alone_are_inputs():
    def grouped(x, group, width, times):
        with numpyro.plate("groups", len(np.unique(group))):
            level = numpyro.sample("level", dist.Normal(0, width))
        numpyro.sample("y", dist.Normal(level[group] + x + (times - times[0])))

    model = Model.from_numpyro(grouped, np.ones(3), np.array([0, 1, 1]), 2.0, 1.7e9 + np.arange(3))
    assert list(model.inputs) == ["x"]
    for inputs, message in [
        ({"width": 3.0}, "the prior depends on it"),
        ({"X": np.ones(3)}, "'X' is not an input"),
        ({"x": np.ones(4)}, r"has shape \(4,\)"),
    ]:
        with pytest.raises(ModelError, match=message):
            model.replace(inputs=inputs).signature()


def test_data_that_are_read_as_covariates_get_a_warning():
    def lagged(series):
        slope = numpyro.sample("slope", dist.Normal())
        numpyro.sample("y", dist.Normal(slope * series[:-1]), obs=series[1:])

    with pytest.warns(JaxabcWarning, match="reads the data 'series' outside obs="):
        Model.from_numpyro(lagged, np.arange(4.0))


def within(context):
    with context:
        numpyro.sample("z", dist.Normal())


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda: numpyro.factor("penalty", -1.0), "'penalty' is a factor statement"),
        (lambda: numpyro.sample("z", dist.Normal().mask(False)), "'z' has a mask"),
        (lambda: within(numpyro.handlers.scale(scale=2.0)), "'z' is scaled"),
        (lambda: within(numpyro.plate("rows", 9, subsample_size=3)), "takes a subsample"),
        (
            lambda: numpyro.sample("z", dist.ImproperUniform(dist.constraints.real, (), ())),
            "proper",
        ),
        (lambda: numpyro.sample("z", dist.Normal(), obs=1.0), "'z' is given obs=, but is not"),
        (lambda: numpyro.sample("mu", dist.Normal()), "Two sites are named 'mu'"),
        (lambda: bool(numpyro.sample("z", dist.Normal()) > 0), "Python `if`"),
    ],
)
def test_what_cannot_be_simulated_is_refused(statement, message):
    def function():
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())))
        statement()

    with pytest.raises(ModelError, match=message):
        Model.from_numpyro(function, observed=["y"])


def test_slips_in_the_call_are_explained():
    with pytest.raises(ModelError, match=r"no site 'effect'\. Did you mean 'effects'"):
        Model.from_numpyro(schools, 8, ERRORS, observed=["effect"])
    with pytest.raises(ModelError, match="Say which of the sites"):
        Model.from_numpyro(schools, 8, ERRORS)
    with pytest.raises(ModelError, match="has no parameter"):
        Model.from_numpyro(schools, 8, ERRORS, observed=["mu", "tau", "effects"])
    with pytest.raises(ModelError, match=r"functools\.partial"):
        Model(schools, lambda key, params: 0)


def state_space(y, conditions):
    slope = numpyro.sample("slope", dist.Uniform(0, 1))

    def step(carry, seen):
        level = numpyro.sample("level", dist.Normal(slope * carry[0]))
        seen = numpyro.sample("y", dist.Normal(level + carry[1]), obs=seen)
        return (level, seen), None

    with numpyro.handlers.condition(data={"y": y if conditions else None}):
        scan(step, (0.0, 0.0), None if conditions else y, length=4)


@pytest.mark.slow
@pytest.mark.parametrize("conditions", [False, True])
def test_a_scan_is_simulated_on_its_own_values(conditions):
    model = Model.from_numpyro(state_space, np.full(4, 100.0), conditions)
    assert model.parameter_names == ("slope", "level")
    table = jaxabc.simulate(KEY, model, 3000)
    slope, level = table.params.values()
    shocks = level - slope[:, None] * np.pad(level, [(0, 0), (1, 0)])[:, :-1]
    both = np.c_[shocks, np.diff(table.summaries, prepend=0) - level]
    assert np.abs(np.cov(both.T) - np.eye(8)).max() < 4.5 * (2 / 3000) ** 0.5
    exact = stats.norm.logpdf(shocks[0]).sum()
    assert model.prior.log_prob({"slope": slope[0], "level": level[0]}) == pytest.approx(
        exact, 1e-4
    )


@pytest.mark.slow
def test_a_branch_and_a_fixed_site():
    def either():
        far = numpyro.sample("far", dist.Bernoulli(0.3))
        sd = numpyro.sample("sd", dist.Exponential())
        branches = [lambda _, x=x: numpyro.sample("mu", dist.Normal(x, sd)) for x in (3.0, 0.0)]
        numpyro.sample("y", dist.Normal(cond(far == 1, *branches, None)))

    function = numpyro.handlers.substitute(either, {"sd": 1.0})
    model = Model.from_numpyro(function)
    params = {"far": jnp.array(1), "mu": jnp.array(2.0)}
    joint = float(log_density(function, (), {}, params | {"y": 2.0})[0])
    others = stats.norm.logpdf(0) + stats.expon.logpdf(1)  # Of y and sd.
    assert model.prior.log_prob(params) == pytest.approx(joint - others, abs=1e-5)
    assert_moments(jaxabc.smc(KEY, model, [1.5], epsilon=0.05), "far", 0.3, 0.21**0.5, kurtosis=2)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jaxabc.rejection, jaxabc.smc, jaxabc.mcmc])
def test_a_function_as_the_prior_passes_on_its_deterministic_sites(sampler):
    def prior(width):
        mu = numpyro.sample("mu", dist.Normal(0, width))
        numpyro.deterministic("double", 2 * numpyro.sample("theta", dist.Normal(mu, 1)))

    model = Model(
        functools.partial(prior, 1.0),
        lambda key, params: params["double"] / 2 + jaxabc.random.normal(key),
    )
    posterior = sampler(KEY, model, [1.5], epsilon=0.05, distance="euclidean")
    assert_moments(posterior, "mu", 0.5, (2 / 3) ** 0.5)
    assert_moments(posterior, "double", 2, 2 * (2 / 3) ** 0.5)


@pytest.mark.slow
def test_a_changed_global_reaches_the_prior():
    low = [0.0]

    def function():
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Uniform(low[0], low[0] + 1))))

    for model in Model.from_numpyro(function), Model(function, lambda k, _: jax.random.normal(k)):
        for low[0] in (0.0, 5.0):
            assert np.all(jaxabc.simulate(KEY, model, 20).params["mu"] // 1 == low[0])


@pytest.mark.slow
def test_a_python_simulator_takes_a_function_as_its_prior():
    pytest.importorskip("loky")

    def prior():
        numpyro.deterministic("rate", jnp.exp(numpyro.sample("log_rate", dist.Normal())))

    model = Model.from_python(
        prior, lambda rng, params: rng.normal(2 * params["rate"], 0), workers=1
    )
    table = jaxabc.simulate(KEY, model, 20)
    np.testing.assert_allclose(table.summaries[:, 0], 2 * np.exp(table.params["log_rate"]), 1e-5)
    np.testing.assert_allclose(table.summaries[:, 0], 2 * table.records["rate"], 1e-5)
