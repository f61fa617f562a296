import jax
import numpy as np
import pytest

import jaxabc
from jaxabc import models
from tests.models.exact_paths import markov_log_likelihood

STATES = "01110011000000010000100101100100010"
EXACT = {
    0.5: -27.070,
    0.8: -24.631,
    1.0: -23.877,
    1.2: -23.462,
    1.5: -23.166,
    2.0: -22.999,
    3.0: -22.932,
}


def run(process):
    return jaxabc.sis(jax.random.key(0), process, num_particles=4000, progress=False)


@pytest.mark.parametrize("shape", EXACT)
def test_the_papers_panel(shape):
    result = run(models.panel_paths(STATES, (1.1, 0.9), (0.8, shape)))
    assert abs(result.log_estimate - EXACT[shape]) < 4 * result.log_estimate_se < 1.2
    assert result.num_stages == 16  # the start is at the first of 16 stopping times; then the end


@pytest.mark.slow
def test_the_curve_agrees_with_the_exact_one():
    process = models.panel_paths(STATES, (1.1, 0.9), (0.8, 1.5))
    with pytest.warns(jaxabc.JaxabcWarning, match="shape_1 = 0.5"):
        curve = jaxabc.likelihood_curve(
            jax.random.key(0), process, {"shape_1": list(EXACT)}, num_particles=4000, progress=False
        )
    error = np.abs(curve.log_likelihood - np.array(list(EXACT.values())))
    assert np.all((error < 4 * curve.log_likelihood_se)[curve.trusted])
    assert curve.trusted[4]


@pytest.mark.parametrize("unit", [1.0, 1e-6, 86400.0])
def test_the_markov_case_at_irregular_times_in_any_unit(unit):
    generator = np.random.default_rng(0)
    times = unit * (1e6 + np.cumsum(0.05 + generator.exponential(1.0, 35)))
    states, scale = generator.integers(0, 2, 35), (2.0 * unit, 0.7 * unit)
    result = run(models.panel_paths(states, scale, (1, 1), times))
    exact = markov_log_likelihood(states, times, scale)
    assert abs(result.log_estimate - exact) < 4 * result.log_estimate_se < 1


@pytest.mark.slow
def test_a_curve_over_both_scales_in_the_markov_case():
    states, times = [1, 1, 0, 1, 0, 0], [0, 0.4, 1.5, 1.7, 3, 5]
    grid = {"scale_0": [0.8, 1.0, 1.3], "scale_1": [1.2, 0.8, 1.4]}
    process = models.panel_paths(states, (1, 1), (1, 1), times)
    curve = jaxabc.likelihood_curve(jax.random.key(0), process, grid, num_particles=1e5)
    exact = [
        markov_log_likelihood(states, times, pair) for pair in zip(*grid.values(), strict=True)
    ]
    assert np.all(np.abs(curve.log_likelihood - np.array(exact)) < 4 * curve.log_likelihood_se)


@pytest.mark.slow
def test_the_forward_simulator_and_the_weighted_paths_agree():
    times, scale, shape, count = [0, 0.3, 1.0, 2.5], (1.3, 0.6), (0.7, 2.5), 200_000
    params = {
        f"{name}_{j}": pair[j]
        for name, pair in (("scale", scale), ("shape", shape))
        for j in (0, 1)
    }
    model = models.panel_visits(times, num_subjects=count)
    seen = np.asarray(jax.jit(model.simulator)(jax.random.key(0), params))
    for states in ([0, 0, 0, 0], [1, 1, 1, 1], [1, 0, 1, 0], [0, 1, 1, 0]):
        share, result = (
            np.all(seen == states, axis=1).mean(),
            run(models.panel_paths(states, scale, shape, times)),
        )
        assert abs(result.estimate - share) < 4 * np.sqrt(result.estimate_se**2 + share / count)


def test_the_summaries_count_patterns():
    found = models.panel_visits(7).summary("0101101")
    assert found == {"ones": 4, "changes": 5, "lone_zeros": 2, "lone_ones": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 2, 1]}, r"times\[1\] = 2 is followed by 1"),
        ({"times": [0, 1, 1]}, "strictly increasing"),
        ({"times": [0, 1]}, "one time for each of the 3 visits"),
        ({"states": "0x1"}, r"states\[1\] is not"),
        ({"states": [0, np.nan, 1]}, "missed visit"),
        ({"scale": (1, -1)}, "scale must be 2 positive numbers"),
        ({"shape": 1.5}, "shape must be 2 positive numbers"),
    ],
)
def test_bad_panels(options, message):
    with pytest.raises(ValueError, match=message):
        models.panel_paths(**{"states": "011", "scale": (1, 1), "shape": (1, 1)} | options)
