import numpy as np
import pytest

import jaxabc


def table(sd, count, seed, shift=0.0):
    """The mean is N(shift, sd²), and the summary adds a standard normal."""
    rng = np.random.default_rng(seed)
    mean = rng.normal(shift, sd, count)
    return jaxabc.Table.from_arrays({"mean": mean}, {"x": mean + rng.normal(size=count)})


TABLES = {
    "narrow": table(1, 100_000, 0),
    "wide": table(5, 300_000, 1),
    "far": table(1, 70_000, 2, 50),
}


@pytest.mark.parametrize("options", [{"epsilon": 0.05}, {"num_samples": 4000}])
def test_tables_of_unequal_length_give_the_exact_bayes_factor(options):
    result = jaxabc.compare_tables(TABLES, {"x": 1.0}, **options)
    narrow, wide = (-0.5 * (np.log(variance) + 1 / variance) for variance in (2, 26))
    error = result.log_bayes_factor_se("narrow", "wide")
    assert error < 0.04
    assert result.log_bayes_factor("narrow", "wide") == pytest.approx(narrow - wide, abs=4 * error)
    assert result.probabilities["far"] == 0 < result.bounds["far"] < 0.01
    assert "none accepted" in repr(result)
    if "num_samples" in options:
        assert sum(len(run.log_weights) for run in result.posteriors.values()) == 4000


def test_other_summaries_and_an_unreachable_tolerance_are_named():
    other = jaxabc.Table.from_arrays({"mean": [0.0]}, {"x": [0.0], "y": [0.0]})
    with pytest.raises(ValueError, match="same summaries"):
        jaxabc.compare_tables({"one": TABLES["far"], "two": other}, [1.0])
    with pytest.raises(jaxabc.SamplingError, match="smallest distance seen"):
        jaxabc.compare_tables(TABLES, [1000.0], epsilon=1)
