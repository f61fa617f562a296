import csv
import json
import subprocess
import sys

import numpy as np
import pytest

import jaxabc
from jaxabc.cli import output
from jaxabc.cli.main import main
from jaxabc.core.priors.text import distribution
from tests.io.models import KEY, MEAN, MODEL, OBSERVED, SD, assert_same_rows

OWN = """\
from tests.io.models import MODEL as model

observed = [0.9, 0.3]

def broken():
    return model.replace(simulator=lambda key, params: 1 / 0)
"""
REJECTION = "--sampler rejection --num-samples 300 --max-simulations 2e5 --seed 7"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "data.csv").write_text("x\n0.9\n0.3\n")
    (tmp_path / "dna.fasta").write_text(">a\nACGT-\n>b\nACGAC\n>c\nACGAC\n")

    def call(line, *more, status=0):
        try:
            found = main([*line.split(), *map(str, more)])
        except SystemExit as exit:
            found = exit.code
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return call


def test_run_save_plot_and_show_an_own_model(command, tmp_path):
    printed = command(f"run own.py:model {REJECTION} data.csv --out fit.npz --plot fit.png --json")
    result = json.loads(printed.out)
    assert result["posterior"]["mu"]["mean"] == pytest.approx(MEAN, abs=4 * SD / 300**0.5)
    assert (result["observed"], result["num_simulations"]) == ({"first": 0.9, "mu": 0.3}, 200_000)
    assert "mu ~ Normal(loc=0, scale=1)" in printed.err
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    shown = json.loads(command("show fit.npz --json --out draws.csv").out)
    assert shown == {name: result[name] for name in shown}
    draws = np.genfromtxt("draws.csv", delimiter=",", names=True, usecols=("mu", "weight"))
    assert draws["mu"] @ draws["weight"] == pytest.approx(result["posterior"]["mu"]["mean"])
    for source in ("", "--observed 0.9,0.3", "--observed mu=0.3,first=0.9"):
        assert command(f"run own.py {REJECTION} {source}").out == command("show fit.npz").out


def test_a_checkpoint_can_be_shown_and_refuses_another_seed(command):
    command(f"run own.py {REJECTION} --checkpoint run.npz")
    assert json.loads(command("show run.npz --json").out)["checkpoint"]["sampler"] == "rejection"
    assert (
        "different key"
        in command(f"run own.py {REJECTION} --checkpoint run.npz --seed 8", status=1).err
    )


def test_sweep_in_ranks_then_reject_from_it(command):
    for rank in (0, 1):
        printed = command(
            "sweep own.py:model -n 2e4 --out table --seed 7 --world-size 2 --rank", rank
        )
    assert "20,000 simulations" in printed.out
    expected = jaxabc.simulate(KEY, MODEL, 20_000)
    assert_same_rows(jaxabc.load("table"), expected)
    assert json.loads(command("show table --json").out)["summaries"] == ["first", "mu"]
    fitted = command("run own.py --table table --num-samples 50").out
    assert fitted.strip() == repr(expected.reject(OBSERVED, num_samples=50))
    refused = command("run own.py --table table --prior mu=Normal(1,1)", status=1)
    assert "different model" in refused.err


def test_sweep_over_a_grid_or_a_file(command, tmp_path):
    (tmp_path / "values.csv").write_text("note;mu\na;-1,0\nb;0\nc;1\n")
    command("sweep own.py --grid mu=-1:1:3 --keep-data --out grid")
    command("sweep own.py --params values.csv --keep-data --out grid -n 6")
    assert jaxabc.load("grid").params["mu"].tolist() == [-1, 0, 1] * 2


def test_a_name_stays_text_in_csv(command, tmp_path):
    table = jaxabc.Table.from_arrays({"=1+1": [0.0, 1.0]}, [0.0, 1.0])
    table.reject([0], epsilon=1).save("fit.npz")
    command("show fit.npz --out draws.csv")
    assert next(csv.reader((tmp_path / "draws.csv").read_text().splitlines()))[0] == "'=1+1"


def test_summarize_takes_the_sizes_from_the_file(command):
    printed = command("summarize sequences dna.fasta --json")
    assert json.loads(printed.out) == {"variable_sites": 1, "haplotypes": 2}
    assert "Dropped 1 of 5 sites" in printed.err and "3 sequences of 4 sites" in printed.err


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit sequences", 2, "invalid choice"),
        ("run sequences --epsilonn 2", 2, "Did you mean '--epsilon'"),
        ("run sequences --num-samples 1.5", 2, "whole number"),
        ("run sequence", 1, "Did you mean 'sequences'"),
        ("run sequences absent.fasta", 1, "absent.fasta: No such file"),
        ("run sequences data.csv", 1, "data.csv is not an alignment"),
        ("run sequences --set kapa=2", 1, "Did you mean 'kappa'"),
        ("run sequences dna.fasta --columns 1", 1, "--columns has no meaning"),
        ("run sequences dna.fasta --out dna.fasta", 1, "would overwrite"),
        ("run sequences --plot figure", 1, "ends in one of .png"),
        ("run own.py --prior nu=Normal(0,1)", 1, "no parameter 'nu'"),
        ("run own.py --prior mu=Uniform(1,0)", 1, "prior of mu is not valid"),
        ("run own.py --prior mu=Nromal(0,1)", 1, "Did you mean 'normal'"),
        ("run own.py --prior mu=Normal(open('x'))", 1, "Cannot read the prior"),
        ("run own.py --observed -1,2,3", 1, "a value for each of: first, mu"),
        ("run own.py --sampler rejection --epsilon -1", 1, "zero or more"),
        ("run own.py --sampler rejection --num-chains 2", 1, "does not apply to rejection"),
        ("run own.py:absent", 1, "Choose from 'model'"),
        ("run own.py:broken", 1, "own.py, line 6: ZeroDivisionError"),
        ("run absent.py:model", 1, "no Python file absent.py"),
        ("summarize own.py dna.fasta", 1, "no column of numbers"),
        ("sweep own.py --out table", 1, "--num-simulations"),
        ("sweep own.py -n 9 --out table --rank 2 --world-size 2", 1, "counts from 0"),
        ("show data.csv", 1, "data.csv is not a jaxabc file"),
    ],
)
def test_an_error_is_one_line_with_a_failing_status(command, line, status, message):
    printed = command(f"{line} --quiet" if line.startswith("run") else line, status=status)
    assert printed.out == "" and len(printed.err.splitlines()) == 1
    assert printed.err.startswith("jaxabc: error: ") and message in printed.err


def test_a_missing_extra_is_named_before_the_run(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "Bio", None)
    assert "pip install matplotlib" in command("run sequences --plot a.png", status=1).err
    assert "pip install biopython" in command("run sequences dna.fasta", status=1).err


def test_a_prior_is_shown_by_its_public_name():
    shown = output.describe_prior(jaxabc.models.microsatellites())
    assert shown.startswith("mu ~ Gamma(concentration=10, rate=12500); size ~ LogNormal(")


def test_priors_are_read_without_running_code():
    assert distribution("mu", "dist.gamma(10, rate=1e3)").mean == pytest.approx(0.01)
    assert distribution("p", "Dirichlet([1, 3])").mean.tolist() == [0.25, 0.75]
    assert distribution("x", "TruncatedNormal(0, 1, low=-1)").support.lower_bound == -1


def test_help_and_version(command):
    for name in ("run", "summarize", "sweep", "show"):
        assert f"jaxabc {name} " in command(f"{name} --help").out.partition("examples:")[2]
    printed = subprocess.check_output(
        [sys.executable, "-m", "jaxabc", "--version"], text=True, cwd=jaxabc.__path__[0] + "/.."
    )
    assert printed.strip() == f"jaxabc {jaxabc.__version__}"


@pytest.mark.slow
def test_summaries_of_the_published_files(command, real_data):
    def summarize(model, name):
        return json.loads(command(f"summarize {model} --json", real_data / name).out)

    assert summarize("sequences", "dolphin_dloop.fasta") == {"variable_sites": 41, "haplotypes": 33}
    danes = {"haplotypes": 136, "variance": 0.78543, "heterozygosity": 0.61107}
    assert summarize("microsatellites", "danes.txt") == pytest.approx(danes, abs=1e-5)
    assert "haplotypes" not in summarize("microsatellites", "mackerel.gen")


@pytest.mark.slow
def test_the_published_sequences_by_their_variable_sites(command):
    result = json.loads(command("run sequences --summaries variable_sites --json").out)
    for name, exact in (("theta", 0.0190), ("tmrca", 1.742)):
        found = result["posterior"][name]
        assert found["mean"] == pytest.approx(exact, abs=4 * found["sd"] / result["ess"] ** 0.5)


FOUR_PARTS = """\
site,fish,squid,krill,other
a,62,25,8,5
b,71,18,11,0
c,55,33,0,12
d,48,36,10,6
e,77,14,4,5
f,66,22,12,0
g,59,31,3,7
h,69,27,0,4
i,52,29,15,4
j,74,12,6,8
k,60,20,20,0
l,64,34,1,1
"""


@pytest.mark.slow
def test_four_parts_by_infer_and_by_gibbs_with_the_parts_named(command, tmp_path):
    (tmp_path / "diet.csv").write_text(FOUR_PARTS)
    printed = command("run simplex diet.csv --sampler gibbs --out exact.npz").out
    assert "mu[fish]" in printed and "correlation[squid,krill]" in printed
    exact = json.loads(command("show exact.npz --json").out)
    found = json.loads(command("run simplex diet.csv --json").out)
    assert found["labels"]["log_sigma[2]"] == "log_sigma[krill]" and found["verdict"] == []
    assert exact["posterior"]["mu[0]"]["mean"] == pytest.approx(0.638, abs=0.003)
    for name in ("mu[0]", "mu[1]", "mu[2]"):
        ours, theirs = found["posterior"][name], exact["posterior"][name]
        assert abs(ours["mean"] - theirs["mean"]) < 0.5 * theirs["sd"]
        assert ours["sd"] == pytest.approx(theirs["sd"], rel=0.3)


def test_gibbs_is_for_compositions_only(command):
    assert "needs the simplex model" in command("run own.py --sampler gibbs", status=1).err


def test_a_doubt_is_in_the_json_and_on_standard_error(command):
    printed = command(f"run own.py {REJECTION} --observed 30,30 --json")
    doubt = json.loads(printed.out)["verdict"][0]
    assert doubt["kind"] == "misfit" and doubt["message"] in printed.err


@pytest.mark.slow
def test_a_prior_that_is_too_narrow_for_the_dolphins_is_named(command, real_data):
    prior = "--prior theta=Uniform(0,0.01) --max-simulations 5e4"
    printed = command(f"run sequences {prior}", real_data / "dolphin_dloop.fasta")
    assert "'theta' against its upper bound, 0.01" in printed.err


@pytest.mark.slow
def test_an_alignment_too_large_for_its_time_is_doubted(command, tmp_path):
    rng = np.random.default_rng(0)
    bases = np.where(rng.random((2000, 16_000)) < 1e-4, ord("G"), ord("A")).astype(np.uint8)
    records = (b">%d\n%s\n" % (i, row.tobytes()) for i, row in enumerate(bases))
    (tmp_path / "large.fasta").write_bytes(b"".join(records))
    printed = command("run sequences large.fasta --json")
    assert "99.99% of the bases are A" in printed.err
    result = json.loads(printed.out)
    assert result["status"] == "max_seconds"
    assert {"near_prior", "narrowing"} & {doubt["kind"] for doubt in result["verdict"]}


NETWORK = """\
# Immigration and death
0 -> X : 3
X -> 0 : 2 * half
X = 12
half ~ Uniform(0, 2)
noise: poisson
"""


def test_a_network_and_its_counts_are_read(command, tmp_path):
    (tmp_path / "net.txt").write_text(NETWORK)
    (tmp_path / "counts.csv").write_text("x,Day,other\n6,1.5,0\n,1,0\n9,0.5,0\n")
    found = json.loads(command("summarize reactions counts.csv --network net.txt --json").out)
    assert found == {"X[0]": 9, "X[1]": 6}
    for text, message in [
        ("X -> 0", "line 7: cannot read"),
        ("X = 3", "line 7: 'X' is given twice"),
    ]:
        (tmp_path / "net.txt").write_text(NETWORK + text)
        assert message in command("run reactions counts.csv --network net.txt", status=1).err


@pytest.mark.slow
def test_a_network_is_fitted_alike_by_infer_and_by_particles(command, tmp_path):
    (tmp_path / "net.txt").write_text(NETWORK)
    (tmp_path / "counts.csv").write_text("time,X\n0.5,9\n1.5,6\n2,2\n")
    line = "run reactions counts.csv --network net.txt --budget 2e4 --out"
    command(f"{line} a.npz"), command(f"{line} b.npz --sampler particles")
    first, second = jaxabc.load("a.npz"), jaxabc.load("b.npz")
    error = np.hypot(first.mean_se("half"), second.mean_se("half"))
    assert abs(first.mean("half") - second.mean("half")) < 4.5 * error < 0.15
