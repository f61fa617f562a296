import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Model, ModelError
from jaxabc.core.data.vectors import check_observed
from jaxabc.core.rng.distributions import sample_distribution
from jaxabc.core.space import Space

PRIOR = {"mu": dist.Normal(0, 1)}


def simulate(key, params):
    return params["mu"] + jax.random.normal(key, (3,))


def test_summaries_keep_their_names_and_the_order_written():
    model = Model(PRIOR, simulate, lambda x: {"z": x.max(), "a": x[:2]})
    assert model.summary_names == ("z", "a[0]", "a[1]")
    np.testing.assert_array_equal(model.summarize([1, 2, 3]), [3, 1, 2])
    np.testing.assert_array_equal(
        check_observed({"a": [1, 2], "z": 3}, model.summary_names), [3, 1, 2]
    )
    raw = Model(PRIOR, lambda key, params: {"z": simulate(key, params)[0], "a": 1.0})
    np.testing.assert_array_equal(raw.summarize({"a": 5, "z": 4}), [4, 5])


def test_joined_summaries_hold_each_part_once():
    def total(x):
        return {"total": x.sum()}

    joined = jaxabc.join_summaries(total, total, jnp.max, jnp.min)
    assert Model(PRIOR, simulate, joined).summary_names == ("total", "1.s", "2.s")


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda key, p: p["mu"] + np.random.default_rng().normal(size=3), "NumPy's or Python's"),
        (lambda key, p: simulate(key, p) + np.random.default_rng().normal(), "NumPy's or Python's"),
        (lambda key, p: np.random.default_rng().normal(p["mu"]), "passes it to NumPy"),
        (lambda key, p: simulate(key, p) if p["mu"] > 0 else jnp.zeros(3), "Python `if`"),
    ],
)
def test_an_impure_simulator_is_explained(simulator, message):
    with pytest.raises(ModelError, match=f"{message}.*docs/simulators.md"):
        jaxabc.rejection(jax.random.key(0), Model(PRIOR, simulator), [0, 0, 0])


def test_a_simulator_that_ignores_its_key_is_warned_of():
    with pytest.warns(JaxabcWarning, match="ignores its key"):
        Model(PRIOR, lambda key, params: simulate(jax.random.key(0), params)).signature()


def test_misspelt_or_malformed_parts():
    with pytest.raises(ModelError, match="Did you mean 'mu'"):
        Model(PRIOR, lambda key, params: params["muu"]).signature()
    with pytest.raises(ModelError, match="NumPyro distribution"):
        Model({"mu": "normal"}, simulate)
    with pytest.raises(ModelError, match="name of a parameter"):
        Model(PRIOR, simulate, record=lambda x: {"mu": x}).signature()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.Normal(1, 2), stats.norm(1, 2)),
        (dist.LogNormal(1, 2), stats.lognorm(2, scale=np.e)),
        (dist.HalfNormal(2), stats.halfnorm(scale=2)),
        (dist.Exponential(4), stats.expon(scale=0.25)),
        (dist.Uniform(-1, 3), stats.uniform(-1, 4)),
        (dist.LogUniform(0.1, 30), stats.loguniform(0.1, 30)),
        (dist.Gamma(0.7, 4), stats.gamma(0.7, scale=0.25)),
        (dist.Laplace(1, 2), stats.laplace(1, 2)),
    ],
)
def test_prior_draws_have_their_distribution(ours, theirs):
    draw = jax.jit(lambda key: sample_distribution(ours.expand([20_000]), key, stream=1))
    assert stats.kstest(draw(jax.random.key(0)), theirs.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "prior",
    [
        {"a": dist.Uniform(2, 5), "b": dist.Gamma(3, 2), "fixed": dist.Delta(3.0)},
        {"a": dist.Dirichlet(np.array([2.0, 1.0, 3.0]))},
        {"a": dist.Bernoulli(0.3), "b": dist.Poisson(2.0)},
        {"a": jaxabc.PointMassMixture(dist.Exponential(2.0), 0.0, 0.3)},
    ],
)
def test_the_prior_on_points_integrates_to_one_and_points_decode_to_their_draws(prior):
    space = Space(Model(prior, lambda key, params: jax.random.normal(key)))

    @jax.jit
    def check(grid, key):
        params = space.model.prior.sample(key)
        mass = jnp.exp(jax.vmap(space.log_density)(grid)).sum()
        return mass, params, space.decode(space.encode(key, params))

    axis = np.arange(-12, 12, 0.05) + 0.025
    mass, params, back = check(
        np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), jax.random.key(0)
    )
    assert mass * 0.05**2 == pytest.approx(1, abs=2e-3)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), params, back)


def test_importing_changes_no_setting_and_starts_no_backend_or_heavy_extra():
    code = (
        "import sys, jax, numpyro; before = dict(jax.config.values); import jaxabc;"
        "assert dict(jax.config.values) == before;"
        "assert not {'pyarrow', 'matplotlib', 'pandas', 'Bio'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
