import itertools
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from benchmarks.known_posteriors import CASES, linear
from jaxabc import JaxabcWarning, SamplingError, random
from jaxabc.analysis.fitting.conditional import Conditional, Family
from jaxabc.analysis.fitting.novelty import is_isolated
from jaxabc.analysis.fitting.transport import Transport
from jaxabc.analysis.inference import rounds, weighting
from jaxabc.analysis.inference.ranks import RankDistance
from jaxabc.analysis.inference.tempering import Proposal
from tests.analysis import normal
from tests.engine.test_padding import COUNTED, LANES

pytestmark = pytest.mark.filterwarnings("error::jaxabc.JaxabcWarning")
KEY = jax.random.key(0)
WEIGHTS = st.lists(st.floats(1e-6, 1e6), min_size=2, max_size=60).map(np.array)


def infer(model, observed, budget=30_000, key=KEY, **options):
    return jaxabc.infer(key, model, observed, max_simulations=budget, progress=False, **options)


def test_a_stray_outweighs_every_unmoved_draw_and_nearly_every_moved_one():
    before = np.linspace(0, 1, 200)
    after = np.append(before[:-2] / 2, [0.9, 5])
    assert np.flatnonzero(weighting.strays(before, after)).tolist() == [199]
    assert not weighting.strays(before, 2 * before + 9).any()
    assert not weighting.strays(6 * before, after).any()


@given(WEIGHTS, st.integers(1, 60))
def test_thinning_keeps_the_total_weight_and_repeats_no_row(weights, count):
    rows, kept = weighting.thin(np.random.default_rng(0), weights, count)
    assert len(set(rows)) == len(rows) == min(count, len(weights))
    assert kept.sum() == pytest.approx(weights.sum())


def test_thinning_has_no_bias():
    rng, weights, totals = np.random.default_rng(0), np.array([9.0, 1, 2, 0, 3, 1]), np.zeros(6)
    for _ in range(4000):
        rows, kept = weighting.thin(rng, weights, 3)
        totals[rows] += kept / 4000
    np.testing.assert_allclose(totals, weights, atol=0.12)


def test_only_an_outlying_weight_is_capped():
    weights, share = weighting.capped(np.append(np.zeros(999), 50.0))
    assert share == 0.001 and weights.max() == pytest.approx(weighting.LARGEST_WEIGHT / 1000)
    assert weighting.capped(np.linspace(0, 2, 1000))[1] == 0


def test_a_proposal_covers_each_mode_and_knows_its_density():
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.normal(-3, 0.1, (1800, 1)), rng.normal(4, 0.1, (200, 1))])
    proposal = Proposal.around(rng, points, np.ones(2000), rng.normal(0, 100, (2000, 1)))
    draws, grid = proposal.sample(rng, 20_000, np.float32)[:, 0], np.linspace(-8, 8, 4001)
    cumulative = np.cumsum(np.exp(proposal.log_prob(grid[:, None]))) * 0.004
    assert stats.kstest(draws, lambda x: np.interp(x, grid + 0.002, cumulative)).pvalue > 1e-3
    assert 0.2 < np.mean(draws > 0) < 0.4 and 0.16 < draws[draws < 0].std() < 0.25


@pytest.mark.slow
def test_transport_carries_one_mixture_onto_another():
    rng, family = np.random.default_rng(0), Family(3, components=2, correlated=True)
    start = (rng.normal(size=(500, 1)), rng.normal(size=(500, 3)), np.ones(500))
    network = Conditional.start(rng, family, *start, hidden=(4,))
    last = [0.4 * rng.normal(size=x.shape).astype("f") for x in network.layers[-1]]
    network = network.replace(layers=[network.layers[0], tuple(last)])
    here, there = (Transport.to(rng, network, np.array([x], "f")) for x in (-1.5, 1.5))

    def sample(at):
        chosen = (rng.random(4000) > np.exp(at.mixture.log_weights[0, 0])).astype(int)
        noise = np.linalg.solve(at.factors[chosen], rng.normal(size=(4000, 3, 1)))[..., 0]
        return network.trend.targets(at.inputs, at.mixture.means[:, chosen, 0].T + noise)

    def worst_p_value(first, second):
        return stats.ks_2samp(first @ directions, second @ directions).pvalue.min()

    directions, draws, wanted = rng.normal(size=(3, 8)), sample(here), sample(there)
    summaries = np.full((4000, 1), -1.5, "f")
    assert worst_p_value(draws, wanted) < 1e-6
    assert worst_p_value(there.move(summaries, draws), wanted) > 1e-4
    np.testing.assert_allclose(here.move(summaries, draws), draws, atol=2e-3)
    distances = jax.jit(Transport.distances)(here, np.array([[-1.5], [-1.0], [1.5]], "f"))
    assert distances[0] < 1e-4 < distances[1] < distances[2]


@pytest.fixture(scope="module")
def result():
    return infer(normal.MODEL, normal.OBSERVED)


def test_it_finds_the_exact_posterior_within_its_budget(result):
    normal.assert_matches(result, normal.exact())
    assert result.num_simulations == 30_000 and result.status == jaxabc.Status.SUCCESS
    assert result.samples["mu"].shape == (3000,) and result.ess > 2400
    assert result.distances.max() <= result.epsilon


def test_it_says_what_it_chose_and_can_be_saved(result, tmp_path):
    result.save(tmp_path / "result")
    text = repr(jaxabc.load(tmp_path / "result"))
    assert all(choice in text for choice in ("pilot", "summaries and adjustment", "tolerance"))


def test_a_key_decides_the_result_whatever_the_clock(result, monkeypatch):
    ticks = itertools.count()
    erratic = types.SimpleNamespace(monotonic=lambda: next(ticks) ** 1.5)
    monkeypatch.setattr(rounds, "time", erratic)
    again = infer(normal.MODEL, normal.OBSERVED)
    np.testing.assert_array_equal(again.samples["mu"], result.samples["mu"])


def test_the_error_of_a_mean_is_printed_and_covers_the_truth(result):
    assert "mean_se" in repr(result) and result.verdict == ()
    for name, (mean, sd) in normal.exact().items():
        assert sd / result.ess**0.5 * 0.9 < result.mean_se(name) < 0.15 * sd
        assert abs(result.mean(name) - mean) < 4 * result.mean_se(name)


def test_leaving_a_plateau_comes_out_nearer_than_any_other_change():
    reference = np.column_stack([np.repeat([0.0, 5.0], [90, 10]), np.linspace(0, 1, 100)])
    distance = RankDistance(reference, np.array([1.0, 0.5]))
    on, off, same = distance(np.array([[0.0, 0.5], [5.0, 1.0], [1.0, 0.5]]))
    assert (on, off, same) == pytest.approx((0.9, 0.6, 0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
@pytest.mark.parametrize("budget", [600, 5000])
def test_the_simulator_runs_as_often_as_the_budget_says(budget):
    LANES.clear()
    assert infer(COUNTED, [0.5], budget).num_simulations == budget
    assert budget <= sum(LANES) <= 1.1 * budget


@pytest.mark.slow
def test_the_errors_of_the_means_cover_the_spread_between_keys():
    case = CASES["location and scale"]()
    fits = [infer(case.model, case.observed, 20_000, key) for key in jax.random.split(KEY, 8)]
    spread = np.std([fit.mean("x") for fit in fits], axis=0, ddof=1)
    stated = np.mean([fit.mean_se("x") for fit in fits], axis=0)
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], 7) / 7)
    assert np.all(spread < high * stated) and np.all(spread > low * stated / 3)


@pytest.mark.slow
def test_a_posterior_a_thousand_times_narrower_than_the_prior_in_15_dimensions():
    case = linear(15, 20, 500.0)
    assert np.median(case.sd) < 0.5
    normal.assert_matches(infer(case.model, case.observed, 100_000), {"x": case[2:]}, slack=0.1)


@pytest.mark.slow
def test_a_missing_summary_can_be_left_out():
    posterior = infer(normal.MODEL, [np.nan, normal.OBSERVED[1]], missing="omit")
    assert posterior.info.summary_names == ("log_sd",)
    normal.assert_matches(posterior, {"mu": (0, 2)}, slack=0.05)


def test_an_observation_off_a_thin_sheet_of_simulations_is_isolated():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, 3100)
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.02, (3100, 2))
    assert is_isolated(ring[100:], np.array([0.6, 0.6]))
    assert sum(is_isolated(ring[100:], row) for row in ring[:30]) <= 3


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match=r"model\.summarize"):
        infer(normal.MODEL, normal.DATA)
    with pytest.raises(ValueError, match="at least 500"):
        infer(normal.MODEL, normal.OBSERVED, 100)
    with pytest.raises(TypeError, match=r"jax\.jit"):
        jax.jit(lambda key: infer(normal.MODEL, normal.OBSERVED, key=key))(KEY)


@pytest.mark.slow
def test_a_small_budget_gives_more_distinct_draws_than_simulations(result):
    short = infer(normal.MODEL, normal.OBSERVED, 1000, num_samples=5000)
    draws = next(iter(short.samples.values()))
    assert short.diagnostics["learned"] and short.num_simulations == 1000
    assert len(np.unique(draws)) > 4990 and short.ess > 4000
    for name in normal.MODEL.parameter_names:
        gap = short.mean(name) - result.mean(name)
        assert abs(gap) < 4 * np.hypot(short.mean_se(name), result.mean_se(name))


@pytest.mark.slow
def test_a_budget_too_small_for_draws_that_must_be_simulations_is_reported():
    def simulate(key, params):
        return params["mu"] + random.normal(key, 500)

    # No network gives so long a record, so each draw needs a simulation of its own.
    model = jaxabc.Model({"mu": dist.Normal()}, simulate, lambda x: x[0], lambda x: {"path": x})
    with pytest.warns(JaxabcWarning, match="max_simulations"):
        short = infer(model, [0.5], 1000, num_samples=5000)
    assert short.status == jaxabc.Status.MAX_SIMULATIONS and short.ess < 1000
    assert not short.diagnostics["learned"]


@pytest.mark.slow
def test_the_clock_ends_a_run(result):
    began = time.monotonic()
    timed = infer(normal.MODEL, normal.OBSERVED, None, max_seconds=10)
    assert time.monotonic() - began < 30
    normal.assert_matches(timed, normal.exact())


@pytest.mark.slow
def test_integers_stay_integers_and_records_follow():
    def simulate(key, params):
        return (
            random.binomial(key, params["n"], params["p"]),
            params["n"] * params["p"],
            params["n"],
        )

    prior = {"n": dist.DiscreteUniform(1, 20), "p": dist.Beta(8.0, 8.0)}
    model = jaxabc.Model(
        prior, simulate, lambda x: x[0], lambda x: {"mean": x[1], "twice": 2 * x[2]}
    )
    posterior = infer(model, [5])
    n = np.arange(1, 21)
    mass = stats.betabinom.pmf(5, n, 8, 8) / stats.betabinom.pmf(5, n, 8, 8).sum()
    mean, sd = mass @ n, np.sqrt(mass @ n**2 - (mass @ n) ** 2)
    normal.assert_matches(posterior, {"n": (mean, sd), "twice": (2 * mean, 2 * sd)})
    assert posterior.samples["n"].dtype.kind == "i" and posterior.samples["n"].min() >= 5
    assert posterior.mean("mean") == pytest.approx(mass @ (n * 13 / (16 + n)), abs=0.2)


@pytest.mark.slow
def test_modes_keep_their_shares_despite_invalid_simulations():
    def simulate(key, params):
        value = params["x"] ** 2 + 0.1 * random.normal(key)
        return jnp.where(params["x"] > 2.5, jnp.nan, value)

    with pytest.warns(JaxabcWarning, match="invalid"):
        posterior = infer(jaxabc.Model({"x": dist.Normal(0.5, 1.0)}, simulate), [2.0])
    x = np.linspace(-3, 2.5, 20_001)
    mass = stats.norm.pdf(x, 0.5) * stats.norm.pdf(2, x**2, 0.1)
    share = np.sum(posterior.weights * (posterior.samples["x"] > 0))
    assert share == pytest.approx(
        mass[x > 0].sum() / mass.sum(), abs=4 * 0.4 / float(posterior.ess) ** 0.5
    )
    assert np.all(np.abs(np.abs(posterior.samples["x"]) - 2**0.5) < 0.25)


@pytest.mark.slow
def test_a_dirichlet_prior_against_its_bound():
    def simulate(key, params):
        return dist.Multinomial(30, params["p"]).sample(key)

    posterior = infer(jaxabc.Model({"p": dist.Dirichlet(jnp.ones(3))}, simulate), [22, 8, 0])
    mean = np.array([23, 9, 1]) / 33
    normal.assert_matches(posterior, {"p": (mean, np.sqrt(mean * (1 - mean) / 34))}, slack=0.05)


@pytest.mark.slow
def test_scales_far_apart_among_useless_summaries():
    def simulate(key, params):
        noise = random.normal(key, 32)
        seen = [params["tiny"] + 1e-14 * noise[0], params["huge"] + 1e7 * noise[1]]
        return jnp.concatenate([jnp.array([*seen, seen[0], 7.0]), noise[2:]])

    prior = {"tiny": dist.Normal(0, 1e-12), "huge": dist.Normal(0, 1e9)}
    posterior = infer(jaxabc.Model(prior, simulate), [5e-13, -3e8, 5e-13, 7, *[0.5, -0.5] * 15])
    normal.assert_matches(posterior, {"tiny": (5e-13, 1e-14), "huge": (-3e8, 1e7)}, slack=0.05)


@pytest.mark.slow
def test_an_impossible_observation_and_a_broken_model_are_reported():
    model = jaxabc.Model(
        {"x": dist.Uniform(0, 1)}, lambda key, p: p["x"] + 0.1 * random.normal(key)
    )
    with pytest.warns(JaxabcWarning) as caught:
        posterior = infer(model, [5.0], 10_000)
    assert any("outside the simulated" in str(warning.message) for warning in caught)
    assert np.all((posterior.samples["x"] >= 0) & (posterior.samples["x"] <= 1))
    with pytest.raises(SamplingError, match=r"NaN or infinity, as at \{'x'"):
        infer(model.replace(summary=lambda x: x * jnp.nan), [0.5])


@pytest.mark.slow
def test_double_precision():
    with jax.enable_x64():
        posterior = infer(normal.MODEL, normal.OBSERVED)
        assert posterior.samples["mu"].dtype == np.float64
        normal.assert_matches(posterior, normal.exact())


@pytest.mark.slow
def test_it_is_calibrated_on_a_model_without_a_likelihood():
    """The g-and-k distribution, summarised by its octiles."""

    def simulate(key, p):
        z = random.normal(key, 50)
        values = p["a"] + p["b"] * (1 + 0.8 * jnp.tanh(p["g"] * z / 2)) * (1 + z**2) ** p["k"] * z
        return jnp.sort(values)[5::6]

    prior = {"a": dist.Normal(0, 3), "b": dist.LogNormal(0, 0.5), "g": dist.Uniform(0, 3)}
    model = jaxabc.Model({**prior, "k": dist.Uniform(0, 1)}, simulate)

    def sampler(key, model, observed):
        return infer(model, observed, 10_000, key, num_samples=200)

    found = jaxabc.checks.calibration(KEY, model, sampler, num_datasets=50, batched=False)
    assert found.passed and found.contraction[0] > 0.95
