"""VCF and dadi's spectra."""

import collections
import gzip
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxabc
from jaxabc import models
from jaxabc.io.readers.sites import vcf

pytestmark = pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
HEAD = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT ann bob cy dee\n"
MEMBERS = {"ann": "east", "bob": "east", "cy": "west", "eve": "west"}
LINES = """\
1 1 . A G . PASS AA=A GT 0/1 0|0 1/1 1/1
1 2 . a g . . AA=g||| GT:DP 0/1:3 0|0:9 ./.:0 1/1:2
1 3 . C T . PASS . GT 1 0/. 0/0 0/0
1 4 . C T . q10 AA=C GT 0/1 0/1 0/1 0/1
1 5 . CA C . PASS . GT 0/1 0/1 0/1 0/1
1 6 . C <DEL> . PASS . GT 0/1 0/1 0/1 0/1
1 7 . C T,G . PASS . GT 0/1 0/2 0/1 0/1
1 8 . C T . PASS . GT 0/1 0/0 0/1 0/1
1 8 . C G . PASS . GT 0/0 0/1 0/1 0/1
2 8 . C . . PASS . GT 0/0 0/0 0/0 0/0
2 9 . C T . PASS . GT 0/0 0/0 0/0 0/1
"""


def written(path, text):
    path.write_text(text.replace(" ", "\t"))
    return path


def table(sites):
    found = collections.Counter()
    for *row, weight in zip(
        sites.derived, sites.called, sites.polarised, sites.weights, strict=True
    ):
        found[(*row[0].tolist(), *row[1].tolist(), bool(row[2]))] += weight
    return dict(found)


@pytest.mark.parametrize("block", [1, 2**22])
def test_each_kind_of_line_has_its_rule_and_its_note(tmp_path, monkeypatch, block):
    monkeypatch.setattr(vcf, "_BLOCK", block)
    sites = jaxabc.read_vcf(written(tmp_path / "a.vcf", HEAD + LINES), MEMBERS)
    assert table(sites) == {(1, 2, 4, 2, True): 1, (3, 0, 4, 0, True): 1, (1, 0, 2, 2, False): 1}
    notes = " ".join(sites.notes)
    for words in (
        *("not in the VCF: 1 sample, eve", "no population: dee", "1 line that failed a filter"),
        *("2 lines with an indel", "3 lines with more than two", "2 lines that do not vary"),
        *("2 haploid or half calls", "no ancestral allele for 1 of 3"),
    ):
        assert words in notes


@pytest.mark.parametrize(
    "text",
    [
        "ann east\nbob east\ncy west",
        "sample,population\r\nann,east\r\nbob,east\r\ncy,west\r\ndee,NA",
        "east\tann\neast\tbob\nwest\tcy",
        "f1 ann east\nf1 bob east\nf2 cy west",
        "sample\tpop\tregion\nann\teast\tx\nbob\teast\tx\ncy\twest\ty",
    ],
)
def test_files_of_populations(tmp_path, text):
    (tmp_path / "pops").write_text(text)
    path = tmp_path / "a.vcf.gz"
    path.write_bytes(
        gzip.compress((HEAD + LINES).replace(" ", "\t").replace("\n", "\r\n").encode("utf-16"))
    )
    sites = jaxabc.read_vcf(path, tmp_path / "pops", populations="EAST", ancestral="reference")
    assert sites.populations == ("east",) and table(sites) == {(1, 4, True): 2, (1, 2, True): 1}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.lists(
            st.sampled_from(["0/0", "0|1", "1/1", "./.", ".", "1", "./0"]), min_size=4, max_size=4
        ),
        max_size=8,
    )
)
def test_any_genotypes_are_counted(tmp_path, rows):
    rows = [["0/1"] * 4, *rows]
    lines = [f"1 {i + 1} . A C . . AA=C GT {' '.join(row)}" for i, row in enumerate(rows)]
    exact = collections.Counter()
    for row in rows:
        both = "".join(row[:2]), row[2]
        if {"0", "1"} <= set("".join(both)):
            exact[
                (*(x.count("0") for x in both), *(x.count("0") + x.count("1") for x in both), True)
            ] += 1
    assert (
        table(jaxabc.read_vcf(written(tmp_path / "a", HEAD + "\n".join(lines)), MEMBERS)) == exact
    )


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(vcf, "_BLOCK", 2**15)
    monkeypatch.setattr(vcf, "_FEWEST_MERGED", 2**10)
    peaks = []
    for count in (10, 5000, 40_000):
        lines = "".join(f"1 {i + 1} . A C . . . GT 0/1 0/0 {i % 2}/1 0/0\n" for i in range(count))
        path = written(tmp_path / "long.vcf", HEAD + lines)
        tracemalloc.start()
        assert jaxabc.read_vcf(path, MEMBERS).weights.tolist() == [count / 2] * 2
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + LINES[:-9], "cut short"),
        (HEAD + "1 1 . A G . . . GT 0/1/1 0/0 0/0 0/0", "polyploid"),
        (HEAD + "1 1 . A G . . . GT 0/x 0/1 0/0 0/0", "cannot be read"),
        (HEAD, "no SNP that varies"),
        (HEAD.replace("bob", "ann"), "same name"),
        (HEAD.replace(" FORMAT ann bob cy dee", ""), "no genotypes"),
        (HEAD.upper().replace("ANN", "x") + LINES, "none of the VCF's samples"),
        (">a\nACGT\n", "a FASTA file"),
    ],
)
def test_a_bad_vcf_is_explained(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        jaxabc.read_vcf(written(tmp_path / "a.vcf", text), MEMBERS)


def test_a_population_that_is_spelt_in_two_ways_is_refused(tmp_path):
    with pytest.raises(ValueError, match="both 'East' and 'east'"):
        jaxabc.read_vcf(written(tmp_path / "a.vcf", HEAD + LINES), MEMBERS | {"ann": "East"})


def test_spectra(tmp_path):
    path = tmp_path / "a.fs"
    path.write_text('# Made up.\n2 3 unfolded "one x" "two"\n9 5 1.5\n4 2 nan\n1 0 0 0 0 1\n')
    sites = jaxabc.read_spectrum(path)
    assert sites.populations == ("one x", "two")
    assert table(sites) == {
        (a, b, 1, 2, True): x for a, b, x in [(0, 1, 5), (0, 2, 1.5), (1, 0, 4), (1, 1, 2)]
    }
    assert table(jaxabc.read_spectrum(path, populations="two")) == {(1, 2, True): 7}
    for text, message in {
        "2 3\n0 5 1 4 2": "call for 6",
        "2 3\n0 5 1 4 2 0\n1 1 0 0 0 1": r"cell \(0, 1\) is masked",
        "4 folded\n0 5 1 0": "upper half",
        "a,b\n1,2": "not a spectrum",
        HEAD: "a VCF file",
    }.items():
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            jaxabc.read_spectrum(path)


def test_the_published_files(real_data):
    sites = jaxabc.read_vcf(
        real_data / "yri_ceu_1kg.vcf.gz", real_data / "yri_ceu_1kg_populations.txt"
    )
    wanted = ["variable_sites", "pairwise_differences", "fst"]
    model = models.populations("isolation", sites, marker="snps", summaries=wanted)
    assert sites.populations == ("CEU", "YRI")
    np.testing.assert_allclose(
        model.summarize(sites), [586, 905, 85.16, 110.81, 0.16134], rtol=1e-4
    )
    assert jaxabc.read_spectrum(real_data / "yri_ceu.fs").weights.sum() == pytest.approx(
        15_684.7, abs=0.1
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxabc.read_genepop(real_data / "mackerel.gen")
    assert any("jaxabc run populations" in str(x.message) for x in caught)
