"""A Python simulator serves everything that a JAX one does, and is called once for each count."""

import functools
import json
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.cli.main import main
from tests.python.normal import (
    KEY,
    OBSERVED,
    PRIOR,
    assert_near_the_truth,
    counted,
    simulate,
    summary,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
OPTIONS = {"epsilon": 0.1, "num_samples": 300, "progress": False}
SAMPLERS = [
    jaxabc.rejection,
    slow(jaxabc.smc),
    slow(functools.partial(jaxabc.smc, method="moves"), id="moves"),
    slow(functools.partial(jaxabc.smc, method="moves", replicates=3), id="replicates"),
    slow(jaxabc.mcmc),
]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_sampler_is_right_and_calls_what_it_counts(sampler, tmp_path):
    model, calls = counted()
    observed = model.summarize(np.full(10, 0.5))
    posterior = sampler(KEY, model, observed, checkpoint=tmp_path / "run", **OPTIONS)
    assert_near_the_truth(posterior, 0.1)
    is_reused = "replicates" not in getattr(sampler, "keywords", ())
    assert len(calls) == posterior.num_simulations + (not is_reused)
    assert type(calls[0]["mu"]) is np.float64


@pytest.mark.slow
def test_infer():
    model, calls = counted()
    posterior = jaxabc.infer(KEY, model, OBSERVED, max_simulations=3000, progress=False)
    assert_near_the_truth(posterior, 0)
    assert 0 <= len(calls) - posterior.num_simulations <= 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
@pytest.mark.parametrize("name", ["importance_sampling", "mcmc"])
def test_a_proposal_outside_the_prior_is_not_simulated(name):
    model, calls = counted(prior={"mu": dist.Uniform(0, 1)})
    options = {"proposal": lambda params: {"mu": dist.Normal(params["mu"], 2)}}
    if name == "importance_sampling":
        options = {"proposal": {"mu": dist.Normal(0.5, 2)}, "num_simulations": 5000}
    posterior = getattr(jaxabc, name)(KEY, model, OBSERVED, **OPTIONS, **options)
    values = np.array([params["mu"] for params in calls])
    assert values.min() >= 0 and values.max() <= 1
    assert len(calls) < 0.5 * posterior.num_simulations and posterior.num_invalid == 0
    if name == "importance_sampling":
        assert stats.binomtest(len(calls), 5000, 2 * stats.norm.cdf(0.25) - 1).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["evidence", "rejection", "joint"])
def test_model_choice_simulates_only_the_model_that_is_drawn(method):
    near, near_calls = counted()
    far, far_calls = counted(prior={"mu": dist.Normal(2, 1)})
    models = {"near": near, "far": far}
    found = jaxabc.choose_model(KEY, models, OBSERVED, method=method, **OPTIONS)
    densities = stats.norm([0, 2], 1.1**0.5).pdf(0.5)
    assert found.probabilities["near"] == pytest.approx(densities[0] / densities.sum(), abs=0.11)
    made = [run.num_simulations for run in found.posteriors.values()]
    made = sum(made) if method == "evidence" else max(made)
    assert 0 <= len(near_calls) + len(far_calls) - made <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_the_checks_and_derived_summaries():
    model, calls = counted(summary=lambda x: {"mean": np.mean(x), "sd": np.std(x)})
    sampler = functools.partial(
        jaxabc.rejection, num_samples=50, max_simulations=1000, progress=False
    )
    assert jaxabc.checks.calibration(KEY, model, sampler, num_datasets=20).passed
    assert 0 <= len(calls) - 20 * 1001 <= 1
    posterior = sampler(KEY, model, {"mean": 0.5}, missing="omit")
    assert posterior.summaries.shape == (50, 1)
    after = jaxabc.checks.posterior_predictive(KEY, posterior, num_simulations=200)
    before = jaxabc.checks.prior_predictive(KEY, model, [0.5, 9], num_simulations=200)
    assert after.p_values[0] > 0.2 and before.p_values[0] > 0.2 > 0.02 > before.p_values[1]
    learned = jaxabc.learn_summary(KEY, model, num_simulations=2000, method="linear")
    fit = sampler(KEY, learned, learned.summarize(simulate(np.random.default_rng(0), {"mu": 2})))
    assert fit.mean("mu") > 1


@pytest.mark.slow
def test_inside_jit_the_draws_are_the_same():
    model, _ = counted()
    run = functools.partial(jaxabc.rejection, model=model, observed=OBSERVED, **OPTIONS)
    inside = jax.jit(run)(KEY)
    np.testing.assert_allclose(inside.samples["mu"], run(KEY).samples["mu"], atol=1e-5)


def test_a_sweep_is_the_table_whatever_the_workers_and_knows_its_model(tmp_path):
    model, calls = counted(record=lambda data: {"first": data[0]})
    jaxabc.sweep(KEY, model, 30, tmp_path / "a", keep_data=True)
    swept = jaxabc.sweep(KEY, model, 50, tmp_path / "a", keep_data=True)
    assert len(calls) <= 51
    table = jaxabc.simulate(KEY, jaxabc.Model.from_python(PRIOR, simulate, summary, workers=3), 50)
    np.testing.assert_array_equal(swept.summaries, table.summaries)
    np.testing.assert_allclose(swept.data.mean(axis=1), table.summaries[:, 0], atol=1e-6)
    np.testing.assert_array_equal(swept.data[:, 0], swept.records["first"])
    other = model.replace(summary=lambda data: {"mean": np.median(data)})
    with pytest.raises(ValueError, match="different"):
        jaxabc.sweep(KEY, other, 60, tmp_path / "a", keep_data=True)


@pytest.mark.slow
def test_a_model_of_counts_is_known_by_more_than_one_simulation(tmp_path):
    def model(chance):
        return counted(lambda rng, _: rng.random() < chance, summary=None)[0]

    run = functools.partial(jaxabc.rejection, KEY, observed=[0], num_samples=20, epsilon=0)
    for store in (
        lambda model: run(model=model, checkpoint=tmp_path / "run"),
        lambda model: jaxabc.sweep(KEY, model, 20, tmp_path / "sweep"),
    ):
        store(model(1e-6))
        store(model(1e-6))
        with pytest.raises(ValueError, match="different"):
            store(model(2e-6))


@pytest.mark.parametrize("summarized", [False, slow(True)])
def test_batches_do_not_depend_on_the_workers(summarized):
    def batch(rng, params):
        return {"x": params["mu"][:, None] + rng.normal(size=(len(params["mu"]), 3))}

    function = (lambda data: data["x"].tolist()) if summarized else None
    tables = []
    for workers in (1, 5):
        model, calls = counted(batch, summary=function, batched=64, workers=workers)
        tables.append(jaxabc.simulate(KEY, model, 5000, progress=False))
        assert sorted(len(params["mu"]) for params in calls) == [8] + 78 * [64]
    np.testing.assert_array_equal(tables[0].summaries, tables[1].summaries)
    noise = (tables[0].summaries - tables[0].params["mu"][:, None]).ravel()
    assert stats.kstest(noise, "norm").pvalue > 1e-4


@pytest.mark.slow
def test_parameters_suit_numpy_and_generators_are_independent():
    def simulator(rng, params):
        drawn = rng.choice(3, p=params["shares"]) + len(range(params["n"]))
        return [drawn, rng.random(), rng.random(), rng.spawn(1)[0].random()]

    prior = {"shares": dist.Dirichlet(np.ones(3)), "n": dist.Poisson(3)}
    table = jaxabc.simulate(KEY, counted(simulator, prior, None)[0], 4000, progress=False)
    uniforms = table.summaries[:, 1:]
    assert all(stats.kstest(column, "uniform").pvalue > 1e-4 for column in uniforms.T)
    lagged = np.corrcoef(np.hstack([uniforms[1:], uniforms[:-1]]).T)
    assert np.abs(lagged - np.eye(6)).max() < 4.5 / 4000**0.5


@pytest.mark.slow
def test_a_numpyro_prior_passes_on_its_deterministic_sites():
    def prior():
        numpyro.deterministic("mu", 2 * numpyro.sample("half", dist.Normal()))

    model, calls = counted(prior=prior)
    table = jaxabc.simulate(KEY, model, 20, progress=False)
    assert len(calls) == 20 and np.isfinite(table.summaries).all()
    assert all(params["mu"] == 2 * params["half"] for params in calls)


FILE = """\
import numpy as np, numpyro.distributions as dist, jaxabc

def simulate(rng, params):
    return rng.normal(params["mu"], 1, 10)

model = jaxabc.Model.from_python({"mu": dist.Normal(0, 1)}, simulate, lambda x: np.mean(x))
"""


@pytest.mark.slow
def test_the_command_takes_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text(FILE)
    (tmp_path / "data.csv").write_text("x\n" + "0.4\n0.6\n" * 5)
    line = "run own.py data.csv --sampler rejection --epsilon 0.05 --num-samples 300 --json"
    assert main(line.split()) == 0
    mean = json.loads(capsys.readouterr().out)["posterior"]["mu"]["mean"]
    assert mean == pytest.approx(5 / 11, abs=4 * (11 * 300) ** -0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": 4}, "workers="),
        ({"timeout": 0}, "positive number of seconds"),
        ({"workers": 0}, "workers"),
        ({"batched": -1}, "batched"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxabc.Model.from_python(PRIOR, simulate, **options)


def test_a_missing_extra_gives_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "loky", None)
    with pytest.raises(ModuleNotFoundError, match="pip install loky"):
        jaxabc.Model.from_python(PRIOR, simulate)
