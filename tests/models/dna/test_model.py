import functools
import io
import shutil
import subprocess

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxabc
from benchmarks import common
from jaxabc import models
from tests.models.dna.reference import LEVEL, plain_summaries, same_law

KEY = jax.random.key(0)
MODEL = models.sequences()
PRINT_ROWS = """
int main(void) {
    double row[4];
    for (int i = 0; i < 20000; i++) mtdna(row), printf("%g %g %g\\n", row[1], row[2], row[3]);
}
"""


def simulate(model, params):
    """Rows of the TMRCA and the summaries."""
    keys = jax.random.split(KEY, len(next(iter(params.values()))))
    summaries, records = _program(model)(keys, params)
    return np.c_[records["tmrca"], summaries]


@functools.cache
def _program(model):
    return jax.jit(jax.vmap(lambda key, params: model.observe(model.simulator(key, params))))


def at(theta, count=20_000):
    return {"theta": np.resize(np.asarray(theta, float), count)}


def under_the_prior(repeats):
    rng = np.random.default_rng(0)
    theta = rng.uniform(0, 0.1, (repeats, 20_000))
    parts = [
        _program(MODEL)(jax.random.split(jax.random.key(seed), 20_000), at(row))
        for seed, row in enumerate(theta)
    ]
    summaries, records = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
    return theta.ravel(), records["tmrca"], summaries[:, 0]


def test_posterior_given_variable_sites_is_the_checked_one():
    theta, tmrca, variable = under_the_prior(5)
    for epsilon, acceptance, height in ((2, 0.0345, 1.742), (0, 0.00678, 1.736)):
        kept = np.abs(variable - 26) <= epsilon
        assert abs(kept.mean() - acceptance) < 4 * stats.sem(kept)
        assert abs(tmrca[kept].mean() - height) < 4 * stats.sem(tmrca[kept])
        assert abs(theta[kept].mean() - 0.0190) < 4 * stats.sem(theta[kept]) + 5e-5


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("theta", [0.03, pytest.param(1.0, marks=pytest.mark.slow), 0.2])
def test_joint_law_is_the_yardsticks(theta, tmp_path):
    source = (common.ROOT / "benchmarks" / "yardstick.c").read_text()
    assert "theta = 0.1 * uniform()" in source
    source = source.replace("theta = 0.1 * uniform()", f"theta = {theta}")
    (tmp_path / "rows.c").write_text(source.replace("int main(", "int unused(") + PRINT_ROWS)
    subprocess.run(["cc", "-O2", "-o", "rows", "rows.c", "-lm"], cwd=tmp_path, check=True)
    theirs = np.loadtxt(io.BytesIO(subprocess.check_output([tmp_path / "rows"])))
    assert same_law(simulate(MODEL, at(theta)), theirs) > LEVEL


@pytest.mark.parametrize(
    ("sizes", "theta", "count"),
    [
        ((63, 360), 0.05, 400),
        pytest.param((63, 360), 0.5, 2000, marks=pytest.mark.slow),
        pytest.param((126, 400), 0.03, 3000, marks=pytest.mark.slow),
    ],
)
def test_joint_law_is_msprimes(sizes, theta, count):
    pytest.importorskip("msprime")
    from benchmarks.sequences import msprime_row

    theirs = [msprime_row(seed + 1, theta, *sizes) for seed in range(count)]
    model = MODEL if sizes == (63, 360) else models.sequences(*sizes)
    assert same_law(simulate(model, at(theta)), theirs) > LEVEL


@pytest.mark.slow
def test_float64_has_the_same_law():
    with jax.enable_x64():
        double = simulate(models.sequences(), at(0.05))
    assert double.dtype == np.float64
    # One key makes the same choices in both precisions, but where rounding decides.
    assert np.isclose(double, simulate(MODEL, at(0.05)), rtol=1e-4).all(1).mean() > 0.98


@pytest.mark.slow
def test_a_constant_demography_is_theta_in_other_units():
    model, count = models.sequences(demography="constant"), 20_000
    assert model.parameter_names == ("mu", "size")
    rows = simulate(model, {"mu": np.full(count, 0.05 / 2048), "size": np.full(count, 1024.0)})
    assert np.isclose(rows / [1024, 1, 1], simulate(MODEL, at(0.05))).all(1).mean() > 0.98


def test_summarize_takes_an_array_and_keeps_the_order_asked_for():
    bases = np.random.default_rng(0).choice(4, (6, 20), p=[0.9, 0.05, 0.03, 0.02])
    model = models.sequences(6, 20, ("diversity", "haplotypes", "variable_sites"))
    assert model.summary_names == ("diversity", "haplotypes", "variable_sites")
    np.testing.assert_allclose(model.summarize(bases), plain_summaries(bases)[::-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"summaries": ["haplotype"]}, "Did you mean 'haplotypes'"),
        ({"summaries": ()}, "one or more"),
        ({"num_sequences": 1}, "at least 2"),
        ({"base_frequencies": (33, 11, 34, 22)}, "sum to 1"),
        ({"base_frequencies": (1, 0, 0, 0)}, "at least two positive"),
        ({"kappa": -1}, "zero or more"),
        ({"prior": {"thta": dist.Uniform()}}, "Did you mean 'theta'"),
        ({"max_events": 100}, "augmented=True"),
        ({"augmented": True, "demography": "sudden"}, "constant size"),
        ({"augmented": True, "num_sequences": 5000}, "fewer sequences"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, jaxabc.ModelError), match=message):
        models.sequences(**options)


@pytest.mark.slow
def test_the_list_of_events_is_sized_by_the_prior():
    priors = dist.Uniform(0, 0.01), dist.Uniform(0, 0.1), dist.Uniform(0, 100)
    sizes = [
        models.sequences(augmented=True, prior={"theta": p}).augmented.max_events for p in priors
    ]
    # At theta = 0.1 the mean is 290 events, and one tree in a million is 3.8 times the mean length.
    assert sizes[0] < 290 and 1100 < sizes[1] < 1400 and sizes[2] == 16_400


# Acceptance and its relative error; then the TMRCA's mean and theta's, each with its error. They
# come from rejection with the C yardstick.
CHECKED = {
    2: (1.09e-5, 0.04, (0.700, 0.009), (0.0290, 0.0003)),
    1: (7.8e-7, 0.15, (0.64, 0.03), (0.029, 0.001)),
}
AUGMENTED = models.sequences(augmented=True)


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "epsilon"), [("mcmc", 2), ("mcmc", 1), ("smc", 2)])
def test_augmented_samplers_give_the_checked_posterior(sampler, epsilon):
    options = {"epsilon": epsilon, "distance": "chebyshev", "progress": False}
    options["num_samples"] = 1024 if sampler == "mcmc" else 256
    posterior = getattr(jaxabc, sampler)(KEY, AUGMENTED, models.observations.SEQUENCES, **options)
    acceptance, relative_error, *means = CHECKED[epsilon]
    assert posterior.status == jaxabc.Status.SUCCESS and posterior.ess > 200
    for name, (mean, error) in zip(("tmrca", "theta"), means, strict=True):
        own_error = posterior.std(name) / np.sqrt(posterior.ess)
        assert abs(posterior.mean(name) - mean) < 4 * np.hypot(error, own_error)
    error = np.hypot(relative_error, posterior.log_evidence_se)
    assert abs(posterior.log_evidence - np.log(acceptance)) < 4 * error
