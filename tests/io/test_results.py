import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.io import archive


def small_table():
    params = {"p/q": np.array([[0.25, 0.75], [0.5, 0.5], [1.0, 0.0]]), "k": np.array([3, 2, 1])}
    prior = {"p/q": dist.Uniform(np.zeros(2), np.ones(2))}
    return jaxabc.Table.from_arrays(params, {"θ": [0.0, 1.0, 5.0]}, prior=prior)


def assert_same_posterior(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected.replace(model=None))
    assert list(found.samples) == list(expected.samples)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("observed", [[0.25], [[0.25], [4.0]]])
def test_a_saved_posterior_comes_back_whole(tmp_path, observed):
    posterior = small_table().reject(observed, num_samples=2)
    posterior = posterior.replace(history={"epsilon": posterior.distances})
    posterior.save(tmp_path / "new" / "fit")
    assert_same_posterior(jaxabc.load(tmp_path / "new" / "fit"), posterior)


def test_a_distance_function_is_named_but_not_saved(tmp_path):
    small_table().reject([0.0], epsilon=1, distance=lambda a, b: abs(a - b)).save(tmp_path / "fit")
    loaded = jaxabc.load(tmp_path / "fit")
    assert loaded.distances.tolist() == [0, 1]
    with pytest.raises(ValueError, match="pass it again"):
        loaded.distance([0.0], [1.0])


def test_an_archive_that_is_not_a_whole_posterior_is_named(tmp_path):
    archive.write(tmp_path / "fit", "posterior", {}, {})
    with pytest.raises(ValueError, match="fit is damaged"):
        jaxabc.load(tmp_path / "fit")
