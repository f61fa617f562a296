"""Tells a text file's format from its content, for those that are read and those that are not."""

import itertools
import re

from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.text import numbered_lines

POP_LINE = re.compile(r'^[ \t"]*pop([ \t"_\d][^,\n]*)?[ \t,;]*$', re.IGNORECASE | re.MULTILINE)
ALIGNED_LINE = re.compile(r"(\S+)[ \t]+[ACGTURYSWKMBDHVNX?.~-]+([ \t]+\d+)?[ \t]*", re.IGNORECASE)

_HEAD = 2**16
_STARTS = {
    "NEXUS": r"#nexus",
    "MEGA": r"#mega\b",
    "Arlequin": r"\[profile\]",
    "Stockholm": r"# stockholm",
    "VCF": r"##fileformat=vcf|#chrom\tpos\t",
    "SAM": r"@(hd\tvn|sq\tsn):",
    "FASTQ": r"@\S.*\n[acgtn]+\n\+",
    "GenBank": r"locus +\S+ +\d+ bp",
    "EMBL": r"id   \S+;.* bp\.",
    "MSF": r"!![na]a_multiple_alignment|.{0,200}\bmsf: *\d+ +type:",
    "DIYABC SNP": r"ind\s+sex\s+pop(\s+[ahxym])+\s*$|pool\s+pop_name",
    "BayeScan": r"\[loci\] *= *\d",
    "ms": r"segsites: *\d",
    "dadi spectrum": r"(\d+ )+(un)?folded\b|\d+( \d+)* *\nnan( \d+\.\d+){5}",
    "fastsimcoal spectrum": r"\d+ observations?\b.*\n\s*d\d+_0\s",
    "PLINK ped": r"(\S+[ \t]+){4}[012][ \t]+(-9|[012])([ \t]+[acgt]){4,}\b",
    "Newick": r"\(\(*[^\s(),]+:[\d.e-]+,.*;\s*$",
    "HTML or XML": r"<(\?xml|!doctype|html)",
    "Git LFS pointer": r"version https://git-lfs",
    "FASTA": r">.*\n\s*(;.*\n\s*)*[a-z?.*~ -]+$",
}
_CONTENTS = {
    **dict.fromkeys(["Genepop", "FSTAT", "GENETIX"], " of microsatellites"),
    **dict.fromkeys(["FASTA", "PHYLIP", "MEGA", "Clustal", "Stockholm", "MSF"], " of sequences"),
}
_START = re.compile(
    "^[ \t]*(?:" + "|".join(f"(?P<f{i}>{p})" for i, p in enumerate(_STARTS.values())) + ")",
    re.IGNORECASE | re.MULTILINE,
)
_PHYLIP = re.compile(r"^[ \t]*\d+[ \t]+\d+[ \ta-z]*$", re.IGNORECASE | re.MULTILINE)


def identify(text: str) -> str | None:
    """The name of a format, or None for what can only be a table."""
    return locate(text)[0]


def locate(text: str) -> tuple[str | None, int]:
    """The name of a format, and where it starts below any title."""
    head = text[:_HEAD]
    if _is_genepop(text):
        return "Genepop", 0
    if found := _START.search(head):
        return list(_STARTS)[int(str(found.lastgroup)[1:])], found.start()
    lines = numbered_lines(head)
    for kind, matches in (("FSTAT", _is_fstat), ("GENETIX", _is_genetix)):
        for title in range(min(3, len(lines))):
            if matches([line for _, line in lines[title:]]):
                above = head.split("\n")[: lines[title][0] - 1]
                return kind, sum(len(line) + 1 for line in above)
    if (found := _PHYLIP.search(head)) and _has_bases(head[found.end() :]):
        return "PHYLIP", found.start()
    aligned = [bool(ALIGNED_LINE.fullmatch(line)) for _, line in lines[:12]]
    if re.match(r"\s*clustal\b", head, re.IGNORECASE) or (
        any(map(all, itertools.pairwise(aligned))) and re.search(r"[ \t][ACGTUacgtu-]{4}", head)
    ):
        return "Clustal", 0
    return None, 0


def mismatch(path: PathLike, kind: str, wanted: str) -> ValueError:
    """The error for a file of a known format that does not hold what is wanted."""
    article = "an" if kind.startswith(("A", "E", "FS", "MS", "ms", "H")) else "a"
    hint = " jaxabc run populations reads it." if kind in ("VCF", "dadi spectrum") else ""
    return ValueError(
        f"{path} is {article} {kind} file{_CONTENTS.get(kind, '')}, not {wanted}.{hint}"
    )


def _has_bases(text: str) -> bool:
    """Whether the first lines end in letters, as a table of two columns does not."""
    lines = text.split("\n", 8)[:8]
    return any(re.search(r"[A-Za-z?.-]\s*$", line) for line in lines) and not any(
        re.fullmatch(r"\s*(([\d.e+-]*\d|nan)\s+)+([\d.e+-]*\d|nan)\s*", line) for line in lines
    )


def _is_genepop(text: str) -> bool:
    """Whether there is a line `Pop`, followed by a name, a comma and a genotype."""
    return any(
        re.match(r'\s*[^\n]*,[ \t"]*(\d{2,6}\s|0\s|<\[)', text[pop.end() : pop.end() + 500] + "\n")
        and "\t" not in pop[0].strip()[4:]
        for pop in itertools.islice(POP_LINE.finditer(text), 3)
    )


def _is_fstat(lines: list[str]) -> bool:
    """Four counts, then a line for each locus's name."""
    counts = re.fullmatch(r"\d+[\s,;]+(\d+)[\s,;]+\d+[\s,;]+[123]", lines[0])
    names = lines[1 : 1 + min(int(counts[1]), 2)] if counts else []
    return bool(names) and not any(re.search(r"[\t,;]|\s\d+\s+\d", name) for name in names)


def _is_genetix(lines: list[str]) -> bool:
    """Two counts, then a locus's name, and its number of alleles before their list."""
    return (
        len(lines) > 6
        and all(re.match(r"\d+($|\s+[^\d\s])", line) for line in lines[:2])
        and len(lines[2].split()) < 3
        and re.fullmatch(r"\d+(\s+\d{1,3})+", lines[3]) is not None
        and any(map(str.isdecimal, lines[4:]))
    )
