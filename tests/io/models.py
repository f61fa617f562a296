"""One small model for the tests of tables, sweeps and commands, so that it compiles once."""

import jax
import numpy as np
import numpyro.distributions as dist

import jaxabc
from jaxabc import random

KEY = jax.random.key(7)


def simulator(key, params):
    return params["mu"] + random.normal(key, (2,))


def summary(x):
    return {"first": x[0], "mu": x[1]}


MODEL = jaxabc.Model(
    {"mu": dist.Normal(0.0, 1.0)}, simulator, summary, record=lambda x: {"positive": x > 0}
)
OBSERVED = [0.9, 0.3]
# Two unit-variance observations of a standard normal mean.
MEAN, SD = sum(OBSERVED) / 3, 3**-0.5


def assert_same_rows(found, expected):
    assert len(found) == len(expected)
    assert found.source.shapes == expected.source.shapes
    for name in expected.source.shapes:
        np.testing.assert_array_equal(found.source.whole(name), expected.source.whole(name), name)
