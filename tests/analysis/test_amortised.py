"""`amortize` and `learn_classifier`, against exact answers.

`python -m tests.analysis.test_amortised` writes the stored estimator of the current format.
"""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, random
from jaxabc.analysis.fitting.screening import informative
from jaxabc.io import archive

pytestmark = pytest.mark.filterwarnings("error::jaxabc.JaxabcWarning")
KEY = jax.random.key(0)
FORMATS = Path(__file__).parents[1] / "io" / "formats"


def simulate(key, params):
    return {
        "count": random.poisson(key, 10 * params["rate"]),
        "x": params["mu"] + random.normal(key, stream=50),
        "hidden": params["mu"] + random.normal(key, stream=51),
    }


MODEL = jaxabc.Model(
    {"rate": dist.Gamma(2.0, 1.0), "mu": dist.Normal(0.0, 1.0)},
    simulate,
    lambda data: {"count": data["count"], "x": data["x"]},
    lambda data: {"hidden": data["hidden"]},
)
OBSERVED = np.array([[25, 1.0], [6, -0.5], [40, 0.0]])


def assert_exact(batch, slack):
    """The network's own error is allowed `slack` posterior sds, beside the draws'."""
    exact = {
        "rate": ((2 + OBSERVED[:, 0]) / 11, (2 + OBSERVED[:, 0]) ** 0.5 / 11),
        "mu": (OBSERVED[:, 1] / 2, 0.5**0.5),
        "hidden": (OBSERVED[:, 1] / 2, 1.5**0.5),
    }
    allowed = slack + 4 / np.min(batch.ess) ** 0.5
    for name, (mean, sd) in exact.items():
        assert np.abs((batch.mean(name) - mean) / sd).max() < allowed
        assert np.abs(batch.std(name) / sd - 1).max() < allowed


@pytest.fixture(scope="module")
def estimator():
    return jaxabc.amortize(KEY, MODEL, num_simulations=20_000, progress=False)


def test_it_gives_the_exact_posteriors_and_their_densities(estimator):
    batch = estimator.posterior(KEY, OBSERVED, num_samples=4000)
    assert_exact(batch, 0.1)
    assert len(batch) == 3 and batch[1].verdict == () and batch[1].num_simulations == 20_000
    params = {name: batch.samples[name].T for name in ("rate", "mu")}
    exact = stats.gamma.logpdf(params["rate"], 2 + OBSERVED[:, 0], scale=1 / 11)
    exact += stats.norm.logpdf(params["mu"], OBSERVED[:, 1] / 2, 0.5**0.5)
    assert np.abs(np.mean(estimator.log_prob(params, OBSERVED) - exact, axis=0)).max() < 0.03
    assert estimator.log_prob({"rate": -1.0, "mu": 0.0}, OBSERVED[0]) == -np.inf


def test_it_works_under_jit_and_vmap_and_takes_labels(estimator):
    def mean(estimator, row):
        return estimator.posterior(KEY, row).mean("mu")

    together = jax.jit(jax.vmap(mean, (None, 0)))(estimator, OBSERVED)
    np.testing.assert_allclose(together[0], mean(estimator, {"x": 1.0, "count": 25}), atol=1e-5)
    frame = pd.DataFrame({"x": OBSERVED[:, 1], "count": OBSERVED[:, 0]})
    np.testing.assert_allclose(
        mean(estimator, frame), jax.jit(mean)(estimator, OBSERVED), atol=1e-5
    )
    many = np.tile(OBSERVED, (100, 1))
    means = mean(estimator, many)
    np.testing.assert_allclose(means, jax.jit(mean)(estimator, many), atol=1e-5)
    assert len(np.unique(means)) > 290
    slope = jax.grad(lambda mu: estimator.log_prob({"rate": 2.0, "mu": mu}, OBSERVED[0]))(0.0)
    assert slope == pytest.approx(1.0, abs=0.3)


def test_it_reports_its_calibration_and_flags_a_strange_observation(estimator):
    check = estimator.calibration
    assert check.names == ("rate", "mu") and "90% cover" in repr(estimator)
    np.testing.assert_allclose(check.coverage[1], 0.9, atol=4 * 0.3 / len(check.ranks) ** 0.5)
    with pytest.warns(JaxabcWarning, match="outside the simulated"):
        estimator.posterior(KEY, [25, 9.0])
    with pytest.warns(JaxabcWarning, match="the first is row 1"):
        batch = estimator.posterior(KEY, [[25, 1.0], [-30, 1.0]])
    assert batch.diagnostics["extrapolated"].tolist() == [False, True]
    fresh = jaxabc.simulate(jax.random.key(1), MODEL, 2000, progress=False).summaries
    assert estimator.posterior(KEY, fresh, num_samples=2).diagnostics["extrapolated"].mean() < 0.005


def test_it_is_saved_whole(estimator, tmp_path):
    estimator.save(tmp_path / "saved")
    loaded = jaxabc.load(tmp_path / "saved")
    assert repr(loaded) == repr(estimator)
    for name, draws in estimator.posterior(KEY, OBSERVED).samples.items():
        np.testing.assert_array_equal(loaded.posterior(KEY, OBSERVED).samples[name], draws)
    (tmp_path / "cut").write_bytes((tmp_path / "saved").read_bytes()[:5000])
    with pytest.raises(ValueError, match="truncated"):
        jaxabc.load(tmp_path / "cut")


@pytest.mark.parametrize("version", range(2, archive.FORMAT_VERSION + 1))
def test_a_stored_estimator_still_answers(version):
    assert_exact(jaxabc.load(FORMATS / f"estimator-{version}.npz").posterior(KEY, OBSERVED), 0.15)


def test_whole_numbers_and_a_simplex_from_a_sweep_on_disk(tmp_path):
    def simulate(key, params):
        noisy = params["n"] + 2 * random.normal(key, stream=50)
        return jnp.append(dist.Multinomial(20, params["p"]).sample(key), noisy)

    prior = {"n": dist.DiscreteUniform(0, 5), "p": dist.Dirichlet(jnp.ones(3))}
    table = jaxabc.sweep(KEY, jaxabc.Model(prior, simulate), 20_000, tmp_path / "s", progress=False)
    estimator, observed = jaxabc.amortize(KEY, table), [12, 6, 2, 1.0]
    posterior, n = estimator.posterior(KEY, observed, num_samples=4000), np.arange(6)
    mass = stats.norm.pdf(n, 1, 2) / stats.norm.pdf(n, 1, 2).sum()
    np.testing.assert_allclose(np.bincount(posterior.samples["n"]) / 4000, mass, atol=0.05)
    np.testing.assert_allclose(posterior.mean("p"), np.array([13, 7, 3]) / 23, atol=0.02)
    p = np.array([0.55, 0.3, 0.15])
    found = np.exp(estimator.log_prob({"n": n, "p": p}, observed))
    np.testing.assert_allclose(found / stats.dirichlet.pdf(p, [13, 7, 3]), mass, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [20_000, 60_000])
def test_infer_takes_a_matrix(budget):
    batch = jaxabc.infer(KEY, MODEL, OBSERVED, max_simulations=budget, progress=False)
    assert_exact(batch, 0.1)
    assert batch[2].info.sampler == ("infer" if budget == 60_000 else "amortize")


@pytest.mark.slow
def test_infer_starts_from_a_table_of_the_prior_and_no_other():
    table = jaxabc.simulate(KEY, MODEL, 10_000, progress=False)
    options = {"max_simulations": 1000, "progress": False}
    runs = [jaxabc.infer(KEY, MODEL, row, start=table, **options) for row in OBSERVED]
    assert runs[0].num_simulations == 1000 and "a table of 10,000" in repr(runs[0])
    for run, row in zip(runs, OBSERVED, strict=True):
        assert run.mean("rate") == pytest.approx(
            (2 + row[0]) / 11, abs=0.25 * (2 + row[0]) ** 0.5 / 11
        )
    assert_exact(jaxabc.infer(KEY, MODEL, OBSERVED, start=table, **options), 0.15)
    assert_exact(jaxabc.infer(KEY, table, OBSERVED), 0.15)
    other = MODEL.replace(prior={"rate": dist.Gamma(2.0, 1.0), "mu": dist.Normal(0.0, 2.0)})
    with pytest.raises(ValueError, match="not draws of the model's prior"):
        jaxabc.infer(KEY, other, OBSERVED[0], start=table, **options)


def test_screening_sees_place_and_spread():
    rng = np.random.default_rng(0)
    points, summaries = rng.normal(size=(1000, 2)), rng.standard_cauchy((1000, 30))
    summaries[:, 3] += points[:, 0]
    summaries[:, 7] *= points[:, 1] ** 2
    assert np.flatnonzero(informative(points, summaries)).tolist() == [3, 7]
    assert informative(points, summaries[:, 2:5]) is None


def tables(sizes, invalid=0.0):
    """Three normal models of x, among 20 useless summaries."""
    rng, found = np.random.default_rng(0), {}
    for (name, (mean, sd)), size in zip(SHAPES.items(), sizes, strict=True):
        x = np.where(
            rng.random(size) < invalid * (name == "wide"), np.nan, rng.normal(mean, sd, size)
        )
        columns = {"noise": rng.standard_t(2, (size, 20)), "x": x}
        found[name] = jaxabc.Table.from_arrays({"a": rng.random(size)}, columns)
    return found


SHAPES = {"low": (0, 1), "high": (2, 1), "wide": (1, 3)}


def test_the_classifier_reaches_the_bayes_rate_with_calibrated_probabilities():
    with pytest.warns(JaxabcWarning, match="invalid"):
        classifier = jaxabc.learn_classifier(KEY, tables([12_000, 6000, 12_000], invalid=0.5))
    grid = np.linspace(-15, 15, 6001)
    densities = np.array([stats.norm.pdf(grid, *shape) for shape in SHAPES.values()])
    best = 1 - densities.max(axis=0).sum() * 0.005 / 3
    assert classifier.error_rate == pytest.approx(best, abs=4 * classifier.error_rate_se)
    assert classifier.confusion.accuracy == pytest.approx(1 - classifier.error_rate)
    assert next(iter(classifier.importances)) == "x" and "matter most: x" in repr(classifier)
    assert np.abs(np.diff(classifier.reliability)).max() < 4 * 0.5 / 2000**0.5
    xs, prior = np.array([-1.0, 1.0, 3.5]), {"low": 1, "high": 2, "wide": 1}
    odds = np.array([stats.norm.pdf(xs, *x) for x in SHAPES.values()]) * [[1], [2], [0.5]]
    observed = np.column_stack([np.zeros((3, 20)), xs])
    found = classifier.probabilities(observed, prior=prior)
    np.testing.assert_allclose(list(found.values()), odds / odds.sum(axis=0), atol=0.04)
    inside = jax.jit(lambda row: classifier.probabilities(row, prior=prior))(observed[0])
    np.testing.assert_allclose(inside["low"], found["low"][0], rtol=1e-4)
    with pytest.warns(JaxabcWarning, match="unlike the simulations"):
        classifier.probabilities(np.full(21, 500.0))


def test_mistakes_are_explained():
    with pytest.raises(TypeError, match="Model, or a Table"):
        jaxabc.amortize(KEY, np.zeros((1000, 2)))
    with pytest.raises(jaxabc.SamplingError, match="200 are needed"):
        jaxabc.amortize(KEY, tables([50] * 3)["low"])
    with pytest.raises(ValueError, match="at least two"):
        jaxabc.learn_classifier(KEY, {"only": MODEL})


def test_a_posterior_against_a_bound_of_the_prior_is_doubted():
    model = jaxabc.Model({"mu": dist.Uniform(2, 8)}, lambda k, p: p["mu"] + random.normal(k) / 2)
    estimator = jaxabc.amortize(KEY, model, num_simulations=5000, progress=False)
    assert not estimator.posterior(KEY, [5.0]).verdict
    with pytest.warns(JaxabcWarning, match="'mu' against its upper bound, 8"):
        estimator.posterior(KEY, [8.3])


if __name__ == "__main__":
    warnings.simplefilter("error", JaxabcWarning)
    fitted = jaxabc.amortize(KEY, MODEL, num_simulations=20_000)
    fitted.save(FORMATS / f"estimator-{archive.FORMAT_VERSION}.npz")
