"""Reaction networks against the master equation, and against hand-written C."""

import io
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxabc
from benchmarks import common, event_models
from jaxabc import models
from jaxabc.core.formulas import Formula
from jaxabc.models.reactions import exact
from jaxabc.models.reactions.network import sides

KEY, FIXED = jax.random.key(0), {"k": dist.Delta(0.7)}
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")


def rows(model, count):
    return np.asarray(jaxabc.simulate(KEY, model, count, progress=False).summaries)


def master(jumps, size):
    """The generator on 0, ..., size − 1, from (change, rate function) pairs."""
    generator = np.zeros((size, size))
    for x, (change, rate) in itertools.product(range(size), jumps):
        if 0 <= x + change < size:
            generator[x, x + change] += rate(x)
            generator[x, x] -= rate(x)
    return generator


def assert_law(draws, chances):
    """Pearson's test, with cells merged so that each expects 8 draws; the tails have their own."""
    cells = np.minimum(np.cumsum(chances) * len(draws) // 8, len(draws) // 8 - 1).astype(int)
    cells = np.unique(cells, return_inverse=True)[1]
    expected = np.bincount(cells, chances) * len(draws)
    found = np.bincount(cells[draws.astype(int)], minlength=len(expected))
    assert stats.chi2.sf(np.sum((found - expected) ** 2 / expected), len(expected) - 1) > 1e-4


ONE_SPECIES = {
    "dimers, batches and a saturating rate": (
        {"0 -> 3 X": 2, "2X -> 0": "k / 5", "X->": lambda n, p: 4 * n["X"] / (2 + n["X"])},
        [(3, lambda x: 2), (-2, lambda x: 0.14 * x * (x - 1) / 2), (-1, lambda x: 4 * x / (2 + x))],
    ),
    "birth and death": (
        {"X -> 2 X": 0.6, "X -> 0": "k"},
        [(1, lambda x: 0.6 * x), (-1, lambda x: 0.7 * x)],
    ),
    "trimers, and a rate that outlasts its reactant": (
        {"3 X -> 2 X": 0.05, "X -> ∅": "k + 0 * X", "X + X -> 4 X": 0.05},
        [
            (-1, lambda x: 0.05 * x * (x - 1) * (x - 2) / 6 + 0.7),
            (2, lambda x: 0.05 * x * (x - 1) / 2),
        ],
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * bool(i)) for i, name in enumerate(ONE_SPECIES)]
)
def test_the_law_is_that_of_the_master_equation(name):
    (reactions, jumps), times = ONE_SPECIES[name], [0, 0.05, 0.05, 1.0, 3.5]
    draws = rows(models.reactions(reactions, {"X": 10}, times, prior=FIXED), 40_000)
    assert np.all(draws[:, 0] == 10) and np.array_equal(draws[:, 1], draws[:, 2])
    for column in (1, 3, 4):
        assert_law(draws[:, column], linalg.expm(master(jumps, 150) * times[column])[10])


@slow
@pytest.mark.parametrize(
    ("name", "count", "parameters"),
    [("sir", 100_000, 2), ("predators", 6000, 3), ("oscillator", 128, 0)],
)
def test_the_laws_are_those_of_the_c_programs(name, count, parameters):
    text = common.run_yardstick("rows", name, count, source="events")
    other = np.loadtxt(io.StringIO(text), delimiter=",")[:, parameters:]
    own = rows(getattr(event_models, name)(), count)
    if name == "predators":
        other = np.hstack([other[:, 0::2], other[:, 1::2]])
    lost = [np.isnan(x).any(axis=1) for x in (own, other)]
    assert abs(lost[0].mean() - lost[1].mean()) <= 4.5 * (2 * lost[1].mean() / count) ** 0.5
    own, other = own[~lost[0]], other[~lost[1]]
    for level in (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999):
        edges = np.quantile(np.vstack([own, other]), level, axis=0)
        first, second = ((x <= edges).mean(axis=0) for x in (own, other))
        share = (first + second) / 2
        assert np.all(np.abs(first - second) <= 4.5 * (2 * share * (1 - share) / len(own)) ** 0.5)


@slow
def test_a_million_waits_do_not_drift():
    model = models.reactions({"0 -> X": 1e4}, {"X": 0}, [100], prior=FIXED, max_events=2e6)
    counts = rows(model, 256)[:, 0].astype(float)
    assert abs(counts.mean() - 1e6) < 4.5 * 1000 / 16 and abs(counts.std() / 1000 - 1) < 0.2


@slow
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_reaction_with_a_hundred_millionth_of_the_rate_has_its_chance(place, monkeypatch):
    """Every one of the 2**30 ticks is tried, each with its own rounding."""
    monkeypatch.setattr(exact, "threefry", lambda _, x: (x[0] << 2, x[0] * np.uint32(0x9E3779B9)))
    rates = [jnp.float32(0.3), jnp.float32(0.7)]
    rates.insert(place, jnp.float32(1e-8))

    @jax.jit
    def hits(start):
        return jnp.sum(exact.next_event(rates, None, start + jnp.arange(2**24))[0] == place)

    assert abs(sum(int(hits(i * 2**24)) for i in range(64)) - 2**30 * 1e-8) < 2


@slow
def test_starts_from_parameters_noise_and_the_limit_on_events():
    model = models.reactions(
        {"A -> B": "k"},
        {"A": "2 * n", "B": 0},
        [1.0],
        prior={"k": dist.Delta(0.7), "n": dist.Delta(10), "p": dist.Delta(0.25)},
        observe={"A": "A", "B": "B", "all": lambda n: n["A"] + n["B"], "blurred": "B"},
        noise={"A": "binomial", "all": ("poisson", 0.5), "blurred": ("normal", 2)},
        max_events=12,
    )
    assert model.summary_names == ("A[0]", "B[0]", "all[0]", "blurred[0]")
    draws, changed = rows(model, 20_000), stats.binom(20, 1 - np.exp(-0.7))
    stopped = np.isnan(draws[:, 0])
    assert stats.binomtest(stopped.sum(), 20_000, changed.sf(12)).pvalue > 1e-4
    left, made, total, blurred = draws[~stopped].T
    chances = changed.pmf(np.arange(13)) / changed.cdf(12)
    assert_law(made, chances)
    assert_law(left, stats.binom.pmf(np.arange(21)[:, None], 20 - np.arange(13), 0.25) @ chances)
    assert_law(total, stats.poisson.pmf(np.arange(60), 10))
    assert stats.kstest((blurred - made) / 2, "norm").pvalue > 1e-4


@slow
def test_noise_from_functions_and_a_rate_that_turns_negative():
    def network(rate=1, **options):
        return rows(
            models.reactions({"0 -> X": rate}, {"X": 5}, [0, 9], prior=FIXED, **options), 4000
        )

    first = network(noise=lambda counts, params: dist.Poisson(counts["X"] * params["k"]))[:, 0]
    assert_law(first, stats.poisson.pmf(np.arange(40), 3.5))
    assert np.all(network(noise=lambda key, counts, params: {"Y": -counts["X"]})[:, 0] == -5)
    assert np.isnan(network("65 - 10 * X")).all()


@slow
def test_tau_leaping_is_near_the_exact_law_and_never_negative():
    reactions = {"X -> 2 X": 0.2, "X -> 0": "k"}
    times = np.array([1, 4, 16, 30])
    model = models.reactions(reactions, {"X": 100_000}, times, prior=FIXED, method="tau_leaping")
    draws, growth = rows(model, 4000), np.exp(-0.5 * times)
    mean, variance = 1e5 * growth, 1e5 * 0.9 / -0.5 * growth * (growth - 1)
    assert draws.min() == 0
    assert np.all(np.abs(draws.mean(0) - mean) < 4.5 * (variance / 4000) ** 0.5 + 0.002 * mean)
    assert np.all(np.abs(draws.var(0) / variance - 1)[:3] < 0.03 + 4.5 * (2 / 4000) ** 0.5)


DECAY, SEEN = {"0 -> X": 3, "X -> 0": "k"}, np.array([9.0, np.nan, 6, 2])


def exact_likelihood(k):
    step = linalg.expm(master([(1, lambda x: 3), (-1, lambda x: k * x)], 50) * 0.5)
    mass = np.eye(50)[12]
    for x in SEEN:
        mass = mass @ step * (1 if np.isnan(x) else stats.poisson.pmf(x, np.arange(50)))
    return mass.sum()


def decay():
    prior = {"k": dist.Uniform(0, 4)}
    return models.reactions(DECAY, {"X": 12}, [0.5, 1, 1.5, 2], prior=prior, noise="poisson")


def test_the_filter_is_unbiased():
    estimate = models.reaction_likelihood(decay(), {"X": SEEN}, num_particles=20)
    found = np.exp(jax.jit(jax.vmap(estimate, (0, None)))(jax.random.split(KEY, 2000), {"k": 0.7}))
    assert abs(found.mean() - exact_likelihood(0.7)) < 4.5 * found.std() / 2000**0.5


@slow
def test_sis_and_mcmc_give_the_exact_likelihood_and_posterior():
    model, data = decay(), {"X": SEEN}
    result = jaxabc.sis(KEY, models.reaction_process(model, data, {"k": 0.7}), num_particles=20_000)
    assert abs(result.log_estimate - np.log(exact_likelihood(0.7))) < 4.5 * result.log_estimate_se

    def estimate(key, params):
        process = models.reaction_process(model, data, params)
        return jaxabc.sis(key, process, num_particles=30, history_length=4).log_estimate

    posterior = jaxabc.mcmc(KEY, model.prior, None, likelihood=estimate, num_samples=600)
    grid = np.linspace(0.01, 3.99, 200)
    mass = list(map(exact_likelihood, grid))
    mean = np.average(grid, weights=mass)
    sd = np.average((grid - mean) ** 2, weights=mass) ** 0.5
    assert abs(posterior.mean("k") - mean) < 4.5 * sd / posterior.ess**0.5
    assert abs(posterior.std("k") / sd - 1) < 4.5 / posterior.ess**0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reactions": {"X + -> 0": 1}}, "'X \\+ -> 0'"),
        ({"reactions": {"X = 0": 1}}, "Cannot read the reaction 'X = 0'"),
        ({"reactions": {"X <-> 0": 1}}, "as two"),
        ({"reactions": {"1.5 X -> 0": 1}}, "'1.5 X'"),
        ({"reactions": {"X -> Y": 1}}, "'X -> Y' has the species 'Y'"),
        ({"reactions": {"X -> 0": "kk"}}, "'X -> 0' is 'kk'.*Did you mean 'k'"),
        ({"reactions": {"X -> 0": "k.real"}}, "cannot be read"),
        ({"reactions": {"X -> 0": -2}}, "'X -> 0' is -2"),
        ({"reactions": {"X -> 0": lambda n, p: n["Z"]}}, "'X -> 0' reads the unknown name 'Z'"),
        ({"reactions": {"X -> 0": lambda n, p: max(n["X"], 1)}}, "'X -> 0' must be JAX"),
        ({"prior": {"k": dist.Normal(1, 1)}, "initial": {"X": 0}}, "'X -> 0' is negative for 1"),
        ({"initial": {"X": -1}}, "whole number"),
        ({"times": [2, 1]}, "in order"),
        ({"observe": ["x"]}, "no species 'x'"),
        ({"noise": "binomial"}, "needs the parameter 'p'"),
        ({"noise": "poison"}, "Did you mean 'poisson'"),
        ({"tolerance": 0.1}, "tau_leaping"),
    ],
)
def test_a_fault_is_quoted(changes, message):
    arguments = {"reactions": {"X -> 0": "k"}, "initial": {"X": 5}, "times": [1], "prior": FIXED}
    with pytest.raises(ValueError, match=message):
        models.reactions(**arguments | changes)


SIDE = st.lists(st.tuples(st.integers(1, 12), st.sampled_from(["S", "I2", "e_5", "β"])), max_size=4)


@given(SIDE, SIDE.filter(bool), st.sampled_from(["", " "]))
def test_a_reaction_is_read_as_it_was_written(left, right, gap):
    species = ["S", "I2", "e_5", "β"]
    halves = [f"{gap}+{gap}".join(f"{n}{gap}{x}" for n, x in side) or "0" for side in (left, right)]
    counted = [tuple(sum(n for n, x in side if x == s) for s in species) for side in (left, right)]
    assert list(sides(f"{gap}->{gap}".join(halves), species)) == counted


@given(st.text("ab12.+-*/^() ,exp", max_size=12))
def test_a_formula_is_read_as_python_reads_it_or_is_refused(text):
    values = {"a": np.float64(1.5), "b": np.float64(0.5)}
    try:
        formula = Formula.parse(text, values, "It")
    except jaxabc.ModelError:
        return
    with np.errstate(all="ignore"):
        wanted = eval(text.strip().replace("^", "**"), {"exp": np.exp}, values)
        assert formula(values) == pytest.approx(wanted, nan_ok=True)
