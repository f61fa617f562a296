import gzip
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxabc.core.status import JaxabcWarning
from jaxabc.io.readers import (
    alignments,
    read_alignment,
    read_compositions,
    read_genepop,
    read_haplotypes,
    sheet,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxabc.core.status.JaxabcWarning")


def read(reader, content, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, **options)


def notes(dataset):
    return " ".join(dataset.notes)


DIET = (
    "bird,year,fish,squid,krill\nÅsa 1,1999,0.5,0.25,0.25\nBo,2000,0,1,0\nCy,2001,0.125,0.5,0.375\n"
)
DIET_VALUES = [[0.5, 0.25, 0.25], [0, 1, 0], [0.125, 0.5, 0.375]]
MEN = "id,DYS19,DYS390,n\n1,14,23,2\n2,15,24,1\n3,13,22,1\n"
MEN_VALUES = [[14, 23], [14, 23], [15, 24], [13, 22]]
FISH = "Två bays\nLoc 1\nLoc2\nPop\na , 100102 093099\nb , 104104 096096\nPOP\nc , 100106 099099\n"
FISH_VALUES = [[50, 31], [51, 33], [52, 32], [52, 32], [50, 33], [53, 33]]
FASTA = ">Åsa 1\nACGT\nAC\n>b\nACGTAT\n>c\nGCGTAC\n"
BASES = [[0, 2, 1, 3, 0, 2], [0, 2, 1, 3, 0, 3], [1, 2, 1, 3, 0, 2]]
NEXUS = (
    "#NEXUS\n[a comment]\nbegin data;\ndimensions ntax=3 nchar=6;\n"
    "format datatype=dna interleave=yes matchchar=. gap=-;\nmatrix\n"
    "'a one' ACGT\nb ....\nc G...\n\n'a one' AC\nb .T\nc ..\n;\nend;\nbegin trees; tree ((;\n"
)
PHYLIP = " 3 6\nalpha.long_name ACGT\nb ACGT\nc GCGT\n\nAC\nAT\nAC\n"
CLEAN = {
    "compositions": (read_compositions, DIET, DIET_VALUES),
    "haplotypes": (read_haplotypes, MEN, MEN_VALUES),
    "genepop": (read_genepop, FISH, FISH_VALUES),
    "fasta": (read_alignment, FASTA, BASES),
    "nexus": (read_alignment, NEXUS, BASES),
    "phylip": (read_alignment, PHYLIP, BASES),
}
SAVED = {
    "as it is": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "lower case": str.lower,
    "blank rows": lambda text: text.replace("\n", "\n  \n"),
    "trailing spaces": lambda text: text.replace("\n", " \n"),
    "no final newline": str.rstrip,
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
}
EXPORTED = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "aligned with spaces": lambda text: text.replace(" ", "_").replace(",", "   "),
    "title": lambda text: "Survey of 1999, second draft\n\n" + text,
    "export details": lambda text: "sep=,\nExported by,Ann\nRows,3\n" + text,
    "units": lambda text: text.replace("\n", "\n,(a),(b),(c)\n", 1),
    "totals": lambda text: text + "Total,9,9,9\n",
    "remark": lambda text: text + "\nSource: our own survey\n",
    "empty cells around": lambda text: text.replace("\n", ",\n") + ",,,\n",
    "row names from R": lambda text: text.partition(",")[2],
}


@pytest.mark.parametrize("change", SAVED)
@pytest.mark.parametrize("kind", CLEAN)
def test_a_file_as_people_save_it_gives_the_clean_result(kind, change):
    reader, text, values = CLEAN[kind]
    np.testing.assert_array_equal(read(reader, SAVED[change](text)), values)


@pytest.mark.parametrize("change", EXPORTED)
@pytest.mark.parametrize("kind", ["compositions", "haplotypes"])
def test_a_table_as_spreadsheets_export_it_gives_the_clean_result(kind, change):
    reader, text, values = CLEAN[kind]
    found = read(reader, EXPORTED[change](text))
    np.testing.assert_array_equal(found.values, values)
    assert found.columns == read(reader, text).columns


@pytest.mark.parametrize(
    "text",
    [
        "3 6\nalpha one ACGTAC\nbeta______ACGTAT\ngamma     GCGTAC\n",
        "3 6\nalpha one ACGT\nAC\nbeta      ACGT\nAT\ngamma     GCGT\nAC\n",
        "3 6\na_very_long_name\nACG\nTAC\nb\n...\n..T\nc\nGCG\nTAC\n",
        "CLUSTAL W (1.83) multiple sequence alignment\n\na ACGTAC\nb ACGTAT\nc GCGTAC\n",
        "My sequences\n>a\nACGUAC\n>a\n.....U\n>c\nGCG UAC\n",
    ],
)
def test_dialects_of_alignments(text):
    np.testing.assert_array_equal(read(read_alignment, text).values, BASES)


def test_sites_with_gaps_or_ambiguous_bases_are_dropped_with_a_warning():
    with pytest.warns(JaxabcWarning, match="Dropped 3 of 5 sites .*: 2, 3, 5"):
        found = read(read_alignment, ">a\nA-GTC\n>b\nACRC?\n")
    np.testing.assert_array_equal(found.values, [[0, 3], [0, 2]])
    assert (found.rows, found.columns) == (("a", "b"), ("1", "4"))


def test_missing_and_intermediate_alleles():
    men = read(read_haplotypes, "A,B,count\n14,23,1\n15,NA,3\n13,22.2,1\n0,21,1\n12,20,0\n")
    np.testing.assert_array_equal(men.values, [[14, 23], [13, 22]])
    assert "Dropped 4 individuals with a missing allele (data rows: 2, 4)" in notes(men)
    assert "whole repeats (data rows: 3)" in notes(men)
    fish = read(read_genepop, "\nA, B\npop\nx, 1011 0000\ny, 1213 0708\n")
    np.testing.assert_array_equal(fish.values, [[10, np.nan], [11, np.nan], [12, 7], [13, 8]])
    assert "2 alleles of x (no. 1)" in notes(fish)


def test_loci_with_two_copies_and_other_numbers_are_left_out():
    men = read(read_haplotypes, "DYS19;DYS385;DYS390;height\n14;11,14;23;180\n15;12,15;24;171\n")
    assert men.columns == ("DYS19", "DYS390")
    assert "Left out DYS385, height" in notes(men)


def test_genepop_options():
    found = read(read_genepop, FISH, populations=[1], columns="Loc2", repeat_length=1)
    np.testing.assert_array_equal(found.values, [[93], [99], [96], [96]])
    rare = "t\nA\nPop\n" + "".join(f"x, {s}{s}\n" for s in [100, 104, 108, 112, 116] * 3 + [110])
    found = read(read_genepop, rare)
    assert (found.values[0, 0], found.values[-1, 0]) == (25, 27)
    assert "Intermediate alleles of A count whole repeats: 110" in notes(found)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("a,b,depth2,Count\n50,50,3,7\n25%,75%,9,8\n", "Left out depth2, Count"),
        ("a,b,all\n3,3,6\n2,6,8\n", "read as counts"),
        ("0.5,0.5\n0.25,0.75\n", "no header"),
        (",0,1\n0,0.5,0.5\n1,0.25,0.75\n", "Left out column 1"),
        ("a,b\n0.5,0.5\n0.2,0.6\n", "Rescaled 1 row whose sum is not 1 (data rows: 2)"),
        ("a,b\n1,\n0.5,0.5\n0.25,0.75\n", "with a missing value (data rows: 1)"),
        ("a,b\n0.5,0.5\n0,0\n0.25,0.75\n", "with only zeros (data rows: 2)"),
    ],
)
def test_rules_for_compositions(text, note):
    found = read(read_compositions, text)
    np.testing.assert_allclose(found.values, [[0.5, 0.5], [0.25, 0.75]])
    assert note in notes(found)


@pytest.mark.parametrize("columns", ["squid:krill", "Squid, KRILL", [4, 5], "4:5"])
def test_choosing_columns(columns):
    found = read(read_compositions, DIET, columns=columns)
    np.testing.assert_allclose(found.values[:, 0], [0.5, 1, 4 / 7])


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_alignment, ">a\nACGT\n>b\nACG\n>c\nACGT\n", "most have 4 sites, but b has 3"),
        (read_alignment, ">a\nMKLE\n>b\nMKLE\n", "sequence a has 'L' at site 3"),
        (read_alignment, ">a\nAC\n>b\nNN\n", "Every site .* starting with b"),
        (read_alignment, ">a\nACGT\n", "1 sequence;"),
        (read_alignment, "3 4\na ACGT\nb ACGT\n", "3 sequences of 4 sites"),
        (read_alignment, NEXUS[:130], "NEXUS"),
        (read_alignment, DIET, "not an alignment"),
        (read_alignment, gzip.compress(FASTA.encode(), mtime=0)[:-12], "truncated"),
        (read_compositions, FISH, "is a Genepop file"),
        (read_compositions, "", "is empty"),
        (read_compositions, b"PK\x03\x04abc", "spreadsheet"),
        (read_compositions, bytes(range(256)), "binary"),
        (read_compositions, "a,b\n", "no data rows"),
        (read_compositions, "a,b\n1,2\n3,-4\n", "line 3, column b: '-4'"),
        (read_compositions, DIET.replace("0.125", "#REF!"), "line 4, column fish: '#REF!'"),
        (read_compositions, "a,b\n0,5,0,5\n0,2,0,8\n", "decimal commas"),
        (read_compositions, "a\tb\n1,200\t3\n5\t7\n", "thousands separator"),
        (read_haplotypes, MEN.replace("23,2", "23,0.5"), "line 2, column n: '0.5'"),
        (read_haplotypes, MEN.replace("23,2", "23,1e12"), "the limit"),
        (read_haplotypes, MEN + "4,14\n", "line 5: 2 fields"),
        (read_haplotypes, MEN.replace("24", "0.37"), "not a number of repeats"),
        (read_genepop, FISH.replace(" 096096", ""), "line 6: 1 genotype for 2 loci"),
        (read_genepop, FISH.replace("096096", "9696"), "line 6: '9696'"),
        (read_genepop, DIET, "not a Genepop file"),
    ],
)
def test_errors_name_the_file_and_the_cause(reader, content, message):
    with pytest.raises(ValueError, match=message) as raised:
        read(reader, content)
    assert "data.txt" in str(raised.value)


def test_size_limits_hold_after_decompression(monkeypatch):
    monkeypatch.setattr(alignments, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="larger than 1 MB"):
        read(read_alignment, gzip.compress(b">a\n" + b"A" * 2**21, mtime=0))
    with pytest.raises(ValueError, match="more than 5,000 columns"):
        read(read_compositions, "1," * sheet.MAX_COLUMNS + "1")


@given(
    arrays(np.int8, st.tuples(st.integers(2, 5), st.integers(1, 70)), elements=st.integers(0, 3))
)
def test_any_alignment_survives_every_format(bases):
    rows = ["".join("AGCT"[base] for base in row) for row in bases]
    matrix = "".join(f"s{i} {row}\n" for i, row in enumerate(rows))
    count, length = bases.shape
    nexus = f"#NEXUS\nbegin data;dimensions ntax={count} nchar={length};format datatype=dna;"
    for text in (
        "".join(f">s{i}\n{row}\n" for i, row in enumerate(rows)),
        f"{count} {length}\n{matrix}",
        f"{nexus}matrix\n{matrix};\nend;",
    ):
        np.testing.assert_array_equal(read(read_alignment, text).values, bases, strict=True)


@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(2, 6)), elements=st.floats(0.01, 1)),
    st.sampled_from([1, 100]),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
)
def test_any_composition_survives_every_dialect(amounts, whole, marks):
    parts = amounts / amounts.sum(axis=1, keepdims=True)
    rows = [[f"p{i}" for i in range(parts.shape[1])], *(whole * parts).tolist()]
    text = "\n".join(marks[0].join(str(x).replace(".", marks[1]) for x in row) for row in rows)
    np.testing.assert_allclose(read(read_compositions, text).values, parts)


@pytest.mark.parametrize("kind", CLEAN)
@given(
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 9), st.text('01,;. \n"a>é', max_size=3))
    )
)
def test_a_mangled_file_is_read_or_refused_but_never_crashes(kind, edits):
    assert_read_or_refused(*CLEAN[kind][:2], edits)


def assert_read_or_refused(reader, text, edits):
    for where, length, inserted in edits:
        start = int(where * len(text))
        text = text[:start] + inserted + text[start + length :]
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            found = read(reader, text)
        except ValueError as error:
            assert "data.txt" in str(error)
        else:
            assert found.values.shape == (len(found.rows), len(found.columns))


def test_published_files(real_data):
    dolphins = read_alignment(real_data / "dolphin_dloop.fasta").values
    assert dolphins.shape == (126, 400)
    assert ((dolphins != dolphins[0]).any(axis=0).sum(), len(np.unique(dolphins, axis=0))) == (
        41,
        33,
    )
    assert "of 898 sites" in notes(read_alignment(real_data / "primates.nex"))
    danes = read_haplotypes(real_data / "danes.txt").values
    assert (danes.shape, len(np.unique(danes, axis=0))) == ((185, 10), 136)
    assert danes.var(axis=0, ddof=1).mean() == pytest.approx(0.78543, abs=1e-5)
    mackerel = read_genepop(real_data / "mackerel.gen")
    assert mackerel.values.shape == (2 * 715, 5) and "8 populations" in notes(mackerel)
    puffins = read_compositions(real_data / "puffin_diet_3part.csv").values
    assert puffins.shape == (572, 3) and np.mean(puffins == 0) == pytest.approx(0.58, abs=0.005)
    tills = read_compositions(real_data / "glacial_tills.csv")
    assert tills.values.shape == (92, 4) and "(data rows: 36, 48, 69, 91)" in notes(tills)
