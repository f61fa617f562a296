import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Status
from jaxabc.samplers.sis import stages as sis_stages
from jaxabc.samplers.sis.lookahead import Pace
from tests.samplers import ladder as toy
from tests.samplers.ladder import exact, ladder, masses, run

RESTS = np.array([0.2, 0.3, 0.35, 0.9])


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"resample": "never"}, {"resample": "steps", "every": 3, "cv2_bound": 0.3}]
)
def test_every_schedule_finds_the_constant_and_the_expectations(options):
    result = run(**options)
    assert result.status == Status.SUCCESS
    assert (result.num_resamplings > 0) == (options.get("resample") != "never")
    assert abs(result.estimate - exact()) < 4 * result.estimate_se < 0.25 * exact()
    assert np.exp(result.log_weights).mean() == pytest.approx(np.exp(result.log_estimate), rel=1e-4)
    shares, rest = masses() / exact(), np.array([0.3, 0.15])
    mean, se = result.expectation(lambda state: {"rests": state["rests"], "keen": state["keen"]})
    assert abs(mean["keen"] - shares[1]) < 4 * se["keen"] < 0.1
    assert abs(mean["rests"] - shares @ (toy.RUNGS * rest / (1 - rest))) < 4 * se["rests"] < 0.5


def test_particles_are_resampled_exactly_where_cv2_exceeds_the_bound():
    result = run(cv2_bound=0.7)
    assert len(result.cv2) == result.num_stages == toy.RUNGS
    np.testing.assert_array_equal(result.resampled, [*(result.cv2[:-1] > 0.7), False])
    assert 0 < result.num_resamplings == result.resampled.sum() < toy.RUNGS - 1
    unbounded = run(cv2_bound=np.inf)
    weights = np.asarray(unbounded.weights, float)
    assert unbounded.num_resamplings == 0
    assert unbounded.cv2[-1] == pytest.approx(weights.var(ddof=1) / weights.mean() ** 2, rel=1e-3)


@pytest.mark.parametrize(
    "scheme",
    [
        "systematic",
        pytest.param("multinomial", marks=pytest.mark.slow),
        pytest.param("stratified", marks=pytest.mark.slow),
        pytest.param("residual", marks=pytest.mark.slow),
    ],
)
def test_estimates_are_unbiased_and_their_errors_true_after_resampling(scheme):
    runs = 600

    def one(key):
        result = jaxabc.sis(key, ladder(), num_particles=250, cv2_bound=0.0, scheme=scheme)
        return result, result.expectation(lambda state: state["keen"])

    result, keen = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(1), runs))
    assert np.all(result.num_resamplings == toy.RUNGS - 1)
    assert abs(result.estimate.mean() - exact()) < 4 * result.estimate.std() / np.sqrt(runs)
    for value, se in ((result.estimate, result.estimate_se), keen):
        # Four standard errors of an sd, and a twentieth for the estimator's bias at this size.
        ratio = np.sqrt(np.mean(np.square(se))) / value.std()
        assert abs(ratio - 1) < 4 / np.sqrt(2 * runs) + 0.05
    as_if_independent = np.sqrt(result.cv2[:, toy.RUNGS - 1].mean() / 250) * exact()
    assert as_if_independent < 0.5 * result.estimate.std()


@pytest.mark.slow
def test_a_key_decides_the_result_at_any_batch_size_and_inside_jit():
    reference = run(3)
    assert_same(reference, run(3, batch_size=37))
    assert run(4).log_estimate != reference.log_estimate
    # NumPy and XLA round differently, which in float32 can change a particle that is resampled.
    with jax.enable_x64(True):
        fit = jax.jit(lambda key, rest: jaxabc.sis(key, ladder(rest=rest), num_particles=4000))
        traced, kept = fit(jax.random.key(3), 0.3), slice(toy.RUNGS)
        assert_same(run(3), traced.replace(cv2=traced.cv2[kept], resampled=traced.resampled[kept]))


@pytest.mark.slow
def test_several_devices_give_the_same_result():
    code = (
        "from tests.samplers.ladder import run;"
        "print(*(run(3, num_particles=4001, devices=n).log_estimate for n in (1, 3)))"
    )
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    options = {"env": environment, "cwd": Path(__file__).parents[2], "text": True}
    one, three = map(
        float, subprocess.check_output([sys.executable, "-c", code], **options).split()
    )
    assert one == pytest.approx(three, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"process": ladder(0.55, 0.45, 60), "cv2_bound": 2},
        {"process": ladder(0.5, 0.4, 30), "cv2_bound": np.inf, "max_steps": 70},
        {"process": ladder(0.5, 0.0, 30)},
        {"process": ladder(0.55, 0.45, 30), "resample": "steps", "every": 2},
    ],
)
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_looking_ahead_changes_nothing(options, monkeypatch):
    def forced(skipped):
        def accepts(pace, *seen):
            stands = decide(pace, *seen)
            pace.skipped = skipped if stands else pace.skipped
            return stands

        monkeypatch.setattr(Pace, "accepts", accepts)
        return run(**options)

    decide = Pace.accepts
    assert_same(forced(0), forced(7))


def test_new_keys_parameters_and_schedules_compile_nothing():
    run()
    compiled = []

    def listen(event, seconds, **_):
        compiled.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run(5, ladder(0.6, 0.2, 5), cv2_bound=2, resample="steps", every=4, max_steps=500)
        assert not compiled
        jax.jit(lambda x: x + 1)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_functions_may_close_over_values_that_vmap_traces():
    def estimate(rest):
        process = ladder().replace(
            step=lambda key, params, state: toy.step(key, {**params, "rest": rest}, state)
        )
        result = jaxabc.sis(jax.random.PRNGKey(0), process, num_particles=1000)
        return result.estimate, result.estimate_se

    found, se = jax.vmap(estimate)(jnp.array(RESTS[:3]))
    assert np.all(np.abs(found - exact(rest=RESTS[:3])) < 4 * se)


@pytest.mark.slow
def test_mcmc_takes_sis_as_its_likelihood():
    model = jaxabc.Model(
        {"rest": dist.Uniform(0.0, 0.5)}, lambda key, params: jax.random.normal(key)
    )

    def likelihood(key, params):
        return jaxabc.sis(key, ladder(rest=params["rest"]), num_particles=64).log_estimate

    posterior = jaxabc.mcmc(
        jax.random.key(0), model, [0.0], likelihood=likelihood, num_chains=16, progress=False
    )
    rests = np.linspace(0, 0.5, 2001)
    mean = np.average(rests, weights=exact(rest=rests))
    assert abs(posterior.mean("rest") - mean) < 4 * posterior.std("rest") / np.sqrt(posterior.ess)


@pytest.mark.slow
def test_double_precision():
    with jax.enable_x64(True):
        result = run()
        assert result.log_estimate.dtype == np.float64
        assert abs(result.estimate - exact()) < 4 * result.estimate_se


def test_deaths_alone_bring_resampling():
    result = run(process=ladder(0.5, 0.0, 40))
    assert np.all(result.cv2 < 1e-6)
    assert abs(result.log_estimate - 40 * np.log(0.5)) < 4 * result.log_estimate_se < 1


@pytest.mark.slow
def test_a_long_run_keeps_the_start_of_its_history_and_its_tiny_estimate():
    result = run(process=ladder(0.01, 0.01, 1100))
    assert (result.num_stages, len(result.cv2)) == (1100, 1024)
    expected = np.logaddexp(*(1100 * np.log(0.01 / np.array([0.99, 0.995])))) - np.log(2)
    assert abs(result.log_estimate - expected) < 4 * np.sqrt(1100 * 1.5 / 4000)


def test_when_all_particles_die_the_result_says_so():
    with pytest.warns(JaxabcWarning, match="every particle ended with weight zero"):
        result = run(process=ladder(0.0, 0.0))
    assert (result.status, result.log_estimate, result.estimate) == (Status.ALL_DIED, -np.inf, 0)
    assert "weight zero" in repr(result)


def test_paths_that_reach_the_step_limit_are_counted():
    with pytest.warns(JaxabcWarning, match="reached the step limit"):
        result = run(resample="never", max_steps=14)
    chance = stats.binom.cdf(toy.RUNGS - 1, 14, 0.5)
    assert result.status == Status.STEP_LIMIT
    assert abs(result.num_truncated - 4000 * chance) < 4 * np.sqrt(4000 * chance * (1 - chance))
    assert np.sum(result.weights == 0) == result.num_truncated


def test_invalid_weights_are_counted_and_all_invalid_is_an_error():
    with pytest.warns(JaxabcWarning, match="NaN or infinite"):
        result = run(process=ladder(0.5, np.nan, 2), resample="never")
    assert result.num_invalid == np.sum(result.states["rests"] > 0) > 0
    assert abs(result.estimate - 0.25) < 4 * result.estimate_se
    with pytest.raises(jaxabc.SamplingError, match="Every path"):
        run(process=ladder(np.nan, np.nan))


def test_an_estimate_that_rests_on_a_few_paths_is_warned_of():
    with pytest.warns(JaxabcWarning, match="rests on about"):
        run(process=ladder(0.9, 0.05, 40), resample="never")


def test_the_clock_stops_even_one_endless_stage():
    run()
    with pytest.warns(JaxabcWarning, match="ran out of time"):
        result = run(0, ladder(0.5, 0.5, 10**9), resample="never", max_steps=2e9, max_seconds=0.2)
    assert result.status == Status.MAX_SECONDS
    assert np.isnan(result.log_estimate)


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, make_state = tmp_path / "run", sis_stages.State.__init__

    def interrupt(self, paths, ledger, status):
        if np.ndim(status) == 0 and hasattr(status, "item") and ledger.num_stages >= 4:
            raise KeyboardInterrupt
        make_state(self, paths, ledger, status)

    reference = run()
    with (
        monkeypatch.context() as patch,
        pytest.warns(JaxabcWarning, match="interrupted in stage [2-4]"),
    ):
        patch.setattr(sis_stages.State, "__init__", interrupt)
        assert run(checkpoint=path).status == Status.INTERRUPTED
    assert_same(reference, run(checkpoint=path))
    assert_same(reference, run(checkpoint=path))
    with pytest.raises(ValueError, match="different key"):
        run(1, checkpoint=path)
    with pytest.raises(ValueError, match="different process"):
        run(0, ladder(rest=0.31), checkpoint=path)


def test_a_curve_is_right_through_resampling_and_warns_where_it_is_not():
    with pytest.warns(JaxabcWarning, match=r"1 of 4 grid points \(rest = 0.9\)"):
        curve = jaxabc.likelihood_curve(
            jax.random.key(0), ladder(), {"rest": RESTS}, num_particles=4000, progress=False
        )
    assert curve.run.num_resamplings > 0
    np.testing.assert_array_equal(curve.trusted, [True, True, True, False])
    error = np.abs(curve.log_likelihood - np.log(exact(rest=RESTS)))
    assert np.all((error < 4 * curve.log_likelihood_se)[:3])
    assert curve.log_likelihood[1] == pytest.approx(float(run().log_estimate), abs=1e-4)
    assert curve.maximum["rest"] == pytest.approx(0.9)
    assert "an end of the grid" in repr(curve)
    assert "<table>" in curve._repr_html_()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"resample": "stopping_time"}, ValueError, "Did you mean 'stopping_times'"),
        ({"scheme": "sistematic"}, ValueError, "Did you mean 'systematic'"),
        ({"every": 10}, ValueError, 'add resample="steps"'),
        ({"cv2_bound": -1}, ValueError, "zero or more"),
        ({"num_particles": 0}, ValueError, "at least 1"),
        ({"num_particles": 1e12}, MemoryError, "several smaller runs"),
        ({"process": jaxabc.models.dirichlet_walk}, TypeError, "call it first"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda key, params, state: state}, "return state, log_weight"),
        ({"step": lambda key, params, state: (state, jnp.zeros(2))}, "single particle"),
        ({"step": lambda key, params, state: ({**state, "rung": 0.5}, 0.0)}, "as 0.0, not 0"),
        ({"done": None}, "must be a function"),
    ],
)
def test_badly_written_processes(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(process=ladder().replace(**changes))


@pytest.mark.parametrize(
    ("process", "grid", "message"),
    [
        (ladder(), {"rests": RESTS}, "Did you mean 'rest'"),
        (ladder(), {"rest": 0.3}, "must list values"),
        (ladder(), {"rest": RESTS, "climb": [0.5]}, "equally long"),
        (ladder().replace(log_density=None), {"rest": RESTS}, "give the Process a log_density"),
    ],
)
def test_bad_grids(process, grid, message):
    with pytest.raises(ValueError, match=message):
        jaxabc.likelihood_curve(jax.random.key(0), process, grid, num_particles=10)
