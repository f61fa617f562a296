"""Microsatellites. Each format is parsed into `Genotypes`, from which all are read alike."""

import numbers

from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import formats
from jaxabc.io.readers.cells import Columns
from jaxabc.io.readers.dataset import Dataset, Populations
from jaxabc.io.readers.microsatellites import arlequin, fstat, genalex, genepop, genetix, structure
from jaxabc.io.readers.microsatellites.alleles import is_genotype
from jaxabc.io.readers.microsatellites.genotypes import Genotypes, to_dataset
from jaxabc.io.readers.microsatellites.repeats import RepeatLength
from jaxabc.io.readers.microsatellites.table import parse_table
from jaxabc.io.readers.sheet import build_sheet, find_separator, read_source, split_rows

_PARSERS = {
    "Genepop": genepop.parse,
    "FSTAT": fstat.parse,
    "GENETIX": genetix.parse,
    "Arlequin": arlequin.parse,
}


def read_microsatellites(
    path: PathLike,
    *,
    columns: Columns = None,
    count: str | int | None = None,
    populations: Populations = None,
    repeat_length: RepeatLength = None,
    ploidy: int | None = None,
    linked: bool | None = None,
    sheet: str | int | None = None,
) -> Dataset:
    """Read diploid genotypes or haplotypes. The format and the layout are found from the content.

    A diploid individual gives two rows, at unlinked loci, with NaN for a missing allele. A
    haplotype gives one row, which is dropped if it lacks an allele. Where a file can be read in two
    ways, the error names both, and the argument that chooses.

    Args:
        path: A table (CSV, TSV or a workbook), or a GenAlEx, STRUCTURE, Genepop, DIYABC, FSTAT,
            GENETIX or Arlequin file.
        columns: The loci, by name, position from 1 or range `first:last`. In a table a position
            counts every column, and either column of a locus brings the other.
        count: The column of a table that says how many individuals share a row. By default it is
            the one named `n`, `count`, `frequency` or the like, if there is one.
        populations: The populations to keep, by name or position from 1; by default all.
        repeat_length: The bases in a repeat, for all loci or for each; 1 if the alleles are repeat
            numbers already. By default it is found from the alleles of every population.
        ploidy: 1 if each column and row of a table stands alone, or 2 if they come in pairs.
        linked: Whether the loci of haploid individuals are inherited together. By default they
            are, except in Genepop, FSTAT and GENETIX files whose loci are not marked or named so.
        sheet: A workbook's sheet, by name or position from 1; by default the only one with data.

    Returns:
        A `Dataset` whose `values` are repeat numbers, up to a constant for each locus, of shape
        (gene copies, loci): int32 if `linked`, and otherwise float32.

    Examples:
        >>> with open("toads.csv", "w") as file:
        ...     _ = file.write("id,A,B\\nt1,10/11,20/20\\nt2,10/12,21/22\\n")
        >>> toads = jaxabc.read_microsatellites("toads.csv")
        >>> toads.values.shape, toads.linked
        ((4, 2), False)
    """
    notes: list[str] = []
    genotypes = _parse(read_source(path, notes, sheet), path, notes, columns, count, ploidy)
    if linked and genotypes.ploidy == 2:
        raise ValueError(
            f"{path} has diploid genotypes, whose phase is unknown, so its loci cannot be linked."
        )
    return to_dataset(genotypes, path, notes, populations, repeat_length, linked)


def read_haplotypes(
    path: PathLike,
    *,
    columns: Columns = None,
    count: str | int | None = None,
    populations: Populations = None,
    repeat_length: RepeatLength = None,
    ploidy: int | None = None,
    sheet: str | int | None = None,
) -> Dataset:
    """`read_microsatellites`, with the loci of haploid individuals always taken as linked.

    Args:
        path, columns, count, populations, repeat_length, ploidy, sheet: As for
            `read_microsatellites`.

    Returns:
        A `Dataset` whose `values` are int32, of shape (individuals, loci). If the file turns out to
        hold diploid genotypes they are gene copies instead, and `linked` is False.

    Examples:
        >>> with open("men.csv", "w") as file:
        ...     _ = file.write("DYS19,DYS390,n\\n14,23,3\\n15,24,2\\n")
        >>> jaxabc.read_haplotypes("men.csv", count="n").values.shape
        (5, 2)
    """
    notes: list[str] = []
    genotypes = _parse(read_source(path, notes, sheet), path, notes, columns, count, ploidy)
    return to_dataset(genotypes, path, notes, populations, repeat_length, genotypes.ploidy == 1)


def read_genepop(
    path: PathLike,
    *,
    columns: Columns = None,
    populations: Populations = None,
    repeat_length: RepeatLength = None,
    ploidy: int | None = None,
    sheet: str | int | None = None,
) -> Dataset:
    """`read_microsatellites`, in any of its formats, with the loci always taken as unlinked.

    Model them with `microsatellites(linked=False, missing=numpy.isnan(values))`.

    Args:
        path, columns, populations, repeat_length, ploidy, sheet: As for `read_microsatellites`.

    Returns:
        A `Dataset` whose `values` are float32, of shape (gene copies, loci), with NaN for a missing
        allele. A diploid individual gives two rows, which are not haplotypes.

    Examples:
        >>> lines = ["Fish", "A", "B", "Pop", "one, 1011 2020", "two, 1012 0000"]
        >>> with open("fish.gen", "w") as file:
        ...     _ = file.write("\\n".join(lines))
        >>> fish = jaxabc.read_genepop("fish.gen", repeat_length=1)
        >>> fish.values.shape, int(np.isnan(fish.values).sum())
        ((4, 2), 2)
    """
    notes: list[str] = []
    text = read_source(path, notes, sheet)
    try:
        genotypes = _parse(text, path, notes, columns, None, ploidy)
    except ValueError as error:
        if formats.identify(text):
            raise
        raise ValueError(
            f"{error} It was read as a table, since it is not a Genepop file."
        ) from None
    return to_dataset(genotypes, path, notes, populations, repeat_length, False)


def _parse(
    text: str,
    path: PathLike,
    notes: list[str],
    columns: Columns,
    count: str | int | None,
    ploidy: int | None,
) -> Genotypes:
    if ploidy is not None and not (isinstance(ploidy, numbers.Integral) and ploidy in (1, 2)):
        raise ValueError(f"ploidy must be 1 or 2; got {ploidy!r}.")
    kind, start = formats.locate(text)
    if kind is None:
        separator = find_separator(text, path, is_genotype)
        rows = split_rows(text, separator, path)
        if (first := genalex.find_start(rows)) is None:
            rows = structure.complete_header(rows, notes)
            table = build_sheet(rows, separator, path, notes, is_genotype)
            return parse_table(table, notes, columns, count, ploidy)
        kind, genotypes = "GenAlEx", genalex.parse(rows[first:], path, notes)
    elif kind in _PARSERS:
        genotypes = _PARSERS[kind]("\n" * text.count("\n", 0, start) + text[start:], path, notes)
    else:
        raise formats.mismatch(path, kind, "microsatellites in a form that can be read")
    if count is not None:
        raise ValueError(f"{path} is in {kind} format, which has no column of counts to choose.")
    genotypes.choose(columns, kind, path, notes)
    if ploidy not in (None, genotypes.ploidy):
        raise ValueError(f"{path} is in {kind} format, and says that its ploidy is not {ploidy}.")
    return genotypes
