"""Covariates as arguments: they reach every simulation, compile nothing, and identify a run."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxabc
from jaxabc import Model, ModelError
from tests.samplers.known import assert_moments

pytestmark = [
    pytest.mark.usefixtures("quick_compiler"),
    pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning"),
]
KEY, EPSILON = jax.random.key(0), 0.1


def line(key, params, inputs):
    return params["slope"] * inputs["x"].sum() + inputs["shift"] + jaxabc.random.normal(key, 2)


def covariates(total, shift=0.0):
    return {"x": np.full(4, total / 4), "shift": shift}


MODEL = Model({"slope": dist.Normal()}, line, lambda y: y[0], inputs=covariates(1))


def assert_exact(posterior, total, shift):
    """The observation is 1, to within the variance of the uniform kernel."""
    noise = 1 + EPSILON**2 / 3
    variance = 1 / (1 + total**2 / noise)
    assert_moments(posterior, "slope", variance * total * (1 - shift) / noise, variance**0.5)


@contextlib.contextmanager
def nothing_traced():
    events = []

    def listen(event, seconds, **details):
        # A user's proposal is traced at each call, to check its names.
        is_check = "trace" in event and details.get("fun_name") in ("draw", "<lambda>")
        if "/compile/" in event and not is_check:
            events.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert events == []


def slow(*values, **more):
    return pytest.param(*values, marks=pytest.mark.slow, **more)


def near(sampler, **options):
    return functools.partial(sampler, epsilon=EPSILON, distance="euclidean", **options)


@pytest.mark.parametrize(
    "fit",
    [
        pytest.param(near(jaxabc.rejection), id="rejection"),
        slow(near(jaxabc.smc), id="population"),
        slow(near(jaxabc.smc, method="moves"), id="moves"),
        slow(near(jaxabc.smc, proposal=lambda p: {"slope": dist.Normal(p["slope"])}), id="kernel"),
        slow(near(jaxabc.mcmc), id="mcmc"),
        slow(near(jaxabc.importance_sampling, proposal={"slope": dist.Normal(0, 2)}), id="given"),
        slow(lambda *args: jaxabc.adjust(near(jaxabc.rejection)(*args)), id="adjusted"),
        slow(functools.partial(jaxabc.infer, max_simulations=20_000), id="infer"),
    ],
)
def test_new_inputs_give_their_own_posterior_and_compile_nothing(fit):
    first = fit(KEY, MODEL, [1.0])
    assert_exact(first, 1, 0)
    str(first)
    with nothing_traced():
        second = fit(KEY, MODEL.replace(inputs=covariates(-2, 0.5)), [1.0])
        str(second)
    assert_exact(second, -2, 0.5)
    assert second.model.inputs["shift"] == 0.5


@pytest.mark.slow
def test_a_dependent_prior_is_surveyed_once_and_gaps_compile_once():
    class Prior:
        def sample(self, key):
            return {"slope": jax.random.normal(key)}

        def log_prob(self, params):
            return jax.scipy.stats.norm.logpdf(params["slope"])

    model, fit = Model(Prior(), line, inputs=covariates(1)), near(jaxabc.smc, missing="omit")
    fit(KEY, model, [1.0, None])
    with nothing_traced():
        posterior = fit(KEY, model.replace(inputs=covariates(3)), [1.0, None])
    assert_exact(posterior, 3, 0)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jaxabc.rejection, jaxabc.smc])
def test_inputs_are_mapped_over_and_each_posterior_keeps_its_own(sampler):
    def fit(shift):
        return near(sampler)(KEY, MODEL.replace(inputs=covariates(1, shift)), [1.0])

    batch = jax.vmap(fit)(jnp.array([0.0, 3.0]))
    for i, shift in enumerate([0, 3]):
        posterior = jax.tree.map(lambda leaf, i=i: leaf[i], batch)
        assert_exact(posterior, 1, shift)
    # The mean of y is shift + E(slope) = 3 − 1, with a variance of 1.5.
    replicas = jaxabc.checks.posterior_predictive(KEY, posterior, num_simulations=500)
    assert replicas.simulated.mean() == pytest.approx(2, abs=0.3)


def test_simulate_and_sweep_take_new_inputs_and_a_sweep_knows_its_own(tmp_path):
    table = jaxabc.simulate(KEY, MODEL, 50)
    jaxabc.sweep(KEY, MODEL, 50, tmp_path / "first")
    shifted = MODEL.replace(inputs=covariates(1, 5))
    assert shifted.inputs["shift"].dtype == np.int32  # Another type is another program.
    shifted = shifted.replace(inputs=covariates(1, 5.0))
    with nothing_traced():
        others = jaxabc.simulate(KEY, shifted, 50), jaxabc.sweep(KEY, shifted, 50, tmp_path / "b")
    for other in others:
        np.testing.assert_allclose(other.summaries, table.summaries + 5, atol=1e-5)
    alike = MODEL.replace(inputs={"x": [1.0, 0, 0, 0], "shift": 0.0})  # The same simulations.
    with pytest.raises(ValueError, match="different set of inputs"):
        jaxabc.sweep(KEY, alike, 60, tmp_path / "first")
    assert len(jaxabc.sweep(KEY, MODEL.replace(inputs=covariates(1)), 60, tmp_path / "first")) == 60


def test_a_checkpoint_knows_its_inputs(tmp_path):
    fit = near(jaxabc.rejection, checkpoint=tmp_path / "run")
    first = fit(KEY, MODEL, [1.0])
    with pytest.raises(ValueError, match="different set of inputs"):
        fit(KEY, MODEL.replace(inputs={"x": [1.0, 0, 0, 0], "shift": 0.0}), [1.0])
    again = fit(KEY, MODEL.replace(inputs=covariates(1)), [1.0])
    np.testing.assert_array_equal(again.samples["slope"], first.samples["slope"])


def test_inputs_are_copied_from_frames_and_lists_and_checked():
    x = np.arange(3, dtype=np.float32)
    model = MODEL.replace(inputs=(pd.DataFrame({"dose": x}), [[1, 2], [3, 4]], x, jnp.tanh, "a"))
    x[:] = 9
    frame, matrix, vector, *fixed = model.inputs
    assert frame["dose"].tolist() == vector.tolist() == [0, 1, 2] and matrix.shape == (2, 2)
    assert fixed == [jnp.tanh, "a"] and len(jax.tree.leaves(model)) == 3
    with pytest.raises(ValueError, match=r"inputs\['t'\] has values near"):
        MODEL.replace(inputs={"t": 1.7e9 + np.arange(10.0)})
    with pytest.raises(TypeError, match=r"inputs\['site'\] must hold numbers"):
        MODEL.replace(inputs=pd.DataFrame({"site": ["north", "south"]}))
    for wrong in (MODEL.replace(inputs=None), MODEL.replace(simulator=lambda key, params: 0)):
        with pytest.raises(ModelError, match="third argument"):
            wrong.signature()


@pytest.mark.slow
def test_other_shapes_a_changed_global_and_debugging_all_see_the_inputs():
    scale = [1.0]
    model = Model(
        {"a": dist.Normal()},
        lambda key, _, x: scale[0] * x + 0 * jaxabc.random.normal(key),
        inputs=[1.0],
    )
    assert jaxabc.simulate(KEY, model, 1).summaries.tolist() == [[1]]
    longer = model.replace(inputs=[2.0, 3.0])
    assert jaxabc.simulate(KEY, longer, 1, keep_data=True).summaries.tolist() == [[2, 3]]
    assert jaxabc.simulate(KEY, jax.tree.map(lambda x: x[1:], longer), 1).summaries.tolist() == [
        [3]
    ]
    scale[0] = 10.0
    assert jaxabc.simulate(KEY, model.replace(inputs=[4.0]), 1).summaries.tolist() == [[40]]
    with jax.disable_jit():
        assert jaxabc.simulate(KEY, longer, 1).summaries.tolist() == [[20, 30]]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rejection", "joint"])
def test_models_that_differ_in_their_inputs_are_chosen_between(method):
    def choose(shift):
        models = {"level": MODEL, "raised": MODEL.replace(inputs=covariates(1, shift))}
        return near(jaxabc.choose_model, method=method)(KEY, models, [0.0])

    choose(1.0)
    with nothing_traced():
        choice = choose(2.0)
    exact = 1 / (1 + np.exp(-1))  # y is N(0, 2) or N(2, 2).
    assert choice.probabilities["level"] == pytest.approx(exact, abs=0.06)


@pytest.mark.slow
def test_a_tables_posteriors_and_its_calibration_carry_the_inputs():
    table = jaxabc.simulate(KEY, MODEL, 20_000)
    batch = table.reject(np.array([[0.0], [1.0]]), num_samples=500)
    second = jax.tree.map(lambda leaf: leaf[1], batch)
    assert_exact(second, 1, 0)
    assert second.model.inputs["x"].tolist() == [0.25] * 4
    assert jaxabc.checks.calibration(jax.random.key(1), MODEL, table, adjust="linear").passed
    mapped = jax.vmap(lambda model: jaxabc.simulate(KEY, model, 3).summaries)(batch.model)
    np.testing.assert_allclose(mapped[1], table.summaries[:3], atol=1e-5)


@pytest.mark.slow
def test_an_augmented_state_gets_the_inputs():
    class Noise:
        moves_per_sweep = 1

        def init(self, key, params, inputs):
            return jax.random.normal(key, (2,))

        def data(self, params, latent, inputs):
            return params["slope"] * inputs["x"].sum() + inputs["shift"] + latent

        def move(self, key, params, latent, step, inputs):
            jump = jax.random.normal(key, (3,))
            new = latent + 0.1 * jump[1:] - jump[0] * inputs["x"].sum()
            return {"slope": params["slope"] + jump[0]}, new, (latent[0] ** 2 - new[0] ** 2) / 2

    model = MODEL.replace(augmented=Noise()).replace(inputs=covariates(2, 0.5))
    assert_exact(near(jaxabc.mcmc)(KEY, model, [1.0]), 2, 0.5)
