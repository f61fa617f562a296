"""The simulator of several populations, against msprime, theory and the C yardstick."""

import itertools

import jax
import msprime
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from benchmarks import common, population_models
from jaxabc import models
from tests.models.populations.histories import assert_alike, random_history, sampled, trees

KEY = jax.random.key(0)
slow = pytest.mark.slow


def simulate(model, count, **options):
    return np.asarray(jaxabc.simulate(KEY, model, count, progress=False, **options).summaries)


def snp_spectra(history, samples, count):
    """For each of msprime's trees, the chance of each cell of the spectrum under one mutation."""
    each = np.array(
        [
            x.allele_frequency_spectrum(groups(samples), mode="branch", polarised=True).ravel()
            for x in trees(history, samples, count, 0)
        ]
    )
    return each / each.sum(axis=1, keepdims=True)


def groups(samples):
    sizes = [x[1] for x in samples.values()]
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=slow) for i in range(1, 12))])
def test_a_random_history_agrees_with_msprime(seed):
    (history, samples), mu, rng = random_history(seed), 0.005, np.random.default_rng(seed)
    wanted = ("sites", "variable_sites", "pairwise_differences", "divergence")
    model = models.populations(
        history, marker="loci", num_loci=1, prior={"mu": mu}, summaries=wanted, **sampled(samples)
    )
    sets, rows = groups(samples), []
    for tree in trees(history, samples, 3000, seed):
        found = msprime.sim_mutations(
            tree, mu, discrete_genome=False, random_seed=rng.integers(1, 2**31)
        )
        between = found.divergence(sets, list(itertools.combinations(range(len(sets)), 2)))
        rows.append(
            [found.num_sites, *found.segregating_sites(sets), *found.diversity(sets), *between]
        )
    assert_alike(simulate(model, 30_000), rows, model.summary_names)


@pytest.mark.parametrize(
    ("seed", "threshold", "migrates"),
    [
        (20, 0.2, True),
        (22, 0.0, False),
        pytest.param(20, 0.0, True, marks=slow),
        *(pytest.param(seed, 0.15 * (seed % 3 == 0), False, marks=slow) for seed in range(23, 33)),
    ],
)
def test_a_snp_is_one_mutation_on_a_tree_that_passes_the_threshold(seed, threshold, migrates):
    """Without migration no tree is built, so that is a simulator of its own."""
    history, samples = random_history(seed)
    assert history["migrations"] or not migrates
    history["migrations"] *= migrates
    sets, loci = groups(samples), 300
    options = {"summaries": "spectrum", "minor_allele_frequency": threshold}
    model = models.populations(history, marker="snps", num_loci=loci, **options, **sampled(samples))
    share = np.indices([len(x) + 1 for x in sets]).sum(axis=0).ravel() / sum(map(len, sets))
    each = snp_spectra(history, samples, 4000) * (np.minimum(share, 1 - share) >= threshold - 1e-9)
    exact = each.mean(axis=0) / each.sum(axis=1).mean()
    ours = simulate(model, 400)
    assert (ours.sum(axis=1) == loci).all()
    variance = each.var(axis=0) / each.sum(axis=1).mean() ** 2 / len(each) + exact / (400 * loci)
    assert np.max(np.abs(ours.mean(axis=0) / loci - exact) / np.sqrt(variance + 1e-8)) < 4.5
    top = exact.argmax()  # The loci are independent.
    assert ours[:, top].var() / (loci * exact[top] * (1 - exact[top])) == pytest.approx(1, abs=0.32)


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=slow)])
def test_snps_from_counts_are_those_from_trees(wide):
    """With gaps, two samples of one deme, and stops whose order differs from draw to draw."""
    epochs = [{"start_size": 900, "end_time": "change"}, {"start_size": 60, "end_size": 4000}]
    branch = {"name": "B", "ancestors": ["A"], "start_time": 700}
    branch["epochs"] = [{"start_size": 3000, "end_size": 300}]
    pulse = {"sources": ["B"], "dest": "A", "time": "pulse", "proportions": ["share"]}
    history = {"demes": [{"name": "A", "epochs": epochs}, branch], "pulses": [pulse]}
    samples = {
        "one": ("A", 25, 0),
        "two": ("A", 6, 0),
        "other": ("B", 12, 0),
        "old": ("B", 3, "age"),
    }
    prior = dict.fromkeys(["change", "pulse", "age"], dist.Uniform(1, 690))
    options = {"prior": prior | {"share": dist.Uniform()}, "marker": "snps", "num_loci": 40}
    options |= {"missing": np.random.default_rng(0).random((46, 40)) < 0.2, **sampled(samples)}
    options["summaries"] = ["monomorphic", "heterozygosity", "fst", "f4"]
    never = [{"source": "A", "dest": "B", "rate": 0}]
    with jax.enable_x64(wide):
        both = [models.populations(history | {"migrations": x}, **options) for x in ([], never)]
        assert [model.simulator._needs_no_tree for model in both] == [True, False]
        ours, theirs = (
            simulate(model, count) for model, count in zip(both, (20_000, 8000), strict=True)
        )
    assert_alike(ours, theirs, both[0].summary_names)


@slow
def test_an_extreme_size_gives_snps_of_the_right_law_or_none():
    root = {"name": "root", "epochs": [{"start_size": 1e4, "end_time": 7000}]}
    deme = {
        "name": "A",
        "ancestors": ["root"],
        "epochs": [{"start_size": "old", "end_size": "new"}],
    }
    options = {"marker": "snps", "num_loci": 100, "summaries": "spectrum"}
    options["prior"] = dict.fromkeys(["old", "new"], dist.LogUniform(1e-37, 1e33))
    model = models.populations({"demes": [root, deme]}, {"A": 6}, **options)
    params = {"old": np.tile([100, 1e-3], 300), "new": np.tile([1e32, 1e-37], 300)}
    huge, tiny = simulate(model, None, params=params).reshape(300, 2, 7).swapaxes(0, 1)
    assert np.all(np.isnan(tiny[:, 1]) | (tiny.sum(axis=1) == 100))
    graph = models.history_at(model, {"old": 100, "new": 1e32})
    each = snp_spectra(graph, {"A": ("A", 6, 0)}, 4000)
    errors = np.sqrt(each.var(axis=0) / len(each) + (huge / 100).var(axis=0) / len(huge) + 1e-12)
    assert np.max(np.abs(huge.mean(axis=0) / 100 - each.mean(axis=0)) / errors) < 4.5


@slow
def test_snps_of_a_pair_and_of_a_large_sample_in_one_deme():
    history = {
        "time_units": "generations",
        "demes": [{"name": "A", "epochs": [{"start_size": 50}]}],
    }
    options = {"marker": "snps", "num_loci": 500, "summaries": "spectrum"}
    assert (simulate(models.populations(history, {"A": 2}, **options), 4) == [0, 500, 0]).all()
    each = snp_spectra(history, {"A": ("A", 300, 0)}, 3000)
    each = np.add.reduceat(each, [0, 2, 3, 9, 40, 150], axis=1)
    ours = simulate(models.populations(history, {"A": 300}, **options), 1000) / 500
    ours = np.add.reduceat(ours, [0, 2, 3, 9, 40, 150], axis=1)
    errors = np.sqrt(each.var(axis=0) / len(each) + ours.var(axis=0) / len(ours))
    assert np.max(np.abs(ours.mean(axis=0) - each.mean(axis=0)) / errors) < 4.5


@pytest.mark.parametrize("marker", ["microsatellites", pytest.param("sequences", marks=slow)])
def test_the_other_markers_agree_with_msprime(marker):
    (history, samples), rng = random_history(21), np.random.default_rng(0)
    size, shares, sites = sum(x[1] for x in samples.values()), np.array([0.4, 0.1, 0.2, 0.3]), 25
    missing = np.zeros((size, 2), bool)
    missing[0, 1] = missing[-1, 0] = True
    options = (
        {"num_sites": sites, "base_frequencies": shares, "kappa": 3.0}
        if marker == "sequences"
        else {}
    )
    mu = 5e-5 if options else 2e-3
    model = models.populations(
        history,
        marker=marker,
        num_loci=2,
        prior={"mu": mu},
        missing=missing,
        **options,
        **sampled(samples),
    )
    rates = np.asarray(models.f84(shares, 3.0).rates)
    fastest = rates.sum(axis=1).max()
    jumps = rates / fastest + np.diag(1 - rates.sum(axis=1) / fastest)
    chain = msprime.MatrixMutationModel(list("0123"), shares, jumps)
    loci = []
    for tree in trees(history, samples, 2400, 0):
        if options:
            tables = tree.dump_tables()
            tables.sequence_length, tables.edges.right = (
                sites,
                np.full(tree.num_edges, float(sites)),
            )
            found = msprime.sim_mutations(
                tables.tree_sequence(),
                mu * fastest,
                model=chain,
                random_seed=rng.integers(1, 2**31),
            )
            values = np.tile(rng.choice(4, sites, p=shares), (size, 1))
            for variant in found.variants():
                values[:, int(variant.site.position)] = np.array(variant.alleles, int)[
                    variant.genotypes
                ]
        else:
            first, below = tree.first(), {}
            for node in first.nodes():
                up, down = rng.poisson(mu * first.branch_length(node) / 2, 2)
                below[node] = below.get(first.parent(node), 0) + up - down
            values = np.array([below[leaf] for leaf in range(size)], float)
        loci.append(values)
    data = np.reshape(loci, (-1, 2, *values.shape)).swapaxes(1, 2)
    data[:, missing] = -1 if options else np.nan
    theirs = jax.jit(jax.vmap(model.observe))({"bases" if options else "repeats": data})[0]
    assert_alike(simulate(model, 10_000), theirs, model.summary_names)


def test_heavy_migration_is_not_clipped_and_each_lane_has_its_own_parameters():
    """Two islands: a pair meets in 4 N generations within one, and 1 / 2m later across them."""
    islands = [{"name": name, "epochs": [{"start_size": "N"}]} for name in "AB"]
    history = {"demes": islands, "migrations": [{"demes": ["A", "B"], "rate": "m"}]}
    prior = {"N": 500, "m": dist.LogUniform(1e-4, 1), "mu": 0.01}
    options = {"prior": prior, "summaries": ["pairwise_differences", "divergence"]}
    model = models.populations(history, {"A": 2, "B": 2}, marker="loci", num_loci=8, **options)
    params = {"m": np.tile([1e-4, 1e-3, 0.5], 300)}
    table = jaxabc.simulate(KEY, model, params=params, progress=False)
    rows = np.asarray(table.summaries).reshape(300, 3, 3)
    times = 2000 + np.outer(1 / (2 * params["m"][:3]), [0, 0, 1])
    assert np.max(np.abs(rows.mean(0) - 8 * 2 * 0.01 * times) / rows.std(0) * 300**0.5) < 4.5


@slow
def test_loci_may_differ_in_their_rates():
    """A pair differs at a Poisson number of sites, whose mean is 2 × rate × an exponential time."""
    history = {"demes": [{"name": "A", "epochs": [{"start_size": 500}]}]}
    options = {"prior": {"mu": 0.005, "mu_spread": 0.8}, "summaries": "sites"}
    model = models.populations(history, {"A": 2}, marker="loci", num_loci=3, **options)
    rng = np.random.default_rng(0)
    means = 0.01 * rng.lognormal(-0.32, 0.8, (10**5, 3)) * rng.exponential(1000, (10**5, 3))
    assert_alike(simulate(model, 10**5), rng.poisson(means.sum(axis=1, keepdims=True)))


@slow
def test_the_batch_changes_no_draw():
    model = population_models.admixture(10, 30, minor_allele_frequency=0.1)
    np.testing.assert_allclose(simulate(model, 20, batch_size=1), simulate(model, 20), rtol=1e-5)
    one = jax.jit(model.simulator)(KEY, model.prior.sample(KEY))
    assert np.isin(one["derived"].sum(axis=1), np.arange(4, 37)).all()


@slow
@pytest.mark.parametrize("name", ["split", "admixture"])
def test_it_agrees_with_the_yardstick(name):
    text = common.run_yardstick("rows", name, 1500, source="events")
    theirs = np.loadtxt(text.splitlines(), delimiter=",")[:, 11 * (name == "admixture") :]
    assert_alike(simulate(getattr(population_models, name)(), 1500), theirs)


@slow
def test_isolation_with_migration_is_calibrated():
    model = models.populations(
        "isolation_with_migration",
        {"A": 10, "B": 10},
        marker="loci",
        num_loci=20,
        prior={"mu": 1e-4},
    )
    estimator = jaxabc.amortize(KEY, model, num_simulations=100_000, progress=False)
    check = estimator.calibration
    print(check)
    assert check.p_values.min() > 0.01 / len(check.names) and check.contraction.min() > 0.05
