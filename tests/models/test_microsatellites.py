import functools
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import jaxabc
from benchmarks import common
from benchmarks.microsatellites import YARDSTICK_MODELS, msprime_repeats, numpy_summaries
from jaxabc.core.loops import blocks
from jaxabc.engine.simulation import Simulations
from jaxabc.models import Demography, microsatellites
from jaxabc.models.genetics.stepwise import mutation

# Nine loci make two groups of five, with one to spare.
SIZE, LOCI = 14, 9
SMALL = microsatellites(num_individuals=SIZE, num_loci=LOCI)
MISSING = np.arange(SIZE)[:, None] < np.array([0, 3, 11])
UNLINKED = microsatellites("constant", SIZE, 3, linked=False, missing=MISSING)
LEAST_P = 1e-4  # Of each of some 50 tests of a distribution.


def simulate(model, count, seed=0, **params):
    """Data, summaries and records at fixed parameters."""
    given = {name: np.full(count, params[name], np.float32) for name in model.parameter_names}
    return Simulations(jax.random.key(seed), model).rows(0, count, given, keep_data=True)


def constant(scaled_rate):
    return {"mu": 1e-3, "size": 1e3 * scaled_rate, "r": 0.0, "t_g": 0.0}


def assert_mean(values, expected):
    assert abs(np.mean(values, dtype=float) - expected) < 4 * stats.sem(values.astype(float))


def assert_same_distribution(ours, theirs):
    for a, b in zip(np.transpose(ours), np.transpose(theirs), strict=True):
        # Rounding keeps values tied that differ only as float32 and float64.
        assert stats.ks_2samp(np.round(a, 4), np.round(b, 4)).pvalue > LEAST_P


def with_tmrca(rows):
    return np.c_[rows.summaries, rows.records["tmrca"]].astype(float)


def plain_simulation(rng, scaled_rate):
    """Algorithm 9, backward in time, with a count of the steps up and down on every branch."""
    lineages, time = [[i] for i in range(SIZE)], 0.0
    repeats = np.zeros((SIZE, LOCI), int)
    while (k := len(lineages)) > 1:
        wait = rng.exponential(2 / (k * (k - 1)))
        up, down = rng.poisson(scaled_rate * wait / 2, (2, k, LOCI))
        for leaves, change in zip(lineages, up - down, strict=True):
            repeats[leaves] += change
        merged = lineages.pop(rng.integers(k))
        lineages[rng.integers(k - 1)] += merged
        time += wait
    return *numpy_summaries(repeats), time * 1e3 * scaled_rate


@pytest.mark.parametrize("scaled_rate", [0.05, 1.5, 20.0, 5000.0, 3e5])
def test_moments_agree_with_theory(scaled_rate):
    """Ohta and Kimura (1973), from under one mutation on a branch to hundreds of thousands."""
    rows = simulate(SMALL, 15_000, int(scaled_rate), **constant(scaled_rate))
    assert_mean(rows.summaries[:, 1], scaled_rate)
    assert_mean(rows.summaries[:, 2], 1 - (1 + 4 * scaled_rate) ** -0.5)
    assert_mean(rows.records["tmrca"], 2e3 * scaled_rate * (1 - 1 / SIZE))


@pytest.mark.parametrize("scaled_rate", [0.2, 6.0, 3000.0])
@pytest.mark.slow
def test_summaries_agree_with_a_plain_simulator(scaled_rate):
    rng = np.random.default_rng(1)
    plain = [plain_simulation(rng, scaled_rate) for _ in range(1000)]
    assert_same_distribution(with_tmrca(simulate(SMALL, 20_000, **constant(scaled_rate))), plain)


def test_growth_agrees_with_msprime():
    params = {"mu": 1e-3, "size": 400.0, "r": 0.008, "t_g": 500.0}
    samples = (msprime_repeats(seed, params, SIZE, LOCI) for seed in range(1, 401))
    theirs = [(*numpy_summaries(repeats), tmrca) for repeats, tmrca in samples]
    assert_same_distribution(with_tmrca(simulate(SMALL, 20_000, **params)), theirs)


def test_individuals_are_exchangeable_and_loci_alike_and_uncorrelated():
    repeats = simulate(SMALL, 40_000, **constant(4.0)).data["repeats"]
    for first, second in [(0, 1), (0, SIZE - 1), (SIZE - 2, SIZE - 1)]:
        assert_mean(((repeats[:, first] - repeats[:, second]) ** 2).mean(axis=1), 8.0)
    difference = repeats[:, 0] - repeats[:, 1]
    for locus in range(LOCI):
        assert_mean(difference[:, locus] ** 2, 8.0)
        assert_mean(repeats[:, 0, locus], 0)
        for other in range(locus):
            assert_mean(np.sign(difference[:, locus] * difference[:, other]), 0)


@pytest.fixture(scope="module")
def yardstick_rows(tmp_path_factory):
    """A program that prints the summaries and TMRCA of every simulation of the C yardstick."""
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    folder = tmp_path_factory.mktemp("yardstick")
    (folder / "rows.c").write_text(
        '#define main unused\n#include "yardstick.c"\n#undef main\n'
        "int main(int argc, char **argv) { double r[12]; for (int i = atoi(argv[2]); i--;) "
        'ystr(argv[1][4] - 48, r), printf("%.9g %.9g %.9g %.9g\\n", r[7], r[8], r[9], r[6]); }'
    )
    include = f"-I{common.ROOT / 'benchmarks'}"
    subprocess.run(["cc", "-O2", include, "rows.c", "-o", "rows", "-lm"], cwd=folder, check=True)
    return lambda name, count: np.loadtxt(
        subprocess.check_output([folder / "rows", name, str(count)]).splitlines()
    )


@pytest.mark.parametrize(
    ("demography", "count"),
    [("ancestral_growth", 8000)]
    + [pytest.param(name, 60_000, marks=pytest.mark.slow) for name in YARDSTICK_MODELS],
)
def test_the_whole_prior_agrees_with_the_c_yardstick(yardstick_rows, demography, count):
    ours = with_tmrca(
        Simulations(jax.random.key(count), microsatellites(demography)).rows(0, count)
    )
    assert np.isfinite(ours).all()
    assert_same_distribution(ours, yardstick_rows(YARDSTICK_MODELS[demography], count))


def test_unlinked_loci_have_their_own_trees_and_lack_the_same_alleles():
    rows = simulate(UNLINKED, 15_000, mu=1e-3, size=2000.0)
    repeats = rows.data["repeats"]
    assert UNLINKED.summary_names == ("alleles", "variance", "heterozygosity")
    assert np.all(np.isnan(repeats) == MISSING)
    assert_mean(rows.summaries[:, 1], 2.0)
    assert_mean(rows.summaries[:, 2], 2 / 3)
    variances = np.nanvar(repeats, axis=1).T
    assert stats.spearmanr(variances[0], variances[1]).pvalue > LEAST_P
    linked = simulate(SMALL, 15_000, **constant(2.0)).data["repeats"].var(axis=1).T
    assert stats.spearmanr(linked[0], linked[-1]).statistic > 0.1


@given(
    arrays(int, (SIZE, LOCI), elements=st.integers(-2, 2)),
    arrays(int, SIZE, elements=st.integers(0, SIZE - 1)),
    st.sampled_from([1, 32, 128, 4096]),
)
def test_linked_summaries_match_the_plain_formulas(repeats, rows, scale):
    repeats = repeats[rows] * scale + 11
    np.testing.assert_allclose(SMALL.summarize(repeats), numpy_summaries(repeats), 1e-5, 1e-6)


@given(arrays(int, (SIZE, 3), elements=st.integers(0, 300)))
def test_unlinked_summaries_use_the_copies_that_each_locus_has(repeats):
    loci = [numpy_summaries(repeats[~MISSING[:, i], i : i + 1]) for i in range(3)]
    summaries = UNLINKED.summarize(np.where(MISSING, np.nan, repeats))
    np.testing.assert_allclose(summaries, np.mean(loci, axis=0), 1e-5, 1e-6)


def test_summaries_of_the_danish_men(real_data):
    table = np.loadtxt(real_data / "danes.txt", skiprows=1)
    repeats = np.repeat(table[:, -11:-1], table[:, -1].astype(int), axis=0)
    summaries = microsatellites(num_individuals=185, num_loci=10).summarize(repeats)
    np.testing.assert_allclose(summaries, [136, 0.78543, 0.61107], atol=1e-5)


@pytest.mark.parametrize("params", [{"mu": -1e-3}, {"size": -5.0}, {"size": 1e14}, {"r": np.nan}])
def test_impossible_parameters_are_invalid_and_not_clipped(params):
    assert np.isnan(simulate(SMALL, 20, **constant(1.0) | params).summaries).all()


@pytest.mark.slow
def test_a_lane_does_not_depend_on_its_block_or_on_the_platform():
    """Blocks of a CPU, with a remainder, under two vmaps; against a GPU's lanes."""
    keys = jax.random.bits(jax.random.key(0), (15, 2))
    depths = np.geomspace(0.1, 500, 15)[:, None] / np.maximum(np.arange(20), 1)
    mutate = functools.partial(mutation.mutate, num_loci=2)
    nested = jax.vmap(jax.vmap(blocks.in_blocks(mutate, 1024)))
    on_cpu = jax.jit(nested)(*(x.reshape(3, 5, -1) for x in (keys, keys, depths)))
    on_gpu = jax.jit(jax.vmap(mutate))(keys[:, None], keys[:, None], depths[:, None])
    np.testing.assert_array_equal(np.ravel(on_cpu), np.ravel(on_gpu))


def test_it_lowers_for_a_gpu_without_callbacks():
    def one(key):
        return SMALL.observe(SMALL.simulator(key, SMALL.prior.sample(key)))

    keys = jax.ShapeDtypeStruct((4096, 2), jnp.uint32)
    text = jax.export.export(jax.jit(jax.vmap(one)), platforms=["cuda"])(keys).mlir_module()
    assert "stablehlo.scatter" in text and "stablehlo.custom_call" not in text


@pytest.mark.slow
def test_an_own_demography_and_many_loci_in_float64():
    history = Demography.from_size(lambda t, p: p["copies"], {"copies": dist.Uniform(1, 10)})
    with jax.enable_x64():
        rows = simulate(microsatellites(history, 2, 20), 10_000, mu=0.5, copies=0.1)
    assert rows.summaries.dtype == np.float64
    assert_mean(rows.summaries[:, 1], 0.05)
    differ = (rows.data["repeats"][:, 0] != rows.data["repeats"][:, 1]).any(axis=1)
    np.testing.assert_array_equal(rows.summaries[:, 0], 1 + differ)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_individuals": 1}, "num_individuals"),
        ({"missing": np.zeros((3, 3), bool)}, "shape"),
        ({"missing": np.eye(445, 8, dtype=bool)}, "linked=False"),
        ({"missing": np.ones((445, 8), bool), "linked": False}, "fewer than two"),
        ({"demography": "constant", "prior": {"r": dist.Normal()}}, "no parameter 'r'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises((ValueError, jaxabc.ModelError), match=message):
        microsatellites(**options)


def test_bad_data_are_explained():
    repeats = np.ones((SIZE, LOCI))
    with pytest.raises(ValueError, match="individuals, loci"):
        SMALL.summarize(repeats[0])
    with pytest.raises(ValueError, match="Row 0 lacks"):
        SMALL.summarize(np.where(np.eye(SIZE, LOCI), np.nan, repeats))
    with pytest.raises(ValueError, match="whole number"):
        SMALL.summarize(repeats + 0.2 * np.eye(SIZE, LOCI))
    with pytest.warns(jaxabc.JaxabcWarning, match="num_individuals=14, num_loci=3"):
        UNLINKED.summarize(repeats[:, :3])
