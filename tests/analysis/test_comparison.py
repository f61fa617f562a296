import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.distances import Distance
from tests.samplers import known
from tests.samplers.known import NORMAL, run

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.fixture(scope="module")
def base():
    return run("rejection", 0, NORMAL, [1.5], epsilon=0.1)


def with_evidence(posterior, evidence, error=0.1):
    return posterior.replace(log_evidence=np.log(evidence), log_evidence_se=error)


def test_probabilities_bayes_factors_errors_and_words(base):
    runs = {"a": with_evidence(base, 0.2), "<b>": with_evidence(base, 0.01)}
    comparison = jaxabc.compare(runs, prior={"a": 1, "<b>": 5})
    assert comparison.probabilities == pytest.approx({"a": 0.8, "<b>": 0.2})
    assert comparison.probability_ses["a"] == pytest.approx(0.8 * 0.2 * 0.1 * 2**0.5)
    assert comparison.bayes_factor("a", "<b>") == pytest.approx(20)
    assert comparison.verdict("<b>", "a") == "strong evidence for a"
    assert "&lt;b&gt;" in comparison._repr_html_()


def test_a_model_with_nothing_accepted_is_listed_with_a_bound(base):
    none = base.replace(log_evidence=-np.inf, log_evidence_se=np.inf)
    comparison = jaxabc.compare({"a": base, "b": none})
    bound = 3 / base.num_simulations
    assert comparison.probabilities == {"a": 1, "b": 0}
    assert comparison.bounds["b"] == pytest.approx(bound / (bound + np.exp(base.log_evidence)))
    assert "none accepted" in repr(comparison)


@pytest.mark.parametrize(
    ("what", "changes"),
    [
        ("observation", {"observed": np.array([1.4])}),
        ("tolerance", {"epsilon": 0.2}),
        ("distance", {"distance": Distance("manhattan")}),
        ("scaling", {"distance": jaxabc.distances.weighted([2.0])}),
    ],
)
def test_runs_that_differ_are_refused_by_name(base, what, changes):
    with pytest.raises(ValueError, match=f"differ in their {what}"):
        jaxabc.compare({"a": base, "b": base.replace(**changes)})


def test_two_functions_of_one_name_are_told_apart(base):
    runs = {
        power: base.replace(
            distance=Distance("function", function=lambda s, o, p=power: abs(s - o) ** p)
        )
        for power in (1, 2)
    }
    with pytest.raises(ValueError, match="differ in their distance"):
        jaxabc.compare(runs)


def _shifted(key, params):
    return params["a"] + params["b"] + known.NOISE * jaxabc.random.normal(key)


MODELS = {
    "one": NORMAL,
    "two": jaxabc.Model({"a": dist.Normal(0, 0.3), "b": dist.Normal(0.5, 0.3)}, _shifted),
}


def exact_log_factor(observed, reach):
    spreads = [stats.norm(0, 1.09**0.5), stats.norm(0.5, 0.27**0.5)]
    one, two = (s.sf(observed - reach) - s.sf(observed + reach) for s in spreads)
    return np.log(one / two)


@pytest.mark.parametrize(
    ("method", "epsilon"),
    [
        ("evidence", 0.05),
        ("rejection", 0.05),
        pytest.param("joint", 0.05, marks=pytest.mark.slow),
        pytest.param("evidence", None, marks=pytest.mark.slow),
    ],
)
def test_choose_model_gives_the_exact_bayes_factor(method, epsilon):
    options = {"method": method, "epsilon": epsilon, "max_simulations": 4e5, "progress": False}
    comparison = jaxabc.choose_model(jax.random.key(0), MODELS, [1.8], **options)
    one = comparison.posteriors["one"]
    reach = float(one.epsilon) * (1 if epsilon else float(one.distance.scale[0]))
    error = comparison.log_bayes_factor_se("one", "two")
    assert error < 0.15
    assert (
        abs(comparison.log_bayes_factor("one", "two") - exact_log_factor(1.8, reach)) < 4.5 * error
    )
    assert list(one.samples) == ["mu", "noise"]
    known.assert_moments(one, "mu", *known.normal_answer(1.8, reach)[:2])


@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_choose_model_bounds_a_model_that_cannot_reach_the_tolerance():
    options = {"epsilon": 0.3, "max_simulations": 6e4, "progress": False}
    # No proposal can leave this prior, and from it the observation is over ten sds of noise away.
    rivals = {"one": NORMAL, "two": NORMAL.replace(prior={"mu": dist.Uniform(2.0, 3.0)})}
    comparison = jaxabc.choose_model(jax.random.key(0), rivals, [-4.0], **options)
    assert comparison.probabilities == {"one": 1, "two": 0}
    exact = stats.norm.cdf(-5.7 / known.NOISE) / np.exp(known.normal_answer(-4.0, 0.3)[2])
    assert exact < comparison.bounds["two"] < 0.5


@pytest.mark.parametrize("kernel", ["uniform", "gaussian", "epanechnikov"])
@pytest.mark.parametrize("norm", ["euclidean", "manhattan", "chebyshev"])
def test_kernel_volumes_agree_with_sums_over_a_grid(base, norm, kernel):
    observed, order = (
        np.array([3.0, -2.0]),
        {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf}[norm],
    )
    posterior = base.replace(
        observed=observed,
        epsilon=2.5,
        distance=jaxabc.distances.weighted([1, 2], norm),
        info=base.info.replace(summary_names=("x", "y"), kernel=kernel),
    )
    real, whole = np.arange(-16, 16, 0.02) + 0.0037, np.arange(-30, 31)
    for x, y in itertools.product([False, True], repeat=2):
        if x != y and kernel != "uniform":
            continue
        points = np.stack(np.meshgrid(whole if x else real, 2 * (whole if y else real)))
        ratio = np.linalg.norm(points, order, axis=0) / 2.5
        heights = {"uniform": ratio <= 1, "gaussian": np.exp(-(ratio**2) / 2)}
        total = heights.get(kernel, np.maximum(1 - ratio**2, 0)).sum() * 0.02 ** (2 - x - y)
        found = jaxabc.log_kernel_volume(posterior, discrete=["x"] * x + ["y"] * y)
        assert found == pytest.approx(np.log(total), abs=0.02)


def test_the_normalised_evidence_is_the_density_of_the_observation(base):
    density = base.log_evidence - jaxabc.log_kernel_volume(base)
    assert abs(density - stats.norm.logpdf(1.5, 0, 1.09**0.5)) < 4.5 * base.log_evidence_se
