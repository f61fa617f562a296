"""`jaxabc run populations`, from files to pictures."""

import json

import msprime
import pytest

from jaxabc import models
from tests.cli.test_commands import command  # noqa: F401

pytestmark = pytest.mark.usefixtures("files")
VCF = "populations snps.vcf --members pops.txt"


@pytest.fixture
def files(tmp_path):
    """Unlinked SNPs from msprime, of two populations that split 0.2 × 2 N generations ago."""
    model = models.populations("isolation", {"east": 2, "west": 2}, marker="snps", num_loci=1)
    graph = models.history_at(
        model, dict.fromkeys(model.parameter_names, 5000) | {"split_time": 2000}
    )
    options = {"demography": msprime.Demography.from_demes(graph), "num_replicates": 300}
    names, lines = [f"{name}{i}" for name in ("east", "west") for i in range(5)], []
    for i, tree in enumerate(
        msprime.sim_ancestry({"east": 5, "west": 5}, random_seed=1, **options)
    ):
        mutated = msprime.sim_mutations(tree, 1e-3, discrete_genome=False, random_seed=i + 1)
        calls = mutated.genotype_matrix()[0].reshape(10, 2)
        lines.append(f"{i + 1} 5 . A C . . AA=A GT " + " ".join(f"{a}/{b}" for a, b in calls))
    head = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(names)
    (tmp_path / "snps.vcf").write_text("\n".join([head, *lines]).replace(" ", "\t"))
    (tmp_path / "pops.txt").write_text("\n".join(f"{name} {name[:4]}" for name in names))


def test_a_vcf_is_summarised_and_mistakes_are_explained(command):  # noqa: F811
    printed = command(
        f"summarize {VCF} --history isolation --summaries fst --set num_loci=200 --json"
    )
    assert "200 of the 300 SNPs" in printed.err
    assert json.loads(printed.out)["fst[east,west]"] == pytest.approx(1 / 6, abs=0.07)
    for line, message in {
        f"run {VCF}": "Give --history",
        "run populations snps.vcf --history isolation": "needs --members",
        f"run {VCF} --history admixture": "3 populations today",
        f"run {VCF} --history isolation --marker loci": "num_loci=",
        "run microsatellites snps.vcf": "jaxabc run populations reads it",
        "run sequences --history isolation": "belongs to the model 'populations'",
    }.items():
        assert message in command(line, status=1).err


@pytest.mark.slow
def test_histories_are_compared_and_the_best_is_fitted_and_drawn(command, tmp_path):  # noqa: F811
    one = "demes:\n- {name: all, epochs: [{start_size: 5000, end_time: 1}]}\n" + "".join(
        f"- {{name: {name}, ancestors: [all], epochs: [{{start_size: size}}]}}\n"
        for name in ("east", "west")
    )
    (tmp_path / "one.yaml").write_text(one)
    priors = "--prior size=Uniform(1e3,1e4) --prior size_ancestral=5000"
    line = f"run {VCF} --history one.yaml --history isolation {priors} --budget 2e4"
    line += " --plot fit.png --json"
    found = json.loads(command(line).out)
    assert found["history"] == "isolation" and found["probabilities"]["isolation"] > 0.95
    assert set(found["posterior"]) == {"size_A", "size_B", "split_time"}
    for name, truth in {"size_A": 5000, "split_time": 2000}.items():
        assert abs(found["posterior"][name]["mean"] - truth) < 4 * found["posterior"][name]["sd"]
    assert all(
        (tmp_path / f"fit{end}.png").stat().st_size > 5000 for end in ("", "-history", "-data")
    )
