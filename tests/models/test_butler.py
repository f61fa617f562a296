"""The results of Butler et al. (2007), with posteriors of the right width."""

import numpy as np
import pytest

import jaxabc
from benchmarks import butler, many_parts
from benchmarks.butler_printed import Printed
from jaxabc import models

pytestmark = pytest.mark.slow


def problem(name):
    rows = np.asarray(models.simplex_example(name))
    model = butler.simplex(*rows.shape[::-1])
    return (butler.KEY, model, model.summarize(rows)), butler.exact(rows)


def assert_close(posterior, truth, most_error, most_width):
    error, width = butler.errors(butler.moments_of(posterior), truth)
    assert np.abs(error).max() < most_error and np.abs(width - 1).max() < most_width


@pytest.mark.parametrize("name", ["2a", "2b", "2c", "2d", "2e"])
def test_default_smc_matches_the_grid(name):
    arguments, truth = problem(name)
    assert_close(jaxabc.smc(*arguments, max_simulations=5e6, progress=False), truth, 0.25, 0.15)


@pytest.mark.parametrize("name", ["3a", "3b", "3c"])
def test_three_parts_match_the_exact_posterior(name):
    arguments, truth = problem(name)
    assert_close(jaxabc.infer(*arguments, progress=False), truth, 0.3, 0.2)


def test_the_printed_sampler_is_too_narrow():
    arguments, truth = problem("2e")
    particles = Printed(*arguments, num_particles=200).run(0.1, 1 / 150)[0]
    assert butler.errors(butler.moments(particles), truth)[1].max() < 0.85


@pytest.mark.parametrize("name", many_parts.SETS)
def test_many_parts_match_gibbs_sampling(name):
    _, error, width = many_parts.against_gibbs(many_parts.rows_of(name), 1e6)
    assert np.abs(error).max() < 0.5 and np.abs(width - 1).max() < 0.3


def test_the_puffins_agree_with_the_exact_posterior(real_data):
    rows = jaxabc.read_compositions(real_data / "puffin_diet_3part.csv").values
    model = models.simplex(3, len(rows))
    posterior = jaxabc.infer(butler.KEY, model, model.summarize(rows), progress=False)
    assert_close(posterior, butler.moments_of(models.simplex_gibbs(butler.KEY, rows)), 1.0, 0.3)
