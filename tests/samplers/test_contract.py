"""What every ABC sampler must do."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, SamplingError, Status
from jaxabc.engine import programs
from jaxabc.engine.workers import Workers
from tests.samplers import known
from tests.samplers.known import NORMAL, SAMPLERS, assert_evidence, assert_moments, run

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.fixture(params=SAMPLERS)
def sampler(request):
    return request.param


def slow_for(*names):
    """Compiling takes most of the time, so the default suite has only some samplers' cases."""
    cases = [pytest.param(n, marks=[pytest.mark.slow] * (n in names)) for n in SAMPLERS]
    return pytest.mark.parametrize("sampler", cases)


def test_gives_the_exact_posterior_records_and_evidence(sampler):
    with warnings.catch_warnings():
        warnings.simplefilter("error", JaxabcWarning)
        posterior = run(sampler, 0, NORMAL, [1.5], epsilon=0.05)
    mean, sd, log_evidence = known.normal_answer(1.5, 0.05)
    assert_moments(posterior, "mu", mean, sd)
    assert_evidence(posterior, log_evidence)
    assert posterior.status == Status.SUCCESS
    assert list(posterior.samples) == ["mu", "noise"]
    assert len(posterior.weights) == 1000
    assert posterior.weights.sum() == pytest.approx(1, abs=1e-5)
    assert posterior.epsilon == np.float32(0.05)
    assert posterior.distances.max() <= posterior.epsilon
    total = posterior.samples["mu"] + posterior.samples["noise"]
    np.testing.assert_allclose(total, posterior.summaries[:, 0], atol=1e-5)


def test_the_evidences_error_covers_the_truth_at_its_stated_rate(sampler):
    exact, repeats = known.normal_answer(1.5, 0.2)[2], 25
    runs = [run(sampler, seed, NORMAL, [1.5], epsilon=0.2) for seed in range(repeats)]
    scores = np.array([(r.log_evidence - exact) / r.log_evidence_se for r in runs])
    assert abs(scores.mean()) < 4 / repeats**0.5
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], repeats)
    assert low < np.sum(scores**2) < high


@slow_for("rejection", "moves", "mcmc")
def test_integer_simplex_and_point_mass_priors_at_an_exact_match(sampler):
    posterior = run(sampler, 1, known.MIXED, known.MIXED_OBSERVED, epsilon=0)
    trials = np.arange(1, 21)
    mass = stats.binom.pmf(5, trials, 0.5) / 20
    mean = np.average(trials, weights=mass)
    assert_moments(posterior, "trials", mean, np.average((trials - mean) ** 2, weights=mass) ** 0.5)
    assert posterior.samples["trials"].dtype == jnp.int32
    assert posterior.samples["trials"].min() >= 5 and posterior.samples["trials"].max() <= 20

    exact = stats.dirichlet([6, 3, 1])
    for i in range(3):
        assert_moments(
            posterior, "shares", exact.mean()[i], exact.var()[i] ** 0.5, index=i, kurtosis=6
        )
    assert posterior.samples["shares"].min() >= 0
    np.testing.assert_allclose(posterior.samples["shares"].sum(axis=1), 1, atol=1e-5)

    at_atom, spread = stats.norm.sf(1) / 2, stats.norm.sf(2**-0.5) / 2
    share = at_atom / (at_atom + spread)
    found = posterior.weights @ (posterior.samples["effect"] == 0)
    assert abs(found - share) < 4.5 * (2 * share * (1 - share) / posterior.ess) ** 0.5
    picks = stats.dirichlet_multinomial.pmf([4, 2, 0], [2, 1, 1], 6)
    assert_evidence(posterior, np.log(mass.sum() * picks * (at_atom + spread)))
    assert posterior.distances.max() == 0


@slow_for("moves", "mcmc")
def test_awkward_scales_modes_bounds_and_invalid_draws_with_no_tolerance(sampler):
    with pytest.warns(JaxabcWarning) as caught:
        posterior = run(sampler, 2, known.AWKWARD, known.AWKWARD_OBSERVED, max_simulations=1e6)
    assert sum("invalid" in str(warning.message) for warning in caught) == 1
    assert 0.3e6 < posterior.num_simulations <= 1e6
    assert posterior.num_invalid / posterior.num_simulations == pytest.approx(0.1, abs=0.005)
    assert posterior.samples["huge"].min() >= 0
    # The reference is NumPy rejection at the scale and tolerance that the run chose: first for each
    # summary alone, since they are independent, and then for their distance.
    generator, count = np.random.default_rng(0), 2_000_000
    draws = [1e-13 * generator.normal(size=count), generator.normal(0.4, 1, count)]
    draws = np.stack([*draws, generator.uniform(0, 1e9, count)])
    gaps = np.stack([draws[0] - 1e-13, draws[1] ** 2 - 1, draws[2]])
    gaps += generator.normal(size=(3, count)) * np.array([[1e-14], [0.05], [1e8]])
    gaps /= np.asarray(posterior.distance.scale, float)[:3, None] * float(posterior.epsilon)
    alone = np.abs(gaps) <= 1
    order = np.argsort(~alone, axis=1, kind="stable")[:, : alone.sum(axis=1).min()]
    near = np.linalg.norm(np.take_along_axis(gaps, order, 1), axis=0) <= 1
    draws = np.take_along_axis(draws, order, 1)[:, near]
    assert draws[0].std() < 0.4e-13
    error = (2 / posterior.ess + 1 / near.sum()) ** 0.5
    for name, values in zip(posterior.samples, draws, strict=True):
        assert abs(posterior.mean(name) - values.mean()) < 4.5 * error * values.std()
        assert abs(posterior.std(name) / values.std() - 1) < 4.5 * error
    exact = np.log(0.9 * alone.mean(axis=1).prod() * near.mean())
    error = (posterior.log_evidence_se**2 + 2 / near.sum()) ** 0.5
    assert abs(posterior.log_evidence - exact) < 4.5 * error


def test_a_second_call_with_a_new_key_observation_and_tolerance_compiles_nothing(sampler):
    run(sampler, 0, NORMAL, [1.5], epsilon=0.2)
    events = []

    def listen(event, seconds, **details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run(sampler, 5, NORMAL, {"x": -1}, epsilon=0.3, max_simulations=5e6)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


@slow_for("mcmc")
def test_the_batch_size_changes_no_draw_and_no_count(sampler):
    usual = run(sampler, 3, NORMAL, [1.0], epsilon=0.2)
    other = run(sampler, 3, NORMAL, [1.0], epsilon=0.2, batch_size=13)
    assert other.num_simulations == usual.num_simulations
    np.testing.assert_allclose(other.samples["mu"], usual.samples["mu"], atol=1e-4)
    np.testing.assert_allclose(other.weights, usual.weights, rtol=1e-3)


@slow_for("moves", "mcmc")
def test_works_inside_jit_and_vmap(sampler):
    def fit(key, observed, epsilon):
        return SAMPLERS[sampler](key, NORMAL, observed, epsilon=epsilon, max_simulations=400_000)

    run("rejection", 0, NORMAL, [1.5], epsilon=0.2)  # Weeds out options that XLA lacks.
    keys = jax.vmap(jax.random.PRNGKey)(jnp.arange(3))
    cases = [(1.5, 0.2), (-1.0, 0.3), (0.01, 1e-9)]
    observed, epsilon = jnp.array(cases).T
    batch = jax.jit(jax.vmap(fit), compiler_options=programs._QUICK_OPTIONS)(
        keys, observed[:, None], epsilon
    )
    assert batch.mean("mu").shape == (3,)
    assert list(batch.status == Status.SUCCESS) == [True, True, False]
    assert batch.num_simulations.max() <= 400_000
    for i, case in enumerate(cases[:2]):
        one = jax.tree.map(lambda x, i=i: x[i], batch)
        mean, sd, log_evidence = known.normal_answer(*case)
        assert_moments(one, "mu", mean, sd)
        assert_evidence(one, log_evidence)


def test_an_unreachable_tolerance_ends_within_the_budget(sampler):
    options = {"epsilon": 1e-9, "max_simulations": 30_000}
    if sampler in ("rejection", "mcmc"):
        with pytest.raises(SamplingError, match=r"smallest distance seen was \d"):
            run(sampler, 0, NORMAL, [0.01], **options)
        return
    with pytest.warns(JaxabcWarning, match="stopped early"):
        posterior = run(sampler, 0, NORMAL, [0.01], **options)
    assert posterior.status == Status.MAX_SIMULATIONS
    assert posterior.num_simulations <= 30_000
    assert len(posterior.weights) == 1000
    assert_evidence(posterior, known.normal_answer(0.01, float(posterior.epsilon))[2])


@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_the_clock_ends_a_run_that_would_not(sampler):
    run(sampler, 0, NORMAL, [1.5], epsilon=0.2)
    with pytest.warns(JaxabcWarning, match="stopped early") as caught:
        posterior = run(sampler, 0, NORMAL, [1.5], max_seconds=1, **_long(sampler))
    assert posterior.status == Status.MAX_SECONDS
    assert any("max_seconds" in str(warning.message) for warning in caught)
    assert posterior.distances.max() <= posterior.epsilon


def _long(sampler):
    """Settings under which a run takes far longer than a test waits."""
    return {
        "rejection": {"epsilon": 0.003, "num_samples": 100_000},
        "population": {"epsilon": 1e-9},
        "moves": {"epsilon": 0.2, "num_moves": 10**7},
        "mcmc": {"epsilon": 0.2, "thin": 10**7},
    }[sampler] | {"max_simulations": 1e12}


def _interrupt_at(monkeypatch, call):
    """Makes the `call`-th piece of spread work meet Ctrl-C; gives the list of pieces seen."""
    spread, seen = Workers.on_threads, []

    def interrupted(self, *args):
        if not self.rehearsing:
            seen.append(args[0])
            if len(seen) == call:
                raise KeyboardInterrupt
        return spread(self, *args)

    monkeypatch.setattr(Workers, "on_threads", interrupted)
    return seen


@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
@pytest.mark.parametrize("share", [0.5, pytest.param(0.8, marks=pytest.mark.slow)])
def test_ctrl_c_keeps_the_work_and_a_checkpoint_resumes_it(sampler, share, tmp_path, monkeypatch):
    options = {"epsilon": 0.02}
    with monkeypatch.context() as patch:
        pieces = _interrupt_at(patch, 0)
        unbroken = run(sampler, 4, NORMAL, [1.5], **options)
    options["checkpoint"] = tmp_path / "run.checkpoint"
    with monkeypatch.context() as patch:
        _interrupt_at(patch, int(share * len(pieces)))
        partial = run(sampler, 4, NORMAL, [1.5], **options)
    assert partial.status == Status.INTERRUPTED
    assert 0 < partial.num_simulations < unbroken.num_simulations
    assert partial.distances.max() <= partial.epsilon
    for _ in range(2):  # A finished run gives the same again.
        resumed = run(sampler, 4, NORMAL, [1.5], **options)
        assert resumed.num_simulations == unbroken.num_simulations
        assert resumed.log_evidence == unbroken.log_evidence
        np.testing.assert_array_equal(resumed.samples["mu"], unbroken.samples["mu"])


SHIFTED = NORMAL.replace(prior={"mu": dist.Normal(0.1, 1)})


def test_a_checkpoint_refuses_another_run(sampler, tmp_path):
    options = {"epsilon": 0.2, "checkpoint": tmp_path / "run.checkpoint"}
    run(sampler, 0, NORMAL, [1.5], **options)
    before = options["checkpoint"].read_bytes()
    others = {"key": (1, NORMAL, [1.5]), "observation": (0, NORMAL, [1.4])}
    others |= {"model": (0, SHIFTED, [1.5])} if sampler == "rejection" else {}
    for what, arguments in others.items():
        with pytest.raises(ValueError, match=f"different {what}"):
            run(sampler, *arguments, **options)
    assert options["checkpoint"].read_bytes() == before


@slow_for("population", "mcmc")
def test_every_draw_invalid_is_a_prompt_error_with_an_example(sampler):
    def never(simulated, observed):
        return simulated[0] * jnp.nan

    with pytest.raises(SamplingError, match=r"All [\d,]{3,6} simulations were invalid.*'mu': "):
        run(sampler, 0, NORMAL, [1.5], epsilon=0.1, distance=never)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"observed": np.zeros(100)}, ValueError, "model.summarize"),
        ({"observed": [np.nan]}, ValueError, "NaN.*'x'"),
        ({"observed": {"xx": 1}}, ValueError, "Did you mean 'x'"),
        ({"observed": [0], "distance": "relative"}, ValueError, "'x' is zero"),
        ({"epsilon": -1}, ValueError, "zero or more"),
        ({"distance": "euclidian"}, ValueError, "Did you mean 'euclidean'"),
        ({"distance": jaxabc.distances.weighted([1, 2])}, ValueError, "there are 1 summaries"),
        ({"distance": lambda s, o: jnp.stack([s, o])}, ValueError, "one number"),
        ({"kernel": "gauss"}, ValueError, "Did you mean 'gaussian'"),
        ({"num_samples": 0}, ValueError, "num_samples"),
        ({"max_simulations": 10.5}, ValueError, "whole number"),
        ({"max_simulations": 10}, ValueError, "max_simulations"),
        ({"max_seconds": 0}, ValueError, "max_seconds"),
        ({"devices": 99}, ValueError, "JAX sees"),
        ({"num_sample": 10}, TypeError, "num_sample"),
        ({"num_samples": 1e11}, MemoryError, "jaxabc.sweep"),
        ({"key": 0}, TypeError, "jax.random.key"),
    ],
)
def test_bad_arguments_say_what_to_write(sampler, options, error, message):
    arguments = {"key": jax.random.key(0), "model": NORMAL, "observed": [1.5]} | options
    with pytest.raises(error, match=message):
        SAMPLERS[sampler](**arguments)
