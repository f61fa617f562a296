"""The benchmark's tasks against their definitions, and its score against theory."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks import sbibm_score, sbibm_tasks

pytestmark = pytest.mark.slow


def accurate(slope, start, interval):
    times = interval * np.arange(10)
    return integrate.solve_ivp(slope, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-14).y


@pytest.mark.parametrize("theta", [(0.4, 0.125), (1.1, 0.1), (0.2, 0.15)])
def test_the_epidemic_is_solved_accurately(theta):
    def slope(_, u):
        return -theta[0] * u[0] * u[1], theta[0] * u[0] * u[1] - theta[1] * u[1]

    found = jax.jit(sbibm_tasks.infected)(np.array(theta))
    np.testing.assert_allclose(found, accurate(slope, (1 - 1e-6, 1e-6), 17)[1], rtol=1e-2)


@pytest.mark.parametrize("theta", [(0.7, 0.1, 0.9, 0.12), (1.8, 0.03, 1.5, 0.05)])
def test_predators_and_prey_are_solved_accurately(theta):
    def slope(_, u):
        return u[0] * (theta[0] - theta[1] * u[1]), u[1] * (theta[3] * u[0] - theta[2])

    found = jax.jit(sbibm_tasks.log_populations)(np.array(theta))
    np.testing.assert_allclose(found, np.log(accurate(slope, (30, 1), 2.1)), atol=1e-2)


def test_the_score_is_the_best_classifiers_accuracy():
    first, second = np.random.default_rng(0).normal(size=(2, 10_000, 2))
    assert sbibm_score.score(first, second) == pytest.approx(0.5, abs=0.015)
    assert sbibm_score.score(first, second + 0.5) == pytest.approx(
        stats.norm.cdf(2**-1.5), abs=0.015
    )
