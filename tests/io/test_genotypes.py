from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxabc import read_genepop, read_haplotypes, read_microsatellites
from tests.io.test_readers import SAVED, assert_read_or_refused, notes, read
from tests.io.writers import GENOTYPES, joined, random_genotypes, workbook

pytestmark = pytest.mark.filterwarnings("ignore::jaxabc.core.status.JaxabcWarning")

INPUTS = Path(__file__).parent / "inputs"
TOADS, REPEATS = random_genotypes(np.random.default_rng(0), 9, 3)
DIPLOID = [[10, 20], [12, 21], [11, 20], [12, 20], [10, 21], [10, 23], [12, 20], [13, 22]]


def variance(dataset):
    return np.nanvar(dataset.values, axis=0, ddof=1).mean()


def from_lowest(values):
    return np.asarray(values) - np.nanmin(values, axis=0)


def groups(dataset):
    order = list(dict.fromkeys(dataset.populations))
    return [order.index(name) for name in dataset.populations]


@pytest.mark.parametrize("reader", [read_microsatellites, read_haplotypes, read_genepop])
@pytest.mark.parametrize(
    ("name", "populations"),
    [
        ("diploid.csv", ["north"] * 8),
        ("genalex.csv", ["north"] * 8),
        ("genalex3.csv", ["north"] * 4 + ["south"] * 4),
        ("structure.str", ["1"] * 4 + ["2"] * 2),
    ],
)
def test_diploid_tables_are_gene_copies_at_unlinked_loci(reader, name, populations):
    found = reader(INPUTS / name)
    np.testing.assert_array_equal(from_lowest(found), from_lowest(DIPLOID[: len(populations)]))
    assert list(found.populations) == populations and not found.linked


def test_fragment_lengths_in_a_table_become_repeats():
    found = read_haplotypes(INPUTS / "lengths.csv")
    assert variance(found) == pytest.approx(11 / 12) and found.linked
    assert "fragment lengths" in notes(found) and "LocA 4, LocB 4" in notes(found)
    assert variance(read_haplotypes(INPUTS / "lengths.csv", repeat_length=2)) == pytest.approx(
        11 / 3
    )


def test_the_repeat_is_judged_from_every_population():
    assert variance(read_genepop(INPUTS / "rare.gen", populations=[2])) == pytest.approx(10.8)


def test_a_sum_is_no_locus_and_dashes_are_missing():
    assert read_haplotypes(INPUTS / "sum385.csv").columns == ("DYS385a", "DYS385b")
    assert read_haplotypes(INPUTS / "dashes.csv").rows == ("a", "c", "d")


def test_genepop_with_mixed_widths():
    found = read_genepop(INPUTS / "mixed.gen").values
    np.testing.assert_array_equal(found.T, [[1, 2, 2, 2, 1, 3], [50, 51, 50, 50, 51, 52]])


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(6, 30), st.integers(1, 6))
def test_any_genotypes_survive_every_format(seed, size, num_loci):
    sample, repeats = random_genotypes(np.random.default_rng(seed), size, num_loci)
    for kind, write in GENOTYPES.items():
        found = read(read_microsatellites, write(sample))
        np.testing.assert_array_equal(found.values, repeats, err_msg=kind)
        assert groups(found) == np.repeat(sample.codes, 2).tolist() and not found.linked, kind
        assert kind in ("STRUCTURE", "Arlequin") or list(found.columns) == sample.loci, kind


@pytest.mark.parametrize("kind", GENOTYPES)
def test_genotypes_as_people_save_them(kind):
    text = GENOTYPES[kind](TOADS)
    changed = {name: change(text) for name, change in SAVED.items()} | {"upper": text.upper()}
    if kind not in ("Genepop", "DIYABC", "GENETIX"):
        changed["title"] = "Toads of the northern ponds\n\n" + text
    if text.count(",") > 2 * text.count("\n"):
        changed |= {sign: text.replace(",", sign) for sign in ";\t"}
        changed["empty rows"] = text.replace("\n", "\n,,,,,,,\n")
    for name, content in changed.items():
        np.testing.assert_array_equal(read(read_microsatellites, content), REPEATS, err_msg=name)


@pytest.mark.parametrize("book", ["xlsx", "xls", "ods"])
def test_genotypes_in_workbooks(book):
    texts = [GENOTYPES[kind](TOADS) for kind in ("GenAlEx", "second unnamed", "six digits")]
    texts.append("\n" + "".join(f",{line}\n\n" for line in f"TOADS\n{texts[1]}".splitlines()))
    for text in texts:
        content = workbook(book, About="Collected by hand\nSee the paper", Data=text)
        np.testing.assert_array_equal(read(read_microsatellites, content), REPEATS)


PAIRS = [[150, 154, 200, 202], [152, 154, 200, 200], [150, 150, 202, 206], [154, 156, 200, 204]]


def table(header, *before, rows=PAIRS, separator=","):
    body = joined([[*labels, *row] for *labels, row in zip(*before, rows, strict=True)], separator)
    return f"{header}\n{body}"


COPIES = [[row[copy], row[copy + 2]] for row in PAIRS for copy in (0, 1)]


@pytest.mark.parametrize(
    "text",
    [
        table("id,Ssa1,X,Omy7,X.1", "abcd"),
        table("id,Ssa1...2,Ssa1...3,Omy7...4,Omy7...5", "abcd"),
        table("id,Ssa1,Unnamed: 2,Omy7,Unnamed: 4", "abcd"),
        table("id,A1_Ssa,A2_Ssa,A1_Omy,A2_Omy", "abcd"),
        table("id,Ssa,maternal,Omy,paternal", "abcd"),
        table("id,Ssa,,Omy", "abcd"),
        table("id,Loc1.1,Loc1.2,Loc2.1,Loc2.2", "abcd"),
        table(",Ssa,,Omy,id", rows=[[*row, name] for row, name in zip(PAIRS, "abcd", strict=True)]),
        table("id,101,101,202,202", "abcd"),
        table("pop,Ssa,b,Omy,b", "nnss"),
        table("id,DYS391,Ssa,Ssa,Omy,Omy", "abcd", [10, 11, 10, 10]),
        "id Ssa Omy\n" + "".join("x{} {}|{} {}|{}\n".format(i, *r) for i, r in enumerate(PAIRS)),
        table(",Ssa,,Omy,\nid,a1,a2,a1,a2", "abcd"),
        table("id,Ssa,,Omy,\n,1,2,1,2", "abcd"),
        table("tag,mass,lat,Ssa,Ssa,Omy,Omy", [7, 9, 4, 12], [31, 28, 30, 33], [55.125] * 4),
        table("id,Ssa_1,Omy_1,Ssa_2,Omy_2", "abcd", rows=[[a, c, b, d] for a, b, c, d in PAIRS]),
        table("id pop Ssa Omy", "abcd", "1122", separator=" "),
        table("", "1234", "1122", separator=" "),
        table("", "aabbccdd", "11112222", "11111111", rows=COPIES, separator="\t"),
        table("", "11223344", "33337777", rows=COPIES, separator=" "),
        table("Ssa Omy\n-1 0.5", "aabbccdd", "11112222", rows=COPIES, separator=" "),
        table("# Stacks\n\t\tSsa\tOmy", "aabbccdd", "nnnnssss", rows=COPIES, separator="\t"),
        table("id,Ssa,Omy", ["a", "", "b", "", "c", "", "d", ""], rows=COPIES),
        table("id,allele,Ssa,Omy", "aabbccdd", "12121212", rows=COPIES),
        "id;Ssa;Omy\n" + "".join("x{};{},{};{},{}\n".format(i, *r) for i, r in enumerate(PAIRS)),
        "2,4,1,4\n\nInd,Pop,Ssa,,Omy,,,X,Y\n"
        + table("", "abcd", "nnnn").replace("\n", ",,5,6\n")[6:],
        "t\nSsa, Omy\nPop\n" + "".join("x, {}{}\n  {}{}\n".format(*row) for row in PAIRS),
    ],
)
def test_other_layouts_of_two_alleles(text):
    found = read(read_microsatellites, text)
    np.testing.assert_array_equal(from_lowest(found), from_lowest(DIPLOID))


@given(st.integers(0, 2**32), st.integers(3, 40), st.integers(1, 8))
def test_haplotypes_are_never_taken_for_diploids(seed, size, num_loci):
    rng = np.random.default_rng(seed)
    values = rng.integers(9, 30, num_loci) + rng.integers(0, 4, (size, num_loci))
    rows = [[f"m{row}", *alleles] for row, alleles in enumerate(values)]
    for names in ("DYS{}", "Loc{}"):
        text = joined([["id", *map(names.format, range(1, num_loci + 1))], *rows])
        try:
            found = read(read_microsatellites, text)
        except ValueError as error:
            assert names != "DYS{}" and "option" in str(error)
            found = read(read_microsatellites, text, ploidy=1, repeat_length=1)
        np.testing.assert_array_equal(found.values, values)
        assert found.linked


ALIKE = [[10, 12, 11, 10], [12, 11, 10, 12], [11, 10, 12, 12], [13, 10, 10, 11]]


@pytest.mark.parametrize(
    ("text", "message", "option", "shape"),
    [
        (joined(ALIKE), "haploids .* diploids .*--ploidy", {"ploidy": 2}, (8, 2)),
        (joined(ALIKE), "haploids .* diploids .*--ploidy", {"ploidy": 1}, (4, 4)),
        (table("id,Ssa,Omy", "abcdabcd", rows=COPIES), "two to an", {"ploidy": 2}, (8, 2)),
        ("DYS19,DYS390,Anzahl\n14,23,5\n15,24,1\n", "--count-column", {"count": "Anzahl"}, (6, 2)),
        (
            "Ssa,Omy,height\n14,23,180\n15,25,171\n",
            "height .*--columns",
            {"columns": "1:2"},
            (2, 2),
        ),
        ("Ssa\n150\n162\n150\n", "2 repeats of 6 .* 3 repeats of 4", {"repeat_length": 2}, (3, 1)),
        ("DYS19,DYS390\n14,23\n15,99\n", "missing", {"repeat_length": 1}, (2, 2)),
    ],
)
def test_two_plausible_readings_are_named_with_the_option_that_chooses(
    text, message, option, shape
):
    with pytest.raises(ValueError, match=message):
        read(read_microsatellites, text)
    assert read(read_microsatellites, text, **option).values.shape == shape


def test_every_column_is_accounted_for():
    text = table("tag,site,mass,Ssa,Ssa,Omy,Omy", "abcd", "nnss", [3.75, 2.5, 4.25, 3.9])
    found = read(read_microsatellites, text)
    assert "Took tag as the individual; site as the population; Ssa, Ssa, Omy, Omy" in notes(found)
    assert "Left out mass." in notes(found)
    south = read(read_microsatellites, text, columns="omy", populations="s")
    assert south.values.ravel().tolist() == [101, 103, 100, 102] and south.columns == ("Omy",)


DIYABC = (
    "Bugs <NM=1.0NF>\nA <A>\nX1 <X>\nY1 <Y>\nY2 <Y>\nCytb <M>\nPOP\n"
    "m , 100102 120 014 023 <[ACGT]>\nf , 104104 120122 000 000 <[]>\n"
    "POP\nn , 100106 124 015 023 <[ACGA]>\n"
)


def test_diyabc_loci_are_grouped_by_how_they_are_inherited():
    found = read(read_microsatellites, DIYABC)
    assert found.columns == ("A",) and "X1, Y1, Y2, Cytb" in notes(found)
    men = read(read_microsatellites, DIYABC, columns="Y1,Y2")
    assert men.values.tolist() == [[14, 23], [15, 23]] and men.linked
    x = read(read_microsatellites, DIYABC, columns="X1").values.ravel()
    np.testing.assert_array_equal(x, [60, np.nan, 60, 61, 62, np.nan])
    with pytest.raises(ValueError, match="inherited alike"):
        read(read_microsatellites, DIYABC, columns="A,Y1")


def test_arlequin_haplotypes_with_counts():
    text = (
        "[Profile]\nDataType=MICROSAT\nGenotypicData=0\nLocusSeparator=','\n[Data]\n"
        'HaplList={\nh1 14,23\nh2 15,24\n}\nSampleName="A"\nSampleData={\nh1 2\nh2 1\n}\n'
        'SampleName="B"\nSampleData={ h2 1 }\n'
    )
    found = read(read_microsatellites, text)
    assert found.values.tolist() == [[14, 23], [14, 23], [15, 24], [15, 24]]
    assert found.populations == ("A", "A", "A", "B") and found.linked


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("##fileformat=VCFv4.2\n#CHROM\tPOS\n1\t2\n", "is a VCF file"),
        ("t <NM=1NF>\nIND SEX POP A A\na 9 p 0 2\n", "DIYABC SNP"),
        (">a\nACGT\n>b\nACGT\n", "FASTA file of sequences"),
        ("[Profile]\nDataType=RFLP\nSampleData={\na 1 0101\n}", "Arlequin file of RFLP"),
        ("id,Ssa\na,120/124/128\nb,120/120/124\n", "polyploid"),
        ("id,Ssa,,,\na,120,124,128,128\nb,120,120,124,128\n", "polyploid"),
        ("id,pop,Ssa,Ssa\na,n,about 120,124\nb,n,120,122\nc,n,122,122\n", "line 2, column Ssa"),
        ("id,Ssa\na,120/124\nb,120\nc,122/124\n", "homozygote"),
        ("id,Ssa,Ssa\na,120.37,124.41\nb,120.22,122.35\n", "whole bases"),
        (joined(np.random.default_rng(0).integers(0, 3, (9, 7))), "SNPs|ploidy"),
        (GENOTYPES["GenAlEx"](TOADS).rsplit("\n", 2)[0], "declares 9 individuals, but has 8"),
        (GENOTYPES["Arlequin"](TOADS)[:-9], "truncated"),
        (GENOTYPES["GENETIX"](TOADS).rsplit("\n", 2)[0], "truncated"),
        (GENOTYPES["STRUCTURE"](TOADS).rsplit("\n", 2)[0], "two to an individual"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(read_microsatellites, text)


@settings(max_examples=60)
@given(
    st.sampled_from(list(GENOTYPES)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), st.text('01,/ \n"a', max_size=3))),
)
def test_mangled_genotypes_are_read_or_refused_but_never_crash(kind, edits):
    assert_read_or_refused(read_microsatellites, GENOTYPES[kind](TOADS), edits)
