import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial, stats

from jaxabc import distances
from jaxabc.core.kernels import KERNELS, log_kernel, reach

vectors = st.lists(st.integers(-50, 50), min_size=20, max_size=20).map(lambda x: np.array(x) / 4)


@pytest.mark.parametrize("size", [3, 20])
@given(a=vectors, b=vectors)
def test_named_and_weighted_distances_agree_with_scipy(size, a, b):
    a, b, factors = a[:size], b[:size] + 0.1, np.arange(size)
    for name, order in {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf}.items():
        expected = np.linalg.norm(factors * (a - b), order)
        assert distances.weighted(factors, name)(a, b) == pytest.approx(expected, rel=1e-4)
    assert distances.Distance("relative")(a, b) == pytest.approx(np.abs(a / b - 1).max(), rel=1e-4)
    covariance = np.eye(size) + 0.5
    expected = spatial.distance.mahalanobis(a, b, np.linalg.inv(covariance))
    assert distances.mahalanobis(covariance)(a, b) == pytest.approx(expected, rel=1e-4)


@given(st.integers(-(2**24) + 1, 2**24 - 1))
def test_whole_numbers_are_never_taken_for_rounding(number):
    assert distances.Distance("euclidean")([number + 1], [number]) == 1


@given(vectors, vectors)
def test_distances_between_samples_agree_with_scipy(a, b):
    assert distances.wasserstein()(a, b) == pytest.approx(
        stats.wasserstein_distance(a, b), abs=1e-4
    )
    assert distances.energy()(a, b) ** 2 == pytest.approx(
        stats.energy_distance(a, b) ** 2, abs=1e-4
    )
    x, y = a.reshape(10, 2), b.reshape(10, 2)
    xx, yy, xy = (
        np.exp(-spatial.distance.cdist(*p, "sqeuclidean") / 18).mean()
        for p in ((x, x), (y, y), (x, y))
    )
    assert distances.mmd(3, dimension=2)(a, b) ** 2 == pytest.approx(xx + yy - 2 * xy, abs=1e-5)
    assert distances.wasserstein(dimension=2)(x, x[::-1]) == pytest.approx(0, abs=1e-5)


def test_scales_of_degenerate_summaries():
    z = np.random.default_rng(0).normal(size=(4000, 2))
    wild = np.where(z[:, 1] > 2.5, 1e30, z[:, 0])
    columns = [
        1e-12 * z[:, 0],
        wild,
        z[:, 0] > 2,
        np.full(4000, 7.0),
        np.zeros(4000),
        z[:, 0],
        z[:, 0],
    ]
    summaries = np.stack(columns, axis=1).astype(np.float32)
    summaries[::50] = np.nan
    observed = np.array([0, 0, 0, 9, 0, 0, 0], np.float32)
    scale = jax.jit(distances.Distance.fit)(distances.scaled(), summaries, observed).scale
    np.testing.assert_allclose(scale, [1e-12, 1, stats.norm.sf(2) ** 0.5, 2, 1, 1, 1], rtol=0.15)
    learned = jax.jit(distances.Distance.fit)(
        distances.mahalanobis(), summaries[:, [0, 3, 5, 6]], observed[:4]
    )
    assert learned([2e-12, 7, 2, 2], [0, 7, 0, 0]) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_cut_on_the_reach_accepts_with_the_kernels_probability(kernel):
    uniforms, gaps = (np.arange(10_000) + 0.5) / 10_000, np.array([[0], [0.5], [1.9], [2], [3]])
    accepted = np.mean(reach(kernel, gaps + 0 * uniforms, uniforms) <= 2, axis=1)
    np.testing.assert_allclose(accepted, np.exp(log_kernel(kernel, gaps[:, 0], 2.0)), atol=2e-4)
