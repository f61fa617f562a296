"""`init` and `step` under a user's own loops, against exact posteriors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.sharding import Mesh, PartitionSpec
from scipy import stats

import jaxabc
from jaxabc import algorithms
from tests.samplers.known import (
    AWKWARD,
    AWKWARD_OBSERVED,
    MIXED,
    MIXED_OBSERVED,
    NORMAL,
    normal_answer,
)

KEY, EPSILON = jax.random.key(0), 0.1
MEAN, SD, LOG_EVIDENCE = normal_answer(1.5, EPSILON)
POPULATIONS = ["rejection", "population", "moves"]
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def run(algorithm, steps, key, *start):
    keys = jax.random.split(key, steps + 1)
    first = algorithm.init(keys[0], *start)
    return jax.lax.scan(lambda state, key: algorithm.step(key, state), first, keys[1:])


def quickly(function, *args):
    options = {"xla_backend_optimization_level": 0}
    return jax.jit(function).lower(*args).compile(compiler_options=options)(*args)


def last_states(chain, count, steps, start):
    return quickly(
        jax.vmap(lambda key: run(chain, steps, key, start)), jax.random.split(KEY, count)
    )


def drifting(params):
    return {"mu": dist.Normal(params["mu"] + 0.2, 0.5)}


@pytest.mark.parametrize("proposal", [None, drifting, slow("posterior")])
def test_independent_chains_end_at_the_posterior(proposal):
    if proposal == "posterior":
        proposal = jaxabc.rejection(KEY, NORMAL, [1.5], epsilon=0.3)
    chain = algorithms.metropolis(NORMAL, {"x": 1.5}, epsilon=EPSILON, proposal=proposal)
    states, info = last_states(chain, 500, 400, {"mu": 1})
    draws = np.asarray(states.params["mu"])
    assert abs(draws.mean() - MEAN) < 4.5 * SD / 500**0.5
    assert abs(draws.std() / SD - 1) < 4.5 / 1000**0.5
    assert np.all(states.distance <= EPSILON) and 0.02 < info.is_accepted.mean() < 0.3
    np.testing.assert_allclose(states.summaries[:, 0], draws + states.records["noise"], atol=1e-5)


@pytest.mark.slow
def test_a_chain_over_integers_a_simplex_and_a_point_mass():
    chain = algorithms.metropolis(MIXED, MIXED_OBSERVED, epsilon=0)
    start = {"trials": 10, "shares": [0.6, 0.3, 0.1], "effect": 0.0}
    # One step in 200 is accepted, and the start is forgotten by a factor of e in some 6,000.
    params = last_states(chain, 400, 30_000, start)[0].params
    trials = np.arange(1, 21)
    chances = stats.binom.pmf(5, trials, 0.5)
    mean = np.average(trials, weights=chances)
    sd = np.average((trials - mean) ** 2, weights=chances) ** 0.5
    assert (
        params["trials"].dtype.kind == "i" and abs(params["trials"].mean() - mean) < 4.5 * sd / 20
    )
    assert abs(params["shares"][:, 0].mean() - 0.6) < 4.5 * stats.beta.std(6, 4) / 20
    zero = stats.norm.sf(1) / (stats.norm.sf(1) + stats.norm.sf(2**-0.5))
    assert abs(np.mean(params["effect"] == 0) - zero) < 4.5 * 0.5 / 20


@pytest.mark.parametrize("name", POPULATIONS)
def test_a_population_has_the_posterior_and_its_evidence(name):
    algorithm = getattr(algorithms, name)(NORMAL, [1.5], epsilon=EPSILON, num_samples=600)
    state, info = quickly(functools.partial(run, algorithm, 6), KEY)
    posterior = jaxabc.Posterior.from_draws(state.params, state.weights, model=NORMAL)
    ess = float(posterior.ess) / (2 if name == "moves" else 1)
    assert state.epsilon == pytest.approx(EPSILON) and info.is_complete[-1] and ess > 200
    assert abs(posterior.mean("mu") - MEAN) < 4.5 * SD / ess**0.5
    assert abs(posterior.std("mu") / SD - 1) < 4.5 / (2 * ess) ** 0.5
    assert abs(state.log_evidence - LOG_EVIDENCE) < 4.5 * state.log_evidence_se < 0.6
    assert state.num_simulations == 600 + info.num_simulations.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", POPULATIONS)
def test_without_a_tolerance_the_distance_scales_itself(name):
    algorithm = getattr(algorithms, name)(AWKWARD, AWKWARD_OBSERVED, num_samples=300)
    steps = 300 if name == "rejection" else 6
    state, info = jax.jit(functools.partial(run, algorithm, steps))(KEY)
    posterior = jaxabc.Posterior.from_draws(state.params, state.weights)
    assert abs(posterior.mean("tiny") - 1e-13) < 1e-14 and posterior.std("tiny") < 3e-14
    assert 0.05 < info.num_invalid.sum() / info.num_simulations.sum() < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("name", ["metropolis", *POPULATIONS])
def test_vmap_and_shard_map_give_what_one_run_gives(name):
    def fit(key, observed, epsilon):
        size = {} if name == "metropolis" else {"num_samples": 50}
        algorithm = getattr(algorithms, name)(NORMAL, observed, epsilon=epsilon, **size)
        return run(algorithm, 30 if name == "metropolis" else 2, key)[0].params["mu"]

    args = (jax.random.split(KEY, 2), jnp.array([[0.0], [1.0]]), jnp.array([1.0, 0.7]))
    parts = PartitionSpec("runs")
    mesh = Mesh(jax.devices()[:1], ("runs",))
    sharded = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=parts, out_specs=parts)
    alone = quickly(fit, *(x[1] for x in args))
    np.testing.assert_allclose(quickly(sharded, *args)[1], alone, atol=1e-3)


@pytest.mark.slow
def test_a_generation_that_cannot_be_paid_for_changes_nothing():
    options = {"epsilon": [1e-7], "num_samples": 50, "max_simulations": 500}
    state, info = quickly(
        functools.partial(run, algorithms.population(NORMAL, [1.5], **options), 1), KEY
    )
    assert not info.is_complete[0] and state.epsilon == np.inf and state.num_simulations == 550


@pytest.mark.slow
def test_an_augmented_model_moves_its_own_state():
    model = jaxabc.models.sequences(8, 50)
    observed = jaxabc.simulate(KEY, model, 1).summaries[0]
    states, info = last_states(algorithms.metropolis(model, observed, epsilon=1e3), 4, 50, None)
    assert info.is_accepted.mean() > 0.2 and np.isfinite(states.records["tmrca"]).all()


def test_wrong_arguments_are_named():
    chain = algorithms.metropolis(NORMAL, [1.5], epsilon=1, proposal=drifting)
    with pytest.raises(ValueError, match="a value for"):
        chain.init(KEY, {"mean": 0.0})
    with pytest.raises(ValueError, match="vmap for several"):
        chain.init(KEY, {"mu": np.zeros(3)})
    with pytest.raises(ValueError, match="fixed distance"):
        algorithms.metropolis(NORMAL, [1.5], epsilon=1, distance=jaxabc.distances.scaled())


def test_a_posterior_from_draws_is_printed_saved_and_adjusted(tmp_path):
    rng = np.random.default_rng(0)
    mu = rng.normal(size=4000)
    x = mu + rng.normal(0, 0.3, 4000)
    posterior = jaxabc.Posterior.from_draws({"mu": mu}, np.exp(mu))
    assert abs(posterior.mean("mu") - 1) < 4.5 * 2**0.5 / float(posterior.ess) ** 0.5
    posterior.save(tmp_path / "own.npz")
    assert str(jaxabc.load(tmp_path / "own.npz")) == str(posterior)
    whole = jaxabc.Posterior.from_draws({"mu": mu}, model=NORMAL, summaries=x, observed=[1.5])
    assert abs(jaxabc.adjust(whole).mean("mu") - 1.5 / 1.09) < 0.03
    for wrong, message in [
        ({"weights": -(mu**2)}, "not logarithms"),
        ({"weights": mu[:3]}, "a row"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxabc.Posterior.from_draws({"mu": mu}, **wrong)
    with pytest.raises(ValueError, match="reshape"):
        jaxabc.Posterior.from_draws({"mu": mu.reshape(4, -1)}, model=NORMAL)
