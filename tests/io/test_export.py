import sys

import jax
import numpy as np
import pytest

from tests.analysis.posteriors import posterior_of

X = np.arange(14.0)


def test_pandas_has_a_column_for_each_element_and_the_weights():
    samples = {"k": np.arange(3), "mu": np.arange(6.0).reshape(3, 2), "weight": np.ones(3)}
    frame = posterior_of(samples, [1, 0, 3]).to_pandas()
    assert list(frame) == ["k", "mu[0]", "mu[1]", "weight", "weight_", "distance"]
    np.testing.assert_allclose(frame, [[0, 0, 1, 1, 0.25, 0], [2, 4, 5, 1, 0.75, 2 / 3]], rtol=1e-6)
    assert frame["k"].dtype.kind == "i"


@pytest.mark.filterwarnings("error::UserWarning")
def test_chains_are_kept():
    posterior = posterior_of({"x": X, "mu": np.stack([X, -X], 1)}, num_chains=4)
    data = posterior.to_arviz()
    assert data.posterior["mu"].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(data.posterior["mu"], posterior.chains("mu"))
    np.testing.assert_allclose(data.sample_stats["distance"], posterior.chains("x") / 14)
    assert data.observed_data["summaries"].sel(summary="b") == 4
    frame = posterior.to_pandas()
    np.testing.assert_array_equal(frame[frame["chain"] == 2]["x"][:3], posterior.chains("x")[2])


def test_arviz_gets_draws_in_proportion_to_their_weights():
    weights = np.repeat([3.0, 1.0, 0.0], 400)
    posterior = posterior_of({"x": np.repeat([0.0, 1.0, np.nan], 400)}, weights)
    data = posterior.to_arviz()
    assert data.posterior["x"].shape == (1, 800)
    assert float(data.posterior["x"].mean(skipna=False)) == pytest.approx(0.25, abs=1 / 800)
    assert data.posterior.attrs["ess"] == pytest.approx(640)
    assert "x" in pytest.importorskip("arviz").summary(data, kind="stats").index


def test_a_batch_of_posteriors_is_refused_with_the_remedy():
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), posterior_of({"x": X}))
    with pytest.raises(ValueError, match=r"posterior\[i\]"):
        batch.to_pandas()


@pytest.mark.parametrize(
    ("module", "method"), [("pandas", "to_pandas"), ("arviz", "to_arviz"), ("matplotlib", "plot")]
)
def test_a_missing_extra_says_what_to_install(monkeypatch, module, method):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=f"pip install {module}"):
        getattr(posterior_of({"x": X}), method)()
