"""Readers of users' own files. Each gives a `Dataset` or `Sites`, or an error with the cause."""

from jaxabc.io.readers.alignments import read_alignment
from jaxabc.io.readers.compositions import read_compositions
from jaxabc.io.readers.dataset import Dataset
from jaxabc.io.readers.microsatellites import read_genepop, read_haplotypes, read_microsatellites
from jaxabc.io.readers.sites.spectrum import read_spectrum
from jaxabc.io.readers.sites.table import Sites
from jaxabc.io.readers.sites.vcf import read_vcf

__all__ = [
    "Dataset",
    "Sites",
    "read_alignment",
    "read_compositions",
    "read_genepop",
    "read_haplotypes",
    "read_microsatellites",
    "read_spectrum",
    "read_vcf",
]
