import collections

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxabc import read_alignment
from tests.io.test_genotypes import DIYABC, INPUTS, groups
from tests.io.test_readers import BASES, SAVED, notes, read
from tests.io.writers import ALIGNMENTS, Sample, split

pytestmark = pytest.mark.filterwarnings("ignore::jaxabc.core.status.JaxabcWarning")

TRAITS = (INPUTS / "traits.nex").read_text()
MATRIX = TRAITS.partition("BEGIN TRAITS")[0]


def test_traits_count_haplotypes_in_populations():
    found = read_alignment(INPUTS / "traits.nex")
    assert collections.Counter(zip(found.rows, found.populations, strict=True)) == {
        ("H1", "North"): 12,
        ("H1", "South"): 5,
        ("H2", "South"): 2,
        ("H3", "North"): 1,
    }
    assert found.values.shape == (20, 8) and "invariable" not in notes(found)
    for south in ([2], "south"):
        assert read_alignment(INPUTS / "traits.nex", populations=south).values.shape == (7, 8)


def test_removed_sites_are_noted():
    for comment, noted in (("removed", True), ("included", False)):
        text = TRAITS.replace("\n", f"\n[Invariable sites: {comment}]\n", 1)
        assert ("invariable sites were removed" in notes(read(read_alignment, text))) == noted


@pytest.mark.parametrize(
    ("block", "counts"),
    [
        ("[Hap#  Freq. Sequences]\n[H1:  3    1-3]\n[H2:  1    4]\n[H3:  2    5 6]\n", [3, 1, 2]),
        (
            "begin traits;format labels=no;traitlabels 'a b' c;matrix\n1 ?\n0 2\n0 0\n;end;",
            [1, 2, 0],
        ),
        ("begin geotags;matrix\nH1 5.5,-3,4\nH2 6,1,2\nH3 6,1\n;end;", [4, 2, 1]),
    ],
)
def test_other_ways_to_count_haplotypes(block, counts):
    rows = read(read_alignment, MATRIX + block).rows
    assert [rows.count(name) for name in ("H1", "H2", "H3")] == counts


def test_traits_that_group_individuals_twice_are_not_added_up():
    listed = "[Hap#  Freq. Sequences]\n[H1:  2 a b]\n[H2:  1 c]\n[H3:  1 d]\n"
    block = "begin traits;traitlabels N S May;matrix\nH1 1,1,2\nH2 0,1,1\nH3 1,0,1\n;end;"
    with pytest.raises(ValueError, match=r"several groupings.*--populations"):
        read(read_alignment, MATRIX + listed + block)
    assert len(read(read_alignment, MATRIX + listed + block, populations="N,S").rows) == 4


def test_clustal_under_another_header():
    assert read_alignment(INPUTS / "muscle.aln").values[:, 1].tolist() == [2, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "PROBCONS version 1.12 multiple sequence alignment\n\na ACGTAC 6\nb ACGTAT 6\nc GCGTAC 6\n",
        "PileUp\n\n MSF: 6 Type: N Check: 0 ..\n\n"
        + "".join(f" Name: {name} Len: 6 Check: 0 Weight: 1.0\n" for name in "abc")
        + "\n//\n\na ACGTAC\nb ACGTAT\nc GCGTAC\n",
        "#NEXUS\nbegin taxa;dimensions ntax=3;taxlabels a b c;end;\nbegin characters;[x [y]]\n"
        "dimensions nchar=7;format matchchar=!;charlabels p q;\nmatrix\n"
        "'a;''s' ACG\nTAC{AG}\nb\n!!!!!TA\nc G!!!!!A;end;",
        "a ACGT\nb ACGT\nc GCGT\n   ***\n\na AC\nb AT\nc AC\n",
        '#mega\n!Title x;\n!Format identical=* ;\n!Domain=d;\n#a ACG TAC\n"#no"\n#b *****T [6]\n'
        "#c G*****\n",
    ],
)
def test_dialects(text):
    np.testing.assert_array_equal(read(read_alignment, text).values, BASES)


def test_arlequin_with_its_haplotypes_in_a_second_file(tmp_path):
    (tmp_path / "a.arp").write_text(
        '[Profile]\nDataType=DNA\nFrequency=REL\n[Data]\nHaplList = EXTERN "a.hap"\n'
        'SampleName = "A"\nSampleSize = 4\nSampleData= {\nHap_1 0.75\nHap_2 0.25\n}\n'
    )
    with pytest.raises(ValueError, match=r"a\.hap, which is not beside it"):
        read_alignment(tmp_path / "a.arp")
    (tmp_path / "a.hap").write_text("Hap_1 AC\nHap_2 .T\n")
    assert read_alignment(tmp_path / "a.arp").values.tolist() == [[0, 2]] * 3 + [[0, 3]]


def test_the_sequences_of_a_diyabc_file():
    found = read(read_alignment, DIYABC)
    assert (found.rows, found.populations) == (("m", "n"), ("1", "2"))
    assert found.values[:, 3].tolist() == [3, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 6\na ACGTAC\nb ACGTAT\n", "declares no sequences"),
        (TRAITS.replace("H2 ACGT", "'H 2 ACGT"), "not valid NEXUS"),
        (TRAITS.replace("NTAX=3", "NTAX=4"), "NTAX is 4"),
        ("@r1\nACGT\n+\nIIII\n", "FASTQ"),
        ("LOCUS       AB000001     400 bp    DNA\n", "GenBank"),
        ("#mega\n!Format DataType=Distance;\n#a\n#b\n0.1\n", "MEGA file of distance"),
        (TRAITS.replace("H3 1,0", "H4 1,0"), "no sequence for H4"),
        (TRAITS.replace("12,5", "1.5,5"), "traits of H1"),
        (TRAITS.replace("12,5", "999999999999,5"), "the limit"),
        (TRAITS[:-12], "truncated"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(read_alignment, text)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(6, 12), st.integers(4, 130))
def test_any_sample_survives_every_format(seed, size, length):
    rng = np.random.default_rng(seed)
    sample = Sample(rng.integers(0, 4, (size, length)), split(rng, size))
    for kind, write in ALIGNMENTS.items():
        found = read(read_alignment, write(sample))
        np.testing.assert_array_equal(found.values, sample.values, err_msg=kind)
        assert groups(found) == (sample.codes if kind in ("MEGA", "PopART", "Arlequin") else [])


@pytest.mark.parametrize("kind", ALIGNMENTS)
def test_alignments_as_people_save_them(kind):
    sample = Sample(np.random.default_rng(0).integers(0, 4, (4, 70)), [3, 1])
    text = ALIGNMENTS[kind](sample)
    for name, change in (SAVED | {"title": "My toads, second draft\n\n".__add__}).items():
        np.testing.assert_array_equal(read(read_alignment, change(text)), sample.values, name)
