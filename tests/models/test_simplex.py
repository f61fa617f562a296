import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from jaxabc import models
from jaxabc.core.status import ModelError, SamplingError
from jaxabc.models.compositions.correlations import UniformCorrelations
from jaxabc.models.compositions.gibbs import _excess
from jaxabc.models.compositions.likelihood import log_orthant

KEY = jax.random.key(0)
SKEWED = {"mu": [0.6, -0.1], "log_sigma": [-0.2, -0.7], "correlation": [0.4]}
project = jax.jit(models.project_to_simplex)
log_likelihood = jax.jit(models.simplex_log_likelihood)


def arrays(params):
    return {name: jnp.array(value) for name, value in params.items()}


def plain_projection(points):
    """By bisection on the shift."""
    low, high = points.min(-1, keepdims=True) - 1, points.max(-1, keepdims=True)
    for _ in range(60):
        middle = (low + high) / 2
        over = np.maximum(points - middle, 0).sum(-1, keepdims=True) > 1
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return np.maximum(points - high, 0)


def covariance(params):
    sigma = np.exp(params["log_sigma"])
    upper = np.zeros((len(sigma), len(sigma)))
    upper[np.triu_indices(len(sigma), 1)] = params.get("correlation", [])
    return (upper + upper.T + np.eye(len(sigma))) * np.outer(sigma, sigma)


def plain_rows(params, count, seed=0):
    free = np.random.default_rng(seed).multivariate_normal(params["mu"], covariance(params), count)
    return plain_projection(np.column_stack([free, 1 - free.sum(1)]))


def random_params(num_parts):
    rng = np.random.default_rng(num_parts)
    size = num_parts - 1
    params = {"mu": rng.normal(1 / num_parts, 0.1, size), "log_sigma": rng.uniform(-2, -1, size)}
    if size > 1:
        matrix = np.corrcoef(rng.normal(size=(size, size + 4)))
        params["correlation"] = matrix[np.triu_indices(size, 1)]
    return params


@pytest.mark.parametrize("num_parts", [2, 3, 5, 12])
@given(data=st.data())
def test_projection_is_the_nearest_point(num_parts, data):
    values = st.lists(st.floats(-20, 20, width=32), min_size=num_parts, max_size=num_parts)
    point = np.array(data.draw(values))
    projected = np.asarray(project(point))
    np.testing.assert_allclose(projected, plain_projection(point), atol=2e-6)
    second, first = np.sort(point)[-2:]
    if first - second > 1.001:
        assert sorted(projected) == [0] * (num_parts - 1) + [1]


@pytest.mark.parametrize(
    "num_parts", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 4, 10))]
)
def test_simulator_agrees_with_a_plain_one(num_parts):
    params, count = random_params(num_parts), 20_000
    rows = np.asarray(jax.jit(models.simplex(num_parts, count).simulator)(KEY, arrays(params)))

    def features(y):
        return np.column_stack([y, y == 0, y > 1 - 1e-9, y * y, y * np.roll(y, 1, axis=1)])

    ours, theirs = features(rows.astype(float)), features(plain_rows(params, count))
    error = np.sqrt((ours.var(0) + theirs.var(0)) / count)
    assert np.all(np.abs(ours.mean(0) - theirs.mean(0)) <= 4.5 * error)
    vertices = (rows > 0).sum(1) == 1
    assert np.all(rows[vertices].max(1) == 1)


@pytest.mark.parametrize("count", [200, 5000])
def test_summaries_are_the_papers(count):
    rows = plain_rows(SKEWED, count).round(9)
    model = models.simplex(3, count)
    mean = rows.mean(0)
    differences = [mean[0] - mean[1], mean[0] - mean[2], mean[1] - mean[2]]
    parts = [mean, 2 * rows.var(0), np.array(differences) / 2, (rows == 0).mean(0)]
    expected = np.concatenate([*parts, (rows == 1).mean(0)])
    np.testing.assert_allclose(model.summarize(rows), expected, atol=1e-6)
    assert models.simplex_distance(expected, expected + 0.1) == pytest.approx(0.1)


def test_further_summaries_see_the_correlations_of_many_parts():
    rows = plain_rows(random_params(4), 200)
    model = models.simplex(4, 200)
    found = dict(zip(model.summary_names, model.summarize(rows), strict=True))
    assert found["covariances[1]"] == pytest.approx(2 * np.cov(rows.T, bias=True)[0, 2], abs=1e-6)
    assert found["joint_zeros[5]"] == pytest.approx(np.mean(rows[:, 2] + rows[:, 3] == 0))


@pytest.mark.slow
def test_another_transformation():
    model = models.simplex(3, 5000, transformation=jax.nn.softmax)
    rows = np.asarray(jax.jit(model.simulator)(KEY, arrays(SKEWED)))
    ratios = np.log(rows[:, 0] / rows[:, 1])
    assert abs(ratios.mean() - 0.7) < 4 * ratios.std() / np.sqrt(len(rows))


@pytest.mark.slow
def test_correlation_prior_is_lkj():
    prior = UniformCorrelations(3)
    draws = np.asarray(jax.jit(lambda key: prior.sample(key, (5000,)))(KEY))
    assert stats.kstest((draws[:, 1] + 1) / 2, stats.beta(1.5, 1.5).cdf).pvalue > 1e-3
    densities = jax.jit(prior.log_prob)(jnp.array([[0.1, 0.2, 0.3], [0.9, 0.9, -0.9]]))
    np.testing.assert_allclose(densities, [-np.log(np.pi**2 / 2), -np.inf], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: models.simplex(1), ValueError, "at least 2"),
        (lambda: models.simplex(summaries=["mean"]), ValueError, "Did you mean 'means'"),
        (lambda: models.simplex(3, 2).summarize([[50, 50, 0]] * 2), ValueError, "divide each row"),
        (lambda: models.simplex(3, 9).summarize(np.eye(3)), ValueError, r"simplex\(3, 3\)"),
        (lambda: models.simplex(prior={"mu": dist.Normal()}).signature(), ModelError, "length 2"),
        (lambda: models.simplex_maximum_likelihood(np.eye(4)), ValueError, "simplex_gibbs"),
    ],
)
def test_mistakes_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("rho", [-0.99, -0.6, 0.0, 0.5, 0.99])
def test_orthant_probability_far_into_the_tails(rho):
    for a, b in [(0.3, -0.3), (1, 2), (-1, -1.5), (-3, 2.9), (-4, -2), (2, -5)]:
        x = np.linspace(a - 8, a, 40_001)
        logs = stats.norm.logpdf(x) + stats.norm.logcdf((b - rho * x) / np.sqrt(1 - rho**2))
        exact = logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), x=x))
        found = jax.jit(log_orthant)(float(a), float(b), float(np.arcsin(rho)))
        assert found == pytest.approx(exact, abs=1e-3, rel=1e-3)


def test_likelihood_is_the_distribution_of_simulated_rows():
    rows = plain_rows(SKEWED, 100_000)
    density = jax.jit(jax.vmap(lambda row: jnp.exp(log_likelihood(arrays(SKEWED), row[None]))))
    grid, masses, seen = (np.arange(300) + 0.5) / 300, [], []
    for part in range(3):
        edge = np.roll(np.column_stack([0 * grid, grid, 1 - grid]), part, axis=1)
        values = np.asarray(density(edge))
        on_edge = (rows[:, part] == 0) & ((rows > 0).sum(1) == 2)
        low = rows[:, (part + 1) % 3] < 0.5
        masses += [values[:150].sum() / 300, values[150:].sum() / 300]
        masses.append(float(density(np.tile(np.eye(3)[part], (300, 1)))[0]))
        seen += [np.mean(on_edge & low), np.mean(on_edge & ~low), np.mean(rows[:, part] > 1 - 1e-9)]
    assert np.all(
        np.abs(np.array(masses) - seen) < 4 * np.sqrt(np.array(masses) / len(rows)) + 1e-5
    )
    inside = stats.multivariate_normal(SKEWED["mu"], covariance(SKEWED)).pdf([0.2, 0.3])
    assert density(np.tile([0.2, 0.3, 0.5], (300, 1)))[0] == pytest.approx(inside, rel=1e-4)


def censored_normal(y, mu, log_sigma):
    normal = stats.norm(mu, np.exp(log_sigma))
    inside = sum(normal.logpdf(value) for value in y[(y > 0) & (y < 1)])
    return inside + np.sum(y == 0) * normal.logcdf(0) + np.sum(y == 1) * normal.logsf(1)


@pytest.mark.slow
def test_two_parts_match_the_censored_normal():
    rows = np.asarray(models.simplex_example("2e"), float)
    mu, log_sigma = np.meshgrid(np.linspace(0, 1, 81), np.linspace(-0.6, 0.7, 81))
    logs = censored_normal(rows[:, 0], mu, log_sigma)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    fit, posterior = models.simplex_maximum_likelihood(rows), models.simplex_gibbs(KEY, rows)
    best = optimize.minimize(lambda x: -censored_normal(rows[:, 0], *x), [0.5, 0])
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-2)
    for name, grid, estimate in zip(("mu", "log_sigma"), (mu, log_sigma), best.x, strict=True):
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert fit.params[name][0] == pytest.approx(estimate, abs=0.02 * sd)
        assert fit.standard_errors[name][0] == pytest.approx(sd, rel=0.05)
        assert posterior.mean(name)[0] == pytest.approx(
            mean, abs=4 * sd / float(posterior.ess) ** 0.5
        )
        assert posterior.std(name)[0] == pytest.approx(
            sd, rel=4 / (2 * float(posterior.ess)) ** 0.5
        )
    assert "log_sigma[0]" in repr(fit) and "Gibbs" in repr(posterior)
    assert not models.simplex_maximum_likelihood(np.tile([0.0, 1.0], (200, 1))).converged


@pytest.mark.slow
def test_gibbs_matches_importance_sampling_of_the_likelihood():
    """With 15 rows the prior matters, so this also tests the step that puts it in."""
    rows = plain_rows({**SKEWED, "mu": [0.4, 0.2], "log_sigma": [-1.2, -1.4]}, 15).round(9)
    posterior = models.simplex_gibbs(KEY, rows, num_samples=8000)
    draws = np.column_stack(list(posterior.samples.values()))
    proposal = stats.multivariate_t(draws.mean(0), 1.5 * np.cov(draws.T), df=5, seed=0)
    points = proposal.rvs(60_000)
    points = points[(np.abs(points[:, 4]) < 1) & (points[:, 2:4] < 2).all(1)]
    params = {"mu": points[:, :2], "log_sigma": points[:, 2:4], "correlation": points[:, 4:]}
    logs = np.asarray(jax.jit(jax.vmap(log_likelihood, (0, None)))(params, rows), float)
    weights = np.exp(logs - proposal.logpdf(points))
    weights /= weights.sum()
    mean = weights @ points
    sd, error = (
        np.sqrt(weights @ (points - mean) ** 2),
        np.sqrt(1 / posterior.ess + weights @ weights),
    )
    assert np.all(np.abs(draws.mean(0) - mean) < 4 * sd * error)
    np.testing.assert_allclose(draws.std(0), sd, rtol=4 * error)


@pytest.mark.parametrize("bound", [-3.0, 0.5, 6.0, 9.9, 10.1, 40.0])
def test_truncated_normal_at_any_depth(bound):
    levels = np.linspace(0.01, 0.99, 50)
    exact = stats.truncnorm(bound, np.inf).isf(levels) - bound
    np.testing.assert_allclose(jax.jit(_excess)(bound, levels), exact, rtol=2e-3, atol=1e-5)


@pytest.mark.slow
def test_gibbs_and_maximum_likelihood_recover_the_truth():
    params = random_params(5)
    posterior = models.simplex_gibbs(KEY, plain_rows(params, 400))
    fit = models.simplex_maximum_likelihood(plain_rows(SKEWED, 2000))
    for name in params:
        assert np.all(np.abs(posterior.mean(name) - params[name]) < 4 * posterior.std(name))
        assert np.all(posterior.std(name) < 0.1)
        gaps = np.abs(fit.params[name] - np.array(SKEWED[name]))
        assert fit.converged and np.all(gaps < 4 * fit.standard_errors[name])


@pytest.mark.slow
def test_gibbs_refuses_a_prior_that_it_cannot_reach():
    with pytest.raises(SamplingError, match="prior"):
        prior = {"mu": dist.Uniform(4, 5).expand([1])}
        models.simplex_gibbs(KEY, models.simplex_example("2a"), prior=prior)
