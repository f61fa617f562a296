"""When the data say nothing, every sampler gives back the prior, whatever the prior is."""

import functools
import gc
import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.core.priors import families
from jaxabc.core.priors import prior as priors
from jaxabc.core.rng import distributions as sampling
from tests.samplers.priors import ARGUMENTS, CANNOT_BE_DRAWN, catalogue

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning"),
    pytest.mark.usefixtures("quick_compiler"),
]

CASES, EPSILON, SIZE = catalogue(), 0.3, 2000
# Compiling is nearly all the time, so the cases share models, a few to each.
GROUPS = [list(CASES)[i :: len(CASES) // 6] for i in range(len(CASES) // 6)]


def noise(key, params):
    return jaxabc.random.uniform(key)


def results(model):
    """Each sampler's name and result; the chance of acceptance is EPSILON."""
    keys = map(jax.random.key, itertools.count())
    options = {"epsilon": EPSILON, "num_samples": SIZE, "progress": False}
    population = jaxabc.smc(next(keys), model, [0.0], **options)
    yield "population", population
    yield "moves", jaxabc.smc(next(keys), model, [0.0], method="moves", num_moves=25, **options)
    yield (
        "mcmc",
        jaxabc.mcmc(
            next(keys),
            model,
            [0.0],
            **options | {"num_samples": SIZE // 2, "max_simulations": 80 * SIZE},
        ),
    )
    more = {"proposal": population, "num_simulations": 4 * SIZE, "progress": False}
    yield "importance", jaxabc.importance_sampling(next(keys), model, [0.0], **more)
    yield "infer", jaxabc.infer(next(keys), model, [0.5], max_simulations=4 * SIZE, progress=False)
    try:
        yield "adjust", jaxabc.adjust(jaxabc.rejection(next(keys), model, [0.5], **options))
    except ValueError as error:
        assert "no continuous parameter" in str(error)


def departure(posterior, name, reference):
    """The largest gap between two distribution functions, in Monte Carlo errors."""
    draws = np.asarray(posterior.samples[name], float).reshape(len(posterior.weights), -1)
    weights, worst = np.asarray(posterior.weights, float), 0.0
    levels = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    for own, other in zip(draws.T, reference.reshape(len(reference), -1).T, strict=True):
        edges = np.quantile(other, levels, method="inverted_cdf")
        # Within rounding of a bound, or of a fixed value, all values count as one.
        edges = np.where(np.abs(edges) > 1e37, np.inf, edges + 2e-6 * np.abs(edges) + 1e-33)
        wanted, found = np.mean(other <= edges[:, None], 1), (own <= edges[:, None]) @ weights
        inverse = (2 if posterior.info.sampler != "rejection" else 1) / float(posterior.ess)
        errors = np.sqrt((wanted * (1 - wanted) + 0.01) * (inverse + 1 / len(other)))
        worst = max(worst, np.max(np.abs(found - wanted) / errors))
    return worst


@pytest.fixture
def stored_draws(monkeypatch):
    """NumPyro's samplers take seconds to compile, in each of a dozen programs. So each is compiled
    once, to make many draws, and the programs pick among those."""
    own = sampling.sample_distribution

    @functools.cache
    def draws(distribution):
        return priors.draws_of(lambda key: own(distribution, key, stream=0), 2**15)

    def pick(distribution, key, *, stream):
        index = jaxabc.random.bits(key, stream=stream) % 2**15
        return jnp.asarray(draws(distribution))[index]

    monkeypatch.setattr(families, "sample_distribution", pick)


@pytest.fixture
def no_collecting():
    """Tracing is most of the time, and Python's collector a good part of that."""
    gc.disable()
    yield
    gc.enable()


def check(names):
    model = jaxabc.Model({name: CASES[name]() for name in names}, noise)
    reference = priors.draws_of(model.prior.sample)
    wrong = []
    for sampler, posterior in results(model):
        wrong += [(sampler, "effective size", posterior.ess)] * bool(posterior.ess < 50)
        gaps = {
            name: departure(posterior, name, np.asarray(reference[name], float)) for name in names
        }
        if sampler not in ("infer", "adjust"):
            error = posterior.log_evidence - np.log(EPSILON)
            gaps["evidence"] = float(abs(error) / (posterior.log_evidence_se + 0.005))
        wrong += [(sampler, name, round(gap, 1)) for name, gap in gaps.items() if not gap < 4.5]
    assert not wrong


def test_the_catalogue_has_every_distribution():
    kinds = inspect.getmembers(dist, inspect.isclass)
    names = {name for name, kind in kinds if issubclass(kind, dist.Distribution)}
    assert names & set(dist.__all__) <= ARGUMENTS.keys() | CANNOT_BE_DRAWN


@pytest.mark.slow
@pytest.mark.parametrize("names", GROUPS, ids="+".join)
@pytest.mark.usefixtures("unoptimised", "stored_draws", "no_collecting")
def test_the_prior_comes_back(names):
    check(names)
