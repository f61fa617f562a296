"""Histories as they are written, the prior that they imply, and the summaries."""

import itertools
import math

import allel
import demes
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, ModelError, models
from jaxabc.models.genetics.structure.markers import Packing
from jaxabc.models.genetics.structure.spectra import classes
from jaxabc.models.genetics.structure.template import READY

KEY = jax.random.key(0)
COPIES = {"a": 6, "b": 4, "c": 8, "d": 5}
SETS = np.split(np.arange(23), np.cumsum(list(COPIES.values()))[:-1])
pytestmark = pytest.mark.filterwarnings("error::jaxabc.JaxabcWarning")


def star(names, **more):
    root = {"name": "root", "epochs": [{"start_size": 1000, "end_time": "t"}]}
    tips = [{"name": x, "ancestors": ["root"], "epochs": [{"start_size": 500}]} for x in names]
    return {"demes": [root, *tips], "metadata": {"priors": {"t": "Uniform(10, 900)"}}, **more}


def named(model, data):
    return dict(zip(model.summary_names, np.asarray(model.summarize(data)), strict=True))


def counted(genotypes, most):
    """scikit-allel's counts for each sample, from (copies, loci) with NaN where missing."""
    calls = allel.HaplotypeArray(np.nan_to_num(genotypes, nan=-1).T.astype("i2"))
    return dict(zip(COPIES, (calls.count_alleles(most, own) for own in SETS), strict=True))


def test_the_statistics_of_snps_are_scikit_allels():
    rng = np.random.default_rng(0)
    genotypes = 1.0 * (
        rng.random((23, 200)) < rng.beta(1, 2, (4, 200)).repeat(list(COPIES.values()), 0)
    )
    genotypes[[0, 1, 7, 12]] = np.where(
        rng.random((4, 200)) < 0.3, np.nan, genotypes[[0, 1, 7, 12]]
    )
    genotypes = genotypes[:, np.nanstd(genotypes, axis=0) > 0]
    options = {"num_loci": genotypes.shape[1], "missing": np.isnan(genotypes)}
    found = named(models.populations(star(COPIES), COPIES, marker="snps", **options), genotypes)
    a, b, c, d = counted(genotypes, 1).values()
    top, bottom = allel.hudson_fst(a, c)
    p, q = a.to_frequencies(), c.to_frequencies()
    each = {
        "heterozygosity[b]": allel.mean_pairwise_difference(b),
        "f3[c;a,d]": allel.patterson_f3(c, a, d)[0],
        "f4[a,c;b,d]": allel.patterson_d(a, c, b, d)[0],
        "nei[a,c]": 1 - (p * q).sum(1) / np.sqrt((p * p).sum(1) * (q * q).sum(1)),
    }
    exact = {name: x.mean() for name, x in each.items()}
    exact |= {name.replace("[", "_variance["): x.var() for name, x in each.items()}
    exact |= {"fst[a,c]": top.sum() / bottom.sum(), "monomorphic[d]": 1 - d.is_segregating().mean()}
    exact["fst_variance[a,c]"] = np.var(top[bottom > 0] / bottom[bottom > 0])
    assert {name: found[name] for name in exact} == pytest.approx(exact, rel=1e-4, abs=1e-7)
    assert len(found) == 4 + 2 * (4 + 6 + 6 + 12 + 3)


def test_the_statistics_of_microsatellites_and_sequences_are_scikit_allels():
    rng = np.random.default_rng(0)
    repeats = 1.0 * rng.choice([3, 4, 5, 9, 140, 300], (23, 7))
    repeats[0, :3] = repeats[22, 6] = np.nan
    options = {"num_loci": 7, "missing": np.isnan(repeats), "prior": {"mu": 1e-3}}
    found = named(
        models.populations(star(COPIES), COPIES, marker="microsatellites", **options), repeats
    )
    _, ranks = np.unique(repeats, return_inverse=True)
    a, _, _, d = counted(np.where(np.isnan(repeats), np.nan, ranks.reshape(23, 7)), 5).values()
    first, last = repeats[SETS[0]], repeats[SETS[3]]
    exact = {
        "alleles[a]": a.allelism().mean(),
        "heterozygosity[d]": allel.mean_pairwise_difference(d).mean(),
        "variance[a]": np.nanvar(first, axis=0, ddof=1).mean(),
        "garza_williamson[a]": a.allelism().sum()
        / (np.nanmax(first, 0) - np.nanmin(first, 0) + 1).sum(),
        "fst[a,d]": np.divide(*np.sum(allel.hudson_fst(a, d), axis=1)),
        "delta_mu_squared[a,d]": np.mean((np.nanmean(first, 0) - np.nanmean(last, 0)) ** 2),
    }
    assert {name: found[name] for name in exact} == pytest.approx(exact, rel=1e-4)
    bases = rng.choice(4, (6, 40), p=[0.85, 0.05, 0.05, 0.05])[rng.integers(6, size=23)]
    options = {"num_loci": 1, "num_sites": 40, "prior": {"mu": 1e-5}}
    found = named(models.populations(star(COPIES), COPIES, marker="sequences", **options), bases)
    a, _, c, _ = counted(bases, 3).values()
    exact = {
        "variable_sites[c]": c.count_segregating(),
        "pairwise_differences[a]": allel.mean_pairwise_difference(a).sum(),
        "divergence[a,c]": allel.mean_pairwise_difference_between(a, c).sum(),
        "haplotypes[c]": len(np.unique(bases[SETS[2]], axis=0)),
        "fst[a,c]": np.divide(*np.sum(allel.hudson_fst(a, c), axis=1)),
    }
    assert {name: found[name] for name in exact} == pytest.approx(exact, rel=1e-4)


def test_the_spectrum_is_projected_and_folded():
    rng, samples = np.random.default_rng(0), {"a": 5, "b": 4}
    genotypes = 1.0 * (rng.random((9, 60)) < 0.3)
    genotypes[2], genotypes[8] = 1, 0

    def spectrum(data, **options):
        options |= {
            "num_loci": 60,
            "missing": np.isnan(data),
            "summaries": ["spectrum", "binned_spectrum"],
        }
        found = named(models.populations(star("ab"), samples, marker="snps", **options), data)
        cells = [x for name, x in found.items() if name.startswith("spectrum")]
        assert sum(found.values()) == pytest.approx(2 * sum(cells), rel=1e-5)
        return np.array(cells)

    def joint(a, b):
        counts = allel.joint_sfs(a.sum(0).astype(int), b.sum(0).astype(int), len(a), len(b)).ravel()
        return counts * np.r_[0, np.ones(len(counts) - 2), 0]

    whole = joint(genotypes[:5], genotypes[5:])
    np.testing.assert_array_equal(spectrum(genotypes), whole)
    minor = np.indices((6, 5)).sum(axis=0).ravel() < 4.5
    np.testing.assert_array_equal(spectrum(genotypes, folded=True), (whole + whole[::-1]) * minor)
    genotypes[0, :20] = genotypes[1, :5] = genotypes[3, :2] = np.nan
    exact = 0
    for site in genotypes.T[2:]:
        known = [part[~np.isnan(part)] for part in (site[:5], site[5:])]
        subsets = list(itertools.product(*map(itertools.combinations, known, (3, 2))))
        exact += joint(*(np.transpose(x) for x in zip(*subsets, strict=True))) / len(subsets)
    np.testing.assert_allclose(spectrum(genotypes, projection=(3, 2)), exact, rtol=1e-5)


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=9), st.randoms())
def test_counts_survive_packing_and_fall_in_one_class(copies, random):
    packing, counts = Packing.of(copies), [random.randint(0, n) for n in copies]
    words = np.bincount(packing.words, np.multiply(counts, packing.units)).astype(np.int32)
    assert packing.unpack(words).tolist() == counts
    assert [i for a, b in classes(copies[0]) for i in range(a, b + 1)] == list(range(copies[0] + 1))


def test_an_impossible_order_is_outside_the_prior_and_the_evidence_allows_for_it():
    history = star("ab")
    history["demes"].append(
        {"name": "c", "ancestors": ["b"], "start_time": "s", "epochs": [{"start_size": 9}]}
    )
    prior = {"t": dist.Uniform(0, 1000), "s": dist.Uniform(0, 2000)}
    model = models.populations(history, {"a": 2, "c": 2}, marker="snps", num_loci=3, prior=prior)
    assert model.prior.log_prob({"t": 300.0, "s": 400.0}) == -np.inf
    density = float(model.prior.log_prob({"t": 400.0, "s": 300.0}))
    assert density == pytest.approx(math.log(2 / 1000**2), abs=4 * 0.004)
    blind = jaxabc.Model(model.prior, lambda key, _: jaxabc.random.uniform(key))
    draws = jaxabc.simulate(KEY, blind, 4000, progress=False).params
    assert (draws["s"] < draws["t"]).all()
    assert stats.kstest(draws["t"] / 1000, stats.beta(2, 1).cdf).pvalue > 1e-4
    levels = [0.4, 0.2, 0.1]
    run = jaxabc.smc(KEY, blind, [0.5], epsilon=levels, distance="euclidean", progress=False)
    assert float(run.log_evidence) == pytest.approx(
        math.log(0.2), abs=4 * float(run.log_evidence_se) + 0.02
    )
    graph = models.history_at(model, {"t": 400, "s": 300})
    assert graph["c"].start_time == 300 and graph["a"].start_time == 400


@pytest.mark.parametrize("name", READY)
def test_the_prior_of_a_ready_history_allows_what_demes_does(name):
    samples = dict.fromkeys("xyz"[: 2 + (name == "admixture")], 4)
    model = models.populations(name, samples, marker="microsatellites", num_loci=2)
    base = getattr(model.prior, "base", model.prior)
    draws = jax.device_get(jax.vmap(base.sample)(jax.random.split(KEY, 60)))
    for row, is_allowed in enumerate(jax.vmap(model.simulator.allows)(draws)):
        try:
            graph = models.history_at(model, {name: x[row] for name, x in draws.items()})
        except ValueError:
            assert not is_allowed
        else:
            assert is_allowed and isinstance(graph, demes.Graph) and "x" in graph


def changed(**epoch):
    history = star("ab")
    history["demes"][1]["epochs"][0] |= epoch
    return history


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (changed(selfing_rate=0.1), {}, "deme a has selfing_rate"),
        (changed(cloning_rate=0.1), {}, "cloning_rate"),
        (changed(end_size=9, size_function="linear"), {}, "size_function 'linear'"),
        (changed(start_size="2 * tt"), {}, "'tt' is unknown. Did you mean 't'"),
        (changed(start_size="__import__('os')"), {}, "cannot be read"),
        (changed(start_sise=9), {}, "start_sise"),
        (changed(end_time=5000), {}, "not a valid Demes model for any draw"),
        ({"demes": [{"name": x, "epochs": [{"start_size": 9}]} for x in "ab"]}, {}, "never meet"),
        (star("ac"), {}, "no deme 'b'"),
        (star("ab"), {"marker": "loci"}, "needs `mu`"),
        (star("ab"), {"sample_times": {"a": 950}}, "Only 0 of"),
        (star("ab"), {"summaries": ["f3"]}, "needs 3 samples"),
        (star("ab"), {"summaries": ["alleles"]}, "A summary"),
        (star("ab"), {"projection": 5}, "cannot be projected up"),
        (star("ab"), {"minor_allele_frequency": 5}, "below 0.5"),
        (
            star("ab"),
            {"minor_allele_frequency": 0.4, "missing": np.arange(8)[:, None] < [0, 0, 5, 0, 0]},
            "Locus 2 has 3 copies",
        ),
        ("admixture", {}, "3 populations today"),
        ("isolaton", {}, "Did you mean 'isolation'"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(history, options, message):
    with pytest.raises((ModelError, ValueError, FileNotFoundError), match=message):
        models.populations(history, {"a": 4, "b": 4}, **{"marker": "snps", "num_loci": 5} | options)


@pytest.mark.parametrize("marker", ["snps", "loci"])
def test_an_invalid_simulation_has_no_summaries_though_no_site_varies(marker):
    prior = {"mu": 1e-4} if marker == "loci" else {}
    model = models.populations(star("ab"), {"a": 4, "b": 4}, marker=marker, num_loci=5, prior=prior)
    data = {"derived": np.zeros((5, 2), int), "called": np.full((5, 2), 4)}
    found = jax.jit(model.summary)(data | {"weights": np.full(5, np.nan)})
    assert np.isnan(np.hstack(list(found.values()))).all()


def test_data_are_matched_by_name_and_their_gaps_are_copied():
    called = np.array([[4, 6], [2, 6], [4, 3], [4, 6]])
    derived = np.array([[1, 0], [2, 1], [0, 3], [0, 0]])
    sites = jaxabc.Sites(("b", "a"), derived, called, np.array([3.0, 1, 1, 7]), np.ones(4, bool))
    model = models.populations(star("ab"), sites, marker="snps", summaries="variable_sites")
    assert named(model, sites) == {"variable_sites[b]": 3, "variable_sites[a]": 1}
    assert model.simulator.design.called.tolist() == [[4, 6]] * 3 + [[2, 6], [4, 3]]
    other = models.populations(
        star("ab"), {"a": 6, "b": 4}, marker="snps", num_loci=5, summaries="variable_sites"
    )
    with pytest.warns(JaxabcWarning, match="gene copies on average"):
        assert named(other, sites) == {"variable_sites[a]": 1, "variable_sites[b]": 3}
    with pytest.warns(JaxabcWarning, match="Nothing in the model depends on T"):
        models.populations(star("ab"), sites, marker="snps", prior={"T": dist.Uniform(1, 2)})
    unknown = jaxabc.Sites(("b", "a"), derived, called, sites.weights, np.zeros(4, bool))
    with pytest.raises(ValueError, match="folded=True"):
        models.populations(star("ab"), unknown, marker="snps", summaries="spectrum").summarize(
            unknown
        )
