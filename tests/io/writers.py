"""One data set, written in every format that is read. The benchmark of readers uses them too."""

import dataclasses
import io
import itertools

import numpy as np


@dataclasses.dataclass
class Sample:
    """`values` has a row an individual; `sizes` are those of the populations, in order."""

    values: np.ndarray
    sizes: list[int]

    def __post_init__(self):
        self.populations = ["Åland", "Bay", "Cove", "Dune"][: len(self.sizes)]
        self.codes = np.repeat(np.arange(len(self.sizes)), self.sizes).tolist()
        self.names = [f"ind{row}" for row in range(len(self.values))]
        self.loci = [f"Ssa{7 * locus + 13}" for locus in range(self.values.shape[1])]

    def rows(self):
        """Each individual's name, population's position, population and values."""
        places = [self.populations[code] for code in self.codes]
        return list(zip(self.names, self.codes, places, self.values.tolist(), strict=True))

    def groups(self):
        for place, rows in itertools.groupby(self.rows(), lambda row: row[2]):
            yield place, [(name, values) for name, _, _, values in rows]


def random_genotypes(rng, size, num_loci):
    """Fragment lengths with 0 for a missing genotype, and the repeat numbers they stand for."""
    steps = rng.integers(0, 8, (size, num_loci, 2))
    steps[0], steps[1] = [0, 1], [2, 2]  # Enough to show each locus's repeat.
    units, starts = rng.integers(2, 6, (num_loci, 1)), rng.integers(70, 400, (num_loci, 1))
    missing = rng.random((size, num_loci, 1)) < 0.05
    missing[:2] = False
    lengths = np.where(missing, 0, starts + units * steps)
    repeats = np.where(missing, np.nan, lengths // units)
    return Sample(lengths, split(rng, size)), repeats.transpose(0, 2, 1).reshape(-1, num_loci)


def split(rng, size):
    count = rng.integers(1, 4)
    return (2 + rng.multinomial(size - 2 * count, np.ones(count) / count)).tolist()


def joined(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def flat(pairs, missing=0):
    return [allele or missing for pair in pairs for allele in pair]


def packed(pairs):
    return [f"{a:03}{b:03}" for a, b in pairs]


def two_columns(first, second, missing=0):
    def write(s):
        names = [name.format(locus) for locus in s.loci for name in (first, second)]
        rows = [[name, place, *flat(pairs, missing)] for name, _, place, pairs in s.rows()]
        return joined([["ind", "pop", *names], *rows])

    return write


def one_cell(cells):
    def write(s):
        rows = [[name, place, *cells(pairs)] for name, _, place, pairs in s.rows()]
        return joined([["ind", "pop", *s.loci], *rows])

    return write


def copies(s, missing=-9):
    for name, code, _, pairs in s.rows():
        for copy in (0, 1):
            yield [name, code + 1, *(pair[copy] or missing for pair in pairs)]


def structure_one_row(s):
    rows = [[name, code + 1, *flat(pairs, -9)] for name, code, _, pairs in s.rows()]
    return joined([s.loci, *rows], " ")


def long_form(s):
    rows = [
        [name, place, locus, *pair]
        for name, _, place, pairs in s.rows()
        for locus, pair in zip(s.loci, pairs, strict=True)
    ]
    return joined([["Sample Name", "Site", "Marker", "Allele 1", "Allele 2"], *rows])


def genalex(s):
    counts = [len(s.loci), len(s.names), len(s.sizes), *s.sizes]
    return joined([counts, ["Toads", "", "", *s.populations]]) + two_columns("{}", "")(s)


def genepop(s, title="Toads", mark=""):
    lines = [title, *(locus + mark for locus in s.loci)]
    for _, members in s.groups():
        lines += ["Pop", *(f"{name} , {' '.join(packed(pairs))}" for name, pairs in members)]
    return "\n".join(lines) + "\n"


def fstat(s):
    rows = [[code + 1, *map(int, packed(pairs))] for _, code, _, pairs in s.rows()]
    return joined([[len(s.sizes), len(s.loci), s.values.max(), 3], *zip(s.loci), *rows], " ")


def genetix(s):
    rows = [[len(s.loci), "loci"], [len(s.sizes), "populations"]]
    for locus, name in enumerate(s.loci):
        alleles = [f"{allele:03}" for allele in np.unique(s.values[:, locus]) if allele]
        rows += [[name], [len(alleles), *alleles]]
    for place, members in s.groups():
        rows += [[place], [len(members)], *([f"{n:>10}", *packed(p)] for n, p in members)]
    return joined(rows, " ")


def arlequin(s, kind, diploid, entry):
    text = f'[Profile]\n Title="Toads #1"\n NbSamples={len(s.sizes)}\n DataType={kind} # a note\n'
    text += f" GenotypicData={diploid}\n MissingData='?'\n[Data]\n [[Samples]]\n"
    for place, members in s.groups():
        text += f' SampleName="{place}"\n SampleSize={len(members)}\n SampleData={{\n'
        text += "".join(f"{name} 1 {entry(values)}\n" for name, values in members) + "}\n"
    return text


def two_lines(pairs):
    return "\n  ".join(" ".join(str(pair[copy] or "?") for pair in pairs) for copy in (0, 1))


GENOTYPES = {
    "one name twice": two_columns("{}", "{}"),
    "second unnamed": two_columns("{}", "", ""),
    "as R renames": two_columns("{}", "{}.1", "NA"),
    "a and b": two_columns("{}a", "{}b"),
    "1 and 2": two_columns("{}_1", "{}_2", "--"),
    "allele 2": two_columns("{}", "allele 2"),
    "slash": one_cell(lambda pairs: [f"{a}/{b}" for a, b in pairs]),
    "dash": one_cell(lambda pairs: [f"{a}-{b}" if a else "" for a, b in pairs]),
    "six digits": one_cell(packed),
    "two rows": lambda s: joined([["id", "pop", *s.loci], *copies(s, "NA")]),
    "long form": long_form,
    "GenAlEx": genalex,
    "STRUCTURE": lambda s: joined(copies(s), "\t"),
    "STRUCTURE with names": lambda s: joined([s.loci, *copies(s)], " "),
    "STRUCTURE in one row": structure_one_row,
    "Genepop": genepop,
    "DIYABC": lambda s: genepop(s, "Toads <NM=1.0NF>", "\t<A>"),
    "FSTAT": fstat,
    "GENETIX": genetix,
    "Arlequin": lambda s: arlequin(s, "MICROSAT", 1, two_lines),
}


def letters(bases):
    return "".join("AGCT"[base] for base in bases)


def named(s):
    return [(name, letters(bases)) for name, _, _, bases in s.rows()]


def blocks(s, prefix=""):
    rows = named(s)
    return "\n".join(
        "".join(f"{prefix}{name:<12}{row[start : start + 60]}\n" for name, row in rows)
        for start in range(0, s.values.shape[1], 60)
    )


def nexus(s):
    size = f"dimensions ntax={len(s.names)} nchar={s.values.shape[1]};"
    matrix = joined(named(s), " ")
    return f"#NEXUS\nbegin data;\n{size}\nformat datatype=dna;\nmatrix\n{matrix};\nend;\n"


def popart(s):
    rows = [[n, ",".join(str(int(c == i)) for i in range(len(s.sizes)))] for n, c, _, _ in s.rows()]
    return (
        f"{nexus(s)}begin traits;\ndimensions ntraits={len(s.sizes)};\n"
        f"format labels=yes separator=Comma;\ntraitlabels {' '.join(s.populations)};\n"
        f"matrix\n{joined(rows, ' ')};\nend;\n"
    )


def mega_groups(s):
    rows = "".join(f"#{n}_{{{place}}}\n{letters(bases)}\n" for n, _, place, bases in s.rows())
    return f"#MEGA\n!Title Toads;\n!Format DataType=DNA indel=-;\n\n{rows}"


ALIGNMENTS = {
    "FASTA": lambda s: "".join(f">{name}\n{row}\n" for name, row in named(s)),
    "PHYLIP": lambda s: joined([s.values.shape, *named(s)], " "),
    "NEXUS": nexus,
    "Clustal": lambda s: f"Kalign (3.3) alignment\n\n{blocks(s)}",
    "Stockholm": lambda s: f"# STOCKHOLM 1.0\n{joined(named(s), ' ')}//\n",
    "MEGA interleaved": lambda s: f"#mega\nTITLE: Toads\n\n{blocks(s, '#')}",
    "MEGA": mega_groups,
    "PopART": popart,
    "Arlequin": lambda s: arlequin(s, "DNA", 0, letters),
}


def workbook(kind, **sheets):
    """The bytes of a workbook whose sheets have these CSV texts, with numbers as numbers."""
    tables = {
        name: [[_cell(cell) for cell in line.split(",")] for line in text.splitlines()]
        for name, text in sheets.items()
    }
    file = io.BytesIO()
    if kind == "xls":
        import xlwt

        book = xlwt.Workbook()
        for name, rows in tables.items():
            sheet = book.add_sheet(name)
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    sheet.write(row, column, cell)
        book.save(file)
    else:
        import pandas as pd

        with pd.ExcelWriter(file, engine={"xlsx": "openpyxl", "ods": "odf"}[kind]) as book:
            for name, rows in tables.items():
                frame = pd.DataFrame(rows, dtype=object)
                frame.to_excel(book, sheet_name=name, header=False, index=False)
    return file.getvalue()


def _cell(text):
    try:
        return float(text)
    except ValueError:
        return text or None
