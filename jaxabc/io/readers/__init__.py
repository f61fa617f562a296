"""Readers of users' own files. Each gives a `Dataset`, or an error that names the cause."""

from jaxabc.io.readers.alignments import read_alignment
from jaxabc.io.readers.compositions import read_compositions
from jaxabc.io.readers.dataset import Dataset
from jaxabc.io.readers.microsatellites import read_genepop, read_haplotypes, read_microsatellites

__all__ = [
    "Dataset",
    "read_alignment",
    "read_compositions",
    "read_genepop",
    "read_haplotypes",
    "read_microsatellites",
]
