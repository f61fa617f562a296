import jax
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc import models
from tests.models.exact_paths import parent_independent_log_likelihood, sample_probabilities

PROPOSALS = ["stephens_donnelly", "griffiths_tavare"]
SMALL = np.bincount([8, 11, 11, 11, 11, 12, 12, 12, 12, 13], minlength=20)
CHECKED = {2: -12.120, 5: -10.964, 10: -10.941, 20: -11.604}
BEARS = [0, 0, 0, 0, 0, 24, 134, 16, 32, 81, 0, 8, 0, 1, 0, 0, 0, 0, 0, 0]
LOPSIDED = np.array([[0.2, 0.8, 0.0], [0.1, 0.0, 0.9], [0.5, 0.3, 0.2]])


def run(process, num_particles=4000, **options):
    key = jax.random.key(0)
    return jaxabc.sis(key, process, num_particles=num_particles, progress=False, **options)


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.slow
def test_any_mutation_matrix_against_a_linear_solve(proposal):
    for counts, theta in (((3, 0, 3), 0.7), ((1, 4, 1), 4.0), ((0, 6, 0), 2.0)):
        result = run(models.allele_genealogies(counts, theta, proposal, mutation_matrix=LOPSIDED))
        exact = sample_probabilities(6, theta, LOPSIDED)[counts]
        assert abs(result.estimate - exact) < 4 * result.estimate_se < 0.25 * exact
        assert result.num_stages == 5


@pytest.mark.parametrize("types", [3, pytest.param(40, marks=pytest.mark.slow)])
def test_stephens_donnelly_is_exact_for_parent_independent_mutation(types):
    shares, counts = (
        np.arange(1, types + 1) / sum(range(types + 1)),
        [3, 1] + [0] * (types - 3) + [2],
    )
    process = models.allele_genealogies(counts, 1.7, mutation_matrix=np.tile(shares, (types, 1)))
    result = run(process, resample="never")
    np.testing.assert_allclose(
        result.log_weights, parent_independent_log_likelihood(counts, 1.7, shares), atol=1e-4
    )


@pytest.mark.filterwarnings("ignore:.*grid points")
@pytest.mark.parametrize(
    "proposal", [PROPOSALS[0], pytest.param(PROPOSALS[1], marks=pytest.mark.slow)]
)
def test_the_small_sample_and_its_curve(proposal):
    process, grid = models.allele_genealogies(SMALL, 6, proposal), {"theta": list(CHECKED)}
    count = 4000 if proposal == "stephens_donnelly" else 200_000
    curve = jaxabc.likelihood_curve(
        jax.random.key(0), process, grid, num_particles=count, cv2_bound=0.2, progress=False
    )
    error = np.abs(curve.log_likelihood - np.array(list(CHECKED.values())))
    assert curve.run.num_resamplings > 0
    assert np.all((error < 4 * np.hypot(curve.log_likelihood_se, 0.004))[curve.trusted])
    assert curve.trusted[1]
    assert not curve.trusted[3]  # at 20, the weights have infinite variance
    assert curve.maximum["theta"] in (5, 10)


@pytest.mark.parametrize(
    ("theta", "checked"),
    [
        (6, -38.04),
        *(pytest.param(*pair, marks=pytest.mark.slow) for pair in ((3, -38.73), (10, -39.52))),
    ],
)
def test_the_bears(theta, checked):
    result = run(models.allele_genealogies(BEARS, theta))
    assert abs(result.log_estimate - checked) < 4 * np.hypot(result.log_estimate_se, 0.03) < 1


@pytest.mark.slow
def test_traced_parameters_and_one_gene():
    def estimate(counts, theta, matrix):
        process = models.allele_genealogies(counts, theta, mutation_matrix=matrix)
        return jaxabc.sis(jax.random.key(0), process, num_particles=4000)

    for counts in ((2, 1, 1), (0, 1, 0)):
        result = jax.jit(estimate, static_argnums=0)(counts, 1.5, LOPSIDED)
        exact = sample_probabilities(sum(counts), 1.5, LOPSIDED)[counts]
        assert abs(result.estimate - exact) < 4 * result.estimate_se + 1e-6


def test_the_forward_simulator_has_the_exact_law():
    model, count = models.allele_counts(5, mutation_matrix=LOPSIDED), 50_000
    keys = jax.random.split(jax.random.key(0), count)
    samples = np.asarray(jax.jit(jax.vmap(model.simulator, (0, None)))(keys, {"theta": 1.3}))
    exact = sample_probabilities(5, 1.3, LOPSIDED)
    seen = [np.all(samples == sample, axis=1).sum() for sample in exact]
    assert stats.chisquare(seen, count * np.array(list(exact.values()))).pvalue > 1e-4
    np.testing.assert_allclose(model.summarize([3, 0, 2]), [2, 1.2, 0.6], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mutation_matrix": LOPSIDED.T}, "row 0 sums to 0.8"),
        ({"mutation_matrix": np.eye(3)}, "no unique stationary distribution"),
        ({"mutation_matrix": np.eye(2)}, "must be 3 by 3"),
        ({"mutation_matrix": 2 * LOPSIDED - np.eye(3)}, "none may be negative"),
        ({"counts": [1, -1, 2]}, "number of genes of each"),
        ({"counts": [0.5, 0.3, 0.2]}, "number of genes of each"),
        ({"theta": 0}, "theta must be a positive number"),
        ({"proposal": "stephens-donnelly"}, "Did you mean 'stephens_donnelly'"),
    ],
)
def test_bad_genealogies(options, message):
    with pytest.raises(ValueError, match=message):
        models.allele_genealogies(**{"counts": [1, 2, 3], "theta": 1} | options)
