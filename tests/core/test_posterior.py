import jax
import numpy as np
import pytest
from scipy import signal, stats

from jaxabc.core.mixtures import Frame, Mixture, cholesky
from jaxabc.core.priors.supports import Support
from jaxabc.core.results.convergence import diagnose
from tests.samplers.known import NORMAL, run


@pytest.fixture(scope="module")
def bimodal():
    """Two narrow modes on (0, 1), one against the bound, with weights 1 : 3."""
    base = run("rejection", 0, NORMAL, [1.5], epsilon=0.1)
    generator = np.random.default_rng(0)
    draws = np.concatenate([generator.beta(1, 60, 500), generator.beta(300, 100, 500)])
    return base.replace(
        samples={"mu": draws.astype(np.float32), "noise": np.arange(1000)},
        log_weights=np.log(np.repeat([1, 3], 500)).astype(np.float32),
        info=base.info.replace(supports=(Support("interval", 0, 1),)),
    )


@pytest.mark.parametrize("smooth", [False, True])
def test_resampling_keeps_modes_spread_and_support(bimodal, smooth):
    draws = bimodal.resample(jax.random.key(0), 4000, smooth=smooth)
    mu, original = np.asarray(draws["mu"]), bimodal.samples["mu"]
    assert mu.min() > 0 and mu.max() < 1
    assert np.mean(mu > 0.4) == pytest.approx(0.75, abs=0.002)
    assert mu[mu > 0.4].std() == pytest.approx(original[500:].std(), rel=0.06)
    assert (len(np.unique(mu)) > 3900) == smooth
    assert draws["noise"].dtype.kind == "i"


def test_prints_weighted_statistics_and_suggests_names(bimodal):
    row = next(line for line in repr(bimodal).splitlines() if line.startswith("mu")).split()
    expected = [bimodal.mean("mu"), bimodal.std("mu"), bimodal.quantile("mu", 0.5)]
    np.testing.assert_allclose([float(row[i]) for i in (1, 2, 5)], expected, rtol=1e-3)
    assert "<table>" in bimodal._repr_html_()
    with pytest.raises(KeyError, match="Did you mean 'mu'"):
        bimodal.mean("muu")


def test_diagnostics_of_autoregressive_chains():
    noise = np.random.default_rng(0).normal(size=(40, 1200))
    chains = signal.lfilter([1], [1, -0.8], noise)[:, 200:]
    apart = chains + 3 * (np.arange(40)[:, None] % 2)
    r_hat, ess = jax.jit(diagnose)(np.stack([chains, apart, 0 * chains], axis=-1))
    assert 0.5 < ess[0] / (40_000 * 0.2 / 1.8) < 1.15  # The spread of 40 means is known to 23%.
    np.testing.assert_allclose(r_hat, [1, (1 + 2.25 * 0.36) ** 0.5, 1], atol=0.04)
    assert ess[1] < 200


@pytest.mark.parametrize("size", [3, 14])
def test_a_mixtures_density_agrees_with_scipy(size):
    generator = np.random.default_rng(0)
    cloud = generator.normal(size=(200, size)) @ generator.normal(size=(size, size)) + 5
    shapes = generator.normal(size=(4, size, 3 * size))
    covariances, centres = shapes @ shapes.mT / size, generator.normal(size=(4, size))

    @jax.jit
    def density(cloud):
        frame = Frame.fit(cloud, np.full(200, 1 / 200), 1e9)
        return frame, Mixture(frame, centres, cholesky(jax.numpy.asarray(covariances))).log_prob(
            cloud
        )

    frame, found = density(cloud)
    factor = np.asarray(frame.factor, float)
    np.testing.assert_allclose(factor @ factor.T, np.cov(cloud.T, bias=True), rtol=1e-3, atol=1e-3)
    parts = [
        stats.multivariate_normal(frame.mean + factor @ centre, factor @ covariance @ factor.T).pdf(
            cloud
        )
        for centre, covariance in zip(centres, covariances, strict=True)
    ]
    np.testing.assert_allclose(found, np.log(np.mean(parts, axis=0)), atol=5e-3)
