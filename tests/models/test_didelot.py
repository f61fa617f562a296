"""The two studies of Didelot et al. (2010), against figures checked by separate programs."""

import numpy as np
import pytest

from benchmarks import counts, didelot

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("demography", didelot.PAPER)
def test_y_chromosome_posterior_and_evidence(demography):
    posterior = didelot.fit(demography, 1000)
    acceptance, relative_error = didelot.CHECKED_ACCEPTANCE[demography]
    error = np.hypot(posterior.log_evidence_se, relative_error)
    assert abs(posterior.log_evidence - np.log(acceptance)) < 4 * error
    # The checked means are of 1 / relative_error² accepted draws.
    share = np.sqrt(1 / posterior.ess + relative_error**2)
    for name, mean in didelot.CHECKED_MEANS[demography].items():
        assert abs(posterior.mean(name) - mean) < 4 * share * posterior.std(name), name


def test_the_count_example_is_as_accurate_as_the_papers_best():
    errors = counts.errors(counts.by_pilot, counts.data_sets(100))
    # For normal errors, the standard errors of the range and of the median are 1.17 and 0.93
    # interquartile ranges over the root of their number.
    assert counts.interquartile_range(errors) < 0.23 * (1 + 2 * 0.117)
    assert abs(np.median(errors)) < 4 * 0.23 * 0.093
