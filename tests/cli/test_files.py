"""What the command makes of users' files, short of simulating."""

import pytest

from jaxabc.cli.parser import make_parser
from jaxabc.cli.studies import build_model, find_study
from tests.io.test_genotypes import INPUTS
from tests.io.test_readers import DIET
from tests.io.writers import workbook


def study(model, path, *options, command="run"):
    options = make_parser().parse_intermixed([command, model, str(INPUTS / path), *options])
    found = find_study(options)
    build_model(found, options)
    return found


@pytest.mark.parametrize(
    ("line", "description"),
    [
        ("microsatellites diploid.csv", "8 gene copies at 2 unlinked loci"),
        ("microsatellites diploid.csv --ploidy 1", "4 haplotypes at 4 linked loci"),
        ("microsatellites genalex3.csv --populations south", "4 gene copies at 2 unlinked loci"),
        ("microsatellites lengths.csv --repeat-length 4", "4 haplotypes at 2 linked loci"),
        ("microsatellites rare.gen --populations 2", "6 gene copies at 1 unlinked loci"),
        ("sequences traits.nex --populations 1", "13 sequences of 8 sites"),
    ],
)
def test_the_model_follows_the_file(line, description):
    assert study(*line.split()).description == description


def test_a_sheet_is_chosen(tmp_path, capsys):
    (tmp_path / "diet").write_bytes(workbook("xlsx", Old="a,b\n1,3\n1,1\n", New=DIET))
    assert study("simplex", tmp_path / "diet", "--sheet", "2").facts["num_parts"] == 3
    assert "fish, squid, krill as the parts" in capsys.readouterr().err


def test_defaults_made_for_humans_say_so_until_they_are_replaced(capsys):
    study("microsatellites", "diploid.csv", "--prior", "mu=Gamma(2,4000)")
    assert "human Y chromosomes: the prior of size " in capsys.readouterr().err
    study("sequences", "muscle.aln")
    assert "human mitochondrial DNA: the prior of theta" in capsys.readouterr().err
    study("sequences", "muscle.aln", "--prior", "theta=Uniform(0,1)", "--set", "kappa=4")
    study("sequences", "muscle.aln", command="summarize")
    assert "human" not in capsys.readouterr().err
