"""A stored run of a chaotic model resumes under other rounding, and only with that model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.core.arguments import same_simulations
from jaxabc.engine.recognition import differ_by_rounding
from jaxabc.engine.simulation import probe

pytestmark = [
    pytest.mark.usefixtures("quick_compiler"),
    pytest.mark.filterwarnings("error::jaxabc.JaxabcWarning"),
]
KEY = jax.random.key(0)


def ricker(step, sd=0.3):
    def simulator(key, params):
        def year(size, shock):
            return (step(size, params["growth"], shock),) * 2

        return jax.lax.scan(year, jnp.ones(()), sd * jaxabc.random.normal(key, 60))[1]

    return jaxabc.Model(
        {"growth": dist.Uniform(1, 4)},
        simulator,
        summary=lambda sizes: {"mean": sizes.mean(), "low": (sizes < 0.1).sum()},
        record=lambda sizes: {"last": sizes[-1]},
    )


def step(size, growth, shock):
    return size * jnp.exp(growth - size + shock)


def reordered(size, growth, shock):
    return size * jnp.exp(growth + shock) / jnp.exp(size)


def checkpoint(model, path):
    return jaxabc.rejection(KEY, model, [2, 3], epsilon=2, num_samples=50, checkpoint=path)


def sweep(model, path):
    return jaxabc.sweep(KEY, model, 100, path)


@pytest.mark.slow
@pytest.mark.parametrize("store", [checkpoint, sweep])
def test_other_rounding_resumes_and_another_model_does_not(store, tmp_path):
    model, same = ricker(step), ricker(reordered)
    assert not same_simulations(*(probe(m, KEY).summaries for m in (model, same)))
    store(model, tmp_path / "run")
    store(same, tmp_path / "run")
    for other in (ricker(step, 0.303), model.replace(prior={"growth": dist.Uniform(1, 4.1)})):
        with pytest.raises(ValueError, match="different model"):
            store(other, tmp_path / "run")


def test_only_the_rows_that_a_nudge_moves_may_differ():
    fresh = np.random.default_rng(0).normal(size=(64, 3))

    def changed(rows):
        return fresh + np.isin(np.arange(64), rows)[:, None]

    others = [changed([3]), changed([9]) * (1 + 1e-6)]
    assert differ_by_rounding(changed([3, 9]), fresh, others)
    assert not differ_by_rounding(changed([3, 10]), fresh, others)
    assert not differ_by_rounding(1.01 * fresh, fresh, others)
    with pytest.warns(jaxabc.JaxabcWarning, match="chaotic"):
        assert differ_by_rounding(-fresh, fresh, [fresh + 1])
